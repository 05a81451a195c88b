"""Checks each sample against the present state of the grid, for one set of buses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from streamid.arrays import Complexes, Flags
from streamid.averaging.samples import Samples
from streamid.circuit.circuit import Pair
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.estimate import Estimate, Event, Note
from streamid.estimation.estimator import Outcome
from streamid.estimation.prepare.history import History
from streamid.estimation.propose.search.nodal.network import Network
from streamid.tracking.breakdowns import discard_unchecked
from streamid.tracking.checks.channels import View, covered
from streamid.tracking.context import Context
from streamid.tracking.journal import Journal
from streamid.tracking.runs import Run
from streamid.tracking.sensors.health import PERSISTENT
from streamid.tracking.sensors.labels import relabelled
from streamid.tracking.states import INCOMPLETE, OUTAGE, UNSETTLED
from streamid.tracking.upkeep import keep_up, start_again

_SURVEYS = 8
"""The voltage levels are looked at after each of so many samples, and then once in as many."""
_MEMORY = 0.8
"""Of the recent misfit, from one sample to the next."""


class Tracker:
    def __init__(self, config: Config, backend: Backend, journal: Journal, bad_clocks: set[str]) -> None:
        self.context = Context(config, backend, journal, bad_clocks)
        self.window, self.buses, self.faults = self.context.window, self.context.buses, self.context.faults
        self.unusable = self.context.unusable
        self._run: Run | None = None

    @property
    def is_founded(self) -> bool:
        return self.context.state.reference is not None

    def add(self, samples: Samples, silent: Flags) -> int:
        """Take the first of these, and as many more as fit. Returns how many it took."""
        context, dead = self.context, samples[:1].dead[0]
        if dead.any():  # the others are checked as if those buses were silent
            samples, silent = samples[:1].without(dead), silent | dead
        if silent.any() and not context.silent.any():
            context.states.keep_archive(context.state)
        context.silent, samples = silent.copy(), context.faults.mended(context.levels.referred(samples))
        if not (taken := self._take_routine(samples)):
            self._take_one(samples[:1], OUTAGE if dead.any() else INCOMPLETE)
        context.cuts.follow(dead, float(samples.span[0, 0]), self.wiring, is_settled=not self._run)
        keep_up(context)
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
        """Return the pairs of buses that lines join. That may take an estimate."""
        modeller, state = self.context.modeller, self.context.state
        basis = modeller.basis(state) if self.is_founded and not state.network else None
        network = state.network or (basis and modeller.network(state, basis))
        return [(a, b) for a, b in network.ends[network.lines].tolist()] if network else []

    def history(self) -> History | None:
        history = self.context.modeller.history(self.context.state)
        doubt = self._run.doubt() if self._run else None
        return replace(history, findings=(doubt,)) if history and doubt else history

    def estimate(self, history: History) -> Outcome:
        return self.context.modeller.estimate(self.context.state, history)

    def notes(self) -> Iterator[Note]:
        yield from self.context.clocks.notes()
        for repair in (repair for repair in self.faults.repairs if repair.order):
            wrong = [(label, true) for true, label in enumerate(repair.order or ()) if label != true]
            yield relabelled(self.buses[repair.bus], sorted(wrong))

    def distrust_clock(self, bus: str, time: float) -> None:
        if self.context.clocks.distrust(np.array(self.buses) == bus, time):
            start_again(self.context)

    def recall(self, samples: Samples, events: Sequence[Event], last: Estimate | None) -> None:
        """Expect samples that an earlier run has checked. The search starts from its last estimate."""
        if not (last and last.solve.method == "map" and last.solve.solver == "newton"):
            return
        # A search's network has no ratios.
        if set(last.buses) == set(self.buses) and not any(own.changes_level for own in last.elements):
            order = [last.buses.index(name) for name in self.buses]
            self.context.modeller.suggested = Network.of_matrix(
                last.admittance.to_array()[np.ix_(order, order)]
            )

    def inherit(self, samples: Samples) -> None:
        """Before any other: the samples of a model that lacked some buses, as evidence for the rest."""
        context, blind = self.context, np.tile(samples.count[0] == 0, (2, 1))
        context.state.inherited = context.states.label(context.state, blind)
        context.survey_levels(samples)
        context.window.append(covered(context.levels.referred(samples), blind), context.state.inherited)

    def unfounded_samples(self) -> Samples:
        """As they were sent: those since a change that has no name, or else all."""
        context, run = self.context, self._run
        return context.as_sent(
            context.window[run.numbers] if run and run.announced else context.window.since(0)
        )

    def settled_samples(self, but_last: int) -> Samples:
        """As they were sent: those of the present state that all sensors have measured."""
        context = self.context
        numbers = context.states.complete(context.state)
        return context.as_sent(context.window[numbers[numbers < context.window.total - but_last]])

    @property
    def _sees_too_little(self) -> bool:
        return bool(self.context.blind.any(axis=0).mean() >= 0.5)

    def _take_routine(self, samples: Samples) -> int:
        """Those that change nothing, all at once."""
        context, state, blind = self.context, self.context.state, self.context.blind
        if not state.reference or self._run or self._sees_too_little:
            return 0
        samples = samples if blind.any() else samples[: max(state.next_refresh - state.accepted, 1)]
        rows = context.view.rows(samples)
        spread, excess = context.sight().misfit(rows)
        levels = list(
            accumulate(
                spread.tolist(), lambda old, new: _MEMORY * old + (1 - _MEMORY) * new, initial=state.level
            )
        )
        level = np.maximum(levels[:-1], 1)
        routine = (excess < level) & ~np.any((samples.count == 0) & ~context.silent, axis=1)
        for bus, outage in context.faults.outages.items():
            faulty = context.sight(blind=blind & ~outage.channels).misfit(rows).excess > level
            routine &= (outage.fitting == 0) & (context.silent[bus] | faulty)
        if count := int(np.r_[~routine, True].argmax()):
            context.journal.now, state.level = float(samples.span[count - 1, 1]), levels[count]
            context.append(samples[:count])
        return count

    def _take_one(self, sample: Samples, cause: int) -> None:
        """Check one sample. `cause` is its label if too many buses have no value in it."""
        context, number = self.context, np.array([self.context.window.total])
        start, context.journal.now = sample.span[0].tolist()
        context.window.append(sample, UNSETTLED)
        founded = context.state.reference is not None
        if not context.levels.is_settled and (number[0] < _SURVEYS or number[0] % _SURVEYS == 0):
            context.survey_levels()
            context.view = View.of(context.window[number])
        if not founded:
            context.unusable |= dict.fromkeys(np.flatnonzero(context.silent).tolist())
        if np.any((sample.count[0] == 0) & ~(context.silent & founded)) or self._sees_too_little:
            context.window.relabel(number, cause)
        elif not founded or self._fits(context.view.rows(sample), int(number[0]), start):
            context.accept(number)

    def _fits(self, rows: Complexes, number: int, start: float) -> bool:
        """If it does not, it goes to the run."""
        context, run = self.context, self._run
        excess = float(context.excess(rows)[0])
        if excess < 1 and not (run and run.goes_on(rows)):
            self._watch_recovery(rows, start)
        elif (run and run.announced) or not context.takes_as_tap(rows[0]):
            run = run or Run(context, start)
            self._run = None if run.extend(number, excess) else run
            return False
        if run:
            run.end()
        self._run = None
        return True

    def _watch_recovery(self, rows: Complexes, start: float) -> None:
        context = self.context
        for bus, outage in list(context.faults.outages.items()):
            fits = (
                not context.silent[bus]
                and context.excess(rows, blind=context.blind & ~outage.channels)[0] < 1
            )
            outage.since = outage.since if outage.fitting else start
            outage.fitting = (outage.fitting + 1) * bool(fits)
            if outage.fitting >= PERSISTENT:
                context.faults.recover(bus, outage.since)
