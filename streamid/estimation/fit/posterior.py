"""The Gaussian posterior of the parameters, from the prior and the data linearised about one point."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Device, Floats, Integers, to_host
from streamid.estimation.solver.algebra import Factorised
from streamid.estimation.solver.terms import Terms

_LAPLACE_PASSES = 8
"""How many times the Laplace priors are reweighted to find the mean."""


class DataTerms(NamedTuple):
    """The quadratic model of the data's cost, about a point."""

    point: Floats
    slope: Floats
    """[parameters] Half the fall in the data's cost for a unit of each parameter."""
    information: Array
    """[parameters, parameters] Half the curvature of the data's cost, on the device."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """The mean and the covariance that the data, the priors and any records give to the parameters."""

    data: DataTerms
    sigma: Floats
    """[parameters] The standard deviations of the prior, whose mean is zero."""
    terms: Terms | None = None
    """What the records say of linear combinations of the parameters."""

    @cached_property
    def mean(self) -> Floats:
        """[parameters] The likeliest parameters."""
        if not (self.terms and self.terms.laplace.any()):
            return self._solved(self._factor, self.terms, self.data.point)
        mean = self._solved(self._factor, self.terms.as_gaussian(), self.data.point)
        for _ in range(_LAPLACE_PASSES):
            mean = self._solved(self._factorised(self.terms, mean), self.terms, mean)
        return mean

    def improvement(self, apart_from: Integers) -> float:
        """Return the fall in the cost from the data's point to the mean.

        What the parameters `apart_from` could gain by themselves is not counted. A fall of 1 is a step of one
        standard deviation.
        """
        step, device = self.mean - self.data.point, Device.of(self.data.information)
        pull = to_host(self.data.information @ device.put(step)) + step / self.sigma**2
        whole = float(step @ pull) + (float(np.sum((self.terms.matrix @ step) ** 2)) if self.terms else 0.0)
        if not len(apart_from):
            return whole
        rows = to_host(device.xp.take(self.data.information, device.put(apart_from), axis=0))
        return whole - improvement_from(pull[apart_from], rows[:, apart_from], self.sigma[apart_from])

    @cached_property
    def root(self) -> Floats:
        """R, where R Rᵀ is the covariance."""
        self.mean  # noqa: B018 (the mean needs the factor, which is dropped here to save memory)
        return to_host(vars(self).pop("_factor").root)

    @property
    def sigma_before(self) -> Floats:
        """[parameters] The standard deviations before the data.

        Each record counts for a parameter as if the other parameters were known.
        """
        added = self.terms.as_gaussian().information(self.data.point).diagonal() if self.terms else 0
        return np.asarray((self.sigma**-2 + added) ** -0.5)

    def prior_cost(self, point: Floats) -> float:
        """Return the cost of the priors and of the records at that point."""
        return float(np.sum((point / self.sigma) ** 2)) + (self.terms.cost(point) if self.terms else 0.0)

    @cached_property
    def _factor(self) -> Factorised:
        """The factorised information of the posterior, with each Laplace prior counted as a Gaussian.

        The curvature at a Laplace prior's corner says nothing of that prior's width.
        """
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


def improvement_from(slope: Floats, information: Floats, sigma: Floats) -> float:
    """Return the fall in the cost that a step would give, in parameters with that `sigma` as their prior."""
    return float(np.sum(Factorised(information, diagonal=sigma**-2).whitened(slope) ** 2))
