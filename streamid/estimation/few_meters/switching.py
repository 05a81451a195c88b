"""Which switches on record have moved, from a lasting step in the metered currents.

A switch moves load from one meter to another, or round a loop. The levels before a step say roughly how large
the loads are, so each move predicts a step, with a covariance. Its rivals are the usual changes of load,
the largest load of any one group going on or off, and a tap that steps in a loop. All have Student's tails,
since loads are sometimes restless together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import Transformer
from streamid.estimation.few_meters.drops import principal
from streamid.estimation.few_meters.loads import sizes
from streamid.estimation.few_meters.response import Response
from streamid.estimation.few_meters.siting import Site, Siting
from streamid.estimation.solver.algebra import as_real, real_form

Move = frozenset[int]
"""The elements that open or close together."""

MOST_MOVES = 300
_OFF_RECORD = 0.3
"""The sigma of a lump's current, over the one on record."""
_USUAL_LOADING = 0.5
"""The mean and the sigma of the share of their load on record that all lumps draw."""
_ROUND_A_LOOP = 0.02
"""Per unit: the sigma of the voltage that drives a current round a loop, from taps and unequal drops."""
_INEXACT = 0.007
"""Of a current: what gains and angles add to the error of a predicted step."""
_TAILS = 8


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
    way_in = {step.far: step for step in now.walk(now.sources)}
    movable = {k for k, line in circuit.branches.items() if line.kind == "switch" or not line.closed}

    def way(bus: int) -> set[int]:
        found = set()
        while bus in way_in:
            found.add(way_in[bus].element)
            bus = way_in[bus].near
        return found

    in_tree = {step.element for step in way_in.values()}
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


@dataclass(frozen=True, eq=False)
class Signatures:
    """Currents are in amperes, each at its angle to its own voltage."""

    siting: Siting
    sites: Sequence[Site]
    switched: frozenset[int]

    @cached_property
    def moves(self) -> list[Move]:
        return moves(self.siting.circuit, [site.bus for site in self.sites], self.switched)

    @cached_property
    def response(self) -> Response:
        return Response(
            self.siting.skeleton(self.switched.union(*self.moves)).switched(self.switched), self.sites
        )

    @cached_property
    def rivals(self) -> list[Rival]:
        """The moves, and then the causes that are none."""
        (mean, sigma), before = self._causes, self._of_causes(self.response)
        root = before * sigma
        floor = (_INEXACT * np.abs(before @ mean)) ** 2 + 1e-6 * np.sum(np.abs(root) ** 2, axis=1) + 1e-12
        gain = np.linalg.solve(root @ root.conj().T + np.diag(floor), root).conj().T

        def of_move(move: Move, state: Response) -> Rival:
            step = self._of_causes(state) - before
            slopes = step * sigma @ gain
            constant, left = (
                (step - slopes @ before) @ mean,
                principal((step * sigma - slopes @ root).T, 1e-2),
            )
            return Rival(move, as_real(constant[None])[0], real_form(slopes.T), real_form(left) / 2**0.5)

        size = 2 * len(before)
        others = (real_form(principal(own.T, 1e-2)) / 2**0.5 for own in self._other_causes(before))
        return [
            *map(of_move, self.moves, self._after),
            *(Rival(frozenset(), np.zeros(size), np.zeros((size, size)), root) for root in others),
        ]

    @cached_property
    def _after(self) -> list[Response]:
        return [Response(self.response.skeleton.switched(move), self.sites) for move in self.moves]

    def _when_fed(self, volts: Callable[[Response], Complexes]) -> Complexes:
        """These voltages as they are now, or for those that are dead, as the first move that feeds them."""
        table = np.array([volts(state) for state in (self.response, *self._after)])
        return np.asarray(table[np.argmax(table != 0, axis=0), np.arange(table.shape[1])])

    @cached_property
    def _per_power(self) -> Complexes:
        """[lumps] Amperes, for a watt."""
        volts = self._when_fed(lambda state: state.lump_volts)
        return np.asarray(np.divide(1, volts.conj(), out=np.zeros_like(volts), where=volts != 0))

    @cached_property
    def _driving(self) -> dict[int, float]:
        """The conductors in which a voltage may drive a current round a loop, with their nominal volts."""
        skeleton, movable = self.response.skeleton, frozenset().union(*self.moves)
        return {
            conductor: skeleton.circuit.buses[line.ends[1]].volts
            for k, line in skeleton.circuit.branches.items()
            if isinstance(line, Transformer) or skeleton.chains[k].members[0] in movable
            for conductor in self.response.conductors[k]
        }

    @cached_property
    def _causes(self) -> tuple[Floats, Floats]:
        """The mean and the sigma of each lump's own current, of each driving voltage, and of the loading."""
        own = _OFF_RECORD * sizes(self.response) * np.abs(self._per_power)
        sigma = np.r_[own, _ROUND_A_LOOP * np.array([*self._driving.values()]), _USUAL_LOADING]
        return np.pad([_USUAL_LOADING], (len(sigma) - 1, 0)), sigma

    @cached_property
    def _turns(self) -> Complexes:
        """[currents] To their own voltages' angles."""
        volts = self._when_fed(lambda own: own.no_load[own.node_of_channel[own.is_current]])
        return np.asarray(np.exp(-1j * np.angle(volts)))

    def _of_causes(self, state: Response) -> Complexes:
        """[currents, causes]"""
        of_lumps, power = (
            state.of_channels[:, : len(self._per_power)],
            [own.power for own in state.skeleton.lumps],
        )
        columns = (
            of_lumps,
            state.to_series_volts[:, [*self._driving]],
            of_lumps @ (np.conj(power) * self._per_power),
        )
        return np.asarray(self._turns[:, None] * np.column_stack(columns)[state.is_current])

    def _other_causes(self, of_causes: Complexes) -> Iterator[Complexes]:
        """Roots [currents, some] of the steps from nothing, from each place's largest load, and from each tap."""
        skeleton, places = self.response.skeleton, dict[tuple[int, int | None], list[int]]()
        yield of_causes[:, :0]
        for k, lump in ((k, own) for k, own in enumerate(skeleton.lumps) if own.largest):
            places.setdefault((lump.bus, lump.chain), []).append(k)
        for own in places.values():
            yield of_causes[:, own] * np.abs(self._per_power[own]) * [skeleton.lumps[k].largest for k in own]
        for k in (k for k, line in skeleton.circuit.branches.items() if isinstance(line, Transformer)):
            own = [
                len(skeleton.lumps) + [*self._driving].index(conductor)
                for conductor in self.response.conductors[k]
            ]
            yield of_causes[:, own] * self._causes[1][own]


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

    def scores(self, before: Complexes, after: Complexes) -> Floats:
        """[steps, moves] The logarithm of each move's likelihood over that of the likeliest other cause."""
        (whitening, usual), levels, steps = self._whitening, as_real(before), as_real(after - before)
        scores = np.empty((len(steps), len(self._axes)))
        for k, (rival, (axes, variances)) in enumerate(zip(self.signatures.rivals, self._axes, strict=True)):
            white = (steps - (rival.constant + levels @ rival.slopes if rival.move else 0)) @ whitening
            squares = np.sum(white**2, axis=1) - (white @ axes) ** 2 @ (variances / (1 + variances))
            scores[:, k] = -(np.sum(np.log1p(variances)) + (_TAILS + usual) * np.log1p(squares / _TAILS)) / 2
        count = len(self.signatures.moves)
        return np.asarray(scores[:, :count] - scores[:, count:].max(axis=1, keepdims=True))
