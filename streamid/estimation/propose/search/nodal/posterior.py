"""The one cost that the fit and the search both lower, and its quadratic model about a network.

    cost = J + the prior's cost

J is the weighted sum of the squared residuals, as in `likelihood.py`, for n buses and N samples. Where the
misfit J / 2nN exceeds 1, the noise is taken to be that much larger than stated. Minimising over that factor
turns J into 2nN (1 + ln misfit), which divides every slope, information and test by the misfit, and leaves
one function by which any two networks can be compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add, iadd
from typing import NamedTuple

import numpy as np

from streamid.arrays import CPU, Array, Floats, to_host
from streamid.averaging.samples import VOLTAGE
from streamid.estimation.propose.search.cleaning.allowances import DRIFT_DISCOUNT
from streamid.estimation.propose.search.cleaning.gains import SensorGains
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.nodal.directions import (
    Branches,
    Directions,
    Dyads,
    Vectors,
    incidence_rows,
)
from streamid.estimation.propose.search.nodal.exact import ExactLikelihood
from streamid.estimation.propose.search.nodal.likelihood import Likelihood
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.prior import Prior
from streamid.estimation.solver.algebra import (
    RIDGE,
    Factorised,
    block_diagonal,
    block_products,
    form,
    invert_blocks,
    pairs,
    with_blocks_added,
    with_diagonal_raised,
)
from streamid.estimation.solver.terms import Terms

_MIN_MEAN_SIGMA_PU = 1e-7
"""The smallest error that the mean voltages are taken to have if gains are fitted.

Surer means would add nothing but a condition number beyond float64.
"""
_CLOCK_MEAN_SIGMA_PU = 2e-5
"""The smallest error that the mean voltages are taken to have if a clock's angle is unknown.

The angle is fitted along a straight line, which errs by the angle's square.
"""
_MEAN_DRIFT_SHARE = 3e-3
"""The error of an epoch's means under drift, as a share of the spread of the voltages.

No single epoch shows by how much a drift has moved its means.
"""
_MIN_SPARSE_BUSES = 64
"""With fewer buses, loading the sparse kernels takes longer than they save."""
_MAX_SPARSE_LINES_PER_BUS = 2


@dataclass(frozen=True)
class Posterior:
    """The data and the prior, which together give any network its cost."""

    observations: Observations
    prior: Prior
    others: tuple[Observations, ...] = ()
    """The observations of other epochs, in which a sensor was out of service or the grid was switched."""

    @property
    def doubt_of_means(self) -> float:
        """The least standard deviation that the mean voltages are taken to have, per unit."""
        levels, of_clocks = (
            self.observations.levels,
            _CLOCK_MEAN_SIGMA_PU * bool(self.observations.unknown_angles),
        )
        if self.others and self.observations.drifts:
            return max(
                _MEAN_DRIFT_SHARE * float(np.std(levels.mean[VOLTAGE])) / levels.nominal_volts, of_clocks
            )
        return max(_MIN_MEAN_SIGMA_PU * bool(len(self.prior.gains.channels)), of_clocks)

    @cached_property
    def epochs(self) -> tuple[Observations, ...]:
        return tuple(
            epoch.with_means_unsure(self.doubt_of_means) for epoch in (self.observations, *self.others)
        )

    @property
    def equations(self) -> int:
        return sum(epoch.equations for epoch in self.epochs)

    def for_guessing(self) -> "Posterior":
        """Return the posterior with the calibration factors, if there are any, held at their first guess.

        The means are then left out, since that guess is too rough for them.
        """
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
        """Return the point of the network with a shunt at every bus, if the prior allows shunts."""
        admittance = np.zeros(network.buses, dtype=np.complex128)
        admittance[network.ends[network.shunts, 0]] = network.admittance[network.shunts]
        buses = np.arange(network.buses if self.prior.has_shunts else 0)
        return self.at(network.with_shunts(buses, admittance[buses]))

    def with_terms(self, terms: Terms | None) -> "Posterior":
        return replace(self, prior=replace(self.prior, terms=terms))

    def with_shunt_prior(self, mean: Floats | float, sigma: Floats | float) -> "Posterior":
        mean, sigma, _ = np.broadcast_arrays(mean, sigma, self.prior.shunt_mean)
        return replace(self, prior=replace(self.prior, shunt_mean=mean, shunt_sigma=sigma))


class CalibrationModel(NamedTuple):
    """The quadratic model in the calibration factors, with the branches held. It is on the device."""

    factorised: Factorised
    """The factors' information. `slope` and `coupling` are in units of its root."""
    slope: Array
    """[2 channels]"""
    coupling: Array
    """[2 branches, 2 channels]"""


