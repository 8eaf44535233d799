"""`fairsun token`, `fairsun status` and `fairsun study dashboard`."""

import json
import subprocess

import pytest

from hal_sim.demo.town import Town
from hal_sim.world.surroundings import load_surroundings
from tests.firmware.operator.rig import Rig, gateway
from tests.firmware.web.sites import AWKWARD, street
from tests.support import FAIRSUN, fairsun, fairsun_json, free_port


@pytest.fixture
def site_file(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text('name = "maple court"\nhal = "sim"\n[[owner]]\nname = "flat-1"\n')
    return path


def test_a_token_works_until_it_is_revoked_and_is_stored_hashed(serve, virtual, site_file):
    url = serve(virtual, require_tokens=True).server.url
    assert "fairsun token create" in fairsun("status", url).stderr
    secret = fairsun("token", "create", site_file, "phone", "--owner", "flat-1").stdout.strip()
    assert secret[8:] not in (site_file.parent / "state/tokens.json").read_text()
    assert fairsun_json("status", url, "--token", secret)["owner"] == "flat-1"
    (listed,) = fairsun_json("token", "list", site_file)["tokens"]
    assert (listed["name"], listed["role"], listed["owner"]) == ("phone", "owner", "flat-1")
    assert "phone" in fairsun("token", "list", site_file).stdout
    assert fairsun("token", "revoke", site_file, "phone").exit_code == 0
    assert "needs a valid token" in fairsun("status", url, "--token", secret).stderr


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["create", "new"], "--owner"),
        (["create", "new", "--owner", "flat1"], "Did you mean `flat-1`?"),
        (["create", "new", "--owner", "flat-1", "--role", "admin"], "either"),
        (["create", "wall", "--role", "admin"], "exists"),
        (["create", "a\nb", "--role", "admin"], "plain"),
        (["revoke", "wal"], "Did you mean `wall`?"),
    ],
)
def test_a_mistaken_token_command_changes_nothing(site_file, store, words, complaint):
    fairsun("token", "create", site_file, "wall", "--role", "viewer")
    before = store.tokens()
    result = fairsun("token", words[0], site_file, *words[1:])
    assert (result.exit_code, store.tokens()) == (1, before)
    assert complaint in result.stderr


def test_a_token_file_from_a_newer_version_is_left_alone(site_file):
    path = site_file.parent / "state/tokens.json"
    path.parent.mkdir()
    path.write_text('{"version": 2, "tokens": []}')
    assert "tokens.json" in fairsun("token", "create", site_file, "a", "--role", "admin").stderr
    assert path.read_text() == '{"version": 2, "tokens": []}'


def test_status_prints_the_limit_and_names_as_plain_text(serve, virtual, site_file):
    port = serve(virtual).base_url.port
    site_file.write_text(f'name = "a"\r\n[web]\r\nport = {port}', encoding="utf-16")
    printed = fairsun("status", site_file).stdout
    assert "maple court: held to 1.2 kW by" in printed
    assert AWKWARD in printed
    virtual.clock.now_s += 60
    assert "60 s old" in fairsun("status", site_file).stdout


def test_status_prints_a_coordinators_constraints(serve, virtual):
    town = Town(load_surroundings(virtual.site.config.sim))
    for _ in range(15):
        town.step()
    assert (
        "transformer T1"
        in fairsun("status", serve(coordinator=town.coordinator.status).server.url).stdout
    )


def test_status_explains_a_daemon_that_is_not_there():
    assert "Is `fairsun run` running" in fairsun("status", f"http://127.0.0.1:{free_port()}").stderr
    assert "mistyped" in fairsun("status", "http://127.0.0.1:port").stderr
    assert "no such file" in fairsun("status", "absent.toml").stderr


@pytest.mark.long
def test_the_benchmark_runs_the_real_daemon():
    short = ["--days", "1", "--dashboards", "2", "--seconds", "1", "--json"]
    result = json.loads(subprocess.check_output([*FAIRSUN, "study", "dashboard", *short]))
    assert 20 < result["first_load_kb"] < 200
    assert [each["dashboards"] for each in result["lateness"]] == [0, 2]


def test_status_and_metrics_name_each_limit_of_a_street_and_of_an_operator(serve, tmp_path):
    rig = Rig(tmp_path, gateway())
    rig.send(b"{}")
    rig.run(10)
    client = serve(rig.virtual, coordinator=street)
    output = " ".join(fairsun("status", client.server.url).output.split())
    assert "export by gateway 1.50 1.50 fallback" in output
    assert "export on L2 of transformer T1 binding 50.00 kVA 50.00 kVA 40 %" in output
    assert "import on transformer T2 slack 12.00 kW 80.00 kW" in output
    assert "site-1 0.90 0.50 33 % 1 " in output
    assert "feeder F1 binding - - 1.00" in output
    metrics = client.get("/metrics").text
    assert 'limit_ratio{constraint="T1",quantity="export",unit="VA",phase="1"} 0.42' in metrics
    assert 'operator_limit_watts{site="test",source="gateway",kind="export"} 1500' in metrics
    assert 'operator_refused_total{site="test",reason="malformed"} 1' in metrics
