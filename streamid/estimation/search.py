"""The search for the topology of least cost.

Moves are proposed by the quadratic model and accepted only if a real refit lowers the cost, so the
search cannot cycle.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from streamid.estimation.cold_start import starting_trees
from streamid.estimation.fit import Fit, fit
from streamid.estimation.loops import closings, openings
from streamid.estimation.moves import Move, after
from streamid.estimation.network import Network
from streamid.estimation.posterior import Point, Posterior
from streamid.estimation.rewiring import rewirings
from streamid.estimation.shunts import choose_shunts, with_all_shunts

_LEAST_GAIN = 0.1
_TRIAL_TOLERANCE = 0.02
_TRIES = 6
"""How many of the most promising moves of a kind are refitted before that kind is given up."""
_MOST_ROUNDS = 60
_MOST_LOOPS = 8
"""Data that fit no network would otherwise be given lines without end."""


@dataclass(frozen=True)
class Solution:
    fit: Fit
    rivals: list[Move]
    """Every change of lines that was considered at the end, and found no better."""
    settled: bool
    """False if the search reached its limit on rounds while it was still gaining."""

    @property
    def point(self) -> Point:
        return self.fit.point


def search_cold(posterior: Posterior, source: int) -> Solution:
    """From the data alone. Trees are judged with a shunt at every bus, or cables would look like loops."""
    trees = [posterior.at(with_all_shunts(tree)) for tree in starting_trees(posterior, source)]
    point = min((fit(tree, tolerance=1.0).point for tree in trees), key=lambda point: point.cost)
    for _ in range(_MOST_ROUNDS):
        better = _first_better(point, _trials(point.network, rewirings(point)))
        if better is None:
            break
        point = better
    return search_from(posterior, choose_shunts(point))


def search_from(posterior: Posterior, start: Network) -> Solution:
    best = fit(posterior.at(start))
    for _ in range(_MOST_ROUNDS):
        rivals: list[Move] = []
        better = _first_better(best.point, _proposals(best.point, rivals.extend))
        if better is None:
            return Solution(best, rivals, settled=True)
        best = fit(better)
    return Solution(best, [], settled=False)


def _proposals(point: Point, note: Callable[[list[Move]], None]) -> Iterator[Network]:
    """Simplest explanations first: a new loop is considered only when nothing else helps."""
    network = point.network
    for kind in (openings, rewirings):
        note(moves := kind(point))
        yield from _trials(network, moves)
    reshunted = choose_shunts(point)
    if sorted(reshunted.ends.tolist()) != sorted(network.ends.tolist()):
        yield reshunted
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
    for network in trials:
        trial = fit(point.posterior.at(network), bar=bar, tolerance=_TRIAL_TOLERANCE).point
        if trial.cost < bar:
            return trial
    return None
