"""An MQTT meter's phases, volts and apparent power, from the places that the site file names."""

import math

from msgspec.structs import replace

from drivers.hal import Clock, Message, MessageBus, MeterReading
from drivers.meters.payload import VOLT_AMPERES, Fields, numbers, read_fields, terms, watts_per_unit
from drivers.meters.settings import Detail, MeterSettings, Place
from drivers.modbus.details import plausible_details


class NamedDetails:
    """Each value may come in a message of its own. Together they are as old as the oldest."""

    def __init__(self, settings: MeterSettings, bus: MessageBus, clock: Clock) -> None:
        assert settings.mqtt is not None
        self._places = settings.mqtt.detail_places()
        self._scale = settings.mqtt.scale
        self._sign = -1 if settings.invert else 1
        self._max_age_s = settings.max_age_s
        self._clock = clock
        self._heard: dict[tuple[Detail, Place], tuple[float, float]] = {}  # when, and the value
        for topic in settings.mqtt.detail_topics():
            bus.subscribe(topic, self._receive)

    def added_to(self, reading: MeterReading) -> MeterReading:
        """Return the reading with what is named in place of what was found beside its power."""
        named: dict[Detail, list[float | None]] = {}
        oldest_s, heard = reading.at_s, self._heard
        for detail, places in self._places.items():
            samples = [heard.get((detail, place), (-math.inf, math.nan)) for place in places]
            at_s = min(at_s for at_s, _ in samples)
            if reading.at_s - at_s <= self._max_age_s:
                named[detail], oldest_s = [value for _, value in samples], min(oldest_s, at_s)
        if not named:
            return reading
        parts_va = [abs(each or 0.0) for each in named.get("apparent", ())]
        details = plausible_details(
            None if "voltage" in named else reading.voltage_v,
            sum(parts_va) if parts_va else reading.apparent_va,
            named.get("voltage", reading.phase_voltages_v),
            named.get("phase", reading.phase_powers_w),
        )
        return replace(reading, **details._asdict(), details_age_s=reading.at_s - oldest_s)

    def _receive(self, message: Message) -> None:
        if message.retained:
            return
        now_s, fields, news = self._clock(), read_fields(message.payload), {}
        for detail, places in self._places.items():
            for topic, field in places:
                if topic == message.topic and (summed := terms(field, fields)):
                    value = sum(sign * self._value(detail, path, fields) for sign, path in summed)
                    news[detail, (topic, field)] = now_s, value
        self._heard = self._heard | news  # replaced whole, as another thread reads it

    def _value(self, detail: Detail, path: str, fields: Fields) -> float:
        parts = numbers(fields[path])
        if detail == "voltage":
            return parts[0] if len(parts) == 1 else math.nan  # a list of phases is no sum
        unit = watts_per_unit(path, fields, VOLT_AMPERES if detail == "apparent" else None)
        value = sum(parts) * (self._scale if self._scale != 1 else unit or 1.0)
        return self._sign * value if detail == "phase" else value
