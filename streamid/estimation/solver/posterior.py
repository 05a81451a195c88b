"""The cost of a model, J and the prior's together, and its minimum.

Several stretches of time may share the parameters, each with a tableau of its own. Where the misfit
exceeds 1, every slope and information is divided by it, as `scaled_cost` implies.

The mean voltages pin the sensors' gains to a valley that is thousands of times narrower than it is long, and
curved. A good step along it ends on its wall, so it is brought back to the floor before it is judged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Device, Floats, to_host
from streamid.estimation.solver.algebra import Factorised, with_diagonal_raised
from streamid.estimation.solver.gauss_newton import DAMPED, MOST_STEPS, TOLERANCE, Fit, descend, polished
from streamid.estimation.solver.likelihood import Likelihood, Readings, scaled_cost
from streamid.estimation.solver.tableau import Tableau
from streamid.estimation.solver.terms import Terms

_MOST_CORRECTIONS, _SMALL = 6, 0.01


class Stretch(NamedTuple):
    tableau: Tableau
    readings: Readings


@dataclass(frozen=True)
class Prior:
    """A Gaussian for each parameter, and terms that tie some of them together."""

    mean: Floats
    sigma: Floats
    terms: Terms | None = None

    def cost(self, parameters: Floats) -> float:
        own = float(np.sum(((parameters - self.mean) / self.sigma) ** 2))
        return own + (self.terms.cost(parameters) if self.terms else 0.0)

    def slope(self, parameters: Floats) -> Floats:
        own = (self.mean - parameters) / self.sigma**2
        return own + self.terms.slope(parameters) if self.terms else own

    def information(self, parameters: Floats) -> Floats:
        own = np.diag(self.sigma**-2)
        return own + self.terms.information(parameters) if self.terms else own


@dataclass(frozen=True)
class Posterior:
    stretches: tuple[Stretch, ...]
    prior: Prior
    discount: float = 1.0
    """The data count this many times less, for errors that do not average out."""

    def at(self, parameters: Floats) -> "Point":
        solved = {tableau: tableau.at(parameters) for tableau in {s.tableau for s in self.stretches}}
        return Point(self, parameters, [Likelihood(solved[s.tableau], s.readings) for s in self.stretches])


class Point:
    """One value of the parameters, and its cost. Derivatives are computed when they are first asked for."""

    def __init__(self, posterior: Posterior, parameters: Floats, likelihoods: Sequence[Likelihood]) -> None:
        self.posterior, self.parameters, self.likelihoods = posterior, parameters, likelihoods
        value, equations = sum(own.value for own in likelihoods), sum(own.equations for own in likelihoods)
        self.misfit = value / equations
        self.dispersion = posterior.discount * max(self.misfit, 1.0)
        self.cost = scaled_cost(value, equations) / posterior.discount + posterior.prior.cost(parameters)

    def under(self, prior: Prior | None = None, discount: float | None = None) -> "Point":
        """The same parameters and data, with this prior or this discount instead."""
        old = self.posterior
        posterior = replace(old, prior=prior or old.prior, discount=discount or old.discount)
        return Point(posterior, self.parameters, self.likelihoods)

    @cached_property
    def slope(self) -> Floats:
        """Half the negative gradient of the cost."""
        data = sum(own.slope for own in self.likelihoods)
        return np.asarray(data / self.dispersion + self.posterior.prior.slope(self.parameters))

    @property
    def information(self) -> Array:
        """On the device: half the Gauss-Newton Hessian of the cost."""
        prior, put = self.posterior.prior, self._device.put
        information = reduce(add, (own.information for own in self.likelihoods)) / self.dispersion
        information = with_diagonal_raised(information, put(prior.sigma**-2))
        return information + put(prior.terms.information(self.parameters)) if prior.terms else information

    @cached_property
    def root(self) -> Floats:
        """R, where R Rᵀ is the covariance of the parameters."""
        return to_host(self._factor.root)

    @cached_property
    def _factor(self) -> Factorised:
        return Factorised(self.information)

    @property
    def _device(self) -> Device:
        return self.likelihoods[0].readings.device

    def step_for(self, slope: Floats, damping: float = 0.0) -> Floats:
        factor = Factorised(self.information, damping) if damping else self._factor
        return to_host(factor.solve(self._device.put(slope)))

    @cached_property
    def sigma(self) -> Floats:
        return np.asarray(np.linalg.norm(self.root, axis=1))

    @cached_property
    def step(self) -> Floats:
        """To the minimum of the quadratic model."""
        return self.step_for(self.slope)

    @property
    def gain(self) -> float:
        return float(self.slope @ self.step)


def fit(point: Point, *, tolerance: float = TOLERANCE, most_steps: int = MOST_STEPS) -> Fit[Point]:
    return descend(point, _advanced, tolerance=tolerance, most_steps=most_steps, retreats=DAMPED)


def polish(result: Fit[Point]) -> Fit[Point]:
    return polished(result, _full_step)


def _advanced(point: Point, damping: float, length: float) -> Point:
    step = point.step_for(point.slope, damping) if damping else point.step
    trial = point.posterior.at(point.parameters + length * step)
    # The last condition spares a point that is nearly best the rounding of the cost.
    if (
        length < 1
        or damping
        or not np.isfinite(trial.cost)
        or point.cost - trial.cost > point.gain / 2
        or point.gain < _SMALL
    ):
        return trial
    return min(trial, point.posterior.at(_corrected(point, trial.parameters)), key=lambda own: own.cost)


def _corrected(point: Point, parameters: Floats) -> Floats:
    """By steps with the point's own derivatives, which cost little and allow for the valley's curve."""
    posterior, before = point.posterior, np.inf
    for _ in range(_MOST_CORRECTIONS):
        solved = {tableau: tableau.at(parameters) for tableau in {own.tableau for own in posterior.stretches}}
        data = sum(own.slope_towards(solved[own.solved.tableau]) for own in point.likelihoods)
        slope = data / point.dispersion + posterior.prior.slope(parameters)
        if not (gain := float(slope @ (step := point.step_for(slope)))) < before:
            break
        parameters, before = parameters + step, gain
        if gain < _SMALL * point.gain:
            break
    return parameters


def _full_step(point: Point) -> Point:
    return point.posterior.at(point.parameters + point.step)
