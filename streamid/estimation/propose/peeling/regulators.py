"""Finds the regulators whose taps move, before anything else is known of the feeder.

Across a regulator, the ratio of the voltages is steady except for steps in magnitude that last, and that no
current explains. The steps show between any two buses on opposite sides, and the regulator is between the
nearest two.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.ndimage import median_filter
from scipy.sparse.csgraph import minimum_spanning_tree

from streamid.arrays import Complexes, Floats, Integers
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.links import Link, shared_phases
from streamid.estimation.propose.peeling.ratios import turns, windings

MIN_TAP_STEP_PU = 1.5e-3
"""The smallest tap step, per unit. Regulators step by 0.6 % or more, but two samples may share a step."""
_CALM_RATIO = 0.03
"""The limit of a ratio's usual change from one sample to the next, over its largest step."""
_MAX_IMAGINARY_SHARE = 0.1
"""The limit of a tap step's imaginary part over its real part. A capacitor's step gives R/X."""
_CALM_SHARE = 0.75
_STEPS_TO_MEASURE = 200


def regulators(nodes: Nodes, twins: Integers) -> Iterator[Link]:
    """Yield a link for each regulator whose taps move. `twins` [buses] are equal for buses of one voltage."""
    distance, found = step_distances(nodes), list[tuple[Link, Floats]]()
    nearest = np.transpose(minimum_spanning_tree(np.where(np.isfinite(distance), distance, 0)).nonzero())
    for a, b in sorted(nearest.tolist(), key=lambda ends: distance[*ends]):
        link = Link((a, b), shared_phases(nodes.phases[a], nodes.phases[b]), has_taps=True)
        for candidate in (link._replace(winding=winding) for winding in windings(nodes, link)):
            if twins[a] == twins[b] or (steps := _tap_steps(nodes, candidate)) is None:
                continue
            near = [
                moves for other, moves in found if distance[[a, b]][:, other.ends].min() < 3 * distance[a, b]
            ]
            if not near or np.any((steps > MIN_TAP_STEP_PU) & (np.max(near, axis=0) < MIN_TAP_STEP_PU / 3)):
                found.append((candidate, steps))
                yield _narrowed(nodes, candidate, steps, distance)
            break


def _narrowed(nodes: Nodes, link: Link, steps: Floats, distance: Floats) -> Link:
    """Return the link moved to the two buses across the regulator that have the smallest drop.

    The drop is taken over all samples, since a short line may lie next to the regulator's own impedance.
    """
    places, starts = nodes.places(link.phases), np.r_[0, 1 + np.flatnonzero(steps > MIN_TAP_STEP_PU / 10)]
    lengths = np.diff(np.r_[starts, len(nodes)])
    sides = (
        np.flatnonzero(
            (distance[end] <= distance[link.ends] / 2) & nodes.present[:, places].all(axis=1)
        ).tolist()
        for end in link.ends
    )

    def drop(candidate: Link) -> float:
        ratio = turns(nodes, candidate)
        if (
            np.abs(np.diff(np.abs(ratio), axis=0))[steps.argmax()].max()
            < MIN_TAP_STEP_PU / 2 * np.abs(ratio).mean()
        ):
            return np.inf
        # Between two moves, the load changes far more than from one sample to the next.
        ratio /= np.repeat(np.add.reduceat(ratio, starts) / lengths[:, None], lengths, axis=0) + 1e-100
        return float(np.linalg.norm(ratio - 1, axis=1).sum())

    return min([link, *(link._replace(ends=(a, b)) for a, b in product(*sides))], key=drop)


def step_distances(nodes: Nodes) -> Floats:
    """Return [buses, buses] the median step in the drop between two buses, which ignores taps and spikes."""
    rows = np.unique(np.linspace(0, len(nodes) - 2, _STEPS_TO_MEASURE).astype(np.int64))
    steps = ((nodes.voltage[rows + 1] - nodes.voltage[rows]) / nodes.mean_voltage).astype(np.complex64)
    distance = np.full((len(nodes.phases), len(nodes.phases)), np.inf)
    for bus, present in enumerate(nodes.present):
        shared = (nodes.present & present)[bus:]
        usual = np.median(np.sum(np.abs(steps[:, bus:] - steps[:, [bus]]) * shared, axis=2), axis=0) + 1e-9
        # Fewer phases show less of a drop, and must not seem nearer for that.
        distance[bus, bus:] = np.where(
            shared.any(axis=1), usual / np.maximum(shared.sum(axis=1), 1) ** 2, np.inf
        )
    return np.asarray(np.minimum(distance, distance.T))


def _tap_steps(nodes: Nodes, link: Link) -> Floats | None:
    """Return [samples − 1] the size of each step of the link's taps, or None if the link shows no taps."""
    ratio = turns(nodes, link)
    steps = np.diff(ratio / np.abs(ratio).mean(axis=0), axis=0)
    if np.abs(steps.real).max() < MIN_TAP_STEP_PU:
        return None
    steps = _unexplained(steps, np.diff(nodes.current[:, nodes.loaded], axis=0))
    # A spike goes back at once, and the median takes it out.
    levels = np.cumsum(np.vstack([0 * steps[0], steps]), axis=0)
    real, imaginary = (
        np.diff(median_filter(component, (3, 1), mode="mirror"), axis=0)
        for component in (levels.real, levels.imag)
    )
    moved, largest = np.abs(real) > MIN_TAP_STEP_PU, np.abs(real).max()
    if not moved.any() or np.median(np.abs(steps), axis=0).max() > _CALM_RATIO * largest:
        return None
    is_real = np.abs(imaginary) < _MAX_IMAGINARY_SHARE * np.abs(real).max(axis=1, keepdims=True)
    return np.abs(real).max(axis=1) if is_real[moved.any(axis=1)].all(axis=1).mean() > 0.8 else None


def _unexplained(steps: Complexes, currents: Complexes) -> Complexes:
    """Return the steps less what the currents explain, by a regression on the calmest rows.

    The steps are returned unchanged if the rows are too few, or if the usual step is negligible already.
    """
    residuals, count = steps, int(_CALM_SHARE * len(steps))
    for _ in range(
        2 * (count > currents.shape[1] + 10 and np.median(np.abs(steps)) > _CALM_RATIO * MIN_TAP_STEP_PU / 3)
    ):
        calm = np.argsort(np.abs(residuals).max(axis=1))[:count]
        adjoint = currents[calm].conj().T
        sums = adjoint @ currents[calm]
        residuals = steps - currents @ np.linalg.solve(
            sums + np.diag(1e-9 * sums.diagonal() + 1e-100), adjoint @ steps[calm]
        )
    return residuals
