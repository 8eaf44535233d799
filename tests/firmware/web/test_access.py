import json
import logging
import socket

import httpx
import pytest
from msgspec import structs

from drivers.hal import Finding
from firmware.access.rate import BURST, MAX_CALLERS, POINTS_PER_S, RateLimit
from firmware.access.tokens import Grant
from firmware.config.web import WebSettings
from firmware.web.api import ENDPOINTS
from tests.firmware.web.sites import TODAY, owner_status

SOLO = {"kind": "preferences", "policy": "solo"}
ABOUT_FLAT_1 = f"owner=flat-1&period={TODAY}"

# Each route, asked about flat-1 where it can be: what flat-2, a viewer and an admin are answered.
GUARDED = {
    "GET /api/status": ("", None, 200, 200, 200),
    "GET /api/events": ("", None, 200, 200, 200),
    "GET /api/history": (ABOUT_FLAT_1, None, 403, 403, 200),
    "GET /api/statement": (ABOUT_FLAT_1, None, 403, 403, 200),
    "GET /api/bench": ("", None, 403, 403, 200),
    "GET /api/policies": ("", None, 200, 200, 200),
    "POST /api/command": ("owner=flat-1", SOLO, 403, 403, 204),
    "POST /api/clear": ("", {}, 403, 403, 200),
    "GET /api/operator": ("", None, 403, 404, 404),
    "POST /api/operator": ("", {}, 403, 403, 403),
    "GET /api/operator/log": ("", None, 403, 404, 404),
    "POST /api/demo": ("", {}, 403, 403, 404),
    "GET /metrics": ("", None, 403, 200, 200),
}
PUBLIC = {
    "POST /api/session": ("", {"token": "wrong"}, 401),
    "DELETE /api/session": ("", None, 204),
    "GET /api/openapi.json": ("", None, 200),
    "GET /health": ("", None, 200),
    "GET /": ("", None, 200),
}


def ask(client, route, headers):
    """The answer's status and its text; of a stream, its first event."""
    method, path = route.split()
    query, body, *_ = (GUARDED | PUBLIC)[route]
    with client.stream(method, f"{path}?{query}", json=body, headers=headers) as answer:
        streaming = "event-stream" in answer.headers.get("content-type", "")
        return answer.status_code, next(
            answer.iter_lines()
        ) if streaming else answer.read().decode()


def test_the_walk_covers_every_route():
    assert {f"{each.method} {each.path}" for each in ENDPOINTS} | {"GET /"} == {*GUARDED, *PUBLIC}


def test_every_route_with_no_token_a_revoked_one_and_another_owners(serve, virtual, bearer, store):
    client = serve(virtual, require_tokens=True)
    revoked, other, viewer, admin = map(bearer, ["flat-1", "flat-2", "viewer", "admin"])
    assert ask(client, "GET /api/status", revoked)[0] == 200
    store.revoke("flat-1")
    for route, (_, _, *expected) in (GUARDED | PUBLIC).items():
        answers = [ask(client, route, headers) for headers in ({}, revoked, other, viewer)]
        wanted = [401, 401, *expected[:2]] if route in GUARDED else expected * 4
        assert [status for status, _ in answers] == wanted, route
        assert not any("flat-1" in text for _, text in answers[:3]), route
        assert "flat-1" not in answers[3][1].replace("meter of flat-1", "a device"), route
    assert owner_status(virtual, "flat-1").policy == "share"
    for route, (*_, expected) in GUARDED.items():
        assert ask(client, route, admin)[0] == expected, route
    assert owner_status(virtual, "flat-1").policy == "solo"


def test_a_gateways_token_opens_only_the_operators_routes(serve, virtual, store):
    client, secret = serve(virtual), store.create(Grant("gateway", "operator"))
    answers = {
        route: ask(client, route, {"Authorization": f"Bearer {secret}"}) for route in GUARDED
    }
    assert {route for route, (status, _) in answers.items() if status != 403} == {
        route for route in GUARDED if "/api/operator" in route
    }
    assert client.post("/api/session", json={"token": secret}).status_code == 403


