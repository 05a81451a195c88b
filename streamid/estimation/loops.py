"""Moves that close a loop with a new line, by its score test, or open one, by its Wald test."""

import numpy as np

from streamid.estimation.algebra import apply, complexes, invert_blocks
from streamid.estimation.directions import Branches
from streamid.estimation.moves import Move
from streamid.estimation.posterior import Point

_ENTRIES_AT_ONCE = 25_000  # pairs × branches: few enough to stay in the cache
_SLACK = np.radians(15)  # noise may take a weak line's angle this far beyond g ≥ 0, b ≤ 0


def closings(point: Point) -> list[Move]:
    """For the absent pairs that the data speak for at all."""
    network, prior = point.network, point.posterior.prior
    absent = np.argwhere(np.triu(~network.joined, 1))
    moves = []
    size = max(_ENTRIES_AT_ONCE // len(network), 100)
    for first in range(0, len(absent), size):
        ends = absent[first : first + size]
        extension = point.extend(Branches(ends, point.device))
        step = apply(invert_blocks(extension.information), extension.slope)
        score, admittance = np.sum(step * extension.slope, axis=1), complexes(step)
        physical = np.abs(np.angle(admittance) + np.pi / 4) <= np.pi / 4 + _SLACK
        for k in np.flatnonzero(physical & (score > prior.penalty / 2)):
            change = prior.penalty + float(prior.line_cost(admittance[k])) - score[k]
            moves.append(Move(change, added=((tuple(ends[k].tolist()), admittance[k]),)))
    return moves


def openings(point: Point) -> list[Move]:
    network, prior = point.network, point.posterior.prior
    return [
        Move(point.wald[line] - prior.penalty - float(prior.line_cost(network.admittance[line])), (line,))
        for line in np.flatnonzero(network.on_loop).tolist()
    ]
