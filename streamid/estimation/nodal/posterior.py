"""The one cost that the fit and the search both lower, and its quadratic model about a network.

    cost = J + the prior's cost

Where the misfit J / 2nN exceeds 1, the noise is taken to be that much larger than stated. Minimising
over that factor turns J into 2nN (1 + ln misfit), which divides every slope, information and test by
the misfit, and leaves one function by which any two networks can be compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Floats, Integers, namespace, to_host
from streamid.averaging.samples import VOLTAGE
from streamid.estimation.metering.allowances import DRIFT_DISCOUNT
from streamid.estimation.metering.gains import SensorGains
from streamid.estimation.metering.observations import Observations
from streamid.estimation.nodal.directions import Branches, Directions, Dyads, Vectors
from streamid.estimation.nodal.exact import ExactLikelihood
from streamid.estimation.nodal.likelihood import Likelihood
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.prior import Prior
from streamid.estimation.solver.algebra import (
    apply,
    block_diagonal,
    diagonal_blocks,
    form,
    inverse_root,
    invert,
    invert_blocks,
    pairs,
    solve,
)
from streamid.estimation.solver.likelihood import scaled_cost
from streamid.estimation.solver.terms import Terms

_SUREST_MEAN = 1e-7
"""Per unit. Beside fitted gains, surer means add nothing but a condition number beyond float64."""
_TURNED_MEAN = 2e-5
"""Per unit. A clock's angle is fitted along a straight line, which errs by its square."""
_DRIFT_OF_MEAN = 3e-3
"""Of the spread of the voltages. No one epoch shows by how much a drift has moved its means."""


@dataclass(frozen=True)
class Posterior:
    observations: Observations
    prior: Prior
    others: tuple[Observations, ...] = ()
    """Of times when a sensor was out, or the grid was switched otherwise."""

    @property
    def doubt_of_means(self) -> float:
        """Per unit."""
        levels, of_clocks = self.observations.levels, _TURNED_MEAN * bool(self.observations.unknown_angles)
        if self.others and self.observations.drifts:
            return max(_DRIFT_OF_MEAN * float(np.std(levels.mean[VOLTAGE])) / levels.nominal_volts, of_clocks)
        return max(_SUREST_MEAN * bool(len(self.prior.gains.channels)), of_clocks)

    @cached_property
    def epochs(self) -> tuple[Observations, ...]:
        return tuple(
            epoch.with_means_unsure(self.doubt_of_means) for epoch in (self.observations, *self.others)
        )

    @property
    def equations(self) -> int:
        return sum(epoch.equations for epoch in self.epochs)

    def for_guessing(self) -> "Posterior":
        """With the transformers' factors held at their first guess, which is too rough for the means."""
        gains = self.prior.gains
        if not len(gains.channels):
            return self
        prior = replace(self.prior, gains=SensorGains(0 * gains.classes))
        return Posterior(self.observations.calibrated(gains.start).centred(), prior)

    def with_classes(self, classes: Floats) -> "Posterior":
        gains = replace(self.prior.gains, classes=classes)
        return replace(self, prior=replace(self.prior, gains=gains))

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


class Calibrating(NamedTuple):
    """The quadratic model in the transformers' factors, with the branches held. On the device."""

    root: Array
    """[2 channels, 2 channels] R, where R Rᵀ is their covariance. The rest are in units of R."""
    slope: Array
    """[2 channels]"""
    coupling: Array
    """[2 channels, 2 branches]"""


