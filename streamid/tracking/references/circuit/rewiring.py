"""Guesses from a few samples which links have opened or closed. A fit has to confirm the guess.

In a tree, the injections give each link's current, and that must give its drop. Each loop adds a current that
is free. A new tie sends one through every link between its ends, which then all misfit, and so shows where
those ends are. Once it is in place, only an open link is left to misfit.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.circuit.circuit import Pair
from streamid.circuit.elements import THREE_PHASES, Shunt
from streamid.estimate import SAME_LEVEL
from streamid.estimation.prepare.history import Switches
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.links import Link, groups, shared_phases, walk
from streamid.estimation.propose.peeling.ratios import taps
from streamid.tracking.references.circuit.model import CircuitModel

_FLOOR, _SIGMAS, _SHARE = 15, 3, 0.03
"""What a drop may err by: in noises of a voltage, in sigmas of the impedance, and as a share of itself."""
_MISFIT = 2.0
_OF_A_SWITCHING, _OF_A_MOVE, _FORESEEN = 3.0, 0.5, 0.3
"""What each must gain, and by how much less if that switch is known of."""
_MOST_TIES, _MOST_ENDS, _MOST_FOLLOWED, _MOST_AT_ONCE = 2, 24, 10, 3
_REWEIGHTINGS = 8
_STEADY = 10
"""Noises of a voltage, by which the drop across a switch may vary."""


class Branch(NamedTuple):
    link: Link
    ohms: Complexes
    """[3, 3] With zeros in the phases that it lacks."""
    doubt: float
    """Ohms. Infinite where its drop says nothing."""
    back: Complexes
    """[3, 3] The currents that it draws, from those that it delivers."""
    is_new: bool = False


class _Guess(NamedTuple):
    costs: Floats
    """[branches] Of their drops."""
    price: float
    """Of the changes that have led to it."""
    branches: tuple[Branch, ...]
    opened: tuple[Link, ...] = ()

    @property
    def misfits(self) -> list[int]:
        return [k for k, cost in enumerate(self.costs.tolist()) if cost > _MISFIT]


def _total(guess: _Guess) -> float:
    return float(guess.costs.sum()) + guess.price


class Rewired(NamedTuple):
    """An end of any of these may have moved to a bus that used to read alike."""

    closed: list[Link]
    opened: list[Link]
    kept: list[Link]


def rewired(
    model: CircuitModel,
    state: Switches,
    samples: Samples,
    blind: Flags,
    foreseen: Collection[Pair],
    *,
    only_dead: bool,
) -> Rewired:
    """From that state, as these samples show it. `foreseen` are the switches that are known to be there.

    With `only_dead`, nothing is looked for but the links between the live buses and the dead.
    """
    return _Rewiring(model, state, samples, blind, foreseen).result(only_dead=only_dead)


class _Rewiring:
    def __init__(
        self,
        model: CircuitModel,
        state: Switches,
        samples: Samples,
        blind: Flags,
        foreseen: Collection[Pair],
    ) -> None:
        layout, circuit, calibration = model.layout, model.circuit, model.calibration
        service, was_dead = layout.service(state), layout.dead(state)
        # The guess starts with the dead laterals joined.
        service[: len(layout.wiring.links)] += [
            was_dead[link.ends[1]] and not service[k] for k, link in enumerate(layout.wiring.links)
        ]
        samples = model.model(state, blind).corrected(samples)
        self._nodes = nodes = Nodes(samples, [bus.phases for bus in circuit.buses])
        self._source, self._foreseen, self._dead = layout.wiring.source, foreseen, model.dead(samples)[-1]
        self._twins = groups(len(circuit.buses), (link for link in layout.wiring.links if link.is_tie))
        self._volts, self._is_heard = model.volts, ~(self._dead | blind[VOLTAGE])
        self._noise, self._voltage = calibration.voltage_noise, nodes.voltage.mean(axis=0)
        self._drawn = -nodes.current.mean(axis=0) * ~blind[CURRENT, :, None]
        for element, weight in zip(circuit.elements, service, strict=True):
            if isinstance(element, Shunt):
                own = element.ends[0], nodes.places(element.phases)
                self._drawn[own] += weight * element.matrix @ self._voltage[own]
        self._start = [
            self._branch(link, circuit.elements[k].matrix, model.doubts[k])
            for k, link in enumerate(layout.links)
            if service[k]
        ]

    def result(self, *, only_dead: bool) -> Rewired:
        branches = tuple(self._beside_its_like(branch) for branch in self._start)
        guess = _Guess(self._costs(branches), 0.0, branches)
        guess = guess if only_dead else self._best(guess, _MOST_TIES)
        rest = [own for own in guess.branches if not self._is_cut(own)]
        closed, kept = ([own.link for own in rest if own.is_new == is_new] for is_new in (True, False))
        return Rewired(
            closed, [*guess.opened, *(own.link for own in guess.branches if self._is_cut(own))], kept
        )

    def _best(self, start: _Guess, ties: int) -> _Guess:
        """Each likely tie is followed to the end, since its own ends may be put right only later."""
        best = self._settled(start)
        if not (ties and best.misfits):
            return best
        likely = sorted(self._closings(start), key=_total)[:_MOST_FOLLOWED]
        tied = min(map(self._settled, likely), key=_total, default=best)
        return min(best, self._best(tied, ties - 1), key=_total) if _total(tied) < _total(best) else best

    def _settled(self, guess: _Guess) -> _Guess:
        """After the moves of ends and the openings that gain."""
        while (best := min([guess, *self._moves(guess), *self._openings(guess)], key=_total)) is not guess:
            guess = best
        return guess

    def _after(self, guess: _Guess, price: float, branches: Iterable[Branch], *opened: Link) -> _Guess:
        branches = tuple(branches)
        return _Guess(self._costs(branches), guess.price + price, branches, (*guess.opened, *opened))

    def _is_cut(self, branch: Branch) -> bool:
        return bool(self._dead[branch.link.ends[0]] != self._dead[branch.link.ends[1]])

    def _branch(self, link: Link, ohms: Complexes | float, sigma: float) -> Branch:
        nodes, count = self._nodes, len(link.phases)
        own = np.ix_(*[nodes.places(link.phases)] * 2)
        (padded, back) = np.zeros((2, 3, 3), dtype=np.complex128)
        padded[own], back[own] = ohms, np.eye(count)
        if (winding := link.winding) and self._is_heard[list(link.ends)].all():
            back[own] = (
                winding.across(count).conj().T * taps(nodes, link).mean(axis=0) + winding.through(count).T
            )
        return Branch(
            link, padded, np.inf if winding else _SIGMAS * sigma + _SHARE * np.abs(padded).max(), back
        )

    def _beside_its_like(self, branch: Branch) -> Branch:
        """A line between a live bus and a dead one may have been given the wrong one of two twins."""
        if branch.link.is_tie:
            return branch
        return min([branch, *self._moved(branch)], key=self._is_cut)

    def _moved(self, branch: Branch) -> Iterator[Branch]:
        link, (near, far) = branch.link, branch.link.ends
        at_near, at_far = (np.flatnonzero(self._twins == self._twins[end]).tolist() for end in link.ends)
        for ends in [*((bus, far) for bus in at_near), *((near, bus) for bus in at_far)]:
            has_phases = all({*link.phases} <= {*self._nodes.phases[bus]} for bus in ends)
            if has_phases and ends != link.ends and ends[0] != ends[1]:
                yield branch._replace(link=link._replace(ends=ends))

    def _moves(self, guess: _Guess) -> Iterator[_Guess]:
        branches, pairs = guess.branches, {own.link.pair for own in guess.branches}
        for k in guess.misfits:
            for own in (own for own in self._moved(branches[k]) if own.link.pair not in pairs):
                yield self._after(guess, _OF_A_MOVE, [*branches[:k], own, *branches[k + 1 :]])

    def _openings(self, guess: _Guess) -> Iterator[_Guess]:
        """If it is a switch that opens, its lines may be on either side of it."""
        for k in (k for k in guess.misfits if not guess.branches[k].is_new):
            link, rest = guess.branches[k].link, guess.branches[:k] + guess.branches[k + 1 :]
            other = dict(zip(link.ends, link.ends[::-1], strict=True))
            choices = {
                place: own
                for place, branch in enumerate(rest * link.is_tie)
                if other.keys() & branch.link.ends
                for own in self._moved(branch)
                if own.link.ends == tuple(other.get(bus, bus) for bus in branch.link.ends)
            }
            for chosen in (own for count in range(_MOST_AT_ONCE + 1) for own in combinations(choices, count)):
                price = _OF_A_SWITCHING - _FORESEEN * (link.pair in self._foreseen) + len(chosen) * _OF_A_MOVE
                branches = (choices[place] if place in chosen else own for place, own in enumerate(rest))
                yield self._after(guess, price, branches, link)

    def _closings(self, guess: _Guess) -> Iterator[_Guess]:
        joined = {frozenset(self._twins[list(own.link.ends)]) for own in guess.branches}
        for pair in combinations(self._ends(guess.branches, guess.misfits), 2):
            phases = shared_phases(*(self._nodes.phases[bus] for bus in pair))
            is_level = abs(np.log(np.divide(*self._volts[list(pair)]))) < 2 * SAME_LEVEL
            if phases and is_level and frozenset(self._twins[list(pair)]) not in joined:
                near, far = self._nodes.voltage[:, pair][..., self._nodes.places(phases)].swapaxes(0, 1)
                swing = np.abs(np.diff(far / near, axis=0)).max() / self._noise
                price = _OF_A_SWITCHING - _FORESEEN * (pair in self._foreseen) + 0.1 * np.log1p(swing)
                link = Link(pair, phases, is_stiff=bool(swing < _STEADY))
                yield self._after(
                    guess, price, [*guess.branches, self._branch(link, 0.0, np.inf)._replace(is_new=True)]
                )

    def _ends(self, branches: Sequence[Branch], misfits: Sequence[int]) -> list[int]:
        """Where a new link may end: at the tips of what misfits, and at their twins."""
        ends = np.array([branches[k].link.ends for k in misfits], dtype=np.int64).ravel()
        tips = np.flatnonzero(np.bincount(ends, minlength=len(self._twins)) % 2)
        alike = np.isin(self._twins, self._twins[tips]) & ~self._dead
        return sorted(np.union1d(tips, np.flatnonzero(alike))[:_MOST_ENDS].tolist())

    def _costs(self, branches: Sequence[Branch]) -> Floats:
        """[branches] The logarithm of how far each drop is off, so that no one link outweighs the rest."""
        if (flows := self._flows(branches)) is None:
            return np.full(len(branches), np.inf)
        ends, doubt = np.array([own.link.ends for own in branches]), np.array([own.doubt for own in branches])
        ohms = np.array([own.ohms for own in branches])
        tells = np.isfinite(doubt) & self._is_heard[ends].all(axis=1)
        has = (
            np.array([[phase in own.link.phases for phase in THREE_PHASES] for own in branches])
            & tells[:, None]
        )
        table = ohms @ flows * has[..., None]
        table[..., 0] -= (self._voltage[ends[:, 0]] - self._voltage[ends[:, 1]]) * has
        floor, doubt = _FLOOR * self._noise * self._volts[ends[:, 1]], np.where(tells, doubt, 0)
        mixture = np.eye(flows.shape[2], 1, dtype=np.complex128)[:, 0]
        for left in reversed(range(1 + _REWEIGHTINGS * (len(mixture) > 1))):
            errors = np.linalg.norm(table @ mixture, axis=1)
            allowed = np.hypot(floor, doubt * np.linalg.norm(flows @ mixture, axis=1))
            if left:
                rows = (table / np.hypot(allowed, errors)[:, None, None]).reshape(-1, len(mixture))
                mixture[1:] = np.linalg.lstsq(rows[:, 1:], -rows[:, 0])[0]
        return np.asarray(np.log1p((errors / allowed) ** 2))

    def _flows(self, branches: Sequence[Branch]) -> Complexes | None:
        """[branches, 3, 1 + 3 loops] By the injections, and by loop currents. None if a bus is cut off."""
        place = {own.link.pair: k for k, own in enumerate(branches)}
        tree = list(walk((own.link for own in branches), self._source))
        if len(tree) < len(self._drawn) - 1:
            return None
        chords = sorted({*place.values()} - {place[link.pair] for link in tree})
        drawn, flows = (
            np.zeros((size, 3, 1 + 3 * len(chords)), np.complex128) for size in (len(tree) + 1, len(place))
        )
        drawn[..., 0] = self._drawn
        for first, k in enumerate(chords):
            link, back = branches[k].link, branches[k].back
            flows[k, :, 1 + 3 * first : 4 + 3 * first] = np.diag(
                [phase in link.phases for phase in THREE_PHASES]
            )
            drawn[link.ends[0]] += back @ flows[k]
            drawn[link.ends[1]] -= flows[k]
        for link in reversed(tree):
            own, (near, far) = branches[k := place[link.pair]], link.ends
            if own.link.ends == link.ends:
                flows[k] = drawn[far]
                drawn[near] += own.back @ flows[k]
            else:
                flows[k] = -(np.linalg.pinv(own.back) if link.winding else own.back) @ drawn[far]
                drawn[near] -= flows[k]
        return flows
