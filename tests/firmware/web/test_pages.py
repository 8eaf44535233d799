"""The dashboard in Chromium: against the running demo, and against a site that a test controls."""

import re
import subprocess

import pytest
from playwright.sync_api import expect

from drivers.hal import Finding
from firmware.access.tokens import Grant
from hal_sim.devices.faults import PartFault
from tests.firmware.control.test_batteries import NIGHT, SITE
from tests.firmware.operator.rig import RIPPLE, Rig, gateway
from tests.firmware.site.sites import owner, steady_site
from tests.firmware.web.sites import AWKWARD, make_site, run, street, town
from tests.support import FAIRSUN, free_port, is_listening, wait_until


@pytest.fixture(scope="module")
def demo(browser):
    port = free_port()
    command = [*FAIRSUN, "demo", "--port", str(port), "--speed", "30"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: is_listening(port) or process.poll() is not None, timeout_s=120)
            yield f"http://127.0.0.1:{port}/"
        finally:
            process.kill()


def card(page, title):
    return page.get_by_role("region", name=title)


def open_tab(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name).click()


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_the_site_page_loads_small_and_offline_and_is_read_by_keyboard(page, demo):
    requests = []
    page.on("requestfinished", lambda request: requests.append(request))
    page.goto(demo)
    expect(card(page, "Today")).to_contain_text(re.compile(r"Available[\d.]+\skWh"))
    history = card(page, "History")
    expect(history).to_contain_text("Saved€")
    sizes = [request.sizes() for request in list(requests)]
    assert 20_000 < sum(s["responseHeadersSize"] + s["responseBodySize"] for s in sizes) < 200_000
    assert all(request.url.startswith(demo) for request in requests)
    expect(
        page.get_by_role("img", name=re.compile("Solar .*Homes .*Battery .*Grid"))
    ).to_be_visible()

    history.get_by_role("button", name="Day").press("Enter")
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    page.keyboard.press("Space")
    expect(history).to_contain_text("Jan")
    history.get_by_role("button", name="Day").press("Enter")
    history.get_by_role("button", name="Previous period").press("Enter")
    expect(history).to_contain_text("16 Jun 2026")
    expect(history).to_contain_text("06:00")
    history.get_by_role("group", name="Arrow keys").press("End")
    page.keyboard.press("ArrowLeft")
    expect(history.locator(".legend")).to_contain_text("22:00")
    with page.expect_download() as download:
        history.get_by_role("link", name="CSV").press("Enter")
    assert len(download.value.path().read_text().splitlines()) == 1 + 96

    page.get_by_role("combobox", name="Site").select_option(index=2)
    expect(card(page, "Right now")).not_to_contain_text("Battery")


def test_an_owner_changes_their_choices_and_opens_a_statement(page, demo):
    page.goto(demo)
    card(page, "Owners").get_by_role("link", name="Flat 3").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("Flat 3")
    page.get_by_role("radio", name="Solo").check()
    page.get_by_label("Keep in reserve").fill("30")
    page.get_by_label("First day").fill("2026-07-10")
    page.get_by_label("Last day").fill("2026-07-01")
    page.get_by_role("button", name="Save").click()
    expect(page.locator(".outcome.fault")).to_contain_text("away")
    page.get_by_label("Last day").fill("2026-07-20")
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_text("Saved.")).to_be_visible()

    page.get_by_role("combobox", name="Owner").select_option("Flat 1")
    expect(page.get_by_label("First day")).to_have_value("")
    expect(page.get_by_role("radio", name="Solo")).not_to_be_checked()
    page.go_back()
    expect(page.get_by_role("radio", name="Solo")).to_be_checked()
    expect(page.get_by_label("Keep in reserve")).to_have_value("30")
    expect(page.get_by_label("Last day")).to_have_value("2026-07-20")
    with page.expect_popup() as popup:
        page.get_by_role("link", name="Statement for June").click()
    expect(popup.value.locator("body")).to_contain_text("Flat 3")


