"""Turns samples into the rows that the linear relations are learned from, and checked on."""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Flags, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.circuit.modes import NEGATIVE, POSITIVE
from streamid.estimation.propose.search.cleaning import sequences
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
        sizes = {s: np.abs(cls(s).rows(samples)).sum() for s in (POSITIVE, NEGATIVE)}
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
