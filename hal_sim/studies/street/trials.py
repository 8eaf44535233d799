"""The trials of a street's thermal limits. Each runs one seed, and is judged by true flows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from firmware.grid.tree import Floats
from hal_sim.devices.faults import MeterFault, PartFault
from hal_sim.studies.street.power_flow import PowerFlow
from hal_sim.studies.street.world import TRANSFORMER, Street

_CAPACITY = 0.27  # of the installed solar
_SETTLE_S = 150
_WATCH_S = 180
_DIP_S = 10  # after a start; flow may yet fall in that time, so it does not count as reached
_CHARGER_W = 5000.0


class Case(NamedTuple):
    network: PowerFlow
    rated_w: float
    seed: int
    max_v: float
    cloud: Floats  # by second, as a part of the clear sky

    @property
    def capacity_w(self) -> float:
        return _CAPACITY * self.rated_w * len(self.network.homes)

    def street(self, **settings: Any) -> Street:
        return Street(self.network, self.rated_w, self.seed, **settings)


class Figure(NamedTuple):
    name: str
    value: float
    unit: str
    worst: Callable[[list[float]], float] = max


def start_orders(case: Case) -> list[Figure]:
    homes = len(case.network.homes)
    lot = np.random.default_rng(case.seed).random(homes)
    starts_s = {
        "all at once": np.zeros(homes),
        "sites 20 s late": np.full(homes, 20),
        "sites 20 min late": np.full(homes, 1200),
        "sites over 2 min": 120 * lot,
        "half 5 min late": 300 * (lot > 0.5),
        "three in four 5 min late": 300 * (lot > 0.25),
    }
    figures = []
    for name, start_s in starts_s.items():
        street, loading = case.street(capacity_w=case.capacity_w), []
        last_s = int(start_s.max())
        for second in range(last_s + _WATCH_S):
            street.connect(start_s <= second)
            loading.append(street.step().export_w.sum() / case.capacity_w)
        figures += _recovery(f"Start, {name}", np.array(loading), last_s)
    street = case.street(capacity_w=case.capacity_w)
    street.feeder.coordinators = []
    _loading(street, case, 30)
    street.feeder.coordinators = [street.feeder.new_coordinator()]
    return figures + _recovery("Start, coordinator last", _loading(street, case, _WATCH_S))


def broker_losses(case: Case) -> list[Figure]:
    street, figures = case.street(capacity_w=case.capacity_w), []
    _loading(street, case, _SETTLE_S)
    for name, cut in (
        ("Broker lost", street.feeder.broker.set_cut),
        ("Broker lost to the sites alone", lambda is_cut: street.connect(not is_cut)),
    ):
        for lost_s in (12, 60, 300):
            cut(True)
            _loading(street, case, lost_s)
            cut(False)
            loading = _loading(street, case, _SETTLE_S)
            figures += _recovery(f"{name} for {lost_s} s", loading)
    return figures


def false_meters(case: Case) -> list[Figure]:
    figures = []
    faults: tuple[MeterFault, ...] = ("stuck", "zero", "reversed")
    for fault in faults:
        for when, sound_s in (("from the start", 0), ("later", _SETTLE_S)):
            street, named_s, loading = case.street(capacity_w=case.capacity_w), np.inf, []
            _loading(street, case, sound_s)
            street.feeder.meters[TRANSFORMER].fault = PartFault(fault)
            for second in range(_WATCH_S):
                loading += _loading(street, case, 1).tolist()
                status = street.coordinator.status()
                is_named = any(f.part == TRANSFORMER and f.level == "fault" for f in status.health)
                is_found = is_named and status.constraints[0].state == "blind"
                named_s = min(named_s, second + 1) if is_found else np.inf
            figures += [
                Figure(f"Meter {fault} {when}: blind and named after", named_s, "s"),
                Figure(f"Meter {fault} {when}: peak", 100 * max(loading), "%"),
            ]
    return figures


def slow_sites(case: Case) -> list[Figure]:
    figures = []
    for name, delays_s in (
        ("1 to 30 s", range(1, 31)),
        ("20 to 30 s", range(20, 31)),
        ("1 or 30 s", (1, 30)),
    ):
        street = case.street(capacity_w=case.capacity_w, delays_s=delays_s)
        loading = _loading(street, case, 1200)
        over = np.maximum(loading - 1, 0).sum() / loading.sum()
        figures += [
            Figure(f"Dead times of {name}: energy over", 100 * over, "%"),
            Figure(f"Dead times of {name}: mean at the end", 100 * loading[600:].mean(), "%", min),
            Figure(f"Dead times of {name}: ripple (rms)", 100 * loading[600:].std(), "%"),
        ]
    return figures


def disobedient_sites(case: Case) -> list[Figure]:
    street = case.street(capacity_w=case.capacity_w)
    street.obeys = np.random.default_rng(case.seed).permutation(len(street.obeys)) % 10 >= 7
    said_s = np.inf
    for second in range(120):
        street.step()
        is_said = any("do not obey" in each.message for each in street.coordinator.health())
        said_s = min(said_s, second + 1) if is_said else np.inf
    return [Figure("70 % of sites ignore prices: said after", said_s, "s")]


def phases_and_kva(case: Case) -> list[Figure]:
    """Homes are steady here: one kettle is a tenth of a phase, and no price can foresee it."""
    phase_w = case.capacity_w / 3
    street = case.street(phase_capacity_w=phase_w, steady=True)
    phases = np.array([street.step().export_w.max() for _ in range(2 * _SETTLE_S)]) / phase_w
    street = case.street(capacity_va=2 * case.capacity_w, steady=True, volt_var=True)
    kva = np.array([street.step().apparent_va for _ in range(2 * _SETTLE_S)]) / 2 / case.capacity_w
    return [*_held("Worst phase", phases), *_held("kVA with volt-var", kva)]


def night_charging(case: Case) -> list[Figure]:
    """Every home's battery starts to charge in the same second."""
    limit_w = 0.4 * _CHARGER_W * len(case.network.homes)
    street = case.street(import_w=limit_w)
    for _ in range(600):
        street.step(sun=0.0)
    flows_w = [-street.step(sun=0.0, charge_w=_CHARGER_W).export_w.sum() for _ in range(_WATCH_S)]
    return _recovery("Import, all batteries at once", np.array(flows_w) / limit_w)


def _loading(street: Street, case: Case, seconds: int) -> Floats:
    return np.array([street.step().export_w.sum() / case.capacity_w for _ in range(seconds)])


def _recovery(name: str, loading: Floats, from_s: int = 0) -> list[Figure]:
    reached = np.flatnonzero(loading[from_s + _DIP_S :] >= 0.9)
    return [
        Figure(f"{name}: peak", 100 * loading.max(), "%"),
        Figure(f"{name}: 90 % after", reached[0] + _DIP_S if len(reached) else np.inf, "s"),
    ]


def _held(name: str, loading: Floats) -> list[Figure]:
    return [
        Figure(f"{name}: peak", 100 * loading.max(), "%"),
        Figure(f"{name}: peak once settled", 100 * loading[_SETTLE_S:].max(), "%"),
        Figure(f"{name}: mean once settled", 100 * loading[_SETTLE_S:].mean(), "%", min),
    ]
