"""Testing the inverters and the battery, with steps that cannot pass the limit or the reserve.

The meters are what is under test, so none is trusted to show what the site uses itself. All that
the arrays and the battery may deliver stays within the limit, as if everything were exported.
"""

import math
from collections.abc import Callable, Iterator

from drivers.hal import Finding
from drivers.modbus.battery import ModbusBattery
from drivers.modbus.controlled import FLASH_DEAD_BAND
from drivers.modbus.inverter import ModbusInverter
from firmware.config.site_tables import SOLE_BATTERY, BatterySettings
from firmware.tools.commissioning import verdicts
from firmware.tools.commissioning.response import WINDOW_S
from firmware.tools.commissioning.session import Device, Session, StoppedError
from firmware.tools.commissioning.steps import (
    PATIENCE_S,
    NotWrittenError,
    Step,
    run_steps,
)

# A step, as a fraction of the rating. Larger stands out better from the loads, and costs more.
_INVERTER_STEP = 0.2
_BATTERY_STEP = 0.3
# What a device may deliver beyond its setpoint, as a fraction of the rating: its accuracy.
_TOLERANCE = 0.03
# The test stops when a device has been above its setpoint this long. Shorter trips on a battery
# that covers a change of load for a moment.
_GUARD_S = 4.0
# The upper level is this much of the sun's power, so that a thin cloud does not end the test.
_SUN_MARGIN = 0.9
# Above this state of charge a battery may taper its charging, and seem to ignore its setpoint.
_NEARLY_FULL = 0.9
# Discharging needs this much charge above the reserve, besides the energy of the longest test.
_RESERVE_MARGIN = 0.03
_LONGEST_TEST_H = 0.25


