"""A site's side of the grid: it turns prices and gossip into a limit on export."""

import math
import secrets
from collections import Counter
from datetime import tzinfo

from drivers.hal import Clock, Finding, MessageBus
from firmware.grid.follower.import_share import ImportShare
from firmware.grid.follower.price_feed import PriceFeed, ReceivedPrice
from firmware.grid.follower.priced_limit import PricedLimit
from firmware.grid.follower.voltage_share import VoltageShare
from firmware.grid.follower.window import EnergyWindow
from firmware.grid.messages import (
    VERSION,
    Price,
    Quote,
    Report,
    base_weight_w,
    encode,
    path_quote,
    report_topic,
)
from firmware.grid.response import catch_up_factor, ramped_gain
from firmware.grid.settings import FollowerSettings
from firmware.grid.status import FollowerStatus
from firmware.values.limits import Lease, Limit, LimitKind, tightest

# The least utility weight, as a part of the rating. Less leaves a site that is importing no room to
# start exporting; more favours sites that offer little.
_MIN_WEIGHT_OF_RATING = 0.05
# The time constant of a weight that follows the offer. Less follows each cloud faster than the
# coordinator can; more keeps a share for sun that has gone.
_WEIGHT_FILTER_S = 120.0
# The most that catching up may allow a site, over its offer. At 1 any rise in its sun is curtailed;
# more adds weight that does not respond to the price, which slows the coordinator.
_MAX_ALLOWANCE_OF_OFFER = 1.2
# How long to report after the last price. Less leaves a restarted coordinator without reports for
# its first price; more sends to nobody.
_KEEP_REPORTING_S = 60.0
_MEASURED_S = 5.0  # for how long the last step recorded counts as the export now


