"""Scores an estimate from any layout of meters against the circuit that OpenDSS solved."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.modes import POSITIVE_MODE, as_modes
from streamid.estimate import Element, Estimate
from streamid_sim.circuits.engine import Branch
from streamid_sim.circuits.scoring import impedance_matrix
from streamid_sim.circuits.simulation import CircuitSimulation

_MIN_DROP_PU = 1e-6
"""A section with a smaller drop is a switch or an idle spur, and has no relative error."""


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
    found = {
        frozenset((element.from_bus.lower(), element.to_bus.lower())): element
        for element in estimate.elements
    }
    lines = {
        frozenset(branch.ends): branch
        for branch in simulation.solved.branches
        if branch.name in flows and branch.closed
    }
    errors = {}
    for bus in metered:
        way = simulation.way_up(bus)
        top = next((k for k, upstream in enumerate(way) if k and upstream in metered), 0)
        section = [ends for pair in pairwise(way[: top + 1]) if (ends := frozenset(pair)) in lines]
        if section and all(_is_found(lines[ends], found.get(ends)) for ends in section):
            true = sum(_drop(lines[ends], lines[ends].ohms, flows) for ends in section)
            estimated = sum(_drop(lines[ends], impedance_matrix(found[ends]), flows) for ends in section)
            if np.abs(true).max() > _MIN_DROP_PU * simulation.volts_at(bus):
                errors[bus] = float(np.linalg.norm(estimated - true) / np.linalg.norm(true))
    inside = [
        bool(abs(error) < 1.96 * sigma)
        for ends, line in lines.items()
        if line.ohms is not None and _is_found(line, element := found.get(ends)) and element
        for true in [as_modes(line.ohms)[POSITIVE_MODE]]
        for error, sigma in (
            (element.r_ohm - true.real, element.r_sigma),
            (element.x_ohm - true.imag, element.x_sigma),
        )
    ]
    misplaced = (
        line.to_bus for line in estimate.lines if line.from_bus.lower() not in simulation.way_up(line.to_bus)
    )
    return SectionScore(errors, tuple(inside), tuple(misplaced))


def _is_found(line: Branch, element: Element | None) -> bool:
    return element is not None and element.phases == line.phases


def _drop(line: Branch, ohms: Complexes | None, flows: dict[str, Complexes]) -> Complexes:
    """Return [instants, 3] the voltage drop that the line's true currents make in the impedance `ohms`."""
    drop = np.zeros((len(flows[line.name]), 3), dtype=np.complex128)
    drop[:, ["abc".index(phase) for phase in line.phases]] = flows[line.name] @ np.asarray(ohms)
    return drop
