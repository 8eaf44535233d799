"""A limit on each phase, in watts or amps."""

from drivers.hal import Finding, MeterReading
from firmware.config.site import SiteConfig
from firmware.config.site_tables import InverterSettings
from firmware.control.export_loop import SKEW_S
from firmware.control.measured.reactive import ReactiveEstimate, other_side
from firmware.control.measured.source import AIM, Direction, MeasuredLimit, Room
from firmware.control.snapshot import Snapshot
from firmware.values.limits import Limit

# How far the phases' sum may be from the total, as a part of their magnitudes and in watts. Less
# refuses a meter that reads them a moment apart; more believes one that gives no signs.
_SUM_TOLERANCE, _SUM_TOLERANCE_W = 0.1, 200.0


class PhaseLimit(MeasuredLimit):
    """Turns the worst phase's headroom into headroom for the site as a whole.

    A three-phase device must move by three times the headroom, and a single-phase one by once.
    Where the site file does not say which it has, a cut is made as for the first and a rise as for
    the second. Both then settle, from the safe side.
    """

    def __init__(self, config: SiteConfig, kind: Direction) -> None:
        super().__init__(config, kind, f"{kind} phase limit", "reading of each phase")
        self._headrooms: dict[int, tuple[float, str]] = {}
        self._reactive = ReactiveEstimate(config)
        self._wiring = {each.phase for each in config.batteries}
        if kind == "export":
            self._wiring |= {
                each.phase if isinstance(each, InverterSettings) else None for each in config.array
            }

    def remedy(self) -> str:
        return (
            "Use a grid meter that gives each phase's power, with its sign. "
            "On a single-phase supply, set `limit_va` or `limit_w` instead."
        )

    def room(self, snapshot: Snapshot) -> Room | None:
        grid = snapshot.grid_details
        if grid is None or not (flows_w := self._believed_flows_w(grid)):
            return None
        self._headrooms = headrooms = self._by_phase(snapshot, grid, flows_w)
        moved = [phase for phase in headrooms if self._steers(phase)] or list(headrooms)
        headroom_w, source = min(headrooms[phase] for phase in moved)
        if headroom_w < 0 or self._wiring == {"all"}:
            headroom_w *= len(moved)
        return Room(sum(flows_w), Limit(sum(flows_w) + headroom_w, source))

    def trouble(self, snapshot: Snapshot) -> Finding | None:
        for phase, (headroom_w, source) in self._headrooms.items():
            if headroom_w < 0 and not self._steers(phase):
                message = f"The homes pass {source}, and Fairsun steers nothing on that phase."
                return Finding(self.part, "warning", message, "Move a load to another phase.")
        return None

    def _steers(self, phase: int) -> bool:
        """On a single-phase supply, whatever `phase` a device has, it is the meter's L1."""
        wiring = self._wiring
        return not wiring or len(self._headrooms) == 1 or bool(wiring & {phase, None, "all"})

    def _believed_flows_w(self, grid: MeterReading) -> list[float]:
        """Return each phase's flow in this limit's direction, if they add up to the total."""
        at_s = grid.at_s - grid.details_age_s
        if not grid.phase_powers_w and len(grid.phase_voltages_v) == 1:
            return self.flows_w(at_s, at_s)[-1:]
        flows_w = [each if self.kind == "import" else -each for each in grid.phase_powers_w]
        totals_w = self.flows_w(at_s - SKEW_S, grid.at_s)
        tolerance_w = _SUM_TOLERANCE_W + _SUM_TOLERANCE * sum(map(abs, flows_w))
        adds_up = min(totals_w) - tolerance_w <= sum(flows_w) <= max(totals_w) + tolerance_w
        return flows_w if adds_up else []

    def _by_phase(
        self, snapshot: Snapshot, grid: MeterReading, flows_w: list[float]
    ) -> dict[int, tuple[float, str]]:
        """Return the watts left on each wired phase, by its number, with the limit's name."""
        settings, volts = self.settings, snapshot.meter_voltages_v
        if len(grid.phase_voltages_v) < len(flows_w) or not volts:  # only their mean, or none
            volts = (max(volts, default=settings.nominal_v),) * len(flows_w)
        headrooms = {}
        imports_w = flows_w if self.kind == "import" else [-each for each in flows_w]
        reactive_var = self._reactive.update(snapshot, imports_w, grid.apparent_va)
        for index, (flow_w, var) in enumerate(zip(flows_w, reactive_var, strict=True)):
            phase_v = volts[index] if index < len(volts) else 0.0
            if not phase_v and abs(flow_w) < _SUM_TOLERANCE_W and any(volts[: len(flows_w)]):
                continue
            on_phase, limits = f"on phase L{index + 1}", []
            if (limit_w := settings.phase_limit_w) is not None:
                most_w = AIM * limit_w
                limits.append((most_w - flow_w, f"the {limit_w / 1000:g} kW limit {on_phase}"))
            if (limit_a := settings.phase_limit_a) is not None:
                most_w = other_side(AIM * limit_a * (phase_v or settings.nominal_v), var)
                limits.append((most_w - flow_w, f"the {limit_a:g} A limit {on_phase}"))
            headrooms[index + 1] = min(limits)
        return headrooms
