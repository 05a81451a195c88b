"""The Gaussian that the data and the prior give to the parameters, near one point."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Device, Floats, Integers, to_host
from streamid.estimation.solver.algebra import Factorised
from streamid.estimation.solver.terms import Terms

_LAPLACE_PASSES = 8


class DataTerms(NamedTuple):
    """The quadratic model of the data's cost, about a point."""

    point: Floats
    slope: Floats
    information: Array
    """On the device."""


@dataclass(frozen=True, eq=False)
class Posterior:
    data: DataTerms
    sigma: Floats
    """[parameters] Of the prior, whose mean is zero."""
    terms: Terms | None = None
    """What records say of sums of the parameters."""

    @cached_property
    def mean(self) -> Floats:
        if not (self.terms and self.terms.laplace.any()):
            return self._solved(self._factor, self.terms, self.data.point)
        mean = self._solved(self._factor, self.terms.as_gaussian(), self.data.point)
        for _ in range(_LAPLACE_PASSES):
            mean = self._solved(self._factorised(self.terms, mean), self.terms, mean)
        return mean

    def improvements(self, others: Integers) -> tuple[float, float]:
        """Return the fall in the cost from the data's point to the mean, in two parts.

        The second is what those `others` among the parameters give alone, and the first is the rest. A fall
        of 1 is a step of one standard deviation.
        """
        step, device = self.mean - self.data.point, Device.of(self.data.information)
        pull = to_host(self.data.information @ device.put(step)) + step / self.sigma**2
        whole = float(step @ pull) + (float(np.sum((self.terms.matrix @ step) ** 2)) if self.terms else 0.0)
        if not len(others):
            return whole, 0.0
        block = to_host(device.xp.take(self.data.information, device.put(others), axis=0))[:, others]
        alone = float(
            np.sum(Factorised(block, diagonal=self.sigma[others] ** -2).whitened(pull[others]) ** 2)
        )
        return whole - alone, alone

    @cached_property
    def root(self) -> Floats:
        """R, where R Rᵀ is the covariance."""
        self.mean  # noqa: B018 (it needs the factor, which is as large as the root and is dropped here)
        return to_host(vars(self).pop("_factor").root)

    @property
    def sigma_before(self) -> Floats:
        """[parameters] The standard deviations before the data, with each term as if the other
        parameters were known."""
        added = self.terms.as_gaussian().information(self.data.point).diagonal() if self.terms else 0
        return np.asarray((self.sigma**-2 + added) ** -0.5)

    def prior_cost(self, point: Floats) -> float:
        return float(np.sum((point / self.sigma) ** 2)) + (self.terms.cost(point) if self.terms else 0.0)

    @cached_property
    def _factor(self) -> Factorised:
        """The curvature at a Laplace prior's corner says nothing of its width, so here it
        counts as a Gaussian."""
        return self._factorised(self.terms and self.terms.as_gaussian(), self.data.point)

    def _factorised(self, terms: Terms | None, at: Floats) -> Factorised:
        information, diagonal = self.data.information, self.sigma**-2
        put = Device.of(information).put
        if terms:
            added = terms.information(at)
            if added.nnz > np.count_nonzero(added.diagonal()):
                information = information + put(added.toarray())
            else:
                diagonal = diagonal + added.diagonal()
        return Factorised(information, diagonal=put(diagonal))

    def _solved(self, factor: Factorised, terms: Terms | None, weighed_at: Floats) -> Floats:
        point = self.data.point
        slope = self.data.slope - point / self.sigma**2 + (terms.slope(point, weighed_at) if terms else 0)
        return np.asarray(point + to_host(factor.solve(Device.of(self.data.information).put(slope))))
