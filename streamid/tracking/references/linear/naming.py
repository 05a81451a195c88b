"""Names what has changed in the grid, from a few samples that the model no longer fits.

`pursuit` proposes the changes. Each proposal is fitted together with the past, and the best must lead all
of its neighbours, as a topology must.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.prepare.history import Switches, Variant
from streamid.estimation.propose.search.adequacy import epoch_fits
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.nodal.directions import Branches
from streamid.estimation.propose.search.nodal.epochs import BranchUnion, in_service
from streamid.estimation.propose.search.nodal.extension import Extension
from streamid.estimation.propose.search.nodal.fit import fit
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.propose.search.screening import promising_pairs
from streamid.estimation.solver.algebra import apply, complexes, invert_blocks
from streamid.tracking.references.linear.pursuit import (
    OPEN,
    Change,
    Guess,
    Pursuit,
    admittance_of,
    as_change,
    is_physical,
)

MOST_CHANGES = 6
_MOST_TRIALS = 40
_PROPOSALS = 3
_RARE = 2
"""The extra penalties of a line that changes its impedance. Lines are switched far more often."""

Recent = Callable[[Network | None], Observations]
"""The recent samples: as measured, or at the temperature of a network that they nearly fit."""


@dataclass(frozen=True)
class Naming:
    before: Network
    """The state in which the samples were expected."""
    after: Network
    changes: dict[Change, complex]
    certain: bool
    noise: Complexes
    """[any, buses] Patterns of which the noise in the recent samples' residual currents is the sum."""

    @property
    def switches_a_line(self) -> bool:
        return any(change.kind in ("opened", "closed") for change in self.changes)


class _Trial(NamedTuple):
    cost: float
    point: Point
    union: BranchUnion
    guess: Guess


