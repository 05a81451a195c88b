"""The daemon's stages between frames and the solver's process."""

from streamid.averaging.averager import Averager
from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.ingest.frames import Frames
from streamid.window.rolling import Window


class Pipeline:
    """Knows no clock but the data's, so a replay at any speed behaves like the live feed."""

    def __init__(self, config: Config) -> None:
        self.averager = Averager(config)
        self.window = Window.of(config)
        self.unchecked = False
        """Set by each new sample. Whoever checks it clears it."""
        self.estimate_due = False
        """Set every `every_minutes`, counted from the first sample. Whoever estimates clears it."""
        self._period = 60 * config.estimator.every_minutes
        self._origin = 0.0
        self._periods = 0

    def add(self, frames: Frames) -> None:
        self._append(self.averager.add(frames))

    def finish(self) -> None:
        """No more frames will come."""
        self._append(self.averager.finish())

    def _append(self, samples: Samples) -> None:
        if not len(samples):
            return
        if not self.window.total:
            self._origin = samples.span[0, 0]
        self.window.append(samples)
        self.unchecked = True
        # The allowance is for periods such as 0.1 minutes, which binary cannot hold.
        periods = int((samples.span[-1, 1] - self._origin) / self._period + 1e-6)
        self.estimate_due |= periods > self._periods
        self._periods = periods