class DeviceTests:
    def __init__(self, session: Session, load_w: float, announce: Callable[[str], None]) -> None:
        """`load_w` is a load that the user promises to keep on, which makes room under a limit."""
        self.steps: dict[str, list[Step]] = {}
        self._session = session
        self._announce = announce
        self._caps_w: dict[Device, float] = {}
        config, export = session.config, session.config.export
        # With no prices, and nothing to watch its phases, a site may export only its fallback.
        is_fixed = not (config.grid or export.needs_details or export.max_v)
        limit_w = export.limit_w if is_fixed and export.limit_w is not None else export.safe_w
        self._room_w = math.inf  # what one device may deliver beyond its fallback
        if limit_w is not None:
            used_w = load_w if export.applies_to == "export" else 0.0
            self._room_w = limit_w - (export.safe_w or 0.0) + used_w

    def run(self) -> Iterator[Finding]:
        session = self._session
        self._announce("Waiting for the first readings.")
        devices: list[Device] = [*session.inverters, *session.batteries]
        session.wait(5 * WINDOW_S, lambda: all(device.read() for device in devices))
        session.wait(WINDOW_S)
        if over := self._return_to_fallback():
            yield from over
            raise StoppedError("Nothing was stepped, as an inverter is above its limit already.")
        session.guard = self._guard
        yield from self._test_batteries()
        for inverter in session.inverters:
            yield from self._test_inverter(inverter)
            yield from self._return_to_fallback()

    def _return_to_fallback(self) -> list[Finding]:
        """Wait for every inverter to be within its fallback limit, and name any that is not."""
        session = self._session
        for inverter in session.inverters:
            session.setpoints_w.pop(inverter, None)
        fallbacks_w = {
            inverter: limit_w
            for inverter in session.inverters
            if (limit_w := session.fallback_w(inverter)) is not None and not inverter.limits_export
        }

        def above() -> list[ModbusInverter]:
            return [each for each in fallbacks_w if self._is_above(each, fallbacks_w[each])]

        session.wait(max(map(self._patience_s, fallbacks_w), default=0.0), lambda: not above())
        self._caps_w.update(fallbacks_w.items())
        return [
            verdicts.ignores_fallback(each, fallbacks_w[each], session.level_w(each) or 0.0)
            for each in above()
        ]

    def _guard(self) -> None:
        for device, cap_w in self._caps_w.items():
            if self._session.least_w(device, _GUARD_S) > cap_w + _TOLERANCE * device.rated_w:
                raise StoppedError(
                    f"{device.name} delivered {self._session.level_w(device):.0f} W, "
                    f"where at most {cap_w:.0f} W was asked of it."
                )

    def _is_above(self, device: Device, cap_w: float) -> bool:
        return (self._session.level_w(device) or 0.0) > cap_w + _TOLERANCE * device.rated_w

    def _patience_s(self, device: Device) -> float:
        session = self._session
        tables = session.battery_settings if device in session.batteries else session.settings
        return max(PATIENCE_S, 2 * tables[device.name].delay_s)

    def _test_inverter(self, inverter: ModbusInverter) -> Iterator[Finding]:
        session, patience_s = self._session, self._patience_s(inverter)
        if session.level_w(inverter) is None:
            yield verdicts.not_stepped(inverter)
            return
        if inverter.limits_export:
            reason = "its limit is on export, so a step of it would not show in its output."
            yield verdicts.cannot_tell(inverter, reason, "Watch the grid meter in full sun.")
            return
        self._announce(f"Stepping {inverter.name}.")
        inverter.waits_until_steady = False
        # Whole dead bands, as an inverter that keeps its limit in flash takes no finer one.
        band_w = FLASH_DEAD_BAND * inverter.rated_w
        enough_w = (_INVERTER_STEP * inverter.rated_w + 2 * band_w) / _SUN_MARGIN
        cap_w = math.inf
        if (fallback_w := session.fallback_w(inverter)) is not None:
            cap_w = max(fallback_w, _floor_w(min(fallback_w + self._room_w, enough_w), band_w))
            if cap_w > fallback_w:
                self._caps_w[inverter] = session.setpoints_w[inverter] = cap_w
            wanted_w = min(cap_w, enough_w) - band_w
            session.wait(patience_s, lambda: (session.latest_w(inverter) or 0.0) >= wanted_w)
            session.wait(2 * WINDOW_S)
        power_w = session.level_w(inverter) or 0.0
        is_capped = power_w >= cap_w - _TOLERANCE * inverter.rated_w
        high_w = _floor_w(cap_w if is_capped else _SUN_MARGIN * power_w, band_w)
        # Never down to zero: some inverters then shut down for minutes.
        low_w = _floor_w(max(high_w - _INVERTER_STEP * inverter.rated_w, band_w), band_w)
        if high_w <= low_w:
            reason, remedy = f"it makes only {power_w:.0f} W.", "Test again in sun."
            if is_capped:
                reason = "the site's limit leaves it no room."
                remedy = "Keep a heater on for the whole test, and give its power with `--load-w`."
            yield verdicts.cannot_tell(inverter, reason, remedy)
            return
        try:
            steps = run_steps(session, inverter, (low_w, high_w), patience_s)
        except NotWrittenError:
            yield verdicts.not_stepped(inverter)
            return
        self.steps[inverter.name] = steps
        yield verdicts.judge_inverter(inverter, steps, session.settings[inverter.name].delay_s)

    def _test_batteries(self) -> Iterator[Finding]:
        """All hold still first and afterwards, as an own mode would hide another device's steps."""
        still = []
        for battery in self._session.batteries:
            if refusal := self._take_over(battery):
                yield refusal
            else:
                still.append(battery)
        for battery in still:
            self._announce(f"Stepping {'the ' * (battery.name == SOLE_BATTERY)}{battery.name}.")
            yield from self._test_battery(battery, self._session.battery_settings[battery.name])

    def _take_over(self, battery: ModbusBattery) -> Finding | None:
        """Hold it still, or return why it cannot be tested."""
        session = self._session
        if (power_w := session.level_w(battery)) is None:
            return verdicts.not_stepped(battery)
        silent = [each.name for each in session.inverters if session.level_w(each) is None]
        if silent and self._room_w < math.inf and power_w < -_TOLERANCE * battery.rated_w:
            reason = f"{silent[0]} is silent, and its surplus might pass the limit."
            return verdicts.cannot_tell(battery, reason, "Mend that, and test again.")
        if failure := self._hold_still(battery):
            del session.setpoints_w[battery]
            if self._room_w < math.inf:  # it may be using that room itself
                self._room_w = 0.0
        return failure

    def _test_battery(self, battery: ModbusBattery, settings: BatterySettings) -> Iterator[Finding]:
        reading = battery.read()
        assert reading is not None  # it was seen to hold still
        charge_w = _step_w(settings.max_charge_w, reading.max_charge_w)
        discharge_w = min(_step_w(settings.max_discharge_w, reading.max_discharge_w), self._room_w)
        spare_wh = (reading.soc - settings.reserve - _RESERVE_MARGIN) * settings.capacity_wh
        steps_w = [
            -charge_w if reading.soc < _NEARLY_FULL else 0.0,
            min(discharge_w, max(spare_wh / _LONGEST_TEST_H, 0.0)),
        ]
        steps_w = [each for each in steps_w if abs(each) > 2 * FLASH_DEAD_BAND * battery.rated_w]
        if not steps_w:
            reason = (
                f"at {reading.soc:.0%} it can take no charge, "
                "and the site's limit or its reserve leaves no room to discharge."
            )
            remedy = "Test again when it is part full, or make room with `--load-w`."
            yield verdicts.cannot_tell(battery, reason, remedy)
        yield from self._step_battery(battery, steps_w, settings.delay_s)
        self._hold_still(battery)

    def _step_battery(
        self, battery: ModbusBattery, steps_w: list[float], delay_s: float
    ) -> Iterator[Finding]:
        """Try each step until one is followed. Not every battery may charge from the grid."""
        for step_w in steps_w:
            self._caps_w[battery] = max(step_w, 0.0)
            try:
                steps = run_steps(self._session, battery, (step_w, 0.0), self._patience_s(battery))
            except NotWrittenError:
                yield verdicts.not_stepped(battery)
                return
            self.steps[battery.name] = steps
            if steps[-1].has_arrived:
                yield verdicts.judge_battery(battery, steps, delay_s)
                return
            judge = verdicts.ignores_step if step_w == steps_w[-1] else verdicts.ignores_charging
            yield judge(battery, steps[-1])
            self._hold_still(battery)

    def _hold_still(self, battery: ModbusBattery) -> Finding | None:
        session, tolerance_w = self._session, _TOLERANCE * battery.rated_w
        battery.waits_until_steady = False
        session.setpoints_w[battery] = 0.0
        if not session.wait(5 * WINDOW_S, lambda: battery.applied_w == 0):
            return verdicts.not_stepped(battery)
        if not session.wait(
            self._patience_s(battery), lambda: abs(session.level_w(battery) or 0) <= tolerance_w
        ):
            return verdicts.ignores_hold(battery, session.level_w(battery) or 0.0)
        self._caps_w[battery] = 0.0
        session.wait(WINDOW_S)
        return None


def _floor_w(power_w: float, band_w: float) -> float:
    """Round down to whole bands, plus a hair so that the driver's own rounding loses none."""
    return band_w * math.floor(power_w / band_w + 1e-6) + 1e-6


def _step_w(most_w: float, its_own_most_w: float | None) -> float:
    return min(_BATTERY_STEP * most_w, math.inf if its_own_most_w is None else its_own_most_w)
