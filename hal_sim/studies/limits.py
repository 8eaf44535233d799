"""A single site's limits on import, phases, kVA and voltage, through the daemon's own `Site`."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from msgspec import Struct

from drivers.settings import parse_settings
from firmware.config.site import SiteConfig
from firmware.owners.commands import Drive
from hal_sim.physics.connection import Connection
from hal_sim.physics.homes import SteadyHome
from hal_sim.physics.noise import drift
from hal_sim.physics.sky import GeneratedSky
from hal_sim.plots import figure
from hal_sim.world.surroundings import Surroundings
from hal_sim.world.virtual_site import Metering, VirtualSite

MAX_V = 253.0

_MODBUS = 'modbus = { host = "127.0.0.1" }\n'
_NOON_S = 12 * 3600
_SETTLE_S = 180  # after a start or a step, this long is not steady
_STAGE_S = 360
_HELD = 1.01
_STEP_W = 2000.0


def _site(
    seed: int, tables: str, around: Surroundings, *, array: str, meter_s: float
) -> VirtualSite:
    """A 10 kW inverter. Devices read 2 % out and up to 2 s late, the grid meter 0.5 % out."""
    text = f'hal = "sim"\n[[array]]\nkind = "inverter"\nname = "roof"\nrated_w = 10000\n{_MODBUS}'
    meter = _MODBUS if meter_s == 1 else f'p1.serial = "/dev/null"\ninterval_s = {meter_s}\n'
    text += f"{array}[meter]\n{meter}{tables}"
    config = parse_settings(text, SiteConfig, source="the study's site")
    metering = Metering(0.02, noise_w=5.0, skew_s=2, seed=seed, noise_v=0.1, grid_error=0.005)
    return VirtualSite(config, around, count(), metering=metering, has_phases=True)


class _SteadySky(NamedTuple):
    sun_w_m2: float

    def irradiance_w_m2(self, local_s: float) -> float:
        return self.sun_w_m2

    def air_c(self, local_s: float) -> float:
        return 10.0


class _SteppedHome(NamedTuple):
    """A home that switches an appliance on in the second of three stages."""

    home: SteadyHome

    def demand_w(self, local_s: float) -> float:
        return self.home.demand_w(local_s) + _STEP_W * ((local_s - _NOON_S) // _STAGE_S == 1)


class FlowCase(NamedTuple):
    table: str  # "import" or "export"
    key: str
    limit: float
    wiring: str = '"all"'
    is_told: bool = False
    meter_s: float = 1.0  # between the grid meter's readings

    @property
    def name(self) -> str:
        words = [f"{self.table} {self.key} = {self.limit:g}"]
        words += ["single-phase"] * (self.wiring == "1") + ["told"] * self.is_told
        return ", ".join(words + [f"{self.meter_s:g} s meter"] * (self.meter_s != 1))


_TRUE_FLOWS: dict[str, Callable[[Connection, int], float]] = {
    "limit_w": lambda line, sign: sign * sum(line.powers_w),
    "limit_va": lambda line, sign: line.apparent_va,
    "phase_limit_w": lambda line, sign: max(sign * each for each in line.powers_w),
    "phase_limit_a": lambda line, sign: max(line.currents_a),
}
FLOW_CASES = (
    FlowCase("import", "limit_w", 4000),
    FlowCase("import", "limit_va", 4000),
    FlowCase("import", "phase_limit_a", 10),
    FlowCase("import", "phase_limit_a", 10, is_told=True),
    FlowCase("import", "phase_limit_a", 10, meter_s=10),
    FlowCase("import", "phase_limit_a", 10, "1"),
    FlowCase("import", "phase_limit_a", 10, "1", is_told=True),
    FlowCase("export", "phase_limit_w", 2000),
    FlowCase("export", "phase_limit_w", 2000, is_told=True),
    FlowCase("export", "phase_limit_a", 16, "1"),
    FlowCase("export", "phase_limit_a", 16, "1", is_told=True),
    FlowCase("export", "limit_va", 5000),
)


class FlowScore(Struct):
    """Flows are true values, in percent of the limit."""

    case: str
    seed: int
    steady_worst_pct: float
    steady_mean_pct: float
    held_again_s: int  # from a 2 kW step of load towards the limit, until it stays within 101 %


def flow_pct(case: FlowCase, seed: int) -> list[float]:
    """Return the limited flow in each second, with three homes that are each on their own phase.

    For import it is night, and every owner asks to charge at full power.
    """
    is_import = case.table == "import"
    phase = f"phase = {case.wiring}\n" * case.is_told
    tables = f"[{case.table}]\n{case.key} = {case.limit}\n"
    tables += (
        f"[sim]\nsupply_v = 238\nvolts_per_kw = 1\nvolt_var = true\ndevice_phase = {case.wiring}\n"
    )
    tables += "".join(f'[[owner]]\nname = "{name}"\nmeter.{_MODBUS}' for name in "abc")
    if is_import:
        tables += "[sharing]\ngrid_charging = true\n[battery]\ncapacity_wh = 20000\n"
        tables += f"max_charge_w = 6000\nmax_discharge_w = 6000\n{_MODBUS}{phase}"
    first, *others = (SteadyHome(3 * seed + n, w) for n, w in enumerate((900, 500, 200)))
    sky = _SteadySky(0.0 if is_import else 1000.0)
    around = Surroundings(sky, _NOON_S, seed, [_SteppedHome(first), *others])
    virtual = _site(seed, tables, around, array=phase, meter_s=case.meter_s)
    for name in "abc" * is_import:
        virtual.site.submit(name, Drive(duration_s=3 * _STAGE_S, draw_from_grid_w=1e5))
    flows_pct = []
    for _ in range(3 * _STAGE_S):
        virtual.run(1)
        flow = _TRUE_FLOWS[case.key](virtual.world.connection, 1 if is_import else -1)
        flows_pct.append(100 * flow / case.limit)
    return flows_pct


def score_flow(case: FlowCase, seed: int) -> FlowScore:
    flows_pct = flow_pct(case, seed)
    stages = [flows_pct[start : start + _STAGE_S] for start in range(0, len(flows_pct), _STAGE_S)]
    steady_pct = [each for stage in stages for each in stage[_SETTLE_S:]]
    adverse = stages[1 if case.table == "import" else 2]
    over_s = [second + 1 for second, pct in enumerate(adverse) if pct > 100 * _HELD]
    return FlowScore(case.name, seed, max(steady_pct), fmean(steady_pct), max(over_s, default=0))


class VoltageCase(NamedTuple):
    volts_per_kw: float  # of each site's export, at every site on the line
    sites: int = 1
    delay_s: float = 2.0
    from_inverter: bool = False
    meter_s: float = 1.0  # between the grid meter's readings

    @property
    def name(self) -> str:
        words = [f"{self.volts_per_kw:g} V/kW"] + [f"{self.sites} sites"] * (self.sites > 1)
        words += [f"{self.delay_s:g} s delay"] * (self.delay_s != 2)
        words += [f"{self.meter_s:g} s meter"] * (self.meter_s != 1)
        return ", ".join(words + ["inverter's volts"] * self.from_inverter)


VOLTAGE_CASES = (
    *map(VoltageCase, (0.2, 1, 5)),
    VoltageCase(1, delay_s=10),
    VoltageCase(5, delay_s=10),
    VoltageCase(5, from_inverter=True),
    VoltageCase(5, meter_s=10),
    VoltageCase(1, sites=3),
    VoltageCase(5, sites=3),
)
# What each site could export at the limit, with the supply at its mean.
_ROOM_W = 4000.0
# The supply wanders by this much each way, over some minutes.
_WANDER_V, _WANDER_S = 0.5, 300.0


class VoltageScore(Struct):
    case: str
    seed: int
    steady_worst_v: float
    steady_mean_v: float
    cloud_worst_v: float
    cloud_export_pct: float  # of the most that the sun and the limit allowed


class _Second(NamedTuple):
    volts: float
    export_w: float
    best_w: float


def run_line(case: VoltageCase, seed: int, sun_w_m2: Sequence[float] | None) -> Iterator[_Second]:
    """Run single-phase sites on the end of one line: in a steady world, or under this sun."""

    class Sky(_SteadySky):
        def irradiance_w_m2(self, local_s: float) -> float:
            return sun_w_m2[int(local_s - _NOON_S)] if sun_w_m2 else self.sun_w_m2

    v_per_w = case.volts_per_kw / 1000
    mean_supply_v = MAX_V - min(v_per_w * _ROOM_W * case.sites, 30.0)
    tables = f"[export]\nmax_v = {MAX_V}\nfallback_w = 0\n"
    tables += f"[sim]\nphases = 1\nvolts_per_kw = {case.volts_per_kw}\n"
    sites = []
    for number in range(case.sites * seed, case.sites * (seed + 1)):
        around = Surroundings(Sky(1000.0), _NOON_S, number, [SteadyHome(number, 500)])
        array = f"delay_s = {case.delay_s}\n"
        sites.append(_site(number, tables, around, array=array, meter_s=case.meter_s))
        sites[-1].meters[0].gives_volts = not case.from_inverter
    for second in range(len(sun_w_m2) if sun_w_m2 else 5 * _SETTLE_S):
        supply_v = mean_supply_v
        if sun_w_m2:
            supply_v += _WANDER_V * (2 * drift(seed, second / _WANDER_S) - 1)
        export_w = -sum(each.grid_w for each in sites)
        for each in sites:
            each.world.connection.supply_v = supply_v + v_per_w * (export_w + each.grid_w)
            each.run(1)
        export_w = -sum(each.grid_w for each in sites)
        offered_w = sum(each.world.available_w() - each.world.load_w() for each in sites)
        best_w = min(offered_w, (MAX_V - supply_v) / v_per_w)
        yield _Second(supply_v + v_per_w * export_w, export_w, best_w)


def _cloud(seed: int, measured_w_m2: Sequence[float] | None) -> Sequence[float]:
    sky = GeneratedSky(seed, cloudiness=0.5)
    return measured_w_m2 or [sky.irradiance_w_m2(_NOON_S + second) for second in range(3600)]


def score_voltage(
    case: VoltageCase, seed: int, measured_w_m2: Sequence[float] | None = None
) -> VoltageScore:
    steady_v = [each.volts for each in run_line(case, seed, None)][_SETTLE_S:]
    cloudy = list(run_line(case, seed, _cloud(seed, measured_w_m2)))
    best_w = math.fsum(max(each.best_w, 0.0) for each in cloudy)
    return VoltageScore(
        case.name,
        seed,
        max(steady_v),
        fmean(steady_v),
        max(each.volts for each in cloudy),
        100 * math.fsum(max(each.export_w, 0.0) for each in cloudy) / (best_w or 1.0),
    )


def plot(folder: Path, measured_w_m2: Sequence[float] | None) -> None:
    cases = VoltageCase(0.2), VoltageCase(5), VoltageCase(1, sites=3)
    with figure(folder / "voltage.png", rows=2, columns=len(cases), share_x=True) as axes:
        for case, top, bottom in zip(cases, axes, axes[len(cases) :], strict=False):
            seconds = list(run_line(case, 0, _cloud(0, measured_w_m2)))
            minutes = [second / 60 for second in range(len(seconds))]
            top.plot(minutes, [each.volts for each in seconds], linewidth=0.8)
            top.axhline(MAX_V, color="black", linestyle=":")
            top.set(title=case.name, ylabel="true volts")
            bottom.plot(minutes, [each.best_w / 1000 for each in seconds], "0.6", label="possible")
            bottom.plot(minutes, [each.export_w / 1000 for each in seconds], lw=0.8, label="export")
            bottom.set(xlabel="minutes", ylabel="kW")
            bottom.legend()
