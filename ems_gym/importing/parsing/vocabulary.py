"""Recognise the quantity and the unit that a column heading names, in several languages.

The languages are English, French, German, Dutch, Spanish, Italian, Portuguese and the Nordic languages.
"""

import re
import unicodedata
from typing import NamedTuple


def _word_prefix_pattern(stems: str) -> re.Pattern[str]:
    """Compile a regex that matches the given stems only at the start of a word, so "ertrag" misses "vertragskonto"."""
    return re.compile(rf"\b(?:{stems})")


_COMPOUND_PREFIXES = re.compile(
    r"\b(strom|stroom|netz|net|nett|nat|tages|dag|gesamt|totaal|total|energie|energi|elektriciteits|haus|huis|pv|solar|"
    r"sol|wirk|rest|jahres|monats|arbeits|borsen|markt|uur|time?|spot|el|sahkon|uberschuss|anlagen|active?)"
    r"(?=verbr|bezug|einspeis|ertrag|erzeug|preis|prijs|pris|price|produ|opwek|opbrengst|lever|afname|for?bru|kulut|"
    r"tuot|import|export|consum)"
)
"""A regex for the first half of a compound word in a heading, such as "strom" in "stromverbrauch".

A space is inserted after the match, so that the second half can be recognised as a word.
"""
_UNRELATED_WORDS = re.compile(
    r"batter|bateri|powerwall|speicher|akku|\baccu\b|stored|discharg|\bsoc\b|reacti|reatt?iv|reaktiv|blind|kvar|"
    r"volt(?!a[iï])|spannung|tension|temperat|forecast|prognos|prevision|self ?(cons|suff|use)|eigenverbr|autoconso|"
    r"autocons|direkt|direct|zelfverbr|autark|\bgas|\bgaz\b|water|wasser|\bm3\b|co2|status|quality|irradi|\bmax|"
    r"\bpeak demand|\bdevice cons|\b(id|number|nummer|numero|account)\b"
)
"""A regex for heading words that name data the importer ignores, such as battery, voltage, gas or forecasts."""
_MONEY_WORDS = re.compile(
    r"\bcost|kosten|kostnad|\bcout|\bcusto|montant|betrag|bedrag|\bimporte\b|\b(eur|gbp|usd|chf)\b"
)
"""A regex for heading words that name an amount of money, such as "cost" or "eur", in several languages."""
_PRICE_WORDS = _word_prefix_pattern(r"price|prix|preis|prijs|precio|prezzo|preco|pris\b|hinta|spot\b|epex\b")
"""A regex for heading words that name a price, such as "price" or "spot", in several languages."""
_EXPORT_WORDS = _word_prefix_pattern(
    r"export|feed ?in|fed\b|inje[ct]|einspeis|eingespeist|teruglev|teruggelev|to (the )?grid|ins netz|vers le reseau|"
    r"naar (het )?net|return|sell|sold|vente|vendu|verkauf|verkoop|surplus|uberschuss|2 8 \d|received|"
    r"vertid|excedent|inyec|immess|immission|esporta|eksport|inmat|innmat|solgt|salg|myynti|as kwh"
)
"""A regex for heading words that mean export to the grid, such as "feed in" or "sold", in several languages."""
_IMPORT_WORDS = _word_prefix_pattern(
    r"import(?!an)|from (the )?grid|off ?take|afname|afgenomen|bezug|bezogen|soutir|prelev|prelie|purchas|bought|achat|"
    r"achet|levering|geleverd|(aus dem|vom) netz|(du|depuis le) reseau|van (het )?net|grid (supply|cons|us)|"
    r"consommation reseau|netz? verbr|1 8 \d|delivered|comprad|uttag|uttak|kobt|kjopt|osto|ae kwh"
)
"""A regex for heading words that mean import from the grid, such as "import" or "bought", in several languages."""
_PV_WORDS = _word_prefix_pattern(
    r"pv|solar|solaire|solcell|produc(?!t\b|ts\b)|produi|produ[kz](?!t\b)|prodott|generat|generac|gerac|erzeug|ertrag|"
    r"yield|opwek|opgewekt|opbrengst|zon(ne|\b)|photovolt|fotovolt|tuotanto|inv ?\d* [ep]ac\b"
)
"""A regex for heading words that mean PV production, such as "solar" or "yield", in several languages."""
_LOAD_WORDS = _word_prefix_pattern(
    r"load|consum|conso(\b|mm)|verbrauch|verbruik|home\b|house|haus|maison|huis|demand|last(gang)?\b|forbru[gk]|"
    r"forbrukning|kulutus"
)
"""A regex for heading words that mean the site's load, such as "consumption" or "house", in several languages."""
_USAGE_WORDS = _word_prefix_pattern(r"usage|used?\b")
"""A regex for the heading words "usage", "use" and "used", which mean load unless another word names a flow."""
_GRID_WORDS = _word_prefix_pattern(r"grid|netz|net\b|netvermogen|reseau|mains\b|rete\b|rede\b")
"""A regex for heading words that name the grid with no direction, such as "grid" or "mains", in several languages."""