def test_a_visitor_upsets_the_demo_and_sees_each_response(page, demo):
    page.goto(demo)
    page.get_by_label("Transformer").fill("500")
    expect(page.get_by_text(re.compile(r"Held to 0\.\d kW by transformer T1"))).to_be_visible()
    open_tab(page, "Grid")
    expect(card(page, "Constraints")).to_contain_text(re.compile(r"Export.* of 500\sW"))
    expect(card(page, "Fairness").get_by_role("listitem")).to_have_count(3)

    page.get_by_role("button", name="Cut the network").click()
    expect(page.get_by_text("Offline: sites keep to their fallback")).to_be_visible()
    page.get_by_role("button", name="Cut the network").click()
    page.get_by_label("Transformer").press("End")
    expect(page.get_by_text("Sharing out the room")).to_be_visible()

    open_tab(page, "Bench")
    expect(page.get_by_role("list", name="Panel relays").get_by_role("listitem")).to_have_count(4)
    expect(page.get_by_role("img", name="Peaks: 1")).to_be_visible()
    page.get_by_role("button", name="Shade a panel").click()
    expect(page.get_by_role("img", name="Peaks: 2")).to_be_visible()

    open_tab(page, "Site")
    page.get_by_role("button", name="Pass a cloud").click()
    expect(page.get_by_role("button", name="Pass a cloud")).to_have_attribute(
        "aria-pressed", "true"
    )
    expect(page.locator(".node.sun .value")).to_have_text(re.compile(r"^[0-4]\.\d\skW"))


def test_every_page_fits_a_small_phone_in_light_and_dark(page, demo):
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    page.goto(demo)
    for name in ("Site", "Owners", "Bench", "Grid"):
        open_tab(page, name)
        expect(page).to_have_title(re.compile(f"^{name}"))
        expect(page.get_by_text("Loading")).to_have_count(0)
        assert fits(page), name
    expect(page.locator("body")).to_have_css("background-color", "rgb(14, 18, 25)")
    page.get_by_role("button", name="light and dark").click()
    expect(page.locator("body")).to_have_css("background-color", "rgb(246, 244, 239)")


def test_an_owner_signs_in_sees_only_their_share_and_is_shut_out_when_revoked(
    page, serve, virtual, store
):
    secret = store.create(Grant("phone", "owner", AWKWARD))
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(serve(virtual, require_tokens=True).server.url)
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("unknown or revoked")
    page.get_by_label("Token").fill(secret)
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text(AWKWARD)
    expect(card(page, "Savings")).to_contain_text("June 2026")
    assert fits(page)
    assert page.locator("main img").count() == page.get_by_role("navigation").count() == 0
    assert "flat-1" not in page.content()
    store.revoke("phone")
    expect(page.get_by_role("heading", level=1)).to_have_text("Sign in")


def test_a_coordinator_alone_shows_a_large_grids_worst_first(page, serve):
    page.goto(serve(coordinator=lambda: town(500)).server.url)
    first = card(page, "Constraints").get_by_role("listitem").first
    expect(first).to_contain_text("Transformer T0Sensor lost")
    expect(card(page, "Constraints")).to_contain_text("880 quieter")
    expect(card(page, "Fairness")).to_contain_text("99.8 points")


def test_the_grid_page_says_which_limit_binds_and_what_that_leaves_a_site(page, serve):
    page.goto(serve(coordinator=street).server.url)
    expect(page.get_by_role("main")).to_contain_text(
        "Phase L2 of transformer T1 and the voltage on feeder F1 hold sites back"
    )
    expect(card(page, "Constraints").get_by_role("listitem")).to_contain_text(
        [
            re.compile(r"Phase L2 of .* full .* export up to 40\s% .*on L250\.0\skVA of 50\.0"),
            re.compile(r"The voltage on feeder F1 is at its limit.*twice.*252\.9\sV of 253\.0\sV"),
            re.compile(r"Has roomIt hands out its room.*Import12\.0\skW of 80\.0\skW"),
        ]
    )
    expect(card(page, "Constraints")).not_to_contain_text("4.87")
    expect(card(page, "The last moments")).to_contain_text(re.compile(r"kVA.*Export on L2Limit"))


