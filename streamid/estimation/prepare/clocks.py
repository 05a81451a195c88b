"""Finds the meters whose clocks jitter, drift or jump, without knowing the topology.

If a clock errs, all phasors of its meter turn together, while its magnitudes and its power angle stay exact.
Between two meters a load moves the angle about as much as the magnitude. So an angle that moves far more than
its magnitude, in a way that no current explains, is the clock's doing.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from streamid.arrays import Complexes, Flags, Floats
from streamid.circuit.circuit import Pair
from streamid.config.schema import Config
from streamid.estimate import Note
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.solver.algebra import as_real

_MAX_SAMPLES, _MIN_DIFFERENCES = 720, 20
_MAX_ANGLE_TO_MAGNITUDE = 10
"""The limit on the changes in an angle, divided by the changes in its magnitude. Good PMUs reach 4."""
_HARMLESS_STEP_RAD, _HARMLESS_RANGE_RAD = 2e-5, 0.02
"""A typical step of an angle, and its range over many samples, that are too small to blame on a clock."""


def own_clock_note(name: str) -> Note:
    message = (
        f"The clock at bus {name} jitters, drifts or jumps. Its magnitudes and the angles between "
        "its own channels are used, and not its angle against the others."
    )
    return Note(code="own_clock", subject=name, message=message)


def own_clocks(nodes: Nodes, config: Config) -> Flags:
    """Return [meters] whether each meter keeps its own time, as configured or as these samples show."""
    angles = np.array([str(bus.angles) for bus in config.buses])
    return np.asarray((angles == "own") | find_own_clocks(nodes, angles == "synchronised"))


def find_own_clocks(nodes: Nodes, is_trusted: Flags) -> Flags:
    """Return [meters] whether each meter's clock departs from that of the largest group of meters.

    A group that contains a meter marked in `is_trusted` is taken to keep the right time, whatever its size.
    """
    nodes = Nodes(nodes.samples[-_MAX_SAMPLES:], nodes.phases)
    is_heard, count = np.asarray(nodes.voltage.any(axis=(0, 2))), len(nodes.phases)
    if len(nodes) <= _MIN_DIFFERENCES:
        return np.zeros(count, dtype=np.bool_)
    steps, explained = log_steps(nodes), _explained_by_currents(nodes)
    pairs = nearest_pairs((steps - explained).imag, nodes.present & is_heard[:, None])
    agreeing = np.array([pair for pair in pairs if _share_a_clock(nodes, steps, explained, pair)]).reshape(
        -1, 2
    )
    group = connected_components(coo_array((np.ones(len(agreeing)), tuple(agreeing.T)), (count, count)))[1]
    sizes = np.bincount(group, is_heard + count * is_trusted)
    is_right = (group == sizes.argmax()) & (sizes.max() > 1 or is_heard.sum() < 2)
    return np.asarray(is_heard & ~is_right & ~is_trusted)


def log_steps(nodes: Nodes) -> Complexes:
    """Return [steps, meters, phases] the change in each voltage's logarithm, or 0 if a value is missing."""
    products = nodes.voltage[1:] * nodes.voltage[:-1].conj()
    return np.asarray(
        np.log(np.where(products == 0, 1, products / (np.abs(nodes.voltage[:-1]) ** 2 + 1e-300)))
    )


def _explained_by_currents(nodes: Nodes) -> Complexes:
    """Return the part of `log_steps` that the currents explain, each at its angle to its own voltage."""
    steps = log_steps(nodes)
    current = (nodes.current * np.exp(-1j * np.angle(nodes.voltage)))[:, nodes.loaded]
    changes = as_real(np.diff(current, axis=0) * (current[1:] != 0) * (current[:-1] != 0))
    if len(changes) < 3 * changes.shape[1]:
        return 0 * steps
    basis = np.linalg.qr(changes)[0]
    return np.asarray(basis @ (basis.T @ steps.reshape(len(steps), -1))).reshape(steps.shape)


def nearest_pairs(values: Floats, present: Flags) -> list[Pair]:
    """Return the spanning tree that joins the meters whose `values` [steps, meters, phases] differ least."""
    values = values - np.median(values, axis=1, keepdims=True) * (present.mean(axis=0) > 0.5)
    products = values.transpose(2, 1, 0) @ values.transpose(2, 0, 1)
    shared = present.T[:, None] & present.T[..., None]
    squares = products.diagonal(axis1=1, axis2=2)
    distance = np.sum((squares[:, None] + squares[..., None] - 2 * products) * shared, axis=0)
    distance = (np.abs(distance) + 1e-30) / np.maximum(shared.sum(axis=0), 1) * shared.any(axis=0)
    return list(
        zip(
            *(indices.tolist() for indices in minimum_spanning_tree(coo_array(distance)).nonzero()),
            strict=True,
        )
    )


def _share_a_clock(nodes: Nodes, steps: Complexes, explained: Complexes, pair: Pair) -> bool:
    first, second = pair
    is_known = (steps[:, first] != 0) & (steps[:, second] != 0)
    if np.count_nonzero(is_known.any(axis=1)) < _MIN_DIFFERENCES:
        return True
    difference, explained_difference = (
        (values[:, first] - values[:, second]) * is_known for values in (steps, explained)
    )
    sizes = np.median(
        np.abs(
            [
                component[is_known]
                for changes in (difference, difference - explained_difference)
                for component in (changes.real, changes.imag)
            ]
        ),
        axis=1,
    )
    magnitude, angle = sizes.reshape(2, 2).min(axis=0)
    if angle > max(_MAX_ANGLE_TO_MAGNITUDE * magnitude, _HARMLESS_STEP_RAD):
        return False
    phase = int(is_known.sum(axis=0).argmax())
    ratio = (nodes.voltage[:, first, phase] * nodes.voltage[:, second, phase].conj())[1:][is_known[:, phase]]
    drop = np.log(
        np.abs(
            nodes.voltage[1:, first, phase]
            / np.where(is_known[:, phase], nodes.voltage[1:, second, phase], 1)
        )[is_known[:, phase]]
    )
    wander = np.angle(ratio * ratio.sum().conj())
    ranges = np.ptp(np.quantile([drop, wander], [0.01, 0.99], axis=1), axis=0)
    return bool(ranges[1] < _HARMLESS_RANGE_RAD + 2 * ranges[0])
