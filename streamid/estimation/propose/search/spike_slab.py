"""Expectation propagation for a Gaussian likelihood under a spike-and-slab prior.

The unknowns are the conductance and the susceptance of a shunt at each bus. Each is

- as faint as the charging of the overhead lines that meet there (the spike),
- exponentially distributed above zero, as the charging of cables is (the slab), or
- rarely, of any size and sign, as a capacitor bank or a reactor is (a device).

The slab's share and mean are learned, separately for the conductances and the susceptances.

Expectation propagation (Minka, 2001) replaces each unknown's prior by the Gaussian "site" that gives its
posterior the same mean and variance. A shunt that is surely faint is then held near zero, one that is surely
there is left free, and a doubtful one is averaged over both cases.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, softmax

from streamid.arrays import CPU, Device, Floats, to_host
from streamid.estimation.solver.algebra import RIDGE, inverse_root, invert, with_diagonal_raised

_DEVICE_PROBABILITY = 1e-3
_MAX_SWEEPS = 60
_TOLERANCE = 0.01
"""The sweeps end once each mean and standard deviation changes by less than this many cavity sigmas."""
_DAMPING = 0.5
_SITE_PRECISION_RANGE = (1e-2, 1e6)
"""The limits of a site's precision over the cavity's.

The precision must be above zero to be a prior, and must stay short of rounding error.
"""


class ShuntPosterior(NamedTuple):
    """The sites and the posterior of the shunts. Each array is [buses, 2]: conductance, then susceptance."""

    site_mean: Floats
    site_sigma: Floats
    presence: Floats
    """The probability that the value is more than faint, and so not in the spike."""
    rms: Floats
    """The root mean square of the posterior."""


def propagate(
    information: Floats, slope: Floats, faint: Floats, device_sigma: float, device: Device = CPU
) -> ShuntPosterior:
    """Return the shunts' posterior for the cost xᵀ information x − 2 slopeᵀ x.

    x is [buses, 2], flattened. `faint` [buses, 2] is the standard deviation of the spike, and `device_sigma`
    is that of a device.
    """
    buses = len(slope) // 2
    summing = np.tile(np.eye(2), buses)
    total_covariance = invert(summing @ information @ summing.T)
    even_spread = np.abs(total_covariance @ summing @ slope) + np.sqrt(np.abs(total_covariance.diagonal()))
    share, size = np.full(2, 0.5), 2 * even_spread
    precision = np.tile(1 / size**2, (buses, 1))
    pull = precision * even_spread

    xp, on_device, last = device.xp, device.put(information), np.zeros((2, buses, 2))
    for _ in range(_MAX_SWEEPS):
        root = inverse_root(
            with_diagonal_raised(xp.asarray(on_device, copy=True), device.put(precision.ravel())), RIDGE
        )
        mean = to_host(root @ (device.put(slope + pull.ravel()) @ root)).reshape(buses, 2)
        variance = to_host(xp.sum(root**2, axis=1)).reshape(buses, 2)
        # The cavity is what the data and the other sites say of each unknown.
        cavity_precision = np.maximum(1 / variance - precision, precision / _SITE_PRECISION_RANGE[1] / 10)
        cavity_pull = mean / variance - pull
        weight, means, variances = _tilt(cavity_pull, cavity_precision, share, (faint, size), device_sigma)
        mean = np.sum(weight * means, axis=0)
        variance = np.sum(weight * (variances + (means - mean) ** 2), axis=0)

        last, before = np.stack([mean, np.sqrt(variance)]), last
        if np.max((last - before) ** 2 * cavity_precision) < _TOLERANCE**2:
            break

        ratio = 1 / np.maximum(variance * cavity_precision, 1e-30) - 1
        matched = cavity_precision * np.clip(ratio, *_SITE_PRECISION_RANGE)
        precision += _DAMPING * (matched - precision)
        pull += _DAMPING * (mean * (matched + cavity_precision) - cavity_pull - pull)
        # One imagined bus of each sort keeps the slab from vanishing.
        members = weight[1].sum(axis=0)
        share = (members + 1) / (buses + 2)
        size = (np.sum(weight[1] * means[1], axis=0) + size) / (members + 1)
    return ShuntPosterior(pull / precision, precision**-0.5, 1 - weight[0], np.sqrt(mean**2 + variance))


def _tilt(
    pull: Floats, precision: Floats, share: Floats, sizes: tuple[Floats, Floats], device_sigma: float
) -> tuple[Floats, Floats, Floats]:
    """Return the weight, mean and variance [3, buses, 2] of the cavity times spike, slab and device."""
    sigma, (faint, size) = precision**-0.5, sizes

    def gaussian(weight: Floats | float, width: Floats | float) -> tuple[Floats, Floats, Floats]:
        variance = 1 / (precision + width**-2)
        return np.log(weight * np.sqrt(variance) / width) + pull**2 * variance / 2, pull * variance, variance

    log_evidence, mean, variance = _positive_part((pull - 1 / size) * sigma)
    slab = np.log(share * sigma / size) + log_evidence, sigma * mean, variance / precision
    parts = gaussian(1 - share, faint), slab, gaussian(_DEVICE_PROBABILITY, device_sigma)
    log_weights, means, variances = np.stack(parts, axis=1)
    return softmax(log_weights, axis=0), means, variances


def _positive_part(centre: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the logarithm of the integral, the mean and the variance of exp(centre x − x²/2) on x > 0."""
    below = np.minimum(centre, 0)
    log_integral = np.where(
        centre < 0,
        np.log(erfcx(-below / np.sqrt(2)) * np.sqrt(np.pi / 2)),
        centre**2 / 2 + log_ndtr(centre) + np.log(2 * np.pi) / 2,
    )
    hazard = np.exp(-log_integral)
    # Far below zero the exact forms cancel, and the distribution is exponential.
    far, rate = centre < -100, np.maximum(-centre, 100)
    mean = np.where(far, 1 / rate, centre + hazard)
    return log_integral, mean, np.where(far, rate**-2, 1 - hazard * mean)
