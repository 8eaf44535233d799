"""A round, as the coordinator's status shows it."""

import math

import numpy as np

from firmware.grid.coordinator.gauges import Readings
from firmware.grid.coordinator.inputs import FULL_BAND, PricingInputs
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.reports import Reported
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.response import energy_fraction
from firmware.grid.status import ConstraintStatus, LimitState, LimitStatus, SiteShare
from firmware.grid.tree import Floats

_BY_GRAVITY: tuple[LimitState, ...] = ("slack", "binding", "blind", "over")


def constraint_statuses(
    settings: GridSettings,
    layout: Layout,
    readings: Readings,
    now: PricingInputs,
    levels: Floats,
    lags_s: Floats,
) -> list[ConstraintStatus]:
    prices = layout.limit_tree.prices(levels)
    over = (readings.flow_w - readings.capacity_w) / (FULL_BAND * now.scale_w)
    gravity = np.select([np.isnan(over), over > 1, (over > -2) & (prices > 0)], [2, 3, 1], 0)
    shares = levels * now.weight_w / np.maximum(layout.limit_rated_w, 1e-9)
    limits: list[list[LimitStatus]] = [[] for _ in settings.constraint]
    rows_of: list[list[int]] = [[] for _ in settings.constraint]
    for row, limit in enumerate(layout.limits):
        holds_back = gravity[row] > 0 and (shares[row] < 1 or limit.quantity == "import")
        rows_of[limit.node].append(row)
        limits[limit.node].append(
            LimitStatus(
                quantity=limit.quantity,
                phase=limit.phase or None,
                unit=limit.unit,
                value=_known(readings.value[row]),
                limit=limit.value if limit.unit == "V" else _known(readings.capacity_w[row]),
                price=float(prices[row]),
                share=_known(shares[row]) if holds_back else None,
                state=_BY_GRAVITY[gravity[row]],
                response_s=float(lags_s[row]),
            )
        )
    statuses = []
    for constraint, own, rows in zip(settings.constraint, limits, rows_of, strict=True):
        total = own[0] if own and layout.limits[rows[0]].is_total_export else None
        statuses.append(
            ConstraintStatus(
                id=constraint.id,
                kind=constraint.kind,
                parent=constraint.parent,
                capacity_w=total.limit if total else None,
                export_w=total.value if total else None,
                price=total.price if total else 0.0,
                sensor_age_s=_known(readings.age_s[rows[0]]) if rows else None,
                state=_BY_GRAVITY[gravity[rows].max(initial=0)],
                limits=own,
            )
        )
    return statuses


def site_shares(layout: Layout, reported: Reported) -> list[SiteShare]:
    return [
        SiteShare(
            name=name,
            constraint=layout.tree.ids[reported.nodes[row]],
            offered_w=float(reported.offered_w[row]),
            export_w=float(reported.export_w[row]),
            energy_fraction=energy_fraction(
                float(reported.exported_wh[row]), float(reported.offered_wh[row])
            ),
            age_s=float(reported.age_s[row]),
        )
        for row, name in enumerate(reported.names)
    ]


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
