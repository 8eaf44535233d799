"""The HAL straight onto the physics, with no bus between, for runs on a virtual clock."""

from collections.abc import Callable

from drivers.hal import ArrayReading, BatteryReading, Clock, Finding, MeterReading
from hal_sim.physics.battery import BatteryModel
from hal_sim.physics.inverter import InverterModel


class VirtualClock:
    def __init__(self, now_s: float = 0.0) -> None:
        self.now_s = now_s

    def __call__(self) -> float:
        return self.now_s


class DirectPart:
    def __init__(self, name: str, clock: Clock) -> None:
        self.name = name
        self.silent_since_s: float | None = None  # a fault: its readings grow old
        self._clock = clock
        self._answering = Finding(name, "ok", "Answering.")

    def health(self) -> Finding:
        if self.silent_since_s is None:
            return self._answering
        return Finding(self.name, "fault", "Silent.", "Check its cable.")

    def _read_s(self) -> float:
        return self._clock() if self.silent_since_s is None else self.silent_since_s


class DirectMeter(DirectPart):
    def __init__(self, name: str, clock: Clock, read_w: Callable[[], float]) -> None:
        super().__init__(name, clock)
        self.import_wh = self.export_wh = 0.0
        self._read_w = read_w

    def read(self) -> MeterReading:
        power_w = round(self._read_w(), 1)
        return MeterReading(self._read_s(), power_w, round(self.import_wh), round(self.export_wh))

    def count(self, step_s: float) -> None:
        """Run the counters over a step that has ended."""
        energy_wh = self._read_w() * step_s / 3600
        self.import_wh += max(energy_wh, 0.0)
        self.export_wh += max(-energy_wh, 0.0)


class DirectBattery(DirectPart):
    def __init__(self, name: str, clock: Clock, model: BatteryModel) -> None:
        super().__init__(name, clock)
        self._model = model

    def read(self) -> BatteryReading:
        # Whole percents, as most devices report.
        return BatteryReading(self._read_s(), self._model.power_w, round(self._model.soc, 2))

    def command(self, power_w: float | None) -> None:
        self._model.command(power_w)


class DirectInverter(DirectPart):
    def __init__(self, name: str, clock: Clock, model: InverterModel) -> None:
        super().__init__(name, clock)
        self._model = model

    def read(self) -> ArrayReading:
        model = self._model
        state = "limited" if model.power_w > 0.99 * model.limit_w else "tracking"
        return ArrayReading(
            self._read_s(),
            model.power_w,
            energy_wh=round(model.energy_wh),
            state=state if model.power_w else "asleep",
        )

    def set_limit(self, limit_w: float | None) -> None:
        self._model.set_limit(limit_w)
