"""What the power balance says of the grid meter's sign."""

from firmware.checks.debounce import Debounce
from firmware.checks.grid_meter.witnesses import BoundedResidual
from firmware.checks.part import DISAGREEMENT_S

# Seconds for which the balance must point to this meter by itself. It is longer than any other part
# takes to show as frozen, which would explain the balance better.
MISFIT_S = 30.0
# The opposite sign explains the balance if it leaves no more than this part of the misfit. Less
# is spoilt by a common load that has not been seen before; more faults it for an array's fault.
_BETTER_FIT = 0.25


class SignEvidence:
    """Each attribute is on while what it names has lasted."""

    def __init__(self) -> None:
        self.fits_only_as_read = Debounce(DISAGREEMENT_S)
        self.fits_only_reversed = Debounce(DISAGREEMENT_S)
        self.has_long_fitted_only_reversed = Debounce(MISFIT_S)
        # More leaves the site than it makes. An array that reads zero is suspected before this
        # meter is warned of, although it makes the export loop swing and the surplus come and go.
        self.surplus = Debounce(DISAGREEMENT_S)
        self.surplus_implicates_arrays = Debounce(MISFIT_S + DISAGREEMENT_S, recovery=0.25)
        self.surplus_needs_warning = Debounce(2 * MISFIT_S)
        self.surplus_w = 0.0

    def update(self, step_s: float, residual: BoundedResidual | None, grid_w: float) -> None:
        if residual is None:
            self.reset()
            return
        misfit_w, reversed_misfit_w = residual.misfit_w(), residual.misfit_w(-2 * grid_w)
        self.fits_only_as_read.update(not misfit_w and reversed_misfit_w > 0, step_s)
        is_reversed = misfit_w > 0 and reversed_misfit_w <= _BETTER_FIT * misfit_w
        self.fits_only_reversed.update(is_reversed, step_s)
        # This one convicts with no test, so a misfit as small as the meters' error will not do.
        is_plain = misfit_w > -residual.lowest_w
        self.has_long_fitted_only_reversed.update(is_reversed and is_plain, step_s)
        if is_surplus := residual.power_w < residual.lowest_w:
            self.surplus_w = -residual.power_w
        for each in self.surplus, self.surplus_implicates_arrays, self.surplus_needs_warning:
            each.update(is_surplus, step_s)

    def reset(self) -> None:
        for each in vars(self).values():
            if isinstance(each, Debounce):
                each.reset()
