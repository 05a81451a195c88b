"""The regressors against which a fit's residuals are held."""

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.estimation.solver.algebra import as_complex, as_real
from streamid.estimation.solver.likelihood import Likelihood

EXCITED = 30
"""The mean square of a mixture of channels, over that of its noise."""


def causes(likelihood: Likelihood, loaded: Integers) -> Floats:
    """[rows, k] Real columns in which the residuals of any wrong circuit are linear.

    They are denoised, because what is measured shares its noise with the residuals. Of the voltages only the
    common magnitude serves: their unbalance, and what the rotation has left of their angle, is mostly noise.
    """
    voltage, current = np.hsplit(likelihood.denoised, 2)
    return np.column_stack(
        [likelihood.readings.constant, voltage.real.mean(axis=1), as_real(current[:, loaded])]
    )


def excited_causes(likelihood: Likelihood, loaded: Integers) -> Floats:
    """Likewise, without the mixtures of currents that are only noise, such as a delta load's sum."""
    common, currents = np.hsplit(causes(likelihood, loaded), [2])
    patterns = as_real(np.hsplit(as_complex(likelihood.readings.noise), 2)[1][:, loaded])
    noise = np.linalg.norm(patterns, axis=0)
    scaled = currents / np.maximum(noise, 1e-6 * np.median(noise) + 1e-100)
    squares, mixtures = np.linalg.eigh(scaled[1:].T @ scaled[1:])
    return np.hstack([common, scaled @ mixtures[:, squares > EXCITED * likelihood.readings.samples]])
