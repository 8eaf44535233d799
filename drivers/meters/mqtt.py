"""A meter that publishes on MQTT: Shelly, Tasmota, ESPHome, or any number in JSON."""

from collections.abc import Sequence

from msgspec.structs import replace

from drivers.hal import Clock, Finding, Message, MessageBus, MeterReading
from drivers.meters.counters import CounterReader, channels, meter_topics
from drivers.meters.named_details import NamedDetails
from drivers.meters.payload import read_fields
from drivers.meters.power import PowerReader
from drivers.meters.settings import Direction, MeterSettings
from drivers.modbus.details import plausible_details
from drivers.modbus.faults import Health, UnknownValueError

# Counters come as rarely as every five minutes. One kept for longer would say nothing was used.
_COUNTER_MAX_AGE_S = 600.0


class MqttMeter:
    """The sum of its topics, which is as old as the oldest of them."""

    def __init__(self, name: str, settings: MeterSettings, bus: MessageBus, clock: Clock) -> None:
        self.name = name
        self.place = settings.place
        self._channels = [_Channel(name, each, bus, clock) for each in channels(settings)]
        self._details = NamedDetails(settings, bus, clock)

    def read(self) -> MeterReading | None:
        reading = self._summed()
        return reading and self._details.added_to(reading)

    def _summed(self) -> MeterReading | None:
        readings = [reading for each in self._channels if (reading := each.reading)]
        if len(readings) < len(self._channels):
            return None
        if len(readings) == 1:
            return readings[0]
        counted = [r for each, r in zip(self._channels, readings, strict=True) if each.has_counters]
        is_three_phase = len(readings) == 3 and not any(each.phase_powers_w for each in readings)
        phases = readings if is_three_phase else []
        return MeterReading(
            min(each.at_s for each in readings),
            sum(each.power_w for each in readings),
            _sum([each.import_wh for each in counted]),
            _sum([each.export_wh for each in counted]),
            *plausible_details(
                None,
                _sum([each.apparent_va for each in phases]),
                [each.voltage_v for each in phases],
                [each.power_w for each in phases],
            ),
        )

    def health(self) -> Finding:
        findings = [each.health() for each in self._channels]
        worst = max(findings, key=lambda each: each.severity)
        reading = self.read() if worst.level == "ok" else None
        return replace(worst, message=f"{reading.power_w:.0f} W") if reading else worst

    def close(self) -> None:
        for channel in self._channels:
            channel.is_closed = True


class _Channel:
    """One topic's power, with its counters."""

    def __init__(self, name: str, settings: MeterSettings, bus: MessageBus, clock: Clock) -> None:
        assert settings.mqtt is not None
        self.reading: MeterReading | None = None
        self.is_closed = False
        self.has_counters = settings.counters
        (self._topic,) = settings.mqtt.topics
        self._invert = settings.invert
        self._max_age_s = settings.max_age_s
        self._counter_max_age_s = max(_COUNTER_MAX_AGE_S, settings.max_age_s)
        self._clock = clock
        self._heard_s = self._last_value_s = clock()
        self._power = PowerReader(self._topic, settings.mqtt, invert=settings.invert)
        self._counter_reader = CounterReader(settings.mqtt) if settings.counters else None
        self._named_counters = settings.mqtt.named_counters() if settings.counters else {}
        self._counters_wh: dict[Direction, float | None] = {}
        self._counted_s = dict.fromkeys(self._named_counters, self._heard_s)
        self._health = Health(name, clock, f"nothing heard yet on {self._topic}.")
        for topic in meter_topics(settings):
            bus.subscribe(topic, self._receive)

    def health(self) -> Finding:
        if self._clock() - self._heard_s > self._max_age_s:
            cause = f"no power has come on {self._topic} for {self._max_age_s:g} s."
            remedy = "Check `topic` and `field`, and have the meter publish every few seconds."
            self._health.set_error(UnknownValueError(cause, remedy + self._power.hint()))
        return self._health.finding

    def _receive(self, message: Message) -> None:
        if message.retained or self.is_closed:  # a retained value may be days old
            return
        now_s, fields, power = self._clock(), read_fields(message.payload), self._power
        try:
            sample = power.read(fields, now_s) if message.topic == self._topic else None
        except UnknownValueError as error:
            self._heard_s = now_s
            self._health.set_error(error, "warning")
            return
        if not (sample or self.reading) and power.hint():
            cause = f"no power has been found on {self._topic} yet."
            self._health.finding = replace(
                self._health.finding, message=cause, remedy=f"Check `field`.{power.hint()}"
            )
        reader = self._counter_reader
        counters_wh = reader.read(message.topic, fields, power.path, power.found) if reader else {}
        if sample is None and not counters_wh:
            return
        if now_s - self._last_value_s > self._max_age_s:
            self._counters_wh = {}  # the meter went on counting through the silence
        self._last_value_s = now_s
        self._counters_wh |= counters_wh
        self._counted_s |= {key: now_s for key, wh in counters_wh.items() if wh is not None}
        import_wh, export_wh = self._fresh_counters_wh(now_s)
        if sample:
            self._heard_s, power_w = sample
            details = power.details(fields)
            self.reading = MeterReading(self._heard_s, power_w, import_wh, export_wh, *details)
            self._report(power_w, now_s)
        elif (last := self.reading) and now_s - last.at_s <= self._max_age_s:
            self.reading = replace(last, import_wh=import_wh, export_wh=export_wh)

    def _fresh_counters_wh(self, now_s: float) -> tuple[float | None, float | None]:
        fresh = {
            direction: self._counters_wh.get(direction)
            for direction, counted_s in self._counted_s.items()
            if now_s - counted_s <= self._counter_max_age_s
        }
        import_wh, export_wh = fresh.get("import"), fresh.get("export")
        return (export_wh, import_wh) if self._invert else (import_wh, export_wh)

    def _report(self, power_w: float, now_s: float) -> None:
        for direction, (topic, _) in self._named_counters.items():
            if now_s - self._counted_s[direction] > self._counter_max_age_s:
                cause = f"no {direction} counter has come on {topic} for ten minutes or more."
                remedy = (
                    f"Check `{direction}_field` and its topic. The books follow power meanwhile."
                )
                self._health.set_error(UnknownValueError(cause, remedy), "warning")
                return
        if field := self._power.net_field:
            cause = f"`field` leaves out the export on {self._topic}."
            self._health.set_error(UnknownValueError(cause, f"Set it to {field!a}."), "warning")
            return
        self._health.set_ok(f"{power_w:.0f} W")


def _sum(values: Sequence[float | None]) -> float | None:
    """A sum that lacks a term is unknown."""
    return None if not values or None in values else sum(filter(None, values), 0.0)
