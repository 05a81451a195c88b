"""An estimate's elements against the circuit that OpenDSS solved."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complexes
from streamid.estimate import Element, Estimate
from streamid_sim.circuits.engine import Branch
from streamid_sim.circuits.simulation import CircuitSimulation

_SAME_VOLTAGE = 3e-7
"""The standard deviation of a drop, per unit, that no meter could see."""


@dataclass(frozen=True)
class CircuitScore:
    """Buses of one voltage count as one: the two ends of a closed switch, or of an idle spur."""

    connections: int
    wrong: tuple[str, ...]
    """Those that are missed, invented, or of another kind or other phases."""
    errors: tuple[float, ...]
    """Of each line's voltage drop: ‖(Ẑ − Z) f‖ / ‖Z f‖."""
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
    branches = [own for own in simulation.solved.branches if own.closed and {*own.ends} <= {*estimate.buses}]
    twin, true = _twins(simulation, branches), dict[frozenset[str], list[Branch]]()
    for branch in branches:
        true.setdefault(frozenset(twin[bus] for bus in branch.ends), []).append(branch)
    found = {
        frozenset((twin[own.from_bus], twin[own.to_bus])): own
        for own in estimate.elements
        if own.in_service and {own.from_bus, own.to_bus} <= twin.keys()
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
            error, flow = _matrix(element) - ohms, simulation.solved.flows[units[0].name]
            errors.append(float(np.linalg.norm(flow @ error) / np.linalg.norm(flow @ ohms)))
            for part, sigma in ((error.real, element.r_matrix_sigma), (error.imag, element.x_matrix_sigma)):
                inside += (np.abs(part) < 1.96 * np.array(sigma))[np.triu_indices(len(ohms))].tolist()
    connections = sum(len(ends) == 2 for ends in true)
    return CircuitScore(
        connections, tuple(sorted(wrong)), tuple(errors), float(np.mean(inside or np.nan)), max(ratios)
    )


def _matrix(element: Element) -> Complexes:
    return np.asarray(np.array(element.r_matrix_ohm) + 1j * np.array(element.x_matrix_ohm))


def _ratio_errors(element: Element, units: list[Branch]) -> Iterator[float]:
    ratios = dict(zip(element.phases, element.ratio or (), strict=False))
    for unit in (unit for unit in units if unit.tap):
        # A unit between two phases acts on the one that it has to itself.
        own = [p for p in unit.phases if sum(p in other.phases for other in units) == 1]
        yield from (abs(ratios[phase] - (unit.tap or 1)) for phase in own)


def _twins(simulation: CircuitSimulation, branches: list[Branch]) -> dict[str, str]:
    """For each bus, one that stands for all of its voltage, in the last state of the grid."""
    last = max((own.minute for own in simulation.switchings if own.minute < simulation.minutes), default=0)
    voltage = simulation.solved.voltage[
        round(last / simulation.minutes * len(simulation.solved.voltage)) + 1 :
    ]
    twin, raised = (
        {bus: bus for bus in simulation.buses},
        {own.ends for own in branches if own.tap not in (None, 1)},
    )
    for branch in (own for own in branches if own.kind != "transformer" and own.ends not in raised):
        places = ["abc".index(phase) for phase in branch.phases]
        near, far = (voltage[:, simulation.buses.index(bus), places] for bus in branch.ends)
        if np.abs(near).min() > 1 and (far / near).std(axis=0).max() < _SAME_VOLTAGE:
            kept, merged = (twin[bus] for bus in branch.ends)
            twin = {bus: kept if own == merged else own for bus, own in twin.items()}
    return twin
