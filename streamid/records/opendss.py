"""An OpenDSS master file, with the files that it redirects to.

An element's primitive admittance gives its impedance and ratio, whichever way the file states them.
"""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.circuit import Bus, Circuit
from streamid.circuit.elements import (
    JUMPER_OHMS,
    THREE_PHASES,
    Element,
    Line,
    Regulator,
    Shunt,
    Switch,
    Transformer,
    Winding,
)
from streamid.circuit.modes import as_modes, transposed
from streamid.errors import InputError, listing
from streamid.extras import load_opendss
from streamid.records.case import Case
from streamid.records.opendss_places import loads, positions
from streamid.records.opendss_script import Script

log = logging.getLogger(__name__)

_SWITCH_OHMS = 2 * JUMPER_OHMS
"""Below this a line stands for a switch, whether or not it is marked as one."""
_OTHER_WINDING = "a transformer that is neither on three phases nor from one phase to earth"
_BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))


class _NotModelledError(Exception):
    """Its text says what kind of element that is."""


@dataclass(frozen=True)
class _Terminals:
    """Of one element. Conductors that are no phase count as earthed."""

    name: str
    ends: tuple[int, ...]
    nodes: list[list[int]]
    """Of each terminal's conductors: 1 to 3 are the phases, and 0 is earth."""
    admittance: Complexes
    closed: bool

    def phases(self, terminal: int) -> str:
        return "".join(phase for node, phase in enumerate(THREE_PHASES, 1) if node in self.nodes[terminal])

    @property
    def is_centre_tapped(self) -> bool:
        """Whether it is one unit, with its last two windings at one bus."""
        return len(self.nodes[0]) == 2 and self.ends[-1] == self.ends[-2] != self.ends[0]

    def block(self, row: int, column: int) -> Complexes:
        """Between the phases of two terminals."""
        rows, columns = (
            [k * len(self.nodes[0]) + self.nodes[k].index(THREE_PHASES.index(p) + 1) for p in self.phases(k)]
            for k in (row, column)
        )
        return self.admittance[np.ix_(rows, columns)]

    def shunt(self, terminal: int, matrix: Complexes) -> Shunt:
        ends, phases = (self.ends[terminal],), self.phases(terminal)
        return Shunt(ends=ends, phases=phases, values=as_modes(matrix), closed=self.closed)


def read_case(path: Path, names: Collection[str], nominal_kv: float | None) -> Case:
    """`names` are those that may show the file's code page."""
    engine, script = loaded(path, names)
    try:
        circuit, services = _circuit(engine, script.regulated, path)
    except load_opendss(str(path)).DSSException as error:
        raise InputError(f"{path}: not a circuit that OpenDSS can build: {_said(error)}") from None
    places = {bus.name: k for k, bus in enumerate(circuit.buses)}
    drawn = dict(positions(script.coordinates, path, places))
    found = Case(
        circuit, list(places), tuple(loads(engine, script.loads, places)), drawn, dict(_ratings(engine))
    )
    return _without_services(found, services, path)


def loaded(path: Path, names: Collection[str], also: Collection[str] = ()) -> tuple[Any, Script]:
    """A new engine that holds the file's circuit, and its objects of the classes in `also`."""
    with chdir(Path.cwd()):  # a new engine moves the whole process to the folder that its library started in
        engine = load_opendss(str(path)).NewContext()
    verbs = [engine.Executive.Command(k + 1).lower() for k in range(engine.Executive.NumCommands())]
    script = Script(verbs, [name.lower() for name in engine.Basic.Classes()], names, also)
    for text, origin in script.commands(path):
        try:
            engine.Text.Command(text)
        except Exception as error:  # the engine's own, or of a text that it cannot encode
            raise InputError(f"{origin}: {_said(error)}") from None
    for name, origin in script.not_modelled.items():
        raise InputError(f"{origin}: {name} is of a class that cannot be modelled; disable or replace it")
    if not engine.Basic.NumCircuits():
        raise InputError(f"{path}: it defines no circuit; give the master file, which has 'New Circuit'")
    return engine, script


def _ratings(engine: Any) -> Iterator[tuple[str, float]]:
    """Yield the normal amperes of each line, and the volt-amperes of each transformer in one phase."""
    for line in engine.Lines:
        yield engine.CktElement.Name(), float(line.NormAmps())
    for transformer in engine.Transformers:
        yield engine.CktElement.Name(), 1000 * transformer.kVA() / engine.CktElement.NumPhases()


def _said(error: Exception) -> str:
    return " ".join(str(error).split())[:300]


