"""Moves that rewire: some neighbours of a line, the pivot, move from one end of the pivot to the other.

These are the errors that a nearly right tree makes, and the rivals that a right one must beat. Adding the new
line and then dropping the old cannot find them, since the cost is far from quadratic in admittance. In
impedance the cost is quadratic. A tree's impedance matrix is Σ z u uᵀ over its lines, where u marks the buses
beyond the line, and a rewiring changes the u of one line alone. So a rewiring exchanges one regressor of a
linear regression for another, and its cost follows without a refit.

In terms of Y, the new regressor is the direction b = Y u: a step η along it makes the new line's
impedance −η, and a step of +y along the old line's own direction takes its impedance to zero.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Floats, Integers
from streamid.estimation.propose.search.moves import OUT_OF_REACH, Move
from streamid.estimation.propose.search.nodal.directions import Vectors
from streamid.estimation.propose.search.nodal.extension import Extension, directions_at_once
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.solver.algebra import apply, complexes, form, invert_blocks, pairs

_TRIAL_IMPEDANCES = np.outer(np.geomspace(1e-4, 10, 11), np.exp(1j * np.radians([-45, 0, 45]))).ravel()
"""Impedances to try for the pivot, over the typical line's impedance.

Where the best fit is negative or undetermined, the prior prefers one of these values.
"""


class _Shift(NamedTuple):
    """A neighbouring line, which runs to `far` and would leave bus `old` for bus `new`."""

    line: int
    far: int
    old: int
    new: int


def rewirings(point: Point) -> list[Move]:
    """Return the rewirings of the network whose predicted change in cost is within reach."""
    network = point.network
    options = list(_options(network))
    if not options:
        return []
    pivots = np.array([pivot for pivot, _ in options])
    directions, size = _directions(network, options), directions_at_once(point)
    parts = (slice(first, first + size) for first in range(0, len(options), size))
    predicted = (_predict(point, pivots[part], directions[part]) for part in parts)
    change, admittance = map(np.concatenate, zip(*predicted, strict=True))
    line_penalty = point.posterior.prior.line_penalty
    change += [
        sum(line_penalty[s.far, s.new] - line_penalty[s.far, s.old] for s in shifts) for _, shifts in options
    ]
    return [
        Move(
            float(change[k]),
            removed=(pivot, *(shift.line for shift in shifts)),
            added=(
                (tuple(network.ends[pivot].tolist()), admittance[k]),
                *(((shift.far, shift.new), network.admittance[shift.line]) for shift in shifts),
            ),
        )
        for k, (pivot, shifts) in enumerate(options)
        if change[k] < OUT_OF_REACH
    ]


def _options(network: Network) -> Iterator[tuple[int, tuple[_Shift, ...]]]:
    """Yield each pivot line with each set of its neighbouring lines that may move to its other end."""
    lines = {line: network.ends[line].tolist() for line in network.lines.tolist()}
    at: list[list[tuple[int, int]]] = [[] for _ in range(network.buses)]
    for line, (a, b) in lines.items():
        at[a].append((line, b))
        at[b].append((line, a))
    for pivot, (a, b) in lines.items():
        shifts = [
            _Shift(line, far, old, new)
            for old, new in ((a, b), (b, a))
            for line, far in at[old]
            if far != new and not network.joined[far, new]
        ]
        # Moving all neighbours swaps the two buses. At a hub, the subsets are too many to list.
        count = len(shifts)
        for size in range(1, count + 1):
            if count <= 6 or size in (1, count - 1, count):
                yield from ((pivot, chosen) for chosen in combinations(shifts, size))


def _directions(network: Network, options: list[tuple[int, tuple[_Shift, ...]]]) -> csr_array:
    """Return [options, buses + 1] Y u, where u is 1 on the side of the pivot's first end after the move."""
    pivots = np.array([pivot for pivot, _ in options])
    entries = [(k, pivot, *shift) for k, (pivot, shifts) in enumerate(options) for shift in shifts]
    option, pivot, line, far, old, new = np.array(entries).T
    current = network.admittance[line] * np.where(new == network.ends[pivot, 0], 1, -1)
    (first, second), admittance, rows = (
        network.ends[pivots].T,
        network.admittance[pivots],
        np.arange(len(pivots)),
    )
    places = np.r_[rows, rows, option, option], np.r_[first, second, far, old]
    return csr_array(
        (np.r_[admittance, -admittance, current, -current], places), (len(pivots), network.buses + 1)
    )


def _predict(point: Point, pivots: Integers, directions: csr_array) -> tuple[Floats, Complexes]:
    """Return each option's change in cost, and the new admittance of its pivot."""
    prior, old = point.posterior.prior, point.network.admittance[pivots]
    step = pairs(old)
    precision = invert_blocks(point.branch_covariance[pivots])
    # The pivot's prior goes with its impedance, so its share of the quadratic model is taken out.
    prior_slope, prior_information = (terms[pivots] for terms in point.branch_prior)
    contraction = form(step, precision - prior_information, step) + 2 * np.sum(prior_slope * step, axis=1)

    extension = Extension.of(point, Vectors(directions, point.device))
    left, information = extension.in_place_of(np.arange(len(pivots)), pivots)
    slope = extension.slope - left  # the pivot's step is +y, where its removal would be −y

    best = -complexes(apply(invert_blocks(information), slope))
    trials = np.tile(_TRIAL_IMPEDANCES / prior.typical_line, (len(pivots), 1))
    impedance = np.column_stack([np.where(best == 0, trials[:, 0], best), trials])
    eta = pairs(-impedance)
    cost = form(eta, information[:, None], eta) - 2 * np.sum(slope[:, None] * eta, axis=-1)
    cost += prior.line_cost(1 / impedance)
    chosen = np.arange(len(pivots)), cost.argmin(axis=1)
    return contraction - prior.line_cost(old) + cost[chosen], 1 / impedance[chosen]
