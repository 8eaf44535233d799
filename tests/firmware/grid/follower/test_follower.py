import re
from collections import Counter
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.errors import FairsunError
from drivers.hal import Message
from firmware.grid.follower.window import EnergyWindow
from firmware.grid.messages import Gossip, Price, Reader, Report
from firmware.grid.settings import FollowerSettings
from hal_sim.devices.bus import MemoryBroker
from hal_sim.devices.direct import VirtualClock
from tests.firmware.grid.rig import UTC_S, follower, price
from tests.support import ROOT

TOPIC = "fairsun/grid/price/T1"


class Site:
    """A 4 kW site, whose clock is nowhere near the coordinator's."""

    def __init__(self, retained=None):
        self.clock = VirtualClock(987_654.0)
        broker = MemoryBroker(self.clock)
        self.bus = broker.connect()
        if retained:
            self.bus.publish(TOPIC, retained, retain=True)
        self.follower = follower(broker.connect(), self.clock)

    def second(self, *payloads, topic=TOPIC):
        self.clock.now_s += 1
        for payload in payloads:
            self.bus.publish(topic, payload)
        self.limit = self.follower.allowance(self.clock(), UTC_S, 4000)
        return self.limit and self.limit.power_w


def following():
    site = Site()
    site.second(price(10))
    assert site.second(price(11)) == 2000
    return site


def test_the_allowance_is_weight_over_summed_price_and_names_what_binds():
    site = following()
    assert site.second(price(12, (1.5, 2.5))) == 1000
    assert site.limit.source == "transformer T1"
    assert site.second(price(13, (4.0, 0.0))) == 1000
    assert site.limit.source == "feeder F1"
    assert site.second(price(14, (0.0, 0.0))) is None


def test_prices_for_other_constraints_are_not_even_heard():
    site = following()
    assert site.second(price(12, (8.0,)), topic="fairsun/grid/price/T2") == 2000
    assert site.follower.status().dropped == {}


@pytest.mark.parametrize("last", [0.0, 2.0, 100.0])
@pytest.mark.parametrize("lifetime_s", [9, 1e9])
def test_without_prices_the_site_ramps_to_its_fallback_in_time_for_a_slow_inverter(
    last, lifetime_s
):
    site = following()
    held_w = site.second(price(12, (last,), lifetime_s=lifetime_s))
    limits_w = [site.second() for _ in range(12)]
    assert limits_w[:8] == [held_w] * 8
    assert min(held_w or 4000, 500) < limits_w[9] < max(held_w or 4000, 500)
    assert limits_w[-1] == 500
    assert site.follower.status().state == "fallback"
    assert "No fresh price for T1" in site.follower.health().message


BAD = {
    "malformed": [
        b"",
        b"\xff\xfe",
        b"[" * 50_000,
        b'{"run": "\xff"}',
        price(12, (float("nan"),)),
        price(12, (float("inf"),)),
        price(12, (0.1,)).replace(b"0.1", b"1e999"),
        price(12, ("0.1",)),
        price(12, (0.1,), lifetime_s=-1),
        price(12, (0.1,), weighting="mine"),
    ],
    "oversized": [price(12, (0.1,), padding="x" * 70_000)],
    "version": [price(12, (0.1,), v=2)],
    "replayed": [price(11, (0.1,)), price(3, (0.1,))],
    "expired": [price(12, (0.1,), sent_s=1)],
    "invalid": [
        price(12, (-1.0,)),
        price(12, (3.0, -2.9)),
        price(12, (), path=[]),
        price(12, (0.1,), path=[]),
        price(12, (0.1,), constraint="T2"),
    ],
}


@pytest.mark.parametrize(
    ("reason", "payload"),
    [
        pytest.param(reason, payload, id=f"{reason}-{number}")
        for reason, payloads in BAD.items()
        for number, payload in enumerate(payloads)
    ],
)
def test_a_bad_price_is_counted_and_neither_raises_nor_prolongs_the_limit(reason, payload):
    site = following()
    assert site.second(payload) == 2000
    assert site.follower.status().dropped == {reason: 1}
    assert [site.second(payload) for _ in range(11)][-1] == 500


@given(st.integers(0, 130), st.binary(max_size=3))
def test_a_damaged_price_never_crashes_the_site(place, damage):
    site, good = following(), price(12, fair_fraction=0.5, weighting="offer")
    limit_w = site.second(good[:place] + damage + good[place + 1 :])
    assert limit_w is None or 0 <= limit_w < 1e16


def test_a_retained_price_is_not_fresh():
    site = Site(retained=price(5, (0.0,)))
    assert site.second() == 500
    assert site.follower.status().dropped == {"retained": 1}