def _circuit(engine: Any, regulated: Collection[str], path: Path) -> tuple[Circuit, list[_Terminals]]:
    """And the centre-tapped transformers, which it cannot hold."""
    states = {name: _closed_for_reading(engine, name) for name in engine.Circuit.AllElementNames()}
    engine.Solution.BuildYMatrix(2, True)
    names = engine.Circuit.AllBusNames()
    elements, services = list[Element](), list[_Terminals]()
    places, faults, sources = {name: k for k, name in enumerate(names)}, [], {}
    for name, closed in states.items():
        kind, _, own = name.lower().partition(".")
        if kind == "swtcontrol":
            continue
        terminals = _terminals(engine, name, places, closed)
        try:
            if kind == "transformer" and len(terminals.ends) == 3 and terminals.is_centre_tapped:
                services.append(terminals)
            elif kind == "transformer":
                elements += _transformer(
                    engine, own, terminals, Regulator if own in regulated else Transformer
                )
            elif kind != "vsource":
                elements += _impedance(terminals, kind == "line" and _is_switch(engine, own))
            elif closed:
                engine.Vsources.Name(own)
                sources[terminals.ends[0]] = 1000 * engine.Vsources.BasekV() / 3**0.5
        except _NotModelledError as error:
            if closed:
                faults.append(f"{name} ({error})")
            else:
                log.warning("%s: %s is open and is left out: it is %s", path, name, error)
    elements = list(_in_banks(list(_in_open_deltas(elements, faults))))
    if faults:
        raise InputError(f"{path}: cannot model {listing(faults)}; disable or replace that")
    return _with_buses(names, tuple(elements), sources), services


def _without_services(case: Case, services: list[_Terminals], path: Path) -> Case:
    """What lies behind each of these transformers becomes load at its first bus."""
    circuit, moved = case.circuit, dict[int, _Terminals]()
    for own in services:
        moved |= dict.fromkeys([own.ends[1], *(step.far for step in circuit.walk([own.ends[1]]))], own)
    if not moved:
        return case
    log.warning(
        "%s: %d centre-tapped transformers, and what is behind them, count as load", path, len(services)
    )
    drawn = (
        load._replace(bus=unit.ends[0], phases=unit.phases(0)) if (unit := moved.get(load.bus)) else load
        for load in case.loads
    )
    kept = circuit.with_elements(own for own in circuit.elements if own.ends[0] not in moved)
    return case._replace(circuit=kept, loads=tuple(drawn))


def _closed_for_reading(engine: Any, name: str) -> bool:
    """Returns whether it was closed. An open element's admittance would be that of the gap."""
    engine.Circuit.SetActiveElement(name)
    element = engine.CktElement
    terminals = range(1, element.NumTerminals() + 1)
    closed = element.Enabled() and not any(element.IsOpen(terminal, 0) for terminal in terminals)
    if not closed:
        element.Enabled(True)
        for terminal in terminals:
            element.Close(terminal, 0)
    return bool(closed)


def _terminals(engine: Any, name: str, places: dict[str, int], closed: bool) -> _Terminals:
    engine.Circuit.SetActiveElement(name)
    element = engine.CktElement
    ends = tuple(places[bus.partition(".")[0].lower()] for bus in element.BusNames())
    nodes = np.reshape(element.NodeOrder(), (len(ends), -1))
    admittance = np.ascontiguousarray(element.YPrim()).view(np.complex128).reshape(nodes.size, nodes.size)
    return _Terminals(name, ends, nodes.tolist(), admittance.T, closed)


def _is_switch(engine: Any, name: str) -> bool:
    engine.Lines.Name(name)
    return bool(engine.Lines.IsSwitch())


def _impedance(terminals: _Terminals, is_switch: bool) -> Iterator[Element]:
    """A line, a capacitor or a reactor: in series, or else to earth."""
    if not terminals.phases(0):
        return
    if len(set(terminals.ends)) == 1 or not terminals.phases(1):
        yield terminals.shunt(0, terminals.block(0, 0))
        return
    if any(a != b for a, b in zip(*terminals.nodes, strict=True) if {a, b} & {1, 2, 3}):
        raise _NotModelledError("a line that changes phases between its ends")
    series = -terminals.block(0, 1)
    modes = as_modes(np.linalg.inv(series))
    kind = Switch if is_switch or abs(modes[0]) < _SWITCH_OHMS else Line
    yield kind(
        ends=terminals.ends,
        phases=terminals.phases(0),
        values=modes,
        closed=terminals.closed,
        name=terminals.name,
    )
    yield from (terminals.shunt(end, terminals.block(end, end) - series) for end in range(2))


