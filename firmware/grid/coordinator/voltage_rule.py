"""Moves the level of a voltage limit, with no model of the network.

One phase's export moves the other phases' volts, so a secant says little. But the sites report, so
it is known whom the level holds back, and how much export a passing cloud is hiding.
"""

import numpy as np

from firmware.grid.coordinator.gauges import VOLTAGE_RISE
from firmware.grid.coordinator.history import Feedback
from firmware.grid.coordinator.inputs import PricingInputs
from firmware.grid.tree import Floats

# The present export is taken to have raised the voltage by these parts of its limit. For a rise it
# is the most that is likely, from the nominal voltage up; less overshoots on a weak street. For a
# fall it is what is usual; more prolongs an overvoltage.
_MOST_RISE, _USUAL_RISE = 0.09, 0.06
# The least export that a step is scaled by, as a part of the sites' rating. Less is slow from
# nothing; more overshoots on the weakest streets.
_LEAST_EXPORT = 0.25
# Headroom within this part of `scale_w`, about half a volt, may be noise, and counts by half
# for a rise.
_NOISE_BAND = 0.012


def voltage_levels(now: PricingInputs, feedback: Feedback) -> Floats:
    """Return each limit's next level, as if it were a voltage's. A move waits for the last one."""
    level, band_w = feedback.level, _NOISE_BAND * now.scale_w
    headroom_w = now.headroom_w - np.clip(now.headroom_w, -band_w / 2, band_w) / 2
    used = np.maximum(level * now.weight_w / now.scale_w, _LEAST_EXPORT)
    change_w = used * headroom_w * VOLTAGE_RISE
    rise_w = np.maximum(change_w / _MOST_RISE - now.hidden_w, 0.0)
    may_rise = now.holds_sites & (level <= feedback.now.lowest)
    fallen = feedback.now.highest + change_w / _USUAL_RISE / now.weight_w
    return np.where(
        headroom_w < 0, np.clip(fallen, 0.0, level), level + may_rise * rise_w / now.weight_w
    )
