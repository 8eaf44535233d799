"""Running each owner's policy on a view of their own home, and collecting the requests."""

from collections.abc import Callable, Sequence
from datetime import date

from firmware.forecast.forecaster import Forecast, Forecaster
from firmware.owners.account import Account, Choices
from firmware.owners.alone import Alone
from firmware.owners.import_outlook import ImportOutlook
from firmware.owners.planned import Planned
from firmware.owners.planner import Planner
from firmware.owners.plugins import GuardedPlugin, WaitBudget
from firmware.owners.policies import Export, PredictedSurplus, Share, ShareFirst, Solo, plugins
from firmware.owners.policy import Home, Policy
from firmware.owners.prices import PricesAhead
from firmware.owners.primitives import Position, uwh_per_w
from firmware.owners.storage import Storage
from firmware.owners.values import Conditions
from firmware.tariffs.tariff import Tariff
from firmware.values.flows import UWH_PER_WH

# Hours for which a forecast's 24-hour totals are reused, unless new weather arrives. They barely
# move from hour to hour, so less only costs time; more misses a change in the day's use.
_FORECAST_MAX_AGE_H = 11

_BUILDERS: dict[str, Callable[[Account], Policy]] = {
    "solo": lambda account: Solo(),
    "share": lambda account: Share(account.settings.lend_above),
    "share-first": lambda account: ShareFirst(account.settings.lend_above),
    "forecast": lambda account: PredictedSurplus(account.settings.lend_above),
    "planned": Planned,
    "export": lambda account: Export(),
}


class RunningPolicy:
    """One owner's policy object, with the settings and choices that it was started for."""

    def __init__(self, account: Account, choices: Choices, policy: Policy) -> None:
        self.account = account
        self.settings = account.settings
        self.choices = choices
        self.policy = policy
        self.is_built_in = not isinstance(policy, GuardedPlugin)
        self.away = False
        self.forecast_solar_wh: float | None = None
        self.forecast_demand_wh: float | None = None

    @property
    def fault(self) -> str | None:
        return self.policy.fault if isinstance(self.policy, GuardedPlugin) else None


