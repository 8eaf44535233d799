"""The shipped configuration and the generated access list, on real brokers with TLS."""

import subprocess

import pytest

from drivers.mqtt.bus import MqttBus
from drivers.mqtt.settings import MqttSettings
from firmware.grid.settings import GossipSettings
from hal_sim.devices.direct import VirtualClock
from tests.firmware.grid.rig import UTC_S, follower
from tests.support import ROOT, Broker, fairsun, need_program, wait_until

GRID = """
name = "town"
mqtt = { host = "127.0.0.1", username = "coordinator" }
constraint = [
    { id = "F1", kind = "feeder", capacity_w = 0 },
    { id = "T1", parent = "F1", capacity_w = 9000, meter = [{ mqtt = { topic = "meters/t1" } }] },
    { id = "T2", capacity_w = 9000 },
]
site = [
    { name = "a", constraint = "T1", rated_w = 4000 },
    { name = "b", constraint = "T2", rated_w = 4000 },
]
"""
SITE = """
name = "a"
hal = "sim"
mqtt = { host = "127.0.0.1" }
operator.gateway = { fallback = {}, mqtt = true }
meter = { mqtt = { topic = "shelly/a" } }
array = [{ kind = "inverter", name = "roof", rated_w = 4000, modbus = { host = "127.0.0.1" } }]
[[owner]]
name = "flat-1"
meter = { mqtt = { topic = "one/status/em:0" } }
[[owner.extra_meter]]
name = "shed"
mqtt = { topic = "shed/w", energy_topic = "shed/wh", energy_scale = 1 }
[[owner]]
name = "flat 2/#"
"""
A, FLAT_1, FLAT_2 = (
    "fairsun/site/a",
    "fairsun/site/a/owner/flat-1",
    "fairsun/site/a/owner/flat%202%2F%23",
)
DISCOVERY = "homeassistant/device/fairsun-a"
OWNER_1, OWNER_2 = "owner.a.flat-1", "owner.a.flat%202%2F%23"
LOGINS = ["coordinator", "site.a", "site.b", "manager.a", OWNER_1, OWNER_2, "bridge.F1"]
LOGINS += ["meter.meters.t1", "meter.shelly.a", "meter.one.status.em%3A0", "meter.shed.w"]
LOGINS += ["operator.a"]

# For each topic: who may write it, and who may read it.
RIGHTS = {
    "fairsun/grid/price/T1": ({"coordinator"}, {"coordinator", "site.a", "bridge.F1"}),
    "fairsun/grid/price/T2": ({"coordinator"}, {"coordinator", "site.b"}),
    f"{A}/report": ({"site.a", "bridge.F1"}, {"coordinator", "site.a", "manager.a"}),
    f"{A}/gossip/b": ({"site.a"}, {"site.a", "site.b", "manager.a"}),
    "fairsun/site/b/state": ({"site.b"}, {"site.b"}),
    f"{A}/state": ({"site.a"}, {"site.a", "manager.a"}),
    f"{A}/availability": ({"site.a"}, {"site.a", "manager.a", "operator.a", OWNER_1, OWNER_2}),
    f"{A}/operator/command": ({"site.a", "operator.a"}, {"site.a", "manager.a"}),
    f"{A}/operator/reply": ({"site.a"}, {"site.a", "manager.a", "operator.a"}),
    f"{A}/operator/state": ({"site.a"}, {"site.a", "manager.a", "operator.a"}),
    f"{FLAT_1}/state": ({"site.a"}, {"site.a", "manager.a", OWNER_1}),
    f"{FLAT_2}/reply": ({"site.a"}, {"site.a", "manager.a", OWNER_2}),
    f"{FLAT_1}/command": ({"site.a", "manager.a", OWNER_1}, {"site.a", "manager.a"}),
    f"{DISCOVERY}/owner-flat-1/config": ({"site.a"}, {"manager.a", OWNER_1}),
    "meters/t1": ({"meter.meters.t1", "bridge.F1"}, {"coordinator"}),
    "shelly/a": ({"meter.shelly.a"}, {"site.a"}),
    "one/status/emdata:0": ({"meter.one.status.em%3A0"}, {"site.a"}),
    "shed/wh": ({"meter.shed.w"}, {"site.a"}),
}


