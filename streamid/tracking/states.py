"""The states that the grid has been in, and which of the window's samples belong to each."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import numpy as np

from streamid.arrays import Device, Flags, Floats, Integers
from streamid.estimation.prepare.history import Switches
from streamid.estimation.propose.search.cleaning.response import Response
from streamid.estimation.propose.search.nodal.network import Network
from streamid.tracking.references.linear.relations import Relations
from streamid.window.rolling import Window
from streamid.window.summary import Summary

BAD, INCOMPLETE, UNSETTLED, SUPERSEDED, OUTAGE = -1, -2, -3, -4, -5
"""The labels of samples that belong to no state."""
MOST_STATES = 8


class Switched(NamedTuple):
    """Some branches of the circuit on record that have changed from open to closed, or the reverse."""

    moved: frozenset[int] = frozenset()
    sure: frozenset[int] = frozenset()
    """Those of them that cannot have been confused with another branch."""

    def then(self, later: "Switched") -> "Switched":
        """Return the net effect of these changes and of later ones."""
        moved = self.moved ^ later.moved
        return Switched(moved, moved & ((self.sure - later.moved) | later.sure))


@dataclass(eq=False)
class State:
    family: int
    """States whose differences have been named are of one family, and are evidence for each other."""
    switches: Switches = frozenset()
    switched: Switched = field(default_factory=Switched)
    """How its switches differ from the records, where the meters are too few to find the lines."""
    relations: Relations | None = None
    response: Response | None = None
    """What the relations were made from, once that is the state's own samples."""
    regulated: bool = False
    """Whether those show a regulator's taps."""
    accepted: int = 0
    """How many complete samples it has ever had."""
    next_refresh: int = 0
    level: float = 1.0
    """The recent misfit, which a drift raises and a change leaps above."""
    network: Network | None = None
    """As last estimated with certainty."""
    unnamed: tuple[Network, float] | None = None
    """The model before it, and when it began, until the difference has been reported."""
    labels: dict[bytes, int] = field(default_factory=dict)
    """By the channels that were out."""
    inherited: int | None = None
    """The label of samples from before some bus was part of the model."""
    archive: "Archive | None" = None


@dataclass(frozen=True)
class Archive:
    """The summary of a state's complete samples, kept so that a silent bus's lines outlast them."""

    levels: Summary
    steps: Summary | None

    def samples(self, most: int | None = None) -> None:
        return None

    def earliest(self, most: int) -> None:
        return None

    def starts(self) -> Floats:
        return np.zeros(0)

    def summary(self, device: Device) -> Summary:
        return self.levels.on(device)

    def summary_of_steps(self, device: Device) -> Summary | None:
        return self.steps.on(device) if self.steps else None

    def first_half(self) -> None:
        return None


class States:
    def __init__(self, window: Window) -> None:
        self.window = window
        self._numbers, self._families = count(), count()
        self.known: list[State] = []
        """The most recently seen comes last."""

    def new(self, family: int | None = None, switches: Switches = frozenset()) -> State:
        counts = self.counts()
        alive = [s for s in self.known if s.archive or any(counts[label] for label in s.labels.values())]
        state = State(next(self._families) if family is None else family, switches)
        largest = max(alive, key=lambda s: s.accepted, default=None)
        self.known = [s for s in alive if s is largest or s in alive[2 - MOST_STATES :]] + [state]
        return state

    def seen(self, state: State) -> State:
        self.known = [*(other for other in self.known if other is not state), state]
        return state

    def kin(self, state: State) -> list[State]:
        """Its family, itself included."""
        return [other for other in self.known if other.family == state.family]

    def label(self, state: State, blind: Flags | None = None) -> int:
        key = b"" if blind is None or not blind.any() else blind.tobytes()
        if key not in state.labels:
            state.labels[key] = next(self._numbers)
        return state.labels[key]

    def complete(self, state: State) -> Integers:
        return self.window.numbers(self.label(state))

    def keep_archive(self, state: State) -> None:
        if state.response and not state.archive and len(self.complete(state)):
            part = self.window.part(self.label(state))
            state.archive = Archive(part.summary(), part.summary_of_steps())

    def counts(self) -> Counter[int]:
        labels, counts = np.unique(self.window.labels, return_counts=True)
        return Counter(dict(zip(labels.tolist(), counts.tolist(), strict=True)))