REGISTER = re.compile(
    r"\b([tlf] ?[1-3]|(tariff?|tarief|phase|fase|rate|string|register|inv) ?\d|phase [abc]|day|night|"
    r"dag|nacht|tag|jour|nuit|h[pct]|nt|(off ?)?peak|heures? (pleines?|creuses?)|norma+l|dal|piek|hoog|laag|high|low|"
    r"hochtarif|niedertarif|punta|llano|valle|ponta|cheia|vazio)\b|(?<=\b[12] 8) [1-9]\b|"
    r"(?<=wh) [abc]$|(?<=mains) [abc]\b"
)
"""A regex for heading words that distinguish the parts of one quantity, such as day/night registers or phases."""
TOTAL = re.compile(r"\b(tota+l[et]?|sum|summe|gesamt\w*|somme|i alt)\b")
"""A regex for the words "total" and "sum" in a heading or label, in several languages."""
STATUS = re.compile(r"status|statut|valid|qualit|kvalitet")
"""A regex for heading words that mark a status or data-quality column, in several languages."""
NO_CONSUMPTION = re.compile(
    r"\b(no|zero|kein|geen|pas de|aucune|sin|nessun|sem|ingen|intet) (conso|consum|usage|verbr|forbr)"
)
"""A regex for status texts that say "no consumption", in several languages."""
COUNTER = re.compile(r"\bindex|stand\b|cumul|kumul|counter|lifetime|\b[12] 8 \d")
"""A regex for heading words that mark a cumulative meter reading, such as "index", "counter" or "lifetime"."""
DAILY_COUNTER = re.compile(r"today|daily|heute|\btages|aujourd|du jour|vandaag|\bdag(opbr|verbr)")
"""A regex for heading words that mark a counter that resets each day, such as "today" or "daily"."""
END = re.compile(
    r"\b(end|ending|until|to|fin|bis|ende|tot|til|till|hasta|fine|fim|slutt?|einde?|eind\w+|end(time|date|zeit\w*|datum))\b"
)
"""A regex for heading words that mark the end time of an interval, such as "end" or "until", in several languages."""
START = re.compile(r"\b(start\w*|begin\w*|from|debut|von|ab|van|vanaf|fra|fran|desde|inicio|inizio)\b")
"""A regex for heading words that mark the start of an interval, such as "start" or "from", in several languages."""
LOCAL = re.compile(r"local|lokal|ortszeit")
"""A regex for heading words that mark a column of local times, in several languages."""
PERIOD = re.compile(r"\b(period\w*|interval\w*|quarter|viertelstunde|kwartier|minute|min|slot|he|sp|hour|hr)\b")
"""A regex for heading words that mark a column which numbers the periods of a day or of an hour."""
VALUE = re.compile(
    r"value|valeur|wert|waarde|volume|menge|maara|mangd|volum|quantit|hoeveelheid|reading|amount|energ|power|"
    r"puissance|leistung|vermogen|state"
)
"""A regex for words, in several languages, that mark a heading as the column of measured values."""
POWER = re.compile(r"power|puissance|leistung|vermogen|effe[ck]t|poten[cz]|demand|\bp(ac)?\b")
"""A regex for heading words that suggest a power and not an energy, in several languages."""
HOUR = re.compile(r"^(hour|heure|stunde|uur|hora|ora|timme|tunti)\b")
"""A regex for headings that begin with the word "hour", in several languages."""
TIME = re.compile(
    r"time|dat(e|um)|zeit|heure|tijd|stamp|epoch|unix|start|debut|\bmtu\b|period|interval|\bts\b|\bdt\b|fecha|dato"
)
"""A regex for heading words that mark a date or time column, such as "time" or "period", in several languages."""

