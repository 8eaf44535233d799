"""What a visitor may do to the demo's simulated world."""

from typing import Annotated, Protocol

from msgspec import Meta, Struct


class DemoState(Struct, frozen=True):
    shade: bool  # a panel of the first site is shaded
    cloud: bool  # a cloud is passing; it ends by itself
    transformer_w: float
    transformer_full_w: float  # the largest size on offer
    network: bool  # False while messages are cut
    speed: float  # simulated seconds in a real one


class DemoChange(Struct, frozen=True, forbid_unknown_fields=True):
    """Whatever is left out stays as it is."""

    shade: bool | None = None
    cloud: bool | None = None
    transformer_w: Annotated[float, Meta(ge=0, le=1e7)] | None = None
    network: bool | None = None


class DemoControls(Protocol):
    """Both methods are called on the web server's thread, and must not wait."""

    def state(self) -> DemoState: ...

    def change(self, change: DemoChange) -> None: ...
