"""What headings mean, in English, French, German, Dutch, Spanish, Italian, Portuguese and the Nordic languages."""

import re
import unicodedata
from typing import NamedTuple


def _beginning(stems: str) -> re.Pattern[str]:
    """Matches a word that begins with one of these, so that "Vertragskonto" holds no "Ertrag"."""
    return re.compile(rf"\b(?:{stems})")


_FIRST_HALVES = re.compile(
    r"\b(strom|stroom|netz|net|nett|nat|tages|dag|gesamt|totaal|total|energie|energi|elektriciteits|haus|huis|pv|solar|"
    r"sol|wirk|rest|jahres|monats|arbeits|borsen|markt|uur|time?|spot|el|sahkon|uberschuss|anlagen|active?)"
    r"(?=verbr|bezug|einspeis|ertrag|erzeug|preis|prijs|pris|price|produ|opwek|opbrengst|lever|afname|for?bru|kulut|"
    r"tuot|import|export|consum)"
)
"""Of compound words, which are split before their second half."""
_OTHER = re.compile(
    r"batter|bateri|powerwall|speicher|akku|\baccu\b|stored|discharg|\bsoc\b|reacti|reatt?iv|reaktiv|blind|kvar|"
    r"volt(?!a[iï])|spannung|tension|temperat|forecast|prognos|prevision|self ?(cons|suff|use)|eigenverbr|autoconso|"
    r"autocons|direkt|direct|zelfverbr|autark|\bgas|\bgaz\b|water|wasser|\bm3\b|co2|status|quality|irradi|\bmax|"
    r"\bpeak demand|\bdevice cons|\b(id|number|nummer|numero|account)\b"
)
_MONEY = re.compile(r"\bcost|kosten|kostnad|\bcout|\bcusto|montant|betrag|bedrag|\bimporte\b|\b(eur|gbp|usd|chf)\b")
_PRICE = _beginning(r"price|prix|preis|prijs|precio|prezzo|preco|pris\b|hinta|spot\b|epex\b")
_EXPORT = _beginning(
    r"export|feed ?in|fed\b|inje[ct]|einspeis|eingespeist|teruglev|teruggelev|to (the )?grid|ins netz|vers le reseau|"
    r"naar (het )?net|return|sell|sold|vente|vendu|verkauf|verkoop|surplus|uberschuss|2 8 \d|received|"
    r"vertid|excedent|inyec|immess|immission|esporta|eksport|inmat|innmat|solgt|salg|myynti|as kwh"
)
_IMPORT = _beginning(
    r"import(?!an)|from (the )?grid|off ?take|afname|afgenomen|bezug|bezogen|soutir|prelev|prelie|purchas|bought|achat|"
    r"achet|levering|geleverd|(aus dem|vom) netz|(du|depuis le) reseau|van (het )?net|grid (supply|cons|us)|"
    r"consommation reseau|netz? verbr|1 8 \d|delivered|comprad|uttag|uttak|kobt|kjopt|osto|ae kwh"
)
_PV = _beginning(
    r"pv|solar|solaire|solcell|produc(?!t\b|ts\b)|produi|produ[kz](?!t\b)|prodott|generat|generac|gerac|erzeug|ertrag|"
    r"yield|opwek|opgewekt|opbrengst|zon(ne|\b)|photovolt|fotovolt|tuotanto|inv ?\d* [ep]ac\b"
)
_LOAD = _beginning(
    r"load|consum|conso(\b|mm)|verbrauch|verbruik|home\b|house|haus|maison|huis|demand|last(gang)?\b|forbru[gk]|"
    r"forbrukning|kulutus"
)
_USE = _beginning(r"usage|used?\b")
"""It means the load only where no other word does."""
_GRID = _beginning(r"grid|netz|net\b|netvermogen|reseau|mains\b|rete\b|rede\b")

