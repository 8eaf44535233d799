"""An inverter on Modbus, as an array: it reports its power and takes a limit.

A site with a limit of its own takes the limit's registers over, and leaves them at its fallback.
A site with none writes them only for a passing limit. It stays below the limit that it found,
and then puts every register back.
"""

import logging
import math
from contextlib import suppress

from msgspec.structs import replace

from drivers.hal import LONGEST_SAFE_REVERT_S, ArrayReading, Finding
from drivers.modbus.battery import ModbusBattery
from drivers.modbus.controlled import FLASH_DEAD_BAND, ControlledPart
from drivers.modbus.details import SELDOM, DetailPoller, phase_volts_to_neutral
from drivers.modbus.device import Device
from drivers.modbus.export_limit import ExportLimit
from drivers.modbus.faults import RefusedError, UnknownValueError
from drivers.modbus.found_file import FoundFile, FoundLimit
from drivers.modbus.found_limit import read_limit
from drivers.modbus.limit_history import FREE_FRACTION, LimitHistory, write_cost_ws
from drivers.modbus.part import Attachment
from drivers.modbus.profile import InverterRole
from drivers.modbus.scheme import Scheme
from drivers.modbus.writer import RegisterWriter

log = logging.getLogger(__name__)

# Output this close to the limit, as a fraction of the rating, counts as limited. Smaller misses
# an inverter that regulates a little low; larger calls a free one limited.
_AT_LIMIT_BAND = 0.02
# How often an untouched inverter's own limit is read, for the status. Shorter crowds a slow line.
_REREAD_S = 60.0
# How long after a passing limit the registers are put back; the output is free at once. Shorter
# writes to the card, or to the device's flash, each time a cloud passes.
_PUT_BACK_AFTER_S = 10.0
_PUT_FLASH_BACK_AFTER_S = 600.0
# Output below this fraction of the limit shows that a higher limit would gain nothing. Larger never
# raises an inverter that regulates low; smaller spends writes under cloud.
_NEAR_LIMIT = 0.8


