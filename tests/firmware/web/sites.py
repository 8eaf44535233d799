"""A real site on a virtual clock, for the tests of the web server and of MQTT."""

from msgspec import structs

from firmware.config.site_tables import ExportSettings
from firmware.grid.status import ConstraintStatus, CoordinatorStatus, SiteShare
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