def test_a_lone_site_shows_its_operators_limits_and_an_owner_no_flow(page, serve, store, tmp_path):
    rig = Rig(tmp_path, owner("a"), RIPPLE, gateway(), closed=["K2"])
    rig.order(600, export_w=1200, reference=AWKWARD)
    rig.run(20)
    page.set_viewport_size({"width": 360, "height": 740})
    client = serve(rig.virtual)
    page.goto(client.server.url)
    open_tab(page, "Grid")
    limits = card(page, "The grid operator's limits")
    expect(page.get_by_role("main")).to_contain_text(re.compile(r"site export up to 1\.2\skW\."))
    expect(limits).to_contain_text(re.compile(r"Kept.*another 10\smin.*Export1\.2\skW of 1\.2"))
    expect(limits).to_contain_text(AWKWARD)
    assert fits(page)
    with page.expect_download() as download:
        limits.get_by_role("link", name="Log").click()
    assert "K2 closed" in download.value.path().read_text()
    rig.closed = frozenset()
    rig.run(5)
    expect(limits).to_contain_text("This is the safe limit, as no row has all contacts open")

    secret = store.create(Grant("phone", "owner", "a"))
    page.request.post(f"{client.server.url}/api/session", data={"token": secret})
    page.reload()
    expect(limits).to_contain_text(re.compile(r"The site may export up to 1\.2\skW"))
    expect(limits).not_to_contain_text(re.compile("Kept|Not measured|Log"))
    seen = page.request.get(f"{client.server.url}/api/status").json()["sites"][0]["operator"]
    assert {(each["flow_w"], each["is_within"]) for each in seen["limits"]} == {(None, None)}


def test_a_days_chart_follows_the_clock_changes(page, serve):
    page.goto(serve().server.url)
    slots = page.evaluate(
        """async () => {
            const { slotsOf } = await import("./lib/calendar.js");
            return ["2026-03-29", "2026-10-25"].map((day) => slotsOf(day, "Europe/Oslo").length);
        }"""
    )
    assert slots == [92, 100]


def test_faults_unknowns_and_stale_data_look_like_what_they_are(page, serve):
    virtual = make_site(owners=(), battery_tables=None, meter=None)
    virtual.site.health_sources.append(
        lambda: Finding("roof", "fault", "Silent.", "Check the cable.")
    )
    run(virtual, 1)
    port = free_port()
    server = serve(virtual, port=port).server
    page.clock.install()
    page.goto(server.url)
    expect(card(page, "Health")).to_contain_text("Silent.Check the cable.")
    expect(page.locator(".node.grid .value")).to_have_text("\N{EN DASH}")
    expect(page.locator("main .cards")).to_have_css("filter", "none")

    virtual.clock.now_s += 60
    expect(page.get_by_role("alert")).to_contain_text("stopped reporting")
    expect(page.locator("main .cards")).to_have_css("filter", "grayscale(1)")
    run(virtual, 1)
    expect(page.get_by_role("alert")).to_be_empty()

    server.close()
    page.clock.fast_forward(10_000)
    expect(page.get_by_role("alert")).to_contain_text("No word from Fairsun")
    serve(virtual, port=port)
    expect(page.get_by_role("alert")).to_be_empty()


def test_each_of_several_batteries_is_on_the_page_and_in_the_metrics(page, serve):
    virtual, _ = steady_site(*SITE, **NIGHT)
    run(virtual, 10)
    virtual.devices["small"].fault = PartFault("silent")
    run(virtual, 10)
    client = serve(virtual)
    page.goto(client.server.url)
    rows = page.get_by_role("list", name="Batteries").get_by_role("listitem")
    expect(rows).to_have_text([re.compile(r"big50\s?% · .*W discharging"), "smallno reading"])
    metrics = client.get("/metrics").text
    assert 'fairsun_battery_unit_charge_ratio{site="test",battery="big"} 0.5' in metrics
    assert 'battery="small"' not in metrics
