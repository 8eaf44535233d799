"""A site's [grid] table."""

from typing import Annotated, Literal

from msgspec import Meta

from drivers.settings import Settings

Name = Annotated[str, Meta(min_length=1, max_length=100)]
Phase = Annotated[int, Meta(ge=1, le=3)]
Window = Literal["day", "week", "month"]
MIN_WEIGHT, MAX_WEIGHT = 0.1, 10.0
# K: the change in a site's catch-up factor for each unit of energy fraction that it is behind.
# Less leaves sites further apart when the window closes; more makes their shares swing.
FAIRNESS_GAINS = {"price": 100.0, "gossip": 30.0}


class GossipSettings(Settings, frozen=True, kw_only=True):
    limit_w: Annotated[float, Meta(gt=0, description="What the whole group may export.")]
    sites: Annotated[
        list[Name],
        Meta(min_length=2, description="Every site of the group, this one included."),
    ]
    gain: Annotated[
        float, Meta(ge=0, le=1000, description="How hard a site that is behind catches up.")
    ] = FAIRNESS_GAINS["gossip"]

    def __post_init__(self) -> None:
        if len(set(self.sites)) < len(self.sites):
            raise ValueError("`sites` names a site twice. List each once.")


class FollowerSettings(Settings, frozen=True, kw_only=True):
    constraint: Annotated[
        Name | None,
        Meta(description="The id, in the coordinator's file, of the constraint above this site."),
    ] = None
    gossip: Annotated[
        GossipSettings | None,
        Meta(description="Share one limit with other sites, without a coordinator."),
    ] = None
    weight: Annotated[
        float,
        Meta(ge=MIN_WEIGHT, le=MAX_WEIGHT, description="The site's agreed priority; 2 is double."),
    ] = 1.0
    phase: Annotated[
        Phase | None, Meta(description="The street's phase that a single-phase site is on: 1 to 3.")
    ] = None
    window: Annotated[
        Window, Meta(description="The billing window over which energy is shared fairly.")
    ] = "month"
    billing_day: Annotated[
        int, Meta(ge=1, le=28, description="The day of the month on which a monthly window opens.")
    ] = 1

    def __post_init__(self) -> None:
        if self.constraint is None and self.gossip is None:
            raise ValueError("name the `constraint` above this site, or add [grid.gossip].")
