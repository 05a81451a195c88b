"""Works out why samples of a whole feeder misfit one after another.

A run that ends by itself was bad data. One that lasts is, in this order: a return to a known state, a part
that has gone dead, a faulty voltage sensor, a capacitor, something that the circuit has not shown before,
such as a regulator's first move, another faulty sensor, switching, or a new state to be learned from nothing.
"""

from dataclasses import replace

import numpy as np

from streamid.arrays import Integers
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.circuit.circuit import Pair
from streamid.estimate import Reason
from streamid.estimation.fit.fitting import MAX_ROUNDS
from streamid.estimation.prepare.history import Epoch, HeldSamples, Switches, Variant
from streamid.estimation.propose.peeling.links import groups
from streamid.estimation.propose.peeling.proposer import records_of
from streamid.estimation.propose.peeling.regulators import regulators
from streamid.tracking.by_phase.context import ROUGH_ROUNDS, Context, with_variants
from streamid.tracking.by_phase.reference import LIMIT, PLAIN, CircuitReference, Suspect, variance
from streamid.tracking.by_phase.rewiring import rewired
from streamid.tracking.doubts import change_suspected, grid_changed
from streamid.tracking.runs import ERRATIC_RUN
from streamid.tracking.sensors.causes import cause_of
from streamid.tracking.sensors.health import PERSISTENT, Outage
from streamid.tracking.states import BAD, State

_TRIES = PERSISTENT + 1, 8, 14, ERRATIC_RUN + 1, 40
"""The lengths of a run at which its cause is sought. Each try may cost some fits."""
_CONFIRMED = 30.0
"""The most variance that a new fit may leave in the run, over that of the anchor."""
_RECENT = 60
_BY_TAPS, _ROUGHLY = 1e-4, 1e-3
"""Of a variance, what may be left: as a gross error upsets the reading of the taps, and by a capacitor."""
_REACTIVE, _SAME_STEP = 0.1, 0.1
"""A capacitor's real power and its swing, as shares; and by how much two of its steps may differ."""


