"""The threads that read devices and the broker. Neither daemon can run without them."""

from collections.abc import Iterable

from drivers.devices import ModbusDevices
from drivers.hal import Finding
from drivers.mqtt.bus import MqttBus


def stalled_links(
    devices: ModbusDevices, bus: MqttBus | None, others: Iterable[str] = ()
) -> list[Finding]:
    names = [*(f"Modbus {name}" for name in devices.stalled()), *others]
    if bus and bus.stalled:
        names.append(bus.name)
    return [Finding(name, "fault", "its thread has stopped") for name in names]
