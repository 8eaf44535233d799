"""A limit on import, in closed loop with the simulated world."""

import pytest

from firmware.values.limits import Limit
from tests.firmware.site.sites import METER, inverter, steady_site


class Listening:
    kind = "import"

    def __init__(self, limit_w):
        self.limit_w = limit_w

    def allowance(self, now_s, utc_s, offered_w):
        self.offered_w = offered_w
        return Limit(self.limit_w, "a test")

    def record(self, utc_s, step_s, offered_w, delivered_w, *, offer_is_floor=False):
        self.delivered_w = delivered_w


def test_each_source_is_offered_the_import_that_the_earlier_ones_leave():
    first, second = Listening(700), Listening(5000)
    virtual, _ = steady_site(inverter(), METER, sun_w_m2=0, more_limits=[first, second])
    virtual.run(60)
    assert (first.offered_w, second.offered_w) == pytest.approx((1000, 700), abs=1)
    assert second.delivered_w == pytest.approx(1000)
    assert virtual.site.status.export_limit is None