def test_an_owner_cannot_work_out_the_neighbours_from_the_sites_totals(serve, virtual, bearer):
    client, own = serve(virtual, coordinator=pytest.fail), bearer("flat-2")
    (site,) = client.get("/api/status", headers=own).json()["sites"]
    assert [owner["name"] for owner in site["owners"]] == ["flat-2"]
    assert [site[key] for key in ("load_w", "grid_w", "battery", "grid")] == [None] * 4
    # An admin's answer to the same address is still in the cache.
    everyone = client.get(f"/api/history?period={TODAY}").json()
    mine = client.get(f"/api/history?period={TODAY}", headers=own).json()
    assert (everyone["owner"], mine["owner"]) == (None, "flat-2")
    assert not {"load", "import", "netting"} & mine["rows"][0]["wh"].keys()
    client.get(f"/api/statement?period={TODAY}")
    statement = client.get(f"/api/statement?period={TODAY}", headers=own).json()
    assert ([each["name"] for each in statement["owners"]], statement["meter"]) == (
        ["flat-2"],
        None,
    )


def test_a_reading_quoted_by_a_devices_health_stays_private(serve, virtual, bearer):
    quoting = [
        Finding("meter of flat-1", "ok", "7777 W in"),
        Finding("meter of flat-1", "warning", "7777 W in, but slow"),
        Finding("grid meter", "fault", "8888 W out, a minute ago"),
    ]
    virtual.site.status = structs.replace(virtual.site.status, health=quoting)
    client = serve(virtual)
    admin, viewer, owner = (
        str(client.get("/api/status", headers=bearer(who)).json()["sites"][0]["health"])
        for who in ("admin", "viewer", "flat-2")
    )
    assert [("7777" in seen, "8888" in seen) for seen in (admin, viewer, owner)] == [
        (True, True),
        (False, True),
        (False, False),
    ]
    assert "grid meter" in owner
    assert "flat-1" not in owner


def test_streams_of_different_owners_are_not_shared(serve, virtual, bearer):
    client = serve(virtual)
    for name in ("flat-1", "flat-2"):
        ask(client, "GET /api/events", {})
        _, event = ask(client, "GET /api/events", bearer(name))
        (site,) = json.loads(event.removeprefix("data: "))["sites"]
        assert [owner["name"] for owner in site["owners"]] == [name]


def test_revoking_a_token_ends_its_open_stream(serve, virtual, bearer, store):
    with serve(virtual).stream("GET", "/api/events", headers=bearer("flat-1")) as stream:
        lines = stream.iter_lines()
        assert "flat-1" in next(lines)
        store.revoke("flat-1")
        assert len(list(lines)) < 20


def test_a_damaged_token_file_admits_nobody(serve, virtual, bearer, tmp_path):
    client, admin = serve(virtual, require_tokens=True), bearer("admin")
    assert client.get("/api/status", headers=admin).status_code == 200
    (tmp_path / "state/tokens.json").write_text("{")
    assert [client.get("/api/status", headers=admin).status_code for _ in "ab"] == [401, 401]


@pytest.mark.parametrize(
    ("settings", "needed"),
    [
        ({}, False),
        ({"host": "::1"}, False),
        ({"host": "localhost"}, False),
        ({"host": "0.0.0.0"}, True),
        ({"host": "192.0.2.7"}, True),
        ({"host": "solar.example"}, True),
        ({"allowed_hosts": ("solar.example",)}, True),
    ],
)
def test_reaching_beyond_loopback_requires_tokens(settings, needed):
    assert WebSettings(**settings).needs_tokens is needed


def test_a_visitor_through_a_local_proxy_is_not_local(serve, virtual):
    client = serve(virtual)
    assert client.get("/api/status").status_code == 200
    assert client.get("/api/status", headers={"X-Forwarded-For": "192.0.2.7"}).status_code == 401


def test_only_known_host_names_are_answered(serve, virtual):
    def statuses(client, *hosts):
        return [client.get("/health", headers={"Host": host}).status_code for host in hosts]

    local, named = serve(virtual), serve(virtual, allowed_hosts=("solar.example",))
    assert statuses(local, "localhost:1", "[::1]:1", "LOCALHOST.") == [200] * 3
    assert statuses(local, "other.example", "127.0.0.1.other.example", "192.0.2.7") == [421] * 3
    assert statuses(named, "Solar.Example", "192.0.2.7:80", "other.example") == [200, 200, 421]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
    ],
)
def test_another_website_cannot_make_a_change(serve, virtual, headers, status):
    answer = serve(virtual).post("/api/command?owner=flat-1", json=SOLO, headers=headers)
    assert answer.status_code == status
    assert owner_status(virtual, "flat-1").policy == "share"