class Point:
    """A network and its cost. Derivatives are computed when they are first asked for.

    They are in the branches alone, with the transformers' factors refitted wherever the branches go.
    """

    def __init__(self, posterior: Posterior, network: Network) -> None:
        self.posterior = posterior
        self.network = network = posterior.prior.gains.fitted_to(network)
        self.device = posterior.observations.device
        self.likelihoods = [_likelihood(epoch, network) for epoch in posterior.epochs]
        self.likelihood = self.likelihoods[0]
        value, equations = sum(likelihood.value for likelihood in self.likelihoods), posterior.equations
        self.misfit = value / equations
        discount = DRIFT_DISCOUNT if posterior.observations.drifts else 1.0
        self.dispersion = discount * max(self.misfit, 1.0)
        self.cost = scaled_cost(value, equations) / discount + posterior.prior.cost(network)

    @cached_property
    def _branches(self) -> list[Directions]:
        """As each epoch had them."""
        ends, rows = self.network.ends, self.network.incidence.T
        return [
            Branches(ends, self.device) if epoch.service is None else _in_service(rows, epoch)
            for epoch in self.posterior.epochs
        ]

    @cached_property
    def _factors(self) -> list[Directions]:
        gains = self.posterior.prior.gains
        return [gains.directions(likelihood.network, self.device) for likelihood in self.likelihoods]

    def _slope(self, directions: Sequence[Directions | None]) -> Array:
        terms = zip(self.likelihoods, directions, strict=True)
        return reduce(add, (epoch.slope(along) for epoch, along in terms if along)) / self.dispersion

    def _information(self, left: Sequence[Directions | None], right: Sequence[Directions]) -> Array:
        terms = zip(self.likelihoods, left, right, strict=True)
        return reduce(add, (epoch.information(a, b) for epoch, a, b in terms if a)) / self.dispersion

    @cached_property
    def own_prior(self) -> tuple[Floats, Floats]:
        return self.posterior.prior.quadratic(self.network)

    @property
    def prior_information(self) -> Floats:
        own, terms = block_diagonal(self.own_prior[1]), self.posterior.prior.terms
        return own + terms.information(self.network.parameters) if terms else own

    @cached_property
    def held(self) -> tuple[Array, Array]:
        """`slope` and `information`, with the transformers' factors held."""
        prior, terms = self.own_prior[0].ravel(), self.posterior.prior.terms
        slope = self._slope(self._branches) + self.device.put(
            prior + terms.slope(self.network.parameters) if terms else prior
        )
        return slope, self._information(self._branches, self._branches) + self.device.put(
            self.prior_information
        )

    @cached_property
    def factor_terms(self) -> tuple[Array, Array, Array]:
        """Of the data alone: the factors' slope and information, and that between them and the branches."""
        factors = self._factors
        return (
            self._slope(factors),
            self._information(factors, factors),
            self._information(factors, self._branches),
        )

    @cached_property
    def calibrating(self) -> Calibrating | None:
        gains, put = self.posterior.prior.gains, self.device.put
        if not len(gains.channels):
            return None
        (slope, information, cross), precision = self.factor_terms, gains.sigma.ravel() ** -2
        root = inverse_root(information + put(np.diag(precision)))
        slope = slope - put(precision * gains.logarithms(self.network).ravel())
        return Calibrating(root, slope @ root, root.T @ cross)

    @cached_property
    def slope(self) -> Array:
        """[2 branches] Half the negative gradient of the cost."""
        factors = self.calibrating
        return self.held[0] - factors.slope @ factors.coupling if factors else self.held[0]

    @cached_property
    def information(self) -> Array:
        """[2 branches, 2 branches] Half the Gauss-Newton Hessian of the cost."""
        factors = self.calibrating
        return self.held[1] - factors.coupling.T @ factors.coupling if factors else self.held[1]

    def recalibrated(self, network: Network, step: Array) -> Network:
        """With the factors that are best after this step of the branches."""
        if not (factors := self.calibrating):
            return network
        change = factors.root @ (factors.slope - factors.coupling @ step)
        return self.posterior.prior.gains.moved(network, to_host(change))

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
        factors = self.calibrating
        return abs(float(self.slope @ self.step)) + (float(factors.slope @ factors.slope) if factors else 0.0)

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

    def extend(self, new: Directions, epochs: Sequence[int] | None = None) -> Extension:
        """For directions that the network lacks, in all epochs or in these."""
        xp = self.device.xp
        along = [new if epochs is None or k in epochs else None for k in range(len(self.likelihoods))]
        slope, cross = self._slope(along), self._information(along, self._branches)
        owns = (
            epoch.own_information(new) for epoch, used in zip(self.likelihoods, along, strict=True) if used
        )
        information, count = reduce(add, owns) / self.dispersion, cross.shape[0] // 2
        if factors := self.calibrating:
            shared = self._information(along, self._factors) @ factors.root
            slope, cross = slope - shared @ factors.slope, cross - shared @ factors.coupling
            information = information - _block_products(shared, shared)
        response = cross @ self.covariance
        return Extension(
            slope=to_host(slope - response @ self.slope).reshape(count, 2),
            information=to_host(information - _block_products(response, cross)),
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


def _likelihood(epoch: Observations, network: Network) -> Likelihood:
    if epoch.service is not None:
        network = replace(network, admittance=epoch.service * network.admittance)
    kind = Likelihood if epoch.noise.by_row is None else ExactLikelihood
    return kind(epoch.calibrated(network.calibration), network)


def _in_service(incidence: Floats, epoch: Observations) -> Directions:
    assert epoch.service is not None
    sides = epoch.service[:, None] * incidence, incidence
    return Dyads(*(Vectors(epoch.device.put(side.astype(np.complex128))) for side in sides))


def _block_products(left: Array, right: Array) -> Array:
    """[k, 2, 2] The diagonal blocks of left rightᵀ."""
    xp, shape = namespace(left), (left.shape[0] // 2, 2, -1)
    return xp.reshape(left, shape) @ xp.matrix_transpose(xp.reshape(right, shape))
