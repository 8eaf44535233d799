import csv
import io
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest
from openapi_schema_validator import OAS31Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from drivers.errors import FairsunError
from drivers.hal import Finding
from firmware.web.views import MOST_ROWS, STALE_S
from tests.firmware.operator.rig import gateway
from tests.firmware.site.sites import config_of, inverter
from tests.firmware.web.sites import AWKWARD, TODAY, make_site, owner_status, run, town
from tests.support import fairsun_json, need_program

CSV = {"format": "csv"}


def samples(client, **options):
    families = text_string_to_metric_families(client.get("/metrics", **options).text)
    return {
        (sample.name.removeprefix("fairsun_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_the_status_balances_and_names_the_binding_limit(serve, virtual):
    (site,) = serve(virtual).get("/api/status").json()["sites"]
    supply_w = site["solar_w"] + site["battery"]["power_w"] + site["grid_w"]
    assert supply_w == pytest.approx(site["load_w"], abs=5)
    assert site["binding"].startswith("held to 1.2 kW by")
    assert [owner["name"] for owner in site["owners"]] == ["flat-1", "flat-2", AWKWARD]


def test_the_description_is_valid_openapi_and_answers_follow_it(serve, tmp_path):
    operator = config_of(inverter(), gateway()).operator
    virtual = make_site(operator=operator, state_dir=tmp_path)
    client = serve(virtual, coordinator=lambda: town(3))
    document = client.get("/api/openapi.json").json()
    validate(document)
    checked = 0
    for path, methods in document["paths"].items():
        success = methods.get("get", {}).get("responses", {}).get("200", {})
        if described := success.get("content", {}).get("application/json"):
            required = [p["name"] for p in methods["get"].get("parameters", []) if p["required"]]
            answer = client.get(path, params=dict.fromkeys(required, TODAY))
            schema = described["schema"] | {"components": document["components"]}
            OAS31Validator(schema).validate(answer.raise_for_status().json())
            checked += 1
    assert checked == 9


def test_history_adds_up_at_every_resolution_and_across_owners(serve, virtual):
    client = serve(virtual)

    def solar_wh(**query):
        rows = client.get("/api/history", params={"period": "2026", **query}).json()["rows"]
        return sum(row["wh"]["solar"] for row in rows)

    booked = pytest.approx(virtual.site.ledger.lifetime().site.solar_uwh / 1e6, abs=0.01)
    assert solar_wh(by="year") > 1
    assert [solar_wh(by=by) for by in ("day", "month", "year")] == [booked] * 3
    assert solar_wh(by="slot", period=TODAY) == booked
    assert sum(solar_wh(owner=name) for name in ("flat-1", "flat-2", AWKWARD)) == booked


def test_history_as_csv_is_dated_in_the_sites_zone(serve):
    client = serve(make_site(timezone="Asia/Kolkata"))
    query = {"period": TODAY, "by": "slot"}
    (expected,) = client.get("/api/history", params=query).json()["rows"]
    (row,) = csv.DictReader(io.StringIO(client.get("/api/history", params=query | CSV).text))
    assert row["start"] == f"{TODAY}T16:00:00+05:30"
    assert float(row["export_wh"]) == expected["wh"]["export"]
    assert Decimal(row["saving"]) == Decimal(expected["saving"])


def test_a_name_stays_text_in_statements_and_metrics(serve, virtual):
    client, query = serve(virtual), {"owner": AWKWARD, "period": TODAY}
    table = client.get("/api/statement", params=query | CSV).text
    named = [cell for row in csv.reader(io.StringIO(table)) for cell in row if AWKWARD in cell]
    assert named
    assert not any(cell.startswith("=") for cell in named)
    printable = client.get("/api/statement", params=query | {"format": "html"})
    assert "&lt;img src=x&gt;" in printable.text
    assert "<img" not in printable.text
    assert "default-src 'none'" in printable.headers["content-security-policy"]
    assert ("owner_stored_joules", "maple court", AWKWARD) in samples(client)


@pytest.mark.parametrize(
    ("address", "status", "words"),
    [
        ("/api/history", 400, "period"),
        ("/api/history?period=2026-13", 400, "2026-13"),
        ("/api/history?period=0001", 400, "dates"),
        ("/api/history?period=2026&by=slot", 400, "at most"),
        ("/api/history?period=2026&by=week", 400, "week"),
        ("/api/history?period=2026&onwer=flat-1", 400, "onwer"),
        ("/api/history?period=2026&owner=flat-9", 404, "flat-9"),
        ("/api/history?period=2026&owner=", 404, "No owner"),
        ("/api/statement?period=2026&site=maple", 404, "maple court"),
    ],
)
def test_a_bad_question_is_told_what_is_wrong(serve, virtual, address, status, words):
    answer = serve(virtual).get(address)
    assert answer.status_code == status
    assert words in answer.json()["error"]


def test_a_bad_command_is_explained_and_changes_nothing(serve, virtual):
    client, headers = serve(virtual), {"Content-Type": "application/json"}
    for body, words in [
        (b'{"kind": "preferences", "policy": "sollo", "reserve": 0.5}', "solo"),
        (b'{"kind": "preferences", "reserve": 50}', "reserve"),
        (b'{"kind": "preferences", "reserve": NaN}', "malformed"),
        (b'{"kind": "preferences", "away_from": "1/2/2026"}', "away_from"),
        (b'{"kind": "drive", "charge_w": 5}', "duration_s"),
        (b'{"kind": "preferences", "policy": "\xff"}', "expected"),
        (b'{"x": ' + b"[" * 4000, "expected"),
        (b"", "expected"),
    ]:
        answer = client.post("/api/command?owner=flat-1", content=body, headers=headers)
        assert answer.status_code == 400
        assert words in answer.json()["error"]
    assert "owner" in client.post("/api/command", json={"kind": "resume"}).json()["error"]
    assert owner_status(virtual, "flat-1").reserve == 0


def test_a_remote_drive_expires_back_to_the_policy(serve, virtual):
    drive = {"kind": "drive", "duration_s": 5, "charge_w": 100}
    serve(virtual).post("/api/command?owner=flat-1", json=drive).raise_for_status()
    run(virtual, 1)
    assert owner_status(virtual, "flat-1").command_left_s > 0
    run(virtual, 5)
    assert owner_status(virtual, "flat-1").command_left_s is None


def test_metrics_match_the_status_and_a_viewer_gets_no_owner(serve, virtual, bearer):
    client, status = serve(virtual, coordinator=lambda: town(3)), virtual.site.status
    found = samples(client)
    assert found["power_watts", "maple court", "solar"] == status.solar_w
    assert (
        found["owner_power_watts", "maple court", "flat-1", "demand"] == status.owners[0].demand_w
    )
    solar_j = virtual.site.ledger.lifetime().site.solar_uwh * 0.0036
    assert found["energy_joules_total", "maple court", "solar"] == pytest.approx(solar_j, abs=1)
    assert ("constraint_export_watts", "T0") not in found
    assert found["constraint_export_watts", "T2"] == 2
    assert not any("owner" in key[0] for key in samples(client, headers=bearer("viewer")))


def test_a_stalled_cycle_shows_as_stale_everywhere(serve, virtual):
    client = serve(virtual)
    assert client.get("/health").status_code == 200
    virtual.clock.now_s += STALE_S + 1
    assert client.get("/api/status").json()["sites"][0]["stale"]
    health = client.get("/health")
    assert (health.status_code, health.json()) == (503, {"status": "stale"})
    assert {key[0] for key in samples(client) if "joules" not in key[0]} == {"status_age_seconds"}


def test_health_fails_on_a_fault_and_before_the_first_cycle(serve, virtual):
    client = serve(virtual)
    virtual.site.health_sources.append(lambda: Finding("battery", "fault", "Silent."))
    run(virtual, 1)
    assert client.get("/health").json() == {"status": "fault"}
    virtual.site.status = None
    assert client.get("/health").json() == {"status": "starting"}
    assert client.get("/api/status").json()["sites"] == []


def test_a_coordinator_alone_streams_its_most_pressing_rows(serve):
    client = serve(coordinator=lambda: town(2000))
    assert len(client.get("/api/status").json()["coordinator"]["constraints"]) == 2000
    assert client.get("/api/history?period=2026").status_code == 404
    with client.stream("GET", "/api/events") as stream:
        event = next(stream.iter_lines())
    assert f'"left_out":{2 * (2000 - MOST_ROWS)}' in event
    assert all(f'"{name}"' in event for name in ("blind", "T999", "site-0", "site-1999"))


def test_a_port_in_use_is_named(serve, virtual):
    port = serve(virtual).base_url.port
    with pytest.raises(FairsunError, match=f"Port {port} is in use"):
        serve(virtual, port=port)


def test_https_with_the_sites_own_certificate(serve, virtual, tmp_path):
    key, cert = tmp_path / "key.pem", tmp_path / "cert.pem"
    with pytest.raises(FairsunError, match="tls_cert"):
        serve(virtual, tls_cert=cert, tls_key=key)
    recipe = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=solar.example"
    command = [need_program("openssl"), *recipe.split(), "-keyout", key, "-out", cert]
    subprocess.run(command, check=True, capture_output=True)
    url = serve(virtual, tls_cert=cert, tls_key=key).base_url
    assert url.scheme == "https"
    site_file = tmp_path / "site.toml"
    site_file.write_text(
        f'name = "a"\n[web]\nport = {url.port}\ntls_cert = "cert.pem"\ntls_key = "key.pem"'
    )
    assert fairsun_json("status", site_file)["sites"][0]["name"] == "maple court"


def test_a_command_that_waits_for_the_disk_holds_up_no_other_request(serve, virtual, monkeypatch):
    is_waiting, is_freed = threading.Event(), threading.Event()

    def submit(*_):
        is_waiting.set()
        is_freed.wait(60)
        raise FairsunError("The disk is full.")

    monkeypatch.setattr(virtual.site, "submit", submit)
    client = serve(virtual)
    with ThreadPoolExecutor(1) as pool:
        sent = pool.submit(client.post, "/api/command?owner=flat-1", json={"kind": "resume"})
        try:
            assert is_waiting.wait(30)
            assert client.get("/api/status").status_code == 200
            assert not sent.done()
        finally:
            is_freed.set()
    assert sent.result().json() == {"error": "The disk is full."}
