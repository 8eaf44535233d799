"""An MQTT meter's counters reach the books through a stop and a restart."""

import json
from collections import defaultdict

import pytest

from drivers.hal import Message
from drivers.meters.mqtt import MqttMeter
from firmware.ledger.verify import verify
from tests.firmware.site.buildings import HOUR, TARIFF, Building
from tests.firmware.site.sites import inverter

# No grid meter, so that only the counters can tell what was used.
SITE = """
[mqtt]
host = "127.0.0.1"
[[owner]]
name = "a"
meter.mqtt.topic = "tele/a/SENSOR"
[[owner]]
name = "b"
meter.mqtt.topic = "b/status/em:0"
"""


class Publishers:
    """A Tasmota, and a Shelly whose counter comes once a minute. The broker retains them all."""

    def __init__(self, building):
        self.building, self.retained = building, {}

    def subscribe(self, topic, handler):
        self.handlers[topic].append(handler)
        if topic in self.retained:
            handler(Message(topic, self.retained[topic], True))

    def start_daemon(self):
        self.handlers, virtual = defaultdict(list), self.building.virtual
        virtual.site.parts.owner_meters = {
            key: MqttMeter(f"meter of {key}", flat.settings, self, virtual.clock)
            for key, flat in virtual.site.config.flat_meters.items()
        }
        self.building.start()

    def run(self, seconds):
        for step in range(1, seconds // 10 + 1):
            a, b = (self.building.meter(name).read() for name in "ab")
            payloads = {
                "tele/a/SENSOR": {"ENERGY": {"Power": a.power_w, "Total": a.import_wh / 1000}},
                "b/status/em:0": {"total_act_power": b.power_w},
            }
            if step % 6 == 0:
                payloads["b/status/emdata:0"] = {"total_act": b.import_wh, "total_act_ret": 0}
            for topic, payload in payloads.items():
                self.retained[topic] = json.dumps(payload).encode()
                for handler in self.handlers[topic]:
                    handler(Message(topic, self.retained[topic], False))
            self.building.run(10, step_s=10)


def test_what_mqtt_meters_counted_while_the_daemon_was_down_is_booked(tmp_path):
    building = Building(tmp_path, inverter(), SITE, TARIFF)
    building.meter("a").exchange(5_000_000)
    publishers = Publishers(building)
    publishers.start_daemon()
    publishers.run(300)
    building.homes[0].load_w, building.homes[1].load_w = 200, 3000
    building.stop_for(10 * HOUR)
    publishers.start_daemon()
    publishers.run(120)
    assert building.demands_kwh() == pytest.approx({"a": 2.09, "b": 30.18}, abs=0.02)
    [readings] = building.bills()["a"].readings
    assert (readings.opening_kwh, readings.closing_kwh) == pytest.approx((5000, 5002.09), abs=0.01)
    assert verify(building.books).warnings == []
