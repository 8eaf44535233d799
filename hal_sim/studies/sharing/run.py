"""One run of the daemon's own `Community` over the homes, against a simulated battery."""

from collections.abc import Callable, Iterable
from statistics import median

import numpy as np
from msgspec import Struct

from drivers.hal import BatteryReading
from firmware.money.settings import PeriodSettings, TariffSettings
from firmware.money.tariff import Tariff, load_tariff
from firmware.owners.community import Community
from firmware.owners.flows import UWH_PER_KWH, Settlement
from firmware.owners.forecast.forecaster import Forecaster
from firmware.owners.forecast.settings import ForecastSettings
from firmware.owners.settings import OwnerSettings, SharingSettings
from firmware.owners.values import BatterySpec, Conditions, Measured
from hal_sim.physics.battery import BatteryModel
from hal_sim.studies.sharing.homes import Homes

PEAK_HOURS = 7, 19

_C_RATE = 0.5
_NEED_NO_FORECAST = {"solo", "share", "share-first", "export"}

Track = Callable[[range], Iterable[int]]


class Case(Struct, frozen=True, kw_only=True):
    policy: str
    solar_kw: float
    battery_kwh: float
    tariff: TariffSettings
    sharing: SharingSettings = SharingSettings(grid_charging=True)


class OwnerBill(Struct):
    name: str
    bill_before: float
    bill: float
    saving_pct: float | None  # None for a home that had no bill to save on


class Bills(Struct):
    """Before the netting at the site's meter is returned."""

    bill_before: float
    bill: float
    median_saving_pct: float
    lent_kwh: float
    owners: list[OwnerBill]


def time_of_use(peak: float = 0.2, off_peak: float = 0.1, export: float = 0.4) -> TariffSettings:
    """`export` is the export price as a fraction of the import price."""
    start, end = (f"{hour:02}:00" for hour in PEAK_HOURS)
    period = PeriodSettings(start=start, end=end, import_price=peak)
    return TariffSettings(import_price=off_peak, export_fraction=export, period=(period,))


def run(homes: Homes, case: Case, track: Track = iter) -> Bills:
    tariff = load_tariff(case.tariff, homes.zone)
    before, after = [0.0] * len(homes.names), [0.0] * len(homes.names)
    lent_uwh = 0
    for utc_s, settlement in settlements(homes, case, tariff, track):
        rates = tariff.mean_prices(utc_s, homes.step_s)
        for index, flows in enumerate(settlement.owners.values()):
            before[index] += flows.demand_uwh * rates.import_price
            after[index] += (
                flows.draw_from_grid_uwh * rates.import_price
                - flows.send_to_grid_uwh * rates.export_price
                + (flows.borrow_uwh - flows.lend_uwh) * rates.lend_price
            )
            lent_uwh += flows.lend_uwh
    owners = [
        OwnerBill(name, _money(old), _money(new), 100 * (1 - new / old) if old > 0 else None)
        for name, old, new in zip(homes.names, before, after, strict=True)
    ]
    savings = [owner.saving_pct for owner in owners if owner.saving_pct is not None]
    return Bills(
        _money(sum(before)),
        _money(sum(after)),
        median(savings or [0.0]),
        lent_uwh / UWH_PER_KWH,
        owners,
    )


def _money(priced_uwh: float) -> float:
    return round(priced_uwh / UWH_PER_KWH, 4)


def settlements(
    homes: Homes, case: Case, tariff: Tariff, track: Track = iter
) -> Iterable[tuple[float, Settlement]]:
    """Each step's start and its books. The owners come in the homes' order."""
    community, battery = _build(homes, case, tariff)
    step_s = homes.step_s
    names = [str(index) for index in range(len(homes.names))]
    times_s, suns_w = homes.start_s.tolist(), (homes.solar_w_per_kw * case.solar_kw).tolist()
    for step in track(range(len(times_s))):
        utc_s, sun_w = times_s[step], suns_w[step]
        demands_w = dict(zip(names, homes.demands_w[step].tolist(), strict=True))
        load_w = sum(demands_w.values())
        community.request(
            Conditions(
                now_s=utc_s,
                utc_s=utc_s,
                step_s=step_s,
                available_w=sun_w,
                demands_w=demands_w,
                load_w=load_w,
                battery=BatteryReading(utc_s, battery.power_w, battery.soc) if battery else None,
            )
        )
        plan = community.allot()
        if battery:
            battery.command(plan.battery_w)
            battery.step(step_s)
        battery_w = battery.power_w if battery else 0.0
        measured = Measured(
            elapsed_s=step_s,
            solar_w=plan.solar_w,
            available_w=sun_w,
            demands_w=demands_w,
            grid_w=load_w - plan.solar_w - battery_w,
            battery_w=battery_w,
            soc=battery.soc if battery else None,
        )
        yield utc_s, community.settle(measured)


def _build(homes: Homes, case: Case, tariff: Tariff) -> tuple[Community, BatteryModel | None]:
    """Shares go by consumption, and the battery starts empty."""
    used = np.maximum(homes.demands_w.sum(axis=0), 0.0)
    owners = [
        OwnerSettings(name=str(index), solar_share=share, policy=case.policy)
        for index, share in enumerate((used / used.sum()).tolist())
    ]
    spec = battery = None
    if case.battery_kwh:
        capacity_wh = case.battery_kwh * 1000
        most_w = capacity_wh * _C_RATE
        size = {"capacity_wh": capacity_wh, "max_charge_w": most_w, "max_discharge_w": most_w}
        spec, battery = BatterySpec(**size, soc_step=0.0), BatteryModel(**size, soc=0.0)
    forecasts = case.policy not in _NEED_NO_FORECAST
    community = Community(
        owners,
        case.sharing,
        battery=spec,
        tariff=tariff,
        zone=homes.zone,
        forecaster=Forecaster(ForecastSettings(), homes.zone) if forecasts else None,
    )
    return community, battery
