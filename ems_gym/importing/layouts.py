"""What known exports do not say about themselves. A new vendor is one more entry."""

from dataclasses import dataclass, field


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


LAYOUTS = (
    Layout("a site file", ("load kw", "pv kw", "buy price"), {"price": "buy price"}, stamps="start"),
    Layout("Enedis", ("identifiant prm", "horodate", "production"), {"export": "valeur"}, "Europe/Paris", stamps="end"),
    Layout("Enedis", ("identifiant prm", "horodate"), {"import": "valeur"}, "Europe/Paris", stamps="end"),
    Layout("Octopus", ("consumption kwh", "start end"), {"import": "consumption"}),
    Layout("Fluvius", ("ean", "meter", "register", "volume"), {}, "Europe/Brussels", "day-first"),
    Layout("ENTSO-E", ("mtu", "day ahead price"), {"price": "day ahead price"}, dates="day-first"),
    Layout("SMARD", ("deutschland luxemburg mwh",), {"price": "deutschland luxemburg"}, "Europe/Berlin", "day-first"),
    Layout("SMARD", ("germany luxembourg mwh",), {"price": "germany luxembourg"}, "Europe/Berlin"),
)


def layout_of(words: str) -> Layout:
    """The first layout that fits, or one that adds nothing."""
    return next((layout for layout in LAYOUTS if all(f" {mark} " in f" {words} " for mark in layout.marks)), Layout())
