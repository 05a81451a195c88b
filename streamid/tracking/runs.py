"""A run: samples that misfit the model one after another, until their cause is known."""

from collections import deque

import numpy as np

from streamid.arrays import Integers
from streamid.averaging.samples import Samples
from streamid.tracking.context import Context
from streamid.tracking.sensors.health import PERSISTENT
from streamid.tracking.states import BAD

_KEPT_FOR_A_BUS, _KEPT_BESIDES = 4, 120
"""How many of a run's samples are remembered. That is twice what the first model of a new grid needs."""


class Run:
    """Consecutive samples that misfit. Its length also counts those that have left the window."""

    def __init__(self, context: Context, start: float) -> None:
        self._context, self._length = context, 0
        self._numbers = deque[int](maxlen=_KEPT_FOR_A_BUS * len(context.buses) + _KEPT_BESIDES)
        self.start = start
        """The start of its first sample, in Unix seconds."""
        self.is_announced = False
        """Whether it has been reported as a change in the grid."""

    def __len__(self) -> int:
        return self._length

    @property
    def numbers(self) -> Integers:
        """The numbers of its samples that the window still holds."""
        numbers = np.array(self._numbers, dtype=np.int64)
        return numbers[numbers >= self._context.window.oldest]

    @property
    def latest(self) -> Samples:
        """Its last few samples. The first may have been cut by the change, or the grid changed again."""
        return self._context.window[self.numbers[-PERSISTENT:]]

    def add(self, number: int) -> None:
        self._numbers.append(number)
        self._length += 1

    def announce(self) -> None:
        """Report that the grid has changed, before it is known how."""
        self.is_announced = True
        self._context.journal.report_change(self.start)

    def discard(self) -> None:
        """Mark its samples as bad data."""
        self._context.window.relabel(self.numbers, BAD)
