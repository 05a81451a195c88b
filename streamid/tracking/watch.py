"""Turns samples into events and estimates: the stage that `run` and `identify` share after the averaging."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from streamid.arrays import Flags, Integers
from streamid.averaging.samples import Samples
from streamid.averaging.timekeeping import Doubt
from streamid.circuit.circuit import Pair
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.estimate import Estimate, Event, Reason, Span
from streamid.estimation.check.verdict import Code
from streamid.estimation.estimator import Outcome
from streamid.estimation.propose.choice import has_few_meters
from streamid.feeder_state import FeederState
from streamid.logs import Throttle
from streamid.tracking.breakdowns import BREAKDOWNS, from_solvable_samples
from streamid.tracking.context import Context
from streamid.tracking.flows import Flows
from streamid.tracking.journal import Journal
from streamid.tracking.outages import Outages
from streamid.tracking.references.lookout import Lookout
from streamid.tracking.roster import Progress, Roster
from streamid.tracking.sensors.health import Attendance, fault_reason, report_fault
from streamid.tracking.sensors.offsets import Offsets
from streamid.tracking.states import BAD
from streamid.tracking.tracker import Tracker
from streamid.window.rolling import Window

log = logging.getLogger(__name__)

_AT_ONCE = 100
_OUTAGE_PATIENCE = 60
"""Samples for which a first model waits for dead buses."""
_OF_ANY_MODEL = "bus_silent", "bus_back", "outage_began", "outage_ended"
"""The events that do not depend on how the feeder is modelled."""


class Watch:
    """Screens the samples for wrong clocks and outages, and passes them to the tracker."""

    def __init__(self, config: Config, backend: Backend | None = None) -> None:
        """Without a backend, it takes the configured one, and raises InputError if that cannot be used."""
        self.config, self._backend, self._journal = config, backend or Backend.of(config), Journal()
        self._throttle, self._offsets = Throttle(log), Offsets(config, self._journal)
        self._admitting: set[str] = set()
        """The buses whose status words admit to a poor time."""
        self._begin()

    def _begin(self) -> None:
        """Start to follow the feeder, with no samples."""
        config = self.config
        self._attendance, self._bad_clocks = Attendance(config.buses, self._journal), set(self._admitting)
        self._by_phase = config.has_laterals
        self.flows: Flows | None = None
        """The states by the last estimate, for as long as the grid and the meters are as in that estimate."""
        self._lookout, self._tracker = Lookout(config), self._new_tracker(config)
        self._outages = Outages(
            config, self._journal, self._wiring, meters_all_load=not has_few_meters(config)
        )
        self._roster = Roster(config, self._journal)

    @property
    def events(self) -> tuple[Event, ...]:
        """Every event that has been reported, in this run or in an earlier one."""
        return self._journal.since(datetime.fromtimestamp(0, UTC))

    @property
    def window(self) -> Window:
        return self._tracker.window

    def add(self, samples: Samples) -> list[Event]:
        """Returns the events that these samples bring. They do not depend on how the samples are batched."""
        while len(samples):
            part, samples = samples[: self._offsets.wait], samples[self._offsets.wait :]
            self._screen(self._offsets.cleaned(part))
            if so_far := self._offsets.add(part):
                # All that has been found so far was found with a wrong clock.
                self._journal.forget(lambda event: event.cause != "clock_offset")
                self._begin()
                self._screen(self._offsets.cleaned(so_far))
        events = self._journal.take()
        if any(event.kind == "change_detected" for event in events):
            self.flows = None
        return events

    def _screen(self, samples: Samples) -> None:
        for screened in self._outages.screened(samples):
            dead = screened.dead[self._roster.kept]
            # A first model is worth waiting for, since one that lacks the dead buses would have to be remade.
            is_too_early = dead.any() and not self._tracker.reference.is_founded
            if is_too_early and screened.age > _OUTAGE_PATIENCE:
                self._exclude(dict.fromkeys(np.flatnonzero(dead).tolist()))
                is_too_early = screened.dead[self._roster.kept].any()
            if screened.is_blackout or is_too_early:
                self._tracker.leave_out(
                    screened.samples.among(self._roster.kept).without(self._roster.kept >= 0)
                )
            else:
                self._follow(screened.samples)

    @property
    def dead_buses(self) -> tuple[str, ...]:
        """The metered buses that are dead in the latest sample."""
        return self._outages.dead_sites

    def _follow(self, samples: Samples) -> None:
        while len(samples):
            quiet = self._attendance.silent[list(self._roster.excluded)].all()
            usual = self._attendance.usual(samples[:_AT_ONCE]) if quiet else 0
            if not usual:
                self._journal.now = float(samples.span[0, 1])
                self._attendance.note(samples[:1])
                progress = Progress(self._tracker.reference.is_founded, self._by_phase, len(self.window))
                if returning := self._roster.returning(samples[:1], progress):
                    self._rejoin(*returning)
            silent = self._attendance.silent[self._roster.kept]
            samples = samples[self._take(samples[: usual or 1], silent) :]

    def _wiring(self) -> list[Pair]:
        """Return the pairs of meters that lines join in the present model, or none if there is no model."""
        return [
            (int(self._roster.kept[a]), int(self._roster.kept[b]))
            for a, b in self._tracker.reference.wiring()
        ]

    def doubt(self, doubts: Iterable[Doubt]) -> None:
        """What the frames have shown of clocks. It may be told again. `add` returns the events."""
        for doubt in doubts:
            name, time = self.config.bus_names[doubt.bus], doubt.time
            self._journal.now = max(self._journal.now, time)
            if doubt.ahead is not None:
                self._offsets.note(doubt)
            elif name not in self._admitting:
                self._admitting.add(name)
                self._tracker.distrust_clock(name, time)

    def _take(self, samples: Samples, silent: Flags) -> int:
        """Returns how many of them the tracker has taken."""
        taken = self._check(samples[: self._lookout.wait].among(self._roster.kept), silent)
        self._lookout.add(samples[:taken])
        self._exclude(self._tracker.context.unusable)
        self._look_for_devices()
        return taken

    def _check(self, samples: Samples, silent: Flags) -> int:
        """Give the tracker these samples, and return how many it took, even if their check breaks down."""
        tracker, before = self._tracker, self.window.total
        try:
            return tracker.add(samples, silent)
        except BREAKDOWNS as error:
            if isinstance(error, InputError):
                raise
            self._throttle.warn("check", f"A check broke down, and its samples are left out: {error!r}")
        if self.window.total == before:
            self.window.append(samples[:1], BAD)
        tracker.abandon_check()
        return self.window.total - before

    def recall(self, samples: Samples, events: Sequence[Event], last: Estimate | None) -> None:
        """Go through samples that have been checked before. What was reported of them then stands."""
        self._offsets.recall(events)
        self._tracker.reference.recall(samples, events, last)
        self.add(samples)
        self._journal.replace(events)

    def adopt(self, events: Sequence[Event], span: tuple[float, float]) -> None:
        """Accept the switchings that another tracker has found in this span. Call it before any sample."""
        self._tracker.reference.adopt(events, None, *span)

    def has_evidence(self) -> bool:
        """Whether an estimate can be made, if need be without the buses that have not been heard yet."""
        if self._tracker.history() is not None:
            return True
        if len(self.window):
            self._exclude(dict.fromkeys(np.flatnonzero(~self.window.since(0).count.any(axis=0)).tolist()))
        return self._tracker.history() is not None

    def estimate(self) -> Outcome:
        """Raises InputError if no sample is usable, or the configured method cannot use them."""
        self.has_evidence()  # it may replace the tracker and its window
        self.flows = None
        outcome = from_solvable_samples(self.window, self._estimate)
        is_whole = all(reason.code != Code.SAMPLES_UNSOLVABLE for reason in outcome.estimate.reasons)
        if outcome.state_model and is_whole:
            sites = {
                self.config.buses[bus].site: meter for meter, bus in enumerate(self._roster.kept.tolist())
            }
            self.flows = Flows(outcome.state_model, outcome.estimate, self.window, sites)
        return outcome

    def latest_state(self) -> FeederState | None:
        """Return the voltages and currents of the last sample, if the last estimate applies to it."""
        return self.flows.latest(self._tracker.context.faults.blind, self.dead_buses) if self.flows else None

    def _estimate(self, reasons: tuple[Reason, ...]) -> Outcome:
        history = self._tracker.history()
        if not (history and (span := self.window.span)):
            raise InputError("no sample has usable values for most buses")
        start, end = (datetime.fromtimestamp(time, UTC) for time in span)
        return self._tracker.estimate(
            replace(
                history,
                span=Span(start=start, end=end, samples=len(self.window) - sum(history.left_out.values())),
                findings=(*history.findings, *self._findings(), *reasons),
                notes=(
                    *(n for n in self._attendance.notes() if n.subject in self._tracker.context.buses),
                    *self._tracker.notes(),
                    *self._offsets.notes(),
                    *self._outages.notes(),
                ),
                events=self._journal.since(start),
            )
        )

    def _findings(self) -> list[Reason]:
        causes = self._tracker.context.faults.causes() | self._roster.faults()
        causes |= dict.fromkeys(self._offsets.ahead, "clock_offset")
        return [*([fault_reason(causes)] if causes else []), *self._roster.findings()]

    def _exclude(self, unusable: dict[int, str | None]) -> None:
        """Go on without these buses, which have the tracker's own numbers, if enough others remain."""
        old, names = self._tracker, self.config.bus_names
        kept = np.delete(np.arange(len(self._roster.kept)), list(unusable))
        if not unusable or len(kept) < max(len(names) / 2, 2) or not old.reference.needs_every_meter:
            unusable.clear()
            return
        recent = old.samples_for_new_model()
        for bus, cause in unusable.items():
            self._roster.excluded[int(self._roster.kept[bus])] = cause
            if cause and bus not in old.context.faults.excluded:
                report_fault(self._journal, names[self._roster.kept[bus]], cause, float(recent.span[0, 0]))
        self._restart(self._roster.kept[kept])
        self._catch_up(recent.among(kept))

    def _catch_up(self, samples: Samples) -> None:
        now = self._journal.now
        while len(samples):
            samples = samples[self._check(samples, np.zeros(len(self._roster.kept), dtype=np.bool_)) :]
        self._journal.now = now

    def _rejoin(self, buses: list[int], recent: list[Samples]) -> None:
        earlier, kept = self._tracker.reference.settled_samples(but_last=len(recent)), self._roster.kept
        self._restart(np.union1d(kept, buses))
        if len(earlier):
            self._tracker.reference.inherit(
                earlier.spread(np.searchsorted(self._roster.kept, kept), len(self._roster.kept))
            )
        self._catch_up(Samples.concatenate(recent).among(self._roster.kept))

    def _restart(self, kept: Integers) -> None:
        self.flows = None
        self._roster.kept, names = kept, self.config.bus_names
        self._bad_clocks |= self._admitting
        self._tracker = self._new_tracker(self.config.without(set(names) - {names[bus] for bus in kept}))

    def _new_tracker(self, config: Config) -> Tracker:
        context = Context(config, self._backend, self._journal, self._bad_clocks)
        return Tracker(context, is_by_phase=self._by_phase)

    def _look_for_devices(self) -> None:
        """If the feeder proves to have regulators or other devices, check its samples anew, by phase."""
        if samples := self._lookout.handover(self._tracker.reference):
            self._by_phase, self._roster.excluded, self._bad_clocks = True, {}, set()
            self._journal.forget(
                lambda event: event.kind not in _OF_ANY_MODEL and event.cause != "clock_offset"
            )
            self._restart(np.arange(len(self.config.buses)))
            self._catch_up(samples)
