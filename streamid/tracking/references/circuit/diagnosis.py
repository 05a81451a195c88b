"""Tells from the residuals of the fitted circuit what a run of samples may be. A fit confirms each guess."""

from dataclasses import replace

import numpy as np

from streamid.arrays import Integers
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.circuit.circuit import Pair
from streamid.estimation.fit.fitting import MAX_ROUNDS
from streamid.estimation.prepare.history import Epoch, HeldSamples, History, Switches, Variant
from streamid.estimation.propose.peeling.links import groups
from streamid.estimation.propose.peeling.proposer import records_of
from streamid.estimation.propose.peeling.regulators import regulators
from streamid.tracking.detectors.diagnosis import Diagnosis, FaultySensor
from streamid.tracking.detectors.sensors import ERRATIC_RUN
from streamid.tracking.references.circuit.model import LIMIT, PLAIN, CircuitModel, Suspect, variance
from streamid.tracking.references.circuit.reference import ROUGH_ROUNDS, CircuitReference
from streamid.tracking.references.circuit.rewiring import rewired
from streamid.tracking.sensors.causes import cause_of
from streamid.tracking.sensors.health import PERSISTENT
from streamid.tracking.states import State

_TRIES = PERSISTENT + 1, 8, 14, ERRATIC_RUN + 1, 40
"""The lengths of a run at which its cause is sought.

At the second it is announced as a change, and at the last the model is dropped.
"""
_CONFIRMED = 30.0
"""The most variance that a new fit may leave in the run, over that of the anchor."""
_RECENT = 60
"""The samples before a run in which a new regulator is looked for."""
_LEFT_BY_SENSOR_FAULT, _LEFT_BY_CAPACITOR = 1e-4, 1e-3
"""The share of a variance that may be left by a gross error, which upsets the reading of the taps, and by a
capacitor."""
_REACTIVE, _SAME_STEP = 0.1, 0.1
"""A capacitor's real power and its swing, as shares; and by how much two of its steps may differ."""


