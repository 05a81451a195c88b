"""What is known at one moment of a feeder that is followed by phase."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from streamid.arrays import Device, Flags, Floats, Integers
from streamid.averaging.samples import Samples
from streamid.circuit.circuit import Pair
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.errors import line_name
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.prepare.history import HeldSamples, History, Switches
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.prepare.preparing import prepare
from streamid.estimation.propose.peeling.links import Link
from streamid.estimation.propose.peeling.proposer import PeelingProposer
from streamid.estimation.solver.budget import work_budget
from streamid.tracking.by_phase.reference import CircuitReference, apart
from streamid.tracking.changes.announcements import Difference, announce
from streamid.tracking.journal import Journal
from streamid.tracking.sensors.health import SensorFaults
from streamid.tracking.sensors.labels import PhaseLabels
from streamid.tracking.states import States
from streamid.window.rolling import Window

ROUGH_ROUNDS = 4
"""Of the fit. A check needs the noise and the gains, and can do without the priors' widths."""


class Context:
    def __init__(self, config: Config, backend: Backend, journal: Journal) -> None:
        self.backend = backend
        self.buses, self.journal, self.labels = config.bus_names, journal, PhaseLabels(config)
        self.window = Window.of(config)
        self.states, self.faults = States(self.window), SensorFaults(self.buses, journal)
        self.state = self.states.new()
        self.silent = np.zeros(len(self.buses), dtype=np.bool_)
        self.own_clocks: set[str] = set()
        """The meters that are known to keep their own time, beside those that are stated to."""
        self.reference: CircuitReference | None = None
        self.known: tuple[Pair, ...] = ()
        """As in a `History`."""
        self.former: tuple[list[Link], float] | None = None
        """The links before a change that had no name, and its time, until the difference is reported."""
        self.inherited: tuple[Integers, Flags] | None = None
        """The samples from before some meters joined, and those meters' channels, until they are checked."""
        self.last: tuple[Samples, Flags] | None = None
        """The last sample that fitted, and its channels that were out."""

    @property
    def blind(self) -> Flags:
        """[2, buses] The channels that are out."""
        return np.asarray(self.faults.blind | self.silent)

    @property
    def config(self) -> Config:
        """With each meter's true phases, and with the clocks that have admitted to a poor time."""
        return self.labels.config.with_own_clocks(self.own_clocks)

    def nodes(self, samples: Samples) -> Nodes:
        return Nodes.of(samples, self.labels.config)

    def history(self) -> History | None:
        if not (epochs := self.states.epochs(self.state)):
            return None
        left_out = self.states.left_out(epochs)
        return History(
            epochs[0],
            tuple(epochs[1:]),
            self.state.switches,
            has_devices=True,
            known=self.known,
            left_out=left_out,
        )

    def fitted(
        self, history: History, anchor: Samples | None = None, rounds: int = ROUGH_ROUNDS
    ) -> CircuitReference | None:
        """To that history, or with these samples as its anchor's. None unless some wiring explains those."""
        config, first = self.config, HeldSamples(anchor or history.anchor.held_samples())
        # The other epochs give no more samples than the anchor has.
        others = (
            replace(own, source=HeldSamples(own.held_samples(len(first.held))), with_gaps=None)
            for own in history.others
        )
        history = replace(
            history, anchor=replace(history.anchor, source=first, with_gaps=None), others=tuple(others)
        )
        proposer = PeelingProposer(prepare(history, config), config)
        if not proposer.layout.wiring.is_exact:
            return None
        proposal = proposer.proposal(proposer.layout).unearthed()
        start = self.reference.start_for(history) if self.reference else None

        def job(device: Device) -> CircuitReference:
            with work_budget(config):
                return CircuitReference(proposer.layout, Fit(proposal, config, device, start).run(rounds))

        return self.backend.run(job)

    def with_last(self, samples: Samples, blind: Flags | None = None) -> Floats:
        """The residuals of the last sample that fitted, and then of these."""
        assert self.reference
        assert self.last
        out = self.last[1] | (self.blind if blind is None else blind)
        return self.reference.residuals(
            Samples.concatenate([self.last[0], samples]), self.state.switches, out
        )

    def excess(self, samples: Samples) -> Floats:
        """[samples] Their variance from the last that fitted, over the usual one."""
        residuals = self.with_last(samples)
        return apart(residuals[1:], residuals[0]) / max(self.state.level, 1)

    def accept(self, numbers: Integers) -> None:
        """Those samples of the window are evidence for the present state."""
        self.window.relabel(numbers, self.states.label(self.state, self.blind))
        self.state.accepted += len(numbers) * (not self.blind.any())
        self.last = self.window[numbers[-1:]], self.blind

    def report_links(self, before: Collection[Link], after: Collection[Link], time: float) -> None:
        for kind, links, others in (("closed", after, before), ("opened", before, after)):
            for link in (link for link in links if link.pair not in {own.pair for own in others}):
                line = self.buses[link.ends[0]], self.buses[link.ends[1]]
                message = f"Line {line_name(line)} {kind}."
                self.journal.add(
                    "line_closed" if kind == "closed" else "line_opened", time, message, line=line
                )

    def report(self, before: Switches, after: Switches, time: float) -> None:
        assert self.reference
        self.journal.report_change(time)
        old, new = (
            [own.link for own in sorted(state, key=lambda own: own.ends) if own.link]
            for state in (before, after)
        )
        self.report_links(old, new, time)
        for own in sorted((own for own in before ^ after if not own.link), key=lambda own: own.ends):
            step = Difference("shunt_changed", own.ends, 0, own.admittance * (1 if own in after else -1))
            announce(self.journal, [step], time, self.buses, self.reference.volts[own.ends[0]])


def with_variants(history: History, former: Switches) -> History:
    """These links, which now prove to be able to open, were in service all along."""
    anchor, *others = (
        replace(own, switches=own.switches | former) for own in (history.anchor, *history.others)
    )
    return replace(history, anchor=anchor, others=tuple(others), present=history.present | former)
