"""The sections between neighbouring meters. Each is a sum of parts, and is often known far
better than they are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.circuit.circuit import Pair
from streamid.circuit.modes import POSITIVE_MODE, as_modes, shapes
from streamid.estimate import SAME_LEVEL, Impedance
from streamid.estimation.fit.fitted import FittedCircuit
from streamid.estimation.propose.proposal import Proposal
from streamid.estimation.solver.algebra import pairs

_DETERMINED = 0.5
"""Of the standard deviation before the data."""


class Way(NamedTuple):
    """Some parts in a row, on some of their phases."""

    ends: Pair
    parts: Sequence[int]
    phases: str


def ways_between_meters(proposal: Proposal) -> Iterator[Way]:
    """Yield the way to each metered bus, from the nearest one upstream that reads all its phases."""
    circuit, read = proposal.circuit, dict[int, set[str]]()
    for meter in proposal.metering.meters:
        read.setdefault(meter.bus, set()).update(meter.phases)

    def way_up(bus: int) -> dict[int, list[int]]:
        ways, parts = {bus: list[int]()}, list[int]()
        while bus in circuit.upstream_step:
            bus, parts = circuit.upstream_step[bus].near, [circuit.upstream_step[bus].element, *parts]
            ways[bus] = parts
        return ways

    first, *others = [bus for bus in (*circuit.sources, *circuit.upstream_step) if bus in read] or [0]
    from_first = way_up(first)
    for bus in others:
        ways = way_up(bus)
        above = [own for own in ways if own != bus and own in read]
        upper = next((own for own in above if read[own] >= read[bus]), above[0] if above else first)
        if (fork := next((own for own in ways if own == upper or own in from_first), None)) is not None:
            parts = [*(from_first[fork][::-1] if fork != upper else ()), *ways[fork]]
            if phases := read[bus].intersection(*(circuit.elements[k].phases for k in parts)):
                yield Way((upper, bus), parts, "".join(sorted(phases)))


def with_sigmas(ohms: complex, sigma: Floats, swing: float) -> Impedance:
    """Return that impedance. A resistance is given at its mean temperature, and its sigma
    includes its swing."""
    r_sigma = float(np.hypot(sigma[0], swing * ohms.real))
    return Impedance(r_ohm=ohms.real, x_ohm=ohms.imag, r_sigma=r_sigma, x_sigma=float(sigma[1]))


@dataclass(frozen=True, eq=False)
class FittedSection:
    """The impedance of a way, at the voltage of its far end."""

    fitted: FittedCircuit
    way: Way

    @classmethod
    def between_meters(cls, fitted: FittedCircuit) -> list["FittedSection"]:
        return [cls(fitted, way) for way in ways_between_meters(fitted.proposal)]

    @classmethod
    def of_part(cls, fitted: FittedCircuit, part: int) -> "FittedSection":
        line = fitted.circuit.branches[part]
        return cls(fitted, Way((line.ends[0], line.ends[1]), [part], line.phases))

    @property
    def names(self) -> tuple[str, str]:
        first, second = (self.fitted.circuit.buses[bus].name for bus in self.way.ends)
        return first, second

    @cached_property
    def modes(self) -> Complexes:
        return np.asarray(self._sum[1] @ self.fitted.parameters.values(self.fitted.point)[self._sum[0]])

    @property
    def ohms(self) -> complex:
        return complex(self.modes[POSITIVE_MODE])

    @property
    def on_record(self) -> complex:
        """The impedance on which its prior is centred."""
        return complex(self._sum[1][POSITIVE_MODE] @ self.fitted.parameters.mean_values[self._sum[0]])

    @cached_property
    def root(self) -> Floats:
        """[modes, real or imaginary, parameters] A root of their covariance."""
        return np.tensordot(self._sum[1], self.fitted.value_root[self._sum[0]], 1)

    def sigma(self, mode: int = POSITIVE_MODE) -> float:
        """Return the root mean square of that mode's error."""
        return float(np.linalg.norm(self.root[mode]))

    def sigma_before(self, mode: int = POSITIVE_MODE) -> float:
        """Return the same, as it was before the data."""
        sigmas = np.vstack(
            [
                self.fitted.sigma_before(k)[: len(self.fitted.circuit.elements[k].modes)]
                for k in self.way.parts
            ]
        )
        return float(np.linalg.norm(self._sum[1][mode, :, None] * sigmas))

    def impedance(self, mode: int = POSITIVE_MODE) -> Impedance:
        return with_sigmas(
            complex(self.modes[mode]), np.linalg.norm(self.root[mode], axis=1), self.fitted.swing
        )

    def is_determined(self, mode: int = POSITIVE_MODE) -> bool:
        """Return whether the data have said much more of that mode than the prior did."""
        return self.sigma(mode) < _DETERMINED * self.sigma_before(mode)

    def distance_from(self, ohms: complex) -> float:
        """Return how far its positive sequence is from that impedance, in standard deviations."""
        apart, root = pairs(np.array(self.ohms - ohms)), self.root[POSITIVE_MODE]
        swing = np.diag([(self.fitted.swing * self.ohms.real) ** 2, 0]) + 1e-100 * np.eye(2)
        return float(np.sqrt(apart @ np.linalg.solve(root @ root.T + swing, apart)))

    @cached_property
    def _sum(self) -> tuple[Integers, Floats]:
        """The places of its parts' modes among the values, and their weights [modes, places] in its own."""
        circuit, places, weights = self.fitted.circuit, list[int](), []
        for k, line in ((k, circuit.elements[k]) for k in self.way.parts):
            own = [line.phases.index(phase) for phase in self.way.phases]
            level = circuit.buses[self.way.ends[1]].volts / circuit.buses[line.ends[1]].volts
            factor = level**2 if abs(np.log(level)) > SAME_LEVEL else 1
            weights += [factor * as_modes(shape[np.ix_(own, own)]).real for shape in shapes(len(line.phases))]
            places += range(circuit.offsets[k], circuit.offsets[k] + len(line.modes))
        return np.array(places, np.int64), np.array(weights, np.float64).T