_POWER_OR_ENERGY_UNIT = re.compile(r"(?<![a-z])(?:(?:(k|kilo|m|mega) ?)?w(?:atts?)?[ -]?(hs?|hours?)?)(?![a-z])")
"""A regex for a unit of power or energy, such as W, kW or MWh, which captures the prefix and the "hours" part."""
_PRICE_UNIT = re.compile(r"(?:/|\b(?:per|pro|par|je) |\b(?:eur|euro|ct|cents?|gbp|usd|chf|p|price) )\s*(k|m) ?wh")
"""A regex for the "per kWh" or "per MWh" part of a price unit, which captures the prefix k or m."""
_VOLUME_UNITS = r"[sn]?m\^?3|smc|ft3|[cm]cf|hcf|therms?|thm|lit(?:re|er)s?|gallons?|cubic (?:met\w+|f[eo]+t)"
"""A regex for the units in which gas and water are metered."""
_CENT_WORDS = re.compile(r"\b(ct|cts|cents?|centimes?|eurocents?|c|p|pence|rp|rappen|ore)\b|¢")
"""A regex for words that mean a hundredth of a currency unit, such as cents, pence, Rappen or øre."""
_NORDIC_LETTERS = str.maketrans({"ø": "o", "Ø": "O", "æ": "ae", "Æ": "AE"})
"""A translation table from ø and æ to o and ae, two letters that Unicode normalisation does not decompose."""
_PREFIX_FACTORS = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3}
"""The factor that converts a value to kW or kWh, for each unit prefix (none, kilo or mega)."""


class Unit(NamedTuple):
    """A unit of power, energy or price, with the factor that converts its values to kW, kWh or currency per kWh."""

    kind: str
    """What the unit measures: "power", "energy" or "price"."""
    factor: float
    """The factor that converts a value to kW, kWh or currency per kWh."""
    name: str


PER_KWH = Unit("price", 1.0, "per kWh")
"""The price unit "currency per kWh", whose conversion factor is 1."""


