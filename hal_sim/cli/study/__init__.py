"""`fairsun study`: each public module here is one study."""

from firmware.cli._group import LazyGroup

command = LazyGroup(
    name="study", package=__name__, help="Run an experiment or a benchmark on the simulator."
)