def _transformer(engine: Any, name: str, terminals: _Terminals, kind: type[Transformer]) -> Iterator[Element]:
    phases = terminals.phases(0)
    if len(terminals.ends) != 2:
        raise _NotModelledError(f"a transformer with {len(terminals.ends)} windings")
    if len(phases) == len(terminals.nodes[0]) == 2 and terminals.nodes[0] == terminals.nodes[1]:
        across = np.array([1, -1])
        (y11, y12), (y21, _) = (
            [across @ terminals.block(j, k) @ across / 4 for k in range(2)] for j in range(2)
        )
        values = np.array([y11 / (y12 * y21), 0, 0, -y11 / y12])
        yield kind(
            ends=terminals.ends, phases=phases, values=values, closed=terminals.closed, name=terminals.name
        )
        return
    if len(phases) != len(terminals.nodes[0]) - 1 or phases != terminals.phases(1) or len(phases) == 2:
        raise _NotModelledError(_OTHER_WINDING)
    wave = _BALANCED[: len(phases)]
    (y11, y12), (y21, _) = ([wave.conj() @ terminals.block(j, k) @ wave for k in range(2)] for j in range(2))
    ohms = len(phases) * y11 / (y12 * y21)
    engine.Transformers.Name(name)
    wye, earthed = [], [nodes[-1] == 0 for nodes in terminals.nodes]
    for side in (1, 2):
        engine.Transformers.Wdg(side)
        wye.append(not engine.Transformers.IsDelta())
    # An earthed wye carries a zero sequence only if the other side can balance it.
    first, second = (wye[k] and earthed[k] and (earthed[1 - k] or not wye[1 - k]) for k in range(2))
    yield kind(
        ends=terminals.ends,
        phases=phases,
        values=np.r_[transposed(ohms, ohms, len(phases)), 1],
        closed=terminals.closed,
        name=terminals.name,
        winding=Winding(grounded=(first, second)),
    ).turned(complex(-y11 / y12))


def _in_open_deltas(elements: list[Element], faults: list[str]) -> Iterator[Element]:
    """Two units between phases, with the jumper on the phase that they share, are one element.

    Any other unit between phases is added to the faults.
    """
    banks = defaultdict(list)
    for unit in (own for own in elements if isinstance(own, Transformer) and len(own.phases) == 2):
        banks[unit.ends].append(unit)
    for ends, units in banks.items():
        shared = {*units[0].phases} & {*units[-1].phases}
        jumpers = [own for own in elements if {*own.ends} == {*ends} and {*own.phases} == shared]
        elements = [own for own in elements if own not in units and own not in jumpers]
        if len(units) != 2 or len(shared) != 1:
            faults += [f"{unit.name} ({_OTHER_WINDING})" for unit in units if unit.closed]
            continue
        by_phase = {phase: unit for unit in units for phase in {*unit.phases} - shared}
        ohms, turns = zip(
            *(
                (own.ohms, own.turns[0]) if (own := by_phase.get(p)) else (JUMPER_OHMS, 1)
                for p in THREE_PHASES
            ),
            strict=True,
        )
        values, winding = np.r_[as_modes(np.diag(ohms)), turns], Winding(common=THREE_PHASES.index(*shared))
        yield replace(
            units[0],
            phases=THREE_PHASES,
            values=values,
            winding=winding,
            name=" ".join(own.name for own in units),
        )
    yield from elements


def _in_banks(elements: list[Element]) -> Iterator[Element]:
    """Transformers on single phases between the same two buses are one element."""
    banks = defaultdict(list)
    for element in elements:
        if isinstance(element, Transformer) and len(element.phases) == 1:
            banks[element.ends, element.closed, element.winding.hours].append(element)
        else:
            yield element
    for bank in banks.values():
        bank.sort(key=lambda unit: unit.phases)
        phases = "".join(unit.phases for unit in bank)
        if len(set(phases)) < len(phases):
            yield from bank
            continue
        modes = as_modes(np.diag([unit.ohms for unit in bank]))
        values, name = np.r_[modes, [unit.turns[0] for unit in bank]], " ".join(unit.name for unit in bank)
        yield replace(bank[0], phases=phases, values=values, name=name)


def _with_buses(names: list[str], elements: tuple[Element, ...], sources: dict[int, float]) -> Circuit:
    """Each bus has the phases of its elements, and the voltage that the ratios from the source give it."""
    phases: list[set[str]] = [set() for _ in names]
    for element in elements:
        for bus in element.ends:
            phases[bus] |= set(element.phases)
    buses = [Bus(name, "".join(sorted(own)), 1.0) for name, own in zip(names, phases, strict=True)]
    circuit = Circuit(tuple(buses), elements, tuple(sources))
    root, volts = next(iter(sources.items()), (0, 1.0))
    levels = volts * np.abs(circuit.no_load_voltages(root))
    return replace(
        circuit, buses=tuple(b._replace(volts=v) for b, v in zip(buses, levels.tolist(), strict=True))
    )