class Point:
    """A network and its cost. Derivatives are computed when they are first asked for.

    The derivatives are in the branches alone, with the sensors' calibration factors refitted wherever the
    branches go.
    """

    def __init__(self, posterior: Posterior, network: Network) -> None:
        self.posterior = posterior
        self.network = network = posterior.prior.gains.fitted_to(network)
        self.device = posterior.observations.device
        self.likelihoods = [_likelihood(epoch, network) for epoch in posterior.epochs]
        value, equations = sum(likelihood.value for likelihood in self.likelihoods), posterior.equations
        self.misfit = value / equations
        discount = DRIFT_DISCOUNT if posterior.observations.drifts else 1.0
        self.dispersion = discount * max(self.misfit, 1.0)
        self.cost = scaled_cost(value, equations) / discount + posterior.prior.cost(network)

    @cached_property
    def branch_directions(self) -> list[Directions]:
        """For each epoch, the directions of the branches, weighted by their service in that epoch."""
        return [
            Branches(self.network.ends, self.device)
            if epoch.service is None
            else _in_service(self.network, epoch)
            for epoch in self.posterior.epochs
        ]

    @cached_property
    def factor_directions(self) -> list[Directions]:
        """For each epoch, the directions of the sensors' calibration factors."""
        gains = self.posterior.prior.gains
        return [gains.directions(likelihood.network, self.device) for likelihood in self.likelihoods]

    def slope_along(self, directions: Sequence[Directions | None]) -> Array:
        """Return the data's slope along directions that are given for each epoch, or None for no change."""
        terms = zip(self.likelihoods, directions, strict=True)
        return reduce(add, (epoch.slope(along) for epoch, along in terms if along)) / self.dispersion

    def information_between(self, left: Sequence[Directions | None], right: Sequence[Directions]) -> Array:
        """Return the data's information between two sets of directions, each given for each epoch."""
        terms = zip(self.likelihoods, left, right, strict=True)
        information = reduce(iadd, (epoch.information(a, b) for epoch, a, b in terms if a))
        information /= self.dispersion
        return information

    @cached_property
    def branch_prior(self) -> tuple[Floats, Floats]:
        """The prior's slope [branches, 2] and information [branches, 2, 2] for each branch by itself."""
        return self.posterior.prior.quadratic(self.network)

    @property
    def prior_information(self) -> Floats:
        blocks, terms = block_diagonal(self.branch_prior[1]), self.posterior.prior.terms
        return blocks + terms.information(self.network.parameters).toarray() if terms else blocks

    @cached_property
    def held(self) -> tuple[Array, Array]:
        """`slope` and `information` as they are with the calibration factors held fixed."""
        (slope, blocks), terms, put = self.branch_prior, self.posterior.prior.terms, self.device.put
        slope = self.slope_along(self.branch_directions) + put(slope.ravel())
        information = with_blocks_added(
            self.information_between(self.branch_directions, self.branch_directions), put(blocks)
        )
        if not terms:
            return slope, information
        parameters = self.network.parameters
        return slope + put(terms.slope(parameters)), information + put(
            terms.information(parameters).toarray()
        )

    def factor_terms(self) -> tuple[Array, Array, Array]:
        """Return the calibration factors' slope and information, and the branches' information with them.

        All three are of the data alone, without the prior.
        """
        factors = self.factor_directions
        return (
            self.slope_along(factors),
            self.information_between(factors, factors),
            self.information_between(self.branch_directions, factors),
        )

    @property
    def has_gains(self) -> bool:
        return bool(len(self.posterior.prior.gains.channels))

    @cached_property
    def calibrating(self) -> CalibrationModel | None:
        if not self.has_gains:
            return None
        gains, put = self.posterior.prior.gains, self.device.put
        (slope, information, cross), precision = self.factor_terms(), gains.sigma.ravel() ** -2
        factorised = Factorised(with_diagonal_raised(information, put(precision)))
        slope = slope - put(precision * gains.logarithms(self.network).ravel())
        return CalibrationModel(factorised, factorised.whitened(slope), factorised.whitened(cross))

    @cached_property
    def slope(self) -> Array:
        """[2 branches] Half the negative gradient of the cost."""
        factors = self.calibrating
        return self.held[0] - factors.coupling @ factors.slope if factors else self.held[0]

    @cached_property
    def information(self) -> Array:
        """[2 branches, 2 branches] Half the Gauss-Newton Hessian of the cost."""
        factors = self.calibrating
        return self.held[1] - factors.coupling @ factors.coupling.T if factors else self.held[1]

    def recalibrated(self, network: Network, step: Array) -> Network:
        """Return the network with the calibration factors that are best after this step of the branches."""
        if not (factors := self.calibrating):
            return network
        change = factors.factorised.coloured(factors.slope - step @ factors.coupling)
        return self.posterior.prior.gains.moved(network, to_host(change))

    @cached_property
    def factorised(self) -> Factorised:
        return Factorised(self.information, RIDGE)

    @property
    def root(self) -> Array:
        """R, where R Rᵀ is the covariance of the branches."""
        return self.factorised.root

    @cached_property
    def covariance(self) -> Array:
        return self.root @ self.root.T

    @cached_property
    def step(self) -> Array:
        """[2 branches] The step to the minimum of the quadratic model."""
        return self.factorised.solve(self.slope)

    @cached_property
    def gain(self) -> float:
        """The fall in the cost that `step` promises."""
        factors = self.calibrating
        return float(self.slope @ self.step) + (float(factors.slope @ factors.slope) if factors else 0.0)

    @cached_property
    def branch_covariance(self) -> Floats:
        """[branches, 2, 2] The covariance of each branch's conductance and susceptance."""
        return to_host(block_products(self.root))

    @cached_property
    def wald(self) -> Floats:
        """[branches] The square of each admittance's distance from zero, in standard deviations.

        The impedance has the same distance from zero. For a line on no loop, the impedance is what is tested.
        """
        admittance = pairs(self.network.admittance)
        return form(admittance, invert_blocks(self.branch_covariance), admittance)

    def lighten(self) -> None:
        """Free the memory of what can be computed again, which is most of a gigabyte for 1,000 buses."""
        for name in ("held", "calibrating", "information", "factorised", "covariance"):
            vars(self).pop(name, None)
        for likelihood in self.likelihoods:
            likelihood.lighten()

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood of the anchor epoch."""
        return self.likelihoods[0]


def _likelihood(epoch: Observations, network: Network) -> Likelihood:
    if epoch.service is not None:
        network = replace(network, admittance=epoch.service * network.admittance)
    return _likelihood_class(epoch, network)(epoch.calibrated(network.calibration), network)


def _likelihood_class(epoch: Observations, network: Network) -> type[Likelihood]:
    if epoch.noise.by_row is not None:
        return ExactLikelihood
    is_thin = (
        network.buses >= _MIN_SPARSE_BUSES and len(network.lines) <= _MAX_SPARSE_LINES_PER_BUS * network.buses
    )
    if not (is_thin and epoch.noise.shared is None and epoch.device == CPU):
        return Likelihood
    from streamid.estimation.propose.search.nodal.sparse import SparseLikelihood  # Numba alone takes 50 MB

    return SparseLikelihood


def _in_service(network: Network, epoch: Observations) -> Directions:
    assert epoch.service is not None
    rows = incidence_rows(network.ends, network.buses + 1)
    return Dyads(
        *(Vectors(side, epoch.device) for side in (rows.multiply(epoch.service[:, None]).tocsr(), rows))
    )


def scaled_cost(value: float, equations: int) -> float:
    """Return the cost J, where noise that proves larger than stated is taken to be as large as fits best."""
    excess = max(value / equations, 1.0)
    return value / excess + equations * float(np.log(excess))
