"""Where an MQTT meter's energy counters are: as the site file says, or as its make has them."""

import re

from msgspec.structs import replace

from drivers.meters.layouts import Found
from drivers.meters.payload import Fields, numbers, terms
from drivers.meters.settings import SHELLY_GEN1, Direction, MeterSettings, MqttSource
from drivers.modbus.meter import plausible_counter

# In Wh. A counter that a message does not speak of is absent, and an unusable one is None.
Counters = dict[Direction, float | None]

_KWH = 1000.0
_ROUNDING_WH = 0.01  # a Shelly rounds each counter to a mWh, so their difference wavers
_SHELLY_EM = re.compile(r"\b(em1?):(?=\d+(\.|$))")  # `em:0` has its counters in `emdata:0`
_POWER_PATH = re.compile(r"(.*\.)?([^.\d][^.]*)(\.\d+)?")  # parent, key, place in a list


def meter_topics(settings: MeterSettings) -> list[str]:
    """Every topic that a meter is read from, that of its power first."""
    topics = list(settings.mqtt.topics if settings.mqtt else ())
    for channel in channels(settings):
        if (source := channel.mqtt) and channel.counters:
            places = source.named_counters() or _gen1_counters(source)
            topics += [topic for topic, _ in places.values()] or map(_shelly_data, source.topics)
    topics += settings.mqtt.detail_topics() if settings.mqtt else ()
    return list(dict.fromkeys(topics))


def channels(settings: MeterSettings) -> list[MeterSettings]:
    """Return a meter for each topic of the power. Counters on their own topic go with the first."""
    if (source := settings.mqtt) is None:
        return []
    # `NamedDetails` reads these for all the topics together.
    no_details = {
        "phase_fields": (),
        "phase_topics": (),
        "voltage_fields": (),
        "voltage_topics": (),
    }
    return [
        replace(
            settings,
            mqtt=replace(source, topic=topic, **no_details),
            counters=settings.counters and not (index and source.energy_topic),
        )
        for index, topic in enumerate(source.topics)
    ]


class CounterReader:
    """Picks out the counters of the channel that the power comes from, and of no other."""

    def __init__(self, source: MqttSource) -> None:
        self._source = source
        self._places = source.named_counters() or _gen1_counters(source)
        self._has_returned = False
        self._consumed_wh = 0.0

    def read(
        self, topic: str, fields: Fields, power_path: str | None, found: Found | None
    ) -> Counters:
        if self._places:
            sums = {key: field for key, (wanted, field) in self._places.items() if topic == wanted}
            return _counters(sums, fields, self._source.energy_scale or 1.0)
        if found and (pair := found.counters_kwh):
            return _counters({"import": pair[0], "export": pair[1]}, fields, _KWH)
        if not (power_path and (match := _POWER_PATH.fullmatch(power_path))):
            return {}
        parent, key, index = match.groups("")
        counters = self._well_known(fields, parent, key, index)
        # Where a bare `power` is only the first phase, a bare counter may be too.
        for suffix in found.layout.phases[1:] if found and found.layout.phases[0] == "" else ():
            for direction, wh in self._well_known(fields, parent, key + suffix, index).items():
                so_far_wh = counters.get(direction)
                counters[direction] = None if wh is None or so_far_wh is None else so_far_wh + wh
        return counters

    def _well_known(self, fields: Fields, parent: str, key: str, index: str) -> Counters:
        def pair(import_key: str, export_key: str, scale: float, at: str = parent) -> Counters:
            import_path, export_path = at + import_key + index, at + export_key + index
            return _counters({"import": import_path, "export": export_path}, fields, scale)

        if key == "total_act_power":
            return pair("total_act", "total_act_ret", 1, _shelly_data(parent))
        if key.endswith("act_power"):
            total = key.removesuffix("act_power") + "total_act"  # keeps a phase's letter
            return pair(f"{total}_energy", f"{total}_ret_energy", 1, _shelly_data(parent))
        if key == "apower":
            return self._split_shelly_total(pair("aenergy.total", "ret_aenergy.total", 1))
        if key == "Power" and parent.endswith("ENERGY."):
            if "import" in (separate := pair("ImportActive", "ExportActive", _KWH)):
                return separate
            # Export lowers Tasmota's Total, raises it or leaves it, by device and SetOption72.
            counters = pair("Total", "ExportActive", _KWH)
            is_import = "import" in counters and counters.get("export", 0) == 0
            return counters if is_import else dict.fromkeys(counters)
        # `energy` names no unit, so it is read only from Zigbee2MQTT, where it is in kWh.
        is_zigbee = "linkquality" in fields or self._source.topics[0].startswith("zigbee2mqtt/")
        if is_zigbee and key.startswith("power"):
            channel = key.removeprefix("power")
            counters = pair(f"energy{channel}", f"energy_produced{channel}", _KWH)
            return counters | pair(f"energy{channel}", f"produced_energy{channel}", _KWH)
        if key.lower() in ("power", "power_w", "power_kw"):
            return (
                pair("energy_kwh", "export_kwh", _KWH)
                | pair("energy_wh", "export_wh", 1)
                | pair("import_kwh", "export_kwh", _KWH)
                | pair("import_wh", "export_wh", 1)
            )
        return {}

    def _split_shelly_total(self, counters: Counters) -> Counters:
        """`aenergy` counts both directions, so import is what `ret_aenergy` leaves of it."""
        total_wh, returned_wh = counters.get("import"), counters.get("export", 0.0)
        if "export" in counters:
            self._has_returned = returned_wh != 0
        elif self._has_returned:
            return {}  # the two must be of one moment
        if total_wh is None:
            return counters
        if returned_wh is None or returned_wh > total_wh:
            return counters | {"import": None}
        consumed_wh = round(total_wh - returned_wh, 6)
        if abs(consumed_wh - self._consumed_wh) > _ROUNDING_WH:
            self._consumed_wh = consumed_wh
        return counters | {"import": self._consumed_wh}


def _shelly_data(topic_or_path: str) -> str:
    return _SHELLY_EM.sub(r"\1data:", topic_or_path)


def _gen1_counters(source: MqttSource) -> dict[Direction, tuple[str, str]]:
    """The first Shelly EM and 3EM give each counter a topic, in Wh."""
    if not (match := SHELLY_GEN1.fullmatch(source.topics[0])):
        return {}
    return {"import": (f"{match[1]}total", ""), "export": (f"{match[1]}total_returned", "")}


def _counters(sums: dict[Direction, str], fields: Fields, scale: float) -> Counters:
    counters: Counters = {}
    for direction, field in sums.items():
        if summed := terms(field, fields):
            parts = [(sign, part) for sign, path in summed for part in numbers(fields[path])]
            counter_wh = round(sum(sign * part for sign, part in parts) * scale, 6)
            is_negative = any(part < 0 for _, part in parts)
            counters[direction] = None if is_negative else plausible_counter(counter_wh)
    return counters
