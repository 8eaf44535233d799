"""What a street could export under a voltage limit: at best, and with no coordinator."""

import numpy as np
from scipy.optimize import minimize

from firmware.grid.tree import Floats
from hal_sim.studies.street.power_flow import PowerFlow

_NUDGE_W = 50.0
_LINEARISATIONS = 5
# The width of AS/NZS 4777.2's volt-watt ramp. Here it ends at the limit and at no export, so that
# it too holds the limit; the standard's only begins there.
_VOLT_WATT_V = 7.0


def ac_optimum_w(network: PowerFlow, offered_w: Floats, max_v: float) -> Floats:
    """Return the proportionally fair exports, with the network and every home's power known.

    This is sequential convex programming: the power flow is linearised anew at each solution.
    """
    part = np.full(len(offered_w), 0.3)
    for _ in range(_LINEARISATIONS):
        export_w = part * offered_w
        volts = _volts(network, export_w)
        nudged = [_volts(network, export_w + _NUDGE_W * unit) for unit in np.eye(len(part))]
        slopes = (np.array(nudged) - volts).T / _NUDGE_W * offered_w
        room_v = max_v - volts + slopes @ part
        part = minimize(
            lambda x: (-np.log(x).mean(), -1 / x / len(x)),
            part,
            jac=True,
            method="SLSQP",
            bounds=[(1e-3, 1.0)] * len(part),
            constraints={
                "type": "ineq",
                "fun": lambda x, a=slopes, b=room_v: b - a @ x,
                "jac": lambda _, a=slopes: -a,
            },
            options={"maxiter": 300, "ftol": 1e-9},
        ).x
    return np.asarray(part * offered_w)


def fixed_limit_w(network: PowerFlow, rated_w: float, max_v: float) -> float:
    """Return the highest limit, the same for all, that holds with full sun and no load."""
    low_w, high_w = 0.0, rated_w
    for _ in range(20):
        middle_w = (low_w + high_w) / 2
        holds = _volts(network, np.full(len(network.homes), middle_w)).max() <= max_v
        low_w, high_w = (middle_w, high_w) if holds else (low_w, middle_w)
    return low_w


def volt_watt_w(network: PowerFlow, offered_w: Floats, rated_w: float, max_v: float) -> Floats:
    """Return the exports at which every inverter's own volt-watt curve has come to rest."""
    export_w = np.zeros(len(offered_w))
    for _ in range(400):
        volts = np.nanmax(network.solve(export_w).volts, axis=1)
        allowed_w = rated_w * np.clip((max_v - volts) / _VOLT_WATT_V, 0.0, 1.0)
        export_w += 0.05 * (np.minimum(offered_w, allowed_w) - export_w)
    return export_w


def _volts(network: PowerFlow, export_w: Floats) -> Floats:
    volts = network.solve(export_w).volts
    return volts[~np.isnan(volts)]
