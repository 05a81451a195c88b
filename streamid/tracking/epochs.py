"""Sorts the window's samples into epochs: those of one state of the grid, with the same sensors working."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Device, Flags, Floats, Integers
from streamid.averaging.samples import Samples
from streamid.estimate import LEFT_OUT
from streamid.estimation.prepare.history import Epoch, HeldSamples, History, Source
from streamid.estimation.prepare.readings import MIN_DIFFERENCES, Readings
from streamid.estimation.prepare.tables import bridged
from streamid.tracking.context import Context
from streamid.tracking.states import BAD, INCOMPLETE, OUTAGE, UNSETTLED, State, States
from streamid.window.rolling import Part, Window
from streamid.window.summary import Summary

_MOST_EPOCHS, _MOST_EPOCHS_WITH_LOADS = 8, 6
_MIN_EPOCH_WITH_LOADS = 60
"""The samples that an epoch needs to tell anything through the noise of unmetered load."""
_MIN_HEARD_SHARE = 0.2
"""The share of the samples in which a meter without angles must have a value, to be used at all."""
_WORTH_FILLING = 0.05
"""The share that incomplete samples must add to an epoch. A fit with gaps has to read every sample."""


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


class Selection:
    """Some samples of a window. They are copied only when they are read, so an update reads only a few."""

    def __init__(self, window: Window, numbers: Integers) -> None:
        self._window, self._numbers, self._starts = window, numbers, window.starts(numbers)

    def samples(self, most: int | None = None) -> Samples:
        return self._window[self._numbers[-(most or 0) :]]

    def earliest(self, most: int) -> Samples:
        return self._window[self._numbers[:most]]

    def starts(self) -> Floats:
        return self._starts

    def summary(self, device: Device) -> Summary:
        return HeldSamples(self.samples()).summary(device)

    def summary_of_steps(self, device: Device) -> Summary | None:
        return HeldSamples(self.samples()).summary_of_steps(device)

    def first_half(self) -> "Selection | None":
        half = len(self._numbers) // 2
        return Selection(self._window, self._numbers[:half]) if half else None


def history_of(context: Context, *, needs_every_meter: bool) -> History | None:
    """Return the epochs of the present state and its family, or None if there is none to start from."""
    state, counts = context.state, context.states.counts()
    if needs_every_meter:
        epochs, used = _by_labels(context.states, state, counts)
    else:
        epochs, used = _by_meters_heard(context, counts)
    if not epochs:
        return None
    causes = [counts[BAD], counts[INCOMPLETE], counts[UNSETTLED]]
    superseded = len(context.window) - used - sum(causes) - counts[OUTAGE]
    left_out = dict(zip(LEFT_OUT, [*causes, superseded], strict=True))
    return History(
        epochs[0],
        tuple(epochs[1:]),
        state.switches,
        switched=state.switched.moved,
        surely_switched=state.switched.sure,
        left_out=left_out | ({"outage": counts[OUTAGE]} if counts[OUTAGE] else {}),
    )


def _by_labels(states: States, present: State, counts: Counter[int]) -> tuple[list[Epoch], int]:
    """Return one epoch for each label, and how many of the window's samples they use.

    The anchor, which is the longest epoch with all sensors, comes first. Those of the present state follow,
    and then the rest by length. The incomplete samples that are used are taken off their `counts`.
    """
    sized: list[tuple[int, State, Epoch]] = []
    for state in states.kin(present):
        complete = states.label(state)
        if state.archive and counts[complete] > state.archive.levels.samples:
            state.archive = None
        for key, label in list(state.labels.items()):
            source: Source = states.window.part(label)
            size = counts[label]
            if not key and state.archive and 2 * size < state.archive.levels.samples:
                source, size = state.archive, state.archive.levels.samples
            if size:
                with_gaps = _with_gaps(states.window, label) if isinstance(source, Part) and not key else None
                is_checked = label != state.inherited
                epoch = Epoch(source, state.switches, _blind(key), is_checked, with_gaps=with_gaps)
                sized.append((size, state, epoch))
            elif key:
                del state.labels[key]
    whole = [entry for entry in sized if entry[2].blind is None]
    if not whole:
        return [], 0
    anchor = max(whole, key=lambda entry: entry[0])
    sized.sort(key=lambda entry: (entry is not anchor, entry[1] is not present, -entry[0]))
    epochs = [epoch for _, _, epoch in sized[:_MOST_EPOCHS]]
    sources = [epoch.with_gaps for epoch in epochs if isinstance(epoch.with_gaps, WithGaps)]
    filled = sum(len(source.numbers) - counts[source.label] for source in sources)
    counts[INCOMPLETE] -= filled
    return epochs, filled + sum(
        counts[epoch.source.label] for epoch in epochs if isinstance(epoch.source, Part)
    )


def _by_meters_heard(context: Context, counts: Counter[int]) -> tuple[list[Epoch], int]:
    """Return one epoch for each state and each set of meters that were heard, and the samples they use.

    The anchor is the epoch with the largest product of its samples and the square of its meters. Samples
    that make too short an epoch are added to the `counts` of the incomplete or the unsettled ones.
    """
    window, states = context.window, context.states.kin(context.state)
    labels = window.labels
    heard, state_of = bridged(window.is_heard), np.full(len(labels), -1)
    if len(meters := np.flatnonzero([bool(bus.quantities) for bus in context.config.buses])):
        heard[:, meters] = _heard_without_angles(window.is_heard[:, meters])
    for number, state in enumerate(states):
        state_of[np.isin(labels, [*state.labels.values()])] = number
    kinds, kind_of = _distinct(np.column_stack([state_of, heard]))
    sizes = np.bincount(kind_of, minlength=len(kinds)) * (kinds[:, 0] >= 0) * (kinds[:, 1:].sum(axis=1) > 1)
    epochs, is_used = list[Epoch](), np.zeros(len(labels), dtype=np.bool_)
    for kind in np.argsort(-sizes, kind="stable")[:_MOST_EPOCHS_WITH_LOADS].tolist():
        is_member, is_heard = kind_of == kind, kinds[kind, 1:] > 0
        sites = {context.config.buses[meter].site for meter in np.flatnonzero(is_heard)}
        is_long = sizes[kind] >= min(_MIN_EPOCH_WITH_LOADS, max(sizes.max(), 1))
        if is_long and len(sites) > 1 and np.sum(is_member[1:] & is_member[:-1]) >= MIN_DIFFERENCES:
            source = Selection(window, window.oldest + np.flatnonzero(is_member))
            blind = None if is_heard.all() else np.tile(~is_heard, (2, 1))
            epochs.append(Epoch(source, blind=blind, switched=states[kinds[kind, 0]].switched.moved))
            is_used |= is_member
    is_complete = heard[(state_of >= 0) & ~is_used].all(axis=1)
    counts.update({INCOMPLETE: int(np.sum(~is_complete)), UNSETTLED: int(np.sum(is_complete))})
    count = len(context.buses)
    epochs.sort(key=lambda epoch: -len(epoch.source.starts()) * Readings.heard_in(epoch, count).sum() ** 2)
    return epochs, int(is_used.sum())


def _heard_without_angles(is_heard: Flags) -> Flags:
    """Return [samples, meters] where these meters count as heard, so that their gaps are filled in.

    They are many, and each has its own long gaps, which would cut the window into countless epochs. So each
    counts as heard wherever most of them are, or else not at all.
    """
    has_most = is_heard.mean(axis=1) >= is_heard.any(axis=0).mean() / 2
    return np.outer(has_most, is_heard[has_most].sum(axis=0) > _MIN_HEARD_SHARE * has_most.sum())


def _with_gaps(window: Window, label: int) -> WithGaps | None:
    """Return the samples with that label, and the incomplete ones between them, if those are many."""
    labels = window.labels
    is_incomplete, is_own = labels == INCOMPLETE, labels == label
    if is_incomplete.sum() < _WORTH_FILLING * is_own.sum() or not is_incomplete.any():
        return None
    places, others = np.arange(len(labels)), np.flatnonzero(labels >= 0)
    after = np.searchsorted(others, places)
    is_inside = is_own[others[np.maximum(after - 1, 0)]] & is_own[others[np.minimum(after, len(others) - 1)]]
    numbers = window.oldest + np.flatnonzero(is_own | (is_incomplete & is_inside))
    is_missing = window[numbers].count == 0
    is_usable = ~np.any(is_missing & ~bridged(~is_missing), axis=1) & (is_missing.mean(axis=1) < 0.5)
    return (
        WithGaps(window, label, numbers[is_usable])
        if is_usable.sum() > (1 + _WORTH_FILLING) * is_own.sum()
        else None
    )


def _blind(key: bytes) -> Flags | None:
    """Return [2, buses] the channels that were out of service, from a key of `State.labels`."""
    return np.frombuffer(key, dtype=np.bool_).reshape(2, -1) if key else None


def _distinct(rows: Integers) -> tuple[Integers, Integers]:
    """Return the distinct rows, and each row's place among them. It is quick where rows repeat."""
    is_new = np.r_[True, np.any(rows[1:] != rows[:-1], axis=1)][: len(rows)]
    distinct, place = np.unique(rows[is_new], axis=0, return_inverse=True)
    return distinct, place[np.cumsum(is_new) - 1]
