"""Sorts the samples of few meters by the state of the switches and by the meters that were heard."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from msgspec import structs

from streamid.arrays import Flags, Integers
from streamid.averaging.samples import DEAD_VOLTS, VOLTAGE, Samples
from streamid.circuit.circuit import Pair
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.estimate import LEFT_OUT, Estimate, Event, Note
from streamid.estimation.estimator import Outcome, WarmStart, estimate
from streamid.estimation.prepare.history import Epoch, HeldSamples, History
from streamid.estimation.prepare.readings import MIN_DIFFERENCES, Readings
from streamid.estimation.prepare.tables import bridged
from streamid.metering.siting import on_record
from streamid.tracking.few_meters.positions import Reported, Switched, recalled
from streamid.tracking.few_meters.switches import LOOK_AHEAD, MIXED, SPAN, SwitchWatch, announce
from streamid.tracking.journal import Journal
from streamid.tracking.sensors.health import SensorFaults
from streamid.tracking.sensors.labels import PhaseLabels
from streamid.tracking.states import BAD, OUTAGE, SUPERSEDED, UNSETTLED, outage_count
from streamid.window.rolling import Window

_MOST_EPOCHS, _LEAST_EPOCH = 6, 60
_MOST_CHANGES = 3
"""That one estimate looks for."""
_FIRST_LOOK, _LOOK_AGAIN, _USUAL = 45, 120, 1440
"""Samples: before the usual steps are first learned, between two times, and that they are learned from."""


class MeterTracker:
    """It stands where a `Tracker` does. A silent meter holds up no other."""

    is_founded = True

    def __init__(self, config: Config, backend: Backend, journal: Journal) -> None:
        self._backend, self._start = backend, WarmStart()
        self.window, self.buses, self._journal = Window.of(config), config.bus_names, journal
        self.faults, self.unusable = SensorFaults(self.buses, journal), dict[int, str | None]()
        self._stated, self._labels = config, PhaseLabels(config) if config.feeder.phases == 3 else None
        self._at_first = Switched()
        """How the switches differ from the records in the window's first sample."""
        self._switchings: list[tuple[int, Switched]] = []
        """Each later switching, with the number of the first sample that shows it."""
        self._reported: list[Reported] = []
        self._trusts_reports, self._recalled_until, self._superseded_until = False, -np.inf, -np.inf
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
        if samples.span[-1, 1] <= self._recalled_until:
            numbers = np.arange(self.window.total - len(samples), self.window.total)
            self.window.relabel(numbers[samples.span[:, 0] <= self._superseded_until], SUPERSEDED)
        else:
            self._trusts_reports, self._recalled_until = False, -np.inf
        if self._trusts_reports:
            self._repeat_reports(samples)
        else:
            self._look_for_switching()
        self._journal.now = float(samples.span[-1, 1])
        if self.window.total == self._next_look:
            self._next_look += min(self._next_look, _LOOK_AGAIN)
            self._learn_usual_steps()
        while self._switchings and self._switchings[0][0] <= self.window.oldest:
            self._at_first = self._at_first.then(self._switchings.pop(0)[1])
        return len(samples)

    def leave_out(self, samples: Samples) -> None:
        """Keep the place of an outage's samples in the window. The step across an outage is no switching."""
        self.window.append(samples, OUTAGE)
        self._undecided, self._next_look = self.window.total, max(self._next_look, self.window.total + 1)

    def abandon_check(self) -> None:
        """Look for no switching until the usual steps of the currents have been learned anew."""
        self._watch, self._next_look = None, max(self._next_look, self.window.total + 1)

    def wiring(self) -> list[Pair]:
        """Return no pairs, since between few meters there are sections and not lines."""
        return []

    def history(self) -> History | None:
        numbers, labels = np.arange(self.window.oldest, self.window.total), self.window.labels
        samples, is_usable = self.window[numbers], labels == 0
        firsts = [first for first, _ in self._switchings]
        states = [self._state(first).moved for first in (-1, *firsts)]
        heard = bridged(_heard(samples))
        state = np.array([states.index(own) for own in states])[np.searchsorted(firsts, numbers, "right")]
        kinds, kind = _distinct(np.column_stack([state, heard]))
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
        left_out |= {"bad_data": int(np.sum(labels == BAD))} | outage_count(self.window)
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

    def recall(self, samples: Samples, events: Sequence[Event], last: Estimate | None) -> None:
        """Expect these samples, which an earlier run has checked. Its switchings are taken as reported."""
        if not (last and last.meters):
            return
        start, self._recalled_until = float(samples.span[0, 0]), float(samples.span[-1, 1])
        if self.window.total:
            return
        times = [event.time.timestamp() for event in events if event.kind == "change_detected"]
        named = {event.time.timestamp() for event in events if event.kind.startswith("line_")}
        self._superseded_until = max((time for time in times if time not in named), default=-np.inf)
        if self._stated.records.baseline and last.records:
            self._at_first, self._reported = recalled(on_record(self._config).circuit, events, last, start)
            self._trusts_reports = True

    def _state(self, number: int) -> Switched:
        """Return how the switches differ from the records in that sample."""
        earlier = (switched for first, switched in self._switchings if first <= number)
        return reduce(Switched.then, earlier, self._at_first)

    def _switch(self, first: int, decided: int, switched: Switched) -> None:
        """Note a switching that shows from sample `first` on, and that sample `decided` has confirmed."""
        self.window.relabel(np.arange(first - 1, decided + 1), UNSETTLED)
        self._switchings.append((first, switched))
        self._watch = self._watch and self._watch.after(switched.moved)

    def _repeat_reports(self, samples: Samples) -> None:
        """Note the reported switchings that were confirmed by the end of these latest samples."""
        self._undecided = max(self.window.total - SPAN - LOOK_AHEAD + 1, self._undecided)
        while self._reported and self._reported[0].detected <= samples.span[-1, 1]:
            (time, detected, switched), span = self._reported.pop(0), self.window.since(0).span
            first, decided = (self.window.oldest + np.abs(span - [time, detected]).argmin(axis=0)).tolist()
            self._switch(first, decided, switched)
            self._undecided = max(first + MIXED, self._undecided)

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
            self._switch(
                int(numbers[step.first]), int(numbers[step.decided]), Switched(step.moves[0], step.sure)
            )
            self._undecided = int(numbers[step.settled])
        self._undecided = max(self.window.total - SPAN, self._undecided)


def _distinct(rows: Integers) -> tuple[Integers, Integers]:
    """Return the distinct rows, and each row's place among them. It is quick where rows repeat."""
    is_new = np.r_[True, np.any(rows[1:] != rows[:-1], axis=1)][: len(rows)]
    distinct, place = np.unique(rows[is_new], axis=0, return_inverse=True)
    return distinct, place[np.cumsum(is_new) - 1]


def _heard(samples: Samples) -> Flags:
    """[samples, meters] A dead bus says nothing either."""
    return np.asarray((samples.count > 0) & (np.abs(samples.phasor[:, VOLTAGE::2]).max(axis=1) > DEAD_VOLTS))
