"""Compares each sample with the reference, and asks the detectors about those that misfit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from streamid.arrays import Flags
from streamid.averaging.samples import Samples
from streamid.estimate import Note
from streamid.estimation.estimator import Outcome
from streamid.estimation.prepare.history import History
from streamid.tracking.breakdowns import discard_unchecked
from streamid.tracking.context import Context
from streamid.tracking.detectors.diagnosis import Diagnosis
from streamid.tracking.detectors.order import doubt, explain
from streamid.tracking.detectors.sections import since_last_change
from streamid.tracking.detectors.sensors import recovered_sensors
from streamid.tracking.references.choice import choose_reference
from streamid.tracking.runs import Run
from streamid.tracking.states import INCOMPLETE, OUTAGE, UNSETTLED


class Tracker:
    """Follows one set of meters, and gives every sample the label of a state of the grid, or of a cause."""

    def __init__(self, context: Context, *, is_by_phase: bool) -> None:
        self.context, self.window = context, context.window
        self.reference, self._keep_up, self._diagnose = choose_reference(context, is_by_phase=is_by_phase)
        self._diagnosis: Diagnosis | None = None
        """The diagnosis of the latest samples, while they misfit."""

    def add(self, samples: Samples, silent: Flags) -> int:
        """Take the first of these samples, and as many more as plainly fit. Return how many that is."""
        context, reference = self.context, self.reference
        dead = samples[:1].dead[0] & (not reference.takes_dead_buses)
        if dead.any():
            samples, silent = samples[:1].without(dead), silent | dead
        if silent.any() and not context.silent.any():
            context.states.keep_archive(context.state)
        context.silent, samples = silent & reference.needs_every_meter, reference.corrected(samples)
        if not (taken := self._take_routine(samples)):
            self._take_one(samples[:1], OUTAGE if dead.any() else INCOMPLETE)
        context.cuts.follow(dead, float(samples.span[0, 0]), reference.wiring, is_settled=not self._diagnosis)
        self._keep_up()
        return taken or 1

    def leave_out(self, samples: Samples) -> None:
        """Keep the place of an outage's samples in the window. A misfit just before it was its beginning."""
        if self._diagnosis and not self._diagnosis.run.is_announced:
            self._diagnosis.run.discard()
            self._diagnosis = None
        self.window.append(samples, OUTAGE)
        self.reference.interrupt()

    def abandon_check(self) -> None:
        """Give up on the samples that were being checked, since their check has broken down."""
        self._diagnosis = None
        discard_unchecked(self.window, has_model=self.reference.is_founded)
        self.reference.interrupt()

    def distrust_clock(self, bus: str, time: float) -> None:
        """Take note that this meter admits to a poor time."""
        if self.context.clocks.distrust(np.array(self.context.buses) == bus, time):
            self.reference.distrust_clocks()
            self._keep_up()

    def history(self) -> History | None:
        """Return the samples for an estimate, with any doubt that the latest cast on them."""
        history, reason = self.reference.history(), self._diagnosis and doubt(self._diagnosis)
        return replace(history, findings=(reason,)) if history and reason else history

    def estimate(self, history: History) -> Outcome:
        return since_last_change(self.reference, history, self._estimate)

    def notes(self) -> Iterator[Note]:
        yield from self.context.clocks.notes()
        yield from self.reference.notes()

    def samples_for_new_model(self) -> Samples:
        """Return the samples for a new model, as they were sent: those since an unnamed change, or all."""
        run = self._diagnosis.run if self._diagnosis else None
        return self.reference.as_sent(
            self.window[run.numbers] if run and run.is_announced else self.window.since(0)
        )

    def _estimate(self, history: History) -> Outcome:
        reference = self.reference
        return self.context.backend.run(
            partial(reference.estimate, history, reference.config), reference.release
        )

    def _take_routine(self, samples: Samples) -> int:
        """Take the leading samples that change nothing, all at once."""
        context, reference = self.context, self.reference
        if self._diagnosis or not reference.is_founded or context.sees_too_little:
            return 0
        is_incomplete = np.any((samples.count == 0) & ~context.silent, axis=1) & reference.needs_every_meter
        complete = samples[: int(np.r_[is_incomplete, True].argmax())]
        if count := len(complete) and reference.count_routine(complete):
            context.journal.now = float(samples.span[count - 1, 1])
            reference.append(samples[:count])
        return count

    def _take_one(self, sample: Samples, cause: int) -> None:
        """Check one sample. `cause` is its label if too many buses have no value in it."""
        context, reference, number = self.context, self.reference, self.window.total
        context.journal.now = float(sample.span[0, 1])
        self.window.append(sample, UNSETTLED)
        reference.survey(number)
        missing = reference.missing_in(sample) & reference.needs_every_meter
        if reference.is_founded:
            missing &= ~context.silent
        else:
            context.unusable |= dict.fromkeys(np.flatnonzero(missing & (sample.count[0] > 0)).tolist())
            context.give_up_on_blind_buses()
        if missing.any() or context.sees_too_little:
            self.window.relabel(np.array([number]), cause)
        elif not reference.is_founded or self._fits(sample, number):
            reference.accept(np.array([number]))

    def _fits(self, sample: Samples, number: int) -> bool:
        """Return whether the sample fits. If it does not, it joins the run, and the detectors are asked."""
        diagnosis = self._diagnosis
        if diagnosis.has_ended(sample) if diagnosis else self.reference.fits(sample):
            if diagnosis:
                diagnosis.end()
            self._diagnosis = None
            recovered_sensors(self.reference, sample)
            return True
        diagnosis = diagnosis or self._diagnose(Run(self.context, float(sample.span[0, 0])))
        diagnosis.add(number)
        self._diagnosis = None if explain(diagnosis) else diagnosis
        return False
