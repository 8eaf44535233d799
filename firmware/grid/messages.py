"""The grid's topics and messages. docs/grid-messages.md is their contract."""

from collections import Counter
from typing import Annotated, Generic, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct, field

from drivers.hal import Message
from drivers.mqtt.topics import site_topic, topic_level
from firmware.grid.response import MAX_PRICE
from firmware.grid.settings import MAX_WEIGHT, MIN_WEIGHT, Name, Phase

VERSION = 1
MAX_MESSAGE_BYTES = 64 * 1024
ALL_PRICES = "fairsun/grid/price/+"
ALL_REPORTS = "fairsun/site/+/report"

Weighting = Literal["rating", "flat", "offer"]
FLAT_WEIGHT_W = 1000.0  # every site's utility weight under "flat"; it only sets the prices' scale
MAX_VOLTAGE_FACTOR = 2.0  # the most shares of a voltage limit that a site may take

Count = Annotated[int, Meta(ge=0, le=2**53)]
Amount = Annotated[float, Meta(ge=0, le=1e15)]


def base_weight_w(weighting: Weighting, rated_w: float) -> float:
    return FLAT_WEIGHT_W if weighting == "flat" else rated_w


def price_topic(constraint: str) -> str:
    return f"fairsun/grid/price/{topic_level(constraint)}"


def report_topic(site: str) -> str:
    return f"{site_topic(site)}/report"


def gossip_topic(sender: str, receiver: str) -> str:
    return f"{site_topic(sender)}/gossip/{topic_level(receiver)}"


class Versioned(Struct, omit_defaults=True, gc=False):
    v: int


class Stamped(Versioned):
    run: Name  # new whenever the sequence and the clock start again
    seq: Count
    sent_s: Amount  # on the sender's own clock


class Quote(Struct, omit_defaults=True, gc=False):
    """A path's summed price for one kind of site, and the limit that sets it."""

    price: Annotated[float, Meta(ge=0, le=2 * MAX_PRICE)]
    source: str
    ramp: Amount | None = None  # levels a second, for a soft start


class VoltageQuote(Quote):
    highest_v: Amount | None = None  # given while it is near its limit


Quotes = Annotated[list[Quote], Meta(min_length=4, max_length=4)]  # three-phase, L1, L2, L3


class Price(Stamped):
    """One round's grid prices for the whole path above a constraint, root first."""

    lifetime_s: Annotated[float, Meta(gt=0)]
    constraint: Name
    path: list[str]
    prices: list[float]
    weighting: Weighting = "rating"
    report_s: Annotated[float, Meta(ge=1)] | None = None
    fair_fraction: Amount | None = None
    gain: Amount = 0.0
    factors: dict[str, Annotated[float, Meta(ge=0, le=10)]] | None = None
    needs_offers: bool = False  # reports are asked for because shares or caps go by the offers
    exports: Quotes | None = None
    imports: Quotes | None = None
    voltages: Annotated[list[VoltageQuote], Meta(min_length=3, max_length=3)] | None = None
    ramp: Amount | None = None  # as a quote's, for a site that follows `prices`
    pending_report_s: Annotated[float, Meta(ge=1)] | None = None


def path_quote(message: Price) -> Quote:
    """Sum a path's prices. The deepest limit with a price of its own has the lowest level."""
    priced = [name for name, price in zip(message.path, message.prices, strict=True) if price]
    return Quote(sum(message.prices), priced[-1] if priced else "", message.ramp)


class Report(Stamped):
    site: Name
    constraint: Name
    rated_w: Amount
    weight: Annotated[float, Meta(ge=MIN_WEIGHT, le=MAX_WEIGHT)]
    utility_weight_w: Amount = field(name="claim_w")  # what it may export at a level of 1
    offered_w: Amount
    export_w: Amount
    offered_wh: Amount
    exported_wh: Amount
    import_w: Amount = 0.0
    # What the price allows and the site wants, but its soft start still holds back.
    pending_export_w: Amount = 0.0
    pending_import_w: Amount = 0.0
    # Under a voltage limit: whether its price holds the site back, and what a cloud is hiding.
    held_by_voltage: bool = False
    hidden_w: Amount = 0.0
    phase: Phase | None = None
    volts: Annotated[list[Annotated[float, Meta(ge=0, le=1e4)]], Meta(max_length=3)] = []


class Gossip(Versioned):
    group: Count  # a checksum of the group's settings
    tick: Count
    totals: tuple[Amount, Amount, Amount, Amount, Amount]  # all sent on this link in this epoch


M = TypeVar("M", bound=Versioned)

encode = msgspec.json.Encoder().encode


class Reader(Generic[M]):
    """Decodes one kind of message, and counts in `dropped` those it refuses."""

    def __init__(self, kind: type[M], dropped: Counter[str]) -> None:
        self._decoder = msgspec.json.Decoder(kind)
        self._dropped = dropped

    def read(self, message: Message) -> M | None:
        if message.retained:
            reason = "retained"
        elif len(message.payload) > MAX_MESSAGE_BYTES:
            reason = "oversized"
        else:
            try:
                decoded = self._decoder.decode(message.payload)
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                reason = "malformed"
            else:
                if decoded.v == VERSION:
                    return decoded
                reason = "version"
        self._dropped[reason] += 1
        return None
