"""The evidence on which a verdict rests."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri

from streamid.arrays import Complexes, Floats, Integers, to_host
from streamid.estimation.nodal.posterior import Point
from streamid.estimation.solver.algebra import as_real, product_blocks
from streamid.linalg import triangular_factor

FALSE_ALARM = 1e-9
"""For each test of one estimate. The daemon makes 100,000 estimates a year."""
_NOISE_ALLOWANCE = 1.25
"""No datasheet gives a sigma to better than a tenth."""
_EPOCH_ALLOWANCE = 2.0
_PATTERN_ALLOWANCE = 1.05


@dataclass(frozen=True)
class Diagnosis:
    noise_exceeded: bool
    """The residuals are larger than the noise explains."""
    patterned: bool
    """The residuals follow the loads, which noise of any size would not."""
    residual_by_bus: Floats
    """[buses] About 1 where the model fits."""


def diagnose(point: Point, sources: Integers) -> Diagnosis:
    return Diagnosis(
        noise_exceeded=exceeds_noise(point),
        patterned=_is_patterned(point, sources),
        residual_by_bus=to_host(point.likelihood.residual_by_bus()).reshape(2, -1).mean(axis=0),
    )


def exceeds_noise(point: Point) -> bool:
    limit = _NOISE_ALLOWANCE * chdtri(point.posterior.observations.equations, FALSE_ALARM)
    return bool(point.likelihood.value > limit)


def epoch_fits(point: Point, epoch: int) -> bool:
    """For any but the anchor, whose noise it has been given."""
    likelihood = point.likelihoods[epoch]
    limit = _EPOCH_ALLOWANCE * chdtri(likelihood.observations.equations, FALSE_ALARM)
    return bool(
        likelihood.value < limit * max(point.likelihood.value / point.posterior.observations.equations, 1)
    )


def impedance_sigma(admittance: Complexes, covariance: Floats) -> Floats:
    """[k, 2] Of R and X in ohms, from the covariance [k, 2, 2] of each admittance."""
    jacobian = product_blocks(-1 / admittance**2)
    return np.asarray(np.sqrt(np.abs(np.diagonal(jacobian @ covariance @ jacobian.mT, axis1=1, axis2=2))))


def _is_patterned(point: Point, sources: Integers) -> bool:
    """Whether some other matrix, with no structure at all, would explain much more than this one.

    A wrong Y leaves residuals that are linear in the loads. Under the right one, the regression of
    the residuals on the loads explains only its share by degrees of freedom. The test compares with
    the residuals that are left, so noise that is overstated cannot hide a wrong model from it.
    """
    observations = point.likelihood.observations
    device, xp, levels = observations.device, observations.device.xp, observations.levels
    # Denoised, because measured currents share their noise with the residuals.
    to_currents = point.likelihood.network.grounded_matrix()[:, levels.loaded_buses(sources[:1])]
    voltage = point.likelihood.denoised
    # The rotation has left nothing of the imaginary part but a function of the noise.
    common = xp.real(xp.sum(voltage[:, :-1], axis=1, keepdims=True) / observations.buses - voltage[:, -1:])
    loads = as_real(voltage @ device.put(to_currents))
    regressors = xp.concat([xp.real(observations.constant), common, loads], axis=1)
    # With few samples, the leading principal components leave room to compare with.
    count = min(regressors.shape[1], observations.independent_rows // 2)
    if not count:
        return False
    if count < regressors.shape[1]:
        scaled = regressors / (xp.linalg.vector_norm(regressors, axis=0) + 1e-300)
        regressors = xp.linalg.svd(scaled, full_matrices=False)[0][:, :count]
    factor = triangular_factor(xp.concat([regressors, point.likelihood.whitened], axis=1))
    explained = float(xp.sum(factor[:count, count:] ** 2))

    inside = 2 * observations.buses * count
    outside = observations.equations - inside
    # Below a hundredth of the stated noise, what is left is rounding, and may have any pattern.
    variance = max(
        (point.likelihood.value - explained) / outside, point.dispersion if observations.drifts else 1e-4
    )
    # Shunts too weak for their penalty are left in the residuals by design.
    unmodelled = 2 * point.posterior.prior.penalty * point.dispersion
    return bool(
        explained - unmodelled
        > _PATTERN_ALLOWANCE * variance * inside * fdtri(inside, outside, 1 - FALSE_ALARM)
    )
