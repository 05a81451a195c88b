"""Corrects the values of a sensor that is wrong in a known and constant way."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Integers
from streamid.averaging.samples import Samples


@dataclass(frozen=True)
class Repair:
    """The correction of a sensor that has been wrong in the same way from the start."""

    bus: int
    cause: str
    factor: tuple[complex, complex] = (1, 1)
    """On its voltage and on its current."""
    phase: int = 0
    """The one that takes the factors."""
    order: tuple[int, ...] | None = None
    """The phase that holds each phase's values."""
    exact: bool = True

    def applied(self, samples: Samples, *, undo: bool = False) -> Samples:
        mended = samples[np.arange(len(samples))]
        if self.order:
            order: Integers = np.argsort(self.order) if undo else np.array(self.order)
            channels = (2 * order[:, None] + np.arange(2)).ravel()
            for column in (mended.phasor, mended.covariance):
                column[:, :, self.bus] = column[:, channels, self.bus]
        factors = np.ones(samples.phasor.shape[1:], dtype=np.complex128)
        factors[2 * self.phase : 2 * self.phase + 2, self.bus] = np.array(self.factor, np.complex128) ** (
            -1 if undo else 1
        )
        return mended.times(factors)
