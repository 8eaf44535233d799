"""`fairsun check --commission`, in real time."""

import json
import signal
import subprocess

import pytest

from drivers.system.lock import hold_site
from tests.firmware.site.sites import HEAD, METER, inverter
from tests.support import fairsun, fairsun_json, wait_until


@pytest.fixture
def real_site_file(site):
    path = site.folder / "site.toml"
    path.write_text(f'name = "a"\nhal = "real"\nweb.enabled = false\n{site.lines()}')
    return path


def writes(site):
    return sum(device.writes.total() for device in site.modbus.devices.values())


@pytest.mark.timeout(600)  # half a minute, but a stalled machine brings the longer test
@pytest.mark.long
def test_a_simulated_site_passes(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(f"{HEAD}web.enabled = false\nsim.cloudiness = 0\n{inverter()}{METER}")
    findings = fairsun_json("check", path, "--commission")["findings"]
    said = [f"{each['part']}: {each['message']}" for each in findings]
    assert any(line.startswith("roof: follows") for line in said), said
    assert any(line.startswith("grid meter: its sign is right") for line in said), said
    assert said[-1] in ("roof: left as it was found.", "roof: not limited by Fairsun.")


def test_it_refuses_beside_a_daemon_in_a_dry_run_and_offline(site, real_site_file):
    def refusal(*options):
        result = fairsun("check", real_site_file, *options)
        assert result.exit_code != 0
        return result.stderr

    with hold_site(site.folder / "state"):
        assert "Another Fairsun process is running" in refusal("--commission")
    assert "leave out --offline" in refusal("--commission", "--offline")
    assert "only for --commission" in refusal("--load-w", 100)
    assert "ordinary number" in refusal("--commission", "--load-w", "nan")
    real_site_file.write_text(f"dry_run = true\n{real_site_file.read_text()}")
    assert "`dry_run` forbids" in refusal("--commission")
    assert writes(site) == 0


def test_ctrl_c_in_the_middle_of_a_step_puts_the_battery_back(site, real_site_file, spawn):
    process = spawn("check", real_site_file, "--commission", "--json", stdout=subprocess.PIPE)
    battery = site.modbus.devices[2]

    def is_charging_as_told():
        site.bench.step(0.1)
        return battery.window_w == (-1500, -1500)

    wait_until(is_charging_as_told, 120)
    for _ in range(2):
        process.send_signal(signal.SIGINT)
    findings = json.loads(process.communicate()[0])["findings"]
    assert process.returncode == 1
    assert "stopped. It was interrupted." in [each["message"] for each in findings]
    assert battery.get(124, 5) == 0  # its own mode
