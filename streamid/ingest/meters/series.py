"""One quantity of one meter through time, as a mean over each of that meter's intervals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats

_SAME_INSTANT = 0.1
"""Two times are the same if they differ by less than this share of the meter's interval."""
_MAX_STEP_RATIO = 10
"""A register has been reset, or its meter replaced, if it steps by this many times its largest usual step."""


class Series(NamedTuple):
    start: Floats
    """[readings] In Unix seconds, ascending."""
    value: Floats
    """[readings] In volts, watts or vars. None is missing."""
    seconds: float
    """The length of the meter's usual interval."""

    def means(self, edges: Floats) -> tuple[Floats, Floats]:
        """Return the mean between each two of these times, and the share of that span which is covered."""
        if not len(self.start):
            return np.zeros(len(edges) - 1), np.zeros(len(edges) - 1)
        end = np.minimum(self.start + self.seconds, np.r_[self.start[1:], np.inf])
        knots, level = np.column_stack([self.start, end]).ravel() - edges[0], float(self.value[0])
        covered, total = (
            np.diff(np.interp(edges - edges[0], knots, np.repeat(np.r_[0, np.cumsum(amounts)], 2)[1:-1]))
            for amounts in (end - self.start, (end - self.start) * (self.value - level))
        )
        return level + total / np.maximum(covered, 1e-9), covered / np.diff(edges)


def in_order(time: Floats, value: Floats, folds: Callable[[float], Sequence[float]]) -> tuple[Series, int]:
    """Return the readings as a series, and how many are left out since they repeat a time with another value.

    `folds` gives the instants that the clock on the wall shows alike with a given one. There are two in the
    hour that comes twice when summer time ends, and a file's first reading for such a time is the earlier.
    """
    is_given = np.isfinite(value)
    time, value = time[is_given], value[is_given]
    if np.any(np.diff(time) <= 0):
        order = np.argsort(time, kind="stable")
        for first, second in (order[k : k + 2] for k in np.flatnonzero(np.diff(time[order]) == 0).tolist()):
            if len(instants := folds(float(time[first]))) == 2 and not np.isin(instants, time).all():
                time[[first, second]] = instants
        order = np.argsort(time, kind="stable")
        time, value = time[order], value[order]
    is_new = np.diff(time, prepend=-np.inf) > 0
    conflicts = np.count_nonzero(value != value[is_new][np.cumsum(is_new) - 1])
    return Series(time[is_new], value[is_new], _usual_interval(time[is_new])), int(conflicts)


def _usual_interval(time: Floats) -> float:
    """Return the commonest step of these times, in whole seconds if it is as long as one."""
    steps = np.diff(time)
    lengths, counts = np.unique(np.where(steps < 1, steps.round(3), steps.round()), return_counts=True)
    return float(lengths[counts.argmax()]) if len(steps) else 0.0


def steps_of_register(register: Series) -> tuple[Series, int]:
    """Return what a register has counted in each interval, and how many steps are left out as its resets.

    A register that falls has rolled over at the next power of ten, if that makes its step a usual one.
    """
    steps, before = np.diff(register.value), register.value[:-1]
    is_whole = np.abs(np.diff(register.start) - register.seconds) < _SAME_INSTANT * register.seconds
    rising = steps[is_whole & (steps > 0)]
    limit = _MAX_STEP_RATIO * np.quantile(rising, 0.99) if len(rising) else np.inf
    steps = np.where(steps < 0, steps + 10 ** np.ceil(np.log10(np.maximum(before, 1))), steps)
    is_kept = is_whole & (steps <= limit)
    kept = Series(register.start[:-1][is_kept], steps[is_kept], register.seconds)
    return kept, int(np.count_nonzero(is_whole & ~is_kept))


def sum_of(parts: Sequence[Series]) -> Series:
    """Return the sum of series such as import and export, in the intervals for which all are known.

    A series that is absent from most intervals is taken to be written only when it is not zero.
    """
    if len(parts) == 1:
        return parts[0]
    start = np.unique(np.concatenate([part.start for part in parts]))
    total = np.zeros(len(start))
    for part in parts:
        values = np.full(len(start), np.nan if 2 * len(part.start) > len(start) else 0.0)
        values[np.searchsorted(start, part.start)] = part.value
        total += values
    longest = max(parts, key=lambda part: len(part.start))
    return Series(start[np.isfinite(total)], total[np.isfinite(total)], longest.seconds)
