"""Which switches on record have moved, from a lasting step in the metered currents.

A switch moves load from one meter to another, or round a loop. The levels before a step say roughly how large
the loads are, so each move predicts a step, with a covariance. Its rivals are the usual changes of load,
and the largest load of any one group going on or off. All have Student's tails, since loads are sometimes
restless together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import CURRENT
from streamid.circuit.circuit import Circuit, Load
from streamid.circuit.elements import Shunt
from streamid.config.schema import Config
from streamid.estimation.propose.proposal import Proposal
from streamid.estimation.propose.skeleton_circuit import SkeletonCircuit
from streamid.estimation.solver.algebra import as_real, real_form
from streamid.metering.meters import Metering
from streamid.metering.siting import Site, Siting
from streamid.tracking.references.steps.load_response import LoadResponse

Move = frozenset[int]
"""The elements that open or close together."""

MOST_MOVES = 300
_OFF_RECORD = 0.4
"""The sigma of a lump's current, over the one on record."""
_USUAL_LOADING = 0.5
"""The mean and the sigma of the share of their load on record that all lumps draw."""
_ROUND_A_LOOP = 0.02
"""Per unit: the sigma of the voltage that drives a current round a loop, from taps and unequal drops."""
_INEXACT = 0.007
"""Of a current: what gains and angles add to the error of a predicted step."""
_TAILS = 20
_AGAINST = {1: 22.0, 2: 14.0}
"""The logarithm of the odds against a move of so many switches. Load is sooner lost than seen to move."""
_MOST_TAP = 0.1
_USUAL_POWER = 1e5
"""Volt-amperes of a feeder that has no loads on record."""


class Rival(NamedTuple):
    """A cause of a step. It is normal, with a mean that is linear in the currents before the step."""

    move: Move
    constant: Floats
    """[2 currents]"""
    slopes: Floats
    """[2 currents, 2 currents]"""
    root: Floats
    """[some, 2 currents]"""


def moves(circuit: Circuit, metered: Sequence[int], switched: frozenset[int]) -> list[Move]:
    """Each switch that the meters can feel, and each open one with each closed one in its loop."""
    closed = {k for k, line in circuit.branches.items() if line.closed != (k in switched)}
    now = circuit.with_elements(
        replace(e, closed=k in closed) if k in switched else e for k, e in enumerate(circuit.elements)
    )
    upstream_step = now.upstream_step
    movable = {k for k, line in circuit.branches.items() if line.can_switch}

    def way(bus: int) -> set[int]:
        found = set()
        while bus in upstream_step:
            found.add(upstream_step[bus].element)
            bus = upstream_step[bus].near
        return found

    in_tree = {step.element for step in upstream_step.values()}
    loops = {
        k: way(line.ends[0]) ^ way(line.ends[1])
        for k, line in circuit.branches.items()
        if k in movable - closed or k in closed - in_tree
    }
    felt = set(loops).union(*loops.values(), *map(way, metered)) & movable
    pairs = (
        {tie, other} for tie, loop in loops.items() if tie not in closed for other in sorted(loop & movable)
    )
    return [*map(frozenset, islice(chain(({k} for k in sorted(felt)), pairs), MOST_MOVES))]


def principal(rows: Complexes, least: float) -> Complexes:
    """Return fewer rows with the same products, but for those that are less than this share of
    the largest."""
    values, vectors = np.linalg.eigh(rows.conj().T @ rows)
    is_kept = values > least**2 * values.max(initial=0)
    return np.asarray(np.sqrt(values[is_kept])[:, None] * vectors[:, is_kept].conj().T)