class GridFollower:
    """The `LimitSource` for a site's share of the grid (rate control, Algorithm 3)."""

    def __init__(
        self,
        settings: FollowerSettings,
        *,
        site_name: str,
        rated_w: float,
        fallback_w: float,
        zone: tzinfo,
        bus: MessageBus,
        clock: Clock,
        kind: LimitKind = "export",
        import_fallback_w: float | None = None,
    ) -> None:
        self.kind = kind
        self._settings, self._name, self._rated_w = settings, site_name, rated_w
        self._bus, self._clock = bus, clock
        self._dropped: Counter[str] = Counter()
        self._window = EnergyWindow(settings, zone)
        fallback = Limit(fallback_w, "the fallback limit, with no grid price")
        self._priced = PricedLimit(fallback, rated_w, self._terms)
        self._price_lease = self._priced.lease
        self._gossip_lease = Lease(
            Limit(fallback_w, "the fallback limit, with no other site heard")
        )
        self._feed = self._gossip = self.imports = None
        self.voltage = VoltageShare(settings.phase)
        if settings.constraint is not None:
            self._feed = PriceFeed(settings.constraint, bus, clock, self._dropped)
            self.imports = ImportShare(settings, rated_w, import_fallback_w, self._feed)
        if settings.gossip is not None:
            from firmware.grid.follower.gossip import GossipMember  # spares other sites numpy

            self._gossip = GossipMember(settings.gossip, site_name, bus, clock, self._dropped)
        self._followed: ReceivedPrice | None = None
        self._two_coordinators = self._offer_is_floor = self._was_pending = False
        self._limit: Limit | None = None
        self._offer_weight: tuple[float, float] | None = None  # watts, and when
        self._offered_w = self._export_w = 0.0
        self._recorded_s = self._reported_s = -math.inf
        self._run, self._sequence, self._started_s = secrets.token_hex(4), 0, clock()

    def allowance(self, now_s: float, utc_s: float, offered_w: float) -> Limit | None:
        """Return the most that the site may export now. Call it once a cycle."""
        self._window.move_to(utc_s)
        limits = []
        if self._feed:
            limits.append(self._follow_prices(self._feed.fresh(now_s), now_s, offered_w))
            self._report(now_s, offered_w)
        if self._gossip:
            min_w, weight = _MIN_WEIGHT_OF_RATING * self._rated_w, self._settings.weight
            if share := self._gossip.step(now_s, offered_w, min_w, weight, self._window):
                self._gossip_lease.renew(*share)
            limits.append(self._gossip_lease.limit(now_s, offered_w))
        self._limit = tightest(*limits)
        return self._limit

    def record(
        self,
        utc_s: float,
        step_s: float,
        offered_w: float,
        exported_w: float,
        *,
        offer_is_floor: bool = False,
    ) -> None:
        """Add a step that has ended to the billing window.

        `offer_is_floor` says that a limited array could not tell how much more it had.
        """
        self._offer_is_floor = offer_is_floor
        self._offered_w, self._export_w = max(offered_w, 0.0), max(exported_w, 0.0)
        self._recorded_s = self._clock()
        self._window.add(utc_s, step_s, self._offered_w, self._export_w)

    def save(self) -> bytes:
        return self._window.save()

    def restore(self, data: bytes) -> None:
        self._window.restore(data)

    def status(self) -> FollowerStatus:
        now_s, received = self._clock(), self._followed
        fair = received.message.fair_fraction if received else None
        if self._gossip:
            fair = self._gossip.fair_fraction
        imports = self.imports.limit if self.imports else None
        states = [lease.state(now_s) for lease in self._leases()]
        return FollowerStatus(
            constraint=self._settings.constraint,
            state=max(states, key=("following", "ramping", "fallback").index),
            price=self._quote(received.message).price
            if received and now_s < received.expires_s
            else None,
            price_age_s=now_s - received.sent_s if received else None,
            allowance_w=self._limit.power_w if self._limit else None,
            source=self._limit.source if self._limit else None,
            energy_fraction=self._window.fraction,
            fair_fraction=None if fair is None else min(fair * self._settings.weight, 1.0),
            dropped=dict(self._dropped),
            import_allowance_w=imports.power_w if imports else None,
            import_source=imports.source if imports else None,
        )

    def health(self) -> Finding:
        now_s = self._clock()
        if self._feed and self._price_lease.state(now_s) != "following":
            message = f"No fresh price for {self._settings.constraint}, so export is held back."
            remedy = "Check that the coordinator runs, and that its file lists this site."
            return Finding("grid", "warning", message, remedy)
        if self._gossip and self._gossip_lease.state(now_s) != "following":
            message = "No share is agreed with the other sites, so export is held back."
            remedy = "Check that they run, and that [grid.gossip] is the same at each."
            return Finding("grid", "warning", message, remedy)
        if self._two_coordinators:
            message = "Two coordinators are sending prices; the stricter one is obeyed."
            return Finding("grid", "warning", message, "If this lasts, stop one of them.")
        if self._offer_is_floor and (self._gossip or self._are_offers_used()):
            message = "The grid is shared by what sites offer, and a held inverter cannot tell."
            return Finding("grid", "warning", message, "Give its [[array]] a `reference`.")
        return Finding("grid", "ok", "Following the grid.")

    def _are_offers_used(self) -> bool:
        if self._followed is None:
            return False
        message = self._followed.message
        is_release_1 = message.ramp is None  # it asks for reports for no other reason
        return message.needs_offers or (is_release_1 and message.report_s is not None)

    def _leases(self) -> list[Lease]:
        sources = ((self._feed, self._price_lease), (self._gossip, self._gossip_lease))
        return [lease for source, lease in sources if source]

    def _follow_prices(
        self, fresh: list[ReceivedPrice], now_s: float, offered_w: float
    ) -> Limit | None:
        trusted = [received for received in fresh if received.trusted]
        self._two_coordinators = len(trusted) > 1
        if trusted:
            self._followed = trusted[-1]
            self.voltage.update(now_s, trusted[-1].message, self._wanted_w(offered_w))
        self._update_weight(now_s, offered_w)
        export_w = self._export_w if self._is_measured(now_s) else None
        return self._priced.limit(fresh, now_s, offered_w, export_w)

    def _terms(self, message: Price) -> tuple[Quote, float]:
        return self._quote(message), self._utility_weight_w(message)

    def _quote(self, message: Price) -> Quote:
        if message.exports is None:
            return path_quote(message)
        thermal = message.exports[self._settings.phase or 0]
        highest = max([thermal, *self.voltage.quotes(message)], key=lambda each: each.price)
        return Quote(highest.price, highest.source, thermal.ramp)

    def _wanted_w(self, offered_w: float) -> float:
        return max(offered_w, self._rated_w) if self._offer_is_floor else offered_w

    def _is_measured(self, now_s: float) -> bool:
        return now_s - self._recorded_s < _MEASURED_S

    def _utility_weight_w(self, message: Price) -> float:
        """Return w in the site's utility, `w x log(export)` (rate control, section 3.2.1)."""
        if message.weighting == "offer" and self._offer_weight:
            return self._offer_weight[0]
        return base_weight_w(message.weighting, self._rated_w) * self._settings.weight

    def _update_weight(self, now_s: float, offered_w: float) -> None:
        """Move the weight used under energy fairness towards offer times catch-up factor."""
        # A weight beyond what frees the site gains nothing, and hides the slope of the others.
        price = self._quote(self._followed.message).price if self._followed else math.inf
        max_factor = max(_MAX_ALLOWANCE_OF_OFFER * price, 1.0)
        target_w = offered_w * min(self._settings.weight * self._catch_up_factor(), max_factor)
        target_w = max(target_w, _MIN_WEIGHT_OF_RATING * self._rated_w)
        # A weight that began low would grow faster than the price could follow.
        weight_w, then_s = self._offer_weight or (self._rated_w * self._settings.weight, now_s)
        remaining = math.exp((then_s - now_s) / _WEIGHT_FILTER_S)
        self._offer_weight = (target_w + (weight_w - target_w) * remaining, now_s)

    def _catch_up_factor(self) -> float:
        """Return the factor that the coordinator sent, or else the one for `price` fairness."""
        if self._followed is None:
            return 1.0
        message, fraction = self._followed.message, self._window.fraction
        if message.factors is not None:
            return message.factors.get(self._name, 1.0)
        if message.fair_fraction is None or fraction is None:
            return 1.0
        gain = ramped_gain(message.gain, self._window.offered_wh, self._rated_w)
        return catch_up_factor(message.fair_fraction, fraction / self._settings.weight, gain)

    def _report(self, now_s: float, offered_w: float) -> None:
        """Report when asked, and while a soft start holds back what the coordinator has given."""
        if (received := self._followed) is None or self.imports is None:
            return
        wanted_w = self._wanted_w(offered_w)
        pending_w = self._priced.pending_w(wanted_w, self._export_w), self.imports.pending_w
        periods_s = [received.message.report_s]
        if any(pending_w) or self._was_pending:
            periods_s.append(received.message.pending_report_s)
        period_s = min(filter(None, periods_s), default=math.inf)
        due = now_s - self._reported_s > period_s - 0.5  # to the nearest cycle
        measured = self._is_measured(now_s)  # an unknown export is not reported as the last
        if not (due and measured) or now_s - received.sent_s > _KEEP_REPORTING_S:
            return
        self._reported_s, self._was_pending = now_s, any(pending_w)
        self._sequence += 1
        report = Report(
            v=VERSION,
            run=self._run,
            seq=self._sequence,
            sent_s=round(max(now_s - self._started_s, 0.0), 3),
            site=self._name,
            constraint=received.message.constraint,
            rated_w=self._rated_w,
            weight=self._settings.weight,
            utility_weight_w=round(self._utility_weight_w(received.message), 1),
            offered_w=round(self._offered_w, 1),
            export_w=round(self._export_w, 1),
            offered_wh=round(self._window.offered_wh, 2),
            exported_wh=round(self._window.exported_wh, 2),
            import_w=round(self.imports.import_w or 0.0, 1),
            pending_export_w=round(pending_w[0], 1),
            pending_import_w=round(pending_w[1], 1),
            phase=self._settings.phase,
            volts=[round(volts, 2) for volts in self.voltage.volts],
        )
        if quotes := self.voltage.quotes(received.message):
            priced_w, price = self._priced.priced_w, self._quote(received.message).price
            report.held_by_voltage = wanted_w > priced_w and any(
                each.price == price for each in quotes
            )
            report.hidden_w = round(self.voltage.hidden_w(priced_w, self._export_w), 1)
        self._bus.publish(report_topic(self._name), encode(report))
