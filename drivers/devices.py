"""Every Modbus device of a site, sharing one connection and one thread for each bus."""

import os
import time
from pathlib import Path
from typing import TypeVar

from drivers.errors import FairsunError
from drivers.hal import Clock, Finding, MessageBus, Meter, Part
from drivers.meters.mqtt import MqttMeter
from drivers.meters.settings import MeterSettings
from drivers.meters.utility import UtilityMeter
from drivers.modbus.battery import ModbusBattery
from drivers.modbus.budget import WriteBudget
from drivers.modbus.bus import Bus
from drivers.modbus.found_file import FoundFile
from drivers.modbus.inverter import ModbusInverter
from drivers.modbus.meter import ModbusMeter
from drivers.modbus.part import Attachment, ModbusPart
from drivers.modbus.profile import Role, profile_of
from drivers.modbus.settings import ModbusAddress
from drivers.modbus.writer import RegisterWriter

P = TypeVar("P", bound=ModbusPart)
R = TypeVar("R", bound=Role)

_CLOSE_S = 10.0


class ModbusDevices:
    """Add the parts, then call `start`, `probe` or `make_safe`, and at last `close`."""

    def __init__(self, state_dir: Path, dry_run: bool = False, clock: Clock = time.monotonic):
        self.buses: dict[str, Bus] = {}
        self.utility_meters: tuple[UtilityMeter, ...] = ()  # each has a line and a thread
        self._dry_run = dry_run
        self._is_started = False
        self.clock = clock
        self._budget = WriteBudget(state_dir / "modbus-writes.json", clock)
        self._found = FoundFile(state_dir / "modbus-limits.json")

    def meter(
        self,
        name: str,
        address: ModbusAddress,
        invert: bool = False,
        *,
        urgent: bool = False,
        counters: bool = True,
        reads_phases: bool = False,
    ) -> ModbusMeter:
        """`urgent` is for a meter that control depends on: it goes first on a crowded line.

        `reads_phases` is for a voltage, phase or kVA limit: they are read at least every 2 s.
        """
        at = self._attach(name, address)
        role = _role(at, at.profile.meter, "a meter")
        return self._add(
            ModbusMeter(
                at, role, invert=invert, urgent=urgent, counters=counters, reads_phases=reads_phases
            )
        )

    def battery(
        self,
        name: str,
        address: ModbusAddress,
        *,
        max_charge_w: float,
        max_discharge_w: float,
        reserve: float = 0.0,
    ) -> ModbusBattery:
        at = self._attach(name, address)
        battery = ModbusBattery(
            at,
            _role(at, at.profile.battery, "a battery"),
            self._writer(at),
            self._found,
            max_charge_w=max_charge_w,
            max_discharge_w=max_discharge_w,
            reserve=reserve,
        )
        return self._add(battery)

    def inverter(
        self,
        name: str,
        address: ModbusAddress,
        *,
        rated_w: float,
        fallback_w: float | None = None,
        reads_phases: bool = False,
    ) -> ModbusInverter:
        at = self._attach(name, address)
        role = _role(at, at.profile.inverter, "an inverter")
        return self._add(
            ModbusInverter(
                at,
                role,
                self._writer(at),
                self._found,
                rated_w=rated_w,
                fallback_w=fallback_w,
                reads_phases=reads_phases,
            )
        )

    def utility_meter(self, name: str, settings: MeterSettings, *, urgent: bool) -> UtilityMeter:
        meter = UtilityMeter(name, settings, self.clock, urgent=urgent)
        self.utility_meters = (*self.utility_meters, meter)
        if self._is_started:
            meter.start()
        return meter

    def remove(self, meter: Part) -> None:
        """Stop reading a meter. Meters may come and go while the buses run."""
        if isinstance(meter, MqttMeter | UtilityMeter):
            meter.close()
        self.utility_meters = tuple(each for each in self.utility_meters if each is not meter)
        for bus in self.buses.values():
            bus.parts = tuple(part for part in bus.parts if part is not meter)

    def start(self) -> None:
        self._is_started = True
        for meter in self.utility_meters:
            meter.start()
        for bus in self.buses.values():
            bus.start()

    def stalled(self) -> list[str]:
        """The buses whose thread is dead or hung."""
        meters = [meter.name for meter in self.utility_meters if meter.is_stalled]
        return [*(name for name, bus in self.buses.items() if bus.is_stalled), *meters]

    def probe(self) -> list[Finding]:
        """Read every device once, and write nothing."""
        parts = [part for bus in self.buses.values() for part in bus.parts]
        return [finding for part in parts for finding in part.probe()]

    def make_safe(self) -> list[Finding]:
        return [finding for bus in self.buses.values() for finding in bus.make_safe()]

    def close(self) -> list[Finding]:
        """If started, release batteries and put inverters at their fallback, or as found."""
        deadline_s = time.monotonic() + _CLOSE_S
        for bus in self.buses.values():
            bus.stop()
        findings = []
        for bus in self.buses.values():
            findings += bus.join(max(deadline_s - time.monotonic(), 0.0))
        self._budget.close()
        for meter in self.utility_meters:
            meter.close()
        return findings

    def _attach(self, name: str, address: ModbusAddress) -> Attachment:
        try:
            profile = profile_of(address)
        except FairsunError as error:
            raise FairsunError(f"{name}: {error}") from None
        key = _bus_key(address)
        bus = self.buses.get(key) or Bus(address, self.clock)
        for setting in ("baud", "parity", "stop_bits") if address.serial else ("framing",):
            if getattr(address, setting) != getattr(bus.link.address, setting):
                raise FairsunError(
                    f"{name}: `{setting}` differs from another device's on {address.bus}. "
                    "Devices on one line must agree."
                )
        bus.link.timeout_s = max(bus.link.timeout_s, address.timeout_s)
        bus.link.keep_pauses(profile.connect_pause_s, profile.request_pause_s)
        self.buses = self.buses | {key: bus}  # another thread may be going through them
        return Attachment(name, address, profile, bus.link, bus.wake, self.clock)

    def _add(self, part: P) -> P:
        bus = self.buses[_bus_key(part.at.address)]
        parts: tuple[ModbusPart, ...] = (*bus.parts, part)
        bus.parts = parts
        batteries = [part for part in parts if isinstance(part, ModbusBattery)]
        for battery in batteries:
            battery.share_control(batteries)
            for inverter in (part for part in parts if isinstance(part, ModbusInverter)):
                inverter.pair_with(battery)
        if self._is_started:
            bus.start()
        return part

    def _writer(self, at: Attachment) -> RegisterWriter | None:
        if self._dry_run:
            return None
        return RegisterWriter(
            at.name, self._budget, at.writes_per_day, self.clock, at.address.poll_s
        )


def open_meter(
    name: str,
    settings: MeterSettings,
    devices: ModbusDevices,
    bus: MessageBus | None,
    *,
    urgent: bool = False,
    reads_phases: bool = False,
) -> Meter:
    """`reads_phases` matters only on Modbus: other meters send their phases unasked."""
    if settings.modbus:
        return devices.meter(
            name,
            settings.modbus,
            settings.invert,
            urgent=urgent,
            counters=settings.counters,
            reads_phases=reads_phases,
        )
    if settings.p1 or settings.sml:
        return devices.utility_meter(name, settings, urgent=urgent)
    if bus is None:
        raise FairsunError(f"{name}: a meter on MQTT needs a broker. Add an [mqtt] table.")
    return MqttMeter(name, settings, bus, devices.clock)


def _bus_key(address: ModbusAddress) -> str:
    """One adapter has several names under /dev."""
    return os.path.realpath(address.serial) if address.serial else address.bus.lower()


def _role(at: Attachment, role: R | None, wanted: str) -> R:
    if role is None:
        raise FairsunError(
            f"{at.name}: the profile `{at.address.profile_file or at.address.profile}` does not "
            f"describe {wanted}, only: {', '.join(at.profile.roles())}. Choose another."
        )
    return role
