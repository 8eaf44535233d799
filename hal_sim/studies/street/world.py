"""A street of homes with solar: the real coordinator and followers, closed through a power flow.

A home's own export loop is taken to be ideal, apart from its dead time.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from drivers.hal import MeterReading
from firmware.grid.coordinator.settings import ConstraintSettings, GridSettings, SiteEntry
from firmware.grid.tree import Flags, Floats
from hal_sim.physics.homes import GeneratedHome, SteadyHome
from hal_sim.studies.street.power_flow import PowerFlow, Solution
from hal_sim.world.feeder import Feeder, Impairments

POOR = Impairments(noise=0.01, loss=0.2, max_delay_s=2.0)
TRANSFORMER = "T1"
_FALLBACK_W = 500.0
_NOON_S = 11.5 * 3600
_VOLTMETER_NOISE_V = 0.2
# AS/NZS 4777.2's volt-var curve, Australia A: none up to 240 V, and 60 % of the rating at 258 V.
_VOLT_VAR = (240.0, 258.0), (0.0, 0.6)
_VOLT_VAR_TIME_S = 5.0


class Street:
    """`limits` are the transformer's settings. With `max_v`, each feeder has that limit."""

    def __init__(
        self,
        network: PowerFlow,
        rated_w: float,
        seed: int,
        *,
        max_v: float | None = None,
        delays_s: Sequence[float] = POOR.site_delays_s,
        steady: bool = False,
        volt_var: bool = False,
        **limits: Any,
    ) -> None:
        self.network, self.rated_w, self._volt_var = network, rated_w, volt_var
        homes, self._random = network.homes, np.random.default_rng(seed)
        constraints = [ConstraintSettings(id=TRANSFORMER, **limits)] if limits else []
        if max_v:
            parent = TRANSFORMER if limits else None
            constraints += [
                ConstraintSettings(id=f"F{feeder}", kind="feeder", parent=parent, max_v=max_v)
                for feeder in sorted({home.feeder for home in homes})
            ]
        sites = [
            SiteEntry(
                name=f"home-{number}",
                constraint=f"F{home.feeder}" if max_v else TRANSFORMER,
                rated_w=rated_w,
                phase=home.phase,
            )
            for number, home in enumerate(homes, 1)
        ]
        grid = GridSettings(constraint=tuple(constraints), site=tuple(sites))
        dealt_s = self._random.permutation(np.resize(delays_s, len(homes))).tolist()
        impairments = POOR._replace(site_delays_s=dealt_s)
        self.feeder = Feeder(grid, impairments, seed=seed, fallback_w=_FALLBACK_W)
        self._prices_import = any(any(each.import_limits) for each in constraints)
        self.coordinator = self.feeder.coordinators[0]
        self.clear_sky_w = rated_w * self._random.uniform(0.85, 1.0, len(homes))
        seeds = self._random.integers(1 << 20, size=len(homes)).tolist()
        self._homes = [
            SteadyHome(each, 200 + each % 400) if steady else GeneratedHome(each, daytime=n % 5 < 2)
            for n, each in enumerate(seeds)
        ]
        self.obeys = np.ones(len(homes), dtype=bool)
        self.export_w, self._absorbed_var = np.zeros(len(homes)), np.zeros(len(homes))

    def demand_w(self) -> Floats:
        return np.array([home.demand_w(_NOON_S + self.feeder.now_s) for home in self._homes])

    def connect(self, connected: Flags | bool) -> None:
        """Let just these sites hear prices. The rest keep to their fallback, as if stopped."""
        hears = np.broadcast_to(connected, len(self.obeys)).tolist()
        for bus, is_connected in zip(self.feeder.site_buses, hears, strict=True):
            bus.set_cut(not is_connected)

    def step(self, sun: Floats | float = 1.0, charge_w: Floats | float = 0.0) -> Solution:
        """Run a second. `sun` is a part of the clear sky's, and `charge_w` what batteries want."""
        feeder, demand_w = self.feeder, self.demand_w()
        offered_w = self.clear_sky_w * sun - demand_w
        limits_w = feeder.limits_w(offered_w)
        export_w = np.where(self.obeys, np.minimum(offered_w, limits_w), offered_w)
        if self._prices_import:
            room_w = feeder.import_limits_w(charge_w - export_w) + export_w
            export_w = export_w - np.clip(room_w, 0.0, charge_w)
        self.export_w = export_w
        solution = self.network.solve(self.export_w, self._absorbed_var)
        if self._volt_var:
            wanted_var = self.rated_w * np.interp(np.nanmean(solution.volts, axis=1), *_VOLT_VAR)
            self._absorbed_var += (wanted_var - self._absorbed_var) / _VOLT_VAR_TIME_S
        read_v = solution.volts + self._random.normal(0, _VOLTMETER_NOISE_V, solution.volts.shape)
        for follower, volts in zip(feeder.followers, read_v, strict=True):
            follower.voltage.volts = tuple(volts[~np.isnan(volts)].tolist())
        reading = MeterReading(
            feeder.now_s,
            -float(solution.export_w.sum()),
            phase_powers_w=tuple((-solution.export_w).tolist()),
            apparent_va=solution.apparent_va,
        )
        feeder.finish_step(offered_w, self.export_w, metered={TRANSFORMER: reading})
        return solution
