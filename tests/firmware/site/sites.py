"""Small site files, put together from pieces."""

import msgspec

from drivers.settings import parse_settings
from firmware.config.site import SiteConfig
from hal_sim.rehearsal.run import run
from hal_sim.rehearsal.scenario import Scenario
from hal_sim.world.surroundings import Surroundings
from hal_sim.world.virtual_site import Metering, VirtualSite

MODBUS = 'modbus = { host = "127.0.0.1" }\n'
HEAD = 'name = "test"\nhal = "sim"\n'
METER = f"[meter]\n{MODBUS}"
BATTERY = f"[battery]\ncapacity_wh = 10000\nmax_charge_w = 3000\nmax_discharge_w = 3000\n{MODBUS}"
GRID = '[grid]\nconstraint = "T1"\n[mqtt]\nhost = "127.0.0.1"\n'
# A reading that never changes at all gets a test step twice a minute.
LIVELY = Metering(noise_w=1.0)
BOARD = '[[array]]\nkind = "converter"\nname = "board"\nrated_w = 300\n'


def inverter(rated_w=10000, name="roof", delay_s=2):
    keys = f'name = "{name}"\nrated_w = {rated_w}\ndelay_s = {delay_s}\n'
    return f'[[array]]\nkind = "inverter"\n{keys}{MODBUS}'


def owner(name, share=1, more=""):
    return f'[[owner]]\nname = "{name}"\nsolar_share = {share}\nmeter.{MODBUS}{more}\n'


def flat(name, unit, more=""):
    """An owner whose meter has an address of its own, which a successor may name too."""
    meter = f'meter.modbus = {{ host = "127.0.0.1", unit = {unit} }}'
    return f'[[owner]]\nname = "{name}"\n{meter}\n{more}\n'


def export(limit_w, more=""):
    return f"[export]\nlimit_w = {limit_w}\n{more}\n"


def config_of(*pieces):
    return parse_settings(HEAD + "".join(pieces), SiteConfig, source="site.toml")


class Steady:
    """A sky and a home that change only when a test says so."""

    def __init__(self, sun_w_m2=800.0, load_w=1000.0):
        self.sun_w_m2 = sun_w_m2
        self.load_w = load_w

    def irradiance_w_m2(self, local_s):
        return self.sun_w_m2

    def air_c(self, local_s):
        return 10.0

    def demand_w(self, local_s):
        return self.load_w


def steady_site(*pieces, sun_w_m2=800.0, load_w=1000.0, **options):
    steady = Steady(sun_w_m2, load_w)
    around = Surroundings(steady, start_s=12 * 3600, seed=0, measured_homes=[steady])
    return VirtualSite(config_of(*pieces), around, **options), steady


def rehearsed(pieces, *events, duration_s=300, **settings):
    """The record of a site in steady sun, through events given as dicts of their keys."""
    sun = {} if {"cloudiness", "irradiance"} & settings.keys() else {"sun_w_m2": 950}
    scenario = {"duration_s": duration_s, "event": events, **sun, **settings}
    return run(config_of(*pieces), msgspec.convert(scenario, Scenario))


def fault(part, kind, at_s=60, **more):
    return {"at_s": at_s, "part": part, "fault": kind, **more}


def alarmed(record):
    """The level last shown for each part that had an alarm."""
    return {alarm.part: alarm.level for alarm in record.alarms}


def warnings(virtual):
    """The message of each part that the status does not show as healthy."""
    return {each.part: each.message for each in virtual.site.status.health if each.level != "ok"}