def name_changes(
    past: BranchUnion, fitted: Network, state: Switches, recent: Recent, swing: float, most: int
) -> Naming | None:
    """`fitted` is of `past`. None if no few changes explain the recent samples."""
    judge = _Judge(past, fitted, state, recent)
    for guess in Pursuit(judge.before, recent(None), swing).guesses(most):
        judge.trial(guess)
    if not judge.trials:
        return None
    while len(judge.trials) < _MOST_TRIALS:
        best = judge.best
        for guess in _neighbours(best, judge, most):
            judge.trial(guess)
        if judge.best is best or not (judge.explains(judge.best) or len(judge.trials) < _MOST_TRIALS // 4):
            break
    best = judge.best
    if not (best.guess and judge.explains(best)):
        return None
    lead = min(trial.cost for trial in judge.trials.values() if trial is not best) - best.cost
    before, after = judge.network(best, state), judge.network(best)
    values = {change: admittance_of(after, change.ends) for change in best.guess}
    for change in (change for change in values if change.kind == "shunt"):
        values[change] -= admittance_of(before, change.ends)
    if not all(is_physical(change, y) for change, y in values.items()):
        return None
    return Naming(
        before,
        after,
        values,
        lead >= CERTAIN and len(judge.trials) < _MOST_TRIALS,
        best.point.likelihoods[-1].noise_of_residual(),
    )


def switched(state: Switches, changes: Guess, before: Network) -> tuple[Switches, Switches]:
    """The new state, and variants for the lines that had never changed, which every earlier state had."""
    lines = {change.ends for change in changes if change.kind in ("opened", "changed")}
    former = frozenset(Variant(ends, admittance_of(before, ends)) for ends in lines - {v.ends for v in state})
    new = (Variant(change.ends, y) for change, y in changes.items() if change.kind != "opened")
    return frozenset(v for v in state if v.ends not in lines).union(new), former


class _Judge:
    """Fits each guess once."""

    def __init__(self, past: BranchUnion, fitted: Network, state: Switches, recent: Recent) -> None:
        self._past, self._fitted, self._state, self._recent = past, fitted, state, recent
        self.before = in_service(fitted, past.service(state))[0]
        self.trials: dict[frozenset[Change], _Trial] = {}

    @property
    def best(self) -> _Trial:
        return min(self.trials.values(), key=lambda trial: trial.cost)

    def explains(self, trial: _Trial) -> bool:
        return epoch_fits(trial.point, -1)

    def network(self, trial: _Trial, state: Switches | None = None) -> Network:
        """Of the recent samples, unless another state is given."""
        union = trial.union
        former = union.switches - self._past.switches
        state = union.others[-1][1] if state is None else state | former
        return in_service(trial.point.network, union.service(state))[0]

    def trial(self, guess: Guess) -> _Trial:
        if (key := frozenset(guess)) not in self.trials:
            past, (state, former) = self._past, switched(self._state, guess, self.before)
            earlier, rows = [(rows, switches | former) for rows, switches in past.others], self._recent(None)
            union = replace(past, switches=past.switches | former, others=(*earlier, (rows, state)))
            bar = self.best.cost + 2 * CERTAIN if self.trials else np.inf
            point = union.start(self._fitted)
            for _ in range(2):
                if (even := self._recent(in_service(point.network, union.service(state))[0])) is rows:
                    break
                union = replace(union, others=(*earlier, (even, state)))
                point = fit(union.start().posterior.at(point.network), tolerance=10.0, max_steps=2).point
            point = fit(point, bar=bar, tolerance=0.1, max_steps=10).point if guess else point
            # A new line has paid its penalty in the prior.
            penalties = (
                sum({"closed": 0, "changed": _RARE}.get(change.kind, 1) for change in guess)
                * point.posterior.prior.penalty
            )
            self.trials[key] = _Trial(point.cost + penalties, point, union, guess)
        return self.trials[key]


def _neighbours(best: _Trial, judge: _Judge, most: int) -> Iterator[Guess]:
    guess, before = best.guess, judge.before
    taken = {change.ends for change in guess}
    for change, value in guess.items():
        rest = {other: y for other, y in guess.items() if other != change}
        yield rest
        if change.kind == "opened" and not judge.explains(best):
            yield rest | {Change(change.ends, "changed"): OPEN / 2 * admittance_of(before, change.ends)}
        if change.kind == "changed":
            yield rest | {Change(change.ends, "opened"): 0j}
        if judge.explains(best) or len(guess) == 1:
            yield from (
                rest | {near: y} for near, y in _beside(change, value, before) if near.ends not in taken
            )
    if len(guess) < most:
        yield from (guess | {c: y} for c, y in _additions(best.point, before) if c.ends not in taken)


def _beside(change: Change, value: complex, network: Network) -> Iterator[tuple[Change, complex]]:
    """The same change, one bus along."""
    for moving, staying in (change.ends, change.ends[::-1]):
        if moving == network.buses:
            continue
        for bus in np.flatnonzero(network.joined[moving]).tolist():
            if change.kind in ("closed", "shunt"):
                ends = min(bus, staying), max(bus, staying)
                if bus != staying and (change.kind == "shunt" or not network.joined[ends]):
                    yield Change(ends, change.kind), value
            elif bus != staying:
                ends = min(bus, moving), max(bus, moving)
                share = value / admittance_of(network, change.ends)
                yield Change(ends, change.kind), share * admittance_of(network, ends)


def _additions(point: Point, before: Network) -> Iterator[tuple[Change, complex]]:
    """By the score test, which also sees a change too weak to stand out at any one bus."""
    ends = promising_pairs(
        point.likelihoods[-1], np.column_stack(np.triu_indices(before.buses + 1, 1)), refitted=False
    )
    extension = Extension.of(point, Branches(ends, point.device), epochs=[len(point.likelihoods) - 1])
    step = apply(invert_blocks(extension.information), extension.slope)
    score, values = np.sum(step * extension.slope, axis=1), complexes(step)
    best = np.argsort(-score)[: np.count_nonzero(score > point.posterior.prior.penalty / 2)]
    options = (as_change(before, (ends[k, 0].item(), ends[k, 1].item()), values[k]) for k in best)
    physical = (option for option in options if is_physical(*option))
    yield from (option for _, option in zip(range(_PROPOSALS), physical, strict=False))
