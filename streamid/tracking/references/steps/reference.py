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
from streamid.tracking.references.steps.jumps import LOOK_BACK, UsualValues
from streamid.tracking.references.steps.positions import Reported, recalled
from streamid.tracking.references.steps.switches import LOOK_AHEAD, MIXED, SPAN, SwitchWatch
from streamid.tracking.sensors.labels import PhaseLabels
from streamid.tracking.states import BAD, SUPERSEDED, State, Switched

_FIRST_LOOK, _LOOK_AGAIN, _USUAL = 45, 120, 1440
"""Samples: before the usual steps are first learned, between two times, and that they are learned from."""


class StepReference(Reference):
    """A silent meter holds up no other. A faulty meter is stored as if it were silent."""

    needs_every_meter = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._labels = PhaseLabels(context.config) if context.config.feeder.phases == 3 else None
        self.watch: SwitchWatch | None = None
        self.undecided = 0
        """The number of the first sample that may still turn out to be the first before a switching."""
        self._next_look, self._learned_without = _FIRST_LOOK, set[int]()
        """When the usual values are learned again, and the faulty meters when they were last learned."""
        self._usual: UsualValues | None = None
        self._before_fault: dict[int, UsualValues] = {}
        """The usual values as they were when each faulty meter failed."""
        self._reported: list[Reported] | None = None
        """The switchings that an earlier run has reported, while its samples are being gone through."""
        self._recalled_until, self._superseded_until = -np.inf, -np.inf

    def corrected(self, samples: Samples) -> Samples:
        return self._labels.corrected(samples, self.context.window.total) if self._labels else samples

    def as_sent(self, samples: Samples) -> Samples:
        return self._labels.as_sent(samples, self.context.window.total) if self._labels else samples

    def append(self, samples: Samples) -> None:
        super().append(self._without_faulty(samples))
        numbers = self.context.window.total - np.arange(len(samples), 0, -1)
        self.context.window.relabel(numbers[samples.span[:, 0] <= self._superseded_until], SUPERSEDED)

    def accept(self, numbers: Integers) -> None:
        window = self.context.window
        window[numbers] = self._without_faulty(window[numbers])
        super().accept(numbers)

    def _without_faulty(self, samples: Samples) -> Samples:
        is_faulty = self.context.blind_buses
        return samples.without(is_faulty) if is_faulty.any() else samples

    @property
    def is_founded(self) -> bool:
        return True

    def count_routine(self, samples: Samples) -> int:
        window = self.context.window
        samples = samples[: min(max(self._next_look - window.total, 1), max(window.capacity // 2, 1))]
        if samples.span[0, 1] > self._recalled_until:
            self._reported, self._recalled_until, self._superseded_until = None, -np.inf, -np.inf
        is_unusual = np.isin(window.total + np.arange(len(samples)), [*self.jumps(samples)])
        for bus, outage in self.context.faults.outages.items():
            is_unusual |= self._are_restored(samples, bus) | (outage.fitting > 0)
        samples = samples[: int(np.r_[is_unusual, True].argmax())]
        if self._reported is not None or not len(samples):
            return len(samples)
        if not self.watch:
            self.undecided = max(window.total + len(samples) - SPAN, self.undecided)
            return len(samples)
        last = self.next_step(samples)
        return len(samples) if last is None else max(last - window.total, 0)

    def fits(self, sample: Samples) -> bool:
        return self.context.window.total - 1 not in self.jumps() and self.next_step() is None

    def fits_with(self, sample: Samples, channels: Flags) -> bool:
        return bool(self._are_restored(sample, int(channels.any(axis=0).argmax()))[0])

    def _are_restored(self, samples: Samples, meter: int) -> Flags:
        return self._before_fault[meter].are_usual(self._readings(samples), meter)

    def jumps(self, coming: Samples | None = None) -> dict[int, tuple[int, str]]:
        """Return the meter and the cause, by the number of each recent or coming sample that shows a jump."""
        window, is_faulty = self.context.window, self.context.blind_buses
        # Most meters must remain, or nothing could tell that the faulty ones are right again.
        if not self._usual or 2 * (is_faulty.sum() + 1) >= len(is_faulty):
            return {}
        recent = window.since(window.total - 2 * LOOK_BACK if coming is None else window.total - LOOK_BACK)
        first, samples = (
            window.total - len(recent),
            Samples.concatenate([recent, coming]) if coming else recent,
        )
        is_sound = np.r_[
            window.labels[first - window.oldest :] >= 0, np.ones(len(coming or ()), dtype=np.bool_)
        ]
        found = self._usual.causes(self._readings(samples, ~is_faulty), is_sound)
        return {first + place: jump for place, jump in found.items()}

    def next_step(self, coming: Samples | None = None) -> int | None:
        """Pass over the steps that look usual, and return the number of the sample that ends the next step.

        The samples that are `coming` follow those of the window.
        """
        numbers, readings = self.undecided_readings(coming)
        if not (self.watch and len(numbers) >= SPAN) or self._reported is not None:
            return None
        start = int(np.r_[self.watch.may_be_switching(readings), True].argmax())
        self.undecided = int(numbers[start])
        return int(numbers[start + SPAN - 1]) if start + SPAN <= len(numbers) else None

    def undecided_readings(self, coming: Samples | None = None) -> tuple[Integers, Readings]:
        """Return the undecided samples in which all the watched meters were heard, and their numbers."""
        window, first = self.context.window, max(self.undecided, self.context.window.oldest)
        samples = Samples.concatenate([window.since(first), coming]) if coming else window.since(first)
        heard = self.watch.heard if self.watch else np.ones(len(self.context.buses), dtype=np.bool_)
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
        self.watch = self.watch and self.watch.after(switched.moved)
        return state

    def keep_up(self) -> None:
        """Repeat the switchings that an earlier run has reported, and learn the usual steps when due."""
        if self._reported is not None:
            self._repeat(self._reported)
        total, faulty = self.context.window.total, {*self.context.faults.outages}
        if self._usual and faulty != self._learned_without:
            self._before_fault = {meter: self._before_fault.get(meter, self._usual) for meter in faulty}
            self._next_look, self._learned_without, self.undecided = total, faulty, total
        if total >= self._next_look:
            self._next_look = total + min(total, _LOOK_AGAIN)
            self._learn_usual_steps()

    def interrupt(self) -> None:
        """Look for no switching across the gap, and learn the usual steps anew after it."""
        self.watch, self.undecided = None, self.context.window.total
        self._next_look = max(self.undecided + 1, _FIRST_LOOK)

    @property
    def config(self) -> Config:
        config = self._labels.config if self._labels else self.context.config
        return config.with_own_clocks(self.context.bad_clocks)

    def notes(self) -> Iterator[Note]:
        return self._labels.notes(self.context.window.total) if self._labels else iter(())

    def recall(self, samples: Samples, events: Sequence[Event], last: Estimate | None) -> None:
        """Take the earlier run's switchings as it has reported them, since the records may have changed."""
        if not (last and last.meters):
            return
        start, self._recalled_until = float(samples.span[0, 0]), float(samples.span[-1, 1])
        if self.context.window.total:
            return
        times = [event.time.timestamp() for event in events if event.kind == "change_detected"]
        named = {event.time.timestamp() for event in events if event.kind.startswith("line_")}
        self._superseded_until = max((time for time in times if time not in named), default=-np.inf)
        if self.context.config.records.baseline and last.records:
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

    def _readings(self, samples: Samples, heard: Flags | None = None) -> Readings:
        heard = np.ones(len(self.context.buses), dtype=np.bool_) if heard is None else heard
        return Readings.of(samples, heard, self.context.state.switched.moved)

    def _learn_usual_steps(self) -> None:
        context, window = self.context, self.context.window
        samples = window[(window.oldest + np.flatnonzero(window.labels >= 0))[-_USUAL:]]
        earlier, self.watch = self.watch, None
        if len(samples) <= 3 * SPAN:
            return
        heard = ((samples.count[-_FIRST_LOOK:] > 0).mean(axis=0) > 0.5) & ~context.blind_buses
        samples = samples[np.flatnonzero(np.all(samples.count[:, heard] > 0, axis=1))]
        if len(samples) > 3 * SPAN and heard.sum() > 1:
            recent, has_records = self._readings(samples, heard), bool(context.config.records.baseline)
            self._usual = UsualValues.of(recent, on_record(self.config) if has_records else None)
            self.watch = SwitchWatch(recent, self.config, earlier) if has_records else None
