"""Gives angles to the meters that keep their own time, since peeling compares whole phasors.

The ratio of two neighbouring voltages is 1 − Z I / V, which is linear in the currents over the voltage. A
real regression of its size on both parts of each current gives Re(Z I / V), and so all of Z. Then Im(Z I / V)
is its angle. The errors of that prediction follow the loads, and would mislead the search for the wiring. So
a little seeded white noise is added, which masks them. The fit does not use these angles.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import Samples
from streamid.circuit.circuit import Pair
from streamid.estimation.prepare.clocks import log_steps, nearest_pairs
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.solver.algebra import as_complex, as_real

_TAP_STEP_PU = 1e-3
_RIDGE = 1e-8
_ROUNDS = 3
"""The currents turn with the angles that they predict."""
_ABOVE_CHANCE = 3.0
"""Where the loads explain less than so many times what chance would, there is no drop, as across a switch."""
_MARGIN = 0.7
_NONLINEAR = 2e-4
"""Of the changes in a predicted angle: what the taps and the shunts may add to them."""


def with_predicted_angles(nodes: Nodes, is_own: Flags) -> Samples:
    """Return the samples with the angles of these meters replaced by those that the loads predict."""
    if not is_own.any() or len(nodes) < 3:
        return nodes.samples
    sizes = np.clip(log_steps(nodes).real, -_TAP_STEP_PU, _TAP_STEP_PU)
    order = list(_outward(nearest_pairs(sizes, nodes.present), is_own))
    is_load = nodes.loaded & (np.arange(len(is_own)) != nodes.power.sum(axis=1).argmax())[:, None]
    turned, doubt = nodes.samples, np.zeros(len(is_own))
    for number in range(_ROUNDS + 1):
        now, turns = Nodes(turned, nodes.phases), np.zeros((len(nodes), len(is_own)))
        for near, far in order:
            found = [
                _turn(
                    now.voltage[:, far, p] / now.voltage[:, near, p],
                    now.current[:, is_load] / now.voltage[:, near, [p]] if number else None,
                )
                for p in np.flatnonzero(nodes.present[near] & nodes.present[far])
            ]
            weights = np.array([1 / error**2 for _, error in found])
            turn = np.angle(weights @ np.exp(1j * np.array([own for own, _ in found])))
            turns[:, far], doubt[far] = turns[:, near] + turn, weights.sum() ** -0.5
        turned = turned.times(np.exp(1j * turns)[:, None])
    noise = np.random.default_rng(0).standard_normal((len(nodes), len(is_own))) * doubt
    for near, far in order:
        noise[:, far] += noise[:, near]
    return turned.times(np.exp(1j * noise)[:, None])


def _outward(pairs: list[Pair], is_own: Flags) -> Iterator[Pair]:
    """Yield each meter with its own clock, after a neighbour whose angle is known by then."""
    count, timed = len(is_own), np.flatnonzero(~is_own).tolist() or [0]
    ends = np.array([*pairs, *((count, meter) for meter in timed)])
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (count + 1,) * 2)
    order, before = breadth_first_order(graph, count, directed=False)
    return ((int(before[meter]), int(meter)) for meter in order[1:] if before[meter] < count)


def _turn(ratio: Complexes, causes: Complexes | None) -> tuple[Floats, float]:
    """Return the angle [samples] that puts this ratio of two voltages right, and the noise
    that hides its errors.

    The `causes` [samples, any] are the currents over the upstream voltage. With none, the
    angle only becomes steady.
    """
    usual = np.mean(ratio / np.abs(ratio))
    ratio = ratio / np.abs(ratio).mean() * np.exp(-1j * np.angle(usual) * (abs(usual) > 0.9))
    if causes is None:
        return -np.angle(ratio), 1.0
    loads = (causes - causes.mean(axis=0)) / (causes.std(axis=0) + 1e-30)
    design, sizes = as_real(loads), ratio.real - ratio.real.mean()
    inverse, slopes, left = _regression(design, sizes)
    if np.abs(np.diff(left)).max() > _TAP_STEP_PU:
        # A tap has moved between the two, so only the steps in between can be used.
        design, sizes = np.diff(design, axis=0), np.diff(sizes)
        is_calm = np.abs(sizes - np.median(sizes)) < max(_TAP_STEP_PU / 10, 6 * np.median(np.abs(sizes)))
        inverse, slopes, left = _regression(design[is_calm], sizes := sizes[is_calm])
    explained, spare = sizes @ sizes - left @ left, max(len(left) - len(slopes), 1)
    if explained < _ABOVE_CHANCE * len(slopes) * (left @ left) / spare:
        return -np.angle(ratio), 1e-12
    angle = np.arcsin(np.clip((loads @ as_complex(slopes[None])[0].conj()).imag / np.abs(ratio), -1, 1))
    across = as_real(-1j * loads)
    squares = np.mean(left**2) * np.sum(inverse * (across.T @ across)) + _NONLINEAR**2 * angle @ angle
    return angle - np.angle(ratio), _MARGIN * float(np.sqrt(squares / max(len(slopes), 1))) + 1e-12


def _regression(design: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the inverse of the columns' products, the slopes, and the residuals."""
    inverse = np.asarray(np.linalg.inv(design.T @ design + _RIDGE * len(design) * np.eye(design.shape[1])))
    slopes = inverse @ (values @ design)
    return inverse, slopes, values - design @ slopes
