"""What headings call things, in the languages that exports commonly come in."""

import re
import unicodedata
from functools import cached_property, lru_cache


@lru_cache(maxsize=4096)
def plain(heading: str) -> str:
    """Lower-case words without accents: `Début_UTC` and `debutUtc` both give `debut utc`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKD", heading[:300]))
    return " ".join(re.findall(r"[^\W_]+", re.sub("[\u0300-\u036f]", "", spaced).casefold()))


class Words:
    """Whole words, each a regular expression."""

    def __init__(self, choices: str) -> None:
        self.pattern = rf"(?:{'|'.join(choices.split())})"

    @cached_property
    def _anywhere(self) -> re.Pattern[str]:
        return re.compile(rf"\b{self.pattern}\b")

    def within(self, heading: str) -> bool:
        return bool(self._anywhere.search(plain(heading)))

    def are_all_of(self, heading: str) -> bool:
        return self.within(heading) and not self._anywhere.sub("", plain(heading)).strip()


TIME = Words(
    r"""\w*date\w* \w*time\w* \w*datum \w*zeit\w* tijd\w* fecha data dato tid\w* horodat\w+ day ts
    epoch unix\w* utc start\w* end period changed updated klok\w+"""
)
START = Words(r"start\w* begin\w* from von van debut inicio desde od fra")
END = Words(
    r"end(?:ing|time|date)? stop until till? to bis ende eind\w* tot fine? hasta do horodate"
)
BOOKKEEPING = Words(r"updated? revis\w+ created modified exported published inserted")
DURATION = Words(r"duration length resolu\w+ pas dauer duur")
YEAR = Words("year yr jahr jaar annee ano anno")
MONTH = Words("month mo monat maand mois mes mese")
DAY = Words("day dy tag dag jour dia giorno")
HOUR = Words("hour.of.day hour hr he ending hora ora heure stunde uur godzina")
MINUTE = Words("minute min minuto minuut")
SLOT = Words(
    rf"{HOUR.pattern} time settlement trading (?:period|periodo|interval|slot)(?:.(?:number|no))?"
)
CHANGES = Words("last.(?:changed|updated)")  # Home Assistant writes a row only for a change

TOTAL = Words(
    r"""(?:sub|grand)?total[es]? totaal totalt sum summe summa somme suma gesamt\w* average mean
    max(?:imum)? min(?:imum)? итого 合计 合計"""
)
SERIAL = Words(
    "u?id serial number no nr code nmi mpan mprn cups ean prm pod lclid dataid identifiant"
)
IDENTITY = Words(
    f"""{SERIAL.pattern} entity statistic home house household flat apartment dwelling building site
    customer owner account sensor device inverter array meter channel register name table"""
)
REMARK = Words(
    r"""quality status flags? notes? remarks? comments? estimated? validation method\w* metodo\w*
    qualit\w+ weekday dst"""
)
UNIT = Words(
    "units? uom of measure(?:ment)? einheit eenheid unite unidade? unita enhe[dt] attributes"
)
VALUE = Words(r"values? state read(?:ing)? volume quantity amount wert waarde valeur valor mean")

COUNTER = Words(
    r"""cumul\w+ accumul\w+ counter index lifetime odometer \w*stand(?:en)? zahler compteur
    meter.reading register.read\w* today"""
)
USAGE = Words(
    r"""usage used consum\w+ consom\w+ produc\w+ generat\w+ \w*verbrauch \w*verbruik forbrug
    erzeugung opwek\w* \w*levering einspeisung bezug yield delivered received"""
)
ENERGY = Words(rf"{USAGE.pattern} energ\w+ ele[ck]tri\w+ import\w* export\w* net feed.in stroom")
POWER = Words("power leistung vermogen puissance potencia potenza")
EXTREME = Words(r"max\w* min(?:imum|imal\w*) (?<!off.)peak.(?:power|demand|time)")
SIGNAL_KIND = Words("analog counter status")  # SMA's row between the names and the units
OTHER_ENERGY = Words("cost reactive gas")
IRRADIANCE = Words("irradiance ghi dni dhi poa")
TEMPERATURE = Words(r"temp temperatu\w+")
WARM_THING = Words(rf"{TEMPERATURE.pattern} air ambient cell module outdoor outside deg")
PRICE = Words(r"price \w*preis \w*prijs prix precio prezzo \w*pris")
PLACE = Words(
    """cent(?:er|re) house home flat hall building lab library school farm street road lane court
    tower lodge cottage parking garage shop store site"""
)
NOT_ELECTRICITY = Words(
    r"""costs? kosten cout coste voltage volts? amps? frequency soc
    current(?!.(?:power|consum|energy|usage|produc|generat|day|week|month|year))
    uptime runtime rain(?:fall)? distance bytes steps
    humidity wind.speed pressure factor co2 reactive apparent (?:gas|water)(?!.(?:heat|pump))"""
)