class CircuitDiagnosis(Diagnosis):
    reference: CircuitReference

    def has_ended(self, sample: Samples) -> bool:
        return bool(self.reference.excess(sample)[0] <= LIMIT and not self.reference.has_revived(sample)[0])

    def end(self) -> None:
        """Discard the run as bad data, unless it was the reference that was too rough."""
        if len(self.run.numbers) and self._is_model_stale() and not self._is_plain() and self._learn():
            self.resume(self.context.state, is_cut=False)
        else:
            super().end()

    def _fitting(self, *, is_cut: bool) -> Integers:
        """Return the last sample's number, and those of the samples before it that are like it."""
        context, numbers = self.context, self.run.numbers
        self.reference.last = context.window[numbers[-1:]], context.blind
        fitting = self.reference.excess(context.window[numbers]) < (LIMIT if is_cut else PLAIN)
        fitting[0] &= not is_cut
        return np.asarray(numbers[fitting])

    @property
    def is_due(self) -> bool:
        return len(self.run) in _TRIES and len(self.run.numbers) > PERSISTENT

    def is_harmless(self) -> bool:
        return len(self.run) == len(self.run.numbers) == 1 and self._suspect([VOLTAGE, CURRENT]) is not None

    def report_return(self, state: State) -> None:
        self.reference.report(self.context.state.switches, state.switches, self.run.start)

    def refit(self) -> bool:
        return not (self._has_other_dead_buses() or self._is_plain()) and self._learn()

    def change_at_one_bus(self) -> State | None:
        """Report a capacitor or a reactor that has switched, and return the new state."""
        if self._has_other_dead_buses() or self._suspect([VOLTAGE]):
            return None
        if not (suspect := self._suspect([CURRENT], _LEFT_BY_CAPACITOR)):
            return None
        volts, state = self.run.latest.phasor[:, VOLTAGE::2, suspect.bus], self.context.state.switches
        powers = np.sum(suspect.errors[:, CURRENT] * volts.conj(), axis=1)
        siemens = powers / (3 * np.abs(volts).max(axis=1) ** 2)
        if np.abs(siemens - 1j * (step := siemens.imag.mean())).max() > _REACTIVE * abs(step):
            return None
        same = (
            shunt
            for shunt in self.reference.model.layout.steps
            if shunt.ends[0] == suspect.bus
            and abs(shunt.admittance.imag * (-1 if shunt in state else 1) / step - 1) < _SAME_STEP
        )
        variant = next(same, Variant((suspect.bus, len(self.context.buses)), 1j * step))
        return self._confirm(state ^ {variant}, frozenset(), self.reference.known)

    def accept_as_tap(self) -> bool:
        """Return whether a regulator's first move explains the run. It may show as one wrong current."""
        if self._has_other_dead_buses() or not self._is_plain() or self._suspect([VOLTAGE]):
            return False
        return bool(self._suspect([CURRENT]) or self._has_new_regulator()) and self._learn()

    def faulty_sensor(self) -> FaultySensor | None:
        suspect = self._suspect([VOLTAGE])
        if self._has_other_dead_buses():
            suspect = suspect if suspect and self._draws_current(suspect.bus) else None
        else:
            suspect = suspect or self._suspect([CURRENT]) or self._suspect([VOLTAGE, CURRENT])
        if not suspect:
            return None
        bus, channels, errors, _ = suspect
        read = self.run.latest.phasor[..., bus].reshape(PERSISTENT, 3, 2).mT
        phase = int(np.abs(errors[-1, int(not channels[VOLTAGE, bus])]).argmax())
        return FaultySensor(bus, channels, cause_of(read[..., phase], errors[..., phase], channels[:, bus]))

    def switched_lines(self) -> State | None:
        return (self._rewire(only_dead=True) if self._has_other_dead_buses() else None) or self._rewire()

    def is_surely_the_grid(self) -> bool:
        return len(self.run) == _TRIES[1] and not self._suspect([VOLTAGE, CURRENT])

    def is_hopeless(self) -> bool:
        return len(self.run) >= _TRIES[-1]

    def forget_model(self) -> None:
        reference = self.reference
        links = reference.model.layout.links_in(self.context.state.switches)
        reference.former, reference.known = (links, self.run.start), tuple(link.pair for link in links)
        reference.fitted = None
        super().forget_model()

    def _is_plain(self) -> bool:
        """Return whether the run misfits by more than a rough fit can account for."""
        return bool(np.median(self.reference.excess(self.run.latest)) > PLAIN)

    def _is_model_stale(self) -> bool:
        return len(self.context.states.complete(self.context.state)) > 2 * self.reference.model.samples

    def _has_other_dead_buses(self) -> bool:
        """Return whether the buses that are dead in the run differ from those of the present state."""
        context, model = self.context, self.reference.model
        differs = model.dead(self.run.latest).all(axis=0) != model.layout.dead(context.state.switches)
        return bool(np.any(differs & ~context.blind[VOLTAGE]))

    def _draws_current(self, bus: int) -> bool:
        model, nodes = self.reference.model, self.reference.nodes(self.run.latest)
        was_dead = model.layout.dead(self.context.state.switches)[bus]
        return bool(
            was_dead or np.abs(nodes.current[:, bus]).max() * model.volts[bus] > 1e-4 * nodes.power.max()
        )

    def _suspect(self, kinds: list[int], roughly: float = _LEFT_BY_SENSOR_FAULT) -> Suspect | None:
        """Return the bus whose channels of these kinds explain the run, to within the noise or that share."""
        context, model, latest = self.context, self.reference.model, self.run.latest
        residuals = self.reference.with_last(latest)
        steps = (residuals[1:] - residuals[0]) / np.sqrt(2)
        suspect = model.suspect(steps, context.state.switches, context.blind, kinds)
        turns = model.model(context.state.switches, context.blind).turns(latest)[:, suspect.bus]
        errors = suspect.errors * (np.sqrt(2 / latest.frames) / turns)[:, None, None]
        most = max(LIMIT * max(context.state.level, 1), roughly * variance(steps).min())
        return suspect._replace(errors=errors) if suspect.left < most else None

    def _learn(self) -> bool:
        """Return whether the same state explains the run, once the run is among the fitted samples."""
        context, reference = self.context, self.reference
        if not (history := reference.history()):
            return False
        if history.anchor.switches != context.state.switches or context.blind.any():
            return self._confirm(context.state.switches, frozenset(), reference.known) is not None
        both = context.window[np.r_[context.states.complete(context.state), self.run.numbers]]
        # A regulator's first move shows which shunts are behind it, and those take more rounds to settle.
        model = reference.fit(history, both, MAX_ROUNDS if self._has_new_regulator() else ROUGH_ROUNDS)
        if not (model and self._fits(model, context.state.switches)):
            return False
        reference.fitted = model
        return True

    def _rewire(self, *, only_dead: bool = False) -> State | None:
        context, reference, state = self.context, self.reference, self.context.state.switches
        if not only_dead:
            self._refine()
        layout, records = reference.model.layout, records_of(reference.labels.config)
        variants = {variant.ends: variant for variant in layout.variants if variant.link}
        foreseen = {*variants, *(records.sections if records else ())}
        closed, opened, kept = rewired(
            reference.model, state, self.run.latest, context.blind, foreseen, only_dead=only_dead
        )
        added, gone = (
            {variants.get(link.pair, Variant(link.pair, 0, link)) for link in links}
            for links in (closed, opened)
        )
        # The guess starts with the dead parts joined, so a link that feeds one again is among those kept.
        added |= {variants[link.pair] for link in kept if link.pair in variants}
        if (switches := (state | added) - gone) == state and not gone - {*variants.values()}:
            return None
        self.run.announce()
        known = tuple(link.pair for link in (*closed, *opened, *kept))
        # Around a loop, the current that a tap acts on depends on the fit, and takes more rounds to settle.
        has_loop = len(closed) + len(kept) >= len(context.buses)
        return self._confirm(
            switches, frozenset(gone - {*variants.values()}), known, MAX_ROUNDS if has_loop else ROUGH_ROUNDS
        )

    def _has_new_regulator(self) -> bool:
        context, links = self.context, self.reference.model.layout.links
        twins = groups(len(context.buses), (link for link in links if link.is_tie))
        known = {frozenset(twins[list(link.ends)]) for link in links if link.has_taps}
        recent = np.r_[context.states.complete(context.state)[-_RECENT:], self.run.numbers]
        moving = regulators(self.reference.nodes(context.window[recent]), np.arange(len(twins)))
        return any(frozenset(twins[list(link.ends)]) not in known for link in moving)

    def _refine(self) -> None:
        """Fit a rough model to the end. Currents that take new ways show its misplaced shunts."""
        reference = self.reference
        if (reference.model.is_rough or self._is_model_stale()) and (history := reference.history()):
            reference.fitted = reference.fit(history, rounds=MAX_ROUNDS) or reference.fitted

    def _confirm(
        self, switches: Switches, former: Switches, known: tuple[Pair, ...], rounds: int = ROUGH_ROUNDS
    ) -> State | None:
        """Report and return the state with these switches, if a fit bears it out.

        `former` are the links that this state is the first to lack.
        """
        context, reference = self.context, self.reference
        if not (history := reference.history()):
            return None
        trial = Epoch(HeldSamples(self.run.latest), switches, context.blind if context.blind.any() else None)
        history = _with_variants(history, former)
        history = replace(history, others=(trial, *history.others), present=switches, known=known)
        model = reference.fit(history, rounds=rounds)
        if not (model and self._fits(model, switches)):
            return None
        reference.fitted, reference.known, kin = model, known, context.states.kin(context.state)
        for state in kin:
            state.switches |= former
        if switches == context.state.switches:
            return context.state
        reference.report(context.state.switches, switches, self.run.start)
        same = next((state for state in kin if state.switches == switches), None)
        return same or context.states.new(context.state.family, switches)

    def _fits(self, model: CircuitModel, switches: Switches) -> bool:
        """Return whether the run's last samples fit that new model, with these switches."""
        context, latest, is_dead = self.context, self.run.latest, model.layout.dead(switches)
        left = np.median(variance(model.residuals(latest, switches, context.blind)))
        is_as_dead = (model.dead(latest) == is_dead) | context.blind[VOLTAGE]
        most = _CONFIRMED * max(context.state.level, 1)
        if not (is_dead | self.reference.model.layout.dead(context.state.switches)).any():
            most = max(most, _LEFT_BY_SENSOR_FAULT * float(np.median(self.reference.excess(latest))))
        return bool(left < most and is_as_dead.all())


def _with_variants(history: History, former: Switches) -> History:
    """Return the history in which these links, which now prove able to open, were in service all along."""
    anchor, *others = (replace(epoch, switches=epoch.switches | former) for epoch in history.epochs)
    return replace(history, anchor=anchor, others=tuple(others), present=history.present | former)
