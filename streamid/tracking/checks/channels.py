"""Samples as the checks see them, and as a faulty sensor's are mended."""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Flags, Integers, to_host
from streamid.averaging.samples import ANGLE, CURRENT, VOLTAGE, Samples
from streamid.estimation.metering import sequences
from streamid.estimation.solver.algebra import as_complex
from streamid.window.summary import Summary


@dataclass(frozen=True)
class View:
    """One phase, or the positive sequence of three. A fault in any phase shows in that."""

    sequence: int | None

    @classmethod
    def of(cls, samples: Samples) -> "View":
        if samples.phasor.shape[1] == 2:
            return cls(None)
        sizes = {s: np.abs(cls(s).rows(samples)).sum() for s in (sequences.POSITIVE, sequences.NEGATIVE)}
        return cls(max(sizes, key=sizes.__getitem__))

    def rows(self, samples: Samples) -> Complexes:
        """[samples, 2 buses]"""
        phasor = samples.phasor if self.sequence is None else sequences.phasors(samples, self.sequence)
        return np.asarray(
            np.sqrt(samples.frames)[:, None] * phasor.reshape(len(samples), 2 * phasor.shape[2])
        )

    def summary_rows(self, summary: Summary) -> Complexes:
        summary = summary if self.sequence is None else sequences.component(summary, self.sequence)
        return np.hstack([as_complex(half) for half in np.hsplit(to_host(summary.rows)[:, 1:], 2)])


@dataclass(frozen=True)
class Repair:
    """Of a sensor that has been wrong in the same way from the start."""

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
        count, phases = len(samples), samples.phasor.shape[1] // 2
        mended = replace(samples, phasor=samples.phasor.copy(), covariance=samples.covariance.copy())
        phasor = mended.phasor.reshape(count, phases, 2, -1)[..., self.bus]
        covariance = mended.covariance.reshape(count, phases, 2, -1, 2, 3)[:, :, :, self.bus]
        if self.order:
            order: Integers = np.argsort(self.order) if undo else np.array(self.order)
            phasor[:], covariance[:] = phasor[:, order], covariance[:, order]
        factor = np.ones((phases, 2), dtype=np.complex128)
        factor[self.phase] = np.array(self.factor) ** (-1 if undo else 1)
        phasor *= factor
        size = (covariance[..., 0] + covariance[..., 2]) / 2
        skew = (covariance[..., 0] - size + 1j * covariance[..., 1]) * np.exp(2j * np.angle(factor))[
            ..., None
        ]
        covariance[:] = np.stack([size + skew.real, skew.imag, size - skew.real], axis=-1)
        covariance[..., ANGLE, :] *= np.abs(factor)[..., None] ** 2
        return mended


def covered(samples: Samples, blind: Flags) -> Samples:
    """With harmless values in the channels [2, buses] that are out: the mean voltage, and no current."""
    if not blind.any():
        return samples
    phasor, covariance = samples.phasor.copy(), samples.covariance.copy()
    volts, good = phasor[:, VOLTAGE::2], int(np.flatnonzero(~blind.any(axis=0))[0])
    volts[..., blind[VOLTAGE]] = volts[..., ~blind[VOLTAGE]].mean(axis=-1, keepdims=True)
    phasor[:, CURRENT::2][..., blind[CURRENT]] = 0
    covariance[:, :, blind.any(axis=0)] = covariance[:, :, [good]]
    return replace(samples, phasor=phasor, covariance=covariance)
