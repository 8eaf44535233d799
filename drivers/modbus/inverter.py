"""An inverter on Modbus, as an array: it reports its power and takes a limit."""

import math

from drivers.hal import ArrayReading
from drivers.modbus.battery import ModbusBattery
from drivers.modbus.device import Device
from drivers.modbus.part import Attachment
from drivers.modbus.profile import InverterRole
from drivers.modbus.steered import FLASH_STEP, LONGEST_SAFE_REVERT_S, SteeredPart
from drivers.modbus.steering import Scheme, Steering

_AT_LIMIT = 0.02  # of the rating


class ModbusInverter(SteeredPart):
    def __init__(
        self,
        at: Attachment,
        role: InverterRole,
        steering: Steering | None,
        *,
        rated_w: float,
        fallback_w: float | None,
    ) -> None:
        super().__init__(at, role, at.profile.inverter_control, steering)
        self._role = role
        self._rated_w = rated_w
        self._fallback_w = math.inf if fallback_w is None or fallback_w >= rated_w else fallback_w
        self._battery: ModbusBattery | None = None
        self._reading: ArrayReading | None = None
        self._applied_w: float | None = None  # at its AC terminals

    def read(self) -> ArrayReading | None:
        return self._reading

    def set_limit(self, limit_w: float | None) -> None:
        self._take_order(math.inf if limit_w is None else limit_w)

    def pair_with(self, battery: ModbusBattery) -> None:
        """A hybrid measures and limits panels and battery together, so they must be told apart."""
        if self._role.includes_battery and battery.box == self.box:
            self._battery = battery

    @property
    def _needs_control(self) -> bool:
        is_limited = self._served_w is not None and self._served_w < self._rated_w
        return is_limited or self._fallback_w < math.inf

    def _measure(self, device: Device) -> str:
        at_s, most_w = self._clock(), 2 * self._rated_w
        output_w, energy_wh = device.measure(self._role.power_w, self._role.energy_wh)
        output_w = self._plausible(output_w, "power", -most_w, most_w)
        battery_w = 0.0
        if self._battery:
            battery_w = self._plausible(self._battery.power_now_w(), "battery power", -1e7, 1e7)
            energy_wh = None
        # What it draws at night is load, not negative sun.
        power_w = max(output_w - battery_w, 0.0)
        limit_w = math.inf if self._applied_w is None else self._applied_w
        is_limited = output_w >= limit_w - _AT_LIMIT * self._rated_w
        if self._battery:
            # Held below its order to spare flash, it hides sun that only its own mode can find.
            is_stuck = is_limited and limit_w < (self._served_w or 0.0) - 1
            self._battery.defer(is_stuck, has_surplus=power_w >= output_w > 0)
        state = "limited" if is_limited else "tracking" if power_w > 0 else "asleep"
        self._reading = ArrayReading(
            at_s, power_w, energy_wh=energy_wh, state=state, battery_w=battery_w
        )
        return f"{power_w:.0f} W"

    def _steer(
        self, device: Device, scheme: Scheme, steering: Steering, order_w: float | None
    ) -> str:
        limit_w = self._fallback_w
        if order_w is not None:
            limit_w = max(order_w, 0.0)
            if scheme.wears_flash and limit_w < math.inf:
                limit_w -= limit_w % (FLASH_STEP * self._rated_w)
        applied_w = self._fallback_w if self._applied_w is None else self._applied_w
        is_safe = order_w is None or limit_w <= applied_w
        if steering.apply(device, scheme, "limit", self._values(scheme, limit_w), safe=is_safe):
            self._applied_w = limit_w
        else:
            steering.apply(device, scheme, "limit", self._values(scheme, applied_w), safe=True)
            return f"kept at {applied_w:.0f} W to spare its flash"
        return f"limited to {limit_w:.0f} W" if limit_w < math.inf else "not limited"

    def _values(self, scheme: Scheme, limit_w: float) -> dict[str, float]:
        full_w = scheme.full_w or self._rated_w
        limit_w, fallback_w = min(limit_w, full_w), min(self._fallback_w, full_w)
        return {
            "limit_w": limit_w,
            "limit_pct": 100 * limit_w / full_w,
            "fallback_w": fallback_w,
            "fallback_pct": 100 * fallback_w / full_w,
            "revert_s": self._safe_revert_s(scheme) or 0,
        }

    def _safe_revert_s(self, scheme: Scheme) -> float | None:
        """A timer that would revert to full power, above the fallback, is turned off."""
        reverts_to_fallback = scheme.has("fallback_pct") or scheme.has("fallback_w")
        return scheme.revert_s if reverts_to_fallback or self._fallback_w == math.inf else None

    def _cautions(self, scheme: Scheme) -> list[tuple[str, str]]:
        cautions = []
        if (self._safe_revert_s(scheme) or math.inf) > LONGEST_SAFE_REVERT_S:
            cautions.append((
                "it has no revert timer that ends at the fallback limit: "
                "it keeps the last limit if this computer or its network dies.",
                "Where a limit is required of you, also set it in the inverter itself.",
            ))  # fmt: skip
        if scheme.full_w and not math.isclose(scheme.full_w, self._rated_w, rel_tol=0.1):
            cautions.append((f"it says it is rated {scheme.full_w:.0f} W.", "Check `rated_w`."))
        return cautions
