"""Slow random variation."""

import numpy as np

from streamid.arrays import Floats

STEP_SECONDS = 10
"""Loads and the power flow are computed at this step, and frames are interpolated between."""
STEPS_PER_DAY = 86_400 // STEP_SECONDS
SOURCE_SIGMA, SOURCE_MEMORY = 4e-3, 3000
"""Of a source's voltage, per unit and in seconds: steps of 8e-4 from minute to minute."""


class Wander:
    """Independent Ornstein-Uhlenbeck processes of unit variance, continued from day to day."""

    def __init__(self, rng: np.random.Generator, memory_seconds: float, count: int = 1) -> None:
        self._rng = rng
        self._keep = np.exp(-STEP_SECONDS / memory_seconds)
        self._last = rng.standard_normal(count)

    def next_day(self) -> Floats:
        """[steps, count]"""
        shocks = self._rng.standard_normal((STEPS_PER_DAY, len(self._last)))
        values = autoregressive(shocks, self._keep, self._last)
        self._last = values[-1]
        return values


def autoregressive(shocks: Floats, keep: float, before: Floats) -> Floats:
    """Return the series of unit variance in which each row keeps the share `keep` of the row before it.

    `shocks` are independent standard normal numbers, and `before` is the row before the first.
    """
    from scipy.signal import lfilter  # takes a second, which a replay of a recording need not wait for

    return np.asarray(lfilter([np.sqrt(1 - keep**2)], [1, -keep], shocks, axis=0, zi=keep * before[None])[0])
