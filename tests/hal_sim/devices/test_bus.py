import pytest

from drivers.hal import Message
from hal_sim.devices.bus import MemoryBroker
from hal_sim.devices.direct import VirtualClock


def test_wildcards_and_retained_messages_work_as_in_mqtt():
    bus, heard = MemoryBroker(VirtualClock()).connect(), []
    bus.publish("a/1/x", b"kept", retain=True)
    bus.publish("a/2/x", b"gone")
    bus.subscribe("a/+/x", heard.append)
    bus.publish("a/2/x", b"new")
    bus.publish("a/2/y", b"other")
    assert heard == [Message("a/1/x", b"kept", retained=True), Message("a/2/x", b"new")]


def test_a_poor_network_loses_delays_and_reorders():
    clock, heard = VirtualClock(), []
    broker = MemoryBroker(clock, loss=0.2, max_delay_s=2)
    bus = broker.connect()
    bus.subscribe("#", lambda message: heard.append(int(message.payload)))
    for number in range(2000):
        bus.publish("t", b"%d" % number)
    clock.now_s = 1
    broker.deliver()
    assert len(heard) == pytest.approx(800, rel=0.1)
    clock.now_s = 2
    broker.deliver()
    assert len(heard) == pytest.approx(1600, rel=0.05)
    assert heard != sorted(heard)
