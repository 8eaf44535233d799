"""Phases, volts and apparent power of an MQTT meter whose payload is not a well-known one."""

import msgspec
import pytest

from drivers.meters.counters import meter_topics
from tests.drivers.meters.test_sums import PHASES, Feed

VOLT_TOPICS = ["u1", "u2", "u3"]


@pytest.mark.parametrize("sign", [1, -1])
def test_they_are_read_from_fields_in_their_own_units(sign):
    feed = Feed(
        field="P",
        invert=sign < 0,
        phase_fields=["in1 - out1", "L.1", "L.2"],
        voltage_fields=["U.0", "U.1", "U.2"],
        apparent_field="S",
    )
    message = {"P": -600, "in1": 0, "out1": "0.9 kW", "L": [0, 100, 200], "S": "1.25 kVA"}
    reading = feed.send(message | {"U": [252, "230 V", 229]})
    assert reading.phase_powers_w == (-900 * sign, 100 * sign, 200 * sign)
    assert (reading.phase_voltages_v, reading.voltage_v) == ((252, 230, 229), 237)
    assert (reading.apparent_va, reading.details_age_s) == (1250, 0)


def test_on_topics_of_their_own_they_are_as_old_as_the_oldest_and_expire():
    feed = Feed(voltage_topics=VOLT_TOPICS, apparent_topic="va")
    assert meter_topics(feed.settings) == ["t", *VOLT_TOPICS, "va"]
    feed.send(100)
    assert feed.send(250, "u1").phase_voltages_v == ()
    feed.now_s = 2
    for topic in ("u2", "u3", "va"):
        feed.send(240, topic)
    reading = feed.send(200)
    assert (reading.phase_voltages_v, reading.apparent_va) == ((250, 240, 240), 240)
    assert reading.details_age_s == 2
    feed.now_s = 61
    reading = feed.send(200)
    assert (reading.phase_voltages_v, reading.apparent_va, reading.details_age_s) == ((), 240, 59)


def test_one_field_is_read_on_each_of_several_topics():
    feed = Feed(["a", "b", "c"], field="P", voltage_fields=["U"], apparent_field="S")
    for number, topic in enumerate("abc"):
        reading = feed.send({"P": number, "U": 230 + number, "S": 10}, topic)
    assert (reading.phase_powers_w, reading.phase_voltages_v) == ((0, 1, 2), (230, 231, 232))
    assert reading.apparent_va == 30


def test_a_first_generation_shelly_needs_no_setting():
    feed = Feed(PHASES)
    for topic in PHASES:
        feed.send(241.5, topic.replace("power", "voltage"))
        reading = feed.send(100, topic)
    assert reading.phase_voltages_v == (241.5,) * 3


@pytest.mark.parametrize("volts", ["unavailable", None, [230, 230], -1, 1e300])
def test_a_value_that_is_no_voltage_is_unknown(volts):
    feed = Feed(field="P", voltage_fields=["U"])
    feed.send({"P": 1, "U": 230})
    reading = feed.send({"P": 1, "U": volts})
    assert (reading.power_w, reading.voltage_v, reading.phase_voltages_v) == (1, None, ())


def test_volts_never_pass_for_the_power():
    assert Feed(field="U").send({"U": "230 V"}) is None


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"voltage_topics": VOLT_TOPICS, "voltage_fields": ["a", "b"]}, "one for each topic"),
        ({"phase_topics": ["a/#"]}, "`phase_topics` must name one meter"),
        ({"voltage_fields": ["a", "a"]}, "the same place"),
        ({"topic": ["a", "b"], "apparent_topic": "b"}, "the same place"),
        ({"topic": list("abcd"), "voltage_fields": ["U"]}, "three phases"),
    ],
)
def test_a_mistake_is_explained(source, message):
    with pytest.raises(msgspec.ValidationError, match=message):
        Feed(**source)
