"""Tests of whether a network that the search has found explains the positive sequence."""

from scipy.special import chdtri

from streamid.arrays import Integers
from streamid.estimation.check.significance import (
    FALSE_ALARM,
    Pattern,
    are_negative,
    exceeds,
    impedance_sigma,
)
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.solver.algebra import as_real

_EPOCH_MISFIT_RATIO = 2.0


def exceeds_noise(point: Point) -> bool:
    """Return whether the residuals of the anchor epoch are larger than noise explains."""
    return exceeds(point.likelihood.value, point.posterior.observations.equations)


def epoch_fits(point: Point, epoch: int) -> bool:
    """Return whether the epoch with that index fits the network.

    This test is for the epochs other than the anchor, which have been given the anchor's noise.
    """
    likelihood = point.likelihoods[epoch]
    limit = _EPOCH_MISFIT_RATIO * chdtri(likelihood.observations.equations, FALSE_ALARM)
    return bool(
        likelihood.value < limit * max(point.likelihood.value / point.posterior.observations.equations, 1)
    )


def has_negative_line(point: Point) -> bool:
    """Return whether a line that is not a side of a triangle has a clearly negative impedance."""
    network = point.network
    lines = network.lines[~network.in_triangle[network.lines]]
    sigma = impedance_sigma(network.admittance[lines], point.branch_covariance[lines])
    return bool(are_negative(1 / network.admittance[lines], sigma, point.posterior.prior.has_signs).any())


def is_patterned(point: Point, sources: Integers) -> bool:
    """Return whether the residuals follow the loads, as they do under a wrong model."""
    observations = point.likelihood.observations
    device, xp, levels = observations.device, observations.device.xp, observations.levels
    # The currents come from the denoised voltages, since measured currents share noise with the residuals.
    to_currents = point.likelihood.network.grounded_matrix()[:, levels.loaded_buses(sources[:1])]
    voltage = point.likelihood.denoised
    # The averaging turns each instant back by its mean angle, so the imaginary part of the common voltage is
    # only a function of the noise.
    common = xp.real(xp.sum(voltage[:, :-1], axis=1, keepdims=True) / observations.buses - voltage[:, -1:])
    causes = xp.concat(
        [xp.real(observations.constant), common, as_real(voltage @ device.put(to_currents))], axis=1
    )
    pattern = Pattern.of(
        point.likelihood.whitened, causes, observations.independent_rows, observations.equations
    )
    return pattern.is_clear(point.dispersion, point.posterior.prior.penalty, drifts=observations.drifts)
