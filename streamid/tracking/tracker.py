"""Checks each sample against the present state of the grid, for one set of buses."""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from streamid.arrays import Complexes, Flags
from streamid.averaging.samples import Samples
from streamid.backend import Backend
from streamid.config.schema import Config
from streamid.estimation.estimator import Outcome
from streamid.estimation.history import History
from streamid.tracking.channels import covered
from streamid.tracking.journal import Journal
from streamid.tracking.runs import Run
from streamid.tracking.scene import Scene
from streamid.tracking.sensors import PERSISTENT
from streamid.tracking.states import INCOMPLETE, UNSETTLED
from streamid.tracking.upkeep import keep_up

_MEMORY = 0.8
"""Of the recent misfit, from one sample to the next."""


class Tracker:
    def __init__(self, config: Config, backend: Backend, journal: Journal) -> None:
        self.scene = Scene(config, backend, journal)
        self._run: Run | None = None

    def add(self, samples: Samples, silent: Flags) -> int:
        """Take the first of these, and as many more as fit. Returns how many it took."""
        scene = self.scene
        if silent.any() and not scene.silent.any():
            scene.states.keep_relic(scene.state)
        scene.silent, samples = silent.copy(), scene.faults.mended(samples)
        if not (taken := self._take_routine(samples)):
            self._take_one(samples[:1])
        keep_up(scene)
        return taken or 1

    def history(self) -> History | None:
        history, doubt = self.scene.modeller.history(self.scene.state), self._run and self._run.doubt()
        return replace(history, findings=(doubt,)) if history and doubt else history

    def estimate(self, history: History) -> Outcome:
        return self.scene.modeller.estimate(self.scene.state, history)

    def inherit(self, samples: Samples) -> None:
        """Before any other: the samples of a model that lacked some buses, as evidence for the rest."""
        scene, blind = self.scene, np.tile(samples.count[0] == 0, (2, 1))
        scene.state.inherited = scene.states.label(scene.state, blind)
        scene.window.append(covered(samples, blind), scene.state.inherited)

    def unfounded_samples(self) -> Samples:
        """As they were sent: those since a change that has no name, or else all."""
        scene, run = self.scene, self._run
        return self._as_sent(scene.window[run.numbers] if run and run.announced else scene.window.since(0))

    def settled_samples(self, but_last: int) -> Samples:
        """As they were sent: those of the present state that all sensors have measured."""
        scene = self.scene
        numbers = scene.states.complete(scene.state)
        return self._as_sent(scene.window[numbers[numbers < scene.window.total - but_last]])

    def _as_sent(self, samples: Samples) -> Samples:
        for bus in {repair.bus for repair in self.scene.faults.repairs}:
            samples = self.scene.faults.as_sent(samples, bus)
        return samples

    @property
    def _sees_too_little(self) -> bool:
        return bool(self.scene.blind.any(axis=0).mean() >= 0.5)

    def _take_routine(self, samples: Samples) -> int:
        """Those that change nothing, all at once."""
        scene, state, blind = self.scene, self.scene.state, self.scene.blind
        if not state.reference or self._run or self._sees_too_little:
            return 0
        samples = samples if blind.any() else samples[: max(state.next_refresh - state.accepted, 1)]
        rows = scene.view.rows(samples)
        spread, excess = scene.sight().misfit(rows)
        levels = list(
            accumulate(
                spread.tolist(), lambda old, new: _MEMORY * old + (1 - _MEMORY) * new, initial=state.level
            )
        )
        level = np.maximum(levels[:-1], 1)
        routine = (excess < level) & ~np.any((samples.count == 0) & ~scene.silent, axis=1)
        for bus, outage in scene.faults.outages.items():
            faulty = scene.sight(blind=blind & ~outage.channels).misfit(rows).excess > level
            routine &= (outage.fitting == 0) & (scene.silent[bus] | faulty)
        if count := int(np.r_[~routine, True].argmax()):
            scene.journal.now, state.level = float(samples.span[count - 1, 1]), levels[count]
            scene.append(samples[:count])
        return count

    def _take_one(self, sample: Samples) -> None:
        scene, number = self.scene, np.array([self.scene.window.total])
        start, scene.journal.now = sample.span[0].tolist()
        scene.window.append(sample, UNSETTLED)
        founded = scene.state.reference is not None
        if not founded:
            scene.unusable |= dict.fromkeys(np.flatnonzero(scene.silent).tolist())
        if np.any((sample.count[0] == 0) & ~(scene.silent & founded)) or self._sees_too_little:
            scene.window.relabel(number, INCOMPLETE)
        elif not founded or self._fits(scene.view.rows(sample), int(number[0]), start):
            scene.accept(number)

    def _fits(self, rows: Complexes, number: int, start: float) -> bool:
        """If it does not, it goes to the run."""
        scene, run = self.scene, self._run
        excess = float(scene.excess(rows)[0])
        if excess < 1 and not (run and run.goes_on(rows)):
            self._watch_recovery(rows, start)
        elif (run and run.announced) or not scene.takes_as_tap(rows[0]):
            run = run or Run(scene, start)
            self._run = None if run.extend(number, excess) else run
            return False
        if run:
            run.end()
        self._run = None
        return True

    def _watch_recovery(self, rows: Complexes, start: float) -> None:
        scene = self.scene
        for bus, outage in list(scene.faults.outages.items()):
            fits = not scene.silent[bus] and scene.excess(rows, blind=scene.blind & ~outage.channels)[0] < 1
            outage.since = outage.since if outage.fitting else start
            outage.fitting = (outage.fitting + 1) * bool(fits)
            if outage.fitting >= PERSISTENT:
                scene.faults.recover(bus, outage.since)
