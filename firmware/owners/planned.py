"""The `planned` policy: each owner trades only where the price beats what their energy is worth."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from firmware.money.prices import SLOT_S
from firmware.money.tariff import Rates
from firmware.owners.account import Account
from firmware.owners.flows import UWH_PER_WH
from firmware.owners.forecast.forecaster import Forecast, Forecaster
from firmware.owners.policies import Share
from firmware.owners.policy import Home, Request
from firmware.owners.prices import HOUR_S, Stage
from firmware.owners.values import BatterySpec
from firmware.owners.worth import Array, Options, Prices, levels_worth

_PAST_DAYS = 21  # three of each weekday, and short enough to stay within a season
_OWNERS_A_SECOND = 8  # spreads a large site's planning over many cycles
_TIE = 1e-7
_FILLS = np.array([False, False, True, True, True])


class Levels(Struct, frozen=True):
    """Watt-hours above the reserve, down to which to use the battery and up to which to fill it."""

    keep_from_home: float
    keep_from_loans: float
    fill_from_grid: float
    fill_from_loans: float
    fill_from_surplus: float


class Planned:
    """Until there is a plan it acts as `share` does."""

    def __init__(self, account: Account) -> None:
        self.account = account
        self.levels: Levels | None = None
        self._unplanned = Share(account.settings.lend_above)

    def decide(self, home: Home) -> Request:
        levels = self.levels
        if levels is None:
            return self._unplanned.decide(home)
        stored_wh = home.stored_wh - home.reserve_wh
        per_h = 3600 / home.step_s

        def use_w(level_wh: float) -> float:
            power_w = (stored_wh - level_wh) * home.efficiency * per_h
            return min(power_w, home.max_discharge_w) if power_w > 0 else 0.0

        def fill_w(level_wh: float) -> float:
            power_w = (level_wh - stored_wh) / home.efficiency * per_h
            return min(power_w, home.max_charge_w) if power_w > 0 else 0.0

        net_w = home.solar_w - home.demand_w
        lends = home.lend_price >= max(home.export_price, 0.0)
        borrows = home.lend_price <= home.import_price
        lendable_w = use_w(levels.keep_from_loans)
        wanted_w = fill_w(levels.fill_from_loans)
        bought_w = fill_w(levels.fill_from_grid)
        return Request(
            charge_w=fill_w(levels.fill_from_surplus),
            discharge_w=use_w(levels.keep_from_home),
            draw_from_grid_w=bought_w - net_w if bought_w else 0.0,
            borrow_w=wanted_w - net_w - lendable_w if borrows else 0.0,
            lend_solar_w=net_w - wanted_w if lends else 0.0,
            lend_battery_w=lendable_w + min(net_w, 0.0),
            curtail=home.export_price < 0,
        )


class _Futures(Struct, frozen=True):
    """Ways the next 24 hours may go: the forecast, plus what was unusual in each recent day."""

    forecast: Forecast
    rows: dict[str, int]
    net_w: Array  # [hour, owner, future]: solar less demand
    spare_w: Array  # [hour, 1, future]: of all who share
    lacking_w: Array


class Planner:
    """Re-plans every `planned` owner each quarter of an hour, a few of them in each cycle."""

    def __init__(self, spec: BatterySpec, forecaster: Forecaster) -> None:
        self._spec = spec
        self._forecaster = forecaster
        self._grid_charging = False
        self._policies: Sequence[Planned] = ()
        self._sharers: Sequence[Account] = ()
        self._away: set[str] = set()
        self._futures: _Futures | None = None
        self._waiting: list[Planned] = []
        self._slot: int | None = None

    def seat(
        self,
        policies: Sequence[Planned],
        sharers: Sequence[Account],
        away: set[str],
        *,
        grid_charging: bool,
    ) -> None:
        self._grid_charging = grid_charging
        self._policies, self._sharers, self._away = policies, sharers, away
        self._futures = self._slot = None

    def advance(
        self, utc_s: float, step_s: float, rates: Rates, stages: Sequence[Stage], forecast: Forecast
    ) -> None:
        slot = int(utc_s // SLOT_S)
        if slot != self._slot:
            self._slot, self._waiting = slot, list(self._policies)
        if not self._waiting:
            return
        count = max(round(_OWNERS_A_SECOND * step_s), 1)
        batch, self._waiting = self._waiting[:count], self._waiting[count:]
        from_s = max(utc_s + step_s, (slot + 1) * SLOT_S)
        later = [stage for stage in stages if stage.end_s > from_s]
        if not (later and self._spec.capacity_wh):
            for policy in batch:
                policy.levels = Levels(0, 0, 0, 0, 0)
            return
        if self._futures is None or self._futures.forecast is not forecast:
            self._futures = self._imagine(utc_s, forecast)
        accounts = [policy.account for policy in batch]
        options = self._options(self._futures, accounts, later, from_s)
        usable_wh = [a.capacity_uwh * (1 - a.choices.reserve) / UWH_PER_WH for a in accounts]
        # What outlasts the horizon is worth the sun it was made of, but never worth hoarding.
        leftover = max(min(options.prices[:, -1].mean(), options.prices[:, 0].min()), 0.0)
        asked = self._way_prices(np.array([_row(rates)]))[0] + _TIE
        asked[-1] -= 2 * _TIE  # on a tie, use the battery now and store the sun now
        levels = levels_worth(asked, options, np.array(usable_wh, np.float32), leftover)
        for policy, row in zip(batch, levels.tolist(), strict=True):
            policy.levels = Levels(*row)

    def _imagine(self, utc_s: float, forecast: Forecast) -> _Futures:
        past_solar_w, past_demands_w = self._forecaster.past_days(utc_s, _PAST_DAYS)
        unseen = np.full_like(past_solar_w, np.nan)
        names = [account.name for account in self._sharers]
        past_w = np.array([past_solar_w, *(past_demands_w.get(n, unseen) for n in names)], "f")
        expected_w = np.array(
            [forecast.solar_w, *(forecast.demand_w.get(n, unseen[0]) for n in names)], "f"
        )
        futures_w = _vary(np.nan_to_num(expected_w), past_w)
        for row, name in enumerate(names, start=1):
            if name in self._away:
                futures_w[:, row] = np.nan_to_num(expected_w[row]).min()
        shares = np.array([account.solar_share for account in self._sharers], np.float32)
        net_w = futures_w[:, :1] * shares[:, None] - futures_w[:, 1:]
        spare_w = np.maximum(net_w, 0).sum(axis=1, keepdims=True)
        lacking_w = spare_w - net_w.sum(axis=1, keepdims=True)
        return _Futures(forecast, {n: i for i, n in enumerate(names)}, net_w, spare_w, lacking_w)

    def _options(
        self, futures: _Futures, accounts: Sequence[Account], stages: Sequence[Stage], from_s: float
    ) -> Options:
        spec, first_s = self._spec, futures.forecast.start_s
        hours = [(stage.start_s - first_s) // HOUR_S for stage in stages]
        net_w = futures.net_w[:, [futures.rows[account.name] for account in accounts]][hours]
        spare_w, lacking_w = futures.spare_w[hours], futures.lacking_w[hours]
        shares = np.array([[account.battery_share] for account in accounts], np.float32)
        surplus_w = np.maximum(net_w, 0)
        deficit_w = surplus_w - net_w

        # Loans of solar cover part of each deficit, and take part of each surplus.
        matched_w = np.minimum(spare_w, lacking_w)
        bought_w = deficit_w * (1 - matched_w / (lacking_w + 1e-3))
        sold_w = surplus_w * (1 - matched_w / (spare_w + 1e-3))
        # Beyond that, an owner can count on their share of what the neighbours still want or have.
        usable_w = np.maximum(deficit_w, (lacking_w - matched_w) * shares)
        storable_w = np.maximum(surplus_w, (spare_w - matched_w) * shares)

        out_w, in_w = spec.max_discharge_w * shares, spec.max_charge_w * shares
        to_home_w, from_surplus_w = np.minimum(bought_w, out_w), np.minimum(sold_w, in_w)
        from_sun_w = np.minimum(storable_w, in_w)
        ways_w = (
            to_home_w,
            np.minimum(usable_w, out_w) - to_home_w,
            (in_w - from_sun_w) * self._grid_charging,
            from_sun_w - from_surplus_w,
            from_surplus_w,
        )
        lengths_h = np.array([(s.end_s - max(s.start_s, from_s)) / HOUR_S for s in stages])
        stored_h = np.outer(lengths_h, np.where(_FILLS, -spec.efficiency, 1 / spec.efficiency))
        amounts_wh = np.stack(ways_w, axis=1) * stored_h.astype(np.float32)[:, :, None, None]
        prices = self._way_prices(np.array([_row(stage.rates) for stage in stages]))
        return Options(prices, amounts_wh, _FILLS)

    def _way_prices(self, prices: Prices) -> Prices:
        efficiency = self._spec.efficiency
        return prices * np.where(_FILLS, 1 / efficiency, efficiency)


def _row(rates: Rates) -> tuple[float, ...]:
    """The price of each way to use or fill the battery, in the order of `Levels`."""
    buy, sell = rates.import_price, max(rates.export_price, 0.0)
    lend = rates.lend_price
    return buy, min(lend, buy), buy, max(lend, sell), sell


def _vary(expected_w: Array, past_w: Array) -> Array:
    """From [series, hour] and [series, day, hour] to [hour, series, future]."""
    seen = past_w == past_w
    days = seen.any(axis=(0, 2))
    days[0] = True
    seen, past_w = seen[:, days], np.where(seen, past_w, 0)[:, days]
    counts = np.maximum(seen.sum(axis=1, keepdims=True, dtype=np.float32), 1)
    unusual_w = (past_w - past_w.sum(axis=1, keepdims=True) / counts) * seen
    futures_w: Array = np.maximum(expected_w[:, None, :] + unusual_w, 0)
    return np.ascontiguousarray(futures_w.transpose(2, 0, 1))
