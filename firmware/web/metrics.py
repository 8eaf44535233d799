"""Prometheus metrics, in base units. An unknown or stale value is left out, never sent as zero."""

from drivers.hal import Finding
from firmware.access.counters import OWNER_COUNTERS, SITE_COUNTERS
from firmware.access.tokens import Grant
from firmware.grid.status import CoordinatorStatus
from firmware.ledger.ledger import Lifetime
from firmware.operator.status import OperatorStatus
from firmware.owners.status import OwnerStatus
from firmware.values.flows import UWH_PER_WH
from firmware.web.views import SiteView, Sources

MEDIA_TYPE = "text/plain; version=0.0.4"
JOULES_PER_WH = 3600

_HELP = {
    "status_age_seconds": "Time since the site cycle last finished.",
    "power_watts": "Power at the site's bus, positive towards the homes.",
    "energy_joules_total": "The site's energy since the ledger began.",
    "export_limit_watts": "The tightest limit on export.",
    "import_limit_watts": "The tightest limit on import.",
    "operator_limit_watts": "A limit in force from the grid's operator.",
    "operator_refused_total": "A gateway's commands that were refused.",
    "limited": "1 while a limit holds the site back.",
    "battery_charge_ratio": "The state of charge of all the batteries together.",
    "battery_unit_power_watts": "One battery's discharge; charging is negative.",
    "battery_unit_charge_ratio": "One battery's state of charge.",
    "array_power_watts": "One array's output.",
    "health_level": "0 is ok, 1 a warning and 2 a fault.",
    "owner_power_watts": "One owner's flows.",
    "owner_stored_joules": "Energy in one owner's share of the battery.",
    "owner_energy_joules_total": "One owner's energy since the ledger began.",
    "constraint_export_watts": "Flow through a constraint towards the wider grid.",
    "constraint_capacity_watts": "What a constraint may carry.",
    "constraint_limit_ratio": "A flow or a voltage over its limit, for each limit of a constraint.",
    "constraint_price": "A constraint's own part of the price.",
    "constraint_sensor_age_seconds": "Time since a constraint was last measured.",
    "exported_ratio": "A site's exported over offered energy, as reported to the coordinator.",
    "dropped_messages_total": "Grid messages that were refused.",
}
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


class _Samples:
    def __init__(self) -> None:
        self._families: dict[str, dict[str, float]] = {}

    def add(self, name: str, value: float | None, **labels: str) -> None:
        if value is not None:
            pairs = ",".join(f'{key}="{text.translate(_ESCAPES)}"' for key, text in labels.items())
            self._families.setdefault(name, {})[pairs] = float(value)

    def text(self) -> str:
        lines = []
        for name, samples in self._families.items():
            kind = "counter" if name.endswith("_total") else "gauge"
            lines += [f"# HELP fairsun_{name} {_HELP[name]}", f"# TYPE fairsun_{name} {kind}"]
            lines += [f"fairsun_{name}{{{pairs}}} {value!r}" for pairs, value in samples.items()]
        return "".join(f"{line}\n" for line in lines)


def render_metrics(sources: Sources, grant: Grant) -> str:
    samples, status = _Samples(), sources.status(grant)
    lifetimes = {site.config.name: site.ledger.lifetime() for site in sources.sites_for(grant)}
    for site in status.sites:
        samples.add("status_age_seconds", site.age_s, site=site.name)
        if not site.stale:
            _add_site(samples, site)
        if lifetime := lifetimes[site.name]:
            _add_counters(samples, site, lifetime)
    if status.coordinator:
        _add_grid(samples, status.coordinator)
    return samples.text()


