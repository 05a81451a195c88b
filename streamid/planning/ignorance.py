"""How much of a circuit some meters will leave unknown, as one number by which to compare them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.circuit.circuit import Circuit
from streamid.estimation.fit.records import USUAL_TOLERANCE
from streamid.estimation.fit.sections import FittedSection
from streamid.metering.siting import Siting
from streamid.planning.feeder import above_the_feeder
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
        skeleton, lines, model = self.forecast.circuit.skeleton, self._lines, self.forecast.model
        count, fitted = len(skeleton.chains), self.forecast.circuit.chains
        # The grid above the first meter is not fitted, and stays as unknown as it was.
        covariance = np.diag(
            [(USUAL_TOLERANCE * abs(line.ohms)) ** 2 for line in skeleton.circuit.branches.values()]
        )
        root = model.value_root[model.circuit.offsets[:-1]].reshape(len(fitted), 2 * len(model.point))
        covariance[np.ix_(fitted, fitted)] = root @ root.T
        factors = np.array([per_unit(self.siting, chain.buses[-1]) for chain in skeleton.chains])
        # Of each way: its share of each chain, its own variance apart from the chains', and its size.
        table = np.zeros((len(self.siting.circuit.buses), count + 2))
        for k, near, far in self.siting.upstream_step.values():
            table[far], size = table[near], lines.ohms[k] * lines.is_line[k]
            if k in skeleton.chain_of:
                table[far, skeleton.chain_of[k]] += self._known[k] * lines.is_line[k]
            table[far, count:] += (USUAL_TOLERANCE * size) ** 2, size
        shares = table[:, :count]
        whole = np.array(
            [np.sum((USUAL_TOLERANCE * lines.ohms[[*own.members]]) ** 2) for own in skeleton.chains]
        )
        learned = np.sum((shares * factors) @ covariance * (shares * factors), axis=1)
        return (table[:, count] - shares**2 @ whole).clip(0) + learned, table[:, count + 1]

    @cached_property
    def _lines(self) -> _Lines:
        ohms = np.zeros(len(self.siting.circuit.elements))
        is_line = np.zeros(len(self.siting.circuit.elements), np.bool_)
        for k, line in self.siting.circuit.branches.items():
            ohms[k], is_line[k] = abs(line.ohms) * per_unit(self.siting, line.ends[1]), line.kind == "line"
        is_line[[step.element for step in above_the_feeder(self.siting)]] = False
        return _Lines(ohms, is_line)

    @cached_property
    def _known(self) -> Floats:
        """[elements] Each one's share of its chain's variance."""
        shares, ohms = np.zeros(len(self._lines.ohms)), self._lines.ohms
        for members in ([*chain.members] for chain in self.forecast.circuit.skeleton.chains):
            shares[members] = ohms[members] ** 2 / np.sum(ohms[members] ** 2 + 1e-300)
        return shares

    @cached_property
    def _left(self) -> Floats:
        """[elements] The share of its chain's variance that will be left."""
        left = np.ones(len(self._lines.ohms))
        for part, chain in enumerate(self.forecast.circuit.chains):
            own = FittedSection.of_part(self.forecast.model, part)
            left[[*self.forecast.circuit.skeleton.chains[chain].members]] = min(
                (own.sigma() / own.sigma_before()) ** 2, 1
            )
        return left


def per_unit(siting: Siting, bus: int) -> float:
    """From ohms at that bus to ohms at the voltage that most buses have."""
    return (_usual_volts(siting.circuit) / siting.circuit.buses[bus].volts) ** 2


@lru_cache(maxsize=2)
def _usual_volts(circuit: Circuit) -> float:
    return float(np.median([bus.volts for bus in circuit.buses]))
