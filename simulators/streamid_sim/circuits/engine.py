"""An OpenDSS circuit, solved one instant after another with its controls at work."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from streamid.arrays import Complexes, Floats, Integers
from streamid.errors import InputError, line_name, suggestion
from streamid.records.opendss.script import Script, said
from streamid.records.opendss.snapshot import each_object, regulated_transformers
from streamid_sim.switching import Switching

_SWITCH = "switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0 length=0.001"
_MAX_SWITCH_OHMS = 1e-3
_CONTROLS_HUNT = 485
"""OpenDSS's error for controls that do not settle. They then stay where they are until the next solve."""
_PROTECTION = "swtcontrol", "fuse", "recloser", "relay"
_NOT_SIMULATED = (
    *(
        "generator",
        "pvsystem",
        "storage",
        "isource",
        "vccs",
        "indmach012",
        "monitor",
        "energymeter",
        "sensor",
    ),
    *("gendispatcher", "storagecontroller", "invcontrol", "expcontrol", "espvlcontrol"),
)


class Branch(NamedTuple):
    """A line, or one unit of a transformer, as it is at one time."""

    name: str
    kind: str
    ends: tuple[str, str]
    phases: str
    ohms: Complexes | None
    """[phases, phases] The impedance matrix of a line or a switch, or None for a transformer."""
    tap: float | None
    """The tap of a regulator, as a ratio, or None for any other branch."""
    closed: bool


class Customer(NamedTuple):
    """A load of the circuit."""

    name: str
    bus: str
    nodes: tuple[int, ...]
    """The node of each of its conductors, with 0 for earth."""
    voltages: int
    """How many voltages its meter reads: three from line to line if it has three phases, or else one."""


