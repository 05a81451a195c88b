"""Holds samples against a circuit that has been fitted phase by phase, and that serves all related states."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import accumulate

import numpy as np

from streamid.arrays import Device, Flags, Floats, Integers
from streamid.averaging.samples import DEAD_VOLTS, VOLTAGE, Samples
from streamid.circuit.circuit import Pair
from streamid.config.schema import Config
from streamid.errors import line_name
from streamid.estimate import Note
from streamid.estimation.estimator import WarmStart
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.prepare.history import HeldSamples, History, Switches
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.prepare.preparing import prepare
from streamid.estimation.propose.peeling.links import Link
from streamid.estimation.propose.peeling.proposer import PeelingProposer
from streamid.estimation.solver.budget import work_budget
from streamid.tracking.announcements import Difference, announce
from streamid.tracking.context import Context
from streamid.tracking.references.base import Reference
from streamid.tracking.references.circuit.model import LIMIT, CircuitModel, apart, switched_shunts, variance
from streamid.tracking.sensors.labels import PhaseLabels
from streamid.tracking.states import State

ROUGH_ROUNDS = 4
"""The rounds of a quick fit. A check needs the noise and the gains, and can do without the priors' widths."""
_MEMORY, _MOST_RISE = 0.9, 5
"""The share of the usual variance that is kept from one sample to the next, and the most times that
variance which one sample can count for."""


