"""Recording a unit's registers, with whatever names that one device blanked. Only reads."""

import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing

from drivers.modbus import sunspec
from drivers.modbus.device import Device
from drivers.modbus.faults import DeviceError, NoReplyError, RefusedError
from drivers.modbus.inventory import Found
from drivers.modbus.link import MAX_REGISTERS, Link, Table
from drivers.modbus.profile import shipped
from drivers.modbus.registers import Register
from drivers.modbus.saved_map import UnitMap
from drivers.modbus.settings import ModbusAddress
from drivers.modbus.sunspec import COMMON_MODEL, Model

Ranges = Mapping[Table, Sequence[range]]

_SERIAL_NUMBERS = {COMMON_MODEL: range(50, 66), 805: range(22, 38)}  # offsets, by SunSpec model
_NAMES = range(2, 50)  # the common model's maker, model, options and version
_NETWORK_MODELS = range(11, 20)  # these hold MAC and IP addresses, and passwords
# Where no profile says what a register is, a long word with this many digits is a serial number.
_WORD, _SERIAL_DIGITS = re.compile(rb"[0-9A-Za-z]{8,}"), 5
_MOST_SILENCES = 20  # in a row; each costs a timeout


def record(
    address: ModbusAddress, found: Sequence[Found], units: Sequence[int], extra: Ranges
) -> list[UnitMap]:
    """Record the found devices' units and these others, each with the `extra` addresses too."""
    with closing(Link(address)) as link:
        maps = [
            _Recorder(link, unit).record([each for each in found if each.unit == unit], extra)
            for unit in dict.fromkeys([*(each.unit for each in found), *units])
        ]
    if maps := [each for each in maps if each.holding or each.input]:
        return maps
    raise DeviceError(f"{address.bus} has none of those registers.", "Check --unit and the ranges.")


class _Recorder:
    def __init__(self, link: Link, unit: int) -> None:
        self._link = link
        self._unit = unit
        self._map = UnitMap(unit=unit)
        self._silences = 0
        self._private: set[tuple[Table, int]] = set()
        self._needed: set[tuple[Table, int]] = set()  # to name and read the device

    def record(self, found: Sequence[Found], extra: Ranges) -> UnitMap:
        if found:
            profile = shipped(found[0].profile)
            self._link.keep_pauses(profile.connect_pause_s, profile.request_pause_s)
        models = sunspec.discover(self._link, self._unit) if found and found[0].models else []
        self._record_models(models)
        for each in found:
            for index in {1, *(part.address.index for part in each.parts)}:
                device = Device(self._link, self._unit, shipped(each.profile), models, index)
                device.identify()
                self._record_profile(device)
        for table, ranges in extra.items():
            for addresses in ranges:
                self._fetch(table, addresses)
        for table in ("holding", "input"):
            self._blank(table)
        return self._map

    def _record_models(self, models: Sequence[Model]) -> None:
        for model in models:
            body = range(model.address + 2, min(model.address + 2 + model.length, 0x10000))
            self._fetch("holding", range(model.address, body.stop))
            self._map.refused += [at for at in body if at not in self._map.holding]
            serial = [model.address + offset for offset in _SERIAL_NUMBERS.get(model.id, ())]
            private = body if model.id in _NETWORK_MODELS else [at for at in serial if at in body]
            self._private.update(("holding", at) for at in private)
            if model.id == COMMON_MODEL:
                self._needed.update(("holding", model.address + offset) for offset in _NAMES)
        if models:
            self._fetch("holding", range(models[0].address - 2, models[0].address))
            self._fetch("holding", range(body.stop, min(body.stop + 2, 0x10000)))

    def _record_profile(self, device: Device) -> None:
        for register in device.registers.values():
            places = {(register.table, at) for at in _addresses(register)}
            (self._private if register.private else self._needed).update(places)
            if not register.model and register.read_back:
                self._fetch(register.table, range(*register.span), whole=True)

    def _fetch(self, table: Table, addresses: range, *, whole: bool = False) -> None:
        """Read what the unit has of these addresses, halving any request that it will not take."""
        words = self._map.table(table)
        if all(at in words for at in addresses):
            return
        if len(addresses) <= MAX_REGISTERS:
            try:
                reply = self._link.read(self._unit, table, addresses.start, len(addresses))
            except RefusedError:
                self._silences = 0
            except NoReplyError:
                self._silences += not whole  # a part that is not fitted may be silent throughout
                if self._silences == _MOST_SILENCES:
                    raise
            else:
                self._silences = 0
                words.update(zip(addresses, reply, strict=True))
                return
        if len(addresses) > 1 and not whole:
            half = len(addresses) // 2
            self._fetch(table, addresses[:half])
            self._fetch(table, addresses[half:])

    def _blank(self, table: Table) -> None:
        words = self._map.table(table)
        private = {at for at in words if (table, at) in self._private}
        for at in private.union(_likely_serial_numbers(words)):
            if (table, at) not in self._needed:
                words[at] = 0
        in_order = sorted(words.items())
        words.clear()
        words.update(in_order)


def _addresses(register: Register) -> Iterable[int]:
    return range(register.address, register.address + register.size)


def _likely_serial_numbers(words: Mapping[int, int]) -> Iterator[int]:
    data = struct.pack(">65536H", *(words.get(at, 0) for at in range(0x10000)))
    for word in _WORD.finditer(data):
        if len(re.findall(rb"[0-9]", word[0])) >= _SERIAL_DIGITS:
            yield from range(word.start() // 2, (word.end() + 1) // 2)
