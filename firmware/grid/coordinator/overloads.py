"""Says so when a price cannot hold a limit, and names the sites that are seen to ignore it."""

from collections.abc import Iterator

import numpy as np

from drivers.hal import Finding
from firmware.grid.coordinator.history import Feedback
from firmware.grid.coordinator.inputs import FULL_BAND, PricingInputs
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.reports import Reported
from firmware.grid.tree import Floats

# How long, beyond the lag, before it is said. Less blames sites whose slowness is not yet learned.
_LASTING_S = 35.0
# Flow beyond what the sites are allowed, as a part of `scale_w`, or of a site's rating. Less is
# within the meters' errors.
_EXCESS = 0.05
_NAMES_SHOWN = 5


class Overloads:
    def __init__(self, layout: Layout, round_s: float) -> None:
        self._layout, self._round_s = layout, round_s
        self._lasted_s = np.zeros(len(layout.limits))
        self.rows: list[int] = []

    def update(self, now: PricingInputs, flow_w: Floats, feedback: Feedback) -> None:
        layout, band_w = self._layout, FULL_BAND * now.scale_w
        allowed_w = feedback.now.highest * now.weight_w
        # Loads only lessen export, so obedient sites cannot cause more than they are allowed.
        unallowed = flow_w - layout.uncontrolled_w - allowed_w > _EXCESS * now.scale_w
        exhausted = (allowed_w < _EXCESS * now.scale_w) & (now.headroom_w < -band_w / 2)
        is_export = ~(layout.is_import | layout.is_voltage)
        wrong = exhausted | (is_export & unallowed & (now.headroom_w < band_w))
        # It counts down as it counts up, so that noise neither clears nor repeats a warning.
        needed_s = _LASTING_S + feedback.lag * self._round_s
        step_s = np.where(wrong, self._round_s, -self._round_s)
        self._lasted_s = np.clip(self._lasted_s + step_s, 0.0, needed_s)
        kept = [row for row in self.rows if self._lasted_s[row] > needed_s[row] / 2]
        self.rows = sorted({*kept, *np.flatnonzero(self._lasted_s >= needed_s).tolist()})

    def findings(self, levels: Floats, reported: Reported) -> Iterator[Finding]:
        for row in self.rows:
            layout, label = self._layout, self._layout.label(row)
            quantity = layout.limits[row].quantity
            if names := self._ignoring(row, levels, reported):
                message = f"Sites do not obey the price for {label}: {listed(names)}."
                remedy = "Check their inverters, and their `phase` and `weight`."
            elif quantity == "voltage":
                message = f"No price can lower {label}: it is high with no export allowed."
                remedy = "Tell the grid's operator: the transformer's tap may be set too high."
            elif quantity == "import":
                message = f"The homes' own demand overloads {label}, with no grid charging allowed."
                remedy = "No price can help. Move some load, or raise the limit."
            else:
                message = f"Sites do not obey the price for {label}: more flows than is allowed."
                remedy = (
                    "Check that each site follows this constraint, and the meter's sign. "
                    "Give solar that follows no price as `uncontrolled_w`."
                )
            yield Finding("sites", "fault", message, remedy)

    def _ignoring(self, row: int, levels: Floats, reported: Reported) -> list[str]:
        if self._layout.is_import[row]:
            return []  # a home's demand may pass its share, and nobody is at fault
        most_w = levels[row] * reported.utility_weight_w + _EXCESS * reported.rated_w
        under = self._layout.shares(row, reported.nodes, reported.phases) > 0
        over = under & (reported.export_w > most_w) & (reported.age_s < _LASTING_S)
        return sorted(reported.names[each] for each in np.flatnonzero(over))


def listed(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
