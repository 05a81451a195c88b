"""A summary of samples whose size does not depend on their number.

With the noise pooled over the window, the likelihood depends on the samples only through the sums
of their products. The rows of R, in a QR factorisation of the samples, have the same sums. Forming
the sums themselves would square the condition number, and the noise is 10⁻⁶ of the voltage.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from streamid.arrays import CPU, Array, Device, Floats
from streamid.averaging.samples import Samples
from streamid.compute.linalg import triangular_factor, updated_factor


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

    def on(self, device: Device) -> "Summary":
        """For one that is on the host."""
        return replace(self, rows=device.put(self.rows))


def summarise(samples: Samples, device: Device = CPU) -> Summary:
    table = _tabulated(samples, device)
    return replace(table, rows=triangular_factor(table.rows))


def extend(summary: Summary | None, samples: Samples, device: Device) -> Summary | None:
    """With these samples too."""
    if not len(samples):
        return summary
    if summary is None:
        return summarise(samples, device)
    return _joined(summary, _tabulated(samples, device), triangular=False)


def merge(summaries: Iterable[Summary | None]) -> Summary | None:
    """The summary of all their samples together."""
    filled = [summary for summary in summaries if summary]
    return reduce(partial(_joined, triangular=True), filled) if filled else None


def tabulate(samples: Samples, device: Device = CPU) -> Array:
    """[samples, 4 phases buses + 1] With the columns and the weights of a summary."""
    count = len(samples)
    parts = np.stack([samples.phasor.real, samples.phasor.imag], axis=2).reshape(count, -1)
    return device.put(np.sqrt(samples.frames)[:, None] * np.column_stack([np.ones(count), parts]))


def _tabulated(samples: Samples, device: Device) -> Summary:
    """Not yet triangular."""
    return Summary(
        rows=tabulate(samples, device),
        covariance=np.einsum("s,s...->...", samples.frames, samples.covariance) / len(samples),
        samples=len(samples),
        start=float(samples.span.min()),
        end=float(samples.span.max()),
    )


def _joined(first: Summary, second: Summary, *, triangular: bool) -> Summary:
    counts = first.samples, second.samples
    return Summary(
        rows=updated_factor(first.rows, second.rows, triangular=triangular),
        covariance=np.average([first.covariance, second.covariance], axis=0, weights=counts),
        samples=sum(counts),
        start=min(first.start, second.start),
        end=max(first.end, second.end),
    )
