"""Scores an estimate's elements against the circuit that OpenDSS solved."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complexes
from streamid.estimate import Element, Estimate
from streamid_sim.circuits.engine import Branch
from streamid_sim.circuits.simulation import CircuitSimulation

_NEGLIGIBLE_DROP_PU = 3e-7
"""No meter could see a voltage drop with a standard deviation below this."""


@dataclass(frozen=True)
class CircuitScore:
    """How well an estimate matches the true circuit.

    Buses with the same voltage count as one bus, such as the two ends of a closed switch or of an idle spur.
    """

    connections: int
    wrong: tuple[str, ...]
    """The connections that are missed, invented, or of another kind or other phases."""
    errors: tuple[float, ...]
    """The relative error of each line's voltage drop, ‖(Ẑ − Z) f‖ / ‖Z f‖, where f is its true current."""
    covered: float
    """The share of the entries of those lines' matrices that lie inside their 95 % intervals."""
    worst_ratio: float
    """The largest error in a regulator's last ratio."""

    @property
    def median(self) -> float:
        return float(np.median(self.errors or np.nan))

    @property
    def worst(self) -> float:
        return max(self.errors, default=np.nan)


def score(estimate: Estimate, simulation: CircuitSimulation) -> CircuitScore:
    branches = [
        branch
        for branch in simulation.solved.branches
        if branch.closed and {*branch.ends} <= {*estimate.buses}
    ]
    twin, true = _representatives(simulation, branches), dict[frozenset[str], list[Branch]]()
    for branch in branches:
        true.setdefault(frozenset(twin[bus] for bus in branch.ends), []).append(branch)
    found = {
        frozenset((twin[element.from_bus], twin[element.to_bus])): element
        for element in estimate.elements
        if element.in_service and {element.from_bus, element.to_bus} <= twin.keys()
    }
    wrong, errors, inside, ratios = [], [], list[bool](), [0.0]
    for ends in (ends for ends in true.keys() | found.keys() if len(ends) == 2):
        units, element = true.get(ends, []), found.get(ends)
        kinds, phases = (
            {unit.kind for unit in units},
            "".join(sorted({p for unit in units for p in unit.phases})),
        )
        if (
            not element
            or element.phases != phases
            or element.kind != ("regulator" if "regulator" in kinds else min(kinds))
        ):
            wrong.append("–".join(sorted(ends)))
        elif element.kind == "regulator":
            ratios += _ratio_errors(element, units)
        elif (ohms := units[0].ohms) is not None and units[0].name in simulation.solved.flows:
            error, flow = impedance_matrix(element) - ohms, simulation.solved.flows[units[0].name]
            errors.append(float(np.linalg.norm(flow @ error) / np.linalg.norm(flow @ ohms)))
            for part, sigma in ((error.real, element.r_matrix_sigma), (error.imag, element.x_matrix_sigma)):
                inside += (np.abs(part) < 1.96 * np.array(sigma))[np.triu_indices(len(ohms))].tolist()
    connections = sum(len(ends) == 2 for ends in true)
    return CircuitScore(
        connections, tuple(sorted(wrong)), tuple(errors), float(np.mean(inside or np.nan)), max(ratios)
    )


def impedance_matrix(element: Element) -> Complexes:
    """Return [phases, phases] the estimated impedances of an element, in ohms."""
    return np.asarray(np.array(element.r_matrix_ohm) + 1j * np.array(element.x_matrix_ohm))


def _ratio_errors(element: Element, units: list[Branch]) -> Iterator[float]:
    ratios = dict(zip(element.phases, element.ratio or (), strict=False))
    for unit in (unit for unit in units if unit.tap):
        # A unit between two phases acts on the phase that it shares with no other unit.
        phases = [p for p in unit.phases if sum(p in other.phases for other in units) == 1]
        yield from (abs(ratios[phase] - (unit.tap or 1)) for phase in phases)


def _representatives(simulation: CircuitSimulation, branches: list[Branch]) -> dict[str, str]:
    """Return for each bus the bus that stands for all buses with its voltage, in the grid's last state."""
    last = max(
        (switching.minute for switching in simulation.switchings if switching.minute < simulation.minutes),
        default=0,
    )
    voltage = simulation.solved.voltage[
        round(last / simulation.minutes * len(simulation.solved.voltage)) + 1 :
    ]
    twin, raised = (
        {bus: bus for bus in simulation.buses},
        {branch.ends for branch in branches if branch.tap not in (None, 1)},
    )
    for branch in (
        branch for branch in branches if branch.kind != "transformer" and branch.ends not in raised
    ):
        places = ["abc".index(phase) for phase in branch.phases]
        near, far = (voltage[:, simulation.buses.index(bus), places] for bus in branch.ends)
        if np.abs(near).min() > 1 and (far / near).std(axis=0).max() < _NEGLIGIBLE_DROP_PU:
            kept, merged = (twin[bus] for bus in branch.ends)
            twin = {
                bus: kept if representative == merged else representative
                for bus, representative in twin.items()
            }
    return twin
