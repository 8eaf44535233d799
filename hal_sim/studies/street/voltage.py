"""A street's voltage limit: how well it is held, and what it costs each home."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware.grid.tree import Floats
from hal_sim.plots import figure
from hal_sim.studies.street.rivals import ac_optimum_w, fixed_limit_w, volt_watt_w
from hal_sim.studies.street.trials import Case, Figure

_SETTLE_S, _STEADY_S = 300, 120
_CLOUD_M_S = 15.0
_OPTIMUM = "AC optimum"


class Shares(NamedTuple):
    """Each home's export in steady sun, under each way of holding the limit."""

    offered_w: Floats
    exports_w: dict[str, Floats]
    highest_v: Floats  # under Fairsun, by second from a cold start


def steady_shares(case: Case) -> Shares:
    network, street = case.network, case.street(max_v=case.max_v, steady=True)
    highest_v, exports_w = [], []
    for _ in range(_SETTLE_S + _STEADY_S):
        highest_v.append(np.nanmax(street.step().volts))
        exports_w.append(street.export_w)
    offered_w = np.maximum(street.clear_sky_w - street.demand_w(), 1.0)
    return Shares(
        offered_w,
        {
            "Fairsun": np.mean(exports_w[_SETTLE_S:], axis=0),
            _OPTIMUM: ac_optimum_w(network, offered_w, case.max_v),
            "Fixed limit": np.minimum(offered_w, fixed_limit_w(network, case.rated_w, case.max_v)),
            "Volt-watt": volt_watt_w(network, offered_w, case.rated_w, case.max_v),
        },
        np.array(highest_v),
    )


def steady_voltage(case: Case) -> list[Figure]:
    shares = steady_shares(case)
    best_w = shares.exports_w[_OPTIMUM]
    figures = [
        Figure("Voltage with no limit", np.nanmax(case.network.solve(shares.offered_w).volts), "V"),
        Figure("Voltage from a cold start", shares.highest_v.max(), "V"),
        Figure("Voltage, steady", shares.highest_v[_SETTLE_S:].max(), "V"),
    ]
    for name, export_w in shares.exports_w.items():
        if name != _OPTIMUM:
            total, least = export_w.sum() / best_w.sum(), export_w.min() / best_w.min()
            figures += [
                Figure(f"{name}: export, of the AC optimum's", 100 * total, "%", min),
                Figure(f"{name}: worst-off home, of the AC optimum's", 100 * least, "%", min),
            ]
    return figures


def cloudy_voltage(case: Case) -> list[Figure]:
    """The cloud's shadow runs along the feeders, after the street has settled in clear sun."""
    late_s = np.array([home.distance_m for home in case.network.homes]) / _CLOUD_M_S
    limit_w = fixed_limit_w(case.network, case.rated_w, case.max_v)
    seconds, figures = np.arange(len(case.cloud)), []
    for name, steady in (("Voltage under cloud", True), ("The same with appliances", False)):
        street = case.street(max_v=case.max_v, steady=steady)
        for _ in range(_SETTLE_S // 2):
            street.step()
        suns = (np.interp(second - late_s, seconds, case.cloud, left=1.0) for second in seconds)
        highest_v, exported_w, fixed_w = np.zeros(len(seconds)), 0.0, 0.0
        for second, sun in enumerate(suns):
            offered_w = street.clear_sky_w * sun - street.demand_w()
            highest_v[second] = np.nanmax(street.step(sun).volts)
            exported_w += np.maximum(street.export_w, 0.0).sum()
            fixed_w += np.clip(offered_w, 0.0, limit_w).sum()
        figures += [
            Figure(f"{name}: highest second", highest_v.max(), "V"),
            Figure(
                f"{name}: export, of the fixed limit's", 100 * exported_w / (fixed_w or 1), "%", min
            ),
        ]
    return figures


def plot_shares(case: Case, path: Path) -> None:
    shares, homes = steady_shares(case), case.network.homes
    distance_m = np.array([home.distance_m for home in homes])
    with figure(path, rows=2, size_in=(9.0, 3.8), share_x=True) as (voltage, export):
        for name, export_w, style in (
            ("No limit", shares.offered_w, {"color": "0.7", "marker": "."}),
            *(
                (name, each, {"color": f"C{number}", "marker": "ox_+"[number]})
                for number, (name, each) in enumerate(shares.exports_w.items())
            ),
        ):
            volts = np.nanmax(case.network.solve(export_w).volts, axis=1)
            voltage.plot(distance_m, volts, linestyle="", markersize=4, label=name, **style)
            export.plot(distance_m, export_w / 1000, linestyle="", markersize=4, **style)
        voltage.axhline(case.max_v, color="k", linestyle=":")
        voltage.set(title="Voltage at each home", ylabel="V")
        voltage.legend(ncols=5, fontsize=8, loc="lower right", bbox_to_anchor=(1, 1))
        export.set(title="Each home's export", xlabel="metres from the transformer", ylabel="kW")
        export.set_ylim(0)
