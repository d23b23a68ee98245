"""Recognising columns that hold the flow from one part of a system to another, such as "PV to battery".

No such column is a whole quantity. The load is the sum of the flows to the consumers, PV output the sum of those from
the PV, import of those from the grid, and export of those to the grid.
"""

import re
from collections.abc import Sequence

from ems_gym.importing.parsing.vocabulary import normalise_text, quantity_in, unit_in

_PARTS = {
    "grid": r"grid|mains|netz|net|reseau|rete|red|natet|nettet",
    "pv": r"pv|solar|solaire|zon|zonnepanelen|sun|panels?|production|generation|erzeugung",
    "battery": r"batter\w*?|batt?|bateria|storage|speicher|akku|accu|powerwall",
    "generator": r"genset|generator|wind",
    "load": r"consum\w*?|consommation|loads?|home|house|building|haus|verbrauch\w*?|huis|verbruik\w*?|maison|casa",
    "car": r"ev|car|wallbox|charger",
}
"""A regex for the words that name each part of a system, in several languages."""
_ANY_PART = "|".join(_PARTS.values())
"""A regex for a word that names any part of a system."""
_ARTICLE = r"(?:(?:the|das|dem|der|die|het|de|le|la|l) )?"
"""A regex for an optional article before the name of a part."""
_FORWARD = re.compile(
    rf"\b(?P<source>{_ANY_PART})(?: energy| power)? ?(?:to|2|zu[mr]?|an|ins?|naar|vers|till?) ?{_ARTICLE}"
    rf"(?P<sink>{_ANY_PART})\b"
)
"""A regex for a flow that is written from its source to its sink, as in "grid to consumers"."""
_BACKWARD = re.compile(
    rf"\b(?P<sink>{_ANY_PART})(?: \w+)?? ?(?:from|aus|vo[mn]|van|uit|depuis|fran?) {_ARTICLE}(?P<source>{_ANY_PART})\b"
)
"""A regex for a flow that is written from its sink to its source, as in "consumption from battery"."""


def flow_in(heading: str) -> tuple[str, str] | None:
    """Return the source and the sink of the flow of energy that a heading names, or ``None`` if it names no flow."""
    words, unit = normalise_text(re.sub(r"[-=]*>|→", " to ", heading)), unit_in(heading)
    match = _FORWARD.search(words) or _BACKWARD.search(words)
    if not match or re.search(r"[%€£$]|\b(cost|price|share|ratio)", heading.lower()) or (unit and unit.kind == "price"):
        return None
    source, sink = (
        next(part for part, names in _PARTS.items() if re.fullmatch(names, match[end])) for end in ("source", "sink")
    )
    return (source, sink) if source != sink else None


def quantities_of_flows(headings: Sequence[str]) -> list[list[str] | None]:
    """Return, for each of a table's headings, the quantities of which it is a part, or ``None`` if it is no flow.

    A quantity counts only if all of its flows are there. For example, a table that mentions a battery has a load only
    if it has the flow from the battery to the consumers.
    """
    flows = list(map(flow_in, headings))
    present, words = set(flows) - {None}, normalise_text(" ".join(headings))
    sources = ["grid", *(part for part in ("pv", "battery") if re.search(rf"\b({_PARTS[part]})\b", words))]
    if len(present) == 1 and sources == ["grid"]:
        return [None] * len(flows)
    has_export = any(quantity_in(heading) == "export" for heading in headings)
    is_whole = {
        "load": all((source, "load") in present for source in sources),
        "pv": ("pv", "load") in present and (("pv", "grid") in present or not has_export),
        "import": ("grid", "load") in present,
        "export": True,
    }

    def quantities_of(source: str, sink: str) -> list[str]:
        """Return the quantities to which one flow contributes."""
        roles = {"load": sink in ("load", "car"), "pv": source == "pv", "import": source == "grid"}
        return [name for name, applies in (roles | {"export": sink == "grid"}).items() if applies and is_whole[name]]

    return [quantities_of(*flow) if flow else None for flow in flows]
