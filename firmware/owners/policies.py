"""The built-in policies that follow a rule, and the names of all that an owner may choose."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from math import inf

from drivers.errors import FairsunError, suggestion
from firmware.owners.policy import Home, Request

PLUGIN_GROUP = "fairsun.policies"

BUILT_IN = {
    "solo": "Store my spare solar for my own peak hours, and neither lend nor borrow.",
    "share": "Fill my battery first, then lend what is spare; borrow when I run short.",
    "share-first": "Lend my spare solar before I store it, and borrow before I use my battery.",
    "forecast": "Like share, but lend from my battery whatever the next day will not need.",
    "planned": "Plan my battery against forecasts and prices, and trade whenever it pays me.",
    "export": "Sell all I can, stored energy too, and store only what would be curtailed.",
}

_STORE = Request(charge_w=inf)
_STORE_AND_USE = Request(charge_w=inf, discharge_w=inf)
_SELL = Request(discharge_w=inf, send_to_grid_w=inf)


@cache
def plugins() -> Mapping[str, EntryPoint]:
    """Installed plug-ins, not yet imported. None can take a built-in policy's name."""
    return {e.name: e for e in entry_points(group=PLUGIN_GROUP) if e.name not in BUILT_IN}


def describe_policies() -> dict[str, str]:
    return BUILT_IN | dict.fromkeys(plugins(), "A plug-in installed on this site.")


def check_policy(name: str) -> None:
    if name not in BUILT_IN and name not in plugins():
        raise FairsunError(f"There is no policy `{name}`. {suggestion(name, describe_policies())}")


class Solo:
    """The vSolar rule: off-peak, the battery is kept for the peak."""

    def decide(self, home: Home) -> Request:
        return _STORE_AND_USE if home.peak else _STORE


class Export:
    """The rate-control paper's battery rule. Storing what a limit holds back is common to all."""

    def decide(self, home: Home) -> Request:
        return _SELL


class Share:
    """The AutoShare rule: `solo`, then lend what is left over and borrow what is lacking."""

    def __init__(self, lend_above: float) -> None:
        self._lend_above = lend_above

    def decide(self, home: Home) -> Request:
        net_w = home.solar_w - home.demand_w
        discharge_w = spare_wh = 0.0
        if home.peak:
            discharge_w = home.max_discharge_w
            spare_wh = home.stored_wh if home.away else self._spare_wh(home)
        return Request(
            charge_w=inf if net_w > 0 else 0.0,
            discharge_w=discharge_w,
            borrow_w=self._borrow_w(-net_w, discharge_w),
            lend_solar_w=self._lend_w(net_w, home.max_charge_w),
            lend_battery_w=spare_wh * home.efficiency * 3600 / home.step_s,
        )

    def _spare_wh(self, home: Home) -> float:
        return home.stored_wh - self._lend_above * home.capacity_wh

    def _borrow_w(self, deficit_w: float, discharge_w: float) -> float:
        return deficit_w - discharge_w

    def _lend_w(self, surplus_w: float, charge_w: float) -> float:
        return surplus_w - charge_w


class ShareFirst(Share):
    """Neighbours come before the battery, which saves the loss of storing."""

    def _borrow_w(self, deficit_w: float, discharge_w: float) -> float:
        return deficit_w

    def _lend_w(self, surplus_w: float, charge_w: float) -> float:
        return surplus_w


class PredictedSurplus(Share):
    """The paper's `forecast` rule, which replaces the threshold once there is a forecast."""

    def _spare_wh(self, home: Home) -> float:
        if home.forecast_solar_wh is None or home.forecast_demand_wh is None:
            return super()._spare_wh(home)
        usable_wh = home.stored_wh - home.reserve_wh
        return home.forecast_solar_wh + usable_wh - home.forecast_demand_wh
