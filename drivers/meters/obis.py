"""A meter's reading from its values by OBIS code (IEC 62056-61), as P1 and SML both give them."""

from collections.abc import Mapping
from typing import Protocol

from drivers.hal import MeterReading
from drivers.modbus.details import MAX_METER_W, plausible_details
from drivers.modbus.faults import UnknownValueError
from drivers.modbus.meter import plausible_counter

# By the groups C, D and E of an electricity code: (1, 8, 0) is 1.8.0. In W, Wh, V and VA.
Values = Mapping[tuple[int, int, int], float]

IMPORT, EXPORT, MAGNITUDE, NET = 1, 2, 15, 16  # group C, for all phases together
NOW, COUNTER = 7, 8  # group D
PHASES = (20, 40, 60)  # added to group C for L1, L2 and L3
_APPARENT_IMPORT, _APPARENT_EXPORT, _VOLTS = 9, 10, 12
_TARIFFS = range(1, 10)  # group E, in which 0 is their sum


class DamagedError(Exception):
    """A telegram failed its checksum, or could not be parsed. It has been dropped."""


class Decoder(Protocol):
    def add(self, data: bytes) -> None: ...

    def next_values(self) -> Values | None:
        """Return the next whole telegram's values, or None if more bytes are needed."""


def reading_of(values: Values, at_s: float, *, invert: bool) -> MeterReading:
    sign = -1 if invert else 1
    phase_w = [_net_w(values, phase) for phase in PHASES]
    power_w = _net_w(values, 0)
    if power_w is None or not abs(power_w) <= MAX_METER_W:
        codes = ", ".join(".".join(map(str, code)) for code in sorted(values)) or "none"
        raise UnknownValueError(
            "the meter sends no power.",
            "A German meter needs its PIN entered and `InF` turned on. "
            f"The codes that it sends are: {codes}.",
        )
    apparent = [values.get((c, NOW, 0)) for c in (_APPARENT_IMPORT, _APPARENT_EXPORT)]
    counters_wh = [_counter_wh(values, IMPORT), _counter_wh(values, EXPORT)][::sign]
    return MeterReading(
        at_s,
        sign * power_w + 0.0,
        counters_wh[0],
        counters_wh[1],
        *plausible_details(
            None,
            None if apparent == [None, None] else sum(filter(None, apparent)),
            [values.get((phase + _VOLTS, NOW, 0)) for phase in PHASES],
            [each and sign * each for each in phase_w],
        ),
    )


def _net_w(values: Values, phase: int) -> float | None:
    if (net_w := values.get((phase + NET, NOW, 0))) is not None:
        return net_w
    if (import_w := values.get((phase + IMPORT, NOW, 0))) is not None:
        return import_w - values.get((phase + EXPORT, NOW, 0), 0.0)
    return values.get((phase + MAGNITUDE, NOW, 0))


def _counter_wh(values: Values, direction: int) -> float | None:
    if (total_wh := values.get((direction, COUNTER, 0))) is not None:
        return plausible_counter(total_wh)
    codes = ((direction, COUNTER, tariff) for tariff in _TARIFFS)
    tariffs_wh = [values[code] for code in codes if code in values]
    return plausible_counter(sum(tariffs_wh)) if tariffs_wh else None
