"""A building whose homes and sun a test sets by hand, with its books in a file."""

from datetime import UTC, date, datetime
from math import cos, pi

from msgspec.structs import replace

from firmware.billing.periods import parse_period
from firmware.billing.statement import make_statement
from firmware.config.site import load_site
from firmware.ledger.ledger import ledger_path
from firmware.ledger.verify import verify
from hal_sim.devices.faults import PartFault
from hal_sim.world.surroundings import Surroundings
from hal_sim.world.virtual_site import VirtualSite
from tests.firmware.site.sites import HEAD, Steady

HOUR, DAY = 3600, 86_400
TARIFF = '[tariff]\ncurrency = "EUR"\nimport_price = 0.30\nexport_price = 0.10\n'


def flat(name, unit, more=""):
    meter = f'meter.modbus = {{ host = "127.0.0.1", unit = {unit} }}'
    return f'[[owner]]\nname = "{name}"\n{meter}\n{more}\n'


class Sun(Steady):
    """The same clear day, every day, from 6:00 to 18:00."""

    def irradiance_w_m2(self, local_s):
        return self.sun_w_m2 * max(cos((local_s / HOUR - 12) * pi / 12), 0)


class Building:
    """It starts at midnight UTC, and runs in quarter-hours unless told otherwise."""

    def __init__(self, folder, *pieces, loads_w=(1000, 1000), sun_w_m2=0, day=date(2026, 6, 14)):
        self.site_file = folder / "site.toml"
        self.write(*pieces)
        config = load_site(self.site_file)
        self.path = ledger_path(config.state_dir)
        self.homes = [Steady(load_w=load_w) for load_w in loads_w]
        self.sun = Sun(sun_w_m2)
        around = Surroundings(self.sun, start_s=0, seed=0, measured_homes=self.homes)
        midnight_s = datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp()
        self.virtual = VirtualSite(config, around, midnight_utc_s=midnight_s, ledger=self.path)
        self.virtual.site.step(900)

    def write(self, *pieces):
        self.site_file.write_text(HEAD + "".join(pieces))

    def reload(self, *pieces):
        self.write(*pieces)
        site, config = self.virtual.site, load_site(self.site_file)
        before, meters = site.config.flat_meters, site.parts.owner_meters
        by_place = {flat.settings.place: meters[key] for key, flat in before.items()}
        self.virtual._config = config
        site.tariff.reconfigure(config.tariff)
        site.change_owners(
            config, {key: by_place[flat.settings.place] for key, flat in config.flat_meters.items()}
        )

    @property
    def books(self):
        return self.virtual.site.ledger.books

    def meter(self, name):
        return self.virtual.devices[name if name == "grid meter" else f"meter of {name}"]

    def fit_used_meter(self, name, import_kwh):
        """Before anything is booked."""
        self.meter(name).exchange(1000 * import_kwh)
        self.start()

    def break_meters(self, kind, *names):
        for name in names:
            self.meter(name).fault = kind and PartFault(kind)

    def run(self, seconds, step_s=900):
        for _ in range(round(seconds / step_s)):
            self.virtual.advance(step_s)
            self.virtual.site.step(step_s)
            self.virtual.site.ledger.flush()

    def stop_for(self, seconds):
        self.virtual.site.seal()
        self.virtual.site.ledger.close()
        if battery := self.virtual.world.battery:
            battery.command(None)
        for _ in range(round(seconds / 900)):
            self.virtual.advance(900)

    def start(self):
        self.virtual.boot(self.path)
        self.virtual.site.step(900)

    def outage(self, seconds):
        self.stop_for(seconds)
        self.start()

    def statement(self, period="2026..2027", **options):
        problems = verify(self.books).problems
        assert not problems, problems
        return make_statement(self.books, "test", *parse_period(period), **options)

    def bills(self, period="2026..2027"):
        return {bill.name: bill for bill in self.statement(period).owners}

    def demands_kwh(self, period="2026..2027"):
        return {name: bill.kwh["demand"] for name, bill in self.bills(period).items()}

    def totals(self, period="2026..2027"):
        return {name: float(bill.total) for name, bill in self.bills(period).items()}

    def stored_wh(self):
        return {each.name: each.stored_wh for each in self.virtual.site.status.owners}


def distort(meter, **fields):
    """Make a meter show other values, each a function of the true one."""
    sample = meter._sample

    def distorted(*arguments):
        true = sample(*arguments)
        return replace(true, **{key: wrong(getattr(true, key)) for key, wrong in fields.items()})

    meter._sample = distorted
