"""Scores an estimate from smart meters against the true circuit's lines."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.circuit.elements import THREE_PHASES
from streamid.estimate import Element, Estimate
from streamid_sim.circuits.engine import Engine
from streamid_sim.circuits.smart_meters import SmartMeterSimulation

_TrueLines = Mapping[frozenset[str], Complexes]


class CustomerScore(NamedTuple):
    loop_errors: Floats
    """[homes] The relative error of the loop impedance along the lines from each home's transformer."""
    deviations: Floats
    """The errors of R and X of each line that the estimate has measured, in its standard deviations."""

    @property
    def covered(self) -> float:
        """The share of the lines' R and X whose errors are within their 95 % intervals."""
        return float(np.mean(np.abs(self.deviations) < 1.96))


def score(estimate: Estimate, simulation: SmartMeterSimulation) -> CustomerScore:
    """Return the errors of the lines. Those behind a centre-tapped transformer are left out."""
    branches = Engine(simulation.path, (), metered_capacitors=False).branches()
    lines = {frozenset(branch.ends): branch.ohms for branch in branches if branch.ohms is not None}
    deviations = []
    for element in estimate.elements:
        if (true := _true_ohms(element, lines)) is not None and element.standing != "unmeasured":
            error = complex(element.r_ohm, element.x_ohm) - _positive_sequence(true)
            deviations += [error.real / element.r_sigma, error.imag / element.x_sigma]
    return CustomerScore(np.array([*_loop_errors(estimate, simulation, lines)]), np.array(deviations))


def _loop_errors(estimate: Estimate, simulation: SmartMeterSimulation, lines: _TrueLines) -> Iterator[float]:
    feeding = {element.to_bus.lower(): element for element in estimate.elements}
    for _, bus, nodes, _ in (simulation.customers[load] for load in simulation.meters):
        phase, found, true = THREE_PHASES[nodes[0] - 1], 0j, 0j
        while (line := feeding.get(bus)) and (ohms := _true_ohms(line, lines)) is not None:
            k = line.phases.find(phase) if len(line.phases) > 1 else 0
            r, x = line.r_matrix_ohm or ((line.r_ohm,),), line.x_matrix_ohm or ((line.x_ohm,),)
            found, true, bus = found + complex(r[k][k], x[k][k]), true + ohms[k, k], line.from_bus.lower()
        if true:
            yield abs(found / true - 1)


def _true_ohms(element: Element, lines: _TrueLines) -> Complexes | None:
    true = lines.get(frozenset((element.from_bus.lower(), element.to_bus.lower())))
    return true if element.kind == "line" and true is not None and len(true) == len(element.phases) else None


def _positive_sequence(ohms: Complexes) -> complex:
    """Return the mean self impedance, less the mean mutual one."""
    count, own = len(ohms), np.trace(ohms)
    return complex(own / count - (ohms.sum() - own) / max(count * (count - 1), 1))
