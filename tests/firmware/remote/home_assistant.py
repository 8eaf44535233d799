"""Home Assistant's rules for discovery, from its pages on MQTT and on each entity.

https://www.home-assistant.io/integrations/mqtt/#mqtt-discovery
https://www.home-assistant.io/integrations/sensor.mqtt/ (also binary_sensor, select and number)
https://developers.home-assistant.io/docs/core/entity/sensor/
"""

import re
from datetime import UTC, datetime

from jinja2 import Environment, StrictUndefined

TOPIC = re.compile(r"homeassistant/device/([\w-]+/)?[\w-]+/config", re.ASCII)

SHARED = {"availability_topic", "state_topic", "command_topic", "qos", "encoding"}
DEVICE = {"identifiers", "connections", "name", "manufacturer", "model", "sw_version", "via_device"}
ORIGIN = {"name", "sw_version", "support_url"}
ENTITY = {"platform", "unique_id", "name", "icon", "entity_category", "value_template", *SHARED}
PLATFORMS = {
    "sensor": {
        "device_class",
        "expire_after",
        "state_class",
        "suggested_display_precision",
        "unit_of_measurement",
    },
    "binary_sensor": {"device_class", "expire_after"},
    "select": {"command_template", "options"},
    "number": {"command_template", "min", "max", "step", "unit_of_measurement"},
}
REQUIRED = {"select": {"command_topic", "options"}, "number": {"command_topic"}}
SENSOR_CLASSES = {
    "battery": ({"%"}, {"measurement"}),
    "energy": ({"Wh", "kWh", "MWh"}, {"total", "total_increasing"}),
    "energy_storage": ({"Wh", "kWh", "MWh"}, {"measurement"}),
    "power": ({"W", "kW"}, {"measurement"}),
}


def check_device(topic, config):
    assert TOPIC.fullmatch(topic)
    assert config.keys() - SHARED == {"device", "origin", "components"}
    assert {"identifiers"} <= config["device"].keys() <= DEVICE
    assert {"name"} <= config["origin"].keys() <= ORIGIN
    assert not set("+#") & set(config["state_topic"] + config["availability_topic"])
    for key, entity in config["components"].items():
        platform = entity["platform"]
        assert re.fullmatch(r"[\w-]+", key, re.ASCII)
        assert {"unique_id", *REQUIRED.get(platform, ())} <= entity.keys()
        assert entity.keys() <= ENTITY | PLATFORMS[platform]
        if platform == "sensor" and "device_class" in entity:
            units, state_classes = SENSOR_CLASSES[entity["device_class"]]
            assert entity["unit_of_measurement"] in units
            assert entity["state_class"] in state_classes


def render(template, utc_s=0, **variables):
    compiled = Environment(undefined=StrictUndefined).from_string(template)
    return compiled.render(now=lambda: datetime.fromtimestamp(utc_s, UTC), **variables)


def shown(config, state):
    """Each entity's state, as Home Assistant would work it out. "None" is its word for unknown."""
    entities = config["components"].items()
    return {key: render(entity["value_template"], value_json=state) for key, entity in entities}