class ModbusInverter(ControlledPart):
    def __init__(
        self,
        at: Attachment,
        role: InverterRole,
        writer: RegisterWriter | None,
        saved: FoundFile,
        *,
        rated_w: float,
        fallback_w: float | None,
        reads_phases: bool,
    ) -> None:
        """`fallback_w` is None for a site with no limit of its own."""
        super().__init__(at, role, at.profile.inverter_control, writer, reads_phases=reads_phases)
        self._role = role
        self.rated_w = rated_w
        self._takes_over = fallback_w is not None
        self.set_fallback(math.inf if fallback_w is None else fallback_w)
        self._saved = saved
        self._found = saved.get(self.saved_as, FoundLimit)
        self._found_at_s = -math.inf
        self._limited_at_s = -math.inf
        self._has_taken_over = False
        self.limits_export = any(each.limits_export for each in at.profile.inverter_control)
        self._export = ExportLimit(steady_w=_AT_LIMIT_BAND * rated_w)
        self._history = LimitHistory()
        self._history_at_s = at.clock()
        self._is_near_limit = True
        self._is_kept_low = False  # a higher limit is allowed, but is not yet worth a write
        self._battery: ModbusBattery | None = None
        self._volts = DetailPoller(role.phase_volts, SELDOM, at.clock, for_control=reads_phases)
        self._reading: ArrayReading | None = None

    def read(self) -> ArrayReading | None:
        return self._reading

    def set_limit(self, limit_w: float | None) -> None:
        self._accept_setpoint(math.inf if limit_w is None else limit_w)

    def set_fallback(self, limit_w: float) -> None:
        self._site_fallback_w = math.inf if limit_w >= self.rated_w else limit_w

    def pair_with(self, battery: ModbusBattery) -> None:
        """Note a battery in the same hybrid inverter, whose power must be told from the panels'."""
        if self._role.includes_battery and battery.enclosure == self.enclosure:
            self._battery = battery

    def probe(self) -> list[Finding]:
        first, *rest = super().probe()
        if self._found is None or first.level != "ok":
            return [first, *rest]
        if not self._takes_over:
            note = f"The site sets no limit, so it is left with {self._found}."
        elif self._found.limit_w is None:
            note = f"It was found with {self._found}; Fairsun takes that register over."
        else:
            message = f"it was found with {self._found}. Fairsun takes that over, and may raise it."
            remedy = "If the grid's operator requires it, make it the inverter's maximum power."
            return [first, Finding(self.name, "warning", message, remedy), *rest]
        return [replace(first, message=f"{first.message} {note}"), *rest]

    @property
    def _is_untouched(self) -> bool:
        return not self._takes_over and self._saved.get(self.saved_as, FoundLimit) is None

    @property
    def _ceiling_w(self) -> float:
        return self._found.ceiling_w if self._found and not self._takes_over else math.inf

    @property
    def _fallback_w(self) -> float:
        return self._site_fallback_w if self._takes_over else self._ceiling_w

    @property
    def _needs_control(self) -> bool:
        is_limited = self._handled_w is not None and self._handled_w < self.rated_w
        return is_limited or self._site_fallback_w < math.inf

    def _measure(self, device: Device) -> str:
        at_s, most_w = self._clock(), 2 * self.rated_w
        role = self._role
        output_w, energy_wh, grid_w = device.measure(role.power_w, role.energy_wh, role.grid_w)
        output_w = self._plausible(output_w, "power", -most_w, most_w)
        limited_w = output_w
        if self.limits_export:
            limited_w = -self._plausible(grid_w, "grid power", -1e6, 1e6)
            self._export.add(at_s, output_w - limited_w, self._handled_w)
        battery_w = 0.0
        if self._battery:
            battery_w = self._plausible(self._battery.power_now_w(), "battery power", -1e7, 1e7)
            energy_wh = None
        # What it draws at night is load, not negative sun.
        power_w = max(output_w - battery_w, 0.0)
        limit_w = self._ceiling_w if self.applied_w is None else self.applied_w
        is_limited = limited_w >= limit_w - _AT_LIMIT_BAND * self.rated_w
        self._is_near_limit = limited_w >= _NEAR_LIMIT * limit_w - FLASH_DEAD_BAND * self.rated_w
        wanted_w = min(self._handled_w or 0.0, self._ceiling_w)
        is_held_by_budget = is_limited and limit_w < wanted_w - 1
        if self._battery:
            # While the write budget keeps the limit below the setpoint, the surplus is unknown.
            # The battery's own mode charges from it regardless.
            self._battery.prefer_own_mode(is_held_by_budget, has_surplus=power_w >= output_w > 0)
        state = "limited" if is_limited else "tracking" if power_w > 0 else "asleep"
        held_by = "its own limit" if is_limited and limit_w == self._ceiling_w else None
        spares_flash = self._spent_fraction(device) > FREE_FRACTION
        if is_limited and spares_flash and self._is_kept_low and not self.limits_export:
            held_by = "the write budget of its flash"
        self._volts.poll(device, at_s)
        self._reading = ArrayReading(
            at_s,
            power_w,
            energy_wh=energy_wh,
            state=state,
            held_by=held_by,
            battery_w=battery_w,
            phase_voltages_v=phase_volts_to_neutral(self._volts.values),
            details_age_s=self._volts.age_s,
            spares_flash=spares_flash,
            wears_flash=self._scheme is not None and self._scheme.wears_flash,
        )
        return f"{power_w:.0f} W"

    def _spent_fraction(self, device: Device) -> float:
        scheme, writer = self._scheme, self._writer
        if not (scheme and writer and scheme.wears_flash):
            return 0.0
        return writer.spent_fraction(device, scheme.registers)

    def _find_scheme(self, device: Device) -> Scheme:
        """Also read the limit in force, while the registers are still as they were found."""
        scheme = super()._find_scheme(device)
        is_due = self._is_untouched and self._clock() - self._found_at_s >= _REREAD_S
        if self._found and self._found.model not in (None, device.model_name):
            self._saved.forget(self.saved_as)
            self._found, self._has_taken_over = None, False
        if self._found is None or is_due:
            self._read_found(device, scheme)
        elif self._writer and not self._takes_over and self._found.left_at_w is not None:
            self._end_takeover(device, scheme, self._found)
        return scheme

    def _end_takeover(self, device: Device, scheme: Scheme, found: FoundLimit) -> None:
        """The site has given up its limit. If someone has set another since, that one stays."""
        present = read_limit(device, scheme, self._controls, self.rated_w)
        difference_w = min(present.ceiling_w, self.rated_w) - (found.left_at_w or 0.0)
        if present.is_readable and abs(difference_w) > _AT_LIMIT_BAND * self.rated_w:
            self._found = present
            self._saved.forget(self.saved_as)
        else:
            self._found = replace(found, left_at_w=None)
            with suppress(OSError):
                self._saved.save(self.name, self.saved_as, self._found)

    def _command(self, device: Device, setpoint_w: float | None) -> str:
        if self._is_untouched and self._writer and self._controls and not self._needs_control:
            if self._clock() - self._found_at_s >= _REREAD_S:
                with suppress(UnknownValueError):  # it need not be controllable
                    self._find_scheme(device)
                self._found_at_s = self._clock()
            return self._describe_untouched()
        return super()._command(device, setpoint_w)

    def _write_setpoint(
        self, device: Device, scheme: Scheme, writer: RegisterWriter, setpoint_w: float | None
    ) -> str:
        if self.limits_export and setpoint_w is not None and setpoint_w < self.rated_w:
            setpoint_w = self._export.at_most_w(setpoint_w)
        if self._takes_over:
            return self._write_site_limit(device, scheme, writer, setpoint_w)
        if setpoint_w is not None and setpoint_w < min(self._ceiling_w, self.rated_w):
            return self._write_passing_limit(device, scheme, writer, setpoint_w)
        if not self._is_untouched:
            has_flash = any(device.registers[name].flash for name in scheme.registers)
            wait_s = _PUT_FLASH_BACK_AFTER_S if has_flash else _PUT_BACK_AFTER_S
            if setpoint_w is not None and self._clock() - self._limited_at_s < wait_s:
                self._apply(device, scheme, writer, self._ceiling_w, bypasses_budget=True)
            else:
                self._put_back(device, scheme, writer)
        return self._describe_untouched()

    def _write_site_limit(
        self, device: Device, scheme: Scheme, writer: RegisterWriter, setpoint_w: float | None
    ) -> str:
        if self._found and not self._has_taken_over:
            self._has_taken_over = True
            log.info("%s: taking over its limit. It was found with %s.", self.name, self._found)
            found = replace(self._found, left_at_w=min(self._fallback_w, self.rated_w))
            if self._saved.get(self.saved_as, FoundLimit) != found:
                with suppress(OSError):  # the site's limit must hold on a dead disk too
                    self._saved.save(self.name, self.saved_as, found)
        limit_w = self._fallback_w if setpoint_w is None else self._rounded_down(scheme, setpoint_w)
        applied_w = self._fallback_w if self.applied_w is None else self.applied_w
        next_w = limit_w
        if scheme.wears_flash and self.waits_until_steady:
            worthwhile_w = self._worthwhile_w(device, scheme, writer, limit_w, applied_w)
            next_w = limit_w if setpoint_w is None else worthwhile_w
        is_safer = self._is_ending or next_w <= applied_w
        if not self._apply(device, scheme, writer, next_w, bypasses_budget=is_safer):
            self._apply(device, scheme, writer, applied_w, bypasses_budget=True)
        self._is_kept_low = self.applied_w != limit_w
        if self._is_kept_low:
            state = f"kept at {self.applied_w:.0f} W to spare its flash"
        else:
            state = f"limited to {limit_w:.0f} W" if limit_w < math.inf else "not limited"
        return f"{state} (found with {self._found})"

    def _worthwhile_w(
        self,
        device: Device,
        scheme: Scheme,
        writer: RegisterWriter,
        limit_w: float,
        applied_w: float,
    ) -> float:
        """Return a lower limit at once, and as much of a higher one as is worth a write."""
        elapsed_s, self._history_at_s = self._clock() - self._history_at_s, self._clock()
        is_held_back = self._is_near_limit or self._reading_error is not None
        sure_w = self.rated_w
        if limit_w < self.rated_w:
            sure_w = self._rounded_down(scheme, self._export.at_least_w(limit_w))
        self._history.add(sure_w, elapsed_s if is_held_back else 0.0)
        if limit_w <= applied_w:
            return limit_w
        cost_ws = write_cost_ws(self.rated_w, writer.writes_per_day, self._spent_fraction(device))
        best_w = applied_w
        for level_w, lasted_s in self._history.durations_s():
            if (level_w - applied_w) * lasted_s >= cost_ws:
                best_w = max(best_w, level_w)
        return limit_w if best_w >= self.rated_w else best_w

    def _write_passing_limit(
        self, device: Device, scheme: Scheme, writer: RegisterWriter, setpoint_w: float
    ) -> str:
        """Such a limit only saves money, so it is lifting it that bypasses the write budget."""
        spared = f"{self._describe_untouched()}, to spare its flash"
        if self._is_untouched:
            if not writer.can_afford(device, scheme.registers):
                return spared
            found = self._read_found(device, scheme)
            if setpoint_w >= found.ceiling_w:
                return self._describe_untouched()
            self._save_or_refuse(device, found)
        limit_w = self._rounded_down(scheme, setpoint_w)
        self._limited_at_s = self._clock()
        if self._apply(device, scheme, writer, limit_w, bypasses_budget=False):
            return f"limited to {limit_w:.0f} W"
        self._put_back(device, scheme, writer)
        return spared

    def _read_found(self, device: Device, scheme: Scheme) -> FoundLimit:
        self._found = read_limit(device, scheme, self._controls, self.rated_w)
        self._found_at_s = self._clock()
        return self._found

    def _save_or_refuse(self, device: Device, found: FoundLimit) -> None:
        cause = f"{device.label} is not limited, as its own limit could not be put back."
        if not found.is_readable:
            remedy = "It cannot be read. To let Fairsun overwrite it, set `limit_w` under [export]."
            raise UnknownValueError(cause, remedy)
        try:
            self._saved.save(self.name, self.saved_as, found)
        except OSError as error:
            raise UnknownValueError(cause, f"Check the state folder: {error.strerror}.") from None

    def _put_back(self, device: Device, scheme: Scheme, writer: RegisterWriter) -> None:
        """Lift the limit first, as the settings that were found may include a slow ramp."""
        self._limited_at_s = -math.inf
        if self.applied_w != self._ceiling_w:
            with suppress(RefusedError):
                self._apply(device, scheme, writer, self._ceiling_w, bypasses_budget=True)
            self.applied_w = self._ceiling_w
        writer.restore(device, scheme, "limit", self._found.words if self._found else {})
        if writer.is_confirmed:
            self._saved.forget(self.saved_as)
            self.applied_w = None

    def _describe_untouched(self) -> str:
        if self._found is None or self._found.limit_w is None:
            return "not limited by Fairsun"
        return f"left at {self._found}"

    def _rounded_down(self, scheme: Scheme, setpoint_w: float) -> float:
        limit_w = max(setpoint_w, 0.0)
        if scheme.wears_flash and limit_w < math.inf:
            step_w = FLASH_DEAD_BAND * self.rated_w
            return math.floor(limit_w / step_w + 1e-9) * step_w
        return limit_w

    def _apply(
        self,
        device: Device,
        scheme: Scheme,
        writer: RegisterWriter,
        limit_w: float,
        *,
        bypasses_budget: bool,
    ) -> bool:
        values = self._values(scheme, limit_w)
        is_written = writer.apply(device, scheme, "limit", values, bypasses_budget=bypasses_budget)
        if is_written:
            self.applied_w = limit_w
        return is_written

    def _values(self, scheme: Scheme, limit_w: float) -> dict[str, float]:
        full_w = scheme.full_w or self.rated_w
        limit_w, fallback_w = min(limit_w, full_w), min(self._fallback_w, full_w)
        return {
            "limit_w": limit_w,
            "limit_pct": 100 * limit_w / full_w,
            "fallback_w": fallback_w,
            "fallback_pct": 100 * fallback_w / full_w,
            "revert_s": self._safe_revert_s(scheme) or 0,
        }

    def _safe_revert_s(self, scheme: Scheme) -> float | None:
        """Return the revert time, or None where the timer would end above the fallback limit."""
        reverts_to_fallback = scheme.has("fallback_pct") or scheme.has("fallback_w")
        return scheme.revert_s if reverts_to_fallback or self._fallback_w == math.inf else None

    def _warnings(self, scheme: Scheme) -> list[tuple[str, str]]:
        warnings = []
        if (self._safe_revert_s(scheme) or math.inf) > LONGEST_SAFE_REVERT_S:
            warnings.append((
                "it has no revert timer that ends at the fallback limit: "
                "it keeps the last limit if this computer or its network dies.",
                "Where a limit is required of you, also set it in the inverter itself.",
            ))  # fmt: skip
        if scheme.full_w and not math.isclose(scheme.full_w, self.rated_w, rel_tol=0.1):
            warnings.append((f"it says it is rated {scheme.full_w:.0f} W.", "Check `rated_w`."))
        return warnings