class Network:
    def __init__(self, folder):
        self.folder, self._closers = folder, []
        (folder / "grid.toml").write_text(GRID)
        (folder / "site.toml").write_text(SITE)
        (folder / "secret").write_bytes(b"hunter2\r\n")
        (folder / "fairsun.passwd").write_text("".join(f"{each}:hunter2\n" for each in LOGINS))
        self._run("mosquitto_passwd", "-U", "fairsun.passwd")
        for name in ("broker", "stranger"):
            options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
            options += f" -subj /CN={name} -addext subjectAltName=IP:127.0.0.1"
            self._run("openssl", *f"{options} -keyout {name}.key -out {name}.crt".split())

    def acl(self, *options):
        result = fairsun("acl", "--grid", self.folder / "grid.toml", *options)
        assert result.exit_code == 0, result.output
        return result.stdout

    def shipped(self, name):
        text = (ROOT / "deploy/mosquitto" / name).read_text().replace("ca.crt", "broker.crt")
        text = text.replace("listener 8883", "").replace("/etc/mosquitto/certs", str(self.folder))
        return text.replace("/etc/mosquitto", str(self.folder))

    def broker(self, name, acl, more="", marker=False):
        # A grant that all share lets a client know when everything before it has been handled.
        (self.folder / name).write_text(acl + ("pattern readwrite marker\n" if marker else ""))
        broker = Broker(
            self.folder, self.shipped("central.conf").replace("fairsun.acl", name) + more
        )
        broker.start()
        self._closers.append(broker.stop)
        return broker

    def bus(self, broker, login, **changes):
        settings = {"ca_file": self.folder / "broker.crt", "password_file": self.folder / "secret"}
        settings = MqttSettings(
            host="127.0.0.1", port=broker.port, username=login, **settings | changes
        )
        bus = MqttBus(settings, login)
        bus.start()
        self._closers.append(bus.close)
        return bus

    def close(self):
        for close in reversed(self._closers):
            close()

    def _run(self, program, *arguments):
        command = [need_program(program), *arguments]
        subprocess.run(command, cwd=self.folder, check=True, capture_output=True)


@pytest.fixture
def network(tmp_path):
    network = Network(tmp_path)
    yield network
    network.close()


def test_each_login_reads_and_writes_exactly_what_is_its_own(network):
    broker = network.broker("acl", network.acl(network.folder / "site.toml"), marker=True)
    buses = {login: network.bus(broker, login) for login in LOGINS}
    heard = {login: set() for login in LOGINS}

    def all_hear(marker):
        for login, bus in buses.items():
            bus.publish("marker", f"{marker} {login}".encode())
        return all(
            ("marker", f"{marker} {one}") in each for each in heard.values() for one in LOGINS
        )

    for login, bus in buses.items():
        bus.subscribe("#", lambda got, to=login: heard[to].add((got.topic, got.payload.decode())))
    wait_until(lambda: all_hear("ready"))
    for login, bus in buses.items():
        for topic in RIGHTS:
            bus.publish(topic, login.encode())
    wait_until(lambda: all_hear("done"))
    for topic, (writers, readers) in RIGHTS.items():
        passed = {(by, to) for to in LOGINS for where, by in heard[to] if where == topic}
        assert passed == {(by, to) for by in writers for to in readers}, topic


def test_sites_agree_by_gossip_under_the_access_list(network):
    broker, clock = network.broker("acl", network.acl()), VirtualClock()
    gossip = GossipSettings(limit_w=3000, sites=["a", "b"])
    sites = [follower(network.bus(broker, f"site.{n}"), clock, n, gossip=gossip) for n in "ab"]

    def agreed():
        clock.now_s += 1
        limits = [
            site.allowance(clock(), UTC_S, w) for site, w in zip(sites, (2000, 4000), strict=True)
        ]
        return [limit.power_w for limit in limits] == pytest.approx([1000, 2000], rel=0.02)

    assert wait_until(agreed)


def test_a_wrong_password_or_an_unknown_certificate_is_refused_and_explained(network):
    broker = network.broker("acl", network.acl())
    wrong = network.bus(broker, "site.a", password_file=None, password="wrong")
    distrusting = network.bus(broker, "site.a", ca_file=network.folder / "stranger.crt")
    wait_until(lambda: "Not authorized" in wrong.health().message)
    assert "password" in wrong.health().remedy
    assert wait_until(lambda: "certificate verify failed" in distrusting.health().message)


def test_a_feeders_broker_takes_its_prices_and_passes_up_readings_and_reports(network):
    central = network.broker("central", network.acl())
    bridge = network.shipped("feeder.conf").replace("CHANGE-ME", "hunter2")
    bridge = bridge.replace("central.example.org:8883", f"127.0.0.1:{central.port}")
    bridge += network.acl("--feeder", "F1", "--bridge")
    local = network.broker("local", network.acl("--feeder", "F1"), bridge)
    coordinator, site = network.bus(central, "coordinator"), network.bus(local, "site.a")
    meter, above, below = network.bus(local, "meter.meters.t1"), set(), set()
    coordinator.subscribe("#", lambda message: above.add((message.topic, message.payload)))
    site.subscribe("fairsun/grid/#", lambda message: below.add((message.topic, message.payload)))

    def both_ways():
        site.publish("fairsun/grid/price/T1", b"forged")
        site.publish(f"{A}/report", b"report")
        meter.publish("meters/t1", b"reading")
        coordinator.publish("fairsun/grid/price/T1", b"price")
        return below and len(above) == 3

    wait_until(both_ways)
    assert below == {("fairsun/grid/price/T1", b"price")}
    assert {payload for _, payload in above} == {b"price", b"report", b"reading"}


@pytest.mark.parametrize("topic", ["fairsun/grid/price/T1", " fairsun/site/b/state"])
@pytest.mark.parametrize("replaced", ["shelly/a", "shed/wh"])
def test_a_meter_topic_cannot_open_fairsuns_own(tmp_path, replaced, topic):
    (tmp_path / "site.toml").write_text(SITE.replace(replaced, topic))
    result = fairsun("acl", tmp_path / "site.toml")
    assert result.exit_code == 1
    assert "one of Fairsun's own" in result.stderr
