"""Works out the noise of the samples' mean. The mean is one row, so its noise cannot be learned."""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.estimation.fit.noise import BandNoise, Noise
from streamid.estimation.prepare.bands import TIME_SCALES, Scale

MIN_SIGMA_OF_MEAN_PU = 3e-7
"""The floor on the standard deviation of a channel's mean, where gains are fitted.

A more precise mean would add nothing but a condition number beyond float64.
"""


class SteadyErrors(NamedTuple):
    """The errors of a mean that no change between samples shows, scaled as the mean's row is."""

    sensors: Floats
    """[channels, 1] The variance of each channel."""
    loads: Floats
    """[loads, 1] The variance of each unmetered load."""
    patterns: Complexes
    """[any, channels] Errors that many channels share, each at its standard deviation."""


def noise_of_mean(
    noise: Noise, counts: dict[Scale, float], samples: int, steady: SteadyErrors, *, is_pinned: bool
) -> BandNoise:
    """Return the noise of the mean of so many samples, from the noise of their changes.

    `counts` are the numbers of rows from which the noise of each time scale was learned. Slow noise does not
    average out, and counts in full.
    """
    fast = noise[Scale.FAST]
    sensors, drift, known_patterns = fast.sensors.copy(), [fast.drift], len(fast.drift)
    for scale in TIME_SCALES[1:]:
        factor = counts.get(scale, 0) * samples / max(sum(counts.values()), 1)
        sensors += factor * np.maximum(noise[scale].sensors - fast.sensors, 0)
        drift.append(np.sqrt(1 + factor) * noise[scale].drift[known_patterns:])
        known_patterns = len(noise[scale].drift)
    patterns = np.vstack([*drift, steady.patterns])
    return BandNoise(
        sensors + steady.sensors, fast.loads + steady.loads, patterns, samples, is_pinned=is_pinned
    )
