"""Known vendor export formats, and the facts that their files do not state. To add a vendor, add one entry."""

from dataclasses import dataclass, field

from ems_gym.support.clock import STANDARD_TIME


@dataclass(frozen=True)
class Layout:
    """A vendor's export format: how to recognise it, and the columns, zone and units that its files do not state."""

    name: str = ""
    marks: tuple[str, ...] = ()
    """Normalised phrases (see `vocabulary.normalise_text`) that must all appear in the header or above it."""
    columns: dict[str, str] = field(default_factory=dict)
    """For each quantity, the normalised words with which its heading begins."""
    tz: str | None = None
    dates: str | None = None
    stamps: str | None = None
    unit: str = ""
    clock: str | None = None
    """The zone that the timestamps are always written in, wherever the site is, or `STANDARD_TIME`."""
    is_hourly: bool = False
    """Whether a timestamp within an hour stands for that whole hour."""
    skip: str = ""
    """Normalised words in the label of rows that belong to another series and are left out."""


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
"""The export formats of known utilities, markets and PV tools, in the order in which a file is matched to them."""


def match_layout(words: str) -> Layout:
    """Return the first vendor layout whose marker phrases all occur in a header's text, or else an empty layout."""
    return next((layout for layout in LAYOUTS if all(f" {mark} " in f" {words} " for mark in layout.marks)), Layout())
