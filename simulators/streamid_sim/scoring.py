"""An estimate against the truth."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complexes
from streamid.estimate import Estimate
from streamid_sim.feeder import Feeder


@dataclass(frozen=True)
class Score:
    missed: int
    invented: int
    error: float
    """‖Ŷ − Y‖ / ‖Y‖, in the Frobenius norm."""
    covered: float
    """The share of the rightly found lines' R and X that lie inside their 95 % intervals."""
    median_line: float
    """Of those lines' errors, each over its impedance."""

    @property
    def exact(self) -> bool:
        return not (self.missed or self.invented)


def true_lines(feeder: Feeder) -> dict[frozenset[str], complex]:
    return {frozenset(feeder.buses[end] for end in ends): ohms for ends, ohms in feeder.lines.items()}


def relative_error(admittance: Complexes, truth: Complexes) -> float:
    return float(np.linalg.norm(admittance - truth) / np.linalg.norm(truth))


def score(estimate: Estimate, feeder: Feeder) -> Score:
    """Against the equivalent between the estimate's buses."""
    feeder = feeder.seen_from(np.flatnonzero(np.isin(feeder.buses, estimate.buses)))
    truth = true_lines(feeder)
    found = {frozenset((line.from_bus, line.to_bus)): line for line in estimate.lines}
    inside = [
        abs(value - true) <= 1.96 * sigma
        for ends, line in found.items()
        if ends in truth
        for value, true, sigma in (
            (line.r_ohm, truth[ends].real, line.r_sigma),
            (line.x_ohm, truth[ends].imag, line.x_sigma),
        )
    ]
    errors = [
        abs(complex(found[e].r_ohm, found[e].x_ohm) / truth[e] - 1) for e in found.keys() & truth.keys()
    ]
    order = [estimate.buses.index(bus) for bus in feeder.buses]
    return Score(
        missed=len(truth.keys() - found.keys()),
        invented=len(found.keys() - truth.keys()),
        error=relative_error(estimate.admittance.to_array()[np.ix_(order, order)], feeder.admittance),
        covered=sum(inside) / max(len(inside), 1),
        median_line=float(np.median(errors or np.nan)),
    )
