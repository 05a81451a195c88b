"""Slow random variation."""

import numpy as np
from scipy.signal import lfilter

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
        self._state = self._keep * rng.standard_normal((1, count))

    def next_day(self) -> Floats:
        """[steps, count]"""
        shocks = self._rng.standard_normal((STEPS_PER_DAY, self._state.shape[1]))
        gain = np.sqrt(1 - self._keep**2)
        values, self._state = lfilter([gain], [1, -self._keep], shocks, axis=0, zi=self._state)
        return np.asarray(values)
