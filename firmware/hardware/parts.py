"""Opening the drivers that a site file asks for."""

from collections.abc import Mapping

from drivers.devices import ModbusDevices, open_meter
from drivers.hal import Array, Battery, MessageBus, Meter
from firmware.config.site import SiteConfig
from firmware.config.site_tables import InverterSettings
from firmware.control.snapshot import Parts
from firmware.owners.flats import FlatMeter, meter_name


def open_parts(
    config: SiteConfig, devices: ModbusDevices, bus: MessageBus | None, boards: Mapping[str, Array]
) -> Parts:
    """Everything on Modbus and MQTT, joined to the `boards` that are open already."""
    batteries, inverters = open_controlled(config, devices)
    arrays = {**boards, **inverters}
    grid_meter, reads_phases = None, config.needs_phases
    if meter := config.meter:
        grid_meter = open_meter(
            "grid meter", meter, devices, bus, urgent=True, reads_phases=reads_phases
        )
    return Parts(
        arrays=[arrays[array.name] for array in config.array if array.name in arrays],
        batteries=batteries,
        grid_meter=grid_meter,
        owner_meters={
            key: open_flat_meter(each, devices, bus) for key, each in config.flat_meters.items()
        },
        references={
            array.name: open_meter(f"{array.name} reference", array.reference.meter, devices, bus)
            for array in config.array
            if isinstance(array, InverterSettings) and array.reference
        },
    )


def open_controlled(
    config: SiteConfig, devices: ModbusDevices
) -> tuple[list[Battery], dict[str, Array]]:
    """The Modbus devices that take commands: the batteries, and the inverters by name."""
    batteries: list[Battery] = [
        devices.battery(
            settings.name,
            settings.modbus,
            max_charge_w=settings.max_charge_w,
            max_discharge_w=settings.max_discharge_w,
            reserve=settings.reserve,
        )
        for settings in config.batteries
    ]
    return batteries, {
        array.name: devices.inverter(
            array.name,
            array.modbus,
            rated_w=array.rated_w,
            fallback_w=config.fallback_w(array),
            reads_phases=config.needs_phases,
        )
        for array in config.array
        if isinstance(array, InverterSettings)
    }


def open_flat_meter(meter: FlatMeter, devices: ModbusDevices, bus: MessageBus | None) -> Meter:
    return open_meter(meter_name(meter.key), meter.settings, devices, bus)
