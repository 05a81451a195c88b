"""Finds the network behind the linear relations, by the search on Y, and names its changes."""

from dataclasses import replace
from functools import partial

import numpy as np
from msgspec import structs

from streamid.arrays import Device, Flags
from streamid.averaging.samples import Samples
from streamid.config.schema import Estimator
from streamid.estimation.check.verdict import Code
from streamid.estimation.estimator import Outcome
from streamid.estimation.prepare.history import Epoch, HeldSamples, History
from streamid.estimation.propose.search.anchoring import Topology, at_anchor_temperature
from streamid.estimation.propose.search.cleaning.observations import Levels, Observations
from streamid.estimation.propose.search.nodal.network import Network
from streamid.tracking.announcements import announce, differences
from streamid.tracking.references.base import Reference
from streamid.tracking.references.linear.channels import covered
from streamid.tracking.references.linear.naming import MOST_CHANGES, Naming, name_changes, switched
from streamid.tracking.references.linear.relations import Relations
from streamid.tracking.states import State

_NOT_OF_TOPOLOGY = {
    Code.SENSOR_FAULT,
    Code.UNMETERED_LOAD,
    Code.REGULATOR,
    Code.BUS_MISSING,
    Code.VOLTAGE_LEVEL,
}


class Modeller:
    """Its basis is the search's result on all samples so far. Changes are named against that."""

    def __init__(self, reference: Reference) -> None:
        self._reference, self._context = reference, reference.context
        self.suggested: Network | None = None
        """A start for the first estimate."""
        self._starts: dict[State, Network] = {}
        self._basis: tuple[object, Topology] | None = None

    def take_start(self, history: History) -> Network | None:
        """Return the network from which the next search starts. It serves once, so a failure leaves none."""
        anchor = self._anchor(history)
        start, self.suggested = self._starts.pop(anchor, None) or anchor.network or self.suggested, None
        return start

    def remember(self, history: History, outcome: Outcome) -> None:
        """Keep an estimate's network as the next start, and as the present state's if it is certain."""
        network, state = outcome.warm_start.network, self._context.state
        assert network is not None
        self._starts = {self._anchor(history): network}
        is_certain = all(reason.code in _NOT_OF_TOPOLOGY for reason in outcome.estimate.reasons)
        if outcome.topology and is_certain and len(outcome.estimate.buses) == network.buses:
            state.network = outcome.topology.network(state.switches)

    def _anchor(self, history: History) -> State:
        kin = self._context.states.kin(self._context.state)
        return next(state for state in kin if state.switches == history.anchor.switches)

    def basis(self) -> Topology | None:
        """Return what the default method finds. It is kept for as long as the state gains no sample."""
        return self._kept_basis() or self._context.backend.run(self._new_basis, self._reference.release)

    def forget_basis(self) -> None:
        self._basis = None

    def _kept_basis(self) -> Topology | None:
        return self._basis[1] if self._basis and self._basis[0] == _progress(self._context.state) else None

    def _new_basis(self, device: Device) -> Topology | None:
        reference, config = self._reference, self._context.config
        if (history := reference.history()) is None:
            return None
        plain = structs.replace(config, estimator=Estimator(budget=config.estimator.budget))
        self._basis, reference.warm_start = None, reference.warm_start._replace(last=None)
        topology = reference.estimate(history, plain, device).topology
        assert topology
        self._basis = _progress(self._context.state), topology
        return topology

    def network(self, state: State, basis: Topology) -> Network | None:
        """Return the network of a state, if that state is among the basis's epochs."""
        held = [basis.union.switches, *(switches for _, switches in basis.union.others)]
        return basis.network(state.switches) if state.switches in held else None

    def name(self, samples: Samples, most: int = MOST_CHANGES) -> Naming | None:
        """Return what sets these samples apart from the present state. Predicted angles cannot tell that."""
        context = self._context
        if 2 * np.count_nonzero(context.clocks.own) >= len(context.buses):
            return None
        blind = context.blind | context.clocks.own
        job = partial(self._name, covered(samples, blind), blind, most)
        return context.backend.run(job, self._reference.release)

    def _name(self, samples: Samples, blind: Flags, most: int, device: Device) -> Naming | None:
        state, basis = self._context.state, self._kept_basis() or self._new_basis(device)
        if not basis or basis.measurements.unmetered or self.network(state, basis) is None:
            return None
        epoch = Epoch(HeldSamples(samples), blind=blind if blind.any() else None)
        measured = basis.measurements.alike(epoch)

        def recent(network: Network | None) -> Observations:
            if not (network and basis.swing):
                return measured
            return basis.measurements.alike(
                at_anchor_temperature(basis.measurements, epoch, network, basis.swing)
            )

        return name_changes(
            basis.extensible, basis.extensible_network, state.switches, recent, basis.swing, most
        )

    def successor(self, naming: Naming) -> State:
        """Return the state that those changes lead to."""
        state, states = self._context.state, self._context.states
        switches, former = switched(state.switches, naming.changes, naming.before)
        for other in states.kin(state):
            other.switches |= former
        new, relations = states.new(state.family, switches), Relations.of_model(naming.after, naming.noise)
        new.relations = replace(relations, timing=state.relations.timing if state.relations else None)
        new.network = naming.after
        return new

    def report(
        self, before: Network, after: Network, time: float, levels: Levels, *, values: bool = True
    ) -> None:
        """Report the differences between two networks. Without `values`, only topologies are compared."""
        context = self._context
        if changes := context.cuts.without_known(differences(before, after, levels, values=values)):
            context.journal.report_change(time)
            announce(context.journal, changes, time, context.buses, levels.nominal_volts)


def _progress(state: State) -> object:
    return state, state.accepted, len(state.labels), state.switches
