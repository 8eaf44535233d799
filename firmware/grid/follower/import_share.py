"""A site's share of the grid's import, by the same prices."""

from firmware.grid.follower.price_feed import PriceFeed
from firmware.grid.follower.priced_limit import PricedLimit
from firmware.grid.messages import Price, Quote, base_weight_w
from firmware.grid.settings import FollowerSettings
from firmware.values.limits import Limit, LimitKind


class ImportShare:
    """The `LimitSource`. It limits nothing on a grid whose coordinator does not price import."""

    kind: LimitKind = "import"

    def __init__(
        self, settings: FollowerSettings, rated_w: float, fallback_w: float | None, feed: PriceFeed
    ) -> None:
        self.limit: Limit | None = None
        self.import_w: float | None = None
        self.pending_w = 0.0
        self._settings, self._rated_w, self._feed = settings, rated_w, feed
        self._is_priced = fallback_w is not None
        fallback = Limit(fallback_w or 0.0, "the fallback limit, with no grid price")
        self._priced = PricedLimit(fallback, rated_w, self._terms, ramps_every_rise=True)

    def allowance(self, now_s: float, utc_s: float, offered_w: float) -> Limit | None:
        fresh = self._feed.fresh(now_s)
        if any(received.message.imports for received in fresh):
            self._is_priced = True
        elif any(received.trusted for received in fresh):
            self._is_priced = False
        limit = self._priced.limit(fresh, now_s, offered_w, self.import_w)
        self.limit = limit if self._is_priced else None
        self.pending_w = (
            self._priced.pending_w(offered_w, self.import_w or 0.0) if self.limit else 0.0
        )
        return self.limit

    def record(
        self, utc_s: float, step_s: float, offered_w: float, exported_w: float, **_: bool
    ) -> None:
        self.import_w = max(exported_w, 0.0)

    def _terms(self, message: Price) -> tuple[Quote, float]:
        quote = message.imports[self._settings.phase or 0] if message.imports else Quote(0.0, "")
        weight_w = base_weight_w(message.weighting, self._rated_w) * self._settings.weight
        return quote, weight_w
