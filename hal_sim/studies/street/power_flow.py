"""One transformer's low-voltage network, solved phase by phase by OpenDSS."""

from typing import Any, NamedTuple

import numpy as np

from drivers.errors import FairsunError
from firmware.grid.tree import Floats

_METRES = (1000.0, 1609.344, 304.8, 1000.0, 1.0, 0.3048, 0.0254, 0.01, 0.001)  # by OpenDSS's unit
_BUSBAR_M = 5.0  # a fork this close to the transformer is where its feeders begin
MAX_HOMES = 400


class Home(NamedTuple):
    phase: int | None  # None for all three
    feeder: int
    distance_m: float


class Solution(NamedTuple):
    volts: Floats  # by home and phase, to neutral; NaN where the home has no such phase
    export_w: Floats  # out through the transformer, by phase
    apparent_va: float


class PowerFlow:
    """Each load of the script becomes a home of constant power. Its own generators are dropped."""

    def __init__(self, name: str, script: str, no_load_v: float) -> None:
        from opendssdirect import DSSException, dss

        self._dss: Any = dss.NewContext()
        self._name, self._error = name, DSSException
        self._dss.Basic.AllowEditor(False)
        self._dss.Basic.AllowChangeDir(False)
        try:
            self._dss.Text.Commands(script)
            self._prepare(no_load_v)
        except DSSException as error:
            raise FairsunError(f"{name}: OpenDSS says: {' '.join(str(error).split())}") from None

    def solve(self, export_w: Floats, absorbed_var: Floats | float = 0.0) -> Solution:
        dss = self._dss
        powers = zip(
            (-export_w / 1000).tolist(), (0 * export_w + absorbed_var).tolist(), strict=True
        )
        dss.Loads.First()
        for kw, var in powers:
            dss.Loads.kW(kw)
            dss.Loads.kvar(var / 1000)
            dss.Loads.Next()
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            raise FairsunError(f"{self._name}: the power flow has no solution. Try less solar.")
        nodes_v = np.append(np.asarray(dss.Circuit.AllBusVolts()).view(complex), [np.nan, 0.0])
        dss.Circuit.SetActiveElement(self._transformer)
        powers_va = 1000 * np.asarray(dss.CktElement.Powers()).view(complex)
        phases_va = powers_va[len(powers_va) // 2 :][:3]
        volts = np.abs(nodes_v[self._phase_nodes] - nodes_v[self._neutral_nodes, None])
        return Solution(volts, phases_va.real, float(np.abs(phases_va.sum())))

    def _prepare(self, no_load_v: float) -> None:
        dss = self._dss
        for kind in ("generator", "pvsystem", "storage", "regcontrol"):
            dss.Text.Command(f"batchedit {kind}..* enabled=no")
        dss.Text.Command("batchedit load..* model=1 vminpu=0.5 vlowpu=0.4 vmaxpu=2 kw=0 kvar=0")
        dss.Text.Commands("set mode=snapshot loadmult=1 controlmode=off maxiterations=100\nsolve")
        busbar = self._find_transformer()
        places = self._places(busbar)
        index = {name: place for place, name in enumerate(dss.Circuit.AllNodeNames())}
        self.homes: list[Home] = []
        phase_nodes, neutral_nodes = [], []
        for load in dss.Loads:
            bus, nodes = _bus(dss.CktElement.BusNames()[0]), list(dss.CktElement.NodeOrder())
            live = [node for node in nodes if 1 <= node <= 3]
            if bus not in places or len(live) not in (1, 3):
                raise FairsunError(
                    f"{self._name}: load {load.Name()} is not below the transformer on one phase "
                    "to neutral, or on all three."
                )
            self.homes.append(Home(live[0] if len(live) == 1 else None, *places[bus]))
            phase_nodes.append([index[f"{bus}.{n}"] if n in live else -2 for n in (1, 2, 3)])
            neutral_nodes.append(index[f"{bus}.{nodes[-1]}"] if nodes[-1] > 3 else -1)
        if not 0 < len(self.homes) <= MAX_HOMES:
            raise FairsunError(f"{self._name} has {len(self.homes)} loads; give 1 to {MAX_HOMES}.")
        self._phase_nodes, self._neutral_nodes = np.array(phase_nodes), np.array(neutral_nodes)
        idle_v = np.nanmean(self.solve(np.zeros(len(self.homes))).volts)
        dss.Vsources.First()
        dss.Vsources.PU(dss.Vsources.PU() * no_load_v / idle_v)

    def _find_transformer(self) -> str:
        dss, found = self._dss, []
        for each in dss.Transformers:
            each.Wdg(2)
            if each.kV() < 1 and dss.CktElement.NumPhases() == 3:
                found.append((dss.CktElement.Name(), _bus(dss.CktElement.BusNames()[1])))
        if len(found) != 1:
            raise FairsunError(
                f"{self._name} has {len(found)} three-phase low-voltage transformers, not one."
            )
        self._transformer, busbar = found[0]
        return busbar

    def _places(self, busbar: str) -> dict[str, tuple[int, float]]:
        """Return each bus's feeder, and its distance from the transformer."""
        dss = self._dss
        neighbours: dict[str, list[tuple[str, float]]] = {}
        for elements in (dss.Lines, dss.Reactors):
            for each in elements:
                one, other = map(_bus, dss.CktElement.BusNames())
                is_cable = elements is dss.Lines and not each.IsSwitch()
                length_m = each.Length() * _METRES[each.Units()] if is_cable else 0.0
                neighbours.setdefault(one, []).append((other, length_m))
                neighbours.setdefault(other, []).append((one, length_m))
        places, waiting, feeders = {busbar: (0, 0.0)}, [busbar], 0
        while waiting:
            bus = waiting.pop()
            feeder, distance_m = places[bus]
            for other, length_m in neighbours.get(bus, ()):
                if other not in places:
                    begins = feeder == 0 and distance_m + length_m > _BUSBAR_M
                    feeders += begins
                    places[other] = (feeders if begins else feeder, distance_m + length_m)
                    waiting.append(other)
        return places


def _bus(terminal: str) -> str:
    return terminal.partition(".")[0].lower()
