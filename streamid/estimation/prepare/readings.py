"""The samples of one state of the feeder, from the meters that were heard in it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.estimation.prepare.history import Epoch

MIN_DIFFERENCES = 3
"""The fewest differences between neighbouring samples from which anything can be estimated."""

Number = TypeVar("Number", np.float64, np.complex128)


@dataclass(frozen=True, eq=False)
class Readings:
    phasor: Complexes
    """[samples, 2 phases, meters] As in `Samples`, with zeros in the phases that a meter lacks."""
    span: Floats
    frames: float
    """The median number of frames in a sample."""
    heard: Flags
    """[meters] Whether each meter was working."""
    switched: frozenset[int] = frozenset()
    """The elements that were not as on record."""
    filled: Flags | None = None
    """[samples, meters] The values that are missing, and have been taken from an earlier sample."""

    @classmethod
    def of(cls, samples: Samples, heard: Flags, switched: frozenset[int] = frozenset()) -> "Readings":
        return cls(samples.phasor * heard, samples.span, float(np.median(samples.frames)), heard, switched)

    @classmethod
    def of_epoch(cls, epoch: Epoch) -> "Readings":
        """Return an epoch's readings. A value that is briefly missing is taken from the sample before."""
        samples = epoch.held_samples()
        heard = cls.heard_in(epoch, samples.count.shape[1])
        is_known = samples.count > 0
        latest = np.maximum.accumulate(
            np.where(is_known, np.arange(len(samples))[:, None], is_known.argmax(axis=0))
        )
        phasor = np.take_along_axis(samples.phasor, latest[:, None], axis=0)
        return replace(cls.of(replace(samples, phasor=phasor), heard, epoch.switched), filled=~is_known)

    @staticmethod
    def heard_in(epoch: Epoch, meters: int) -> Flags:
        """Return [meters] whether each meter was working in that epoch."""
        return np.ones(meters, dtype=np.bool_) if epoch.blind is None else ~epoch.blind[VOLTAGE]

    def __len__(self) -> int:
        return len(self.span)

    def __getitem__(self, rows: slice | Flags | Integers) -> "Readings":
        filled = None if self.filled is None else self.filled[rows]
        return replace(self, phasor=self.phasor[rows], span=self.span[rows], filled=filled)

    @property
    def is_known(self) -> Flags:
        """[samples, meters] Where a value has been measured."""
        return np.tile(self.heard, (len(self), 1)) if self.filled is None else self.heard & ~self.filled

    @property
    def voltage(self) -> Complexes:
        """[samples, meters, phases]"""
        return self.phasor[:, VOLTAGE::2].mT

    @property
    def current(self) -> Complexes:
        return self.phasor[:, CURRENT::2].mT

    @cached_property
    def volts(self) -> Floats:
        """[meters, phases] The median magnitude of each voltage."""
        return np.asarray(np.median(np.abs(self.voltage), axis=0))

    @cached_property
    def local_current(self) -> Complexes:
        """[samples, meters, phases] Each current at its angle to its own voltage, free of clock errors."""
        return np.asarray(self.current * np.exp(-1j * np.angle(self.voltage)))

    @cached_property
    def followed(self) -> Integers:
        """The indices of the samples that the next sample follows without a gap."""
        return np.flatnonzero(np.abs(self.span[1:, 0] - self.span[:-1, 1]) < 1e-3)

    def steps(self, values: NDArray[Number]) -> NDArray[Number]:
        """Return the changes in `values` [samples, ...] from one sample to the next, except across gaps."""
        return np.asarray(values[self.followed + 1] - values[self.followed])


def spread(values: NDArray[np.inexact], kept: float = 0.97) -> Floats:
    """Return the root mean square along the first axis, with the squares capped at their quantile `kept`."""
    squares = np.abs(values) ** 2
    return np.asarray(np.sqrt(np.mean(np.minimum(squares, np.quantile(squares, kept, axis=0)), axis=0)))
