"""The daemon's stages between frames and the solver's process."""

import math

import numpy as np

from streamid.averaging.averager import Averager
from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.ingest.frames import Frames
from streamid.window.rolling import Window


class Pipeline:
    """Knows no clock but the data's, so a replay at any speed behaves like the live feed."""

    def __init__(self, config: Config) -> None:
        self.window = Window.of(config)
        self.averager = Averager(config, self.window.holds)
        self.closed = self.gaps = self.steps_back = 0
        self.last_leap = 0.0, 0.0
        """The end of the sample before the latest of those, and the start of the one after it."""
        self.unchecked = False
        """Set by each new sample. Whoever checks it clears it."""
        self.estimate_due = False
        """Set every `every_minutes`, counted from the first sample. Whoever estimates clears it."""
        self._period = 60 * config.estimator.every_minutes
        self._origin = 0.0
        self._periods = 0

    def add(self, frames: Frames) -> None:
        self._append(self.averager.add(frames))

    def resume(self, frames: Frames) -> None:
        """Once the window has the samples of an earlier run, with the frames that were then pending."""
        if span := self.window.span:
            self._origin, self.unchecked, self.estimate_due = span[1], True, True
        self._append(self.averager.resume(span[1] if span else None, frames))

    def _append(self, samples: Samples) -> None:
        if not len(samples):
            return
        if not self.window.total:
            self._origin = samples.span[0, 0]
        self._count_leaps(samples)
        self.window.append(samples)
        self.closed += len(samples)
        self.unchecked = True
        # The allowance is for periods such as 0.1 minutes, which binary cannot hold.
        periods = math.floor((samples.span[-1, 1] - self._origin) / self._period + 1e-6)
        self.estimate_due |= periods != self._periods
        self._periods = periods

    def _count_leaps(self, samples: Samples) -> None:
        starts, span = samples.span[:, 0], self.window.span
        ends = np.r_[span[1] if span else starts[0], samples.span[:-1, 1]]
        for k in np.flatnonzero(np.abs(starts - ends) > 1e-3):
            self.gaps += bool(starts[k] > ends[k])
            self.steps_back += bool(starts[k] < ends[k])
            self.last_leap = float(ends[k]), float(starts[k])
