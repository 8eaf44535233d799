"""Each step's energy by meter, with the counters' values whenever they change."""

from collections.abc import Container, Iterator

from msgspec.structs import replace

from firmware.config.site import SiteConfig
from firmware.control.snapshot import Snapshot
from firmware.ledger.counts import (
    GRID_METER,
    Count,
    Counts,
    Opening,
    Reading,
    array_register,
    meter_of,
    registers_of,
)
from firmware.ledger.entries import SITE
from firmware.ledger.renames import Places, renamed_registers
from firmware.owners.flats import meter_name
from firmware.owners.primitives import uwh_per_w
from firmware.values.flows import UWH_PER_WH, Settlement

_LARGEST_COUNTER_WH = 1e12  # a corrupt value could overflow the file's integers


def metered_counts(
    config: SiteConfig, settlement: Settlement, step_ms: int, lost: Container[str]
) -> Counts:
    """Return what was booked for the meters, of which those named in `lost` were estimated."""
    counts = {}
    if config.meter:
        flows_uwh = settlement.site.import_uwh, settlement.site.export_uwh
        for register, booked_uwh in zip(registers_of(GRID_METER), flows_uwh, strict=True):
            counts[register] = Count(SITE, "", booked_uwh, step_ms * (GRID_METER in lost))
    for key, metered in settlement.flat_meters.items():
        name, flat = meter_name(key), config.flat_meters.get(key)
        label, estimated_ms = flat.tenancies[0].label if flat else "", step_ms * (name in lost)
        inward, outward = registers_of(name)
        counts[inward] = Count(metered.account, label, max(metered.energy_uwh, 0), estimated_ms)
        if metered.energy_uwh < 0 or estimated_ms:
            counts[outward] = replace(counts[inward], booked_uwh=max(-metered.energy_uwh, 0))
    return counts


class CounterWatch:
    """A coarse or slow counter is right just as it changes, so only then is its value noted."""

    def __init__(self) -> None:
        self.places: Places = {}  # of the flats' meters, as the last counts name them
        self._config: SiteConfig | None = None
        self._last: Counts = {}
        self._noted_uwh: dict[str, int] = {}
        self._at_start: dict[str, Opening] = {}

    def has_read(self, registers: frozenset[str]) -> bool:
        return registers <= self._noted_uwh.keys()

    def begin(self, config: SiteConfig, snapshot: Snapshot) -> None:
        """Note the values before the first step, from which new books count."""
        self._at_start = {
            register: Opening(reading.counter_uwh, -reading.ahead_uwh)
            for register, reading in _values(config, snapshot)
        }

    def counts(
        self,
        config: SiteConfig,
        raw: Snapshot,
        believed: Snapshot,
        step_s: float,
        settlement: Settlement,
    ) -> Counts:
        """Return the counts of a step that ends with this snapshot, before and after its checks."""
        step_ms = round(step_s * 1000)
        lost = {meter_name(key) for key, each in settlement.flat_meters.items() if each.estimated}
        if believed.grid is None or believed.doubts.unconfirmed_site:
            lost.add(GRID_METER)
        counts = metered_counts(config, settlement, step_ms, lost)
        counts |= _array_counts(config, believed, step_s, settlement)
        if config is not self._config:
            counts = self._follow_reload(config, step_ms) | counts
        if doubted := _doubted(raw, believed):
            counts |= {
                register: replace(count, doubted_ms=step_ms)
                for register, count in counts.items()
                if meter_of(register) in doubted
            }
        self._add_values(counts, config, believed)
        self._last = counts
        return counts

    def _follow_reload(self, config: SiteConfig, step_ms: int) -> Counts:
        """Return empty estimates for renamed meters, which the reload's own step leaves out."""
        places = {meter_name(key): str(m.settings.place) for key, m in config.flat_meters.items()}
        renamed = renamed_registers(self.places, places)
        self._config, self.places = config, places
        return {
            new: Count(last.account, last.label, 0, step_ms)
            for old, new in renamed.items()
            if (last := self._last.get(old))
        }

    def _add_values(self, counts: Counts, config: SiteConfig, snapshot: Snapshot) -> None:
        noted_uwh, at_start = self._noted_uwh, self._at_start
        self._noted_uwh, self._at_start = {}, {}
        for register, reading in _values(config, snapshot):
            if reading.counter_uwh != noted_uwh.get(register):
                inward = counts.get(registers_of(meter_of(register))[0])
                if inward is None:  # nobody pays for this meter yet
                    continue
                count = counts.get(register) or Count(inward.account, inward.label, 0)
                first = Opening(reading.counter_uwh, count.booked_uwh - reading.ahead_uwh)
                opening = None if register in noted_uwh else at_start.get(register, first)
                counts[register] = replace(count, reading=reading, opening=opening)
            self._noted_uwh[register] = reading.counter_uwh


def _array_counts(
    config: SiteConfig, snapshot: Snapshot, step_s: float, settlement: Settlement
) -> Counts:
    """A lost array is given what was booked beyond the others."""
    per_w, lost = uwh_per_w(step_s), snapshot.arrays.count(None)
    inferred_uwh = max(settlement.site.solar_uwh - round(snapshot.known_solar_w * per_w), 0)
    return {
        array_register(array.name): Count(SITE, "", round(max(reading.power_w, 0.0) * per_w))
        if reading
        else Count(SITE, "", inferred_uwh // lost, round(step_s * 1000))
        for array, reading in zip(config.array, snapshot.arrays, strict=True)
    }


def _doubted(raw: Snapshot, believed: Snapshot) -> set[str]:
    doubted = {
        meter_name(key) for key, each in raw.owners.items() if each and not believed.owners[key]
    }
    return doubted | {GRID_METER} if believed.doubts.grid_meter else doubted


def _values(config: SiteConfig, snapshot: Snapshot) -> Iterator[tuple[str, Reading]]:
    """Yield each counter's value, with the energy since it was read."""
    counters: list[tuple[str, float | None, float, float]] = []
    meters = {meter_name(key): meter for key, meter in snapshot.owners.items()}
    for name, meter in (meters | {GRID_METER: snapshot.grid}).items():
        if meter:
            inward, outward = registers_of(name)
            counters.append((inward, meter.import_wh, meter.power_w, meter.at_s))
            counters.append((outward, meter.export_wh, -meter.power_w, meter.at_s))
    for array, each in zip(config.array, snapshot.arrays, strict=True):
        if each:
            counters.append((array_register(array.name), each.energy_wh, each.power_w, each.at_s))
    for register, value_wh, rising_w, at_s in counters:
        if value_wh is not None and 0 <= value_wh < _LARGEST_COUNTER_WH:
            ahead_uwh = max(rising_w, 0.0) * uwh_per_w(max(snapshot.now_s - at_s, 0.0))
            yield register, Reading(round(value_wh * UWH_PER_WH), round(ahead_uwh))
