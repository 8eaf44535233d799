"""The `planned` policy: each owner trades only where the price beats what their energy is worth."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from firmware.money.prices import SLOT_S
from firmware.money.tariff import Rates
from firmware.owners.account import Account
from firmware.owners.flows import UWH_PER_WH
from firmware.owners.forecast.forecaster import Forecast, Forecaster
from firmware.owners.forecast.history import Floats
from firmware.owners.policies import Share
from firmware.owners.policy import Home, Request
from firmware.owners.prices import HOUR_S, Stage
from firmware.owners.values import BatterySpec
from firmware.owners.worth import Array, Options, Prices, levels_worth

_PAST_DAYS = 21  # three of each weekday, and short enough to stay within a season
_OWNERS_A_SECOND = 8  # spreads a large site's planning over many cycles
_TIE = 1e-7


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
        self.away = False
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


class Planner:
    """Re-plans every `planned` owner each quarter of an hour, a few of them in each cycle.

    A plan counts on no neighbour, so whatever is then lent or borrowed is a gain on top of it.
    """

    def __init__(self, spec: BatterySpec, forecaster: Forecaster) -> None:
        self._spec = spec
        self._forecaster = forecaster
        self._grid_charging = False
        self._policies: Sequence[Planned] = ()
        self._waiting: list[Planned] = []
        self._slot: int | None = None
        self._past: tuple[Forecast, Floats, dict[str, Floats]] | None = None

    def seat(self, policies: Sequence[Planned], *, grid_charging: bool) -> None:
        self._policies, self._grid_charging, self._slot = policies, grid_charging, None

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
        levels_wh = np.zeros((len(batch), 5), np.float32)
        if later and self._spec.capacity_wh:
            hours = [(stage.start_s - forecast.start_s) // HOUR_S for stage in later]
            net_w = self._futures(batch, forecast)[hours]
            accounts = [policy.account for policy in batch]
            usable_wh = [a.capacity_uwh * (1 - a.choices.reserve) / UWH_PER_WH for a in accounts]
            options = self._options(net_w, accounts, later, from_s)
            levels_wh = levels_worth(self._asked(rates), options, np.array(usable_wh, np.float32))
        for policy, row in zip(batch, levels_wh.tolist(), strict=True):
            policy.levels = Levels(*row)

    def _asked(self, rates: Rates) -> Prices:
        """What a stored watt-hour earns or costs now, in the order of `Levels`.

        On a tie the owner does not buy, but does use the battery and store the sun.
        """
        buy, sell = rates.import_price, max(rates.export_price, 0.0)
        lend, efficiency = rates.lend_price, self._spec.efficiency
        uses = [buy * efficiency + _TIE, min(lend, buy) * efficiency + _TIE]
        buys = [buy / efficiency + _TIE, max(lend, sell) / efficiency + _TIE]
        return np.array([*uses, *buys, sell / efficiency - _TIE])

    def _futures(self, batch: Sequence[Planned], forecast: Forecast) -> Array:
        """Solar less demand, by [hour, owner, future]."""
        if self._past is None or self._past[0] is not forecast:
            self._past = forecast, *self._forecaster.past_days(forecast.start_s, _PAST_DAYS)
        _, past_solar_w, past_demands_w = self._past
        unseen = np.full_like(past_solar_w, np.nan)
        names = [policy.account.name for policy in batch]
        past_w = [past_solar_w, *(past_demands_w.get(name, unseen) for name in names)]
        expected = [forecast.solar_w, *(forecast.demand_w.get(name, unseen[0]) for name in names)]
        expected_w = np.nan_to_num(np.array(expected, np.float32))
        futures_w = _vary(expected_w, np.array(past_w, np.float32))
        for row, policy in enumerate(batch, start=1):
            if policy.away:
                futures_w[:, row] = expected_w[row].min()
        shares = np.array([[policy.account.solar_share] for policy in batch], np.float32)
        return futures_w[:, :1] * shares - futures_w[:, 1:]

    def _options(
        self, net_w: Array, accounts: Sequence[Account], stages: Sequence[Stage], from_s: float
    ) -> Options:
        """The ways are to supply the home, to fill from the grid, and to fill from spare solar."""
        spec = self._spec
        shares = np.array([[account.battery_share] for account in accounts], np.float32)
        to_home_w = np.minimum(np.maximum(-net_w, 0), spec.max_discharge_w * shares)
        from_sun_w = np.minimum(np.maximum(net_w, 0), spec.max_charge_w * shares)
        from_grid_w = (spec.max_charge_w * shares - from_sun_w) * self._grid_charging
        gains = np.array([-1 / spec.efficiency, spec.efficiency, spec.efficiency])  # in the store
        lengths_h = [(stage.end_s - max(stage.start_s, from_s)) / HOUR_S for stage in stages]
        amounts_wh = np.stack((to_home_w, from_grid_w, from_sun_w), axis=1)
        amounts_wh *= -np.outer(lengths_h, gains).astype(np.float32)[:, :, None, None]

        buy = np.array([stage.rates.import_price for stage in stages])
        sell = np.maximum([stage.rates.export_price for stage in stages], 0.0)
        prices = np.column_stack((buy, buy, sell)) / np.abs(gains)
        return Options(
            prices=prices,
            amounts_wh=amounts_wh,
            fills=gains > 0,
            blind=int(np.argmax(np.diff(buy, prepend=buy[0]))),  # the steepest rise in price
            # The sun that it was made of, but never so much that hoarding would pay.
            leftover=max(min(prices[:, 2].mean(), prices[:, 0].min()), 0.0),
        )


def _vary(expected_w: Array, past_w: Array) -> Array:
    """Each future is the forecast plus what was unusual in one recent day.

    From [series, hour] and [series, day, hour] to [hour, series, future].
    """
    seen = past_w == past_w
    days = seen[0].any(axis=1)
    days[0] = True
    seen, past_w = seen[:, days], np.where(seen, past_w, 0)[:, days]
    counts = np.maximum(seen.sum(axis=1, keepdims=True, dtype=np.float32), 1)
    unusual_w = (past_w - past_w.sum(axis=1, keepdims=True) / counts) * seen
    futures_w: Array = np.maximum(expected_w[:, None, :] + unusual_w, 0)
    return np.ascontiguousarray(futures_w.transpose(2, 0, 1))
