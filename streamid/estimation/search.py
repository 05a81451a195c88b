"""The search for the topology of least cost.

Moves are proposed by the quadratic model and accepted only if a real refit lowers the cost, so the
search cannot cycle.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from streamid.estimation.cold_start import starting_trees
from streamid.estimation.fit import Fit, fit, polish
from streamid.estimation.loops import closings, openings
from streamid.estimation.moves import CERTAIN, Move, Standing, after, standing
from streamid.estimation.network import Network
from streamid.estimation.posterior import Point, Posterior
from streamid.estimation.rewiring import rewirings
from streamid.estimation.shunts import choose_shunts, with_all_shunts

_LEAST_GAIN = 0.1
_TRIAL_TOLERANCE = 0.02
_TRIAL_STEPS = 8
_TRIES = 6
"""How many of the most promising moves of a kind are refitted before that kind is given up."""
_MOST_ROUNDS = 60
_MOST_PASSES = 4
_MOST_LOOPS = 8
"""Data that fit no network would otherwise be given lines without end."""


@dataclass(frozen=True)
class Solution:
    fit: Fit
    standing: Standing
    """Of the lines, against every change that was considered at the end and found no better."""
    settled: bool
    """False if the search reached its limit on rounds while it was still gaining."""

    @property
    def point(self) -> Point:
        return self.fit.point


def search_cold(posterior: Posterior, source: int) -> Solution:
    """From the data alone. Trees are judged with a shunt at every bus, or cables would look like loops."""
    # Shunts seldom cancel, so none is expected to exceed their total. `search_from` expects nothing.
    modest = posterior.with_shunt_prior(0.0, posterior.observations.total_shunt)
    trees = [modest.at(with_all_shunts(tree)) for tree in starting_trees(posterior, source)]
    point = min(
        (fit(tree, tolerance=1.0, most_steps=2 * _TRIAL_STEPS).point for tree in trees),
        key=lambda point: point.cost,
    )
    for _ in range(_rounds(posterior)):
        better = _first_better(point, _trials(point.network, rewirings(point)))
        if better is None:
            break
        point = better
    return search_from(posterior, point.network)


def search_from(posterior: Posterior, network: Network) -> Solution:
    """The shunts' model is chosen again whenever the lines have settled somewhere new."""
    rounds = _rounds(posterior)
    for passes_left in reversed(range(_MOST_PASSES)):
        shunts = choose_shunts(_near_best(posterior.at(with_all_shunts(network))))
        start = best = fit(shunts.to_compare)
        while True:
            rivals: list[Move] = []
            better = _first_better(best.point, _proposals(best.point, rivals.extend))
            if better is None or not (rounds and passes_left):
                break
            best, rounds = fit(better), rounds - 1
        if best is start:
            break
        network = best.point.network
    published = best if shunts.to_publish is None else fit(shunts.to_publish)
    return Solution(
        polish(published), standing(best.point.network, _verified(best.point, rivals)), settled=better is None
    )


def neutral_cost(posterior: Posterior, network: Network) -> float:
    """The cost of the network's lines whatever the shunts, by which separate searches are compared."""
    return fit(posterior.at(with_all_shunts(network))).point.cost


def _rounds(posterior: Posterior) -> int:
    """A handful of samples fit countless trees, and refining one among them would be wasted."""
    return min(posterior.observations.samples // 2, _MOST_ROUNDS)


def _near_best(point: Point) -> Point:
    """Near enough for the quadratic model to hold. Noise alone offers a gain of 1 for each parameter."""
    return fit(point, tolerance=4.0 * len(point.network), most_steps=_TRIAL_STEPS).point


def _proposals(point: Point, note: Callable[[list[Move]], None]) -> Iterator[Network]:
    """Simplest explanations first: a new loop is considered only when nothing else helps."""
    network = point.network
    for kind in (openings, rewirings):
        note(moves := kind(point))
        yield from _trials(network, moves)
    note(moves := closings(point))
    if len(network.lines) - (network.buses - 1) < _MOST_LOOPS:
        yield from (after(network, [move]) for move in _promising(moves)[:_TRIES])


def _promising(moves: list[Move]) -> list[Move]:
    return sorted((move for move in moves if move.change < -_LEAST_GAIN), key=lambda move: move.change)


def _trials(network: Network, moves: list[Move]) -> Iterator[Network]:
    """All promising moves that share no bus, at once; failing that, the best few alone."""
    promising = _promising(moves)
    together: list[Move] = []
    taken: set[int] = set()
    for move in promising:
        # Two openings could cut the network in two.
        if move.added and taken.isdisjoint(buses := move.buses(network)):
            together.append(move)
            taken |= buses
    if len(together) > 1:
        yield after(network, together)
    yield from (after(network, [move]) for move in promising[:_TRIES])


def _first_better(point: Point, trials: Iterable[Network]) -> Point | None:
    bar = point.cost - _LEAST_GAIN
    return next((trial for network in trials if (trial := _refit(point, network, bar)).cost < bar), None)


def _verified(point: Point, rivals: list[Move]) -> Iterator[Move]:
    """A prediction can be a fifth too high, so those on which the verdict could turn are refitted."""
    refits = 0
    for move in sorted(rivals, key=lambda move: move.change):
        if move.removed and CERTAIN <= move.change < 2 * CERTAIN and refits < 2 * _TRIES:
            refits += 1
            cost = _refit(point, after(point.network, [move]), point.cost + CERTAIN).cost
            move = replace(move, change=min(move.change, cost - point.cost))
        yield move


def _refit(point: Point, network: Network, bar: float) -> Point:
    return fit(
        point.posterior.at(network), bar=bar, tolerance=_TRIAL_TOLERANCE, most_steps=_TRIAL_STEPS
    ).point
