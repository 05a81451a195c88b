"""The states that the grid has been in, and which of the window's samples belong to each."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from streamid.arrays import Device, Flags, Floats, Integers
from streamid.averaging.samples import Samples
from streamid.estimate import LEFT_OUT
from streamid.estimation.prepare.history import Epoch, Source, Switches
from streamid.estimation.prepare.tables import bridged
from streamid.estimation.propose.search.cleaning.response import Response
from streamid.estimation.propose.search.nodal.network import Network
from streamid.tracking.checks.reference import Reference
from streamid.window.rolling import Part, Window
from streamid.window.summary import Summary

BAD, INCOMPLETE, UNSETTLED, SUPERSEDED, OUTAGE = -1, -2, -3, -4, -5
"""The labels of samples that belong to no state."""
MOST_STATES = 8
_MOST_EPOCHS = 8
_WORTH_FILLING = 0.05
"""The share that incomplete samples must add to an epoch. A fit with gaps has to read every sample."""


@dataclass(eq=False)
class State:
    family: int
    """States whose differences have been named are of one family, and are evidence for each other."""
    switches: Switches = frozenset()
    reference: Reference | None = None
    response: Response | None = None
    """What the reference was made from, once that is the state's own samples."""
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


@dataclass(frozen=True, eq=False)
class WithGaps:
    """The samples of a window that have one label, and some incomplete ones. Its summaries
    leave those out."""

    window: Window
    label: int
    numbers: Integers

    def samples(self, most: int | None = None) -> Samples:
        return self.window[self.numbers[-(most or 0) :]]

    def earliest(self, most: int) -> Samples:
        return self.window[self.numbers[:most]]

    def starts(self) -> Floats:
        return self.window.starts(self.numbers)

    def summary(self, device: Device) -> Summary:
        return self.window.part(self.label).summary(device)

    def summary_of_steps(self, device: Device) -> Summary | None:
        return self.window.part(self.label).summary_of_steps(device)

    def first_half(self) -> None:
        return None


def outage_count(window: Window) -> dict[str, int]:
    """Return the entry of `left_out` for the samples of outages, or no entry if the window has none."""
    samples = len(window.numbers(OUTAGE))
    return {"outage": samples} if samples else {}


class States:
    def __init__(self, window: Window) -> None:
        self.window = window
        self._numbers, self._families = count(), count()
        self.known: list[State] = []
        """The most recently seen comes last."""

    def new(self, family: int | None = None, switches: Switches = frozenset()) -> State:
        counts = self._counts()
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

    def epochs(self, present: State) -> list[Epoch]:
        """Of its family: the anchor, the present state's, and the rest by length. Empty without an anchor."""
        counts = self._counts()
        sized: list[tuple[int, State, Epoch]] = []
        for state in self.kin(present):
            complete = self.label(state)
            if state.archive and counts[complete] > state.archive.levels.samples:
                state.archive = None
            for key, label in list(state.labels.items()):
                source: Source = self.window.part(label)
                size = counts[label]
                if not key and state.archive and 2 * size < state.archive.levels.samples:
                    source, size = state.archive, state.archive.levels.samples
                blind = np.frombuffer(key, dtype=np.bool_).reshape(2, -1) if key else None
                if size:
                    with_gaps = self._with_gaps(label) if isinstance(source, Part) and not key else None
                    epoch = Epoch(
                        source, state.switches, blind, label != state.inherited, with_gaps=with_gaps
                    )
                    sized.append((size, state, epoch))
                elif key:
                    del state.labels[key]
        whole = [entry for entry in sized if entry[2].blind is None]
        if not whole:
            return []
        anchor = max(whole, key=lambda entry: entry[0])
        sized.sort(key=lambda entry: (entry is not anchor, entry[1] is not present, -entry[0]))
        return [epoch for _, _, epoch in sized[:_MOST_EPOCHS]]

    def left_out(self, epochs: list[Epoch]) -> dict[str, int]:
        counts = self._counts()
        used = sum(counts[epoch.source.label] for epoch in epochs if isinstance(epoch.source, Part))
        filled = sum(
            len(e.with_gaps.numbers) - counts[e.with_gaps.label]
            for e in epochs
            if isinstance(e.with_gaps, WithGaps)
        )
        causes, used = [counts[BAD], counts[INCOMPLETE] - filled, counts[UNSETTLED]], used + filled
        superseded = len(self.window) - used - sum(causes) - counts[OUTAGE]
        return dict(zip(LEFT_OUT, [*causes, superseded], strict=True)) | outage_count(self.window)

    def _with_gaps(self, label: int) -> "WithGaps | None":
        """Return the samples with that label, and the incomplete ones between them, if those are many."""
        labels = self.window.labels
        is_incomplete, is_own = labels == INCOMPLETE, labels == label
        if is_incomplete.sum() < _WORTH_FILLING * is_own.sum() or not is_incomplete.any():
            return None
        places, others = np.arange(len(labels)), np.flatnonzero(labels >= 0)
        after = np.searchsorted(others, places)
        is_inside = (
            is_own[others[np.maximum(after - 1, 0)]] & is_own[others[np.minimum(after, len(others) - 1)]]
        )
        numbers = self.window.oldest + np.flatnonzero(is_own | (is_incomplete & is_inside))
        is_missing = self.window[numbers].count == 0
        is_usable = ~np.any(is_missing & ~bridged(~is_missing), axis=1) & (is_missing.mean(axis=1) < 0.5)
        return (
            WithGaps(self.window, label, numbers[is_usable])
            if is_usable.sum() > (1 + _WORTH_FILLING) * is_own.sum()
            else None
        )

    def _counts(self) -> Counter[int]:
        labels, counts = np.unique(self.window.labels, return_counts=True)
        return Counter(dict(zip(labels.tolist(), counts.tolist(), strict=True)))
