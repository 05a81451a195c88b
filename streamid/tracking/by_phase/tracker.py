"""Checks each sample of a whole feeder against the circuit in its present state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from streamid.arrays import Flags
from streamid.averaging.samples import DEAD_VOLTS, VOLTAGE, Samples
from streamid.circuit.circuit import Pair
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.estimate import Estimate, Event, Note
from streamid.estimation.estimator import Outcome, WarmStart, estimate
from streamid.estimation.prepare.history import History
from streamid.tracking.breakdowns import discard_unchecked
from streamid.tracking.by_phase.context import Context
from streamid.tracking.by_phase.founding import found
from streamid.tracking.by_phase.reference import LIMIT, apart, switched_shunts, variance
from streamid.tracking.by_phase.runs import Run
from streamid.tracking.journal import Journal
from streamid.tracking.sensors.health import PERSISTENT, report_fault
from streamid.tracking.states import INCOMPLETE, OUTAGE, SUPERSEDED, UNSETTLED

_MEMORY, _MOST_RISE = 0.9, 5
"""Of the usual variance, from one sample to the next; and the most times it that a sample counts for."""


class WholeTracker:
    """It has the same methods as `Tracker`."""

    def __init__(self, config: Config, backend: Backend, journal: Journal) -> None:
        self._context = context = Context(config, backend, journal)
        self.window, self.buses, self.faults = context.window, context.buses, context.faults
        self.unusable: dict[int, str | None] = {}
        self._run: Run | None = None
        self._start: tuple[object, WarmStart | None] = None, None
        """For the next estimate of that family of states, with those switched shunts in its anchor."""

    @property
    def is_founded(self) -> bool:
        return self._context.reference is not None

    def add(self, samples: Samples, silent: Flags) -> int:
        context = self._context
        context.silent, samples = silent.copy(), context.labels.corrected(samples)
        if not (taken := self._take_routine(samples)):
            self._take_one(samples[:1])
        context.labels.remember(taken or 1)
        if not context.reference and context.state.accepted >= context.state.next_refresh:
            found(context)
        return taken or 1

    def leave_out(self, samples: Samples) -> None:
        """Keep the place of an outage's samples in the window. A misfit just before it was its beginning."""
        if self._run and not self._run.announced:
            self._run.end()
            self._run = None
        self.window.append(samples, OUTAGE)

    def abandon_check(self) -> None:
        """Give up on the samples that were being checked."""
        self._run = None
        discard_unchecked(self.window, has_model=self.is_founded)

    def wiring(self) -> list[Pair]:
        reference, switches = self._context.reference, self._context.state.switches
        return [link.pair for link in reference.layout.links_in(switches)] if reference else []

    def history(self) -> History | None:
        history, doubt = self._context.history(), self._run and self._run.doubt()
        return replace(history, findings=(doubt,)) if history and doubt else history

    def estimate(self, history: History) -> Outcome:
        # A failure leaves no start behind.
        (kind, start), self._start, context = self._start, (None, None), self._context
        now = context.state.family, switched_shunts(history)
        if not (start and start.fit and kind == now):
            start = WarmStart(fit=context.reference.start_for(history) if context.reference else None)
        outcome = context.backend.run(partial(estimate, history, context.config, start))
        self._start = now, outcome.warm_start
        return outcome

    def notes(self) -> Iterator[Note]:
        return self._context.labels.notes()

    def distrust_clock(self, bus: str, time: float) -> None:
        self._context.own_clocks.add(bus)
        report_fault(self._context.journal, bus, "clock_drift", time)

    def recall(self, samples: Samples, events: Sequence[Event], last: Estimate | None) -> None:
        """Do nothing, since an estimate holds too little of the sensors to start from."""

    def inherit(self, samples: Samples) -> None:
        """Take the samples of a model that lacked some meters. The first reference will check them."""
        joining, numbers = ~samples.count.any(axis=0), self.window.total + np.arange(len(samples))
        is_complete = np.all((samples.count > 0) & ~samples.dead | joining, axis=1)
        self.window.append(samples, SUPERSEDED)
        self.window.relabel(numbers[~is_complete], INCOMPLETE)
        self._context.inherited = numbers[is_complete], np.tile(joining, (2, 1))

    def unfounded_samples(self) -> Samples:
        return self._context.labels.as_sent(self.window.since(0))

    def settled_samples(self, but_last: int) -> Samples:
        return self.window[np.arange(self.window.oldest, self.window.total - but_last)]

    def _take_routine(self, samples: Samples) -> int:
        """Those that change nothing, all at once."""
        context, state = self._context, self._context.state
        if (
            not (context.reference and context.last)
            or self._run
            or self.faults.outages
            or self._sees_too_little
        ):
            return 0
        samples = samples if np.array_equal(context.last[1], context.blind) else samples[:1]
        residuals = context.with_last(samples)
        steps = apart(residuals[1:], residuals[:-1])
        levels = list(accumulate(steps.tolist(), _remembered, initial=state.level))
        limits = context.reference.limits(Samples.concatenate([context.last[0], samples]))
        routine = (steps < np.maximum(limits, LIMIT * np.array(levels[:-1]))) & self._are_as_expected(samples)
        if count := int(np.r_[~routine, True].argmax()):
            context.journal.now, state.level = float(samples.span[count - 1, 1]), levels[count]
            self.window.append(samples[:count], UNSETTLED)
            context.accept(np.arange(max(self.window.total - count, self.window.oldest), self.window.total))
        return count

    @property
    def _sees_too_little(self) -> bool:
        return bool(self._context.blind.any(axis=0).mean() >= 0.5)

    def _are_as_expected(self, samples: Samples) -> Flags:
        """[samples] Whether all but the silent buses are heard, and no dead one has come to life."""
        context, reference = self._context, self._context.reference
        assert reference
        revived = reference.layout.dead(context.state.switches) & ~reference.dead(samples)
        return np.asarray(~np.any(((samples.count == 0) | revived) & ~context.silent, axis=1))

    def _take_one(self, sample: Samples) -> None:
        context, number = self._context, np.array([self.window.total])
        start, context.journal.now = sample.span[0].tolist()
        self.window.append(sample, UNSETTLED)
        missing = (sample.count[0] == 0) & ~(context.silent & self.is_founded)
        if not self.is_founded:
            is_dead = np.abs(sample.phasor[0, VOLTAGE::2]).max(axis=0) < DEAD_VOLTS
            missing |= is_dead
            self.unusable |= dict.fromkeys(
                np.flatnonzero(context.silent | (is_dead & (sample.count[0] > 0))).tolist()
            )
            self.unusable |= {bus: outage.cause for bus, outage in self.faults.outages.items()}
        if missing.any() or self._sees_too_little:
            self.window.relabel(number, INCOMPLETE)
        elif not self.is_founded or self._fits(sample, int(number[0]), start):
            context.accept(number)

    def _fits(self, sample: Samples, number: int, start: float) -> bool:
        """If it does not, it goes to the run."""
        context, run = self._context, self._run
        assert context.reference
        assert context.last
        limit = (
            context.reference.limits(Samples.concatenate([context.last[0], sample]))[0] if not run else LIMIT
        )
        if context.excess(sample)[0] > limit or not self._are_as_expected(sample)[0]:
            run = run or Run(context, start)
            self._run = None if run.extend(number) else run
            return False
        if run:
            run.fade()
        self._run = None
        self._watch_recovery(sample, start)
        return True

    def _watch_recovery(self, sample: Samples, start: float) -> None:
        context, reference = self._context, self._context.reference
        assert reference
        for bus, outage in list(self.faults.outages.items()):
            without, with_it = (
                variance(reference.residuals(sample, context.state.switches, blind))[0]
                for blind in (context.blind, context.blind & ~outage.channels)
            )
            outage.since = outage.since if outage.fitting else start
            outage.fitting = (outage.fitting + 1) * bool(
                not context.silent[bus] and with_it < LIMIT * max(without, 1)
            )
            if outage.fitting >= PERSISTENT:
                self.faults.recover(bus, outage.since)


def _remembered(level: float, step: float) -> float:
    return _MEMORY * level + (1 - _MEMORY) * min(step, _MOST_RISE * max(level, 1))