def _add_site(samples: _Samples, site: SiteView) -> None:
    powers_w = {
        "solar": site.solar_w,
        "available": site.available_w,
        "load": site.load_w,
        "grid": site.grid_w,
        "battery": site.battery.power_w if site.battery else None,
    }
    for flow, power_w in powers_w.items():
        samples.add("power_watts", power_w, site=site.name, flow=flow)
    samples.add("limited", site.binding is not None, site=site.name)
    if site.export_limit:
        samples.add("export_limit_watts", site.export_limit.power_w, site=site.name)
    if site.import_limit:
        samples.add("import_limit_watts", site.import_limit.power_w, site=site.name)
    if site.battery:
        samples.add("battery_charge_ratio", site.battery.soc, site=site.name)
    for each in site.batteries:
        samples.add("battery_unit_power_watts", each.power_w, site=site.name, battery=each.name)
        samples.add("battery_unit_charge_ratio", each.soc, site=site.name, battery=each.name)
    for array in site.arrays:
        samples.add("array_power_watts", array.power_w, site=site.name, array=array.name)
    _add_health(samples, site.health, site=site.name)
    for reason, count in (site.grid.dropped if site.grid else {}).items():
        samples.add("dropped_messages_total", count, site=site.name, reason=reason)
    if site.operator:
        _add_operator(samples, site.operator, site.name)
    for owner in site.owners:
        _add_owner(samples, owner, site=site.name)


def _add_operator(samples: _Samples, operator: OperatorStatus, site: str) -> None:
    for each in operator.limits:
        labels = {"site": site, "source": each.source, "kind": each.kind}
        samples.add("operator_limit_watts", each.limit_w, **labels)
    for reason, count in operator.refused.items():
        samples.add("operator_refused_total", count, site=site, reason=reason)


def _add_health(samples: _Samples, health: list[Finding], **labels: str) -> None:
    """A part's gravest finding comes last, and so stays."""
    for finding in sorted(health, key=lambda finding: finding.severity):
        samples.add("health_level", finding.severity, **labels, part=finding.part)


def _add_owner(samples: _Samples, owner: OwnerStatus, site: str) -> None:
    for flow in OWNER_COUNTERS:
        power_w = getattr(owner, f"{flow}_w")
        samples.add("owner_power_watts", power_w, site=site, owner=owner.name, flow=flow)
    samples.add("owner_stored_joules", owner.stored_wh * JOULES_PER_WH, site=site, owner=owner.name)


def _add_counters(samples: _Samples, site: SiteView, lifetime: Lifetime) -> None:
    def joules(flows: object, flow: str) -> int:
        return int(getattr(flows, f"{flow}_uwh")) * JOULES_PER_WH // UWH_PER_WH

    for flow in SITE_COUNTERS:
        samples.add("energy_joules_total", joules(lifetime.site, flow), site=site.name, flow=flow)
    for owner in site.owners:
        for flow in OWNER_COUNTERS if owner.name in lifetime.owners else ():
            total = joules(lifetime.owners[owner.name], flow)
            samples.add(
                "owner_energy_joules_total", total, site=site.name, owner=owner.name, flow=flow
            )


def _add_grid(samples: _Samples, grid: CoordinatorStatus) -> None:
    for each in grid.constraints:
        samples.add("constraint_export_watts", each.export_w, constraint=each.id)
        samples.add("constraint_capacity_watts", each.capacity_w, constraint=each.id)
        samples.add("constraint_price", each.price, constraint=each.id)
        samples.add("constraint_sensor_age_seconds", each.sensor_age_s, constraint=each.id)
        for limit in each.limits:
            if limit.value is not None and limit.limit:
                what = {
                    "quantity": limit.quantity,
                    "unit": limit.unit,
                    "phase": str(limit.phase or ""),
                }
                samples.add(
                    "constraint_limit_ratio", limit.value / limit.limit, constraint=each.id, **what
                )
    for site in grid.sites:
        samples.add("exported_ratio", site.energy_fraction, site=site.name)
    _add_health(samples, grid.health, grid=grid.name)
    for reason, count in grid.dropped.items():
        samples.add("dropped_messages_total", count, grid=grid.name, reason=reason)
