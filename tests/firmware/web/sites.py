"""A real site on a virtual clock, for the tests of the web server and of MQTT."""

from msgspec import structs

from firmware.config.site_tables import ExportSettings
from firmware.grid.status import ConstraintStatus, CoordinatorStatus, LimitStatus, SiteShare
from firmware.owners.settings import OwnerSettings
from hal_sim.demo.sites import SITES
from hal_sim.world.virtual_site import VirtualSite

TODAY = "2026-06-17"
AWKWARD = '=2+2 <img src=x> "a/+/#" {{b}} [red]é\\'


def make_site(owners=("flat-1", "flat-2", AWKWARD), **changes):
    """The demo's largest site, on its own, half a minute after it started."""
    example = SITES[0]
    config = structs.replace(
        example,
        name="maple court",
        owner=tuple(OwnerSettings(name=name, meter=example.meter) for name in owners),
        grid=None,
        export=ExportSettings(limit_w=1200),
    )
    config = structs.replace(config, **changes)
    site = VirtualSite(config, hears_operator=config.operator is not None)
    run(site, 30)
    return site


def run(virtual, seconds):
    virtual.run(seconds)
    virtual.close_books()


def owner_status(virtual, name):
    run(virtual, 1)
    return next(owner for owner in virtual.site.status.owners if owner.name == name)


def town(size):
    """A large coordinator's status, with one sensor lost."""
    constraints = [
        ConstraintStatus(f"T{n}", "transformer", None, 1000, n % 1000, 0.0, 1.0, "slack")
        for n in range(size)
    ]
    constraints[0] = structs.replace(constraints[0], export_w=None, state="blind")
    sites = [SiteShare(f"site-{n}", f"T{n}", 900, 500, n / size, 1.0) for n in range(size)]
    return CoordinatorStatus(
        name="town",
        rule="level",
        fairness="instant",
        state="active",
        round=1,
        constraints=constraints,
        sites=sites,
        fair_fraction=0.5,
        dropped={"replayed": 2},
        health=[],
    )


def street():
    """A coordinator's status, where one phase binds and one voltage."""

    def constraint(name, kind, state, *limits):
        return ConstraintStatus(name, kind, None, None, None, 0.0, 1.0, state, list(limits))

    def phase(number, value_va, share, state):
        return LimitStatus("export", number, "VA", value_va, 50e3, 4.87, share, state)

    phases = [
        phase(1, 21e3, None, "slack"),
        phase(2, 50e3, 0.4, "binding"),
        phase(3, -2e3, None, "slack"),
    ]
    voltage = LimitStatus("voltage", None, "V", 252.9, 253.0, 1.0, 0.62, "binding")
    load = LimitStatus("import", None, "W", 12e3, 80e3, 4.87, None, "slack")
    constraints = [
        constraint("T1", "transformer", "binding", *phases),
        constraint("F1", "feeder", "binding", voltage),
        constraint("T2", "transformer", "slack", load),
    ]
    return structs.replace(town(3), name="Elm Street", constraints=constraints)
