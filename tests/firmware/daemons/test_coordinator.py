"""`fairsun coordinate` as a process, with a real broker and real meters."""

import json
import signal
import threading
import time
import urllib.request

import pytest

from drivers.errors import FairsunError
from drivers.mqtt.bus import MqttBus
from drivers.mqtt.settings import MqttSettings
from drivers.system.service import Service
from firmware.daemons.checkpoint import load_checkpoint, save_checkpoint
from firmware.daemons.coordinator import Daemon
from firmware.grid.coordinator.broadcast import Broadcaster
from firmware.grid.coordinator.coordinator import Coordinator
from hal_sim.devices.modbus.server import SimulatedModbus
from tests.firmware.grid.rig import RATINGS_W, follower, run, street
from tests.support import free_port, wait_until

GRID = """
name = "town"
reports = true
response_s = 0
mqtt = {{ host = "127.0.0.1", port = {broker} }}
web = {{ port = {web} }}
site = [{{ name = "a", constraint = "T1", rated_w = 4000 }}]
[[constraint]]
id = "T1"
capacity_w = 2000
meter = [
    {{ modbus = {{ host = "127.0.0.1", port = {modbus}, unit = 1, poll_s = 0.2 }} }},
    {{ mqtt = {{ topic = "meters/others" }} }},
]
"""


class Site:
    """Exports all that it may of 4 kW. A Modbus meter sees it, and an MQTT one its neighbours."""

    def __init__(self, bus):
        self.bus, self.follower = bus, follower(bus, time.monotonic)
        self.export_w = self.most_w = 0.0

    def exports(self, export_w):
        limit = self.follower.allowance(time.monotonic(), time.time(), 4000)
        self.export_w = min(limit.power_w, 4000) if limit else 4000
        self.most_w = max(self.most_w, self.export_w)
        self.follower.record(time.time(), 0.02, 4000, self.export_w)
        self.bus.publish("meters/others", b"0")
        fresh = (self.follower.status().price_age_s or 9) < 0.5
        return fresh and self.export_w == pytest.approx(export_w, rel=0.03)


@pytest.fixture
def site(broker):
    site = Site(MqttBus(MqttSettings(host="127.0.0.1", port=broker.port), "a"))
    site.modbus = SimulatedModbus()
    site.modbus.add_meter(1, "sunspec", lambda: -site.export_w)
    site.modbus.start()
    site.bus.start()
    yield site
    site.bus.close()
    site.modbus.close()


@pytest.mark.long
def test_control_outlives_restarts_of_broker_and_coordinator_and_edits_of_the_file(
    tmp_path, broker, site, spawn
):
    path, log, web = tmp_path / "grid.toml", tmp_path / "log", free_port()
    text = GRID.format(broker=broker.port, modbus=site.modbus.port, web=web)
    path.write_text(text)

    def until(condition, export_w=1980):
        wait_until(lambda: site.exports(export_w) & bool(condition()), timeout_s=90)

    def status():
        with urllib.request.urlopen(f"http://127.0.0.1:{web}/api/status") as reply:
            return json.load(reply)["coordinator"]

    def logged(words, times=1):
        return lambda: log.read_text().count(words) >= times

    with log.open("w") as stream:
        coordinator = spawn("coordinate", path, stderr=stream)
        until(lambda: True)
        until(lambda: status()["sites"])

        broker.stop()
        wait_until(logged("dropped the connection"))
        broker.start()
        until(logged("Connected", 2))

        coordinator.terminate()
        assert coordinator.wait(30) == 0
        assert (tmp_path / "state/levels.json").exists()
        coordinator = spawn("coordinate", path, stderr=stream)
        until(logged("Connected", 3))

        path.write_text(text.replace("capacity_w", "capacity"))
        coordinator.send_signal(signal.SIGHUP)
        until(logged("Keeping the old settings"))
        path.write_text(text.replace("2000", "1000").replace("town", "village"))
        coordinator.send_signal(signal.SIGHUP)
        until(logged("again."), export_w=990)
        assert status()["name"] == "village"
    assert site.most_w < 2000 * 1.05
    assert "Traceback" not in log.read_text()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("hangs", [False, True], ids=["dead", "hung"])
@pytest.mark.parametrize("thread", ["round", "MQTT"])
def test_a_dead_or_hung_thread_stops_the_coordinator(tmp_path, broker, monkeypatch, thread, hangs):
    path, released = tmp_path / "grid.toml", threading.Event()
    text = GRID.format(broker=broker.port, modbus=free_port(), web=0)
    path.write_text(text.replace("web = { port = 0 }", ""))

    def fail(*_):
        if hangs:
            released.wait(60)
        else:
            raise RuntimeError if thread == "round" else SystemExit  # the bus outlives exceptions

    if thread == "round":
        monkeypatch.setattr(Coordinator, "step", fail)
        monkeypatch.setattr("firmware.daemons.coordinator._HANG_S", 0)
    else:
        monkeypatch.setattr(Broadcaster, "_connected", fail)
        monkeypatch.setattr("drivers.mqtt.bus._STALL_S", 0.5)
    try:
        with pytest.raises(FairsunError, match=f"Stopped safely. {thread}"):
            Daemon(path).run(Service())
    finally:
        released.set()


@pytest.mark.parametrize(
    ("age_s", "damage", "resumes"),
    [(5, "", True), (3600, "", False), (-3600, "", False), (5, "}", False)],
)
def test_only_a_recent_whole_checkpoint_is_resumed_from(tmp_path, age_s, damage, resumes):
    saved = {"version": 1, "utc_s": time.time() - age_s, "constraints": {"T1": [8880, 9000]}}
    (tmp_path / "levels.json").write_text(json.dumps(saved) + damage)
    feeder = street()
    load_checkpoint(feeder.coordinators[0], tmp_path)
    run(feeder, 10)
    assert sum(RATINGS_W) / feeder.followers[0].status().price == pytest.approx(
        8880 if resumes else 7410, rel=0.05
    )


def test_a_dead_disk_only_costs_the_checkpoint(tmp_path, caplog):
    feeder = street()
    run(feeder, 10)
    (tmp_path / "state").write_text("a file, not a folder")
    save_checkpoint(feeder.coordinators[0], tmp_path / "state")
    assert "A restart will begin from low levels" in caplog.text