def test_a_lone_price_from_an_unknown_run_may_lower_the_limit_but_not_raise_it():
    assert Site().second(price(5, (0.0,))) == 500
    assert Site().second(price(5, (40.0,))) == 100


def test_replaying_an_earlier_run_raises_nothing_even_after_the_coordinator_has_gone():
    site = following()
    for number in range(30):
        site.second(price(number, run="r2"))
    assert max(site.second(price(number, (0.1,))) for number in range(1, 40)) == 2000
    assert site.limit.power_w == 500


def test_prices_that_sat_in_a_queue_expire_by_their_own_age():
    site = following()
    for _ in range(20):
        site.second()
    assert site.second(*(price(number) for number in range(12, 20))) == 500
    assert site.second(price(33)) == 2000


def test_of_two_coordinators_the_stricter_is_obeyed_and_the_clash_is_shown():
    site = following()
    for number in range(12, 15):
        assert site.second(price(number), price(number, (0.5,), run="other")) == 2000
    assert "Two coordinators" in site.follower.health().message


def test_a_flood_of_runs_is_bounded_and_does_not_displace_the_real_one():
    site = following()
    site.second(*(price(1, (0.1,), run=f"x{number}") for number in range(100)))
    assert site.second(price(13, (4.0,))) == 1000
    assert site.follower.status().dropped == {"crowded": 85}


def test_a_site_reports_only_when_asked_and_only_what_it_has_measured():
    site, reports = following(), []
    site.bus.subscribe("fairsun/site/#", reports.append)
    site.follower.record(UTC_S, 1, 4000, 2000)
    site.second(price(12))
    assert reports == []
    for number in range(13, 30):
        site.second(price(number, report_s=1))
    assert [message.topic for message in reports] == ["fairsun/site/a/report"] * 3


def test_a_site_that_cannot_tell_its_offer_is_warned_only_where_offers_count():
    site = following()
    site.follower.record(UTC_S, 1, 2200, 2000, offer_is_floor=True)
    assert site.follower.health().level == "ok"
    site.second(price(12, report_s=5, needs_offers=True))
    assert "`reference`" in site.follower.health().remedy


def at(text, zone=UTC):
    return datetime.fromisoformat(text).replace(tzinfo=zone).timestamp()


@pytest.mark.parametrize(
    ("settings", "first", "last", "next_"),
    [
        ({}, "2026-03-01 00:00", "2026-03-31 23:59", "2026-04-01 00:00"),
        ({"billing_day": 15}, "2025-12-15 00:00", "2026-01-14 23:59", "2026-01-15 00:00"),
        ({"window": "week"}, "2026-03-23 00:00", "2026-03-29 23:59", "2026-03-30 00:00"),
        ({"window": "day"}, "2026-10-25 00:00", "2026-10-25 23:59", "2026-10-26 00:00"),
    ],
)
def test_the_billing_window_follows_the_local_calendar_and_survives_a_restart(
    settings, first, last, next_
):
    zone = ZoneInfo("Europe/Copenhagen")
    window, restarted = (
        EnergyWindow(FollowerSettings(constraint="T1", **settings), zone) for _ in range(2)
    )
    window.add(at(first, zone), 3600, 1000, 200)
    restarted.restore(window.save())
    restarted.add(at(last, zone), 3600, 1000, 600)
    assert restarted.fraction == pytest.approx(0.4)
    restarted.move_to(at(next_, zone))
    assert restarted.fraction is None


@pytest.mark.parametrize("wrong", ["1970-01-02", "2099-01-01"])
def test_a_wrong_clock_does_not_cost_the_window(wrong):
    window = EnergyWindow(FollowerSettings(constraint="T1"), UTC)
    window.add(at("2026-03-10"), 3600, 1000, 400)
    window.add(at(wrong), 60, 1000, 1000)
    window.move_to(at("2026-03-11"))
    assert window.fraction == pytest.approx(0.4)


def test_the_first_stored_form_of_the_window_still_opens_and_damage_is_refused():
    window = EnergyWindow(FollowerSettings(constraint="T1"), UTC)
    window.restore(b"\x82\xa7version\x01\xa7windows\x81\xaa2026-03-01\x92\x64\x19")
    window.move_to(at("2026-03-11"))
    assert window.fraction == 0.25
    with pytest.raises(FairsunError, match="damaged"):
        window.restore(window.save()[:-3])


def test_the_documented_messages_are_valid():
    samples = re.findall(r"```json\n(.*?)```", (ROOT / "docs/grid-messages.md").read_text(), re.S)
    for kind, sample in zip((Price, Report, Gossip), samples, strict=True):
        assert Reader(kind, Counter()).read(Message("topic", sample.encode()))
