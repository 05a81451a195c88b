"""How much of a circuit some meters will leave unknown, as one number by which to compare them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.circuit.circuit import Circuit
from streamid.estimation.few_meters.prior import LENGTH_SIGMA
from streamid.estimation.few_meters.sections import of_chain
from streamid.estimation.few_meters.siting import Siting
from streamid.planning.forecast import Forecast

_NEVER = 0.05
"""So that the last few ohms do not outweigh all else."""


class _Lines(NamedTuple):
    ohms: Floats
    """[elements] Their sizes, at one voltage."""
    is_line: Flags


@dataclass(frozen=True, eq=False)
class Ignorance:
    forecast: Forecast

    @property
    def siting(self) -> Siting:
        return self.forecast.siting

    @cached_property
    def total(self) -> float:
        """The logarithm of a product of errors: of the ways to the buses above all, of lines, and of sums."""
        ways, sizes = self.ways
        left, known, lines = self._left, self._known, self._lines
        weights = lines.ohms * lines.is_line / np.sum(lines.ohms * lines.is_line + 1e-300)
        each = np.mean(np.sqrt(1 - (1 - left) * known)[lines.is_line]) if lines.is_line.any() else 1
        way_errors = np.mean(np.sqrt(ways[sizes > 0]) / sizes[sizes > 0]) if sizes.any() else 1
        return float(np.log(way_errors**3 * each**2 * (weights @ np.sqrt(left) + _NEVER) + 1e-300))

    @cached_property
    def ways(self) -> tuple[Floats, Floats]:
        """[buses] The variance and the size of the lines' impedance from the source to each."""
        skeleton, lines = self.forecast.response.skeleton, self._lines
        count, places = len(skeleton.chains), 2 * skeleton.circuit.offsets[:-1]
        covariance = sum(
            self.forecast.posterior.covariance[np.ix_(places + part, places + part)] for part in (0, 1)
        )
        factors = np.array([per_unit(self.siting, chain.buses[-1]) for chain in skeleton.chains])
        # Of each way: its share of each chain, its own variance apart from the chains', and its size.
        table = np.zeros((len(self.siting.circuit.buses), count + 2))
        for k, near, far in self.siting.way_in.values():
            table[far], size = table[near], lines.ohms[k] * lines.is_line[k]
            if k in skeleton.chain_of:
                table[far, skeleton.chain_of[k]] += self._known[k] * lines.is_line[k]
            table[far, count:] += (LENGTH_SIGMA * size) ** 2, size
        shares = table[:, :count]
        whole = np.array(
            [np.sum((LENGTH_SIGMA * lines.ohms[[*own.members]]) ** 2) for own in skeleton.chains]
        )
        learned = np.sum((shares * factors) @ covariance * (shares * factors), axis=1)
        return (table[:, count] - shares**2 @ whole).clip(0) + learned, table[:, count + 1]

    @cached_property
    def _lines(self) -> _Lines:
        ohms, is_line = (
            np.zeros(len(self.siting.circuit.elements)),
            np.zeros(len(self.siting.circuit.elements), np.bool_),
        )
        for k, line in self.siting.circuit.branches.items():
            ohms[k], is_line[k] = abs(line.ohms) * per_unit(self.siting, line.ends[1]), line.kind == "line"
        return _Lines(ohms, is_line)

    @cached_property
    def _known(self) -> Floats:
        """[elements] Each one's share of its chain's variance."""
        shares, ohms = np.zeros(len(self._lines.ohms)), self._lines.ohms
        for members in ([*chain.members] for chain in self.forecast.response.skeleton.chains):
            shares[members] = ohms[members] ** 2 / np.sum(ohms[members] ** 2 + 1e-300)
        return shares

    @cached_property
    def _left(self) -> Floats:
        """[elements] The share of its chain's variance that will be left."""
        left = np.ones(len(self._lines.ohms))
        for k, chain in enumerate(self.forecast.response.skeleton.chains):
            own = of_chain(self.forecast.posterior, k)
            left[[*chain.members]] = min(own.sigma() ** 2 / np.trace(own.prior_covariance[:2, :2]), 1)
        return left


def per_unit(siting: Siting, bus: int) -> float:
    """From ohms at that bus to ohms at the voltage that most buses have."""
    return (_usual_volts(siting.circuit) / siting.circuit.buses[bus].volts) ** 2


@lru_cache(maxsize=2)
def _usual_volts(circuit: Circuit) -> float:
    return float(np.median([bus.volts for bus in circuit.buses]))
