"""What a coordinator knows of its grid."""

from typing import Annotated, Literal

from msgspec import Meta

from drivers.meters.settings import MeterSettings
from drivers.settings import Settings
from firmware.grid.settings import FAIRNESS_GAINS, MAX_WEIGHT, MIN_WEIGHT, Name, Phase

RuleName = Literal["level", "adagrad", "fixed"]
Fairness = Literal["instant", "equal", "fast", "slow", "price"]
Watts = Annotated[float, Meta(ge=0, le=1e12)]
Fraction = Annotated[float, Meta(gt=0, le=1)]


class ConstraintSettings(Settings, frozen=True, kw_only=True):
    id: Annotated[Name, Meta(description="The name that sites and children refer to.")]
    parent: Annotated[Name | None, Meta(description="The constraint above this one.")] = None
    kind: Annotated[
        Literal["transformer", "feeder", "grid"], Meta(description="What owners see it called.")
    ] = "transformer"
    capacity_w: Annotated[
        Watts | None, Meta(description="The most that may flow out through it; 0 is no backflow.")
    ] = None
    demand_fraction: Annotated[
        Fraction | None,
        Meta(description="In place of `capacity_w`: cap sites' export at this part of demand."),
    ] = None
    solar_fraction: Annotated[
        Fraction | None,
        Meta(description="In place of `capacity_w`: cap it at this part of expected solar."),
    ] = None
    capacity_va: Annotated[
        Watts | None, Meta(description="The most apparent power while it exports.")
    ] = None
    phase_capacity_w: Annotated[
        Watts | None, Meta(description="The most that may flow out on any one phase.")
    ] = None
    import_w: Annotated[Watts | None, Meta(description="The most that may flow in.")] = None
    import_va: Annotated[
        Watts | None, Meta(description="The most apparent power while it imports.")
    ] = None
    phase_import_w: Annotated[
        Watts | None, Meta(description="The most that may flow in on any one phase.")
    ] = None
    max_v: Annotated[
        Annotated[float, Meta(ge=100, le=500)] | None,
        Meta(description="The highest voltage to neutral at any site below it, such as 253."),
    ] = None
    meter: Annotated[
        tuple[MeterSettings, ...],
        Meta(description="Meters that sum to its flow; without any, its children's are summed."),
    ] = ()
    reference: Annotated[
        MeterSettings | None,
        Meta(description="The demand or expected solar itself, in place of the sites' reports."),
    ] = None
    fallback_w: Annotated[
        Watts | None,
        Meta(description="What its sites share while it is blind; half of `capacity_w` if unset."),
    ] = None
    installed_w: Annotated[
        Watts, Meta(description="The rating of the arrays on it, where no [[site]] lists them.")
    ] = 0.0
    uncontrolled_w: Annotated[
        Watts, Meta(description="The rating of the solar on it that follows no price.")
    ] = 0.0
    arrays: Annotated[
        int, Meta(ge=0, le=1_000_000, description="How many arrays make up `installed_w`.")
    ] = 0

    def __post_init__(self) -> None:
        caps = (self.capacity_w, self.demand_fraction, self.solar_fraction)
        others = (self.capacity_va, self.phase_capacity_w, self.max_v, *self.import_limits)
        given = sum(cap is not None for cap in caps)
        if given > 1 or (given == 0 and all(limit is None for limit in others)):
            raise ValueError(
                f"give `{self.id}` one of `capacity_w`, `demand_fraction` and `solar_fraction`"
                + ("." if given else ", or another limit such as `max_v`.")
            )
        if self.reference and not self.is_cap:
            raise ValueError("`reference` goes with `demand_fraction` or `solar_fraction`.")

    @property
    def is_cap(self) -> bool:
        """Whether its capacity follows demand or sun."""
        return self.demand_fraction is not None or self.solar_fraction is not None

    @property
    def needs_phases(self) -> bool:
        """Whether its meters must give each phase's power, or the apparent power."""
        limits = (self.capacity_va, self.phase_capacity_w, self.import_va, self.phase_import_w)
        return any(limit is not None for limit in limits)

    @property
    def import_limits(self) -> tuple[float | None, ...]:
        return self.import_w, self.import_va, self.phase_import_w


class SiteEntry(Settings, frozen=True, kw_only=True):
    name: Annotated[Name, Meta(description="The `name` in the site's own file.")]
    constraint: Annotated[Name, Meta(description="The constraint that it hangs from.")]
    rated_w: Annotated[float, Meta(gt=0, le=1e12, description="Its arrays' total rating.")]
    weight: Annotated[
        float,
        Meta(ge=MIN_WEIGHT, le=MAX_WEIGHT, description="The `weight` in the site's own file."),
    ] = 1.0
    phase: Annotated[Phase | None, Meta(description="The `phase` in the site's own file.")] = None


class GridSettings(Settings, frozen=True, kw_only=True):
    name: Annotated[Name, Meta(description="The grid's name.")] = "grid"
    constraint: Annotated[
        tuple[ConstraintSettings, ...], Meta(description="Transformers, feeders and grid caps.")
    ] = ()
    site: Annotated[tuple[SiteEntry, ...], Meta(description="The sites that follow prices.")] = ()
    rule: Annotated[RuleName, Meta(description="How grid prices move with headroom.")] = "level"
    step_gain: Annotated[
        float,
        Meta(gt=0, le=1e6, description="Multiplies the step of the `adagrad` and `fixed` rules."),
    ] = 1.0
    utility: Annotated[
        Literal["weighted", "unweighted"],
        Meta(description="Share a limit in proportion to rating, or equally between sites."),
    ] = "weighted"
    fairness: Annotated[
        Fairness, Meta(description="How curtailment is evened out over the billing window.")
    ] = "instant"
    gain: Annotated[
        float, Meta(ge=0, le=1000, description="How hard a site catches up under `price` fairness.")
    ] = FAIRNESS_GAINS["price"]
    round_s: Annotated[float, Meta(ge=1, le=5, description="The time between prices.")] = 1.0
    response_s: Annotated[
        float,
        Meta(ge=0, le=120, description="A first guess at the slowest site's delay; it is learned."),
    ] = 3.0
    margin: Annotated[
        float, Meta(ge=0, le=0.5, description="The part of each capacity kept free for noise.")
    ] = 0.01
    sensor_timeout_s: Annotated[
        float, Meta(ge=2, le=600, description="The age at which a reading counts as lost.")
    ] = 10.0
    expected_solar_s: Annotated[
        float, Meta(ge=1, description="The time over which offers are averaged to expected solar.")
    ] = 900.0
    reports: Annotated[
        bool, Meta(description="Ask sites to report even if no cap or fairness method needs it.")
    ] = False

    def __post_init__(self) -> None:
        if self.utility == "unweighted" and self.fairness != "instant":
            raise ValueError(
                f"`{self.fairness}` fairness weighs sites by what they offer. Remove `utility`."
            )