def test_a_session_is_a_cookie_that_scripts_and_other_sites_cannot_use(serve, virtual, store):
    client = serve(virtual, require_tokens=True)
    secret = store.create(Grant("phone", "owner", "flat-1"))
    cookie = client.post("/api/session", json={"token": f" {secret}\n"}).headers["set-cookie"]
    assert "HttpOnly" in cookie
    assert "SameSite=strict" in cookie
    assert client.get("/api/status").json()["owner"] == "flat-1"
    client.delete("/api/session")
    assert client.get("/api/status").status_code == 401


def test_a_change_is_logged_with_who_made_it_and_no_secret(serve, virtual, bearer, caplog):
    own = bearer("flat-1")
    with caplog.at_level(logging.INFO, "firmware"):
        serve(virtual).post("/api/command", json=SOLO, headers=own)
    assert "'flat-1' at 127.0.0.1 changed owner 'flat-1': Preferences(policy='solo'" in caplog.text
    assert own["Authorization"][-20:] not in caplog.text


def test_oversized_requests_are_refused_before_they_are_read(serve, virtual):
    client = serve(virtual)
    with socket.create_connection(("127.0.0.1", client.base_url.port), 30) as connection:
        connection.sendall(
            b"POST /api/command HTTP/1.1\r\nHost: localhost\r\n"
            b"Content-Type: application/json\r\nContent-Length: 1000000000\r\n\r\n"
        )
        assert connection.recv(100).startswith(b"HTTP/1.1 413")
    chunked = client.post(
        "/api/command", content=iter([b" " * 5000]), headers={"Content-Type": "application/json"}
    )
    assert chunked.status_code == 413
    assert client.get("/api/history?period=" + "9" * 5000).status_code == 414


@pytest.fixture
def no_refill(monkeypatch):
    """On a busy machine the allowance would return as fast as a test can spend it."""
    monkeypatch.setattr("firmware.access.rate.POINTS_PER_S", 0.0)


def test_a_hasty_caller_is_refused_and_the_others_are_not(no_refill, serve, virtual, bearer):
    client, hasty = serve(virtual), bearer("flat-1")
    answers = (client.post("/api/command", json=SOLO, headers=hasty) for _ in range(500))
    refusal = next(answer for answer in answers if answer.status_code != 204)
    assert (refusal.status_code, refusal.headers["retry-after"]) == (429, "1")
    assert client.post("/api/command", json=SOLO, headers=bearer("flat-2")).status_code == 204


def test_long_statements_use_up_the_allowance_sooner(no_refill, serve, virtual):
    client = serve(virtual)
    assert 429 in [client.get("/api/statement?period=2026").status_code for _ in range(10)]


def test_an_allowance_returns_with_time_and_quiet_callers_are_forgotten():
    now_s = 0.0
    rate = RateLimit(lambda: now_s)
    assert [rate.allows("a", BURST), rate.allows("a", 1)] == [True, False]
    now_s = 1.0
    assert [rate.allows("a", POINTS_PER_S), rate.allows("a", 1)] == [True, False]
    assert all(rate.allows(caller, 1) for caller in range(MAX_CALLERS))
    assert rate.allows("a", BURST)


def test_too_many_open_dashboards_are_refused(serve, virtual, monkeypatch):
    monkeypatch.setattr("firmware.web.api.MAX_STREAMS", 1)
    client = serve(virtual)
    with client.stream("GET", "/api/events") as stream:
        lines = stream.iter_lines()
        next(lines)
        assert ask(client, "GET /api/events", {})[0] == 429


def test_connections_that_never_finish_a_request_are_closed(serve, virtual, monkeypatch):
    client = serve(virtual)
    with client.stream("GET", "/api/events") as stream:
        monkeypatch.setattr("firmware.web.connection.SILENT_S", 0.2)
        with socket.create_connection(("127.0.0.1", client.base_url.port), 30) as dawdler:
            dawdler.sendall(b"GET / HT")
            assert dawdler.recv(100) == b""
        monkeypatch.setattr("firmware.web.connection.MAX_CONNECTIONS", 1)
        with pytest.raises(httpx.TransportError):
            client.get("/health")
        assert next(stream.iter_lines()).startswith("data:")


def test_only_the_dashboards_own_files_are_served(serve, virtual):
    client = serve(virtual)
    paths = ["/..%2Fserver.py", "/%2E%2E/settings.py", "/css", "/api/nothing"]
    assert [client.get(path).status_code for path in paths] == [404] * 4
    script = client.get("/app.js")
    assert "default-src 'self'" in script.headers["content-security-policy"]
    again = client.get("/app.js", headers={"If-None-Match": script.headers["etag"]})
    assert again.status_code == 304
