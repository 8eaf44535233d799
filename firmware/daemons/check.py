"""What `fairsun check` finds out about a site. It only reads, so the daemon may be running."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import date, datetime
from itertools import zip_longest

from msgspec import structs

from drivers.devices import ModbusDevices
from drivers.errors import FairsunError
from drivers.hal import Array, Battery, Finding, Meter, Part
from drivers.meters.mqtt import MqttMeter
from drivers.meters.utility import UtilityMeter
from drivers.modbus.part import ModbusPart
from drivers.mqtt.bus import MqttBus
from drivers.pico.array import probe_pico
from drivers.pico.settings import PicoSettings
from drivers.stage.probe import probe_stage
from drivers.system.lock import InUseError, hold_site
from firmware.config.converter import ConverterSettings
from firmware.config.site import SiteConfig
from firmware.control.measured.site_file import measured_limits
from firmware.control.snapshot import Parts, Snapshot
from firmware.daemons.operator import check_operator, probe_contacts
from firmware.hardware.backend import Backend, open_backend
from firmware.hardware.boards import check_charging
from firmware.hardware.parts import open_parts
from firmware.owners.flats import FlatMeter, Tenancy, meter_name
from firmware.tariffs.tariff import load_tariff
from firmware.web.listener import listen

_BROKER_PATIENCE_S = 3.0
_TELEGRAM_PATIENCE_S = 12.0  # the slowest meters send every 10 s
_SIGN_TOLERANCE = 0.1  # of the rating: far more than meters disagree by


def check_settings(config: SiteConfig) -> Iterator[Finding]:
    """What can be told from the files alone."""
    counts = f"{len(config.array)} array(s), {len(config.owner)} owner(s)"
    yield Finding("site file", "ok", f"{config.name}: {counts}, on the {config.hal} HAL.")
    if config.dry_run:
        message = "Nothing is driven until the file has `hal`, and no `dry_run`."
        yield Finding("dry run", "ok", message)
    yield load_tariff(config.tariff, config.zone).health()
    yield from check_charging(config)
    yield from check_operator(config)
    # Opening reads each device's profile, and connects to nothing.
    bus = MqttBus(config.mqtt, config.name) if config.mqtt else None
    parts = open_parts(config, ModbusDevices(config.state_dir, dry_run=True), bus, {})
    if config.hal == "real":
        yield from _doubles(parts)
    yield from check_vacancies(config, datetime.now(config.zone).date())
    if config.export.safe_w is not None and config.meter is None and config.owner:
        yield Finding(
            "export limit",
            "warning",
            "With no grid meter, only what the owners' meters show counts as used on site.",
            "Add [meter].",
        )
    may_be_dimmed = config.operator is not None and "import" in config.operator.kinds
    if (config.imports.limit_w is not None or may_be_dimmed) and config.meter is None:
        message = "With no grid meter, only the owners' meters count, and grid charging is off."
        yield Finding("import limit", "warning", message, "Add [meter].")
    if (config.imports.most_w is not None or may_be_dimmed) and config.battery is None:
        message = "With no battery, Fairsun cannot lower import. It only warns."
        yield Finding("import limit", "warning", message, "Add [battery], or shed loads otherwise.")


def check_vacancies(config: SiteConfig, today: date) -> Iterator[Finding]:
    """Warn where an empty flat has no landlord, now or later. A flat's meters share a warning."""
    first_day = min((owner.joins or date.min for owner in config.owner), default=date.min)
    warnings: dict[str, Finding] = {}
    for meter in config.flat_meters.values():
        for tenancy, message in _vacancies(meter, max(today, first_day)):
            if tenancy.owner.landlord is None:
                remedy = f"Set `landlord` for {tenancy.owner.name} to whoever should pay instead."
                finding = Finding(meter_name(tenancy.key), "warning", message, remedy)
                warnings.setdefault(message, finding)
    yield from warnings.values()


def _vacancies(meter: FlatMeter, since: date) -> Iterator[tuple[Tenancy, str]]:
    """Yield who pays by default in each time without a resident, and whose `landlord` would."""
    first = meter.tenancies[0]
    if (joins := first.owner.joins) and joins > since:
        name = first.owner.name
        yield first, f"Until {name} joins on {joins}, the other owners pay for this meter."
    for tenancy, successor in zip_longest(meter.tenancies, meter.tenancies[1:]):
        if (leaves := tenancy.owner.leaves) is None:
            continue
        message = f"{tenancy.owner.name} leaves on {leaves}, but goes on paying for this meter"
        if successor is None:
            yield tenancy, f"{message}."
        elif (joins := successor.owner.joins) and joins > max(leaves, since):
            yield tenancy, f"{message} until {successor.owner.name} joins on {joins}."


