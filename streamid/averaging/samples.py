"""Samples: frames averaged over a span of time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamid.arrays import Complexes, Flags, Floats, Integers

VOLTAGE, CURRENT = 0, 1
MAGNITUDE, ANGLE = 0, 1
DEAD_VOLTS, LIVE_VOLTS = 10.0, 30.0
"""A meter's noise floor is below the first, and the lowest voltage of any supply is above the second."""


@dataclass(frozen=True)
class Samples:
    """Means of all buses over the same instants, with the common rotation taken out."""

    span: Floats
    """[samples, 2] Start and end, in Unix seconds."""
    frames: Floats
    """[samples] How many instants were averaged."""
    count: NDArray[np.int32]
    """[samples, buses] How many of them the bus measured; the rest were bridged. 0 where it has no mean."""
    phasor: Complexes
    """[samples, 2 phases, buses] Volts and amperes, of each phase in turn."""
    covariance: NDArray[np.float32]
    """[samples, 2 phases, buses, 2, 3] The noise of each mean, by cause: MAGNITUDE, then ANGLE.

    The last axis is var(re), cov(re, im), var(im). The magnitude's part is for a noise of 1 V or
    1 A, since a rating may be known only from later data. `total_covariance` adds the two.
    """

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, rows: slice | Integers) -> "Samples":
        return Samples(*(column[rows] for column in self._columns()))

    def __setitem__(self, rows: slice | Integers, samples: "Samples") -> None:
        for column, values in zip(self._columns(), samples._columns(), strict=True):
            column[rows] = values

    def among(self, buses: Integers) -> "Samples":
        if np.array_equal(buses, np.arange(self.count.shape[1])):
            return self
        return Samples(
            self.span,
            self.frames,
            self.count[:, buses],
            self.phasor[:, :, buses],
            self.covariance[:, :, buses],
        )

    def spread(self, places: Integers, buses: int) -> "Samples":
        """With its buses at these places among that many. The others have no mean."""
        wide = Samples.zeros(len(self), buses, self.phasor.shape[1] // 2)
        wide.span[:], wide.frames[:], wide.count[:, places] = self.span, self.frames, self.count
        wide.phasor[:, :, places], wide.covariance[:, :, places] = self.phasor, self.covariance
        return wide

    @property
    def dead(self) -> Flags:
        """[samples, buses] Where a bus reports, and has no voltage at all. See `tracking/outages.py`."""
        return np.asarray((self.count > 0) & ~self.phasor[:, VOLTAGE::2].any(axis=1))

    def without(self, buses: Flags) -> "Samples":
        """Return a copy in which these buses have no mean, as if they had sent no frames."""
        kept = np.flatnonzero(~buses)
        return self.among(kept).spread(kept, len(buses))

    def times(self, factors: Complexes) -> "Samples":
        """With the phasors multiplied by these, which broadcast against them, and their noise to match."""
        factors, covariance = np.broadcast_to(factors, self.phasor.shape)[..., None], self.covariance
        size = (covariance[..., 0] + covariance[..., 2]) / 2
        skew = (covariance[..., 0] - size + 1j * covariance[..., 1]) * np.exp(2j * np.angle(factors))
        covariance = np.stack([size + skew.real, skew.imag, size - skew.real], axis=-1).astype(np.float32)
        covariance[..., ANGLE, :] *= np.abs(factors) ** 2
        return replace(self, phasor=self.phasor * factors[..., 0], covariance=covariance)

    def steps(self) -> "Samples":
        """The change from each sample to the next, which obeys I = Y V too."""
        before, after = self[:-1], self[1:]
        return Samples(
            span=np.column_stack([before.span[:, 0], after.span[:, 1]]),
            frames=1 / (1 / before.frames + 1 / after.frames),
            count=np.minimum(before.count, after.count),
            phasor=after.phasor - before.phasor,
            covariance=after.covariance + before.covariance,
        )

    def _columns(self) -> list[NDArray[Any]]:
        return [getattr(self, field.name) for field in fields(self)]

    @classmethod
    def zeros(cls, samples: int, buses: int, phases: int) -> "Samples":
        return cls(
            span=np.zeros((samples, 2)),
            frames=np.zeros(samples),
            count=np.zeros((samples, buses), dtype=np.int32),
            phasor=np.zeros((samples, 2 * phases, buses), dtype=np.complex128),
            covariance=np.zeros((samples, 2 * phases, buses, 2, 3), dtype=np.float32),
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Samples"]) -> "Samples":
        return cls(*map(np.concatenate, zip(*(part._columns() for part in parts), strict=True)))


def total_covariance(by_cause: Floats, weights: Floats) -> Floats:
    """[..., 2, 3] to [..., 3], given the weight [..., 2] of each cause, as `Channels.weights` has it."""
    return np.asarray(np.sum(weights[..., None] * by_cause, axis=-2))
