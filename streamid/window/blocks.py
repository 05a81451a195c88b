"""Keeps a summary up to date as the window rolls, without ever subtracting a sample.

The core is a summary of all but the oldest few samples, and takes in the new ones. When the window's start
reaches it, it is merged afresh from the summaries of blocks of samples. So an estimate reads few samples
again, and at worst one block.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamid.arrays import Device, Integers
from streamid.averaging.samples import Samples
from streamid.window.summary import Summary, extend, merge

Read = Callable[[int, int], Samples]
"""Those of the samples in a range of numbers that are to be summarised."""

_STRIDES = 8
"""Of the core, through one block."""
_FEWEST_BLOCKS = 3
_AT_ONCE = 1024
"""Samples, which are copied several times on their way."""


class _Stretch(NamedTuple):
    start: int
    stop: int
    summary: Summary | None = None


class Blocks:
    def __init__(self, size: int, device: Device, *, offbeat: bool = False) -> None:
        """Of two that roll together, one should be `offbeat`, so that no estimate merges both."""
        self._size, self._stride, self._device = size, size // _STRIDES, device
        self._offset = offbeat * self._stride // 2
        self._blocks: dict[int, _Stretch] = {}
        self._core: _Stretch | None = None

    def forget(self, numbers: Integers) -> None:
        """These samples have changed."""

        def holds(stretch: _Stretch) -> bool:
            return bool(np.any((stretch.start <= numbers) & (numbers < stretch.stop)))

        self._blocks = {start: block for start, block in self._blocks.items() if not holds(block)}
        self._core = None if self._core is None or holds(self._core) else self._core

    def summary(self, read: Read, start: int, stop: int) -> Summary | None:
        """`start` may not go back."""
        if self._core and self._core.stop > stop:
            self.forget(np.arange(stop, self._core.stop))
        if self._core is None or self._core.start < start:
            ahead = _rounded_up(start - self._offset, self._stride) + self._offset
            self._core = self._merged(read, min(ahead, stop), stop)
        self._core = core = self._grown(read, self._core, stop)
        return self._extended(core.summary, read, start, core.start)

    def _merged(self, read: Read, start: int, stop: int) -> _Stretch:
        size, first = self._size, _rounded_up(start, self._size)
        if stop - start < _FEWEST_BLOCKS * size:  # their summaries would take much room, and save little
            return _Stretch(start, stop, self._extended(None, read, start, stop))
        self._blocks = {
            at: self._grown(read, self._blocks.get(at, _Stretch(at, at)), min(at + size, stop))
            for at in range(first, stop, size)
        }
        blocks = merge(block.summary for block in self._blocks.values())
        return _Stretch(start, stop, self._extended(blocks, read, start, min(first, stop)))

    def _grown(self, read: Read, stretch: _Stretch, stop: int) -> _Stretch:
        return _Stretch(stretch.start, stop, self._extended(stretch.summary, read, stretch.stop, stop))

    def _extended(self, summary: Summary | None, read: Read, start: int, stop: int) -> Summary | None:
        for first in range(start, stop, _AT_ONCE):
            summary = extend(summary, read(first, min(first + _AT_ONCE, stop)), self._device)
        return summary


def _rounded_up(number: int, step: int) -> int:
    return -(-number // step) * step
