"""The power on one MQTT topic: where the site file says, or where its make has it."""

import math

from drivers.meters.layouts import Found, find_layouts
from drivers.meters.payload import Fields, numbers, numeric_paths, terms, total, watts_per_unit
from drivers.meters.settings import MqttSource
from drivers.modbus.details import MAX_METER_W, Details
from drivers.modbus.faults import UnknownValueError

_MOST_KEYS_LISTED = 24


class PowerReader:
    """The terms of a sum may come in separate messages. It is as old as the oldest of them."""

    def __init__(self, topic: str, source: MqttSource, *, invert: bool) -> None:
        self.found: Found | None = None  # the well-known layout that the power is read by
        self.path = source.field  # of the power, or of its first phase; None for another sum
        self.net_field: str | None = None  # if `field` has been seen to miss export
        self._topic = topic
        self._source = source
        self._sign = -1 if invert else 1
        self._terms: dict[str, tuple[float, float]] = {}  # when each came, and its watts
        self._watts = source.scale  # for each unit of the newest term
        self._places: set[str] = set()
        self._keys_seen: list[str] = []

    def read(self, fields: Fields, now_s: float) -> tuple[float, float] | None:
        """Return a time and a power, or None for other news, as Shelly sends on the same topic."""
        field = self._field(fields)
        news = [path for path in fields if path and path in field] if field else [""]
        watts = {path: self._value_w(path, fields) for path in news if field is not None}
        known = self._terms | {path: (now_s, power_w) for path, power_w in watts.items()}
        summed = None if field is None else terms(field, known)
        if summed is None:
            self._terms = known
            self._keys_seen = [*dict.fromkeys(self._keys_seen + numeric_paths(fields))]
            del self._keys_seen[_MOST_KEYS_LISTED:]
            return None
        if not any(path in watts for _, path in summed):
            return None
        self._terms = {path: known[path] for _, path in summed}
        self.path = summed[0][1] if len(summed) == 1 or self.found else None
        self._watts = self._unit_w(next(path for _, path in summed if path in watts), fields)
        power_w = sum(sign * known[path][1] for sign, path in summed)
        if not abs(power_w) <= MAX_METER_W:
            raise UnknownValueError(
                f"{self._topic} carries no usable power.",
                "The meter may be starting or faulty; otherwise check `topic` and `field`.",
            )
        return min(at_s for at_s, _ in self._terms.values()), self._sign * power_w

    def details(self, fields: Fields) -> Details:
        return self.found.details(fields, self._sign * self._watts) if self.found else Details()

    def hint(self) -> str:
        """Say what could be chosen, if any number has come."""
        keys = ", ".join(key[:80] for key in self._keys_seen)
        return f" Its numbers are: {keys!a}." if keys else ""

    def _field(self, fields: Fields) -> str | None:
        """Return the sum to read: empty for a plain number, and None while it is unknown."""
        if not isinstance(fields[""], dict):
            return ""
        found = find_layouts(fields)
        if field := self._source.field:
            self.found = next((each for each in found if each.power == field), self.found)
            netted = (each.power for each in found if each.power.startswith(f"{field} - "))
            exporting = (each for each in netted if (total(each, fields) or 0.0) < 0)
            self.net_field = next(exporting, self.net_field)
            return field
        # Channels that report in turn must not pass for one meter either.
        if len(self._places) < 2:
            self._places.update(each.parent + each.layout.key for each in found[:2])
        if found and len(self._places) > 1:
            raise UnknownValueError(
                f"{self._topic} carries several powers.",
                f"Choose one with `field`, such as: {', '.join(sorted(self._places))!a}.",
            )
        # A message with only some of the phases must not pass for the whole.
        if found and (self.found is None or len(found[0].power) >= len(self.found.power)):
            self.found = found[0]
        return self.found.power if self.found else "value" if self._is_quantity(fields) else None

    @staticmethod
    def _is_quantity(fields: Fields) -> bool:
        return "value" in fields and watts_per_unit("value", fields) is not None

    def _value_w(self, path: str, fields: Fields) -> float:
        if str(fields[path]).lower().endswith(("wh", "v", "va")):  # so the wrong field
            return math.nan
        return sum(numbers(fields[path])) * self._unit_w(path, fields)

    def _unit_w(self, path: str, fields: Fields) -> float:
        """A `scale` in the site file already stands for the unit."""
        if self._source.scale != 1:
            return self._source.scale
        return watts_per_unit(path, fields) or (self.found.layout.watts if self.found else 1.0)
