"""The meters as the fit of a circuit knows them: what each channel reads, and through which errors.

A channel reads scale · (1 + its transformer's error + its clock's) of the truth. The errors are complex
parameters. A clock's is the same in all channels of its meter, and is what the predicted angle lacks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.estimation.metering.gains import SIGMA_OF_CLASS

_CLOCK_SIGMA = 2e-5, 0.03
"""Of magnitude and of angle. Frames that jitter have a shorter mean, and a turn is taken as straight."""


@dataclass(frozen=True)
class Metering:
    """Of injection meters, at the first buses of a circuit. Channels are laid out as [2, phases, meters]."""

    scale: Complexes
    """[2, phases, meters]"""
    classes: Floats
    """[2, meters] Of the transformers; 0 for an ideal one."""
    unsure_class: Flags
    """[2, meters] Where it is still to be learned, and stands as 1."""
    own_clocks: Flags
    """[meters]"""
    sources: Integers
    guess: Complexes
    """[2, phases, meters] Of 1 + the errors."""

    @property
    def meters(self) -> int:
        return int(self.scale.shape[2])

    @cached_property
    def erring(self) -> Integers:
        """The channels whose transformers have an error. Theirs are the first parameters."""
        return np.flatnonzero(np.broadcast_to(self.classes[:, None] > 0, self.scale.shape))

    @cached_property
    def sharing(self) -> csr_array:
        """[channels, errors] 1 where a channel has that error."""
        channels = np.arange(self.scale.size)
        of_clock = channels[:, None] % self.meters == np.flatnonzero(self.own_clocks)
        return csr_array(np.hstack([channels[:, None] == self.erring, of_clock]), dtype=np.float64)

    @property
    def sigma(self) -> Floats:
        """[errors, 2] Before the data."""
        by_channel = self.classes[:, None, :, None] * SIGMA_OF_CLASS[:, None, None]
        of_transformers = np.broadcast_to(by_channel, (*self.scale.shape, 2)).reshape(-1, 2)[self.erring]
        return np.vstack([of_transformers, np.outer(np.ones(self.own_clocks.sum()), _CLOCK_SIGMA)])

    @property
    def start(self) -> Complexes:
        """[errors]"""
        clocks = 1j * np.angle(self.guess.sum(axis=(0, 1))) * self.own_clocks
        return np.concatenate([(self.guess - 1 - clocks).ravel()[self.erring], clocks[self.own_clocks]])

    def unsure_errors(self, kind: int) -> Integers:
        """Those of the voltage or current transformers whose class is to be learned."""
        unsure = self.unsure_class & (np.arange(2) == kind)[:, None]
        return np.flatnonzero(np.broadcast_to(unsure[:, None], self.scale.shape).ravel()[self.erring])
