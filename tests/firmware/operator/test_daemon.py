"""The whole daemon, through Mosquitto, HTTP and pins, judged by the simulator's true flows."""

import json
import sys
import time
from contextlib import closing

import httpx
import pytest

from drivers.mqtt.bus import MqttBus
from drivers.mqtt.settings import MqttSettings
from firmware.config.site import load_site
from firmware.hardware.backend import open_backend, with_operators_limits
from firmware.remote.topics import operator_topic
from hal_sim.physics.battery import BatteryModel
from tests.drivers.modbus.rig import INVERTER, METER, Rig, settings
from tests.firmware.daemons import test_site as daemon
from tests.firmware.operator.rig import RIPPLE, command, gateway
from tests.firmware.site import sites
from tests.support import fairsun, fairsun_json, free_port, site_status, wait_until

LOAD_W = 1000


@pytest.fixture
def devices(tmp_path):
    """An 8 kW inverter and a grid meter on Modbus, which outlive the daemon."""
    with closing(Rig(tmp_path)) as rig:
        rig.sun_w, rig.load_w = 8000, LOAD_W
        rig.cells = BatteryModel(capacity_wh=1, max_charge_w=0, max_discharge_w=0)
        rig.serve(INVERTER, "sunspec", inverter=rig.panels)
        rig.serve(METER, "sunspec", meter_w=rig.grid_w)
        yield rig


def write_site(devices, more, port=0):
    place = f'host = "127.0.0.1", port = {devices.sim.port}, timeout_s = 5'
    path = devices.folder / "site.toml"
    path.write_text(
        f'name = "a"\nhal = "real"\nclock = "trusted"\nweb.port = {port}\n'
        f"meter.modbus = {{ {place}, unit = {METER} }}\n"
        '[[array]]\nkind = "inverter"\nname = "roof"\nrated_w = 8000\n'
        f"modbus = {{ {place}, unit = {INVERTER} }}\n{more}"
    )
    return path


def test_a_gateways_limit_holds_through_a_kill_the_safe_command_and_a_restart(
    devices, broker, spawn
):
    port, exports_w = free_port(), []
    mqtt = f'[mqtt]\nhost = "127.0.0.1"\nport = {broker.port}\n'
    path = write_site(devices, gateway("export_w = 3000", "mqtt = true") + mqtt, port)
    token = fairsun("token", "create", path, "gateway", "--role", "operator").stdout.strip()
    web = httpx.Client(base_url=f"http://127.0.0.1:{port}/api", timeout=30, trust_env=False)
    bearer = {"Authorization": f"Bearer {token}"}

    def until(condition):
        def step():
            devices.run(0.02, step_s=0.02)
            exports_w.append(-devices.grid_w())
            return condition()

        return wait_until(step, 60)

    def exports(power_w):
        return lambda: abs(exports_w[-1] - power_w) < 90  # the inverter takes whole per cents

    def publish(message, **options):
        bus.publish(operator_topic("a", "command"), json.dumps(message).encode(), **options)

    with closing(MqttBus(MqttSettings(host="127.0.0.1", port=broker.port), "gateway")) as bus, web:
        replies, states = [], []
        for leaf, heard in (("reply", replies), ("state", states)):
            topic = operator_topic("a", leaf)
            bus.subscribe(topic, lambda m, heard=heard: heard.append(json.loads(m.payload)))
        bus.start()
        wait_until(lambda: bus.health().level == "ok")
        publish(command(time.time() + 20, export_w=None), retain=True)
        process = spawn("run", path)
        until(lambda: replies and states and exports(3000)())
        assert (replies[0]["reason"], states[0]["limits"][0]["cause"]) == ("retained", "fallback")

        message = command(time.time(), 600, export_w=2000)
        assert web.post("/operator", json=message).status_code == 403  # loopback's admin
        codes = [
            web.post("/operator", json=each, headers=bearer).status_code
            for each in (message, message, {}, {"id": "x" * 5000})
        ]
        assert codes == [200, 409, 400, 413]
        until(exports(2000))
        publish(command(time.time(), 600, export_w=500, reference="event 7"))
        until(lambda: replies[-1]["saved"] and exports(500)())
        until(lambda: states[-1]["limits"][0]["limit_w"] == 500)
        refused = web.get("/operator", headers=bearer).json()["refused"]
        assert refused == dict.fromkeys(["retained", "replayed", "malformed", "oversized"], 1)
        until(lambda: fairsun_json("compliance", path)["entries"][-1]["limit_w"] == 500)

        exports_w.clear()
        process.kill()
        process.wait()
        devices.run(60)
        assert devices.panels.power_w == pytest.approx(500, abs=80)  # by its own revert timer
        assert fairsun("safe", path).exit_code == 0
        devices.run(2)
        assert devices.panels.power_w == pytest.approx(500, abs=80)
        spawn("run", path)
        until(lambda: exports(500)() and site_status(port))
        assert max(exports_w) < 590
        log = web.get("/operator/log", headers=bearer).json()["entries"]
        assert [(each["cause"], each["limit_w"]) for each in log if each["cause"]] == [
            ("fallback", 3000),
            ("command", 2000),
            ("command", 500),
            ("crash", None),
            ("restart", 500),
        ]
        assert "event 7" in web.get("/operator/log?format=csv", headers=bearer).text


