"""Where a meter's readings come from."""

import re
from typing import Annotated, Literal

from msgspec import Meta

from drivers.modbus.settings import ModbusAddress
from drivers.settings import Settings

Direction = Literal["import", "export"]
Detail = Literal["phase", "voltage", "apparent"]
Place = tuple[str, str]  # a topic, and a JSON path or sum in it, which is empty for a plain number
SHELLY_GEN1 = re.compile(r"(.*/emeter/\d+/)power")
_Topic = Annotated[str, Meta(min_length=1)]
_ByPhase = Annotated[tuple[_Topic, ...], Meta(max_length=3)]


class MqttSource(Settings, frozen=True, kw_only=True):
    topic: Annotated[
        _Topic | Annotated[tuple[_Topic, ...], Meta(min_length=1, max_length=32)],
        Meta(description="The topic the meter publishes on, or several whose powers are added."),
    ]
    field: Annotated[
        str | None,
        Meta(
            description="The JSON path to the power, or a sum as `a + b.c - d`; found if left out."
        ),
    ] = None
    scale: Annotated[
        float,
        Meta(gt=0, description="Watts for each unit, in place of any that the message names."),
    ] = 1.0
    import_field: Annotated[
        str | None,
        Meta(description="The JSON path or sum for the import counter; known ones are found."),
    ] = None
    export_field: Annotated[
        str | None, Meta(description="The JSON path or sum for the export counter.")
    ] = None
    energy_topic: Annotated[
        str | None, Meta(description="The topic of the counters, if it is not `topic`.")
    ] = None
    export_topic: Annotated[
        str | None, Meta(description="The topic of the export counter, if it has its own.")
    ] = None
    energy_scale: Annotated[
        Annotated[float, Meta(gt=0)] | None,
        Meta(description="Wh for each unit of the counters named here: 1000 for kWh."),
    ] = None
    phase_fields: Annotated[
        _ByPhase, Meta(description="The JSON path or sum for each phase's power, from L1.")
    ] = ()
    phase_topics: Annotated[
        _ByPhase, Meta(description="The topic of each phase's power, if it is not `topic`.")
    ] = ()
    voltage_fields: Annotated[
        _ByPhase, Meta(description="The JSON path for each phase's volts to neutral, from L1.")
    ] = ()
    voltage_topics: Annotated[
        _ByPhase, Meta(description="The topic of each phase's volts, if it is not `topic`.")
    ] = ()
    apparent_field: Annotated[
        str | None, Meta(description="The JSON path or sum for the apparent power.")
    ] = None
    apparent_topic: Annotated[
        str | None, Meta(description="The topic of the apparent power, if it is not `topic`.")
    ] = None

    def __post_init__(self) -> None:
        others = [
            ("energy_topic", self.energy_topic or ""),
            ("export_topic", self.export_topic or ""),
            ("apparent_topic", self.apparent_topic or ""),
            *(("phase_topics", each) for each in self.phase_topics),
            *(("voltage_topics", each) for each in self.voltage_topics),
        ]
        for name, topic in [*(("topic", each) for each in self.topics), *others]:
            if "+" in topic or "#" in topic or not topic.isprintable():
                raise ValueError(
                    f"`{name}` must name one meter. Write it out in full, without + or #."
                )
        if len(set(self.topics)) < len(self.topics):
            raise ValueError("`topic` lists one twice, which would count it twice. Remove it.")
        if len(self.topics) > 1 and self.export_topic and not self.energy_topic:
            raise ValueError("with several topics, `export_topic` needs `energy_topic`. Add it.")
        named = self.named_counters()
        if named and self.energy_scale is None:
            raise ValueError(
                "the counters need a unit. Set `energy_scale`: 1 for Wh, 1000 for kWh."
            )
        if self.energy_scale and not named:
            raise ValueError(
                "`energy_scale` needs a counter. Set `import_field` or `energy_topic`."
            )
        details = self.detail_places()
        places = [*((topic, self.field or "") for topic in self.topics), *named.values()]
        places += details.get("voltage", []) + details.get("apparent", [])
        phases = details.get("phase", [])  # a single phase's power is the whole
        if len(set(places)) < len(places) or len(set(phases)) < len(phases):
            raise ValueError(
                "two values would be read from the same place. Give each its own field or topic."
            )

    @property
    def topics(self) -> tuple[str, ...]:
        return (self.topic,) if isinstance(self.topic, str) else self.topic

    def named_counters(self) -> dict[Direction, tuple[str, str]]:
        """The topic and JSON path of each counter set here. A plain number's path is empty."""
        topic = self.energy_topic or self.topics[0]
        named: dict[Direction, tuple[str, str]] = {}
        if self.import_field or (
            self.energy_topic and (self.export_topic or not self.export_field)
        ):
            named["import"] = topic, self.import_field or ""
        if self.export_field or self.export_topic:
            named["export"] = self.export_topic or topic, self.export_field or ""
        return named

    def detail_places(self) -> dict[Detail, list[Place]]:
        """Where each phase's power and volts are, and the parts of the apparent power."""
        voltage_topics = self.voltage_topics
        # The first Shelly EM and 3EM give the volts a topic beside the power's.
        shellies = [match for topic in self.topics if (match := SHELLY_GEN1.fullmatch(topic))]
        if not (voltage_topics or self.voltage_fields) and len(shellies) == len(self.topics) <= 3:
            voltage_topics = tuple(f"{match[1]}voltage" for match in shellies)
        given: dict[Detail, tuple[tuple[str | None, ...], tuple[str | None, ...]]] = {
            "phase": (self.phase_topics, self.phase_fields),
            "voltage": (voltage_topics, self.voltage_fields),
            "apparent": ((self.apparent_topic,), (self.apparent_field,)),
        }
        return {
            detail: _places(detail, [*filter(None, topics)] or [*self.topics], fields)
            for detail, (topics, fields) in given.items()
            if any((*topics, *fields))
        }

    def detail_topics(self) -> list[str]:
        return list({topic: None for each in self.detail_places().values() for topic, _ in each})


