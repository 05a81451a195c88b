"""Has the engine solve one snapshot, and takes from it all that is needed, as plain values."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streamid.circuit.circuit import Load
from streamid.circuit.conductors import Conductor
from streamid.circuit.elements import THREE_PHASES
from streamid.errors import InputError, listing
from streamid.extras import load_opendss
from streamid.records.isolation import CrashError, isolated
from streamid.records.opendss.devices import EARTH, Device, Node, Snapshot
from streamid.records.opendss.phasing import by_true_phase
from streamid.records.opendss.script import Script, said

log = logging.getLogger(__name__)

_PROPERTIES = {
    "line": ("switch", "length", "units", "normamps", "linecode", "geometry"),
    "transformer": ("taps", "kvas", "%rs", "xhl", "phases"),
    "autotrans": ("taps", "kvas", "phases"),
    "vsource": ("basekv", "phases", "pu", "angle"),
    **dict.fromkeys(("capacitor", "reactor", "upfc", "gicline", "gictransformer", "vsconverter"), ()),
}
"""The classes of elements that the grid is made of, each with the properties that its admittance lacks."""
METRES = {
    "mi": 1609.344,
    "kft": 304.8,
    "km": 1e3,
    "m": 1.0,
    "ft": 0.3048,
    "in": 0.0254,
    "cm": 0.01,
    "mm": 1e-3,
}
_MIN_ITERATIONS = 100


def snapshot(path: Path, names: Collection[str]) -> Snapshot:
    """Return the circuit of this master file, as it is after a solve. `names` may show its code page."""
    library = load_opendss(str(path))

    def job(progress: Callable[[str], None], *, solves: bool) -> Snapshot:
        script = Script(path, names, solves=solves, progress=progress)
        progress(str(path))
        try:
            return _taken(script, _solved(script.engine, path) if solves else {}, path)
        except library.DSSException as error:
            raise InputError(f"{path}: not a circuit that OpenDSS can build: {said(error)}") from None

    try:
        taken = isolated(partial(job, solves=True), "OpenDSS", str(path))
    except CrashError as crash:
        taken = isolated(partial(job, solves=False), "OpenDSS", str(path))
        log.warning("%s. So it is read as written, without a solve, and is not checked", crash)
    return by_true_phase(taken, path)


def regulated_transformers(engine: Any) -> set[str]:
    """Return the transformers that a control acts on, in lower case and without their class."""
    return {engine.Properties.Value("transformer").lower() for _ in each_object(engine, "regcontrol")}


def each_object(engine: Any, kind: str) -> Iterator[int]:
    """Make each object of this class the active one in turn, disabled or not, and yield its place."""
    engine.Circuit.SetActiveClass(kind)
    for place in range(engine.ActiveClass.Count()):
        engine.ActiveClass.Next() if place else engine.ActiveClass.First()
        yield place


def _taken(script: Script, solved: dict[tuple[str, int], complex], path: Path) -> Snapshot:
    engine = script.engine
    regulated = regulated_transformers(engine)
    opened = {(kind, k): _close(engine) for kind in _PROPERTIES for k in each_object(engine, kind)}
    engine.Solution.BuildYMatrix(2, True)
    buses, devices = engine.Circuit.AllBusNames(), list[Device]()
    places = {name: k for k, name in enumerate(buses)}
    named = (name.lower().rpartition(".") for name in engine.Circuit.YNodeOrder())
    nodes = [EARTH, *((places[bus], int(node)) for bus, _, node in named)]
    for kind in _PROPERTIES:
        for k in each_object(engine, kind):
            device = _device(engine, kind, nodes, opened[kind, k])
            devices.append(replace(device, is_regulated=device.name.lower().partition(".")[2] in regulated))
    order = {name: k for k, name in enumerate(engine.Circuit.AllElementNames())}
    devices.sort(key=lambda device: order[device.name])
    if twice := [name for name, count in Counter(device.name for device in devices).items() if count > 1]:
        log.warning("%s: %s is defined more than once, so an export cannot correct it", path, listing(twice))
    voltages = {(places[bus], node): volts for (bus, node), volts in solved.items()}
    loads = list(_loads(engine, places, {bus for device in devices for bus in device.buses}))
    hertz = engine.Solution.Frequency()
    return Snapshot(
        buses,
        devices,
        loads,
        list(_line_codes(engine, hertz)),
        voltages,
        hertz,
        script.coordinates,
        list(_bases(engine)),
    )


def _bases(engine: Any) -> Iterator[float]:
    for bus in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(bus)
        yield 1000 * engine.Bus.kVBase()


def _line_codes(engine: Any, hertz: float) -> Iterator[Conductor]:
    for _ in each_object(engine, "linecode"):
        code, value = engine.LineCodes, engine.Properties.Value
        if (count := code.Phases()) <= 3:
            ohms = np.array(code.Rmatrix()) + 1j * hertz / float(value("basefreq")) * np.array(code.Xmatrix())
            yield Conductor(
                code.Name(), ohms.reshape(count, count), METRES.get(value("units")), code.NormAmps()
            )


def _solved(engine: Any, path: Path) -> dict[tuple[str, int], complex]:
    """Solve with the controls at work, and return the voltage of each bus and node, or none."""
    solution, trouble = engine.Solution, "the power flow does not converge"
    for _ in each_object(engine, "fault"):  # it belongs to a study, and not to the grid
        engine.CktElement.Enabled(False)
    solution.MaxIterations(max(solution.MaxIterations(), _MIN_ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), _MIN_ITERATIONS))
    try:
        engine.Text.Command("solve")
    except Exception as error:  # controls that hunt for ever still leave a solution
        trouble = said(error)
    volts = np.array(engine.Circuit.AllBusVolts()).view(np.complex128) if solution.Converged() else None
    if volts is None or not np.isfinite(volts).all():
        log.warning(
            "%s: OpenDSS cannot solve it (%s), so it is read as written, and not checked", path, trouble
        )
        return {}
    nodes = (name.rpartition(".") for name in engine.Circuit.AllNodeNames())
    return {(bus, int(node)): value for (bus, _, node), value in zip(nodes, volts.tolist(), strict=True)}


def _close(engine: Any) -> frozenset[int]:
    """Close the active element, whose admittance would else be that of the gap. Return what was open."""
    element = engine.CktElement
    conductors, terminals = range(element.NumConductors()), range(1, element.NumTerminals() + 1)
    open_ends = [terminal for terminal in terminals if element.IsOpen(terminal, 0)]
    opened = frozenset(k for k in conductors for terminal in open_ends if element.IsOpen(terminal, k + 1))
    for terminal in open_ends:
        for k in conductors:
            element.Close(terminal, k + 1)
    if element.Enabled():
        return opened
    element.Enabled(True)
    return frozenset(conductors)


def _device(engine: Any, kind: str, nodes: list[Node], opened: frozenset[int]) -> Device:
    """Return the active element. `nodes` are earth and the circuit's nodes, in the engine's order."""
    element = engine.CktElement
    numbers = np.reshape(element.NodeRef(), (element.NumTerminals(), -1))
    admittance = np.ascontiguousarray(element.YPrim()).view(np.complex128).reshape(numbers.size, numbers.size)
    terminals = tuple(tuple(nodes[number] for number in row) for row in numbers.tolist())
    properties = {name: engine.Properties.Value(name) for name in _PROPERTIES[kind]}
    return Device(element.Name(), kind, terminals, admittance.T, opened, properties)


def _loads(engine: Any, places: dict[str, int], on_the_grid: set[int]) -> Iterator[Load]:
    """Yield the enabled loads. Those that are on no bus of the grid are named in a warning."""
    refused, multiplier = [], engine.Solution.LoadMult()
    for load in engine.Loads:
        name, *nodes = engine.CktElement.BusNames()[0].lower().split(".")
        phases = "".join(phase for node, phase in enumerate(THREE_PHASES, 1) if str(node) in nodes)
        is_variable = load.Status() == 0
        power = 1000 * complex(load.kW(), load.kvar()) * (multiplier if is_variable else 1)
        if places.get(name) in on_the_grid and math.isfinite(abs(power)):
            yield Load(
                places[name], phases or THREE_PHASES[: engine.CktElement.NumPhases()], power, load.Name()
            )
        else:
            refused.append(f"load.{load.Name()}")
    if refused:
        log.warning("passing over loads on record that cannot be read or placed: %s", listing(refused))