REGISTER = re.compile(
    r"\b([tlf] ?[1-3]|(tariff?|tarief|phase|fase|rate|string|register|inv) ?\d|phase [abc]|day|night|"
    r"dag|nacht|tag|jour|nuit|h[pct]|nt|(off ?)?peak|heures? (pleines?|creuses?)|norma+l|dal|piek|hoog|laag|high|low|"
    r"hochtarif|niedertarif|punta|llano|valle|ponta|cheia|vazio)\b|(?<=\b[12] 8) [1-9]\b|"
    r"(?<=wh) [abc]$|(?<=mains) [abc]\b"
)
"""What tells apart the parts of one quantity, such as its day and night registers."""
TOTAL = re.compile(r"\b(tota+l[et]?|sum|summe|gesamt\w*|somme|i alt)\b")
STATUS = re.compile(r"status|statut|valid|qualit|kvalitet")
NO_CONSUMPTION = re.compile(
    r"\b(no|zero|kein|geen|pas de|aucune|sin|nessun|sem|ingen|intet) (conso|consum|usage|verbr|forbr)"
)
COUNTER = re.compile(r"\bindex|stand\b|cumul|kumul|counter|lifetime|\b[12] 8 \d")
DAILY_COUNTER = re.compile(r"today|daily|heute|\btages|aujourd|du jour|vandaag|\bdag(opbr|verbr)")
END = re.compile(
    r"\b(end|ending|until|to|fin|bis|ende|tot|til|till|hasta|fine|fim|slutt?|einde?|eind\w+|end(time|date|zeit\w*|datum))\b"
)
START = re.compile(r"\b(start\w*|begin\w*|from|debut|von|ab|van|vanaf|fra|fran|desde|inicio|inizio)\b")
HOUR = re.compile(r"^(hour|heure|stunde|uur|hora|ora|timme|tunti)\b")
TIME = re.compile(
    r"time|dat(e|um)|zeit|heure|tijd|stamp|epoch|start|debut|\bmtu\b|period|interval|\bts\b|\bdt\b|fecha|dato"
)

_AMOUNT = re.compile(r"(?<![a-z])(?:(?:(k|kilo|m|mega) ?)?w(?:atts?)?[ -]?(hs?|hours?)?)(?![a-z])")
_PER = re.compile(r"(?:/|\b(?:per|pro|par|je) |\b(?:eur|euro|ct|cents?|gbp|usd|chf|p|price) )\s*(k|m) ?wh")
_HUNDREDTH = re.compile(r"\b(ct|cts|cents?|centimes?|eurocents?|c|p|pence|rp|rappen|ore)\b|¢")
_LETTERS = str.maketrans({"ø": "o", "Ø": "O", "æ": "ae", "Æ": "AE"})
_FACTORS = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3}


class Unit(NamedTuple):
    kind: str
    """"power", "energy" or "price"."""
    factor: float
    """What turns a value into kW, kWh or money for each kWh."""
    name: str


PER_KWH = Unit("price", 1.0, "per kWh")


def _folded(text: str) -> str:
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2}|[A-Z]{3}|kW|MW|Wh?\b)", " ", text)
    parted = parted.translate(_LETTERS)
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


def _words(text: str) -> str:
    return _FIRST_HALVES.sub(r"\1 ", plain(text))


def is_something_else(text: str) -> bool:
    """Whether a label names what no site holds, such as gas, a battery or a cost."""
    return bool(_OTHER.search(_words(text)) or _MONEY.search(_words(text)))


def may_be_export(text: str) -> bool:
    return bool(_EXPORT.search(_words(text))) and not is_something_else(text) and quantity_in(text) != "sell_price"


def quantity_in(text: str) -> str | None:
    """What a heading names: "load", "pv", "import", "export", "grid" (signed), "price", "sell_price" or nothing."""
    words, unit = _words(text), unit_in(text)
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
    if _USE.search(words):
        return "load"
    return "grid" if _GRID.search(words) else None
