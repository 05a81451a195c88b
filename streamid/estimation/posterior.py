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
    apply,
    block_diagonal,
    diagonal_blocks,
    form,
    invert,
    invert_blocks,
    pairs,
    solve,
)
from streamid.estimation.directions import Branches, Directions
from streamid.estimation.exact import ExactLikelihood
from streamid.estimation.likelihood import Likelihood
from streamid.estimation.network import Network
from streamid.estimation.observations import Observations
from streamid.estimation.prior import Prior
from streamid.estimation.terms import Terms

LINEAR_WALD = 400
"""From this Wald statistic on, a line is known well enough for a test that is linear in its admittance."""


@dataclass(frozen=True)
class Posterior:
    observations: Observations
    prior: Prior

    def at(self, network: Network) -> "Point":
        return Point(self, network)

    def with_free_shunts(self, network: Network) -> "Point":
        """With a shunt at every bus, if the prior allows any."""
        admittance = np.zeros(network.buses, dtype=np.complex128)
        admittance[network.ends[network.shunts, 0]] = network.admittance[network.shunts]
        buses = np.arange(network.buses if self.prior.has_shunts else 0)
        return self.at(network.with_shunts(buses, admittance[buses]))

    def with_terms(self, terms: Terms | None) -> "Posterior":
        return replace(self, prior=replace(self.prior, terms=terms))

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
        kind = Likelihood if posterior.observations.noise.by_row is None else ExactLikelihood
        self.likelihood = kind(posterior.observations, network)
        equations = posterior.observations.equations
        self.misfit = self.likelihood.value / equations
        self.dispersion = max(self.misfit, 1.0)
        fit = self.likelihood.value / self.dispersion + equations * math.log(self.dispersion)
        self.cost = fit + posterior.prior.cost(network)

    @cached_property
    def _directions(self) -> Directions:
        return Branches(self.network.ends, self.device)

    @cached_property
    def own_prior(self) -> tuple[Floats, Floats]:
        return self.posterior.prior.quadratic(self.network)

    @cached_property
    def slope(self) -> Array:
        """[2 branches] Half the negative gradient of the cost."""
        prior, terms = self.own_prior[0].ravel(), self.posterior.prior.terms
        prior = prior + terms.slope(self.network) if terms else prior
        return self.likelihood.slope(self._directions) / self.dispersion + self.device.put(prior)

    @property
    def prior_information(self) -> Floats:
        own, terms = block_diagonal(self.own_prior[1]), self.posterior.prior.terms
        return own + terms.information(self.network) if terms else own

    @cached_property
    def information(self) -> Array:
        """[2 branches, 2 branches] Half the Gauss-Newton Hessian of the cost."""
        prior = self.device.put(self.prior_information)
        return self.likelihood.information(self._directions, self._directions) / self.dispersion + prior

    @cached_property
    def covariance(self) -> Array:
        return invert(self.information)

    @cached_property
    def step(self) -> Array:
        """[2 branches] To the minimum of the quadratic model."""
        return solve(self.information, self.slope)

    @cached_property
    def gain(self) -> float:
        """What that step promises. Rounding can make the information of a wild network indefinite."""
        return abs(float(self.slope @ self.step))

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

    def in_place_of(self, extension: Extension, new: Integers, old: Integers) -> tuple[Floats, Floats]:
        """For directions `new`, each with its branch `old` held at zero: the slope [k, 2] that this adds, and
        the information [k, 2, 2].
        """
        xp = self.device.xp
        chosen = (2 * new[:, None] + np.arange(2)) * len(self.network) + old[:, None]
        rows = xp.take(xp.reshape(extension.response, (-1, 2)), self.device.put(chosen.ravel()), axis=0)
        response = to_host(rows).reshape(-1, 2, 2)
        held = response @ invert_blocks(self.branch_covariance)[old]
        return apply(held, pairs(self.network.admittance[old])), extension.information[
            new
        ] + held @ response.mT