class PolicyRunner:
    """The owners' virtual controllers, as AutoShare calls them."""

    def __init__(
        self,
        tariff: Tariff,
        storage: Storage,
        forecaster: Forecaster | None,
        imports: ImportOutlook,
    ) -> None:
        self.all: list[RunningPolicy] = []
        self._prices = PricesAhead(tariff)
        self._storage = storage
        self._forecaster = forecaster
        self._planner = Planner(storage.spec, tariff, forecaster, imports) if forecaster else None
        self._wait_budget = WaitBudget()
        self._has_plugins = self._lends_by_forecast = False
        self._forecast: Forecast | None = None

    def outdated(self) -> bool:
        """Return whether an owner has changed a choice since `set_owners`."""
        return any(each.choices is not each.account.choices for each in self.all)

    def set_owners(self, accounts: Sequence[Account], day: date, *, grid_charging: bool) -> None:
        previous = {each.account: each for each in self.all}
        self.all = [
            self._start_or_keep(account, previous.get(account), day) for account in accounts
        ]
        self._has_plugins = any(isinstance(each.policy, GuardedPlugin) for each in self.all)
        self._lends_by_forecast = any(isinstance(d.policy, PredictedSurplus) for d in self.all)
        self._forecast = None
        if self._planner:
            planned = [each.policy for each in self.all if isinstance(each.policy, Planned)]
            self._planner.set_policies(planned, grid_charging=grid_charging)

    def _start_or_keep(
        self, account: Account, old: RunningPolicy | None, day: date
    ) -> RunningPolicy:
        choices = account.choices
        if old and old.choices.policy == choices.policy and old.settings == account.settings:
            policy = old.policy
        elif build := _BUILDERS.get(choices.policy):
            policy = build(account)
        else:
            policy = GuardedPlugin(lambda: _load(choices.policy), self._wait_budget)
        running = RunningPolicy(account, choices, policy)
        running.away = choices.is_away(day)
        if isinstance(policy, Planned):
            policy.away = running.away
        return running

    def collect_requests(
        self,
        conditions: Conditions,
        solar: Sequence[int],
        demand: Sequence[int],
        battery_limits_w: tuple[float, float] | None,
    ) -> tuple[list[Position], Alone]:
        """Return each owner's position for the step, with their request, and their shadows.

        `solar` and `demand` are in uWh, by owner. `battery_limits_w` is for charge and discharge.
        """
        utc_s, step_s, storage = conditions.utc_s, conditions.step_s, self._storage
        prices, peak = self._prices.advance(utc_s, step_s)
        if self._planner:
            self._planner.advance(utc_s, step_s, self._prices.intervals)
        self._wait_budget.renew(conditions.now_s, step_s)
        if self._has_plugins or (peak and self._lends_by_forecast):
            self._read_forecast(utc_s)
        per_w = uwh_per_w(step_s)
        most_in, most_out = (limit_w * per_w for limit_w in battery_limits_w or (0.0, 0.0))
        positions = []
        for running, made, used in zip(self.all, solar, demand, strict=True):
            account = running.account
            can_charge, can_give = storage.can_charge(account), storage.can_discharge(account)
            if can_charge > most_in * account.battery_share:
                can_charge = int(most_in * account.battery_share)
            if can_give > most_out * account.battery_share:
                can_give = int(most_out * account.battery_share)
            override = account.override
            if override and conditions.now_s < override.expires_s:
                request, is_built_in = override.request, False
            else:
                capacity_wh = account.capacity_uwh / UWH_PER_WH
                home = Home(
                    utc_s=utc_s,
                    step_s=step_s,
                    import_price=prices.import_price,
                    export_price=prices.export_price,
                    lend_price=prices.lend_price,
                    peak=peak,
                    away=running.away,
                    solar_w=made / per_w,
                    demand_w=used / per_w,
                    capacity_wh=capacity_wh,
                    stored_wh=account.stored_uwh / UWH_PER_WH,
                    reserve_wh=capacity_wh * running.choices.reserve,
                    efficiency=storage.spec.efficiency,
                    max_charge_w=can_charge / per_w,
                    max_discharge_w=can_give / per_w,
                    forecast_solar_wh=running.forecast_solar_wh,
                    forecast_demand_wh=running.forecast_demand_wh,
                    wear_price=prices.wear_price,
                )
                request, is_built_in = running.policy.decide(home), running.is_built_in
            positions.append(
                Position(account, request, made, used, can_charge, can_give, is_built_in)
            )
        return positions, Alone(
            positions,
            storage,
            per_w,
            peak=peak,
            is_dearest=self._prices.is_dearest(utc_s),
            export_price=prices.export_price,
            battery_limits_w=battery_limits_w,
        )

    def _read_forecast(self, utc_s: float) -> None:
        """Update each owner's expected solar and demand over the next 24 hours."""
        forecast = (
            self._forecaster.forecast(utc_s, _FORECAST_MAX_AGE_H) if self._forecaster else None
        )
        if forecast is None or forecast is self._forecast or not forecast.ready:
            return
        self._forecast = forecast
        solar_wh = float(forecast.solar_w.sum())
        for running in self.all:
            running.forecast_solar_wh = solar_wh * running.account.solar_share
            if (demand_w := forecast.demand_w.get(running.account.name)) is not None:
                hourly_w = demand_w.tolist()
                # An empty home uses about what it does in its quietest hour.
                running.forecast_demand_wh = min(hourly_w) * 24 if running.away else sum(hourly_w)


def _load(name: str) -> Callable[[], Policy]:
    if name not in plugins():
        raise LookupError("no such plug-in is installed")
    make: Callable[[], Policy] = plugins()[name]()
    return make
