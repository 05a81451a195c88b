"""Reads an OpenDSS master file: the engine solves it, and its devices become the elements of a circuit."""

import cmath
import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamid.circuit.circuit import Bus, Circuit
from streamid.circuit.elements import Element, Regulator
from streamid.circuit.modes import as_modes
from streamid.circuit.studies import Supply
from streamid.errors import listing
from streamid.estimate import SAME_LEVEL
from streamid.records.case import Case
from streamid.records.opendss.devices import Snapshot
from streamid.records.opendss.elements import Assembly, assemblies
from streamid.records.opendss.lawless import without_lawless
from streamid.records.opendss.library import spans_and_conductors
from streamid.records.opendss.places import positions
from streamid.records.opendss.snapshot import snapshot
from streamid.records.opendss.split_phase import with_legs_merged
from streamid.records.opendss.verification import misread
from streamid.textual.text import Lookup

log = logging.getLogger(__name__)

SUFFIXES = ".dss", ".txt"
_WIDEST_TAP = 0.2
"""A regulator whose ratio is within this much of 1 joins buses of the same nominal voltage."""


def read_case(
    path: Path, names: Collection[str], nominal_kv: float | None, *, leg_to_leg: bool = False
) -> Case:
    """Return the circuit of this master file. `names` are the metered buses and loads.

    With `leg_to_leg`, a meter on a split-phase service reads the voltage between its two legs.
    """
    solved = snapshot(path, names)
    return case_of(
        with_legs_merged(solved, metered_buses(solved, names)) if leg_to_leg else solved, path, names
    )


def metered_buses(solved: Snapshot, names: Collection[str]) -> set[int]:
    """Return the buses that have these names, or that have a load of such a name."""
    asked = Lookup(names)
    named = [*enumerate(solved.buses), *((load.bus, load.name) for load in solved.loads)]
    return {bus for bus, name in named if asked.find(name) is not None}


def case_of(solved: Snapshot, path: Path, names: Collection[str]) -> Case:
    """Return the circuit of this snapshot, with a warning for any element that it has otherwise."""
    buses = list(solved.buses)
    found = list(assemblies(solved, buses))
    places = {name: k for k, name in enumerate(buses)}
    sources, metered = _sources(solved), metered_buses(solved, names)
    dropped, loads, fed = without_lawless(found, solved.loads, list(sources), metered, path)
    found = [assembly for assembly in found if dropped.isdisjoint(assembly.devices[0].buses)]
    if errors := sorted(misread(found, solved.voltages), reverse=True) if solved.voltages else []:
        worst = listing([f"{name} (by {100 * error:.2g} %)" for error, name in errors])
        log.warning(
            "%s: these elements may be read wrongly, since OpenDSS finds another voltage across them: %s",
            path,
            worst,
        )
    volts = {bus: sources.get(bus) or _solved_volts(solved, bus) for bus in fed}
    circuit = _circuit(buses, found, volts)
    drawn, ratings = dict(positions(solved.coordinates, path, places)), dict(_ratings(found))
    supplies = tuple(_supplies(solved, sources))
    bases = {
        k: base
        for k, (base, bus) in enumerate(zip(solved.bases, circuit.buses, strict=False))
        if base and abs(np.log(base / bus.volts)) < SAME_LEVEL
    }
    library = spans_and_conductors(solved)
    return Case(circuit, buses, tuple(loads), drawn, ratings, *library, supplies, bases, solved.node_phases)


def _sources(solved: Snapshot) -> dict[int, float]:
    """Return the nominal volts at the bus of each source."""
    return {
        source.buses[0]: 1000
        * source.numbers("basekv")[0]
        / (1 if source.numbers("phases") == [1] else 3**0.5)
        for source in solved.devices
        if source.kind == "vsource" and source.closed and source.buses
    }


def _supplies(solved: Snapshot, volts: dict[int, float]) -> Iterator[Supply]:
    for source in (d for d in solved.devices if d.kind == "vsource" and d.closed and d.buses):
        count, bus = len(source.terminals[0]), source.buses[0]
        modes = as_modes(np.linalg.pinv(source.admittance[:count, :count][:3, :3])).tolist()
        (size,), (degrees,) = source.numbers("pu"), source.numbers("angle")
        yield Supply(bus, cmath.rect(size * volts[bus], np.radians(degrees)), modes[0], modes[count > 1])


def _solved_volts(solved: Snapshot, bus: int) -> float:
    """Return the volts from phase to neutral, also where the bus has no earth."""
    volts = np.array([solved.voltages[bus, node] for node in (1, 2, 3) if (bus, node) in solved.voltages])
    return float(np.abs(volts - volts.mean() * (len(volts) == 3)).mean()) if len(volts) else 1.0


def _ratings(found: Sequence[Assembly]) -> Iterator[tuple[str, float]]:
    """Yield the normal amperes of each line, and the volt-amperes of each transformer in one phase.

    Devices in parallel add up, and of those side by side the weakest counts.
    """
    for assembly in found:
        for element in (element for element in assembly.elements if element.name):
            by_phases = defaultdict[str, float](float)
            for device in (
                device for device in assembly.devices if f" {device.name} " in f" {element.name} "
            ):
                phases = device.phases(device.buses[0])
                if device.is_transformer:
                    by_phases[phases] += 1000 * device.numbers("kvas")[0] / device.numbers("phases")[0]
                elif device.kind == "line" and not element.has_ratio:
                    by_phases[phases] += device.numbers("normamps")[0]
            yield element.name, min(by_phases.values(), default=0.0)


def _circuit(names: Sequence[str], found: Sequence[Assembly], sources: dict[int, float]) -> Circuit:
    """Give each bus the phases of its elements, and the voltage that the ratios give it at neutral taps."""
    elements = [element for assembly in found for element in assembly.elements]
    phases: list[set[str]] = [set() for _ in names]
    for element in elements:
        for bus in element.ends:
            phases[bus] |= set(element.phases_at(bus))
    buses = tuple(
        Bus(name, "".join(sorted(present)), 1.0) for name, present in zip(names, phases, strict=True)
    )
    neutral = tuple(_at_neutral_tap(element, each) for each in found for element in each.elements)
    root, volts = next(iter(sources.items()), (0, 1.0))
    levels = (volts * np.abs(Circuit(buses, neutral).no_load_voltages(root))).tolist()
    buses = tuple(bus._replace(volts=level) for bus, level in zip(buses, levels, strict=True))
    return Circuit(buses, tuple(elements), tuple(sources))


def _at_neutral_tap(element: Element, assembly: Assembly) -> Element:
    if not isinstance(element, Regulator):
        return element
    if abs(np.log(abs(element.turns.mean()))) < _WIDEST_TAP:
        return replace(element, values=np.r_[element.modes, np.ones(len(element.turns))])
    taps = [device.numbers("taps") for device in assembly.devices if device.is_transformer]
    return element.turned(float(np.mean([first / second for first, second, *_ in taps])))