def _fold_text(text: str) -> str:
    """Return text in lower case without accents, with camelCase words split by spaces and punctuation kept."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2}|[A-Z]{3}|kW|MW|Wh?\b)", " ", text)
    spaced = spaced.translate(_NORDIC_LETTERS)
    return "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c)).lower()


def normalise_text(text: str) -> str:
    """Normalise text to lower-case words and numbers, without accents or punctuation, separated by single spaces."""
    return " ".join(re.findall(r"[a-z0-9]+|[^\W_a-z0-9]+", _fold_text(text)))


def normalise_label(text: str) -> str:
    """Normalise a row label like `normalise_text`, but keep a sign, which tells the register A+ from A-."""
    return normalise_text(re.sub(r"(?<!\w)-(?=\w)|(?<=\w)-(?!\w)", " minus ", text.replace("+", " plus ")))


def unit_in(text: str) -> Unit | None:
    """Return the unit of price, energy or power that a heading names, or None if it names no unit."""
    folded = _fold_text(text).replace("_", " ")
    if price_unit := _PRICE_UNIT.search(folded):
        name = "per kWh" if price_unit[1] == "k" else "per MWh"
        if _CENT_WORDS.search(folded):
            return Unit("price", 0.01 / _PREFIX_FACTORS[price_unit[1]], f"cents {name}")
        return Unit("price", 1.0 / _PREFIX_FACTORS[price_unit[1]], name)
    if units := _POWER_OR_ENERGY_UNIT.findall(folded):
        prefix, hours = units[-1]
        factor, watts = _PREFIX_FACTORS[prefix], {"": "W", "k": "kW", "m": "MW"}[prefix[:1]]
        return Unit("energy", factor, f"{watts}h") if hours else Unit("power", factor, watts)
    return None


def is_only_unit(text: str) -> bool:
    """Return whether a text consists of nothing but a unit, such as "kWh", "[W]", "EUR/MWh", "m3" or "%"."""
    pattern = rf"\W*(in )?((\w{{0,4}}\W{{0,2}}/ ?)?[km]?wh?|%|[val]|c|eur|{_VOLUME_UNITS})\W*"
    return bool(re.fullmatch(pattern, _fold_text(text)))


def volume_unit_in(text: str) -> str | None:
    """Return the unit of gas or water, such as "m3" or "therms", that a text names, or None if it names none."""
    match = re.search(rf"(?<![a-z0-9/])({_VOLUME_UNITS})(?![a-z0-9])|^(l)$|[(\[](l)[)\]]", _fold_text(text))
    return next(filter(None, match.groups())) if match else None


def is_gas_or_water(text: str) -> bool:
    """Return whether a heading or label has a word for gas or water."""
    return bool(re.search(r"\b(erd|aard)?gas(?!t)|\bgaz\b|water|wasser", normalise_text(text)))


def _split_compounds(text: str) -> str:
    """Normalise a heading to lower-case words and split its compound words, as in "strom verbrauch"."""
    return _COMPOUND_PREFIXES.sub(r"\1 ", normalise_text(text))


def is_unrelated_quantity(text: str) -> bool:
    """Return whether a label names a quantity that the importer ignores, such as gas, a battery or a cost."""
    return bool(_UNRELATED_WORDS.search(_split_compounds(text)) or _MONEY_WORDS.search(_split_compounds(text)))


def may_be_export(text: str) -> bool:
    """Return whether a heading has a word for grid export, and names neither a price nor an unrelated quantity."""
    return (
        bool(_EXPORT_WORDS.search(_split_compounds(text)))
        and not is_unrelated_quantity(text)
        and quantity_in(text) != "sell_price"
    )


def quantity_in(text: str) -> str | None:
    """Return the quantity that a column heading names, or None if the heading is not recognised.

    The quantities are "load", "pv", "import", "export", "grid" (import and export in one signed column), "price" and
    "sell_price".
    """
    words, unit = _split_compounds(text), unit_in(text)
    if _UNRELATED_WORDS.search(words):
        return None
    if _PRICE_WORDS.search(words) or (unit and unit.kind == "price"):
        return "sell_price" if _EXPORT_WORDS.search(words) else "price"
    if _MONEY_WORDS.search(words) or re.search("[%€£$]", text):
        return None
    exports, imports = _EXPORT_WORDS.search(words), _IMPORT_WORDS.search(words)
    if exports and imports:
        return "grid"
    if exports or imports:
        return "export" if exports else "import"
    pv, load = _PV_WORDS.search(words), _LOAD_WORDS.search(words)
    if pv and load:
        return None
    if pv or load:
        return "pv" if pv else "load"
    if _USAGE_WORDS.search(words):
        return "load"
    return "grid" if _GRID_WORDS.search(words) else None