@dataclass(frozen=True, eq=False)
class Signatures:
    """Currents are in amperes, each at its angle to its own voltage."""

    siting: Siting
    sites: Sequence[Site]
    switched: frozenset[int]
    config: Config

    @cached_property
    def moves(self) -> list[Move]:
        return moves(self.siting.circuit, [site.bus for site in self.sites], self.switched)

    @cached_property
    def _movable(self) -> frozenset[int]:
        return self.switched.union(*self.moves)

    @cached_property
    def _circuit(self) -> SkeletonCircuit:
        return SkeletonCircuit(self.siting.skeleton(self._movable), self.sites, _USUAL_POWER, True)

    @cached_property
    def _proposal(self) -> Proposal:
        return self._circuit.without_samples(self.config, tuple(self._circuit.as_loads(self._circuit.lumps)))

    @property
    def metering(self) -> Metering:
        return self._proposal.metering

    @cached_property
    def is_current(self) -> Flags:
        """[channels]"""
        return np.asarray(self.metering.kind == CURRENT)

    @cached_property
    def response(self) -> LoadResponse:
        return self._response(self.switched)

    def _response(self, switched: frozenset[int]) -> LoadResponse:
        service = self._circuit.service(switched, len(self._proposal.parts))
        return LoadResponse(self._proposal, service, np.array([lump.is_own for lump in self._circuit.lumps]))

    @cached_property
    def rivals(self) -> list[Rival]:
        """The moves, and then the causes that are none."""
        (mean, sigma), before = self._causes, self._of_causes(self.response)
        root = before * sigma
        floor = (_INEXACT * np.abs(before @ mean)) ** 2 + 1e-6 * np.sum(np.abs(root) ** 2, axis=1) + 1e-12
        gain = np.linalg.solve(root @ root.conj().T + np.diag(floor), root).conj().T

        def of_move(move: Move, state: LoadResponse) -> Rival:
            step = self._of_causes(state) - before
            slopes = step * sigma @ gain
            constant = (step - slopes @ before) @ mean
            left = principal((step * sigma - slopes @ root).T, 1e-2)
            return Rival(move, as_real(constant[None])[0], real_form(slopes.T), real_form(left) / 2**0.5)

        def of_other(root: Complexes) -> Rival:
            size, real = 2 * len(before), real_form(principal(root.T, 1e-2)) / 2**0.5
            return Rival(frozenset(), np.zeros(size), np.zeros((size, size)), real)

        return [*map(of_move, self.moves, self._after), *map(of_other, self._other_causes(before))]

    @cached_property
    def _after(self) -> list[LoadResponse]:
        return [self._response(self.switched ^ move) for move in self.moves]

    def _when_fed(self, volts: Callable[[LoadResponse], Complexes]) -> Complexes:
        """These voltages as they are now, or for those that are dead, as the first move that feeds them."""
        table = np.array([volts(state) for state in (self.response, *self._after)])
        return np.asarray(table[np.argmax(table != 0, axis=0), np.arange(table.shape[1])])

    @cached_property
    def _per_power(self) -> Complexes:
        """[lumps] Amperes, for a watt."""
        volts = self._when_fed(lambda state: state.load_volts)
        return np.asarray(np.divide(1, volts.conj(), out=np.zeros_like(volts), where=volts != 0))

    @cached_property
    def _driving(self) -> dict[int, float]:
        """The parts in which a voltage may drive a current round a loop, with their nominal volts."""
        chains = self._circuit.skeleton.chains
        movable = frozenset().union(*self.moves)
        circuit = self._proposal.circuit
        return {
            k: circuit.buses[line.ends[1]].volts
            for k, line in circuit.branches.items()
            if line.has_ratio or chains[self._circuit.chains[k]].members[0] in movable
        }

    @cached_property
    def _causes(self) -> tuple[Floats, Floats]:
        """The mean and the sigma of each lump's own current, each driving voltage, and each pattern."""
        own = _OFF_RECORD * np.array([load.size for load in self._proposal.loads]) * np.abs(self._per_power)
        driving = [
            volts for k, volts in self._driving.items() for _ in self._proposal.parts[k].element.phases
        ]
        sigma = np.r_[own, _ROUND_A_LOOP * np.array(driving), _USUAL_LOADING, _USUAL_LOADING]
        return np.pad([_USUAL_LOADING, 1], (len(sigma) - 2, 0)), sigma

    @cached_property
    def _patterns(self) -> Complexes:
        """[lumps, 2] The currents of all the loads on record, and of all the shunts."""
        circuit = self.siting.circuit
        shunts = (own for own in circuit.elements if isinstance(own, Shunt) and own.closed)
        drawn = (
            Load(own.ends[0], own.phases, np.trace(own.matrix).conj() * circuit.buses[own.ends[0]].volts ** 2)
            for own in shunts
        )
        both = (
            self._circuit,
            replace(self._circuit, skeleton=replace(self.siting, loads=tuple(drawn)).skeleton(self._movable)),
        )
        return np.asarray(
            np.conj([[lump.power for lump in own.lumps] for own in both]).T * self._per_power[:, None]
        )

    @cached_property
    def _turns(self) -> Complexes:
        """[currents] To their own voltages' angles."""
        volts = self._when_fed(lambda own: own.channel_volts[self.is_current])
        return np.asarray(np.exp(-1j * np.angle(volts)))

    def _of_causes(self, state: LoadResponse) -> Complexes:
        """[currents, causes]"""
        columns = state.of_loads, *map(state.of_series_volts, self._driving), state.of_loads @ self._patterns
        return np.asarray(self._turns[:, None] * np.column_stack(columns)[self.is_current])

    def _other_causes(self, of_causes: Complexes) -> Iterator[Complexes]:
        """Roots [currents, some] of the steps from nothing, and from each place's largest load."""
        lumps, places = self._circuit.lumps, dict[tuple[int, int | None], list[int]]()
        yield of_causes[:, :0]
        for k, lump in ((k, own) for k, own in enumerate(lumps) if own.largest):
            places.setdefault((lump.bus, lump.chain), []).append(k)
        for own in places.values():
            yield of_causes[:, own] * np.abs(self._per_power[own]) * [lumps[k].largest for k in own]

    def is_a_tap(self, currents: Complexes, rises: Floats) -> bool:
        """Whether this step, with these rises [meters, phases] per unit, is that of a tap in a loop.

        A switch can change the current round the loop just as a tap does, but not the voltages too.
        """
        response, is_voltage = self.response, ~self.is_current
        for k in (k for k, line in self._proposal.circuit.branches.items() if line.kind == "regulator"):
            of_taps = -response.of_series_volts(k) * response.no_load[response.tableau.conductor_ends[k][1]]
            effects = self._turns[:, None] * of_taps[self.is_current]
            taps = np.linalg.lstsq(as_real(effects.T).T, as_real(currents[None])[0], rcond=1e-6)[0]
            if (
                np.abs(taps).max() > _MOST_TAP
                or np.linalg.norm(currents - effects @ taps) > np.linalg.norm(currents) / 2
            ):
                continue
            expected = (of_taps @ taps / (response.channel_volts + 1e-30)).real[is_voltage]
            found = rises[self.metering.pmu[is_voltage], self.metering.phase[is_voltage]]
            expected, found = expected - expected.mean(), found - found.mean()
            if np.linalg.norm(found - expected) < np.linalg.norm(expected) / 2:
                return True
        return False