class CircuitReference(Reference):
    """The reference for a feeder with a meter at every bus that has to be followed phase by phase."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.labels = PhaseLabels(context.config)
        self.fitted: CircuitModel | None = None
        self.known: tuple[Pair, ...] = ()
        """The pairs of buses that switching has shown to be joined."""
        self.former: tuple[list[Link], float] | None = None
        """The links before a change that had no name, and its time, until the difference is reported."""
        self.last: tuple[Samples, Flags] | None = None
        """The last sample that fitted, and its channels that were out."""
        self._start_is_for: object = None
        """The family of states, and the switched shunts in the anchor, that the warm start belongs to."""

    @property
    def model(self) -> CircuitModel:
        assert self.fitted
        return self.fitted

    def corrected(self, samples: Samples) -> Samples:
        return self.labels.corrected(samples, self.context.window.total)

    def as_sent(self, samples: Samples) -> Samples:
        return self.labels.as_sent(samples, self.context.window.total)

    def nodes(self, samples: Samples) -> Nodes:
        return Nodes.of(samples, self.labels.config)

    def missing_in(self, sample: Samples) -> Flags:
        """Return [buses] the meters without a value. The first circuit cannot be found with dead buses."""
        is_dead = np.abs(sample.phasor[0, VOLTAGE::2]).max(axis=0) < DEAD_VOLTS
        return np.asarray(super().missing_in(sample) | (is_dead & (not self.is_founded)))

    def append(self, samples: Samples) -> None:
        super().append(samples)
        self.last = samples[np.array([-1])], self.context.blind

    def accept(self, numbers: Integers) -> None:
        super().accept(numbers)
        self.last = self.context.window[numbers[-1:]], self.context.blind

    @property
    def is_founded(self) -> bool:
        return self.fitted is not None

    def with_last(self, samples: Samples) -> Floats:
        """Return the residuals of the last sample that fitted, and then of these."""
        assert self.last
        both, out = Samples.concatenate([self.last[0], samples]), self.last[1] | self.context.blind
        return self.model.residuals(both, self.context.state.switches, out)

    def excess(self, samples: Samples) -> Floats:
        """Return [samples] their variance from the last sample that fitted, over the usual variance."""
        residuals = self.with_last(samples)
        return apart(residuals[1:], residuals[0]) / max(self.context.state.level, 1)

    def count_routine(self, samples: Samples) -> int:
        context, state = self.context, self.context.state
        if not self.last or context.faults.excluded:
            return 0
        samples = samples if np.array_equal(self.last[1], context.blind) else samples[:1]
        residuals = self.with_last(samples)
        steps = apart(residuals[1:], residuals[:-1])
        levels = list(accumulate(steps.tolist(), _remembered, initial=state.level))
        limits = np.maximum(self._limits(samples), LIMIT * np.array(levels[:-1]))
        count = int(np.r_[~(steps < limits) | self.has_revived(samples), True].argmax())
        state.level = levels[count]
        return count

    def fits(self, sample: Samples) -> bool:
        return bool(self.excess(sample)[0] <= self._limits(sample)[0] and not self.has_revived(sample)[0])

    def _limits(self, samples: Samples) -> Floats:
        assert self.last
        return self.model.limits(Samples.concatenate([self.last[0], samples]))

    def has_revived(self, samples: Samples) -> Flags:
        """Return [samples] whether some bus that the present state leaves dead has come to life."""
        is_revived = self.model.layout.dead(self.context.state.switches) & ~self.model.dead(samples)
        return np.asarray(np.any(is_revived & ~self.context.silent, axis=1))

    def explains(self, samples: Samples, state: State) -> bool:
        context, model = self.context, self.model
        if state.family != context.state.family or not model.knows(state.switches):
            return False
        left = variance(model.residuals(samples, state.switches, context.blind)).max()
        is_as_dead = np.all(model.dead(samples) == model.layout.dead(state.switches))
        return bool(left < LIMIT * max(state.level, 1) and is_as_dead)

    def fits_with(self, sample: Samples, channels: Flags) -> bool:
        context = self.context
        without, with_them = (
            variance(self.model.residuals(sample, context.state.switches, blind))[0]
            for blind in (context.blind, context.blind & ~channels)
        )
        return bool(with_them < LIMIT * max(without, 1))

    def wiring(self) -> list[Pair]:
        links = self.fitted.layout.links_in(self.context.state.switches) if self.fitted else []
        return [link.pair for link in links]

    @property
    def config(self) -> Config:
        return self.labels.config.with_own_clocks(self.context.bad_clocks)

    def notes(self) -> Iterator[Note]:
        return self.labels.notes(self.context.window.total)

    def _described(self, history: History) -> History:
        return replace(history, has_devices=True, known=self.known)

    def _start_for(self, history: History) -> WarmStart:
        before, self._start_is_for = self._start_is_for, (self.context.state.family, switched_shunts(history))
        if self.warm_start.fit and before == self._start_is_for:
            return self.warm_start
        return WarmStart(fit=self.fitted.start_for(history) if self.fitted else None)

    def fit(
        self, history: History, anchor: Samples | None = None, rounds: int = ROUGH_ROUNDS
    ) -> CircuitModel | None:
        """Fit a circuit to that history, with these samples as its anchor. Return None if no wiring fits."""
        config, first = self.config, HeldSamples(anchor or history.anchor.held_samples())
        # The other epochs give no more samples than the anchor has.
        others = (
            replace(epoch, source=HeldSamples(epoch.held_samples(len(first.held))), with_gaps=None)
            for epoch in history.others
        )
        history = replace(
            history, anchor=replace(history.anchor, source=first, with_gaps=None), others=tuple(others)
        )
        proposer = PeelingProposer(prepare(history, config), config)
        if not proposer.layout.wiring.is_exact:
            return None
        proposal = proposer.proposal(proposer.layout).unearthed()
        start = self.fitted.start_for(history) if self.fitted else None

        def job(device: Device) -> CircuitModel:
            with work_budget(config):
                return CircuitModel(proposer.layout, Fit(proposal, config, device, start).run(rounds))

        return self.context.backend.run(job)

    def report_links(self, before: Collection[Link], after: Collection[Link], time: float) -> None:
        """Report the links that only one of two wirings has."""
        buses, journal = self.context.buses, self.context.journal
        for kind, links, others in (("closed", after, before), ("opened", before, after)):
            for link in (link for link in links if link.pair not in {other.pair for other in others}):
                line = buses[link.ends[0]], buses[link.ends[1]]
                message = f"Line {line_name(line)} {kind}."
                journal.add("line_closed" if kind == "closed" else "line_opened", time, message, line=line)

    def report(self, before: Switches, after: Switches, time: float) -> None:
        """Report the links and the shunts in which two states differ."""
        context = self.context
        context.journal.report_change(time)
        old, new = (
            [variant.link for variant in sorted(state, key=lambda variant: variant.ends) if variant.link]
            for state in (before, after)
        )
        self.report_links(old, new, time)
        for shunt in sorted((each for each in before ^ after if not each.link), key=lambda each: each.ends):
            step = Difference(
                "shunt_changed", shunt.ends, 0, shunt.admittance * (1 if shunt in after else -1)
            )
            announce(context.journal, [step], time, context.buses, self.model.volts[shunt.ends[0]])


def _remembered(level: float, step: float) -> float:
    return _MEMORY * level + (1 - _MEMORY) * min(step, _MOST_RISE * max(level, 1))
