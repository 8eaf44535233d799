"""Ripple receivers or control boxes, whose dry contacts are wired to a Pi's pins."""

from collections.abc import Collection, Sequence
from pathlib import Path

from drivers.errors import FairsunError
from drivers.files import read_text
from firmware.config.operator import ReceiverSettings
from hal_sim.devices.pi import Header


class SimulatedReceivers:
    """Each starts at the first row of its table."""

    def __init__(self, receivers: Sequence[ReceiverSettings]) -> None:
        self.header = Header()
        self._receivers = receivers
        self.set_closed([name for each in receivers for name in each.table[0].closed])

    def set_closed(self, names: Collection[str]) -> None:
        self.header.joined = {
            gpio: not receiver.active_low
            for receiver in self._receivers
            for name, gpio in receiver.contacts.items()
            if name in names
        }

    def follow(self, path: Path) -> None:
        """Close the contacts that a file names. Without the file, the cable is cut."""
        try:
            self.set_closed(read_text(path, limit_bytes=4096).replace(",", " ").split())
        except FairsunError:
            self.set_closed([])
