"""Sums of chains, which are what few meters measure."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.circuit.circuit import Circuit
from streamid.circuit.modes import POSITIVE_MODE, as_modes, shapes
from streamid.estimate import SAME_LEVEL, Impedance
from streamid.estimation.few_meters.fit import Posterior
from streamid.estimation.few_meters.siting import Site
from streamid.estimation.solver.algebra import pairs

_DETERMINED = 0.5
"""Of the prior's sigma."""


@dataclass(frozen=True, eq=False)
class Section:
    """Some chains in a row, on some of their phases, at the voltage of its far end."""

    posterior: Posterior
    ends: tuple[int, int]
    """Buses of the skeleton."""
    chains: Sequence[int]
    phases: str

    @cached_property
    def _sum(self) -> tuple[Integers, Floats]:
        """The places of its chains' modes among the values, and their weights [modes, places] in its own."""
        circuit, places, weights = self.posterior.prior.skeleton.circuit, list[int](), []
        for k, line in ((k, circuit.elements[k]) for k in self.chains):
            own = [line.phases.index(phase) for phase in self.phases]
            level = circuit.buses[self.ends[1]].volts / circuit.buses[line.ends[1]].volts
            factor = level**2 if abs(np.log(level)) > SAME_LEVEL else 1
            weights += [factor * as_modes(shape[np.ix_(own, own)]).real for shape in shapes(len(line.phases))]
            places += range(circuit.offsets[k], circuit.offsets[k] + len(line.modes))
        return np.array(places, np.int64), np.array(weights, np.float64).T

    @cached_property
    def _real(self) -> tuple[Integers, Floats]:
        places, weights = self._sum
        return (2 * places[:, None] + np.arange(2)).ravel(), np.kron(weights, np.eye(2)).astype(np.float64)

    @cached_property
    def modes(self) -> Complexes:
        return np.asarray(self._sum[1] @ self.posterior.values[self._sum[0]])

    @cached_property
    def covariance(self) -> Floats:
        """Of the real and the imaginary part of each mode in turn."""
        places, weights = self._real
        return np.asarray(weights @ self.posterior.covariance[np.ix_(places, places)] @ weights.T)

    @cached_property
    def prior_covariance(self) -> Floats:
        root = self._real[1] @ self.posterior.root[self._real[0]]
        return np.asarray(root @ root.T)

    @property
    def ohms(self) -> complex:
        return complex(self.modes[POSITIVE_MODE])

    @property
    def on_record(self) -> complex:
        return complex(self._sum[1][POSITIVE_MODE] @ self.posterior.prior.mean[self._sum[0]])

    def sigma(self, mode: int = POSITIVE_MODE) -> float:
        """The root mean square of that mode's error."""
        return float(np.sqrt(np.diag(self.covariance).reshape(-1, 2)[mode].sum()))

    def impedance(self, mode: int = POSITIVE_MODE) -> Impedance:
        (r, x), sigma = (
            pairs(self.modes)[mode].tolist(),
            np.sqrt(np.diag(self.covariance)).reshape(-1, 2)[mode],
        )
        return Impedance(r_ohm=r, x_ohm=x, r_sigma=float(sigma[0]), x_sigma=float(sigma[1]))

    def is_determined(self, mode: int = POSITIVE_MODE) -> bool:
        """Whether the data have said much more of that mode than the prior did."""
        return bool(
            self.sigma(mode) ** 2 < _DETERMINED**2 * np.diag(self.prior_covariance).reshape(-1, 2)[mode].sum()
        )

    def distance_from(self, ohms: complex) -> float:
        """In sigmas."""
        apart = pairs(np.array(self.ohms - ohms))
        return float(np.sqrt(apart @ np.linalg.solve(self.covariance[:2, :2], apart)))


def of_chain(posterior: Posterior, chain: int) -> Section:
    line = posterior.prior.skeleton.circuit.elements[chain]
    return Section(posterior, (line.ends[0], line.ends[1]), [chain], line.phases)


def between_meters(posterior: Posterior, circuit: Circuit, sites: Sequence[Site]) -> Iterator[Section]:
    """To each metered bus from the next one above it, in this state of the skeleton."""
    numbers, way_in = posterior.prior.skeleton.numbers, circuit.way_in
    read: dict[int, set[str]] = {}
    for site in sites:
        read.setdefault(numbers[site.bus], set()).update(site.phases)

    def way_up(bus: int) -> dict[int, list[int]]:
        ways, chains = {bus: list[int]()}, list[int]()
        while bus in way_in:
            bus, chains = way_in[bus].near, [way_in[bus].element, *chains]
            ways[bus] = chains
        return ways

    first, *others = [bus for bus in (*circuit.sources, *way_in) if bus in read] or [0]
    for bus in others:
        ways, from_first = way_up(bus), way_up(first)
        upper = next((own for own in ways if own != bus and own in read), first)
        fork = next((own for own in ways if own == upper or own in from_first), None)
        if fork is not None:
            chains = [*(from_first[fork][::-1] if fork != upper else ()), *ways[fork]]
            if phases := read[bus].intersection(*(circuit.elements[k].phases for k in chains)):
                yield Section(posterior, (upper, bus), chains, "".join(sorted(phases)))
