"""Guesses at what has changed in the grid, by linear fits to the residual currents.

A line that opens, closes or changes leaves a residual at its two ends and nowhere else, and a shunt leaves
one at its bus. With each bus's residual counted by its own noise, branches barely overlap, so orthogonal
matching pursuit finds them. Beside a bus without load it can miss, so every opening with its best tie is
tried too.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats, to_host
from streamid.circuit.circuit import Pair
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.nodal.likelihood import Likelihood, residual
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.solver.algebra import as_complex

OPEN = 0.3
"""A line with less than this share of its admittance left is first tried as open."""
_LOSSY = 0.3
"""Conductance over susceptance, beyond which a step is no capacitor or reactor."""
_SLACK = np.radians(20)
_NEARLY_NOISE, _LINEAR = 10.0, 1e-5
"""What a guess may leave: in variances of the noise, and as a share of the squared residuals."""
_TRANSFERS = 4


class Change(NamedTuple):
    ends: Pair
    """A shunt's second is ground."""
    kind: Literal["opened", "closed", "changed", "shunt"]


Guess = dict[Change, complex]
"""With the admittance that each line would have, or the step in a shunt."""


def admittance_of(network: Network, ends: Pair) -> complex:
    branch = network.branch_between.get(ends)
    return 0j if branch is None else complex(network.admittance[branch])


def as_change(network: Network, ends: Pair, step: complex) -> tuple[Change, complex]:
    if ends[1] == network.buses:
        return Change(ends, "shunt"), step
    if not (present := admittance_of(network, ends)):
        return Change(ends, "closed"), step or 1e-9
    return Change(ends, "opened" if abs(present + step) < OPEN * abs(present) else "changed"), present + step


def is_physical(change: Change, admittance: complex) -> bool:
    if change.kind == "shunt":
        return abs(admittance.real) < _LOSSY * abs(admittance.imag)
    return change.kind == "opened" or bool(_could_be_line(np.array(admittance)))


def _could_be_line(admittance: Complexes) -> np.ndarray:
    return np.asarray(np.abs(np.angle(admittance) + np.pi / 4) < np.pi / 4 + _SLACK)


class Pursuit:
    def __init__(self, network: Network, recent: Observations, swing: float) -> None:
        """`swing` is that of the resistances, since the recent temperature is not known yet."""
        rows = recent.calibrated(network.calibration)
        likelihood, voltage = Likelihood(rows, network), to_host(rows.potential)
        flows = np.abs(network.admittance * (to_host(likelihood.denoised) @ network.incidence)) ** 2
        variance = np.sum(np.abs(likelihood.noise_of_residual()) ** 2, axis=0)
        variance += np.abs(network.incidence[:-1]) @ flows.sum(axis=0) * swing**2 / rows.independent_rows
        self._network, self._scale = network, np.r_[variance**-0.5, 0]
        self._ends = np.column_stack(np.triu_indices(network.buses + 1, 1))
        self._drops = voltage[:, self._ends[:, 0]] - voltage[:, self._ends[:, 1]]
        self._curvature = np.sum(self._scale[self._ends] ** 2, axis=1) * np.sum(
            np.abs(self._drops) ** 2, axis=0
        )
        self._measured = to_host(as_complex(residual(rows, network))) * self._scale[:-1]
        self._enough = _NEARLY_NOISE * rows.buses * rows.independent_rows + _LINEAR * _energy(self._measured)

    def guesses(self, most: int) -> Iterator[Guess]:
        """Of that many changes at most. None at all, if none leaves nearly noise."""
        chosen: list[int] = []
        steps: Complexes = np.zeros(0, dtype=np.complex128)
        left = self._measured
        while _energy(left) > self._enough and len(chosen) < min(most, len(self._ends)):
            gain = self._best_steps(left)[1]
            gain[chosen] = -1
            chosen.append(int(gain.argmax()))
            design = self._patterns(chosen)
            steps = np.asarray(np.linalg.lstsq(design.reshape(-1, len(chosen)), self._measured.ravel())[0])
            left = self._measured - design @ steps
        if _energy(left) <= self._enough:
            yield dict(self._change(k, step) for k, step in zip(chosen, steps, strict=True))
        yield from self._transfers()

    def _transfers(self) -> Iterator[Guess]:
        network, options = self._network, []
        joined = np.pad(network.joined, (0, 1))[*self._ends.T]
        absent = ~joined & (self._ends[:, 1] < network.buses)
        for k in np.flatnonzero(joined).tolist():
            opening = -admittance_of(network, (self._ends[k, 0].item(), self._ends[k, 1].item()))
            left = self._measured - opening * self._patterns([k])[..., 0]
            steps, gain = self._best_steps(left)
            gain *= absent & _could_be_line(steps)
            options += [
                (_energy(left) - gain[tie], k, opening, tie, steps[tie])
                for tie in np.argsort(-gain)[:2]
                if gain[tie]
            ]
        for left, k, opening, tie, step in sorted(options, key=lambda option: option[0])[:_TRANSFERS]:
            if left < _NEARLY_NOISE * self._enough:
                yield dict([self._change(k, opening), self._change(tie, step)])

    def _best_steps(self, left: Complexes) -> tuple[Complexes, Floats]:
        """For each pair alone, and what it gains."""
        pull, (a, b) = np.pad(left, ((0, 0), (0, 1))) * self._scale, self._ends.T
        steps = np.sum(self._drops.conj() * (pull[:, a] - pull[:, b]), axis=0) / (self._curvature + 1e-300)
        return steps, np.abs(steps) ** 2 * self._curvature

    def _patterns(self, chosen: list[int]) -> Complexes:
        """[rows, buses, chosen] What a step of 1 S in each would leave."""
        incidence = Network(self._network.buses, self._ends[chosen], self._drops[0, chosen]).incidence
        return np.asarray(self._drops[:, None, chosen] * (incidence * self._scale[:, None])[:-1])

    def _change(self, k: int, step: complex) -> tuple[Change, complex]:
        return as_change(self._network, (self._ends[k, 0].item(), self._ends[k, 1].item()), complex(step))


def _energy(residuals: Complexes) -> float:
    return float(np.sum(np.abs(residuals) ** 2))
