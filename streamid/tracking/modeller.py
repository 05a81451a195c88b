"""Makes estimates from the states, and names the changes between them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from msgspec import structs

from streamid.arrays import Device, Flags
from streamid.averaging.samples import Samples
from streamid.compute.backend import Backend
from streamid.config.schema import Config, Estimator
from streamid.estimation.check.verdict import Code
from streamid.estimation.estimator import Outcome, WarmStart, estimate
from streamid.estimation.prepare.history import Adjustments, Epoch, HeldSamples, History
from streamid.estimation.propose.search.anchoring import Topology, at_anchor_temperature
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.nodal.network import Network
from streamid.tracking.changes.naming import MOST_CHANGES, Naming, name_changes, switched
from streamid.tracking.checks.reference import Reference
from streamid.tracking.states import State, States

_NOT_OF_TOPOLOGY = {
    Code.SENSOR_FAULT,
    Code.UNMETERED_LOAD,
    Code.REGULATOR,
    Code.BUS_MISSING,
    Code.VOLTAGE_LEVEL,
}


class Modeller:
    def __init__(
        self, config: Config, backend: Backend, states: States, adjustments: Callable[[], Adjustments]
    ) -> None:
        self._config, self._backend, self._states, self._adjustments = config, backend, states, adjustments
        self.suggested: Network | None = None
        """A start for the first estimate."""
        self._starts: dict[State, Network] = {}
        self._last = WarmStart()
        self._basis: tuple[object, Topology] | None = None

    def history(self, state: State) -> History | None:
        if not (epochs := self._states.epochs(state)):
            return None
        left_out = self._states.left_out(epochs)
        return History(
            epochs[0], tuple(epochs[1:]), state.switches, adjustments=self._adjustments(), left_out=left_out
        )

    def estimate(self, state: State, history: History) -> Outcome:
        return self._backend.run(partial(self._estimate, state, history, self._config), self._release)

    def _estimate(self, state: State, history: History, config: Config, device: Device) -> Outcome:
        anchor = next(other for other in self._states.kin(state) if other.switches == history.anchor.switches)
        # A failure leaves no start behind.
        start, self.suggested = self._starts.pop(anchor, None) or anchor.network or self.suggested, None
        last, self._last = self._last, self._last._replace(fit=None, last=None)
        outcome = estimate(history, config, last._replace(network=start), device)
        network, self._last = outcome.warm_start.network, outcome.warm_start
        assert network is not None
        self._starts = {anchor: network}
        certain = all(reason.code in _NOT_OF_TOPOLOGY for reason in outcome.estimate.reasons)
        if outcome.topology and certain and len(outcome.estimate.buses) == network.buses:
            state.network = outcome.topology.network(state.switches)
        return outcome

    def basis(self, state: State) -> Topology | None:
        """Of an estimate by the default method, made once for as long as the state gains no sample."""
        return self._kept_basis(state) or self._backend.run(partial(self._new_basis, state), self._release)

    def _kept_basis(self, state: State) -> Topology | None:
        return self._basis[1] if self._basis and self._basis[0] == _progress(state) else None

    def _new_basis(self, state: State, device: Device) -> Topology | None:
        if (history := self.history(state)) is None:
            return None
        plain = structs.replace(self._config, estimator=Estimator(budget=self._config.estimator.budget))
        self._basis, self._last = None, self._last._replace(last=None)
        topology = self._estimate(state, history, plain, device).topology
        assert topology
        self._basis = _progress(state), topology
        return self._basis[1]

    def _release(self, device: Device) -> None:
        self._basis = None
        self._states.window.release(device)

    def network(self, state: State, basis: Topology) -> Network | None:
        """Of a state that is among the basis's epochs."""
        held = [basis.union.switches, *(switches for _, switches in basis.union.others)]
        return basis.network(state.switches) if state.switches in held else None

    def name(self, state: State, samples: Samples, blind: Flags, most: int = MOST_CHANGES) -> Naming | None:
        return self._backend.run(partial(self._name, state, samples, blind, most), self._release)

    def _name(self, state: State, samples: Samples, blind: Flags, most: int, device: Device) -> Naming | None:
        basis = self._kept_basis(state) or self._new_basis(state, device)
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

    def successor(self, state: State, naming: Naming) -> State:
        """The state that those changes lead to."""
        switches, former = switched(state.switches, naming.changes, naming.before)
        for other in self._states.kin(state):
            other.switches |= former
        new = self._states.new(state.family, switches)
        reference = Reference.of_model(naming.after, naming.noise)
        new.reference = replace(reference, timing=state.reference.timing if state.reference else None)
        new.network = naming.after
        return new


def _progress(state: State) -> object:
    return state, state.accepted, len(state.labels), state.switches
