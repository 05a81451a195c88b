"""Noise that is Gaussian in magnitude and angle, seen in Cartesian coordinates.

These are the bias and covariance given the measurement, from the "Noise Model" section of
Brouillon et al. (2021), turned into the phasor's own axes. There the covariance is diagonal. With
m the measured magnitude, ε² its variance and s the variance of the angle:

    along  = e⁻²ˢ [m² (cosh 2s − cosh s) + ε² (2 cosh 2s − cosh s)]
    across = e⁻²ˢ [m² (sinh 2s − sinh s) + ε² (2 sinh 2s − sinh s)]
    bias   = m (e⁻ˢ − e^(−s/2)), along the phasor
"""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats


class PolarNoise(NamedTuple):
    """The factors of those formulae that depend on the channel alone."""

    gain: Floats
    """[2, buses] Multiplying a phasor by this removes its bias."""
    along: Floats
    """[2, buses, 2] The factors of ε² and of m²."""
    across: Floats
    """[2, buses, 2] Likewise."""

    def covariance(self, phasor: Complexes) -> Floats:
        """Of single frames [..., 2, buses], laid out as in `Samples`."""
        power = np.stack([np.ones(phasor.shape), np.abs(phasor) ** 2], axis=-1)
        size = power * (self.along + self.across) / 2
        skew = power * (self.along - self.across) / 2 * np.exp(2j * np.angle(phasor))[..., None]
        return np.stack([size + skew.real, skew.imag, size - skew.real], axis=-1)


def polar_noise(angle_sigma: Floats) -> PolarNoise:
    s = angle_sigma**2
    # As products, since the differences cancel to nothing at s = 1e-8.
    cosh_step = 2 * np.sinh(1.5 * s) * np.sinh(0.5 * s)
    sinh_step = 2 * np.cosh(1.5 * s) * np.sinh(0.5 * s)
    decay = np.exp(-2 * s)[..., None]
    return PolarNoise(
        gain=1 - (np.expm1(-s) - np.expm1(-s / 2)),
        along=decay * np.stack([np.cosh(2 * s) + cosh_step, cosh_step], axis=-1),
        across=decay * np.stack([np.sinh(2 * s) + sinh_step, sinh_step], axis=-1),
    )
