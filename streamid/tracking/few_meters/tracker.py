"""Sorts the samples of few meters by the state of the switches and by the meters that were heard."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from msgspec import structs

from streamid.arrays import Flags, Integers
from streamid.averaging.samples import VOLTAGE, Samples
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.estimate import LEFT_OUT, Estimate, Note
from streamid.estimation.estimator import Outcome, WarmStart, estimate
from streamid.estimation.prepare.history import Epoch, HeldSamples, History
from streamid.estimation.prepare.readings import MIN_DIFFERENCES, Readings
from streamid.estimation.prepare.tables import DEAD_VOLTS, bridged
from streamid.metering.siting import on_record
from streamid.tracking.few_meters.switches import LOOK_AHEAD, SPAN, SwitchWatch, announce
from streamid.tracking.journal import Journal
from streamid.tracking.sensors.health import SensorFaults
from streamid.tracking.sensors.labels import PhaseLabels
from streamid.tracking.states import SUPERSEDED, UNSETTLED
from streamid.window.rolling import Window

_MOST_EPOCHS, _LEAST_EPOCH = 6, 60
_MOST_CHANGES = 3
"""That one estimate looks for."""
_FIRST_LOOK, _LOOK_AGAIN, _USUAL = 45, 120, 1440
"""Samples: before the usual steps are first learned, between two times, and that they are learned from."""


class _Switching(NamedTuple):
    number: int
    """Of the first sample after it."""
    moved: frozenset[int]
    sure: frozenset[int]


class MeterTracker:
    """It stands where a `Tracker` does. A silent meter holds up no other."""

    is_founded = True

    def __init__(self, config: Config, backend: Backend, journal: Journal) -> None:
        self._backend, self._start = backend, WarmStart()
        self.window, self.buses, self._journal = Window.of(config), config.bus_names, journal
        self.faults, self.unusable = SensorFaults(self.buses, journal), dict[int, str | None]()
        self._stated, self._labels = config, PhaseLabels(config) if config.feeder.phases == 3 else None
        self._at_first, self._switchings = _Switching(0, frozenset(), frozenset()), list[_Switching]()
        self._watch: SwitchWatch | None = None
        self._admitting: set[str] = set()
        self._next_look, self._undecided = _FIRST_LOOK, 0

    @property
    def _config(self) -> Config:
        """With each meter's true phases, and with its own angles if it admits to a poor time."""
        config = self._labels.config if self._labels else self._stated
        return config.with_own_clocks(self._admitting)

    def add(self, samples: Samples, silent: Flags) -> int:
        samples = samples[: min(self._next_look - self.window.total, max(self.window.capacity // 2, 1))]
        if self._labels:
            samples = self._labels.corrected(samples)
            self._labels.remember(len(samples))
        self.window.append(samples)
        self._look_for_switching()
        self._journal.now = float(samples.span[-1, 1])
        if self.window.total == self._next_look:
            self._next_look += min(self._next_look, _LOOK_AGAIN)
            self._learn_usual_steps()
        while self._switchings and self._switchings[0].number <= self.window.oldest:
            self._at_first = _joined(self._at_first, self._switchings.pop(0))
        return len(samples)

    def history(self) -> History | None:
        numbers, labels = np.arange(self.window.oldest, self.window.total), self.window.labels
        samples, is_usable = self.window[numbers], labels == 0
        states = [self._state(own.number).moved for own in (self._at_first, *self._switchings)]
        heard = bridged(_heard(samples))
        state = np.array([states.index(own) for own in states])[
            np.searchsorted([own.number for own in self._switchings], numbers, "right")
        ]
        kinds, kind = np.unique(np.column_stack([state, heard]), axis=0, return_inverse=True)
        counts = np.bincount(kind[is_usable], minlength=len(kinds)) * (kinds[:, 1:].sum(axis=1) > 1)
        epochs, is_used = list[Epoch](), np.zeros(len(numbers), dtype=np.bool_)
        for k in np.argsort(-counts, kind="stable")[:_MOST_EPOCHS].tolist():
            is_own, is_heard = is_usable & (kind == k), kinds[k, 1:] > 0
            sites = {self._stated.buses[meter].site for meter in np.flatnonzero(is_heard)}
            is_long = counts[k] >= min(_LEAST_EPOCH, max(counts.max(), 1))
            if is_long and len(sites) > 1 and np.sum(is_own[1:] & is_own[:-1]) >= MIN_DIFFERENCES:
                blind = None if is_heard.all() else np.tile(~is_heard, (2, 1))
                epochs.append(
                    Epoch(
                        HeldSamples(samples[np.flatnonzero(is_own)]),
                        blind=blind,
                        switched=states[kinds[k, 0]],
                    )
                )
                is_used |= is_own
        if not epochs:
            return None
        left_out = dict.fromkeys(LEFT_OUT, 0) | {"superseded": int(np.sum(labels == SUPERSEDED))}
        spare = is_usable & ~is_used
        left_out["incomplete"] = int(np.sum(spare & ~heard.all(axis=1)))
        left_out["unsettled"] = int(np.sum(spare & heard.all(axis=1)) + np.sum(labels == UNSETTLED))
        # The anchor is the epoch with the most to say of where the meters are.
        anchor, *others = sorted(
            epochs,
            key=lambda own: -len(own.held_samples()) * Readings.heard_in(own, len(self.buses)).sum() ** 2,
        )
        now = self._state(self.window.total)
        return History(anchor, tuple(others), switched=now.moved, surely_switched=now.sure, left_out=left_out)

    def estimate(self, history: History) -> Outcome:
        """If a drop has changed, that is an event, and the samples before it are set aside."""
        outcome = self._estimate(history)
        for _ in range(_MOST_CHANGES):
            if (time := outcome.changed_at) is None:
                break
            numbers = self.window.numbers(0)
            earlier = numbers[(self.window[numbers].span[:, 0] <= time) & (self.window.labels == 0)]
            self.window.relabel(earlier, SUPERSEDED)
            later = self._estimate_after_change(history)
            # A wrong circuit can seem to change too, but it fits the later samples no better.
            if not later or (outcome.estimate.verdict == "poor_fit" and later.estimate.verdict != "good"):
                self.window.relabel(earlier, 0)
                break
            self._journal.report_change(time)
            events = self._journal.since(later.estimate.window.start)
            outcome = replace(later, estimate=structs.replace(later.estimate, events=events))
        return outcome

    def _estimate_after_change(self, before: History) -> Outcome | None:
        if not (later := self.history()):
            return None
        assert before.span
        span = structs.replace(before.span, samples=len(self.window) - sum(later.left_out.values()))
        self._start = WarmStart()
        return self._estimate(replace(later, span=span, findings=before.findings, notes=before.notes))

    def _estimate(self, history: History) -> Outcome:
        # A failure leaves no start behind.
        start, self._start = self._start, WarmStart()
        outcome = self._backend.run(partial(estimate, history, self._config, start))
        self._start = outcome.warm_start
        return outcome

    def distrust_clock(self, bus: str, time: float) -> None:
        self._admitting.add(bus)

    def notes(self) -> Iterator[Note]:
        return self._labels.notes() if self._labels else iter(())

    def warm_start_from(self, last: Estimate) -> None:
        """Switches that moved before the window began are known from the last estimate alone."""
        if not (self._stated.records.baseline and last.meters):
            return
        circuit = on_record(self._config).circuit
        found = {
            frozenset((own.from_bus, own.to_bus)): own
            for own in last.differences or ()
            if own.kind.startswith("line_")
        }
        kinds = {
            k: found.get(frozenset(circuit.buses[bus].name for bus in line.ends))
            for k, line in circuit.branches.items()
        }
        then = {
            k: own
            for k, own in kinds.items()
            if own and circuit.branches[k].closed != (own.kind == "line_missing")
        }
        unseen = frozenset(then).difference(*(own.moved for own in self._switchings))
        self._at_first = _joined(
            self._at_first, _Switching(0, unseen, frozenset(k for k in unseen if then[k].confirmed))
        )
        if unseen:
            self._learn_usual_steps()

    def _state(self, number: int) -> _Switching:
        """All that have moved up to that sample."""
        return reduce(_joined, (own for own in self._switchings if own.number <= number), self._at_first)

    def _recent(self, numbers: Integers, heard: Flags) -> Readings:
        return Readings.of(self.window[numbers], heard, self._state(self.window.total).moved)

    def _learn_usual_steps(self) -> None:
        if not self._stated.records.baseline:
            return
        numbers = self.window.numbers(0)[-_USUAL:]
        reported = self.window[numbers].count > 0
        heard = reported[-_FIRST_LOOK:].mean(axis=0) > 0.5
        numbers = numbers[reported[:, heard].all(axis=1)]
        is_enough = len(numbers) > 3 * SPAN and heard.sum() > 1
        self._watch = (
            SwitchWatch(self._recent(numbers, heard), self._config, self._watch) if is_enough else None
        )

    def _look_for_switching(self) -> None:
        while self._watch:
            numbers = np.arange(max(self._undecided, self.window.oldest), self.window.total)
            numbers = numbers[np.all(self.window[numbers].count[:, self._watch.heard] > 0, axis=1)]
            if (starts := len(numbers) - SPAN - LOOK_AHEAD + 1) < 1:
                return
            readings = self._recent(numbers, self._watch.heard)
            if not (step := self._watch.first_step(readings, starts)):
                self._undecided = int(numbers[starts])
                return
            self._journal.now = float(readings.span[step.decided, 1])
            announce(
                step,
                readings.span[step.first, 0],
                on_record(self._config).circuit,
                readings.switched,
                self._journal,
            )
            self.window.relabel(numbers[step.first - 1 : step.settled], UNSETTLED)
            self._switchings.append(_Switching(int(numbers[step.first]), step.moves[0], step.sure))
            self._undecided = int(numbers[step.settled])
            self._watch = self._watch.after(step.moves[0])
        self._undecided = max(self.window.total - SPAN, 0)


def _heard(samples: Samples) -> Flags:
    """[samples, meters] A dead bus says nothing either."""
    return np.asarray((samples.count > 0) & (np.abs(samples.phasor[:, VOLTAGE::2]).max(axis=1) > DEAD_VOLTS))


def _joined(first: _Switching, second: _Switching) -> _Switching:
    moved = first.moved ^ second.moved
    return _Switching(0, moved, moved & ((first.sure - second.moved) | second.sure))
