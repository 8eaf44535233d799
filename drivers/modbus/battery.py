"""A battery on Modbus: charge, discharge, hold or release, inside its limits and a reserve."""

import math

from drivers.hal import BatteryReading
from drivers.modbus.budget import DAY_S
from drivers.modbus.device import Device
from drivers.modbus.faults import UnknownValueError, WrongDeviceError
from drivers.modbus.part import Attachment
from drivers.modbus.profile import BatteryRole
from drivers.modbus.steered import FLASH_STEP, LONGEST_SAFE_REVERT_S, SteeredPart
from drivers.modbus.steering import Scheme, Steering

_Choice = tuple[float | None, bool]  # a power or None to release, and whether it is a safe command


class ModbusBattery(SteeredPart):
    def __init__(
        self,
        at: Attachment,
        role: BatteryRole,
        steering: Steering | None,
        *,
        max_charge_w: float,
        max_discharge_w: float,
        reserve: float,
    ) -> None:
        super().__init__(at, role, at.profile.battery_control, steering)
        self._role = role
        self._applied_w: float | None = None  # the command in force; None is its own mode
        self._max_charge_w = max_charge_w
        self._max_discharge_w = max_discharge_w
        self._rated_w = max(max_charge_w, max_discharge_w)
        self._reserve = reserve
        self._reading: BatteryReading | None = None
        self._net_load_w = 0.0
        self._defers = False
        self._steady: tuple[float | None, float] = (None, 0.0)  # a command, and since when

    def read(self) -> BatteryReading | None:
        return self._reading

    def command(self, power_w: float | None) -> None:
        self._take_order(power_w)

    def defer(self, to_own_mode: bool, *, has_surplus: bool) -> None:
        """Leave it in its own mode whatever the command, unless that would spend the reserve."""
        self._defers = to_own_mode and (has_surplus or not self._at_reserve)

    def power_now_w(self) -> float | None:
        """Ask the device. Only for its bus's own thread."""
        try:
            return self._open().measure(self._role.power_w)[0]
        except WrongDeviceError:
            return None

    def _measure(self, device: Device) -> str:
        role, at_s = self._role, self._clock()
        power_w, soc, max_charge_w, max_discharge_w, grid_w = device.measure(
            role.power_w, role.soc, role.max_charge_w, role.max_discharge_w, role.grid_w
        )
        # The site file may hold the battery well below what it does in its own mode.
        most_w = 10 * self._rated_w
        power_w = self._plausible(power_w, "battery power", -most_w, most_w)
        soc = self._plausible(soc, "state of charge", 0.0, 1.0)
        if role.grid_w:
            self._net_load_w = power_w + self._plausible(grid_w, "grid power", -1e6, 1e6)
        self._reading = BatteryReading(
            at_s, power_w, soc, _magnitude(max_charge_w), _magnitude(max_discharge_w)
        )
        return f"{soc:.0%}, {_describe(power_w)}"

    def _steer(
        self, device: Device, scheme: Scheme, steering: Steering, order_w: float | None
    ) -> str:
        wanted_w = self._inside_limits(order_w)
        for power_w, safe in self._choices(wanted_w, scheme, steering):
            if power_w is None and self._applied_w is None and steering.is_confirmed:
                break  # once released, its settings are its owner's again
            values = self._values(device, scheme, power_w or 0.0)
            if steering.apply(device, scheme, _mode(power_w), values, safe=safe):
                self._applied_w = power_w
                break
        if self._applied_w is not None:
            return f"told to be {_describe(self._applied_w)}"
        return "in its own mode" + ("" if wanted_w is None else ", to spare its flash")

    def _inside_limits(self, order_w: float | None) -> float | None:
        reading = self._reading
        if order_w is None or reading is None or self._unknown:
            return None  # with no state of charge, only the battery can protect itself
        lowest_w = -_least(self._max_charge_w, reading.max_charge_w)
        highest_w = _least(self._max_discharge_w, reading.max_discharge_w)
        return float(round(min(max(order_w, lowest_w), 0.0 if self._at_reserve else highest_w)))

    @property
    def _at_reserve(self) -> bool:
        return self._reading is not None and self._reading.soc <= self._reserve

    def _choices(self, wanted_w: float | None, scheme: Scheme, steering: Steering) -> list[_Choice]:
        """Commands in order of preference; the first that flash can afford is written."""
        release: _Choice = (None, True)
        protects = self._at_reserve and wanted_w == 0
        if wanted_w is None or self._defers:
            return [release]
        if not scheme.wears_flash:
            return [(wanted_w, protects), release]
        if not self._is_near(wanted_w, self._steady[0]):
            self._steady = (wanted_w, self._clock())
        # A command that keeps moving is following the load, which its own mode does for free.
        is_steady = self._clock() - self._steady[1] >= DAY_S / steering.writes_per_day / 100
        choices: list[_Choice] = []
        if self._is_near(wanted_w, self._applied_w):
            choices.append((self._applied_w, protects))
        elif is_steady or (protects and self._applied_w is not None):
            choices.append((wanted_w, protects))
        if self._at_reserve and self._applied_w == 0:
            # Going back to hold would be free, so leaving it must not be.
            return [*choices, (None, False), (0.0, True)]
        return [*choices, release]

    def _is_near(self, power_w: float, other_w: float | None) -> bool:
        if other_w is None or _mode(power_w) != _mode(other_w):
            return False
        return abs(power_w - other_w) <= FLASH_STEP * self._rated_w

    def _values(self, device: Device, scheme: Scheme, power_w: float) -> dict[str, float]:
        if power_w and scheme.control.full_w and scheme.full_w is None:
            self._scheme = None  # to look again next time
            raise UnknownValueError(
                f"{device.label} does not say what its full power is.",
                "Check that its battery is connected and awake.",
            )
        return {
            "power_w": power_w,
            "power_pct": min(max(100 * power_w / (scheme.full_w or self._rated_w), -100), 100),
            # Load less solar does not depend on the battery, so its delay cannot wind this up.
            # Never 0, which cancels the setpoint.
            "grid_target_w": round(self._net_load_w - power_w) or 1,
            "max_charge_w": self._max_charge_w,
            "max_discharge_w": self._max_discharge_w,
            "revert_s": scheme.revert_s or 0,
        }

    def _cautions(self, scheme: Scheme) -> list[tuple[str, str]]:
        if (scheme.revert_s or math.inf) <= LONGEST_SAFE_REVERT_S:
            return []
        cause = (
            f"its revert timer is slow: it keeps the last command for {scheme.revert_s:g} s"
            if scheme.revert_s
            else "it has no revert timer: it keeps the last command"
        )
        return [(f"{cause} if this computer or its network dies.", "Set its own minimum charge.")]


def _mode(power_w: float | None) -> str:
    if power_w is None:
        return "release"
    return "hold" if power_w == 0 else "discharge" if power_w > 0 else "charge"


def _describe(power_w: float) -> str:
    if round(power_w) == 0:
        return "still"
    return f"{'discharging' if power_w > 0 else 'charging'} at {abs(power_w):.0f} W"


def _magnitude(limit_w: float | None) -> float | None:
    return None if limit_w is None else abs(limit_w)


def _least(ours_w: float, its_own_w: float | None) -> float:
    return ours_w if its_own_w is None else min(ours_w, its_own_w)