def test_contacts_on_the_pins_limit_a_simulated_site_and_its_safe_state(tmp_path, monkeypatch):
    contacts, port, limits_at_exit_w = tmp_path / "contacts.txt", free_port(), []
    contacts.write_text("K4")
    rig = daemon.Rig(tmp_path, monkeypatch)
    receiver = RIPPLE.replace("table", "changeover_s = 0.5\ntable").replace("w = 0", "w = 200")
    pieces = ('sim.contacts = "contacts.txt"\n', sites.inverter(delay_s=0), sites.METER, receiver)
    rig.path = daemon.write_site(tmp_path, *pieces, port=port)
    rig.is_working = lambda: site_status(port)
    rig.inspect = lambda: limits_at_exit_w.append(rig.backend.world.inverters["roof"].limit_w)

    def script():
        world = rig.backend.world
        wait_until(lambda: world.solar_w() == pytest.approx(200, abs=5))
        contacts.unlink()
        wait_until(lambda: "wire is broken" in str(site_status(port)["health"]))
        wait_until(lambda: world.grid_w() == pytest.approx(-1000, abs=100))
        contacts.write_text("K4")
        wait_until(lambda: world.solar_w() == pytest.approx(200, abs=5))
        daemon.stop()

    assert rig.run(script).exit_code == 0
    assert limits_at_exit_w == [pytest.approx(200)]
    monkeypatch.undo()
    assert "K4 closed: generation up to 0.2 kW" in fairsun("check", rig.path).output
    assert "limited to 200 W" in fairsun("safe", rig.path).output
    contacts.write_text("K3")
    with open_backend(load_site(rig.path)) as backend:
        export = with_operators_limits(backend)[0].export  # as `check --commission` takes it
    assert (export.limit_w, export.fallback_w) == (3000, 1000)


def test_without_its_pins_the_daemon_stops_and_safe_assumes_the_lowest_row(devices, monkeypatch):
    monkeypatch.setitem(sys.modules, "lgpio", None)
    path = write_site(devices, RIPPLE)
    for name in ("run", "check", "safe"):
        result = fairsun(name, path)
        assert (result.exit_code, "apt install python3-lgpio" in result.output) == (1, True)
    assert devices.panels.limit_w == 0


@pytest.mark.parametrize(
    ("table", "limit_w"),
    [
        (gateway("export_w = 2000", "mqtt = true"), 2000),  # the slip is a missing [mqtt]
        (gateway("export_w = 2000", "longest = 5"), 0),
        (gateway("export_w = 2000").replace("operator", "operater"), 0),
    ],
)
def test_a_slip_in_the_site_file_does_not_make_safe_lift_a_limit(devices, table, limit_w):
    (devices.folder / "state").mkdir()
    (devices.folder / "state/operator.json").write_text(
        '{"version": 1, "utc_s": 0, "has_stopped": true, "holds": [], "entries": []}'
    )
    assert fairsun("safe", write_site(devices, table)).exit_code == 1
    assert devices.panels.limit_w == limit_w


def test_an_operator_who_limits_only_import_leaves_the_inverter_untouched(devices):
    before = settings(devices.sim.devices[INVERTER])
    path = write_site(devices, gateway("import_w = 4200", 'kinds = ["import"]'))
    assert "left as it was found" in fairsun("safe", path).output
    assert settings(devices.sim.devices[INVERTER]) == before