def _places(detail: Detail, topics: list[str], fields: tuple[str | None, ...]) -> list[Place]:
    """Pair topics with fields. A single one of either goes with each of the other."""
    paths = [*filter(None, fields)] or [""]
    if len(topics) > 3 and detail != "apparent":
        raise ValueError(f"`{detail}_fields` is for up to three phases. Add `{detail}_topics`.")
    if len(topics) == len(paths):
        return list(zip(topics, paths, strict=True))
    if 1 not in (len(topics), len(paths)):
        raise ValueError(f"`{detail}_fields` must list one field, or one for each topic.")
    return [(topic, path) for topic in topics for path in paths]


class PortSettings(Settings, frozen=True, kw_only=True):
    """The customer port of a utility's meter, which only sends."""

    serial: Annotated[
        str | None, Meta(description="The cable or reading head, such as /dev/ttyUSB0.")
    ] = None
    host: Annotated[
        str | None,
        Meta(description="A bridge that passes the bytes on by TCP, in place of `serial`."),
    ] = None
    port: Annotated[
        Annotated[int, Meta(ge=1, le=65535)] | None, Meta(description="The TCP port on `host`.")
    ] = None
    baud: Annotated[
        Annotated[int, Meta(ge=300, le=921600)] | None,
        Meta(description="The serial line's speed; the standard's if left out."),
    ] = None

    def __post_init__(self) -> None:
        if bool(self.host) == bool(self.serial):
            raise ValueError("give either `serial`, or `host` and `port`.")
        if not f"{self.host}{self.serial}".isprintable():
            raise ValueError("`host` or `serial` holds a control character. Type it again.")
        if self.host and self.host.count(":") == 1:
            raise ValueError("`host` takes no port. Put the number in `port`.")
        if bool(self.host) != bool(self.port):
            raise ValueError("`host` and `port` go together, as bridges have no usual port.")

    @property
    def line(self) -> str:
        return self.serial or f"{self.host}:{self.port}"


class P1Settings(PortSettings, frozen=True, kw_only=True):
    dsmr: Annotated[
        Literal[2, 3, 4, 5],
        Meta(description="The DSMR version. Belgian and Nordic meters with a P1 port count as 5."),
    ] = 5


class MeterSettings(Settings, frozen=True, kw_only=True):
    modbus: Annotated[ModbusAddress | None, Meta(description="A meter on Modbus.")] = None
    mqtt: Annotated[MqttSource | None, Meta(description="A meter that publishes on MQTT.")] = None
    p1: Annotated[P1Settings | None, Meta(description="A utility's meter with a P1 port.")] = None
    sml: Annotated[PortSettings | None, Meta(description="A utility's meter that sends SML.")] = (
        None
    )
    invert: Annotated[
        bool, Meta(description="Set this if the meter shows import or demand as negative.")
    ] = False
    counters: Annotated[
        bool, Meta(description="Set this to false to ignore its counters, and book by its power.")
    ] = True
    max_age_s: Annotated[
        float, Meta(ge=1, le=3600, description="How long a reading of an owner's meter is trusted.")
    ] = 60.0
    interval_s: Annotated[
        Annotated[float, Meta(ge=1, le=15)] | None,
        Meta(description="Time between a slow grid meter's readings; 10 below DSMR 5, else 1."),
    ] = None
    max_w: Annotated[
        Annotated[float, Meta(gt=0, le=1e12)] | None,
        Meta(description="The most that its fuse lets through; a reading beyond it is dropped."),
    ] = None

    def __post_init__(self) -> None:
        if sum(map(bool, (self.modbus, self.mqtt, self.p1, self.sml))) != 1:
            raise ValueError(
                "give either `modbus` or `mqtt`, or `p1` or `sml`, to say where it is."
            )

    @property
    def held_s(self) -> float:
        """How much longer than a meter read each second it goes without news."""
        return (self.interval_s or (10.0 if self.p1 and self.p1.dsmr < 5 else 1.0)) - 1.0

    @property
    def place(self) -> tuple[object, ...]:
        """What tells one meter from another."""
        if self.modbus:
            return self.modbus.bus.lower(), self.modbus.unit, self.modbus.index
        if port := self.p1 or self.sml:
            return (port.line,)
        assert self.mqtt is not None
        return *self.mqtt.topics, self.mqtt.field