class Engine:
    """An OpenDSS circuit. Phasors are laid out as [buses, 3], with zeros in the phases that a bus lacks."""

    def __init__(self, path: Path, hidden: Collection[str], *, metered_capacitors: bool) -> None:
        self._path = path
        self._dss = dss = Script(path, solves=False).engine
        self._regulated = regulated_transformers(dss)
        _keep_what_is_simulated(dss)
        dss.Commands(
            [
                "set mode=snapshot controlmode=static maxcontroliter=100 tolerance=1e-10 maxiterations=200",
                # Left alone, a load turns into an impedance outside 5 % of nominal.
                "batchedit load..* vminpu=0.6 vmaxpu=1.4",
            ]
        )
        dss.Solution.BuildYMatrix(2, True)
        self.buses: tuple[str, ...] = tuple(dss.Circuit.AllBusNames())
        self._bus_index = {name: k for k, name in enumerate(self.buses)}
        self._nodes = self._node_indices()
        self.has_phase = np.isin(np.arange(3 * len(self.buses)), self._nodes).reshape(-1, 3)
        self.hidden = {self.bus(name) for name in hidden}
        self._volts: dict[str, float] = {}
        self._loads = [f"load.{name}" for name in dss.Loads.AllNames()]
        self.demand = np.array([1000 * complex(load.kW(), load.kvar()) for load in dss.Loads])
        """[loads] The nominal complex power of each load, in volt-amperes."""
        dss.Vsources.First()
        self.source: str = dss.CktElement.BusNames()[0].partition(".")[0]
        """The bus of the first voltage source."""
        self._level = dss.Vsources.PU() if dss.Vsources.First() else 1.0
        capacitors = [f"capacitor.{name}" for name in dss.Capacitors.AllNames()] * metered_capacitors
        self._metered = [
            (name, self._terminals(name)) for name in (*self._loads, *capacitors, *self._feeds())
        ]

    def bus(self, name: str) -> str:
        """Return the bus's name as OpenDSS spells it. Raise InputError if there is no such bus."""
        if name.lower() not in self._bus_index:
            raise InputError(f"{self._path}: there is no bus {name!r}{suggestion(name, self.buses)}")
        return name.lower()

    def solve(self, demand: Complexes, level: float) -> tuple[Complexes, Complexes]:
        """Return the voltages and the injected currents, with the source's voltage multiplied by `level`."""
        self._solve(demand, level)
        voltage, current = np.zeros((2, 3 * len(self.buses) + 1), dtype=np.complex128)
        voltage[self._nodes] = _phasors(self._dss.Circuit.AllBusVolts())
        for name, nodes in self._metered:
            np.subtract.at(current, nodes, self._currents(name))
        return voltage[:-1].reshape(-1, 3), current[:-1].reshape(-1, 3)

    def customers(self) -> list[Customer]:
        element = self._dss.CktElement
        return [
            Customer(load.Name(), bus, tuple(element.NodeOrder()), 3 if element.NumPhases() == 3 else 1)
            for load in self._dss.Loads
            for bus in [element.BusNames()[0].partition(".")[0]]
        ]

    def voltmeters(self) -> Callable[[Complexes, float], Floats]:
        """Return a function that solves as `solve` does, and gives [loads, 3] the volts across each meter.

        From then on each load draws exactly its demand, whatever its voltage.
        """
        self._dss.Command("batchedit load..* model=1")
        customers, names = self.customers(), ["earth", *self._dss.Circuit.AllNodeNames()]
        place = {name: k for k, name in enumerate(names)}
        ends, is_read = np.zeros((2, len(customers), 3), np.int64), np.full((len(customers), 3), np.nan)
        for k, (_, bus, nodes, voltages) in enumerate(customers):
            places = [place.get(f"{bus}.{node}", 0) for node in nodes[: max(voltages, 2)]]
            ends[:, k, :voltages] = np.array([places, np.roll(places, -1)])[:, :voltages]
            is_read[k, :voltages] = 1

        def read(demand: Complexes, level: float) -> Floats:
            self._solve(demand, level)
            volts = np.r_[0, _phasors(self._dss.Circuit.AllBusVolts())]
            return np.asarray(np.abs(volts[ends[0]] - volts[ends[1]]) * is_read)

        return read

    def _solve(self, demand: Complexes, level: float) -> None:
        dss = self._dss
        for load, power in zip(dss.Loads, (demand / 1000).tolist(), strict=True):
            load.kW(power.real)
            load.kvar(power.imag)
        dss.Vsources.First()
        dss.Vsources.PU(self._level * level)
        try:
            dss.Solution.Solve()
        except Exception as error:  # OpenDSS has its own exception class
            if error.args[:1] != (_CONTROLS_HUNT,):
                raise InputError(f"{self._path}: OpenDSS cannot solve it: {said(error)}") from None
            dss.Commands(["set controlmode=off", "solve", "set controlmode=static"])
        if not dss.Solution.Converged():
            raise InputError(f"{self._path}: the power flow does not converge; the loads are too heavy")

    def lengths(self) -> dict[str, float]:
        """Return the length of each line that is not a switch, in the units of the script."""
        names = {branch.name.partition(".")[2] for branch in self.branches() if branch.kind == "line"}
        return {line.Name(): line.Length() for line in self._dss.Lines if line.Name() in names}

    def warm(self, factors: Floats) -> None:
        """Multiply the resistance that each line had at first by its factor [lines]."""
        for line, ohms, factor in zip(self._dss.Lines, self._cold_resistances, factors, strict=False):
            line.RMatrix((factor * ohms).tolist())

    @cached_property
    def _cold_resistances(self) -> list[Floats]:
        return [np.array(line.RMatrix()) for line in self._dss.Lines]

    def hold_taps(self) -> None:
        """Turn the controls off, so that the taps and the controlled capacitors stay as they are."""
        self._dss.Command("set controlmode=off")

    def flow(self, branch: Branch) -> Complexes:
        """Return [phases] the current into the branch's first end."""
        return self._currents(branch.name)[self._phase_order(branch.name)]

    def way(self, bus: str, toward: str, among: Iterable[Branch] = ()) -> list[Branch]:
        """Return the path from `bus` to `toward` with the fewest closed branches, parallel ones included."""
        branches, goal = [branch for branch in among or self.branches() if branch.closed], self.bus(toward)
        pairs = np.array([[self._bus_index[end] for end in branch.ends] for branch in branches])
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(self.buses),) * 2).tocsr()
        after = breadth_first_order(graph, self._bus_index[goal], directed=False)[1]
        path = [self._bus_index[self.bus(bus)]]
        while after[path[-1]] >= 0:
            path.append(after[path[-1]])
        if len(path) < 2:
            raise InputError(f"{self._path}: no way leads from bus {bus!r} to {toward!r}")
        steps = [{self.buses[a], self.buses[b]} for a, b in pairwise(path)]
        return [branch for step in steps for branch in branches if {*branch.ends} == step]

    def clamp(self, bus: str, toward: str) -> Callable[[], Complexes]:
        """Return a function that gives the current [3] that leaves `bus` for `toward`, after each solve."""
        way, first = self.way(bus, toward), 3 * self._bus_index[self.bus(bus)]
        beside = [
            (branch.name, self._terminals(branch.name)) for branch in way if {*branch.ends} == {*way[0].ends}
        ]
        phases = [(name, nodes == first + np.arange(3)[:, None]) for name, nodes in beside]
        return lambda: np.sum([chosen @ self._currents(name) for name, chosen in phases], axis=0)

    def branches(self) -> Iterator[Branch]:
        dss = self._dss
        for name in [element.lower() for element in dss.Circuit.AllElementNames()]:
            kind, _, short_name = name.partition(".")
            dss.Circuit.SetActiveElement(name)
            if kind not in ("line", "transformer") or not dss.CktElement.Enabled():
                continue
            first, second = (bus.partition(".")[0] for bus in dss.CktElement.BusNames()[:2])
            order, closed = self._phase_order(name), not any(dss.CktElement.IsOpen(end, 0) for end in (1, 2))
            phases = "".join("abc"[node - 1] for node in np.take(dss.CktElement.NodeOrder(), order))
            ohms = tap = None
            if kind == "line":
                dss.Lines.Name(short_name)
                per_length = np.array(dss.Lines.RMatrix()) + 1j * np.array(dss.Lines.XMatrix())
                ohms = dss.Lines.Length() * per_length.reshape(dss.Lines.Phases(), -1)[np.ix_(order, order)]
                kind = "switch" if np.abs(ohms).max() < _MAX_SWITCH_OHMS else "line"
            elif short_name in self._regulated:
                dss.Transformers.Name(short_name)
                dss.Transformers.Wdg(2)
                kind, tap = "regulator", dss.Transformers.Tap()
            yield Branch(name, kind, (first, second), phases, ohms, tap, closed)

    def series_reactors(self) -> Iterator[tuple[str, str]]:
        """Yield the two buses of each reactor that joins two, as one for the source's impedance does."""
        for name in self._dss.Reactors.AllNames():
            self._dss.Circuit.SetActiveElement(f"reactor.{name}")
            first, second = (bus.partition(".")[0] for bus in self._dss.CktElement.BusNames())
            if first != second and self._dss.CktElement.Enabled():
                yield first, second

    def switch(self, switching: Switching) -> None:
        dss, kind, buses = self._dss, switching.kind, [self.bus(name) for name in switching.buses]
        between = [
            branch.name
            for branch in self.branches()
            if {*branch.ends} == {*buses} and branch.ohms is not None
        ]
        nodes = "".join(
            f".{k + 1}"
            for k in np.flatnonzero(self.has_phase[[self._bus_index[bus] for bus in buses]].all(0))
        )
        count, new = nodes.count("."), f"added{dss.Circuit.NumCktElements()}"
        # Without a base, the voltage of a bus that goes dead is measured against itself, and never settles.
        self._volts |= {bus: volts for bus, volts in self._magnitudes() if bus not in self._volts}
        dss.Commands([f"setkvbase bus={bus} kvln={volts / 1000}" for bus, volts in self._volts.items()])
        if kind == "tap":
            self._level *= switching.value
        elif kind == "capacitor":
            kv = self._volts[buses[0]] / 1000
            rating = f"kv={kv * (3**0.5 if count > 1 else 1)} kvar={switching.value}"
            dss.Command(f"new capacitor.{new} bus1={buses[0]}{nodes} phases={count} {rating}")
        elif kind == "close" and not between:
            dss.Command(
                f"new line.{new} phases={count} bus1={buses[0]}{nodes} bus2={buses[1]}{nodes} {_SWITCH}"
            )
        elif kind == "regulator" or not between:
            raise InputError(f"{kind}: {line_name(buses)} is no line of {self._path}")
        elif kind == "impedance":
            dss.Lines.Name(between[0].partition(".")[2])
            dss.Lines.Length(switching.value * dss.Lines.Length())
        else:
            dss.Commands([f"{kind} {name} {end}" for name in between for end in (1, 2)])
        dss.Solution.BuildYMatrix(2, True)
        self._nodes = self._node_indices()

    def _magnitudes(self) -> Iterator[tuple[str, float]]:
        """Yield each energised bus with the magnitude of its voltage, as the last solve has left it."""
        if not self._dss.Solution.Converged():
            self.solve(self.demand, 1.0)
        volts = np.zeros(3 * len(self.buses) + 1)
        volts[self._nodes] = self._dss.Circuit.AllBusVMag()
        sizes = volts[:-1].reshape(-1, 3).max(axis=1).tolist()
        return ((bus, size) for bus, size in zip(self.buses, sizes, strict=True) if size > 1)

    def _node_indices(self) -> Integers:
        """Return each OpenDSS node's index in the flattened phasors. A neutral gets a spare last entry."""
        named = (name.rpartition(".") for name in self._dss.Circuit.AllNodeNames())
        return np.array([self._node(bus, int(node)) for bus, _, node in named])

    def _node(self, bus: str, node: int) -> int:
        return 3 * self._bus_index[bus] + node - 1 if 1 <= node <= 3 else -1

    def _terminals(self, name: str) -> Integers:
        self._dss.Circuit.SetActiveElement(name)
        buses = [bus.partition(".")[0] for bus in self._dss.CktElement.BusNames()]
        nodes = np.reshape(self._dss.CktElement.NodeOrder(), (len(buses), -1)).tolist()
        return np.array(
            [self._node(bus, node) for bus, bus_nodes in zip(buses, nodes, strict=True) for node in bus_nodes]
        )

    def _feeds(self) -> list[str]:
        """Return the names of the sources, and of the branches that lead from a hidden source to a PMU."""
        sources = [f"vsource.{name}" for name in self._dss.Vsources.AllNames()]
        above = {self.buses[self._terminals(name)[0] // 3] for name in sources} & self.hidden
        while leading := [
            branch for branch in self.branches() if {*branch.ends} & above and {*branch.ends} - above
        ]:
            if not (further := {bus for branch in leading for bus in branch.ends} & self.hidden - above):
                break
            above |= further
        return [*sources, *(branch.name for branch in leading)]

    def _phase_order(self, name: str) -> Integers:
        """Return the conductors of an element's first end that are phases, in the order a, b, c."""
        self._dss.Circuit.SetActiveElement(name)
        nodes = np.array(self._dss.CktElement.NodeOrder()[: self._dss.CktElement.NumConductors()])
        return np.array([k for k in np.argsort(nodes) if 1 <= nodes[k] <= 3])

    def _currents(self, name: str) -> Complexes:
        self._dss.Circuit.SetActiveElement(name)
        return _phasors(self._dss.CktElement.Currents())


def _keep_what_is_simulated(dss: Any) -> None:
    """Let the protection open the switches that it holds open. Then disable it, and all generation."""
    if any(True for kind in _PROTECTION for _ in each_object(dss, kind)):
        with suppress(Exception):  # the first real solve says what is wrong
            dss.Solution.Solve()
    for kind in (*_PROTECTION, *_NOT_SIMULATED):
        for _ in each_object(dss, kind):
            dss.CktElement.Enabled(False)


def _phasors(parts: list[float]) -> Complexes:
    return np.array(parts).view(np.complex128)
