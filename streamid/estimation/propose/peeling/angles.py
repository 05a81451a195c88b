"""Gives angles to the meters that keep their own time, since peeling compares whole phasors.

The ratio of two neighbouring voltages is 1 − Z I / V, which is linear in the currents over the voltage. A
real regression of its size on both parts of each current gives Re(Z I / V), and so all of Z. Then Im(Z I / V)
is its angle. The errors of that prediction follow the loads, so peeling then tests only the part of each
voltage that is in phase with its mean (see `regression.py`). The fit does not use these angles.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import Samples
from streamid.circuit.circuit import Pair
from streamid.estimation.prepare.clocks import log_steps, nearest_pairs
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.solver.algebra import as_complex, as_real

_TAP_STEP_PU = 1e-3
_RIDGE = 1e-8
_ROUNDS = 3
"""The prediction is repeated, because each corrected angle also rotates the currents that predict it."""
_MIN_RATIO_TO_CHANCE = 3.0
"""If the loads explain less than this many times what chance would, there is no drop, as across a switch."""


def with_predicted_angles(nodes: Nodes, is_own: Flags) -> Samples:
    """Return the samples with the angles that the loads predict for the meters in `is_own` [meters]."""
    if not is_own.any() or len(nodes) < 3:
        return nodes.samples
    sizes = np.clip(log_steps(nodes).real, -_TAP_STEP_PU, _TAP_STEP_PU)
    order = list(_outward(sizes, nodes.present, is_own))
    is_load = nodes.loaded & (np.arange(len(is_own)) != nodes.power.sum(axis=1).argmax())[:, None]
    turned = nodes.samples
    for number in range(_ROUNDS + 1):
        now, turns = Nodes(turned, nodes.phases), np.zeros((len(nodes), len(is_own)))
        for near, far in order:
            corrections = [
                _angle_correction(
                    now.voltage[:, far, p] / now.voltage[:, near, p],
                    now.current[:, is_load] / now.voltage[:, near, [p]] if number else None,
                )
                for p in np.flatnonzero(nodes.present[near] & nodes.present[far])
            ]
            weights = np.array([1 / error**2 for _, error in corrections])
            turn = np.angle(weights @ np.exp(1j * np.array([angle for angle, _ in corrections])))
            turns[:, far] = turns[:, near] + turn
        turned = turned.times(np.exp(1j * turns)[:, None])
    return turned


def _outward(sizes: Floats, present: Flags, is_own: Flags) -> Iterator[Pair]:
    """Yield (neighbour, meter) for each meter with its own clock, once the neighbour's angle is known.

    `sizes` [steps, meters, phases] are the changes in the magnitudes. Near neighbours are preferred, so that
    two meters with the same voltage get the same angle.
    """
    count, timed = len(is_own), np.flatnonzero(~is_own).tolist() or [0]
    pairs = nearest_pairs(sizes, present)
    distances = [1 + np.abs(sizes[:, a] - sizes[:, b])[:, present[a] & present[b]].mean() for a, b in pairs]
    ends = np.array([*pairs, *((count, meter) for meter in timed)])
    graph = coo_array((distances + [0.5] * len(timed), tuple(ends.T)), (count + 1,) * 2)
    order, before = breadth_first_order(minimum_spanning_tree(graph), count, directed=False)
    return ((int(before[meter]), int(meter)) for meter in order[1:] if before[meter] < count)


def _angle_correction(ratio: Complexes, currents: Complexes | None) -> tuple[Floats, float]:
    """Return the angle [samples] that corrects a ratio of two voltages, and its standard deviation.

    `currents` [samples, any] are divided by the upstream voltage. If they are None, the correction only makes
    the ratio's angle steady.
    """
    usual = np.mean(ratio / np.abs(ratio))
    ratio = ratio / np.abs(ratio).mean() * np.exp(-1j * np.angle(usual) * (abs(usual) > 0.9))
    if currents is None:
        return -np.angle(ratio), 1.0
    loads = (currents - currents.mean(axis=0)) / (currents.std(axis=0) + 1e-30)
    design, sizes = as_real(loads), ratio.real - ratio.real.mean()
    inverse, slopes, residuals = _regression(design, sizes)
    if np.abs(np.diff(residuals)).max() > _TAP_STEP_PU:
        # A tap has moved between the two, so only the steps in between can be used.
        design, sizes = np.diff(design, axis=0), np.diff(sizes)
        is_calm = np.abs(sizes - np.median(sizes)) < max(_TAP_STEP_PU / 10, 6 * np.median(np.abs(sizes)))
        inverse, slopes, residuals = _regression(design[is_calm], sizes := sizes[is_calm])
    explained, freedom = sizes @ sizes - residuals @ residuals, max(len(residuals) - len(slopes), 1)
    if explained < _MIN_RATIO_TO_CHANCE * len(slopes) * (residuals @ residuals) / freedom:
        return -np.angle(ratio), 1e-12
    angle = np.arcsin(np.clip((loads @ as_complex(slopes[None])[0].conj()).imag / np.abs(ratio), -1, 1))
    across = as_real(-1j * loads)
    variance = np.mean(residuals**2) * np.sum(inverse * (across.T @ across)) / len(across)
    return angle - np.angle(ratio), float(np.sqrt(variance)) + 1e-12


def _regression(design: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the inverse of the normal matrix, the slopes, and the residuals of a ridge regression."""
    inverse = np.asarray(np.linalg.inv(design.T @ design + _RIDGE * len(design) * np.eye(design.shape[1])))
    slopes = inverse @ (values @ design)
    return inverse, slopes, values - design @ slopes
