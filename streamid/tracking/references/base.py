"""What the tracker asks of the model that it holds each sample against.

A reference is made from the samples alone, and is remade after set numbers of samples. So what it finds does
not depend on when estimates are made, or on how the samples are batched.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from streamid.arrays import Device, Flags, Integers
from streamid.averaging.samples import Samples
from streamid.circuit.circuit import Pair
from streamid.config.schema import Config
from streamid.estimate import Estimate, Event, Note
from streamid.estimation.estimator import Outcome, WarmStart, estimate
from streamid.estimation.prepare.history import History
from streamid.tracking.context import Context
from streamid.tracking.epochs import history_of
from streamid.tracking.states import INCOMPLETE, SUPERSEDED, State


class Reference(ABC):
    """A model of the samples that the grid gives in its present state."""

    needs_every_meter: ClassVar[bool] = True
    """Whether a sample can be checked only if every meter that is not known to be silent is in it."""
    takes_dead_buses: ClassVar[bool] = True
    """Whether it can check a sample in which some buses are dead. If not, those count as silent."""

    def __init__(self, context: Context) -> None:
        self.context, self.warm_start = context, WarmStart()
        self.inherited: tuple[Integers, Flags] | None = None
        """The samples from before some meters joined, and those meters' channels, until they are checked."""

    # Samples.

    @abstractmethod
    def corrected(self, samples: Samples) -> Samples:
        """Return the samples with what is known of their meters put right, such as the labels of phases."""

    @abstractmethod
    def as_sent(self, samples: Samples) -> Samples:
        """Undo those corrections."""

    def missing_in(self, sample: Samples) -> Flags:
        """Return [buses] the meters that have no usable value in this new sample."""
        return np.asarray(sample.count[0] == 0)

    def survey(self, number: int) -> None:  # noqa: B027
        """Learn from a sample that has joined the window and has not been checked yet."""

    def append(self, samples: Samples) -> None:
        """Add these samples to the window, as evidence for the present state."""
        self.context.append(samples)

    def accept(self, numbers: Integers) -> None:
        """Make these samples of the window evidence for the present state."""
        self.context.accept(numbers)

    # Checks.

    @property
    @abstractmethod
    def is_founded(self) -> bool:
        """Whether it has had enough samples to check any."""

    @abstractmethod
    def count_routine(self, samples: Samples) -> int:
        """Return how many of the leading samples plainly fit. The tracker then appends those."""

    @abstractmethod
    def fits(self, sample: Samples) -> bool:
        """Return whether the window's last sample, which was not routine, fits all the same."""

    def explains(self, samples: Samples, state: State) -> bool:
        """Return whether all these samples fit that state of the grid. False if it cannot tell."""
        return False

    def fits_with(self, sample: Samples, channels: Flags) -> bool:
        """Return whether the sample still fits if these channels [2, buses] are put back in service."""
        return False

    def interrupt(self) -> None:  # noqa: B027
        """Take note that the next sample does not follow the last that was checked, as after an outage."""

    def distrust_clocks(self) -> None:  # noqa: B027
        """Forget what rests on the clocks that have just been found to be poor."""

    def wiring(self) -> list[Pair]:
        """Return the pairs of metered buses that single lines are known to join."""
        return []

    # Estimates.

    @property
    def config(self) -> Config:
        """The configuration for an estimate, with what has been found out about the meters."""
        return self.context.config

    def history(self) -> History | None:
        """Return the window's samples, sorted for an estimate, or None if none can be used."""
        history = history_of(self.context, needs_every_meter=self.needs_every_meter)
        return history and self._described(history)

    def estimate(self, history: History, config: Config, device: Device) -> Outcome:
        start = self._start_for(history)
        self.warm_start = WarmStart()  # a failure leaves no start behind
        outcome = estimate(history, config, start, device)
        self.warm_start = outcome.warm_start
        return outcome

    def release(self, device: Device) -> None:
        """Drop all that is kept on a device which has failed."""
        self.context.window.release(device)

    def notes(self) -> Iterator[Note]:
        return iter(())

    def _described(self, history: History) -> History:
        """Return the history with what this reference has found out besides."""
        return history

    def _start_for(self, history: History) -> WarmStart:
        return self.warm_start

    # Restarts, and meters that join.

    def recall(self, samples: Samples, events: Sequence[Event], last: Estimate | None) -> None:  # noqa: B027
        """Expect these samples, which an earlier run has checked, and take what it can from that run."""

    def adopt(self, events: Sequence[Event], last: Estimate | None, start: float, end: float) -> None:  # noqa: B027
        """Take the switchings of the samples from `start` to `end` as these events report them."""

    def settled_samples(self, but_last: int) -> Samples:
        """Return the samples that a model with more meters may inherit."""
        window = self.context.window
        return window[np.arange(window.oldest, window.total - but_last)]

    def inherit(self, samples: Samples) -> None:
        """Take the samples of a model that lacked some meters. They are checked when this one is founded."""
        window = self.context.window
        joining, numbers = ~samples.count.any(axis=0), window.total + np.arange(len(samples))
        is_complete = np.all((samples.count > 0) & ~samples.dead | joining, axis=1)
        window.append(samples, SUPERSEDED)
        window.relabel(numbers[~is_complete], INCOMPLETE)
        self.inherited = numbers[is_complete], np.tile(joining, (2, 1))
