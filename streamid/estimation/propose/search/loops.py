"""Moves that close a loop with a new line, open one, or do both at once, in the quadratic model."""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers, to_host
from streamid.estimation.propose.search.moves import OUT_OF_REACH, Move
from streamid.estimation.propose.search.nodal.directions import Branches
from streamid.estimation.propose.search.nodal.extension import Extension, directions_at_once
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.propose.search.screening import promising_pairs
from streamid.estimation.solver.algebra import apply, complexes, invert_blocks, pairs

_ANGLE_SLACK_RAD = np.radians(15)  # noise may take a weak line's angle this far beyond g ≥ 0, b ≤ 0


def openings(point: Point) -> list[Move]:
    """Return the moves that remove a line on a loop. The Wald test predicts their changes in cost."""
    network, lines = point.network, np.flatnonzero(point.network.on_loop)
    change = point.wald[lines] - _prior_cost(point, network.ends[lines], network.admittance[lines])
    return [
        Move(rise, (line,), nudge=_compensation(point, line))
        for line, rise in zip(lines.tolist(), change.tolist(), strict=True)
        if rise < OUT_OF_REACH
    ]


def _compensation(point: Point, line: int) -> Complexes:
    """Return [branches] the changes of admittance that best make up for the loss of the line."""
    pulled = invert_blocks(point.branch_covariance[line]) @ pairs(point.network.admittance[line])
    return -complexes(
        to_host(point.root @ (point.device.put(pulled) @ point.root[2 * line : 2 * line + 2, :]))
    )


def closings(point: Point) -> list[Move]:
    """Return the moves that add a line, alone or in place of a neighbouring line on a loop.

    The score test predicts their changes in cost. Only the promising pairs of buses are tested.
    """
    network = point.network
    untested = np.triu(~network.joined, 1)
    chosen = promising_pairs(point.likelihood, np.argwhere(untested))
    additions: list[Move] = []
    swaps: list[Move] = []
    size = directions_at_once(point)
    while len(chosen):
        for ends in np.split(chosen, range(size, len(chosen), size)):
            extension = Extension.of(point, Branches(ends, point.device))
            additions += _additions(point, ends, extension)
            swaps += _swaps(point, ends, extension)
        # A missing line shows in all the pairs around it. So the pairs that share a bus with the best pair
        # are tested next, which leads to the line one end at a time.
        untested[*chosen.T] = False
        best = min(additions, key=lambda move: move.change, default=Move(0.0))
        chosen = np.argwhere(untested)
        chosen = chosen[np.isin(chosen, list(best.buses(network))).any(axis=1)]
    return additions + swaps


def _additions(point: Point, ends: Integers, extension: Extension) -> Iterator[Move]:
    score, admittance, physical = _best_admittances(point, ends, extension.slope, extension.information)
    for k in np.flatnonzero(physical & (score > point.posterior.prior.line_penalty[*ends.T] / 2)):
        change = float(_prior_cost(point, ends[k], admittance[k])) - score[k]
        yield Move(change, added=((tuple(ends[k].tolist()), admittance[k]),))


def _swaps(point: Point, ends: Integers, extension: Extension) -> Iterator[Move]:
    network, looped = point.network, np.flatnonzero(point.network.on_loop)
    new, old = np.nonzero(np.any(ends[:, None, :, None] == network.ends[looped][:, None], axis=(2, 3)))
    if not len(new):
        return
    old = looped[old]
    left, information = extension.in_place_of(new, old)
    score, admittance, physical = _best_admittances(
        point, ends[new], extension.slope[new] + left, information
    )
    change = point.wald[old] - score - _prior_cost(point, network.ends[old], network.admittance[old])
    for k in np.flatnonzero(physical & (change < OUT_OF_REACH)):
        rise = change[k] + float(_prior_cost(point, ends[new[k]], admittance[k]))
        yield Move(rise, (int(old[k]),), ((tuple(ends[new[k]].tolist()), admittance[k]),))


def _best_admittances(
    point: Point, ends: Integers, slope: Floats, information: Floats
) -> tuple[Floats, Complexes, Flags]:
    """Return for each new line the fall in cost, the best admittance, and whether that value is physical."""
    step = apply(invert_blocks(information), slope)
    admittance, joined = complexes(step), point.network.joined
    # The triangle that stands for a hidden junction can have a side with a negative R or X.
    slack = np.where(
        np.any(joined[ends[:, 0]] & joined[ends[:, 1]], axis=1), 3 * _ANGLE_SLACK_RAD, _ANGLE_SLACK_RAD
    )
    signed = np.abs(np.angle(admittance) + np.pi / 4) <= np.pi / 4 + slack
    physical = (admittance != 0) & (signed | (not point.posterior.prior.has_signs))
    return np.sum(step * slope, axis=1), admittance, physical


def _prior_cost(point: Point, ends: Integers, admittance: Complexes) -> Floats:
    """Return the prior's cost of each line: its penalty, plus the cost of its admittance."""
    prior = point.posterior.prior
    return np.asarray(prior.line_penalty[*ends.T] + prior.line_cost(admittance))
