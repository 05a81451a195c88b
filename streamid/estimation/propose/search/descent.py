"""The search for the topology of least cost.

Moves are proposed by the quadratic model and accepted only if a real refit lowers the cost, so the
search cannot cycle.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Integers
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.propose.search.adequacy import exceeds_noise
from streamid.estimation.propose.search.cold_start import starting_trees
from streamid.estimation.propose.search.core import Core
from streamid.estimation.propose.search.loops import closings, openings
from streamid.estimation.propose.search.meshed_start import starting_mesh, untangled
from streamid.estimation.propose.search.moves import OUT_OF_REACH, Move, Standing, after, standing
from streamid.estimation.propose.search.nodal.fit import fit, polish
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point, Posterior
from streamid.estimation.propose.search.rewiring import rewirings
from streamid.estimation.propose.search.shunts import choose_shunts
from streamid.estimation.solver.budget import is_spent
from streamid.estimation.solver.gauss_newton import Fit, Stop

_MIN_COST_GAIN = 0.1
_TRIAL_TOLERANCE = 0.02
_TRIAL_STEPS, _DRAFT_STEPS = 8, 2
_MAX_START_MISFIT_RATIO = 10
_MAX_TRIES = 6
"""How many of the most promising moves of a kind are refitted before that kind is given up."""
_MAX_ROUNDS = 60
_MAX_PASSES = 4
_LARGE_FEEDER_BUSES = 100
_MAX_REFITS = 30
_MAX_LINES_PER_BUS, _SPARE_LINES = 1.5, 6
_MESHED_MISFIT = 1.1
"""A tree that fits worse than this may be missing loops."""
_HOPELESS_MISFIT, _SLOW_PROGRESS_RATIO = 3.0, 0.9


@dataclass(frozen=True)
class Solution:
    """The network at which a search ended, and how sure the search is of each line."""

    fit: Fit[Point]
    standing: Standing
    """How each line stands against the moves that were considered at the end and found no better."""
    settled: bool
    """False if the search reached its limit on rounds while it was still gaining."""

    @property
    def point(self) -> Point:
        return self.fit.point

    @property
    def is_converged(self) -> bool:
        return self.settled and self.fit.gain_left <= 1


def search_cold(posterior: Posterior, sources: Integers) -> Solution:
    """Return the best network that is found from the data alone, with no earlier network to start from."""
    # Shunts seldom cancel, so the first guess expects no shunt to exceed their total. `search_from` makes no
    # such assumption.
    modest = posterior.with_shunt_prior(0.0, posterior.observations.levels.total_shunt)
    solution = search_from(posterior, _first_guess(modest, sources))
    if _has_doubtful_loops(solution) and not is_spent():
        guessing = posterior.for_guessing()
        if mesh := _meshed_guess(modest, guessing, starting_trees(guessing, sources), sources, wide=True):
            solution = better_of(posterior, solution, search_from(posterior, mesh.network))
    network = solution.point.network
    is_final = solution.point.misfit > _HOPELESS_MISFIT or (not solution.settled and is_spent())
    if is_final or (stars := untangled(posterior.for_guessing().observations, network, sources)) is None:
        return solution
    return better_of(
        posterior, solution, search_from(posterior, _completed_and_rewired(modest, stars).network)
    )


def _has_doubtful_loops(solution: Solution) -> bool:
    """Return whether the network fits, but has a line on a loop that is not certain.

    That happens where a start has left surplus lines, which hold each other in place.
    """
    point, network = solution.point, solution.point.network
    is_weak = np.minimum(solution.standing.lead, point.wald[network.lines]) < CERTAIN
    return point.misfit < _MESHED_MISFIT and bool(np.any(is_weak & network.on_loop[network.lines]))


def _first_guess(posterior: Posterior, sources: Integers) -> Network:
    """Return the best tree, or a meshed network if the tree fits badly and the mesh costs less.

    A tree is judged with a shunt at every bus, or cables would look like loops.
    """
    guessing = posterior.for_guessing()
    trees = starting_trees(guessing, sources)
    tree = _best_tree(Posterior(guessing.observations.without_common_voltage(), guessing.prior), trees)
    point = posterior.with_free_shunts(tree)
    if point.misfit > _MESHED_MISFIT:
        point = fit(point, tolerance=_quadratic_range(tree), max_steps=2 * _TRIAL_STEPS).point
    if point.misfit > _MESHED_MISFIT and (
        mesh := _meshed_guess(posterior, guessing, [tree, *trees], sources)
    ):
        point = min(point, mesh, key=lambda point: point.cost)
    return point.network


def _meshed_guess(
    posterior: Posterior,
    guessing: Posterior,
    trees: Sequence[Network],
    sources: Integers,
    *,
    wide: bool = False,
) -> Point | None:
    """Return a guess with loops, or None if there are too few samples or the guess has far too many lines."""
    if posterior.observations.levels.samples <= posterior.observations.buses:
        return None
    core = Core.of(guessing.observations, trees, sources, wide=wide)
    mesh = starting_mesh(core.observations, np.searchsorted(core.buses, sources))
    return (
        _completed_and_rewired(posterior, core.with_laterals(mesh))
        if len(mesh.lines) < 2 * _max_lines(mesh)
        else None
    )


def _best_tree(draft: Posterior, trees: Sequence[Network]) -> Network:
    """Return the tree that fits best, after rewiring it.

    The rows of `draft` show little of shunts or gains, so that the fits have few unknowns.
    """
    least = min(misfits := [draft.at(tree).misfit for tree in trees])
    starts = (
        tree
        for tree, misfit in zip(trees, misfits, strict=True)
        if not misfit > _MAX_START_MISFIT_RATIO * least
    )
    fitted = (fit(draft.at(tree), tolerance=1.0, max_steps=_DRAFT_STEPS).point for tree in starts)
    return _rewired(min(fitted, key=lambda point: point.cost), _DRAFT_STEPS).network


def _quadratic_range(network: Network) -> float:
    """Return the fall in cost within which the quadratic model holds. Noise alone offers 1 per parameter."""
    return 4.0 * len(network)


def is_premature(posterior: Posterior) -> bool:
    """Return whether the feeder is large and has fewer samples than buses.

    No topology is then certain, and the search would take minutes.
    """
    observations = posterior.observations
    return observations.buses > max(observations.levels.samples, _LARGE_FEEDER_BUSES)


def untested_guess(posterior: Posterior, sources: Integers) -> Solution:
    """Return the best of the starting trees, roughly fitted, with no line tested."""
    trees = (posterior.at(tree) for tree in starting_trees(posterior.for_guessing(), sources))
    result = fit(min(trees, key=lambda point: point.cost), tolerance=1.0, max_steps=2)
    return Solution(result, Standing.untested(result.point.network), settled=False)


def better_of(posterior: Posterior, *solutions: Solution) -> Solution:
    """Return the solution whose lines cost least when they are refitted with a shunt at every bus.

    The solutions' costs cannot be compared as they are, since each search learns its own prior on the shunts.
    """
    if len({solution.point.network.joined.tobytes() for solution in solutions}) == 1:
        return solutions[0]
    return min(solutions, key=lambda s: fit(posterior.with_free_shunts(s.point.network)).point.cost)


def _completed_and_rewired(posterior: Posterior, start: Network) -> Point:
    """Return the start, fitted, with its missing lines added, and then rewired.

    Missing lines are added first, or the other lines would be rewired to make up for them.
    """
    point = fit(posterior.with_free_shunts(start), tolerance=1.0).point
    while point.misfit > _MESHED_MISFIT:
        additions = _promising([move for move in closings(point) if not move.removed])
        closed = _first_better(point, (after(point.network, [move]) for move in additions[:2]))
        if closed is None or closed.misfit > (1 + point.misfit) / 2:
            break
        point = closed
        if is_spent():
            break
    return _rewired(point)


def _rewired(point: Point, max_steps: int = _TRIAL_STEPS) -> Point:
    """Return the point after opening loops and rewiring lines, while the cost falls and rounds are left."""
    rounds = _max_rounds(point.posterior)
    while rounds > 0:
        better = _first_better(
            point, _trials(point.network, [*openings(point), *rewirings(point)]), max_steps
        )
        if better is None:
            break
        point.lighten()  # the caller may still hold it
        point, rounds = better, (rounds - _rounds_spent(point, better)) * (not is_spent())
    return point


def search_from(posterior: Posterior, network: Network) -> Solution:
    """Return the network at which a greedy search from this network ends.

    The model of the shunts is chosen again each time that the lines have moved and settled.
    """
    rounds = _max_rounds(posterior)
    for passes_left in reversed(range(_MAX_PASSES)):
        to_compare, to_publish = choose_shunts(_near_best(posterior, network))
        best, has_moved = fit(to_compare.point()), False
        while True:
            rivals: list[Move] = []
            better = _first_better(best.point, _proposals(best.point, rivals.extend))
            if better is None or not (rounds > 0 and passes_left):
                break
            best, rounds, has_moved = fit(better), rounds - _rounds_spent(best.point, better), True
            if is_spent():
                return Solution(best, Standing.untested(best.point.network), settled=False)
        if not has_moved:
            break
        network = best.point.network
    lines = standing(best.point.network, _verified_rivals(best.point, rivals))
    return Solution(polish(fit(to_publish.point()) if to_publish else best), lines, settled=better is None)


def _max_rounds(posterior: Posterior) -> int:
    """Return the limit on a search's rounds. A few samples fit countless trees, so they get few rounds."""
    return min(posterior.observations.levels.samples // 2, _MAX_ROUNDS)


def _rounds_spent(before: Point, now: Point) -> int:
    """Return how many rounds a move counts as: many, if a hopeless misfit has hardly fallen.

    Data that fit no network offer small gains without end, and each such move is slow to fit.
    """
    creeping = now.misfit > _HOPELESS_MISFIT and now.misfit > _SLOW_PROGRESS_RATIO * before.misfit
    return _MAX_ROUNDS // 5 if creeping else 1


def _near_best(posterior: Posterior, network: Network) -> Point:
    """Return the network with a shunt at every bus, fitted closely enough for the quadratic model to hold."""
    point = posterior.with_free_shunts(network)
    near = _quadratic_range(point.network)
    if point.has_gains and point.gain >= near:
        point = posterior.at(
            fit(with_bounded_shunts(point), tolerance=near, max_steps=_TRIAL_STEPS).point.network
        )
    return fit(point, tolerance=near, max_steps=_TRIAL_STEPS).point


def with_bounded_shunts(point: Point) -> Point:
    """Return the point under a prior that limits each shunt to about its present size or the shunts' total.

    Shunts trade against the sensors' gains, and free shunts would slide far along that valley in a single
    step.
    """
    network, total = point.network, point.posterior.observations.levels.total_shunt
    sigma = np.maximum(np.abs(network.matrix().sum(axis=1)), total)[:, None]
    return point.posterior.with_shunt_prior(0.0, sigma).at(network)


def _proposals(point: Point, note: Callable[[list[Move]], None]) -> Iterator[Network]:
    """Yield the networks to try, simplest first: a new loop is considered only when nothing else helps.

    `note` is called with the moves of each kind that is reached, whether they are promising or not.
    """
    network = point.network
    for kind in (openings, rewirings):
        note(moves := kind(point))
        yield from _trials(network, moves)
    if point.gain > 1:  # the fit has not settled, and may be on its way to losing a line
        yield from (
            after(network, [move]) for move in sorted(openings(point), key=lambda move: move.change)[:2]
        )
    note(moves := closings(point))
    # Data that fit no network would otherwise be given lines without end.
    room = len(network.lines) < _max_lines(network)
    yield from (
        after(network, [move]) for move in _promising([m for m in moves if room or m.removed])[:_MAX_TRIES]
    )


def _max_lines(network: Network) -> float:
    return _MAX_LINES_PER_BUS * network.buses + _SPARE_LINES


def _promising(moves: list[Move]) -> list[Move]:
    """Return the moves that are predicted to lower the cost, best first."""
    return sorted((move for move in moves if move.change < -_MIN_COST_GAIN), key=lambda move: move.change)


def _trials(network: Network, moves: list[Move]) -> Iterator[Network]:
    """Yield the network after all promising moves that share no bus, and then after each of the best few."""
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
    yield from (after(network, [move]) for move in promising[:_MAX_TRIES])


def _first_better(point: Point, trials: Iterable[Network], max_steps: int = _TRIAL_STEPS) -> Point | None:
    """Return the first of the trial networks that costs less than the point once it is fitted, or None."""
    bar = point.cost - _MIN_COST_GAIN
    for network in trials:
        trial = fit(
            point.posterior.at(network), bar=bar, tolerance=_TRIAL_TOLERANCE, max_steps=max_steps
        ).point
        if trial.cost < bar:
            return trial
        del trial  # before the next is made, since each is large
    return None


def _verified_rivals(point: Point, rivals: list[Move]) -> Iterator[Move]:
    """Yield the rival moves with the change in cost that the data alone give, since records may be wrong.

    The moves that could turn the verdict are refitted, because a prediction can be a fifth too high. Beside a
    bus without load, where the cost is flat at first and then steep, a prediction can be far too low.
    """
    refits = _MAX_REFITS if exceeds_noise(point) else 0  # the verdict is then settled
    by_data = (replace(move, change=move.change - _change_from_records(point, move)) for move in rivals)
    for move in sorted(by_data, key=lambda move: move.change):
        if move.removed and move.change < 2 * CERTAIN and refits < _MAX_REFITS:
            move = _refitted(point, move)
            # One true rival settles the verdict, and the rest would only refine the certainties.
            refits += 1 if move.change >= CERTAIN else _MAX_REFITS // 3
        yield move


def _refitted(point: Point, move: Move) -> Move:
    """Return the move with its change in cost taken from a real fit, without the records' part."""
    start = point.posterior.at(after(point.network, [move]))
    trial = fit(start, bar=point.cost + 2 * OUT_OF_REACH, tolerance=_TRIAL_TOLERANCE)
    change = trial.point.cost - point.cost - _change_from_records(point, move)
    final = trial.stop is Stop.CONVERGED or change - 10 * trial.gain_left > OUT_OF_REACH
    return replace(move, change=change if final else min(move.change, change))


def _change_from_records(point: Point, move: Move) -> float:
    """Return the part of a move's change in cost that is due to records of lines."""
    line_penalty, penalty = point.posterior.prior.line_penalty, point.posterior.prior.penalty
    gained = sum(line_penalty[ends] - penalty for ends, _ in move.added)
    return float(gained - sum(line_penalty[*point.network.ends[line]] - penalty for line in move.removed))
