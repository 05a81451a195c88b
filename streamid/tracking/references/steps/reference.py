"""Holds the step of the currents at each sample against the usual steps and those of switchings."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamid.arrays import Flags, Integers
from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.estimate import Estimate, Event, Note
from streamid.estimation.prepare.readings import Readings
from streamid.metering.siting import on_record
from streamid.tracking.context import Context
from streamid.tracking.references.base import Reference
from streamid.tracking.references.steps.jumps import UsualValues
from streamid.tracking.references.steps.positions import Reported, recalled
from streamid.tracking.references.steps.sensors import SensorWatch
from streamid.tracking.references.steps.switches import LOOK_AHEAD, MIXED, SPAN, SwitchWatch
from streamid.tracking.sensors.labels import PhaseLabels
from streamid.tracking.states import BAD, SUPERSEDED, State, Switched

_FIRST_LOOK, _LOOK_AGAIN = 45, 120
"""The usual values are first learned after so many samples, and then again after at most so many more."""
_USUAL = 1440
"""They are learned from this many of the latest samples."""


class StepReference(Reference):
    """The reference for few meters. A silent meter does not stop the others from being checked."""

    needs_every_meter = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._labels = PhaseLabels(context.config) if context.config.feeder.phases == 3 else None
        self.switch_watch: SwitchWatch | None = None
        self.undecided = 0
        """The number of the earliest sample at which the span of a switching may still begin."""
        self.sensor_watch, self._next_look = SensorWatch(context), _FIRST_LOOK
        self._reported: list[Reported] | None = None
        """The switchings that an earlier run has reported, while its samples are being gone through."""
        self._recalled_until, self._superseded_until = -np.inf, -np.inf

    def corrected(self, samples: Samples) -> Samples:
        return self._labels.corrected(samples, self.context.window.total) if self._labels else samples

    def as_sent(self, samples: Samples) -> Samples:
        return self._labels.as_sent(samples, self.context.window.total) if self._labels else samples

    def append(self, samples: Samples) -> None:
        super().append(self.sensor_watch.without_faulty(samples))
        self._supersede(self.context.window.total - np.arange(len(samples), 0, -1))

    def accept(self, numbers: Integers) -> None:
        window = self.context.window
        window[numbers] = self.sensor_watch.without_faulty(window[numbers])
        super().accept(numbers)
        self._supersede(numbers)

    def _supersede(self, numbers: Integers) -> None:
        """Set aside those of these samples that an earlier run has found to be of another grid."""
        window = self.context.window
        window.relabel(numbers[window.starts(numbers) <= self._superseded_until], SUPERSEDED)

    @property
    def is_founded(self) -> bool:
        return True

    def count_routine(self, samples: Samples) -> int:
        window = self.context.window
        samples = samples[: min(max(self._next_look - window.total, 1), max(window.capacity // 2, 1))]
        if samples.span[0, 1] > self._recalled_until:
            self._reported, self._recalled_until, self._superseded_until = None, -np.inf, -np.inf
        samples = samples[: self.sensor_watch.count_routine(samples)]
        if self._reported is not None or not len(samples):
            return len(samples)
        if not self.switch_watch:
            self.undecided = max(window.total + len(samples) - SPAN, self.undecided)
            return len(samples)
        last = self.next_step(samples)
        return len(samples) if last is None else max(last - window.total, 0)

    def fits(self, sample: Samples) -> bool:
        return self.context.window.total - 1 not in self.sensor_watch.jumps() and self.next_step() is None

    def fits_with(self, sample: Samples, channels: Flags) -> bool:
        return bool(self.sensor_watch.are_restored(sample, int(channels.any(axis=0).argmax()))[0])

    def next_step(self, coming: Samples | None = None) -> int | None:
        """Pass over the steps that look usual, and return the number of the sample that ends the next step.

        The samples that are `coming` follow those of the window.
        """
        numbers, readings = self.undecided_readings(coming)
        if not (self.switch_watch and len(numbers) >= SPAN) or self._reported is not None:
            return None
        start = int(np.r_[self.switch_watch.may_be_switching(readings), True].argmax())
        self.undecided = int(numbers[start])
        return int(numbers[start + SPAN - 1]) if start + SPAN <= len(numbers) else None

    def undecided_readings(self, coming: Samples | None = None) -> tuple[Integers, Readings]:
        """Return the undecided samples in which all the watched meters were heard, and their numbers."""
        window, first = self.context.window, max(self.undecided, self.context.window.oldest)
        samples = Samples.concatenate([window.since(first), coming]) if coming else window.since(first)
        heard = (
            self.switch_watch.heard if self.switch_watch else np.ones(len(self.context.buses), dtype=np.bool_)
        )
        places = np.flatnonzero(np.all(samples.count[:, heard] > 0, axis=1))
        return min(first, window.total) + places, self._readings(samples[places], heard)

    def switch(self, first: int, decided: int, switched: Switched) -> State:
        """Return the state after a switching that shows from sample `first` on, and that `decided` confirmed.

        The samples in between are left out, and any later ones go to the new state.
        """
        context, window = self.context, self.context.window
        now = context.state.switched.then(switched)
        same = (state for state in context.states.known if state.switched.moved == now.moved)
        state = next(same, None) or context.states.new(context.state.family)
        state.switched, numbers = now, np.arange(window.oldest, window.total)
        window.relabel(numbers[(numbers > decided) & (window.labels >= 0)], context.states.label(state))
        window.relabel(np.arange(first - 1, decided + 1), BAD)
        self.switch_watch = self.switch_watch and self.switch_watch.after(switched.moved)
        return state

    def keep_up(self) -> None:
        """Repeat the switchings that an earlier run has reported, and learn the usual steps when due."""
        if self._reported is not None:
            self._repeat(self._reported)
        total = self.context.window.total
        if self.sensor_watch.keep_up() or total >= self._next_look:
            self._next_look = total + min(total, _LOOK_AGAIN)
            self._learn_usual_steps()

    def interrupt(self) -> None:
        """Look for no switching across the gap, and learn the usual steps anew after it."""
        self.switch_watch, self.undecided = None, self.context.window.total
        self._next_look = max(self.undecided + 1, _FIRST_LOOK)

    @property
    def config(self) -> Config:
        config = self._labels.config if self._labels else self.context.config
        return config.with_own_clocks(self.context.bad_clocks)

    def notes(self) -> Iterator[Note]:
        return self._labels.notes(self.context.window.total) if self._labels else iter(())

    def recall(self, samples: Samples, events: Sequence[Event], last: Estimate | None) -> None:
        """Take the earlier run's switchings as it has reported them, since the records may have changed."""
        if last and last.meters:
            self.adopt(events, last, float(samples.span[0, 0]), float(samples.span[-1, 1]))

    def adopt(self, events: Sequence[Event], last: Estimate | None, start: float, end: float) -> None:
        self._recalled_until = end
        if self.context.window.total:
            return
        times = [event.time.timestamp() for event in events if event.kind == "change_detected"]
        named = {event.time.timestamp() for event in events if event.kind.startswith("line_")}
        self._superseded_until = max((time for time in times if time not in named), default=-np.inf)
        if self.context.config.records.baseline and (not last or last.records):
            circuit = on_record(self.config).circuit
            self.context.state.switched, self._reported = recalled(circuit, events, last, start)

    def _repeat(self, reported: list[Reported]) -> None:
        """Make the reported switchings that were confirmed by the end of the last sample."""
        context, window = self.context, self.context.window
        self.undecided = max(window.total - SPAN - LOOK_AHEAD + 1, self.undecided)
        while reported and reported[0].detected <= context.journal.now:
            (time, detected, switched), span = reported.pop(0), window.since(0).span
            first, decided = (window.oldest + np.abs(span - [time, detected]).argmin(axis=0)).tolist()
            context.state = context.states.seen(self.switch(first, decided, switched))
            self.undecided = max(first + MIXED, self.undecided)

    def _readings(self, samples: Samples, heard: Flags) -> Readings:
        return Readings.of(samples, heard, self.context.state.switched.moved)

    def _learn_usual_steps(self) -> None:
        context, window = self.context, self.context.window
        samples = window[(window.oldest + np.flatnonzero(window.labels >= 0))[-_USUAL:]]
        earlier, self.switch_watch = self.switch_watch, None
        # A smart meter's samples are too long and coarse for a step to stand out. The fit finds changes.
        if len(samples) <= 3 * SPAN or context.config.lacks_angles:
            return
        heard = ((samples.count[-_FIRST_LOOK:] > 0).mean(axis=0) > 0.5) & ~context.blind_buses
        samples = samples[np.flatnonzero(np.all(samples.count[:, heard] > 0, axis=1))]
        if len(samples) > 3 * SPAN and heard.sum() > 1:
            recent, siting = self._readings(samples, heard), None
            is_reversed = np.zeros(recent.volts.shape, dtype=np.bool_)
            if context.config.records.baseline:
                self.switch_watch, siting = SwitchWatch(recent, self.config, earlier), on_record(self.config)
                is_reversed = self.switch_watch.signs < 0
            self.sensor_watch.usual = UsualValues.of(recent, siting, is_reversed)
