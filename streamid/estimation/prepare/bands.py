"""Splits a series of samples by time scale, with Haar's wavelets.

Each two neighbouring samples give their difference and their mean. The means are split again, and so on,
until only the mean of all samples is left. The transform is orthogonal, so white noise stays white, and a fit
to all the differences and that last mean is the fit to the samples. Drift, and the daily shape that loads
share, fall mostly into the slow differences, which can then be given less weight.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Device, Floats


class Scale(IntEnum):
    """The bands of rows. Each band gets a separate weight in the fit."""

    FAST = 0
    MEDIUM = 1
    SLOW = 2
    COMMON = 3
    """The changes that all loads share, of whatever speed."""
    MEAN = 4


TIME_SCALES = Scale.FAST, Scale.MEDIUM, Scale.SLOW
_LAST_LEVEL = {Scale.FAST: 2, Scale.MEDIUM: 5, Scale.SLOW: 64}
"""The differences of level k are taken within blocks of 2^k samples."""
BLOCK_SAMPLES: int = 2 ** _LAST_LEVEL[Scale.MEDIUM]
"""Each fast or medium difference lies inside one block of this length."""


class Differences(NamedTuple):
    rows: Array
    """[rows, columns] Each row has the noise of one frame, if the samples' noise is white."""
    place: Floats
    """[rows] The middle of each row's block, counted in samples."""


def lead_of(span: Floats) -> int:
    """Return how many samples of its block precede the first of these, if the blocks are fixed in time.

    With fixed blocks, a window that rolls on keeps the rows that it had, and its estimate moves smoothly.
    """
    return round(float(span[0, 0] / (span[0, 1] - span[0, 0]))) % BLOCK_SAMPLES


def split(table: Array, frames: Floats, lead: int = 0) -> dict[Scale, Differences]:
    """Return the rows of each time scale that has any, and the mean.

    `table` is [samples, columns], and `lead` is as `lead_of` gives it.
    """
    xp, parts = Device.of(table).xp, dict[Scale, list[Differences]]()
    for level, differences in enumerate(_levels(table, frames, lead), 1):
        if len(differences.place):
            parts.setdefault(next(s for s in TIME_SCALES if level <= _LAST_LEVEL[s]), []).append(differences)
    bands = {
        scale: Differences(
            xp.concat([part.rows for part in levels]), np.concatenate([part.place for part in levels])
        )
        for scale, levels in parts.items()
    }
    mean = _as_column(frames / np.sqrt(frames.sum()), table).T @ table
    return bands | {Scale.MEAN: Differences(mean, np.array([len(frames) / 2]))}


def _levels(table: Array, frames: Floats, lead: int) -> Iterator[Differences]:
    """Yield the differences of one level after another. An odd row at either end waits for the next level."""
    xp, place = Device.of(table).xp, np.arange(len(frames), dtype=np.float64)
    while (count := len(frames)) > 1:
        start, lead = lead % 2, lead // 2
        stop = count - (count - start) % 2
        left, right = slice(start, stop, 2), slice(start + 1, stop, 2)
        first, second = frames[left], frames[right]
        step, share = table[right, :] - table[left, :], second / (first + second)
        middle = (place[left] + place[right]) / 2
        yield Differences(step * _as_column(np.sqrt(first * share), table), middle)
        means = table[left, :] + step * _as_column(share, table)
        table = xp.concat([table[:start, :], means, table[stop:, :]]) if stop - start < count else means
        frames, place = (
            np.r_[frames[:start], first + second, frames[stop:]],
            np.r_[place[:start], middle, place[stop:]],
        )


def _as_column(values: Floats, like: Array) -> Array:
    """Return [rows, 1] the values as a column, on the device of `like` and with its dtype."""
    device = Device.of(like)
    return device.xp.astype(device.put(values[:, None]), like.dtype)
