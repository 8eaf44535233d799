"""What `fairsun check` can learn of a power stage without driving it, even while it runs."""

from collections.abc import Callable
from contextlib import closing
from functools import partial

from drivers.hal import Finding
from drivers.stage import pwm
from drivers.stage.buses import StageBuses
from drivers.stage.gpio import OWN_HOLDER, Pins
from drivers.stage.i2c.ads1115 import Thermistor
from drivers.stage.i2c.monitor import Monitor
from drivers.stage.part_error import PartError
from drivers.stage.stage import StageSensors, unreliable_bus
from drivers.stage.wiring import SensorWiring, StageLimits, StageWiring

_LAST_PULLED_UP_GPIO = 8
_NOISE_A = 0.1
_LIVE_V = 5.0
_PLAUSIBLE_C = (-35.0, 125.0)


def probe_stage(wiring: StageWiring, limits: StageLimits, buses: StageBuses) -> list[Finding]:
    """No pin is claimed and no setting written. The thermistor's ADC is asked to convert."""
    findings = _guarded(partial(_probe_pins, wiring, buses))
    if wiring.converter:
        findings += _guarded(partial(_probe_pwm, wiring, buses))
    return findings + _guarded(partial(_probe_sensors, wiring, limits, buses))


def _guarded(probe: Callable[[], list[Finding]]) -> list[Finding]:
    try:
        return probe()
    except PartError as error:
        return [error.finding]
    except OSError as error:
        return [unreliable_bus(error).finding]


def _probe_pins(wiring: StageWiring, buses: StageBuses) -> list[Finding]:
    outputs = {"gate": (wiring.gate_gpio, False)} if wiring.converter else {}
    outputs["heartbeat"] = (wiring.heartbeat_gpio, False)
    for number, gpio in enumerate(wiring.relay_gpios, start=1):
        outputs[f"relay {number}"] = (gpio, wiring.relays_active_low)
    with closing(buses.open_pins()) as pins:
        return [_probe_pin(name, pins, *output) for name, output in outputs.items()]


def _probe_pin(name: str, pins: Pins, gpio: int, active_low: bool) -> Finding:
    holder = pins.holder(gpio)
    if holder and holder != OWN_HOLDER:
        remedy = "Remove that overlay or stop that program, or choose another pin."
        return Finding(name, "fault", f"GPIO {gpio} is in use by `{holder}`.", remedy)
    if (gpio <= _LAST_PULLED_UP_GPIO) != active_low:
        pull, resistor = ("down", "3.3 V") if active_low else ("up", "ground")
        return Finding(
            name,
            "warning",
            f"the Pi pulls GPIO {gpio} {pull} while it boots, which is on.",
            f"Make sure that it has a 4.7 kΩ resistor to {resistor}.",
        )
    state = "held by a program, as it is while Fairsun runs" if holder else "free"
    return Finding(name, "ok", f"GPIO {gpio} is {state}.")


def _probe_pwm(wiring: StageWiring, buses: StageBuses) -> list[Finding]:
    channel = pwm.verify_channel(buses.sysfs, wiring.pwm_gpio)
    place = f"{channel.parent.name}/{channel.name} on GPIO {wiring.pwm_gpio}"
    if not pwm.is_running(channel):
        return [Finding("PWM", "ok", f"{place} is stopped.")]
    with closing(buses.open_pins()) as pins:
        if pins.holder(wiring.gate_gpio):
            return [Finding("PWM", "ok", f"{place} is running.")]
    message = f"{place} is running with no program in control."
    return [Finding("PWM", "fault", message, "Run `fairsun safe` with this site file.")]


def _probe_sensors(wiring: StageWiring, limits: StageLimits, buses: StageBuses) -> list[Finding]:
    with closing(buses.open_i2c(wiring.i2c_bus)) as i2c:
        sensors = StageSensors(wiring, limits, i2c)
        findings = _guarded(partial(_probe_monitor, sensors.panel, wiring.panel_sensor))
        if sensors.bus:
            findings += _guarded(partial(_probe_monitor, sensors.bus, wiring.bus_sensor))
        if sensors.thermistor:
            findings += _guarded(partial(_probe_thermistor, sensors.thermistor))
    return findings


def _probe_monitor(monitor: Monitor, wiring: SensorWiring) -> list[Finding]:
    monitor.verify()
    volts, amps = monitor.measure()
    reading = f"{monitor.chip.name} at {wiring.address:#x} reads {volts:.2f} V and {amps:z.2f} A"
    if amps < -_NOISE_A:
        invert = f"`{monitor.setting}.invert = {str(not wiring.invert).lower()}`"
        remedy = (
            f"If it really flows from the panels to the bus, set {invert}. "
            "If not, switch off: nothing blocks reverse current."
        )
        return [Finding(monitor.name, "fault", f"{reading}, which is backwards.", remedy)]
    if volts > monitor.limit_v:
        message = f"{reading}, above its limit of {monitor.limit_v:g} V."
        return [
            Finding(monitor.name, "fault", message, "Check the limit against the board's rating.")
        ]
    if monitor.setting == "bus_sensor" and volts < _LIVE_V:
        remedy = "Connect the battery, check its fuse, and check that VBUS goes to the output."
        return [Finding(monitor.name, "warning", f"{reading}, so the bus is dead.", remedy)]
    return [Finding(monitor.name, "ok", f"{reading}.")]


def _probe_thermistor(thermistor: Thermistor) -> list[Finding]:
    thermistor.verify()
    celsius = thermistor.measure()
    if celsius is None:
        remedy = "Check the thermistor's wires, `thermistor.channel` and `supply_channel`."
        return [Finding(thermistor.name, "fault", f"{thermistor.problem}.", remedy)]
    if not _PLAUSIBLE_C[0] < celsius < _PLAUSIBLE_C[1]:
        remedy = "Check `thermistor.series_ohm`, `nominal_ohm` and `beta_k`."
        return [Finding(thermistor.name, "fault", f"{celsius:.0f} °C is not plausible.", remedy)]
    return [Finding(thermistor.name, "ok", f"the heatsink is at {celsius:.0f} °C.")]
