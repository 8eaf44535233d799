"""Units as headings and cells spell them."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from firmware.traces import words
from firmware.traces.trace import Quantity


@dataclass(frozen=True)
class Unit:
    symbol: str
    quantity: Quantity
    scale: float = 1.0
    summed: bool = False  # an amount of energy, in joules once scaled, not a mean
    zero: float = 0.0

    @property
    def kind(self) -> tuple[Quantity, bool]:
        """Units of one kind convert by their scales."""
        return self.quantity, self.summed


NO_UNIT = Unit("", Quantity.OTHER)
_OTHER = Unit("other", Quantity.OTHER)
_CELSIUS = Unit("°C", Quantity.TEMPERATURE)
_FAHRENHEIT = Unit("°F", Quantity.TEMPERATURE, 5 / 9, zero=-160 / 9)
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3}

_SPELLINGS = [
    (re.compile(pattern, re.I), symbol)
    for pattern, symbol in [
        (r"kilo[ -]?(?=watt)", "k"),
        (r"mega[ -]?(?=watt)", "M"),
        (r"watts?[ _-]?(?:hours?|stunden?|uur|heures?)", "Wh"),
        (r"watt(?:s|age)?(?![a-z])", "W"),
        (r"квт", "kW"),
        (r"вт(?![а-тф-цш-я])", "W"),  # noqa: RUF001
        (r"(?<=w)[ ·*.-]?(?:hs?|hrs?|ч)(?![a-z])", "h"),
        (r"(?<![a-z0-9])k[ _](?=wh?(?![a-z]))", "k"),
        (r"wh ?/ ?h(?![a-z])", "W"),
    ]
]
_EDGE = r"(?<![^\W\d_])"  # no letter before
_PER = r"(?:\s*/\s*|[ _]per[ _]|[ _.])"
_CURRENCY = r"[$€£¥]|eur|euros?|usd|gbp|aud|nzd|cad|chf|dkk|sek|nok|pln|czk|kr"
_CENTS = r"¢|cents?|ct|pence|[øö]re|rp|[cp](?=\s*/|[ _]per)"
_WATTS = re.compile(
    rf"{_EDGE}(?P<prefix>[kmg]?)(?P<base>wh?|j)(?P<area>{_PER}?m\^?-?2)?(?![^\W_])", re.I
)
_PER_SIZE = re.compile(r"wh(?: ?/ ?|[ _]per[ _])k?wp?(?![a-z])", re.I)  # an array's specific yield
_PRICE = re.compile(
    rf"(?:{_EDGE}(?:(?P<cents>{_CENTS})|{_CURRENCY}|price){_PER}(?:per[ _])?|(?:^|[(\[])(?:/|per ))"
    r"(?P<prefix>[km])wh",
    re.I,
)
_OTHER_SYMBOL = re.compile(
    rf"{_EDGE}(?:[km]?va(?:rh?|h)?|hz|m3|therms?|ccf|kg|hpa|m/s|kwp|{_CURRENCY})(?![^\W_])"
    r"|[%°$€£¥]|[(\[](?:v|a|l|p|s|ah|pf)[)\]]",
    re.I,
)
_DEGREES = re.compile(
    r"(?:°\s?|deg(?:rees)?[ _]?)([cf])\b|[(\[]([cf])[)\]]|(celsius|fahrenheit)", re.I
)


@lru_cache(maxsize=4096)
def find_unit(text: str) -> Unit | None:
    """The unit that a heading names anywhere, or None."""
    text = _respelled(text)
    if price := _PRICE.search(text):
        per_kwh = 1.0 if price["prefix"] in "kK" else 1e-3
        symbol = f"{'cents' if price['cents'] else ''}/{'k' if per_kwh == 1 else 'M'}Wh"
        return Unit(symbol, Quantity.PRICE, per_kwh / (100 if price["cents"] else 1))
    if _PER_SIZE.search(text):
        return _OTHER
    if watts := _watts(text):
        return watts
    if degrees := _DEGREES.search(text):
        return _FAHRENHEIT if degrees[degrees.lastindex or 0][0] in "fF" else _CELSIUS
    if words.WARM_THING.within(text) and words.plain(text)[-2:] in (" c", " f"):
        return _FAHRENHEIT if words.plain(text)[-1] == "f" else _CELSIUS
    other = _OTHER_SYMBOL.search(text)
    return Unit(other[0].strip("()[]"), Quantity.OTHER) if other else None


def cell_unit(text: str) -> Unit | None:
    """The unit in a cell that is meant to hold one, where even a lone `V` counts."""
    return find_unit(f"({text})")


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit and nothing else."""
    bare = _respelled(text).strip("()[] ")
    return bool(re.fullmatch(r"[^\s_]{1,10}", bare) and cell_unit(bare))


def implied_unit(heading: str) -> Unit | None:
    """The usual unit of a quantity that is named without one."""
    is_peak = words.EXTREME.within(heading) and words.POWER.within(heading)
    if is_peak or words.NOT_ELECTRICITY.within(heading):
        return _OTHER
    if words.IRRADIANCE.within(heading):
        return find_unit("W/m2")
    if words.PRICE.within(heading):
        return find_unit("/kWh")
    return _CELSIUS if words.TEMPERATURE.within(heading) else None


def _respelled(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:300])
    text = re.sub(r"(?<=[a-z]{3})(?=[KM][Ww]|kW|Wh?(?![a-z]))", " ", text)  # energyKwh
    for pattern, symbol in _SPELLINGS:
        text = pattern.sub(symbol, text)
    return text


def _watts(text: str) -> Unit | None:
    def is_bracketed(match: re.Match[str]) -> bool:
        return text[: match.start()].rstrip().endswith(("(", "["))

    def is_credible(match: re.Match[str]) -> bool:
        if match["base"] in "jJ":  # initials are commoner than joules
            return bool(match["area"]) or is_bracketed(match) or match[0] in ("MJ", "kJ")
        return len(match[0]) > 1 or is_bracketed(match) or match.end() == len(text)

    # In "5 kW array (Wh)" the first is a size, and in "kWh per kW" the second is.
    matches = [
        match
        for match in _WATTS.finditer(text)
        if is_credible(match) and not re.search(r"(?:^|[ _(])[\d.]+$", text[: match.start()])
    ]
    if not matches:
        return None
    best = max(matches, key=lambda match: (is_bracketed(match), match["base"].lower() == "wh"))
    written, base = best["prefix"], best["base"].capitalize()
    prefix = "m" if best[0].startswith("mW") else written.upper().replace("K", "k")
    quantity = Quantity.IRRADIANCE if best["area"] else Quantity.POWER
    symbol = f"{prefix}{base}{'/m2' if best['area'] else ''}"
    return Unit(symbol, quantity, _PREFIXES[prefix] * (3600 if base == "Wh" else 1), base != "W")
