"""Scores an estimate from any layout of meters against the circuit that OpenDSS solved."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.modes import POSITIVE_MODE, as_modes
from streamid.estimate import Element, Estimate
from streamid_sim.circuits.engine import Branch
from streamid_sim.circuits.simulation import CircuitSimulation

_LEAST_DROP = 1e-6
"""Per unit. A section with a smaller drop is a switch or an idle spur, and has no relative error."""


@dataclass(frozen=True)
class SectionScore:
    errors: dict[str, float]
    """For each metered bus, the relative error of the voltage drop from the next metered bus upstream."""
    inside: tuple[bool, ...]
    """For the R and the X of each line, whether the true value lies inside the 95 % interval."""
    misplaced: tuple[str, ...]
    """The metered buses that the estimate puts downstream of a metered bus that is not upstream of them."""

    @property
    def median(self) -> float:
        return float(np.median([*self.errors.values()] or np.nan))

    @property
    def covered(self) -> float:
        return float(np.mean(self.inside or np.nan))


def score_sections(estimate: Estimate, simulation: CircuitSimulation) -> SectionScore:
    """Score a radial feeder. A drop is scored only where the estimate has each of the true lines."""
    metered, flows = simulation.metered_buses, simulation.solved.flows
    found = {frozenset((own.from_bus.lower(), own.to_bus.lower())): own for own in estimate.elements}
    lines = {
        frozenset(own.ends): own for own in simulation.solved.branches if own.name in flows and own.closed
    }
    errors = {}
    for bus in metered:
        way = simulation.way_up(bus)
        top = next((k for k, own in enumerate(way) if k and own in metered), 0)
        section = [ends for pair in pairwise(way[: top + 1]) if (ends := frozenset(pair)) in lines]
        if section and all(_is_found(lines[ends], found.get(ends)) for ends in section):
            true = sum(_drop(lines[ends], lines[ends].ohms, flows) for ends in section)
            estimated = sum(_drop(lines[ends], _matrix(found[ends]), flows) for ends in section)
            if np.abs(true).max() > _LEAST_DROP * simulation.volts_at(bus):
                errors[bus] = float(np.linalg.norm(estimated - true) / np.linalg.norm(true))
    inside = [
        bool(abs(error) < 1.96 * sigma)
        for ends, line in lines.items()
        if line.ohms is not None and _is_found(line, own := found.get(ends)) and own
        for true in [as_modes(line.ohms)[POSITIVE_MODE]]
        for error, sigma in ((own.r_ohm - true.real, own.r_sigma), (own.x_ohm - true.imag, own.x_sigma))
    ]
    misplaced = (
        line.to_bus for line in estimate.lines if line.from_bus.lower() not in simulation.way_up(line.to_bus)
    )
    return SectionScore(errors, tuple(inside), tuple(misplaced))


def _is_found(line: Branch, element: Element | None) -> bool:
    return element is not None and element.phases == line.phases


def _matrix(element: Element) -> Complexes:
    return np.asarray(np.array(element.r_matrix_ohm) + 1j * np.array(element.x_matrix_ohm))


def _drop(line: Branch, ohms: Complexes | None, flows: dict[str, Complexes]) -> Complexes:
    """[instants, 3] The voltage drop that the line's true currents make in that impedance."""
    drop = np.zeros((len(flows[line.name]), 3), dtype=np.complex128)
    drop[:, ["abc".index(phase) for phase in line.phases]] = flows[line.name] @ np.asarray(ohms)
    return drop
