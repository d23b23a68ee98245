"""What known exports do not say about themselves. A new vendor is one more entry."""

from dataclasses import dataclass, field

STANDARD_TIME = "standard time"


@dataclass(frozen=True)
class Layout:
    name: str = ""
    marks: tuple[str, ...] = ()
    """Plain words (see `vocabulary.plain`) that all stand in the header or above it."""
    columns: dict[str, str] = field(default_factory=dict)
    """For a quantity, the plain words with which its heading begins."""
    tz: str | None = None
    dates: str | None = None
    stamps: str | None = None
    unit: str = ""
    clock: str | None = None
    """The zone that the times are always written in, wherever the site is, or `STANDARD_TIME`."""
    is_hourly: bool = False
    """Whether a time within an hour stands for all of that hour."""
    skip: str = ""
    """Plain words of the label of rows that are another series."""


LAYOUTS = (
    Layout("a site file", ("load kw", "pv kw", "buy price"), {"price": "buy price"}, stamps="start"),
    Layout("Enedis", ("identifiant prm", "horodate", "production"), {"export": "valeur"}, "Europe/Paris", stamps="end"),
    Layout("Enedis", ("identifiant prm", "horodate"), {"import": "valeur"}, "Europe/Paris", stamps="end"),
    Layout("Octopus", ("consumption kwh", "start end"), {"import": "consumption"}),
    Layout("Fluvius", ("ean", "meter", "register", "volume"), {}, "Europe/Brussels", "day-first"),
    Layout("ENTSO-E", ("mtu", "day ahead price"), {"price": "day ahead price"}, dates="day-first", skip="sequence 2"),
    Layout("SMARD", ("deutschland luxemburg mwh",), {"price": "deutschland luxemburg"}, "Europe/Berlin", "day-first"),
    Layout("SMARD", ("germany luxembourg mwh",), {"price": "germany luxembourg"}, "Europe/Berlin"),
    Layout("AEMO", ("settlementdate", "rrp"), {"price": "rrp"}, stamps="end", unit="/MWh", clock="+10:00"),
    Layout("Energi Data Service", ("hour utc", "price area"), unit="/MWh"),
    Layout("Engie", ("datum ean verbruik type",), unit="kWh"),
    Layout("Eloverblik", ("malepunkt id", "maengde"), {"import": "maengde"}, "Europe/Copenhagen"),
    Layout("Shelly", ("active energy wh", "returned energy wh"), {"import": "active energy"}),
    Layout("PVGIS", ("time p", "h sun"), {"pv": "p"}, stamps="start", unit="W", clock="UTC", is_hourly=True),
    Layout("PVWatts", ("ac system output",), {"pv": "ac system output"}, stamps="start", clock=STANDARD_TIME),
)


def layout_of(words: str) -> Layout:
    """The first layout that fits, or one that adds nothing."""
    return next((layout for layout in LAYOUTS if all(f" {mark} " in f" {words} " for mark in layout.marks)), Layout())
