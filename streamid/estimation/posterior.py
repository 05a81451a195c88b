"""The one cost that the fit and the search both lower, and its quadratic model about a network.

    cost = J + the prior's cost

Where the misfit J / 2nN exceeds 1, the noise is taken to be that much larger than stated. Minimising
over that factor turns J into 2nN (1 + ln misfit), which divides every slope, information and test by
the misfit, and leaves one function by which any two networks can be compared.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamid.arrays import Array, Floats, Integers, to_host
from streamid.estimation.algebra import (
    block_diagonal,
    diagonal_blocks,
    form,
    invert,
    invert_blocks,
    pairs,
    solve,
)
from streamid.estimation.directions import Branches, Directions
from streamid.estimation.likelihood import Likelihood
from streamid.estimation.network import Network
from streamid.estimation.observations import Observations
from streamid.estimation.prior import Prior


@dataclass(frozen=True)
class Posterior:
    observations: Observations
    prior: Prior

    def at(self, network: Network) -> "Point":
        return Point(self, network)

    def with_shunt_prior(self, mean: Floats | float, sigma: Floats | float) -> "Posterior":
        mean, sigma, _ = np.broadcast_arrays(mean, sigma, self.prior.shunt_mean)
        return replace(self, prior=replace(self.prior, shunt_mean=mean, shunt_sigma=sigma))


@dataclass(frozen=True)
class Extension:
    """The cost along k new directions, each alone, with the present branches refitted.

    A step η along one changes the cost by ηᵀ information η − 2 slopeᵀ η.
    """

    slope: Floats
    """[k, 2]"""
    information: Floats
    """[k, 2, 2]"""
    response: Array
    """[k, 2, branches, 2] On the device: how far each present branch gives way, for each unit of η."""


class Point:
    """A network and its cost. Derivatives are computed when they are first asked for."""

    def __init__(self, posterior: Posterior, network: Network) -> None:
        self.posterior = posterior
        self.network = network
        self.device = posterior.observations.device
        self.likelihood = Likelihood(posterior.observations, network)
        equations = posterior.observations.equations
        self.misfit = self.likelihood.value / equations
        self.dispersion = max(self.misfit, 1.0)
        fit = self.likelihood.value / self.dispersion + equations * math.log(self.dispersion)
        self.cost = fit + posterior.prior.cost(network)

    @cached_property
    def _directions(self) -> Directions:
        return Branches(self.network.ends, self.device)

    @cached_property
    def prior_terms(self) -> tuple[Floats, Floats]:
        return self.posterior.prior.quadratic(self.network)

    @cached_property
    def slope(self) -> Array:
        """[2 branches] Half the negative gradient of the cost."""
        prior = self.device.put(self.prior_terms[0].ravel())
        return self.likelihood.slope(self._directions) / self.dispersion + prior

    @cached_property
    def information(self) -> Array:
        """[2 branches, 2 branches] Half the Gauss-Newton Hessian of the cost."""
        prior = self.device.put(block_diagonal(self.prior_terms[1]))
        return self.likelihood.information(self._directions, self._directions) / self.dispersion + prior

    @cached_property
    def covariance(self) -> Array:
        return invert(self.information)

    @cached_property
    def step(self) -> Array:
        """[2 branches] To the minimum of the quadratic model."""
        return solve(self.information, self.slope)

    @cached_property
    def branch_covariance(self) -> Floats:
        """[branches, 2, 2] Of each admittance."""
        return diagonal_blocks(to_host(self.covariance))

    @cached_property
    def wald(self) -> Floats:
        """[branches] The square of each admittance's distance from zero, in standard deviations.

        It is the same number for the impedance, and for a line on no loop that is its meaning.
        """
        admittance = pairs(self.network.admittance)
        return form(admittance, invert_blocks(self.branch_covariance), admittance)

    def extend(self, new: Directions) -> Extension:
        """For directions that the network lacks."""
        xp = self.device.xp
        cross = self.likelihood.information(new, self._directions)
        response, count = cross @ (self.covariance / self.dispersion), cross.shape[0] // 2
        slope = self.likelihood.slope(new) / self.dispersion - response @ self.slope
        rows = (count, 2, -1)
        explained = xp.reshape(response, rows) @ xp.matrix_transpose(xp.reshape(cross, rows))
        return Extension(
            slope=to_host(slope).reshape(count, 2),
            information=to_host(self.likelihood.own_information(new) - explained) / self.dispersion,
            response=xp.reshape(response, (count, 2, -1, 2)),
        )

    def response_of(self, extension: Extension, branches: Integers) -> Floats:
        """[k, 2, 2] The response of one named branch to each direction."""
        xp = self.device.xp
        chosen = np.arange(2 * len(branches)) * len(self.network) + np.repeat(branches, 2)
        rows = xp.take(xp.reshape(extension.response, (-1, 2)), self.device.put(chosen), axis=0)
        return to_host(rows).reshape(-1, 2, 2)
