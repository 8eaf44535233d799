"""What a round's pricing knows of every limit. All is in watts, also for volts and VA."""

import math
from typing import NamedTuple

import numpy as np

from firmware.grid.coordinator.gauges import Readings
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.reports import Reported, report_period_s
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.response import MAX_LOG_CATCH_UP
from firmware.grid.tree import Flags, Floats

# The least `scale_w`, as a part of the rating below, for a constraint that allows little backflow.
# Less makes its bands narrower than the noise; more gives up export to a wider margin.
_MIN_SCALE = 0.2
# A limit with less headroom than this part of `scale_w` counts as full. Narrower is lost in meter
# noise; wider stops the ceiling's rise with capacity still unused.
FULL_BAND = 0.03
_PENDING_PERIODS = 4  # for which a report of a soft start counts; fewer is upset by lost ones


class PricingInputs(NamedTuple):
    headroom_w: Floats  # capacity less margin, flow and `pending_w`; NaN while blind
    pending_w: Floats  # given to sites whose soft starts have not yet taken it up
    capacity_w: Floats  # 0 where unknown
    weight_w: Floats  # the installed weight: the sum of the utility weights below it
    scale_w: Floats
    fallback_w: Floats
    safe_level: Floats  # it holds with every array in full sun and no load; 0 if none is known to
    is_new: Flags  # the reading is not the last round's
    is_late: Flags  # it is so old that it may lower a level, but not raise one
    # For a voltage: whether its level holds any site back, and what the sites could add at once.
    holds_sites: Flags
    hidden_w: Floats

    @property
    def is_full(self) -> Flags:
        """Where flow is at its aim, within `FULL_BAND`. A blind limit is not."""
        return np.asarray(np.abs(self.headroom_w) < FULL_BAND * self.scale_w)


def scale_w(capacity_w: Floats, rated_w: Floats) -> Floats:
    """Return what a limit's margin and bands are parts of: as a rule, its capacity."""
    return np.maximum(capacity_w, _MIN_SCALE * rated_w + 1)


def pricing_inputs(
    settings: GridSettings, layout: Layout, readings: Readings, reported: Reported
) -> PricingInputs:
    """Work out each limit's headroom (rate control, eq. 16) and installed weight."""
    capacity_w = np.nan_to_num(readings.capacity_w)
    scales_w = scale_w(capacity_w, layout.limit_rated_w)
    aim_w = capacity_w - settings.margin * scales_w
    places = reported.nodes, reported.phases
    is_fresh = reported.age_s < _PENDING_PERIODS * report_period_s(layout.arrays)
    pending_w = np.where(
        layout.is_import,
        layout.below(*places, reported.pending_import_w * is_fresh),
        layout.below(*places, reported.pending_export_w * is_fresh),
    )
    pending_w = np.minimum(pending_w, scales_w)  # no more can have been given out
    headroom_w = aim_w - readings.flow_w - pending_w
    weight_w = layout.limit_weight_w
    if layout.weighting == "offer":
        # A site that has not reported may be using the largest weight that it can.
        reporting_w = layout.below(*places, reported.rated_w * reported.weight)
        silent_w = np.maximum(weight_w - reporting_w, 0.0) * math.exp(MAX_LOG_CATCH_UP)
        offers_w = layout.below(*places, reported.utility_weight_w) + silent_w
        weight_w = np.where(layout.is_import, weight_w, offers_w)
    weight_w = np.maximum(weight_w, 1e-3)
    safe_w = np.where(layout.is_import | ~layout.is_watts, 0.0, aim_w - layout.uncontrolled_w)
    return PricingInputs(
        headroom_w=headroom_w,
        pending_w=pending_w,
        capacity_w=capacity_w,
        weight_w=weight_w,
        scale_w=scales_w,
        fallback_w=readings.fallback_w,
        safe_level=np.maximum(safe_w, 0.0) / weight_w,
        holds_sites=layout.below(*places, reported.held_by_voltage * is_fresh) > 0,
        hidden_w=layout.below(*places, reported.hidden_w * is_fresh),
        is_late=readings.age_s > settings.sensor_timeout_s / 2,
        is_new=readings.is_new,
    )
