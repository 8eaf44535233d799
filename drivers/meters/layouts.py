"""Where well-known MQTT meters keep their power, and what they give beside it."""

from typing import NamedTuple

from drivers.meters.payload import Fields, numbers, total
from drivers.modbus.details import Details, plausible_details


class Layout(NamedTuple):
    """Sums of the keys in one JSON object. `{}` stands for each of `phases` in turn."""

    key: str  # the one that gives the layout away
    power: str
    watts: float = 1.0  # for each unit, unless the message says
    phases: tuple[str, ...] = ("1", "2", "3")
    phase_power: str = ""
    phase_volts: str = ""
    volts: str = "voltage"
    apparent: str = ""
    counters_kwh: tuple[str, str] | None = None  # if `counters.py` does not know them


_ABC = ("a", "b", "c")
# In order of preference. The last is Tasmota's and most others', in any case of letters.
LAYOUTS = (
    Layout(  # Shelly, three-phase
        "total_act_power",
        "total_act_power",
        phases=_ABC,
        phase_power="{}_act_power",
        phase_volts="{}_voltage",
        apparent="total_aprt_power",
    ),
    Layout("act_power", "act_power", apparent="aprt_power"),  # Shelly, one phase
    Layout("apower", "apower", apparent="aprtpower"),  # Shelly, a switch or PM1
    Layout(  # DSMR-reader
        "electricity_currently_returned",
        "electricity_currently_delivered - electricity_currently_returned",
        watts=1000,
        phase_power="phase_currently_delivered_l{0} - phase_currently_returned_l{0}",
        phase_volts="phase_voltage_l{}",
        counters_kwh=(
            "electricity_delivered_1 + electricity_delivered_2",
            "electricity_returned_1 + electricity_returned_2",
        ),
    ),
    Layout(  # the names of the Arduino DSMR parser, which many P1 dongles use
        "power_returned",
        "power_delivered - power_returned",
        watts=1000,
        phase_power="power_delivered_l{0} - power_returned_l{0}",
        phase_volts="voltage_l{}",
        counters_kwh=(
            "energy_delivered_tariff1 + energy_delivered_tariff2",
            "energy_returned_tariff1 + energy_returned_tariff2",
        ),
    ),
    Layout(  # amsleser
        "PO", "P - PO", phase_power="P{0} - PO{0}", phase_volts="U{}", counters_kwh=("tPI", "tPO")
    ),
    Layout("power", "power", apparent="apparent_power"),
    Layout("power_w", "power_w"),
    Layout("power_kw", "power_kw"),
)
_TASMOTA = Layout("Power", "Power", volts="Voltage", apparent="ApparentPower")
# What follows `power` in the keys of three phases. Zigbee2MQTT often leaves the first one bare.
_PHASE_SUFFIXES = (
    ("_phase_a", "_phase_b", "_phase_c"),
    ("_phase_1", "_phase_2", "_phase_3"),
    ("_l1", "_l2", "_l3"),
    ("_a", "_b", "_c"),
)


class Found(NamedTuple):
    """A layout at its place in a message."""

    parent: str  # with its dot
    layout: Layout

    @property
    def power(self) -> str:
        return self._placed(self.layout.power)

    @property
    def counters_kwh(self) -> list[str]:
        return [self._placed(each) for each in self.layout.counters_kwh or ()]

    def details(self, fields: Fields, watts: float) -> Details:
        """`watts` is what one unit of its power is, with its sign."""
        layout = self.layout

        def by_phase(field: str, listed: str) -> list[float | None]:
            if isinstance(value := fields.get(self.parent + listed), list):  # as from Tasmota
                return [*numbers(value)]
            return [self._total(field.format(phase), fields) for phase in layout.phases]

        phase_volts = by_phase(layout.phase_volts, layout.volts)
        apparent_va = self._total(layout.apparent, fields)
        return plausible_details(
            None if any(phase_volts) else self._total(layout.volts, fields),
            None if apparent_va is None else apparent_va * watts,
            phase_volts,
            [w and w * watts for w in by_phase(layout.phase_power, layout.power)],
        )

    def _total(self, field: str, fields: Fields) -> float | None:
        return total(self._placed(field), fields) if field else None

    def _placed(self, field: str) -> str:
        return " ".join(word if word in "+-" else self.parent + word for word in field.split())


def find_layouts(fields: Fields) -> list[Found]:
    """Return each place that has the most preferred layout in a message."""
    keys = [
        (path[: path.rfind(".") + 1], path.rpartition(".")[2])
        for path, value in fields.items()
        if value not in ("ON", "OFF")  # Tasmota's POWER is a relay's state
    ]
    for layout in LAYOUTS:
        found = [
            Found(parent, _as_written(layout, parent, key, fields))
            for parent, key in keys
            if layout.key in (key, key.lower())
        ]
        if found:
            return found
    return []


def _as_written(layout: Layout, parent: str, key: str, fields: Fields) -> Layout:
    """Return a layout with its key spelt as in the message, and any phases beside that key."""
    if layout.power != layout.key:
        return layout
    layout = _TASMOTA if key == _TASMOTA.key else layout._replace(key=key, power=key)
    for first, *others in _PHASE_SUFFIXES:
        if others := [each for each in others if parent + key + each in fields]:
            has_total = parent + key + first in fields
            phases = (first if has_total else "", *others)
            return layout._replace(
                power=key if has_total else " + ".join(key + each for each in phases),
                phases=phases,
                phase_power=key + "{}",
                phase_volts=layout.volts + "{}",
            )
    return layout
