"""What headings mean, in English, French, German and Dutch."""

import re
import unicodedata
from typing import NamedTuple

_OTHER = re.compile(
    r"batter|powerwall|speicher|akku|\baccu\b|stored|discharg|\bsoc\b|reacti|blind|kvar|volt(?!a[iï])|spannung|tension|"
    r"temperat|forecast|prognos|prevision|self ?(cons|suff|use)|eigenverbr|autoconso|direkt|direct|zelfverbr|autark|"
    r"\bgas\b|\bgaz\b|water|wasser|\bm3\b|co2|status|quality|irradi|\bmax|\bpeak demand"
)
_MONEY = re.compile(r"\bcost|kosten|\bcout|montant|betrag|bedrag|\b(eur|gbp|usd|chf)\b")
_PRICE = re.compile(r"price|prix|preis|prijs|\bspot\b|\bepex\b")
_EXPORT = re.compile(
    r"export|feed ?in|\bfed\b|inject|einspeis|eingespeist|teruglev|teruggelev|\bto (the )?grid|ins netz|vers le reseau|"
    r"naar (het )?net|\breturn|\bsell|\bsold|vente|vendu|verkauf|verkoop|surplus|uberschuss|\b2 8 \d"
)
_IMPORT = re.compile(
    r"import|from (the )?grid|off ?take|afname|afgenomen|bezug|bezogen|soutir|prelev|purchas|bought|achat|achet|"
    r"\blevering|\bgeleverd|(aus dem|vom) netz|(du|depuis le) reseau|van (het )?net|grid (supply|cons|us)|"
    r"consommation reseau|netz?verbr|\b1 8 \d"
)
_PV = re.compile(
    r"\bpv|solar|solaire|produc|produi|produ[kz]|generat|erzeug|ertrag|yield|opwek|opgewekt|opbrengst|\bzon(ne|\b)|photovolt"
)
_LOAD = re.compile(
    r"\bload|consum|conso|verbrauch|verbruik|\bhome\b|house|\bhaus|maison|\bhuis|usage|demand|\blast(gang)?\b|\bused?\b"
)
_GRID = re.compile(r"\bgrid|\bnetz|\bnet\b|netvermogen|reseau")

REGISTER = re.compile(
    r"\b([tl] ?[1-3]|(tariff?|tarief|phase|fase|rate|string) ?\d|day|night|"
    r"dag|nacht|tag|jour|nuit|h[pct]|nt|(off ?)?peak|"
    r"heures? (pleines?|creuses?)|normaal|dal|piek|hoog|laag|high|low|hochtarif|niedertarif)\b|(?<=\b[12] 8) [1-9]\b"
)
"""What tells apart the parts of one quantity, such as its day and night registers."""
COUNTER = re.compile(r"\bindex|stand\b|cumul|kumul|counter|lifetime|\b[12] 8 \d")
DAILY_COUNTER = re.compile(r"today|daily|heute|\btages|aujourd|du jour|vandaag|\bdag(opbr|verbr)")
END = re.compile(r"\b(end|ending|until|to|fin|bis|ende|tot|einde?|eind\w+|end(time|date|zeit\w*|datum))\b")
START = re.compile(r"\b(start\w*|begin\w*|from|debut|von|ab|van|vanaf)\b")
HOUR = re.compile(r"^(hour|heure|stunde|uur)\b")
TIME = re.compile(r"time|dat(e|um)|zeit|heure|tijd|stamp|epoch|start|debut|\bmtu\b|period|interval|\bts\b|\bdt\b")

_AMOUNT = re.compile(r"(?<![a-z])(?:(k|kilo|m|mega)?w(?:atts?)?[ -]?(h|hours?)?)(?![a-z])")
_PER = re.compile(r"(?:/|\b(?:per|pro|par|je) |\b(?:eur|euro|ct|cents?|gbp|usd|chf|p|price) )\s*(k|m)wh")
_HUNDREDTH = re.compile(r"\b(ct|cts|cents?|centimes?|eurocents?|c|p|pence|rp|rappen|ore)\b|¢")
_FACTORS = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3}


class Unit(NamedTuple):
    kind: str
    """"power", "energy" or "price"."""
    factor: float
    """What turns a value into kW, kWh or money for each kWh."""
    name: str


PER_KWH = Unit("price", 1.0, "per kWh")


def _folded(text: str) -> str:
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2}|kW|MW|Wh?\b)", " ", text)
    return "".join(c for c in unicodedata.normalize("NFKD", parted) if not unicodedata.combining(c)).lower()


def plain(text: str) -> str:
    """Lower-case words and numbers without accents, parted by single spaces."""
    return " ".join(re.findall(r"[a-z0-9]+", _folded(text)))


def unit_in(text: str) -> Unit | None:
    folded = _folded(text).replace("_", " ")
    if per := _PER.search(folded):
        name = "per kWh" if per[1] == "k" else "per MWh"
        if _HUNDREDTH.search(folded):
            return Unit("price", 0.01 / _FACTORS[per[1]], f"cents {name}")
        return Unit("price", 1.0 / _FACTORS[per[1]], name)
    if amounts := _AMOUNT.findall(folded):
        prefix, hours = amounts[-1]
        factor, watts = _FACTORS[prefix], {"": "W", "k": "kW", "m": "MW"}[prefix[:1]]
        return Unit("energy", factor, f"{watts}h") if hours else Unit("power", factor, watts)
    return None


def is_only_unit(text: str) -> bool:
    return bool(re.fullmatch(r"\W*(in )?((\w{0,4}\W{0,2}/ ?)?[km]?wh?|%|[va]|c|eur)\W*", _folded(text)))


def quantity_in(text: str) -> str | None:
    """What a heading names: "load", "pv", "import", "export", "grid" (signed), "price", "sell_price" or nothing."""
    words, unit = plain(text), unit_in(text)
    if _OTHER.search(words):
        return None
    if _PRICE.search(words) or (unit and unit.kind == "price"):
        return "sell_price" if _EXPORT.search(words) else "price"
    if _MONEY.search(words) or re.search("[%€£$]", text):
        return None
    exports, imports = _EXPORT.search(words), _IMPORT.search(words)
    if exports and imports:
        return "grid"
    if exports or imports:
        return "export" if exports else "import"
    pv, load = _PV.search(words), _LOAD.search(words)
    if pv and load:
        return None
    if pv or load:
        return "pv" if pv else "load"
    return "grid" if _GRID.search(words) else None
