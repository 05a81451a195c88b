"""A summary of samples whose size does not depend on their number.

With the noise pooled over the window, the likelihood depends on the samples only through the sums
of their products. The rows of R, in a QR factorisation of the samples, have the same sums. Forming
the sums themselves would square the condition number, and the noise is 10⁻⁶ of the voltage.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamid.arrays import CPU, Array, Device, Floats, namespace
from streamid.averaging.samples import Samples
from streamid.linalg import triangular_factor


@dataclass(frozen=True)
class Summary:
    rows: Array
    """[rows, 4 phases buses + 1] Upper triangular, on the device.

    The columns are 1, and then Re V, Im V, Re I and Im I of each phase in turn. Each sample is weighted
    by the root of its frame count, so each has the noise of one frame. The first row holds the means,
    and the others summarise the centred samples.
    """
    covariance: Floats
    """[2 phases, buses, 2, 3] The noise of one frame, averaged over the samples; laid out as in `Samples`."""
    samples: int
    start: float
    end: float


def summarise(samples: Samples, device: Device = CPU) -> Summary:
    return merge([tabulate(samples, device)])


def tabulate(samples: Samples, device: Device = CPU) -> Summary:
    """With a row for each sample: not yet triangular, and fit only to be merged."""
    count = len(samples)
    parts = np.stack([samples.phasor.real, samples.phasor.imag], axis=2).reshape(count, -1)
    table = np.sqrt(samples.frames)[:, None] * np.column_stack([np.ones(count), parts])
    return Summary(
        rows=device.put(table),
        covariance=np.tensordot(samples.frames, samples.covariance, axes=1) / count,
        samples=count,
        start=float(samples.span.min()),
        end=float(samples.span.max()),
    )


def merge(summaries: Sequence[Summary]) -> Summary:
    """The summary of all their samples together."""
    counts = [summary.samples for summary in summaries]
    xp = namespace(summaries[0].rows)
    return Summary(
        rows=triangular_factor(xp.concat([summary.rows for summary in summaries], axis=0)),
        covariance=np.average([summary.covariance for summary in summaries], axis=0, weights=counts),
        samples=sum(counts),
        start=min(summary.start for summary in summaries),
        end=max(summary.end for summary in summaries),
    )
