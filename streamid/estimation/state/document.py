"""Gives the states of samples the names of their buses, phases and elements."""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.elements import THREE_PHASES, Line
from streamid.estimate import SAME_LEVEL, Estimate
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.state.circuit import StateCircuit
from streamid.estimation.state.estimator import States
from streamid.feeder_state import BusState, ElementState, FeederState


class NamedBus(NamedTuple):
    number: int
    name: str
    phases: str
    """In alphabetical order, as the meters label them."""
    nodes: list[int]
    """The state of each of those phases' voltages."""


def named_buses(circuit: StateCircuit, tableau: Tableau) -> list[NamedBus]:
    """Return the buses that are reported."""
    nodes: dict[int, dict[str, int]] = {bus: {} for bus in circuit.names}
    for node, (bus, phase) in enumerate(tableau.node_names):
        nodes.get(bus, {})[_label(circuit, phase)] = node
    return [
        NamedBus(bus, circuit.names[bus], "".join(sorted(by_phase)), [by_phase[p] for p in sorted(by_phase)])
        for bus, by_phase in nodes.items()
        if by_phase
    ]


def feeder_state(
    circuit: StateCircuit, tableau: Tableau, states: States, time: float, estimate: Estimate
) -> FeederState:
    """Return the document of the first of these states."""
    columns = np.abs(states.phasors[0]), np.angle(states.phasors[0]), states.sigma[0]
    size, angle, sigma = (_rounded(column) for column in columns)
    bases, distances = _bases(circuit, estimate), _distances(circuit)
    buses = (
        BusState(
            bus=bus.name,
            phases=bus.phases,
            v_mag=tuple(size[k] for k in bus.nodes),
            v_ang=tuple(angle[k] for k in bus.nodes),
            v_sigma=tuple(sigma[k] for k in bus.nodes),
            v_base=bases[bus.number],
            distance_ohm=distances[bus.number],
        )
        for bus in named_buses(circuit, tableau)
    )
    elements = []
    for k, branch in circuit.proposal.circuit.branches.items():
        if not (circuit.names.keys() >= set(branch.ends) and tableau.service[k]):
            continue
        labels = [_label(circuit, phase) for phase in branch.phases]
        conductors = tableau.conductors_of(k)[np.argsort(labels)].tolist()
        largest, rating = max(conductors, key=size.__getitem__), _rated_amperes(circuit, branch, bases)
        elements.append(
            ElementState(
                kind=branch.kind,
                from_bus=circuit.names[branch.ends[0]],
                to_bus=circuit.names[branch.ends[1]],
                name=branch.name or None,
                phases="".join(sorted(labels)),
                i_mag=tuple(size[k] for k in conductors),
                i_ang=tuple(angle[k] for k in conductors),
                i_sigma=tuple(sigma[k] for k in conductors),
                loading=round(size[largest] / rating, 5) if rating else None,
                loading_sigma=round(sigma[largest] / rating, 5) if rating else None,
            )
        )
    return FeederState(
        format=1,
        feeder=estimate.feeder,
        time=datetime.fromtimestamp(time, UTC),
        verdict=estimate.verdict,
        buses=tuple(buses),
        elements=tuple(elements),
    )


def _label(circuit: StateCircuit, phase: str) -> str:
    """Return the meters' name for that phase of the circuit."""
    return THREE_PHASES[circuit.proposal.metering.labels[THREE_PHASES.index(phase)]]


def _rounded(values: Floats) -> list[float]:
    """Return the values with seven significant digits, which keeps a large feeder's document small."""
    return [float(f"{value:.7g}") for value in values.tolist()]


def _bases(circuit: StateCircuit, estimate: Estimate) -> list[float]:
    """Return [buses] the nominal voltages: as on record, or else without the taps of any regulators."""
    volts, level = (
        np.array([bus.volts for bus in circuit.proposal.buses]),
        1000 * estimate.nominal_kv / 3**0.5,
    )
    volts = np.where(np.abs(np.log(volts / level + 1e-30)) < SAME_LEVEL, level, volts)
    volts[[*circuit.bases]] = [*circuit.bases.values()]
    return _rounded(volts)


def _distances(circuit: StateCircuit) -> list[float]:
    """Return [buses] the sum of the lines' impedances from the source, each at its own voltage.

    Referred to one voltage, the service transformers and their lines would dwarf the whole feeder.
    """
    whole = circuit.proposal.circuit
    ohms = np.zeros(len(whole.buses))
    for element, near, far in whole.upstream_step.values():
        branch = whole.branches[element]
        ohms[far] = ohms[near] + abs(branch.ohms) * (not branch.has_ratio)
    return _rounded(ohms)


def _rated_amperes(circuit: StateCircuit, branch: Line, bases: list[float]) -> float:
    """Return the rating at the voltage of the second bus, or 0 if none is on record."""
    rating = circuit.ratings.get(branch.name, 0.0)
    rating /= bases[branch.ends[1]] if branch.has_ratio else 1
    return rating if 0 < rating < np.inf else 0.0
