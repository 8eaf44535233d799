"""A profile applied to one unit, which reads and writes its registers by name."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from msgspec import Struct, structs

from drivers.modbus.conditions import Value, is_allowed
from drivers.modbus.faults import DeviceError, RefusedError, UnknownValueError
from drivers.modbus.link import MAX_REGISTERS, Link
from drivers.modbus.profile import Identity, Profile, Role, Sums, named_in, terms
from drivers.modbus.registers import Register, decode_text
from drivers.modbus.sunspec import COMMON_MODEL, Model, find_modules


class Sample(Struct, frozen=True):
    words: list[int] | None = None  # None if the device refused the read
    step: float | None = None  # the worth of one raw step, from the same request
    value: float | None = None  # None if not implemented


class _Request(Struct):
    first: int
    end: int
    names: list[str]
    model: Model | None


class Device:
    def __init__(
        self, link: Link, unit: int, profile: Profile, models: Sequence[Model], index: int = 1
    ) -> None:
        self.label = link.describe(unit)
        self.profile = profile
        self.registers: dict[str, Register] = {}  # those it has, at their true addresses
        self.identity: Identity | None = None  # which of the profile's models it proved to be
        self.read_apart: set[str] = set()
        self._link = link
        self._unit = unit
        self._index = index
        self._chain = models
        self._models: dict[str, Model] = {}
        self._modules: dict[Model, dict[str, int]] = {}
        self._chosen: dict[Sums, Sums] = {}
        self._fitted: list[Role] = []
        self.shown: dict[str, Value] = {}  # what its identity registers held
        self._proved_on: int | None = None  # the link's connection at that time
        self._lay_out(profile.registers)

    def identify(self) -> None:
        """Find which of the profile's models this is, and take on that model's registers."""
        for name, register in self.profile.registers.items():
            if register.module and (model := self._model_of(register)):
                if model not in self._modules:
                    self._modules[model] = find_modules(self._link, self._unit, model)
                self._lay_out({name: register})
        self.identity = self._read_identity()
        self._proved_on = self._link.connections
        if self.identity:
            self._lay_out(self.identity.registers)

    @property
    def model_name(self) -> str | None:
        return self.identity.name if self.identity else None

    @property
    def write_ban(self) -> UnknownValueError | None:
        """Why nothing may be written to this device, or None."""
        if self.identity and self.identity.read_only and self.profile.version > 1:
            cause = f"{self.label} is a {self.identity.name}, which is only read."
            return UnknownValueError(cause, self.identity.read_only)
        return self.unknown_model

    @property
    def unknown_model(self) -> UnknownValueError | None:
        # A version 1 file inherits identities that its author never saw.
        if self.identity or not self.profile.identity or self.profile.version == 1:
            return None
        shown = ", ".join(f"`{name}` {_show(value)}" for name, value in self.shown.items())
        return UnknownValueError(
            f"{self.label} is a model that its profile does not know, so nothing is written to "
            "it and its readings may be wrong.",
            f"It shows {shown or 'no identity'}. Check `profile` against `fairsun scan`.",
        )

    def failed_guard(self, role: Role) -> str | None:
        """Return a sum whose value says that the part is absent, or None if it is there."""
        if role.fitted_if and not self._is_fitted(role):
            return next(iter(role.fitted_if))
        guards = self.offers(tuple(role.valid_if))
        samples = self.read(named_in(guards))
        for total in guards:
            value = _add_up(total, samples)
            unknown = [name for name in named_in([total]) if samples[name].value is None]
            # A register that the device does not have at all says nothing of the part.
            is_excused = unknown and all(
                self.registers[name].optional or samples[name].words is None for name in unknown
            )
            if not (is_excused or is_allowed(value, (role.valid_if[total],))):
                return total
        return None

    def offers(self, sums: Sums) -> Sums:
        """Return the alternatives whose registers this device has."""
        return tuple(
            total for total in sums if all(name in self.registers for _, name in terms(total))
        )

    def measure(self, *quantities: Sums) -> list[float | None]:
        """Read each quantity, in as few requests as possible. An unknown one is None."""
        choices = [self._chosen.get(sums) or self.offers(sums) for sums in quantities]
        samples = self.read(name for sums in choices for name in named_in(sums))
        values: list[float | None] = []
        for sums, alternatives in zip(quantities, choices, strict=True):
            values.append(None)
            for total in alternatives:
                if (value := _add_up(total, samples)) is not None:
                    # Alternatives may measure at different points, so never switch between them.
                    self._chosen[sums] = (total,)
                    values[-1] = value
                    break
        return values

    def read(self, names: Iterable[str]) -> dict[str, Sample]:
        wanted = set(names)
        needed = {other for name in wanted for other in self.registers[name].depends_on}
        samples = self._read_plain(wanted | needed & self.registers.keys())
        if self._proved_on not in (None, self._link.connections):
            self._prove_again()
        return {name: self._combined(name, samples) for name in samples if name in wanted}

    def _read_plain(self, names: set[str]) -> dict[str, Sample]:
        samples: dict[str, Sample] = {}
        for request in self._requests(names):
            if request.end - request.first > MAX_REGISTERS:  # a module far from its scale factor
                samples |= {name: self._read_alone(name) for name in request.names}
                continue
            try:
                samples |= self._read_together(request)
            except RefusedError:
                # A sparse map refuses any request that touches one of its holes.
                apart = {name: self._read_alone(name) for name in request.names}
                if any(sample.words for sample in apart.values()):
                    self.read_apart.update(request.names)
                samples |= apart
        return samples

    def encode(self, name: str, value: float, step: float) -> list[int]:
        return self.registers[name].encode(value, step, self._is_swapped(name))

    def decode(self, name: str, words: list[int], step: float) -> float | None:
        return self.registers[name].decode(words, step, self._is_swapped(name))

    def write(self, block: Mapping[str, list[int]]) -> None:
        """Write adjacent registers in one request. Bits outside a mask are kept as they are."""
        if self._proved_on != self._link.connections or not self._link.is_open:
            self._prove_again()
        if ban := self.write_ban:
            raise ban
        words: dict[int, int] = {}
        for name, new in block.items():
            register = self.registers[name]
            old = self._fetch(name, *register.span) if register.mask else {}
            for offset, word in enumerate(new):
                at = register.written_at + offset
                kept = words.get(at, old.get(register.address + offset, 0))
                words[at] = kept & ~(register.mask or 0xFFFF) | word
        function = self.registers[next(iter(block))].function
        if function == 6:
            for address, word in words.items():
                self._link.write(self._unit, address, [word], single=True)
        else:
            single = self.profile.single_writes and function is None
            self._link.write(self._unit, min(words), list(words.values()), single=single)

    def _is_fitted(self, role: Role) -> bool:
        """One sign of the part is enough until the device is next identified."""
        if role not in self._fitted:
            signs = self.offers(tuple(role.fitted_if))
            samples = self.read(named_in(signs))
            if any(is_allowed(_add_up(each, samples), (role.fitted_if[each],)) for each in signs):
                self._fitted.append(role)
        return role in self._fitted

    def _read_identity(self) -> Identity | None:
        """Ask only as far as needed, as some models stay silent for another's registers."""
        self.shown = {}
        return next((known for known in self.profile.identity if self._is_a(known)), None)

    def _is_a(self, known: Identity) -> bool:
        for name, allowed in known.match.items():
            if name not in self.registers:
                return False
            if name not in self.shown:
                sample = self._read_alone(name)
                is_text = self.registers[name].type == "text"
                self.shown[name] = (
                    decode_text(sample.words) if is_text and sample.words else sample.value
                )
            if not is_allowed(self.shown[name], allowed):
                return False
        return True

    def _prove_again(self) -> None:
        """Raise if a new connection has reached another model."""
        if self._read_identity() != self.identity:
            raise DeviceError(
                f"{self.label} is no longer the model that it was.", "It will be identified again."
            )
        self._proved_on = self._link.connections

    def _combined(self, name: str, samples: Mapping[str, Sample]) -> Sample:
        """Return a sample with its `times` and `sign` registers applied."""
        register, sample = self.registers[name], samples[name]
        step, value = sample.step, sample.value
        if register.times:
            factor = samples.get(register.times, Sample()).value
            step = step * factor if step and factor else None
            value = None if value is None or factor is None else value * factor
        if register.sign and value is not None:
            direction = samples.get(register.sign.register, Sample()).value
            sign = -1 if is_allowed(direction, register.sign.negative) else 1
            value = None if direction is None and value else sign * abs(value)
        return Sample(sample.words, step, value)

    def _is_swapped(self, name: str) -> bool:
        return self.profile.low_word_first and name not in self._models

    def _lay_out(self, registers: Mapping[str, Register]) -> None:
        for name, register in registers.items():
            self.registers.pop(name, None)
            self._models.pop(name, None)
            if not register.model:
                shift = register.stride * (self._index - 1)
                missing = self.profile.missing.get(register.type)
                own = register if register.missing is not None else _marked(register, missing)
                self._place(name, own, shift, shift, 0x10000)
            elif (model := self._model_of(register)) and (
                start := self._start_in(model, register)
            ) is not None:
                end = min(model.address + model.length + 2, 0x10000)
                if self._place(name, register, start, model.address, end):
                    self._models[name] = model

    def _model_of(self, register: Register) -> Model | None:
        matches = [model for model in self._chain if model.id in register.model]
        # The first common model names the box, whichever of its meters is meant.
        index = 1 if register.model == (COMMON_MODEL,) else self._index
        return matches[index - 1] if len(matches) >= index else None

    def _start_in(self, model: Model, register: Register) -> int | None:
        if register.module is None:
            return model.address
        for name, offset in self._modules.get(model, {}).items():
            if is_allowed(name.replace(" ", ""), (register.module.replace(" ", ""),)):
                return model.address + offset
        return None

    def _place(
        self, name: str, register: Register, shift: int, factor_shift: int, end: int
    ) -> bool:
        """Move a register to its true address, unless that lies beyond `end`."""
        factor, written_at = register.scale_factor, register.write_address
        factor = None if factor is None else factor + factor_shift
        last = max(register.address, register.written_at) + shift + register.size
        if max(last, (factor or 0) + 1) > end:
            return False
        self.registers[name] = structs.replace(
            register,
            address=register.address + shift,
            scale_factor=factor,
            write_address=None if written_at is None else written_at + shift,
        )
        return True

    def _requests(self, names: set[str]) -> list[_Request]:
        requests: list[_Request] = []
        for name in sorted(names, key=lambda n: (self.registers[n].table, self.registers[n].span)):
            first, end = self.registers[name].span
            model = self._models.get(name)
            if requests and self._fits(requests[-1], name):
                requests[-1].end = max(requests[-1].end, end)
                requests[-1].names.append(name)
            elif (
                model
                and end - model.address <= self.profile.max_read
                and name not in self.read_apart
            ):
                requests.append(_Request(model.address, end, [name], model))
            else:
                requests.append(_Request(first, end, [name], model))
        return requests

    def _fits(self, request: _Request, name: str) -> bool:
        first, end = self.registers[name].span
        return (
            self.read_apart.isdisjoint((name, request.names[0]))
            and self.registers[name].table == self.registers[request.names[0]].table
            and self._models.get(name) == request.model
            and (request.model is not None or first - request.end <= self.profile.max_gap)
            and end - request.first <= self.profile.max_read
        )

    def _read_together(self, request: _Request) -> dict[str, Sample]:
        words = self._fetch(request.names[0], request.first, request.end)
        model = request.model
        if model and words.get(model.address, model.id) != model.id:
            raise DeviceError(
                f"{self.label} has rearranged its SunSpec map.", "It will be searched again."
            )
        return {name: self._sample(name, words) for name in request.names}

    def _read_alone(self, name: str) -> Sample:
        register = self.registers[name]
        first, end = register.span
        if end - first <= MAX_REGISTERS:
            with suppress(RefusedError):
                return self._sample(name, self._fetch(name, first, end))
        if (factor := register.scale_factor) is None:
            return Sample()
        # A hole lies between value and scale factor, so check that the factor held still.
        try:
            before = self._fetch(name, factor, factor + 1)
            words = self._fetch(name, register.address, register.address + register.size)
            steady = before == self._fetch(name, factor, factor + 1)
        except RefusedError:
            return Sample()
        return self._sample(name, words | before) if steady else Sample()

    def _fetch(self, name: str, first: int, end: int) -> dict[int, int]:
        words = self._link.read(self._unit, self.registers[name].table, first, end - first)
        return dict(enumerate(words, first))

    def _sample(self, name: str, words: Mapping[int, int]) -> Sample:
        register = self.registers[name]
        own = register.own_bits([words[register.address + at] for at in range(register.size)])
        factor = register.scale_factor
        step = register.step(None if factor is None else words[factor])
        return Sample(own, step, None if step is None else self.decode(name, own, step))


def _marked(register: Register, missing: tuple[float, ...] | None) -> Register:
    return register if missing is None else structs.replace(register, missing=missing)


def _show(value: Value) -> str:
    if value is None:
        return "unreadable"
    return f'"{value}"' if isinstance(value, str) else f"{value:.10g}"


def _add_up(total: str, samples: Mapping[str, Sample]) -> float | None:
    result = 0.0
    for sign, name in terms(total):
        if (value := samples[name].value) is None:
            return None
        result += sign * value
    return result
