"""Writes records of a circuit with errors planted in them."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from streamid.circuit.circuit import Circuit, Load, Step
from streamid.circuit.elements import THREE_PHASES
from streamid.errors import InputError, suggestion
from streamid.metering.laterals import buses_of_lateral, fed_phases, first_step_of_lateral
from streamid.records.opendss.devices import Snapshot
from streamid.records.opendss.reading import read_case
from streamid.records.opendss.snapshot import snapshot
from streamid_sim.circuits.engine import Engine

_MIN_LENGTH_FACTOR = 0.1
"""The smallest random factor on a length, which keeps the length from becoming negative."""


def write_records(
    master: Path, path: Path, sigma: float = 0.0, seed: int = 0, factors: Mapping[str, float] | None = None
) -> Path:
    """Write a script that redirects to the true circuit, and then changes the lengths of its lines.

    Every length is off at random by the relative standard deviation `sigma`. The lines that `factors` names
    are multiplied by their factor instead.
    """
    lengths, rng = Engine(master, (), metered_capacitors=False).lengths(), np.random.default_rng([seed, 22])
    planted = {name.lower(): factor for name, factor in (factors or {}).items()}
    for name in planted.keys() - lengths.keys():
        raise InputError(f"{master}: there is no line {name!r}{suggestion(name, list(lengths))}")
    drawn = {name: max(rng.normal(1, sigma), _MIN_LENGTH_FACTOR) for name in lengths} | planted
    edits = [
        f"edit line.{name} length={lengths[name] * drawn[name]!r}" for name in lengths if drawn[name] != 1
    ]
    path.write_text("\n".join([f'redirect "{master.resolve()}"', *edits, ""]), encoding="utf-8")
    return path


def add_wrong_phases(path: Path, customers: Collection[str], share: float, seed: int = 0) -> dict[str, str]:
    """Move this share of the customers' connections to another phase, in the records at `path`.

    A connection is a lateral or a service transformer of one phase with all its loads, or else a single load.
    Return the true phase of each of those customers that has moved.
    """
    case, solved = read_case(path, list(customers), None, leg_to_leg=True), snapshot(path, ())
    circuit, rng = case.circuit.outward_from(case.circuit.sources), np.random.default_rng([seed, 23])
    connections = defaultdict[tuple[int, Step | str], list[Load]](list)
    for load in (load for load in case.loads if len(load.phases) == 1):
        first = first_step_of_lateral(circuit, load.bus)
        connections[(first.near, first) if first else (load.bus, load.name)].append(load)
    movable = [
        (tap, first, loads)
        for (tap, first), loads in connections.items()
        if len(fed_phases(circuit, tap)) > 1 and any(load.name in customers for load in loads)
    ]
    edits, true, split = list[str](), dict[str, str](), _split_phase_buses(solved, circuit)
    for k in rng.choice(len(movable), round(share * len(movable)), replace=False).tolist():
        tap, first, loads = movable[k]
        phase = rng.choice([*fed_phases(circuit, tap).replace(loads[0].phases, "")])
        old, new = (THREE_PHASES.index(each) + 1 for each in (loads[0].phases, phase))
        if isinstance(first, Step):
            edits += _moved_terminals(solved, buses_of_lateral(circuit, first), tap, split, {old: new})
        edits += [
            f"edit load.{load.name} bus1={solved.buses[load.bus]}.{new}"
            for load in loads
            if load.bus not in split
        ]
        true |= {load.name: load.phases for load in loads if load.name in customers}
    with path.open("a", encoding="utf-8") as file:
        file.writelines(f"{edit}\n" for edit in edits)
    return true


def _split_phase_buses(solved: Snapshot, circuit: Circuit) -> set[int]:
    """Return the buses behind centre-tapped transformers. Their nodes are legs, and not phases."""
    steps = (circuit.upstream_step.get(unit.buses[1]) for unit in solved.devices if unit.is_centre_tapped)
    return {bus for step in steps if step for bus in buses_of_lateral(circuit, step)}


def _moved_terminals(
    solved: Snapshot, lateral: set[int], tap: int, split: set[int], nodes: Mapping[int, int]
) -> Iterator[str]:
    """Yield the commands that put the lateral's devices on these other nodes."""
    for device in (device for device in solved.devices if not lateral.isdisjoint(device.buses)):
        for number, terminal in enumerate(device.terminals, 1):
            if ((bus := max(terminal)[0]) in lateral or bus == tap) and bus not in split:
                key = f"wdg={number} bus" if device.is_transformer else f"bus{number}"
                moved = ".".join(str(nodes.get(node, node)) for _, node in terminal)
                yield f"edit {device.name} {key}={solved.buses[bus]}.{moved}"