def _doubles(parts: Parts) -> Iterator[Finding]:
    """A pasted line left as it was would count, or bill, the same power twice."""
    names: dict[object, str] = {}
    for part in parts.all():
        if isinstance(part, ModbusPart | MqttMeter | UtilityMeter):
            first = names.setdefault((type(part), part.place), part.name)
            if first != part.name:
                remedy = "Give each its own `unit`, `index`, `topic` or port."
                yield Finding(part.name, "warning", f"Is the same device as {first}.", remedy)


def probe_site(config: SiteConfig) -> Iterator[Finding]:
    running = _is_running(config)
    if running:
        yield Finding("daemon", "ok", "Running. A device that takes one client may seem silent.")
    else:
        yield from _check_machine(config)
    with ExitStack() as stack:
        # A running daemon has the simulated devices' port.
        spare = structs.replace(config, sim=structs.replace(config.sim, modbus_port=0))
        backend = stack.enter_context(open_backend(spare))
        yield from _probe_boards(backend, running)
        yield from probe_contacts(backend, is_running=running)
        config = backend.config
        bus = None
        if config.mqtt:
            bus = stack.enter_context(closing(MqttBus(config.mqtt, f"{config.name} check")))
        devices = stack.enter_context(closing(ModbusDevices(config.state_dir, dry_run=True)))
        parts = open_parts(config, devices, bus, {})
        yield from devices.probe()
        if not running:  # a second reader would take bytes from the daemon
            yield from _hear(devices.utility_meters)
        if bus:
            listening: list[Part] = [bus, *(m for m in parts.all() if isinstance(m, MqttMeter))]
            bus.start()
            _wait_for(lambda: all(part.health().level == "ok" for part in listening))
            yield from (part.health() for part in listening)
        yield from _meter_sign(config, _load_w(config, parts))
        if config.has_measured_limits and not (running and devices.utility_meters):
            yield from _measured_limits(config, parts)


def _measured_limits(config: SiteConfig, parts: Parts) -> Iterator[Finding]:
    """Say whether the devices give what each limit on volts, phases or kVA needs."""
    grid = parts.grid_meter.read() if parts.grid_meter else None
    snapshot = Snapshot(
        now_s=time.monotonic(),
        utc_s=time.time(),
        arrays=[a.read() for a in parts.arrays],
        grid=grid,
    )
    for limit in measured_limits(config):
        yield limit.probe(snapshot)


def _hear(meters: Sequence[UtilityMeter]) -> Iterator[Finding]:
    def has_answered(meter: UtilityMeter) -> bool:
        return meter.read() is not None or meter.health().level == "fault"

    for meter in meters:
        meter.start()
    _wait_for(lambda: all(map(has_answered, meters)), _TELEGRAM_PATIENCE_S)
    yield from (meter.health() for meter in meters)


def _is_running(config: SiteConfig) -> bool:
    if not config.state_dir.is_dir():
        return False
    try:
        with hold_site(config.state_dir):
            return False
    except InUseError:
        return True


def _check_machine(config: SiteConfig) -> Iterator[Finding]:
    folder = next(each for each in (config.state_dir, *config.state_dir.parents) if each.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        remedy = "Change `state_dir`, or run this as the daemon's user."
        yield Finding("state folder", "fault", f"Cannot write to {folder}.", remedy)
    if config.web.enabled:
        try:
            listen(config.web).close()
        except FairsunError as error:
            yield Finding("dashboard", "fault", str(error))


def _probe_boards(backend: Backend, running: bool) -> Iterator[Finding]:
    for array in backend.config.array:
        if isinstance(array, ConverterSettings):
            buses = backend.stage_buses(array.name)
            for finding in probe_stage(array.wiring, array.stage_limits(), buses):
                yield structs.replace(finding, part=f"{array.name} {finding.part}")
        elif isinstance(array, PicoSettings) and not running:  # a serial line has one reader
            yield from probe_pico(array)


def _meter_sign(config: SiteConfig, load_w: float | None) -> list[Finding]:
    """A site cannot export more than it makes, so a negative load means a reversed meter."""
    if load_w is None or load_w > -_SIGN_TOLERANCE * config.rated_w:
        return []
    message = f"Shows {-load_w:.0f} W more export than the site makes."
    remedy = "Change `invert` under [meter], or add the array that is missing from the site file."
    return [Finding("grid meter's sign", "warning", message, remedy)]


def _load_w(config: SiteConfig, parts: Parts) -> float | None:
    """Known only if the grid meter and every source have answered."""
    sources: list[Array | Battery | Meter] = [*parts.arrays, *parts.batteries]
    sources += filter(None, [parts.grid_meter])
    powers_w = [reading.power_w for part in sources if (reading := part.read())]
    expected = len(config.array) + len(config.batteries) + 1
    return sum(powers_w) if len(powers_w) == expected else None


def _wait_for(condition: Callable[[], bool], patience_s: float = _BROKER_PATIENCE_S) -> None:
    deadline_s = time.monotonic() + patience_s
    while not condition() and time.monotonic() < deadline_s:
        time.sleep(0.05)
