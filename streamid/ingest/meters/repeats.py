"""Finds the channels that repeat one value: stuck ones, and those that report only beyond a deadband."""

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.ingest.meters.series import Series

_LONGEST_HOLD_SECONDS, _STUCK_RATIO = 6 * 3600, 50
"""A value counts as stuck after this many seconds, or this many times its channel's usual run of repeats."""
_MIN_VOLTAGES, _MIN_POWERS = 12, 96
"""The fewest equal readings in a row that can count as a stuck voltage, and as a stuck power.

Power needs more, since an empty home can draw the same for most of a day.
"""
_MIN_REPEATED_SHARE, _DEADBAND_OVER_RESOLUTION = 0.3, 4
"""A channel reports by exception if it often repeats, and yet its changes are far above its resolution.

Rounding to whole volts repeats values too, but then most changes are a single step.
"""


def without_stuck_runs(series: Series, *, is_voltage: bool) -> Series:
    """Return the series without the runs of one value that are too long to be true. Zero is never stuck."""
    if not len(lengths := _run_lengths(series.value)):
        return series
    usual = np.minimum(lengths, np.quantile(lengths, 0.99, method="lower")).mean()
    limit = min(_STUCK_RATIO * usual, _LONGEST_HOLD_SECONDS / (series.seconds or 1))
    limit = max(limit, _MIN_VOLTAGES if is_voltage else _MIN_POWERS)
    is_kept = np.repeat(lengths <= limit, lengths) | (series.value == 0)
    return series if is_kept.all() else Series(series.start[is_kept], series.value[is_kept], series.seconds)


def usual_hold_seconds(series: Series) -> float:
    """Return how long a channel that reports by exception holds a value on average, or 0 for any other."""
    steps = np.abs(np.diff(series.value))
    if not steps.any() or np.mean(steps == 0) < _MIN_REPEATED_SHARE:
        return 0.0
    resolution = np.median(np.diff(np.unique(series.value)))
    is_by_exception = np.median(steps[steps > 0]) > _DEADBAND_OVER_RESOLUTION * resolution
    return float(series.seconds * len(steps) / np.count_nonzero(steps)) if is_by_exception else 0.0


def _run_lengths(values: Floats) -> Integers:
    return np.diff(np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan)))