@dataclass(frozen=True, eq=False)
class Judge:
    """Weighs the causes of steps against the steps that are usual."""

    signatures: Signatures
    usual: Complexes
    """[steps, currents]"""
    level: Floats
    """[currents] Amperes."""

    @cached_property
    def _whitening(self) -> tuple[Floats, float]:
        """And the mean square of a usual step, whitened."""
        steps = as_real(self.usual)
        covariance = steps.T @ steps / len(steps)
        doubt = (
            len(covariance) / len(steps) * np.diag(covariance) / 4
            + np.tile((_INEXACT * self.level) ** 2, 2)
            + 1e-12
        )
        whitening = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(doubt))).T
        return whitening, float(np.mean(np.sum((steps @ whitening) ** 2, axis=1)))

    @cached_property
    def _axes(self) -> list[tuple[Floats, Floats]]:
        found = (
            np.linalg.svd(own.root @ self._whitening[0], full_matrices=False)
            for own in self.signatures.rivals
        )
        return [(axes.T, sizes**2) for _, sizes, axes in found]

    def without_outliers(self) -> "Judge":
        """Earlier switching, and taps in a loop, would otherwise hide the next of their kind."""
        judge = self
        for _ in range(3):
            sizes = judge.sizes(self.usual)
            judge = replace(
                self, usual=self.usual[sizes <= max(np.quantile(sizes, 0.85), 2 * np.median(sizes))]
            )
        return judge

    def sizes(self, steps: Complexes) -> Floats:
        """[steps] In sigmas of the usual ones."""
        return np.asarray(np.linalg.norm(as_real(steps) @ self._whitening[0], axis=1))

    def scores(self, before: Complexes, after: Complexes) -> Floats:
        """[steps, moves] The logarithm of each move's odds against the likeliest other cause."""
        (whitening, usual), levels, steps = self._whitening, as_real(before), as_real(after - before)
        scores, whitened = np.empty((len(steps), len(self._axes))), steps @ whitening
        for k, (rival, (axes, variances)) in enumerate(zip(self.signatures.rivals, self._axes, strict=True)):
            white = (
                whitened - (rival.constant + levels @ rival.slopes) @ whitening if rival.move else whitened
            )
            squares = np.sum(white**2, axis=1) - (white @ axes) ** 2 @ (variances / (1 + variances))
            scores[:, k] = -(np.sum(np.log1p(variances)) + (_TAILS + usual) * np.log1p(squares / _TAILS)) / 2
        count = len(self.signatures.moves)
        scores[:, :count] -= [_AGAINST[len(move)] for move in self.signatures.moves]
        return np.asarray(scores[:, :count] - scores[:, count:].max(axis=1, keepdims=True))
