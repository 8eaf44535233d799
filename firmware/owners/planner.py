"""Making the schedules that `planned` owners follow, from forecasts and the tariff."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from firmware.forecast.forecaster import Forecast, Forecaster
from firmware.forecast.history import Floats
from firmware.owners.account import Account
from firmware.owners.import_outlook import ImportOutlook
from firmware.owners.marginal_value import Array, BatteryActions, MarginalValue, marginal_values
from firmware.owners.planned import Levels, Planned
from firmware.owners.prices import HOUR_S, PastWeek, PriceInterval
from firmware.owners.values import BatterySpec
from firmware.tariffs.tariff import Tariff
from firmware.values.flows import UWH_PER_WH
from firmware.values.slots import SLOT_S

# Past days used as scenarios: three of each weekday. More reach into another season and cost time;
# fewer miss the occasional bad day.
_SCENARIO_DAYS = 21
# Spreads a large site's planning over many cycles. More lengthens the slowest cycle; fewer, and a
# round of planning outlasts its quarter of an hour on a smaller site.
_OWNERS_PLANNED_PER_S = 8
# With fewer past days than this, a day without sun is added as a scenario. Lower trusts a few sunny
# days; higher keeps a new site buying too much for longer.
_MIN_SCENARIO_DAYS = 7
# Days of horizon after the first. Fewer cannot hold energy over a cheap weekend; more only repeat
# the same week's prices.
_LATER_DAYS = 7
# Money per kWh that decides between equal prices. It must exceed rounding error, and stay below any
# real difference in price.
_TIE_BREAK_PRICE = 1e-7
# What a kWh that holds the import limit is worth, in times the day's dearest price. Less keeps
# energy only for a peak that comes every day; more keeps it for one that hardly ever does.
_PEAK_WORTH = 5.0


class Planner:
    """Makes each `planned` owner's levels for this quarter of an hour and the next.

    If steps are longer than that, a schedule covers two steps. It counts on no neighbour, so
    whatever is then lent or borrowed is a gain on top of it.
    """

    def __init__(
        self, spec: BatterySpec, tariff: Tariff, forecaster: Forecaster, imports: ImportOutlook
    ) -> None:
        self._imports = imports
        self._spec = spec
        self._tariff = tariff
        self._week = PastWeek(tariff)
        self._forecaster = forecaster
        self._grid_charging = False
        self._policies: Sequence[Planned] = ()
        self._waiting: list[Planned] = []
        self._due_s = math.inf
        self._past: tuple[Forecast, Floats, dict[str, Floats]] | None = None

    def set_policies(self, policies: Sequence[Planned], *, grid_charging: bool) -> None:
        self._policies, self._grid_charging = policies, grid_charging
        self._waiting, self._due_s = [], math.inf

    def advance(self, utc_s: float, step_s: float, intervals: Sequence[PriceInterval]) -> None:
        """Plan for the next few owners, if a round is under way or due."""
        first_s = max(utc_s + step_s, (utc_s // SLOT_S + 1) * SLOT_S)
        bounds_s = utc_s, first_s, first_s + max(step_s, SLOT_S)
        # A round that is due too far ahead was made before the clock or the step length changed.
        if not (self._waiting or utc_s < self._due_s <= bounds_s[-1]):
            self._waiting = list(self._policies)
            self._due_s = bounds_s[-1] - 1 - len(self._policies) / _OWNERS_PLANNED_PER_S
        if not self._waiting:
            return
        count = max(round(_OWNERS_PLANNED_PER_S * step_s), 1)
        batch, self._waiting = self._waiting[:count], self._waiting[count:]
        forecast = self._forecaster.forecast(utc_s)
        if forecast.ready and bounds_s[-1] < intervals[-1].end_s:
            self._plan(batch, forecast, intervals, bounds_s)

    def _plan(
        self,
        batch: Sequence[Planned],
        forecast: Forecast,
        intervals: Sequence[PriceInterval],
        bounds_s: tuple[float, float, float],
    ) -> None:
        self._week.advance(bounds_s[0])
        periods_s = list(pairwise(bounds_s))
        next_period = _between(intervals, *periods_s[1])
        later = next_period + _between(intervals, bounds_s[-1], math.inf)
        hours = [int(interval.start_s - forecast.start_s) // HOUR_S for interval in later]
        net_w, site_net_w = self._net_scenarios_w(batch, forecast)
        limits_w = np.array([self._imports.limit_w(each.start_s) for each in later], np.float32)
        room_w = site_net_w[hours] + limits_w[:, None, None]
        actions = self._battery_actions(net_w[hours], room_w, [p.account for p in batch], later)
        values = marginal_values((0, len(next_period)), actions)
        schedules = map(self._levels, periods_s, values)
        for policy, *schedule in zip(batch, *schedules, strict=True):
            policy.schedule = schedule

    def _levels(self, period_s: tuple[float, float], value: MarginalValue) -> list[Levels]:
        """Return each owner's levels for a period, from the marginal value at its end."""
        start_s, end_s = period_s
        prices = self._tariff.mean_prices(start_s, end_s - start_s)
        buy, sell = prices.import_price, max(prices.export_price, 0.0)
        lend, efficiency = prices.lend_price, self._spec.efficiency
        wear = prices.wear_price
        loans = [(min(lend, buy) - wear) * efficiency, max(lend, sell) / efficiency]
        # Prices per stored kWh, for the last five fields of `Levels`. On a tie the owner does not
        # buy, but does use the battery and store the sun.
        thresholds = np.array(
            [
                *loans,
                (buy - wear) * efficiency,
                buy / efficiency,
                sell / efficiency - 2 * _TIE_BREAK_PRICE,
            ]
        )
        mean_wh = value.mean_levels(thresholds + _TIE_BREAK_PRICE)
        # A loan that only breaks even on average is not worth the risk of running short.
        lending_wh = np.maximum(
            mean_wh[:, :2], value.quantile_levels(thresholds[:2] + _TIE_BREAK_PRICE)
        )
        return [Levels(start_s, end_s, *row) for row in np.hstack((lending_wh, mean_wh)).tolist()]

    def _net_scenarios_w(self, batch: Sequence[Planned], forecast: Forecast) -> tuple[Array, Array]:
        """Return solar less demand, by [hour, owner, scenario], and the same for the whole site."""
        if self._past is None or self._past[0] is not forecast:
            self._past = forecast, *self._forecaster.past_days(forecast.start_s, _SCENARIO_DAYS)
        _, past_solar_w, past_demands_w = self._past
        unseen = np.full_like(past_solar_w, np.nan)
        names = [policy.account.name for policy in batch]
        past_w = [past_solar_w, *(past_demands_w.get(name, unseen) for name in names)]
        expected = [forecast.solar_w, *(forecast.demand_w.get(name, unseen[0]) for name in names)]
        past_w.append(_total(past_demands_w.values(), unseen))
        expected.append(_total(forecast.demand_w.values(), unseen[0]))
        expected_w = np.nan_to_num(np.array(expected, np.float32))
        scenarios_w = _scenarios(expected_w, np.array(past_w, np.float32))
        for row, policy in enumerate(batch, start=1):
            if policy.away:
                scenarios_w[:, row] = expected_w[row].min()
        shares = np.array([[policy.account.solar_share] for policy in batch], np.float32)
        solar_w = scenarios_w[:, :1]
        return solar_w * shares - scenarios_w[:, 1:-1], solar_w - scenarios_w[:, -1:]

    def _battery_actions(
        self,
        net_w: Array,
        room_w: Array,
        accounts: Sequence[Account],
        intervals: Sequence[PriceInterval],
    ) -> BatteryActions:
        """Return the kinds of action: supply the home, charge from the grid, store solar.

        `room_w` is what the homes leave of the import limit. The planning owners divide it by
        battery share. Where it is negative, holding the limit is a fourth kind of action.
        """
        spec = self._spec
        shares = np.array([[account.battery_share] for account in accounts], np.float32)
        to_home_w = np.minimum(np.maximum(-net_w, 0), spec.max_discharge_w * shares)
        from_sun_w = np.minimum(np.maximum(net_w, 0), spec.max_charge_w * shares)
        from_grid_w = (spec.max_charge_w * shares - from_sun_w) * self._grid_charging
        planning = sum([policy.account.battery_share for policy in self._policies])
        # An infinite room must not meet a share of zero.
        room_w = np.minimum(room_w, spec.max_charge_w) * (shares / (planning or 1.0))
        from_grid_w = np.minimum(from_grid_w, np.maximum(room_w, 0))
        to_peak_w = np.clip(-room_w, 0, spec.max_discharge_w)
        kinds = 4 if to_peak_w.any() else 3
        powers_w = np.maximum(to_home_w - to_peak_w, 0), from_grid_w, from_sun_w, to_peak_w
        out, into = -1 / spec.efficiency, spec.efficiency
        gains = np.array([out, into, into, out][:kinds])  # in the store
        lengths_h = [(interval.end_s - interval.start_s) / HOUR_S for interval in intervals]
        amounts_wh = np.stack(powers_w[:kinds], axis=1)
        amounts_wh *= -np.outer(lengths_h, gains).astype(np.float32)[:, :, None, None]

        today = [
            (interval.prices.import_price, interval.prices.export_price) for interval in intervals
        ]
        hours = np.array([interval.start_s // HOUR_S for interval in intervals], int)
        later = self._week.prices(hours + 24 * np.arange(1, _LATER_DAYS + 1)[:, None])
        buy, sell = np.concatenate(([today], later)).transpose(2, 0, 1)
        # Wear counts in full: the part that returns to the owner pays for ageing their own share.
        # It cannot make stored energy worth less than nothing, as that need not be discharged.
        saved = np.maximum(buy - intervals[0].prices.wear_price, np.minimum(buy, 0.0))
        peak = np.full_like(buy, _PEAK_WORTH * np.abs(buy).max() + 1e3 * _TIE_BREAK_PRICE)
        prices = np.stack((saved, buy, np.maximum(sell, 0.0), peak)[:kinds], axis=2) / np.abs(gains)
        usable_wh = [a.capacity_uwh * (1 - a.choices.reserve) / UWH_PER_WH for a in accounts]
        return BatteryActions(
            prices=prices,
            amounts_wh=amounts_wh,
            fills=gains > 0,
            # The battery must be stocked by the steepest rise in price.
            commit_interval=int(np.argmax(np.diff(buy[0], prepend=buy[0, 0]))),
            capacity_wh=np.array(usable_wh, np.float32),
        )


def _total(series_w: Iterable[Floats], unseen: Floats) -> Floats:
    """Return the sum of what is known at each time, and NaN where nothing is."""
    stacked_w = np.array([unseen, *series_w])
    return np.where(np.isnan(stacked_w).all(axis=0), np.nan, np.nansum(stacked_w, axis=0))


def _between(
    intervals: Sequence[PriceInterval], start_s: float, end_s: float
) -> list[PriceInterval]:
    """Return the intervals, clipped to this span."""
    return [
        PriceInterval(max(interval.start_s, start_s), min(interval.end_s, end_s), interval.prices)
        for interval in intervals
        if interval.end_s > start_s and interval.start_s < end_s
    ]


def _scenarios(expected_w: Array, past_w: Array) -> Array:
    """Return scenarios of solar and demand, by [hour, series, scenario]. Solar is series 0.

    `expected_w` is the forecast by [series, hour], and `past_w` the history by [series, day, hour].
    Each past day is a scenario. Every second one is shifted by the forecast less the past days'
    mean, so the scenarios spread wider when the forecast is unusual.
    """
    days = (past_w[0] == past_w[0]).any(axis=1)
    days[0] = True
    past_w, expected_w = past_w[:, days], expected_w[:, None]
    seen = past_w == past_w
    scenarios_w = np.where(seen, past_w, expected_w)
    scenarios_w[:, ::2] += expected_w - scenarios_w.mean(axis=1, keepdims=True)
    if days.sum() < _MIN_SCENARIO_DAYS:  # too few to have shown a bad one, so add a day without sun
        scenarios_w = np.concatenate((scenarios_w, expected_w), axis=1)
        scenarios_w[0, -1] = 0
    return np.ascontiguousarray(np.maximum(scenarios_w, 0).transpose(2, 0, 1))
