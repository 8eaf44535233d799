"""The HAL straight onto the physics, with no bus between, for runs on a virtual clock."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from random import Random
from typing import Generic, NamedTuple

from msgspec.structs import replace

from drivers.hal import ArrayReading, BatteryReading, Clock, Finding, MeterReading
from drivers.modbus.charge_filter import ChargeFilter
from firmware.checks.signal import Reading
from hal_sim.devices.faults import SILENT_FAULTS, PartFault
from hal_sim.physics.battery import BatteryModel
from hal_sim.physics.connection import Connection
from hal_sim.physics.inverter import InverterModel

_DETAILS_PERIOD_S = 2.0  # between readings of volts and phases, as in the Modbus driver


class VirtualClock:
    def __init__(self, now_s: float = 0.0) -> None:
        self.now_s = now_s

    def __call__(self) -> float:
        return self.now_s


class Accuracy(NamedTuple):
    """How a healthy device errs."""

    gain: float = 1.0
    noise_w: float = 0.0  # a standard deviation
    late_s: float = 0.0  # how much older a reading is than it seems
    seed: int = 0
    noise_v: float = 0.0


EXACT = Accuracy()


class DirectPart(ABC, Generic[Reading]):
    """A device as its driver shows it. Set `fault` to break it, and to None to mend it."""

    def __init__(self, name: str, clock: Clock, accuracy: Accuracy = EXACT) -> None:
        self.name = name
        self.fault: PartFault | None = None
        self.error_w = 0.0  # what its fault added to the last reading
        self._clock = clock
        self._accuracy = accuracy
        self._random = Random(accuracy.seed)
        self._recent: deque[Reading] = deque()
        self._shown: Reading | None = None
        self._answering = Finding(name, "ok", "Answering.")

    @property
    def is_silent(self) -> bool:
        return self.fault is not None and self.fault.kind in SILENT_FAULTS

    def health(self) -> Finding:
        if self.is_silent:
            return Finding(self.name, "fault", "Silent.", "Check its cable.")
        return self._answering

    def read(self) -> Reading | None:
        if self.is_silent:
            return self._shown
        reading = honest = self._honest_reading()
        if self.fault:
            reading = self.fault.distort(honest, self._shown)
        self.error_w, self._shown = reading.power_w - honest.power_w, reading
        return reading

    def _honest_reading(self) -> Reading:
        gain, noise_w, late_s, *_ = self._accuracy
        now_s = self._clock()

        def measure(power_w: float) -> float:
            # An inverter or a battery that is off reads a clean zero.
            is_noisy = noise_w and (power_w or isinstance(self, DirectMeter))
            noisy_w = self._random.gauss(0.0, noise_w) if is_noisy else 0.0
            return round(gain * power_w + noisy_w, 1)

        reading = self._sample(now_s, measure)
        if not late_s:
            return reading
        self._recent.append(reading)
        while len(self._recent) > 1 and self._recent[1].at_s <= now_s - late_s:
            self._recent.popleft()
        is_from_a_long_step = now_s - self._recent[0].at_s > 2 * late_s + 1
        return reading if is_from_a_long_step else replace(self._recent[0], at_s=now_s)

    def _measure_volts(self, phases_v: Sequence[float]) -> tuple[float, ...]:
        return tuple(round(self._random.gauss(v, self._accuracy.noise_v), 1) for v in phases_v)

    @abstractmethod
    def _sample(self, now_s: float, measure: Callable[[float], float]) -> Reading: ...


class DirectMeter(DirectPart[MeterReading]):
    def __init__(
        self, name: str, clock: Clock, read_w: Callable[[], float], accuracy: Accuracy = EXACT
    ) -> None:
        super().__init__(name, clock, accuracy)
        self.import_wh = self.export_wh = 0.0
        self.interval_s = 0.0  # between its readings, if it sends them at its own pace
        self.connection: Connection | None = None  # if it gives phases and apparent power
        self.gives_volts = True
        self._detailed: MeterReading | None = None
        self._read_w = read_w

    def read(self) -> MeterReading | None:
        is_between = self._shown and self._clock() - self._shown.at_s < self.interval_s
        return self._shown if is_between else super().read()

    def count(self, step_s: float) -> None:
        """Run the counters over a step that has ended. A wrong clamp misleads them too."""
        gain = self._accuracy.gain * (self.fault.gain if self.fault else 1.0)
        energy_wh = gain * self._read_w() * step_s / 3600
        self.import_wh += max(energy_wh, 0.0)
        self.export_wh += max(-energy_wh, 0.0)

    def exchange(self, import_wh: float) -> None:
        """Fit another meter in its place, whose import counter reads this."""
        self.import_wh, self.export_wh = import_wh, 0.0

    def _sample(self, now_s: float, measure: Callable[[float], float]) -> MeterReading:
        power_w = measure(self._read_w())
        reading = MeterReading(now_s, power_w, round(self.import_wh), round(self.export_wh))
        if (connection := self.connection) is None:
            return reading
        if (last := self._detailed) and now_s - last.at_s < _DETAILS_PERIOD_S:
            return replace(
                last,
                at_s=now_s,
                power_w=power_w,
                import_wh=reading.import_wh,
                export_wh=reading.export_wh,
                details_age_s=now_s - last.at_s,
            )
        volts = self._measure_volts(connection.voltages_v) if self.gives_volts else ()
        self._detailed = replace(
            reading,
            voltage_v=round(sum(volts) / len(volts), 1) if volts else None,
            phase_voltages_v=volts,
            phase_powers_w=tuple(map(measure, connection.powers_w)),
            apparent_va=abs(measure(connection.apparent_va)),
        )
        return self._detailed


class DirectBattery(DirectPart[BatteryReading]):
    def __init__(
        self, name: str, clock: Clock, model: BatteryModel, accuracy: Accuracy = EXACT
    ) -> None:
        super().__init__(name, clock, accuracy)
        self.command_w: float | None = None  # the last that reached it
        self._model = model
        self._charge_filter = ChargeFilter()
        self._soc = round(model.soc, 2)

    def read(self) -> BatteryReading | None:
        """As in the driver, a jump in charge counts only once it has lasted."""
        reading = super().read()
        if reading is None or self.is_silent:
            return reading
        is_confirmed = self._charge_filter.accepts(reading.at_s, reading.soc)
        if is_confirmed or not self._charge_filter.has_recent_value:
            self._soc = reading.soc
        return reading if reading.soc == self._soc else replace(reading, soc=self._soc)

    def command(self, power_w: float | None) -> None:
        if self.is_silent:
            return
        self.command_w = power_w
        is_deaf = self.fault is not None and self.fault.kind == "ignores"
        self._model.command((self.fault.power_w or 0.0) if self.fault and is_deaf else power_w)

    def _sample(self, now_s: float, measure: Callable[[float], float]) -> BatteryReading:
        # Whole percents, as most devices report.
        return BatteryReading(now_s, measure(self._model.power_w), round(self._model.soc, 2))


class DirectInverter(DirectPart[ArrayReading]):
    def __init__(
        self, name: str, clock: Clock, model: InverterModel, accuracy: Accuracy = EXACT
    ) -> None:
        super().__init__(name, clock, accuracy)
        self.limit_w = model.limit_w  # the last that reached it
        self.fallback_w: float | None = None  # if it is no longer the site file's
        self.read_volts: Callable[[], Sequence[float]] = tuple
        self._model = model

    def read(self) -> ArrayReading | None:
        reading = super().read()
        if reading is None or reading.power_w >= 0:
            return reading
        # As in the driver, what an inverter draws is load, not negative sun.
        self.error_w -= reading.power_w
        return replace(reading, power_w=0.0)

    def set_limit(self, limit_w: float | None) -> None:
        if self.is_silent:
            return
        self.limit_w = self._model.rated_w if limit_w is None else limit_w
        is_deaf = self.fault is not None and self.fault.kind == "ignores"
        self._model.set_limit(self.fault.power_w if self.fault and is_deaf else limit_w)

    def set_fallback(self, limit_w: float) -> None:
        self.fallback_w = limit_w

    def _sample(self, now_s: float, measure: Callable[[float], float]) -> ArrayReading:
        model = self._model
        power_w = max(measure(round(model.power_w, 1)), 0.0)
        state = "limited" if model.power_w > 0.99 * model.limit_w else "tracking"
        energy_wh = round(self._accuracy.gain * model.energy_wh)
        return ArrayReading(
            now_s,
            power_w,
            energy_wh=energy_wh,
            state=state if power_w else "asleep",
            phase_voltages_v=self._measure_volts(self.read_volts()),
        )