class Run:
    def __init__(self, context: Context, start: float) -> None:
        self._context, self._start, self._numbers = context, start, list[int]()
        self.announced = False
        """Whether it is known to be a change in the grid."""

    @property
    def numbers(self) -> Integers:
        """Of its samples that are still held."""
        numbers = np.array(self._numbers, dtype=np.int64)
        return numbers[numbers >= self._context.window.oldest]

    def end(self) -> None:
        self._context.window.relabel(self.numbers, BAD)

    def fade(self) -> None:
        """The next sample fits again. These were bad data, unless the reference was too rough."""
        if not (len(self.numbers) and self._is_reference_stale and not self._is_plain and self._learn()):
            self.end()

    def doubt(self) -> Reason | None:
        if self.announced:
            return grid_changed(self._start)
        is_spike = len(self._numbers) == 1 and self._suspect([VOLTAGE, CURRENT])
        return None if is_spike else change_suspected(self._start)

    def extend(self, number: int) -> bool:
        """Returns whether that explains the run, which has then ended."""
        self._numbers.append(number)
        if len(self.numbers) > 1 and self._returns():
            return True
        if len(self._numbers) in _TRIES and len(self.numbers) > PERSISTENT and self._explain():
            return True
        if len(self._numbers) == _TRIES[1] and not (self.announced or self._suspect([VOLTAGE, CURRENT])):
            self.announced = True
            self._context.journal.report_change(self._start)
        return len(self._numbers) >= _TRIES[-1] and self._start_afresh()

    @property
    def _reference(self) -> CircuitReference:
        assert self._context.reference
        return self._context.reference

    @property
    def _latest(self) -> Samples:
        """The first sample may have been cut by the change, and the grid may have changed again since."""
        return self._context.window[self.numbers[-PERSISTENT:]]

    @property
    def _is_plain(self) -> bool:
        return bool(np.median(self._context.excess(self._latest)) > PLAIN)

    @property
    def _is_reference_stale(self) -> bool:
        return len(self._context.states.complete(self._context.state)) > 2 * self._reference.samples

    def _explain(self) -> bool:
        context, reference = self._context, self._reference
        is_dead = reference.layout.dead(context.state.switches)
        if np.any((reference.dead(self._latest).all(axis=0) != is_dead) & ~context.blind[VOLTAGE]):
            is_sensor = (suspect := self._suspect([VOLTAGE])) and self._draws_current(suspect.bus)
            if suspect and is_sensor:
                return self._blame(suspect)
            return self._rewire(only_dead=True) or self._rewire()
        is_plain = self._is_plain
        if not is_plain and self._learn():
            return True
        if suspect := self._suspect([VOLTAGE]):
            return self._blame(suspect)
        if self._switch_shunt():
            return True
        if is_plain and (self._suspect([CURRENT]) or self._has_new_regulator()) and self._learn():
            return True
        if suspect := self._suspect([CURRENT]) or self._suspect([VOLTAGE, CURRENT]):
            return self._blame(suspect)
        return self._rewire()

    def _draws_current(self, bus: int) -> bool:
        nodes = self._context.nodes(self._latest)
        before = self._reference.layout.dead(self._context.state.switches)
        return bool(
            before[bus]
            or np.abs(nodes.current[:, bus]).max() * self._reference.volts[bus] > 1e-4 * nodes.power.max()
        )

    def _suspect(self, kinds: list[int], roughly: float = _BY_TAPS) -> Suspect | None:
        """It must leave no more than a sample that fits, or else no more than that share."""
        context, latest = self._context, self._latest
        residuals = context.with_last(latest)
        steps = (residuals[1:] - residuals[0]) / np.sqrt(2)
        suspect = self._reference.suspect(steps, context.state.switches, context.blind, kinds)
        turns = self._reference.model(context.state.switches, context.blind).turns(latest)[:, suspect.bus]
        errors = suspect.errors * (np.sqrt(2 / latest.frames) / turns)[:, None, None]
        most = max(LIMIT * max(context.state.level, 1), roughly * variance(steps).min())
        return suspect._replace(errors=errors) if suspect.left < most else None

    def _resume(self, state: State, *, cut: bool = True) -> bool:
        """End the run in this state, which gets the last sample and those before it that are like that."""
        context, numbers = self._context, self.numbers
        context.state = context.states.seen(state)
        context.last = (context.window[numbers[-1:]], context.blind)
        fitting = context.excess(context.window[numbers]) < (LIMIT if cut else PLAIN)
        fitting[0] &= not cut
        self.end()
        context.accept(numbers[fitting])
        return True

    def _returns(self) -> bool:
        context, samples = self._context, self._context.window[self.numbers[-2:]]
        for state in context.states.kin(context.state):
            if state is not context.state and self._reference.knows(state.switches):
                is_dead = self._reference.layout.dead(state.switches)
                left = variance(self._reference.residuals(samples, state.switches, context.blind)).max()
                if left < LIMIT * max(state.level, 1) and np.all(self._reference.dead(samples) == is_dead):
                    context.report(context.state.switches, state.switches, self._start)
                    return self._resume(state)
        return False

    def _blame(self, suspect: Suspect) -> bool:
        context, bus = self._context, suspect.bus
        read = self._latest.phasor[..., bus].reshape(PERSISTENT, 3, 2).mT
        phase = int(np.abs(suspect.errors[-1, int(not suspect.channels[VOLTAGE, bus])]).argmax())
        cause = cause_of(read[..., phase], suspect.errors[..., phase], suspect.channels[:, bus])
        if cause == "erratic" and len(self._numbers) <= ERRATIC_RUN:
            return False
        if is_new := bus not in context.faults.outages:
            context.faults.report(bus, cause, self._start)
        whole = cause == "clock_drift" or not is_new
        context.faults.outages[bus] = Outage(cause, suspect.channels | (whole & suspect.channels.any(axis=0)))
        return self._resume(context.state)

    def _switch_shunt(self) -> bool:
        if not (suspect := self._suspect([CURRENT], _ROUGHLY)):
            return False
        volts, state = self._latest.phasor[:, VOLTAGE::2, suspect.bus], self._context.state.switches
        siemens = np.sum(suspect.errors[:, CURRENT] * volts.conj(), axis=1) / (
            3 * np.abs(volts).max(axis=1) ** 2
        )
        if np.abs(siemens - 1j * (step := siemens.imag.mean())).max() > _REACTIVE * abs(step):
            return False
        same = (
            own
            for own in self._reference.layout.steps
            if own.ends[0] == suspect.bus
            and abs(own.admittance.imag * (-1 if own in state else 1) / step - 1) < _SAME_STEP
        )
        variant = next(same, Variant((suspect.bus, len(self._context.buses)), 1j * step))
        return self._confirm(state ^ {variant}, frozenset(), self._context.known)

    def _learn(self) -> bool:
        """Whether the same state explains the run, once that is among the samples from which it is found."""
        context, history = self._context, self._context.history()
        if not history:
            return False
        if history.anchor.switches != context.state.switches or context.blind.any():
            return self._confirm(context.state.switches, frozenset(), context.known)
        both = context.window[np.r_[context.states.complete(context.state), self.numbers]]
        # A regulator's first move shows which shunts are behind it, and those take more rounds to settle.
        reference = context.fitted(history, both, MAX_ROUNDS if self._has_new_regulator() else ROUGH_ROUNDS)
        if not (reference and self._fits(reference, context.state.switches)):
            return False
        context.reference = reference
        return self._resume(context.state, cut=False)

    def _rewire(self, *, only_dead: bool = False) -> bool:
        context, state = self._context, self._context.state.switches
        if not only_dead:
            self._refine()
        layout, records = self._reference.layout, records_of(context.labels.config)
        variants = {own.ends: own for own in layout.variants if own.link}
        foreseen = {*variants, *(records.sections if records else ())}
        closed, opened, kept = rewired(
            self._reference, state, self._latest, context.blind, foreseen, only_dead=only_dead
        )
        added, gone = (
            {variants.get(own.pair, Variant(own.pair, 0, own)) for own in links} for links in (closed, opened)
        )
        # The guess starts with the dead parts joined, so a link that feeds one again is among those kept.
        added |= {variants[link.pair] for link in kept if link.pair in variants}
        if (switches := (state | added) - gone) == state and not gone - {*variants.values()}:
            return False
        self.announced = True
        context.journal.report_change(self._start)
        known = tuple(link.pair for link in (*closed, *opened, *kept))
        # Around a loop, the current that a tap acts on depends on the fit, and takes more rounds to settle.
        has_loop = len(closed) + len(kept) >= len(context.buses)
        return self._confirm(
            switches, frozenset(gone - {*variants.values()}), known, MAX_ROUNDS if has_loop else ROUGH_ROUNDS
        )

    def _has_new_regulator(self) -> bool:
        context, links = self._context, self._reference.layout.links
        twins = groups(len(context.buses), (link for link in links if link.is_tie))
        known = {frozenset(twins[list(link.ends)]) for link in links if link.has_taps}
        recent = context.nodes(
            context.window[np.r_[context.states.complete(context.state)[-_RECENT:], self.numbers]]
        )
        moving = regulators(recent, np.arange(len(twins)))
        return any(frozenset(twins[list(link.ends)]) not in known for link in moving)

    def _refine(self) -> None:
        """Currents that take new ways show where the shunts are, which a first fit leaves open."""
        context, reference = self._context, self._reference
        if (reference.is_rough or self._is_reference_stale) and (history := context.history()):
            context.reference = context.fitted(history, rounds=MAX_ROUNDS) or reference

    def _confirm(
        self, switches: Switches, former: Switches, known: tuple[Pair, ...], rounds: int = ROUGH_ROUNDS
    ) -> bool:
        """If a fit bears that state out. `former` are the links that it is the first to lack."""
        context = self._context
        if not (history := context.history()):
            return False
        trial = Epoch(HeldSamples(self._latest), switches, context.blind if context.blind.any() else None)
        history = with_variants(history, former)
        history = replace(history, others=(trial, *history.others), present=switches, known=known)
        reference = context.fitted(history, rounds=rounds)
        if not (reference and self._fits(reference, switches)):
            return False
        context.reference, context.known, kin = reference, known, context.states.kin(context.state)
        for state in kin:
            state.switches |= former
        if switches == context.state.switches:
            return self._resume(context.state, cut=False)
        context.report(context.state.switches, switches, self._start)
        same = next((state for state in kin if state.switches == switches), None)
        return self._resume(same or context.states.new(context.state.family, switches))

    def _fits(self, reference: CircuitReference, switches: Switches) -> bool:
        left = np.median(variance(reference.residuals(self._latest, switches, self._context.blind)))
        is_as_dead = (reference.dead(self._latest) == reference.layout.dead(switches)) | self._context.blind[
            VOLTAGE
        ]
        most = _CONFIRMED * max(self._context.state.level, 1)
        if not (
            reference.layout.dead(switches) | self._reference.layout.dead(self._context.state.switches)
        ).any():
            most = max(most, _BY_TAPS * float(np.median(self._context.excess(self._latest))))
        return bool(left < most and is_as_dead.all())

    def _start_afresh(self) -> bool:
        context, numbers = self._context, self.numbers
        context.journal.report_change(self._start)
        links = self._reference.layout.links_in(context.state.switches)
        context.former, context.known = (links, self._start), tuple(link.pair for link in links)
        context.reference, context.state = None, context.states.new()
        self.end()
        if not context.blind.any():
            context.accept(numbers[1:])
        return True
