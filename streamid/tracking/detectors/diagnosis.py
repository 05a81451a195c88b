"""The questions that the detectors ask about a run of samples that misfit.

Each kind of reference answers them from its own residuals. Where a reference cannot see some cause, the
answer given here stands: that it is not the cause.
"""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

from streamid.arrays import Flags, Integers
from streamid.averaging.samples import Samples
from streamid.tracking.references.base import Reference
from streamid.tracking.runs import Run
from streamid.tracking.states import State


class Finding(Enum):
    """What a detector makes of a run."""

    NOT_THIS = auto()
    WAIT = auto()
    """It may well be this, so no other cause is sought until more samples have come."""
    EXPLAINED = auto()
    """The detector has reported the cause, and has ended the run."""


class FaultySensor(NamedTuple):
    bus: int
    channels: Flags
    """[2, buses] The channels without which the run fits."""
    cause: str


class Diagnosis(ABC):
    """What one reference can tell of one run."""

    def __init__(self, reference: Reference, run: Run) -> None:
        self.reference, self.context, self.run = reference, reference.context, run

    # The course of the run.

    def add(self, number: int) -> None:
        """Take one more sample of the window into the run."""
        self.run.add(number)

    @abstractmethod
    def has_ended(self, sample: Samples) -> bool:
        """Return whether this new sample fits the present state again."""

    def end(self) -> None:
        """Close a run that has ended by itself."""
        self.run.discard()

    def resume(self, state: State, *, is_cut: bool = True) -> Finding:
        """End the run in this state, which gets those of the run's samples that fit it.

        `is_cut` says that something happened at the run's start, perhaps in the middle of a sample.
        """
        context = self.context
        context.state = context.states.seen(state)
        fitting = self._fitting(is_cut=is_cut)
        self.run.discard()
        if context.blind.any():
            context.states.keep_archive(state)
        self.reference.accept(fitting)
        return Finding.EXPLAINED

    @abstractmethod
    def _fitting(self, *, is_cut: bool) -> Integers:
        """Return the numbers of the run's samples that fit the state in which it is resumed."""

    @property
    def is_due(self) -> bool:
        """Whether causes are worth seeking at this length of the run. Each try may cost some fits."""
        return True

    def is_harmless(self) -> bool:
        """Return whether the run casts no doubt on the model so far, as a single spike does not."""
        return False

    # Its causes, in the order in which they are asked for.

    def report_return(self, state: State) -> None:
        """Report how that earlier state, to which the grid has returned, differs from the present one."""
        self.run.announce()

    def turned_clocks(self) -> Flags | None:
        """Return [buses] the meters whose clocks alone would explain the run."""
        return None

    def retime(self) -> None:  # noqa: B027
        """Make the reference again, now that those clocks are no longer trusted."""

    def refit(self) -> bool:
        """Return whether the run fits a reference made from more samples. If so, keep that reference."""
        return False

    def change_at_one_bus(self) -> State | None:
        """Report a change that could pass for a faulty sensor, as a shunt's can, and return the new state."""
        return None

    def accept_as_tap(self) -> bool:
        """Return whether a regulator has moved. If so, the reference allows for that from now on."""
        return False

    def faulty_sensor(self) -> FaultySensor | None:
        """Return the one meter without which the run fits."""
        return None

    def accept_as_repair(self, sensor: FaultySensor) -> bool:
        """Return whether that sensor was wrong until now, and has been mended. If so, use its new values."""
        return False

    @abstractmethod
    def switched_lines(self) -> State | None:
        """Report the lines that have opened, closed or changed, if that is certain, and return the state."""

    def accept_as_drift(self) -> bool:
        """Return whether the run is normal operation after all. If so, the reference allows for it."""
        return False

    def is_surely_the_grid(self) -> bool:
        """Return whether the grid has changed, though it is not yet known how."""
        return False

    def is_hopeless(self) -> bool:
        """Return whether the run has lasted so long that the grid is better learned anew."""
        return False

    def forget_model(self) -> None:
        """Begin a state that has nothing to do with the earlier ones."""
        self.context.state = self.context.states.new()
