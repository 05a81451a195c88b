"""The samples of one epoch as a table with a column for each channel."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, to_host
from streamid.averaging.samples import DEAD_VOLTS, VOLTAGE, Samples
from streamid.estimation.solver.algebra import as_complex
from streamid.metering.meters import Metering
from streamid.window.summary import Summary

_MAX_GAP_SAMPLES = 5
"""A meter that is silent for longer is taken to be out of service, and its values are not filled in."""


def bridged(is_heard: Flags) -> Flags:
    """Return [samples, meters] where each meter is heard, or is silent only for a short gap."""
    if is_heard.all():
        return is_heard.copy()
    places = np.arange(len(is_heard), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(is_heard, places, -1))
    after = np.minimum.accumulate(np.where(is_heard, places, len(is_heard))[::-1])[::-1]
    return np.asarray((after - before <= _MAX_GAP_SAMPLES + 1) & is_heard.any(axis=0))


@dataclass(frozen=True, eq=False)
class SampleTable:
    """One row for each sample, in the order of time."""

    values: Complexes
    """[samples, channels] Volts and amperes. A missing value is zero."""
    is_missing: Flags
    """[samples, channels]"""
    frames: Floats
    """[samples]"""
    span: Floats
    """[samples, 2] Start and end, in Unix seconds."""

    @classmethod
    def of(cls, samples: Samples, metering: Metering) -> "SampleTable":
        is_silent = (samples.count == 0) | (np.abs(samples.phasor[:, VOLTAGE::2]).max(axis=1) < DEAD_VOLTS)
        # Voltages in the wrong unit are low throughout, and the checks name that.
        is_missing = (is_silent & ~(is_silent & (samples.count > 0)).all(axis=0))[:, metering.pmu]
        return cls(
            np.where(is_missing, 0, cls.values_of(samples, metering)),
            is_missing,
            samples.frames,
            samples.span,
        )

    @staticmethod
    def values_of(samples: Samples, metering: Metering) -> Complexes:
        """Return [samples, channels] the volts and amperes as they were measured."""
        return np.asarray(
            samples.phasor[:, metering.sample_row, metering.pmu] * metering.of_channels(metering.factors)
        )

    def __len__(self) -> int:
        return len(self.frames)


@dataclass(frozen=True, eq=False)
class SummaryTable:
    """A few rows that have the same sums of products as the samples, each with the noise of one frame."""

    values: Complexes
    """[rows, channels] The first row holds the means, and the others summarise the centred samples."""
    frames: float
    """The number of frames in all samples together."""
    samples: int

    @classmethod
    def of(cls, summary: Summary, metering: Metering) -> "SummaryTable":
        rows, pmus = to_host(summary.rows), summary.covariance.shape[1]
        phasors = as_complex(rows[:, 1:].reshape(-1, 2 * pmus)).reshape(len(rows), -1, pmus)
        values = phasors[:, metering.sample_row, metering.pmu] * metering.of_channels(metering.factors)
        values[0] *= np.sign(rows[0, 0])
        return cls(values, float(rows[0, 0]) ** 2, summary.samples)

    def __len__(self) -> int:
        return self.samples

    def contrasted_with(self, whole: "SummaryTable") -> Complexes:
        """Return the table's rows, with its mean taken relative to that of `whole`, which contains it."""
        contrast = self.values[0] / np.sqrt(self.frames) - whole.values[0] / np.sqrt(whole.frames)
        return np.vstack(
            [contrast * np.sqrt(self.frames * whole.frames / (whole.frames - self.frames)), self.values[1:]]
        )


Table = SampleTable | SummaryTable
