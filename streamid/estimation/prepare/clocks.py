"""Finds the meters whose clocks jitter, drift or jump, without knowing the topology.

If a clock errs, all phasors of its meter turn together, while its magnitudes and its power angle stay exact.
Between two meters a load moves the angle about as much as the magnitude. So an angle that moves far more than
its magnitude, in a way that no current explains, is the clock's doing.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import ANGLE, MAGNITUDE, VOLTAGE
from streamid.circuit.circuit import Pair
from streamid.config.schema import Config
from streamid.estimate import Note
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.solver.algebra import as_real

MAX_SAMPLES = 720
"""Only the latest samples are looked at, and at most so many."""
_MIN_FREEDOM = 20
"""The fewest rows that a test needs, beyond those that a regression uses up."""
_MAX_ANGLE_TO_MAGNITUDE, _USUAL_ANGLE_TO_MAGNITUDE = 10, 4
"""The limit on the changes in an angle divided by those in its magnitude, and the most that good PMUs show.

The limit rises in proportion where the noise is stated to have a higher ratio than is usual.
"""
_HARMLESS_RAD, _HARMLESS_RANGE_RAD = 2e-5, 0.02
"""A typical change of an angle, and its range over many samples, that are too small to blame on a clock."""
_MAX_UNEXPLAINED_SHARE = 0.1
"""The currents explain an angle if they leave less than this share of its range."""


def own_clock_note(name: str) -> Note:
    message = (
        f"The clock at bus {name} jitters, drifts or jumps. Its magnitudes and the angles between "
        "its own channels are used, and not its angle against the others."
    )
    return Note(code="own_clock", subject=name, message=message)


def own_clocks(nodes: Nodes, config: Config) -> Flags:
    """Return [meters] whether each meter keeps its own time, as configured or as these samples show."""
    angles = np.array([str(bus.angles) for bus in config.buses])
    return find_own_clocks(nodes, angles == "synchronised", angles == "own")


def samples_to_explain(currents: int) -> int:
    """Return how many samples it takes to tell a clock's errors from the effects of so many currents.

    With fewer samples, only a clock that moves an angle far more than the loads do is found.
    """
    return 2 * currents + _MIN_FREEDOM + 1


def find_own_clocks(nodes: Nodes, is_trusted: Flags, is_known_own: Flags) -> Flags:
    """Return [meters] whether each meter's clock departs from that of the largest group of meters.

    A group that contains a meter marked in `is_trusted` is taken to keep the right time, whatever its size.
    The meters marked in `is_known_own` belong to no group.
    """
    nodes, count = Nodes(nodes.samples[-MAX_SAMPLES:], nodes.phases), len(nodes.phases)
    is_tested = np.asarray(nodes.voltage.any(axis=(0, 2))) & ~is_known_own
    if len(nodes) <= _MIN_FREEDOM or not is_tested.any() or _obey_a_linear_law(nodes, is_tested):
        return is_known_own
    changes = _Changes.of(nodes, is_tested)
    unexplained = np.concatenate([changes.unexplained_steps, changes.unexplained_levels]).imag
    pairs, limit = nearest_pairs(unexplained, nodes.present & is_tested[:, None]), _limit_of_ratio(nodes)
    agreeing = [pair for pair in pairs if changes.share_a_clock(pair, limit) and _stay_near(nodes, pair)]
    ends = tuple(np.array(agreeing, dtype=np.int64).reshape(-1, 2).T)
    group = connected_components(coo_array((np.ones(len(agreeing)), ends), (count, count)))[1]
    sizes = np.bincount(group, is_tested + count * is_trusted)
    is_right = (group == sizes.argmax()) & (sizes.max() > 1 or is_tested.sum() < 2)
    return np.asarray(is_known_own | (is_tested & ~is_right & ~is_trusted))


def _obey_a_linear_law(nodes: Nodes, is_tested: Flags) -> bool:
    """Return whether one meter's voltages and the currents give all the tested voltages, as in any circuit.

    The clocks then agree. That settles the matter even where lines of high X/R move the angles far more than
    the magnitudes. A current that only follows its own voltage is left out, since it would explain any clock.
    """
    is_live, is_complete, first = (
        np.asarray(nodes.voltage.any(axis=0)),
        _is_complete(nodes),
        int(is_tested.argmax()),
    )
    volts, amperes = nodes.voltage[is_complete], nodes.current[is_complete][:, nodes.varies]
    if len(volts) < samples_to_explain(amperes.shape[1]):
        return False
    tested = volts[:, is_live & is_tested[:, None]]
    left = _unexplained(tested, np.hstack([volts[:, first, is_live[first]], amperes]))
    return bool(np.all(np.linalg.norm(left, axis=0) < _HARMLESS_RAD / 4 * np.linalg.norm(tested, axis=0)))


def _is_complete(nodes: Nodes) -> Flags:
    """Return [samples] whether each sample has every voltage that any sample has."""
    is_known = nodes.voltage != 0
    return np.asarray(np.all(is_known == is_known.any(axis=0), axis=(1, 2)))


class _Changes(NamedTuple):
    """The changes [rows, meters, phases] in the voltages' logarithms, or 0 where a value is missing.

    The real part is the magnitude's, and the imaginary part is the angle's.
    """

    steps: Complexes
    """The changes from one sample to the next, which show jitter."""
    unexplained_steps: Complexes
    """What the currents do not explain of the steps."""
    unexplained_levels: Complexes
    """What the currents do not explain of the changes over all samples, which show a slow drift. There are no
    rows if the samples are too few."""

    @classmethod
    def of(cls, nodes: Nodes, is_tested: Flags) -> "_Changes":
        steps, is_live = log_steps(nodes), nodes.voltage != 0
        # A current over its own voltage is free of every clock.
        loads = (nodes.current / np.where(is_live, nodes.voltage, np.inf))[:, nodes.loaded]
        needed = samples_to_explain(loads.shape[1])
        if len(nodes) < needed:
            return cls(steps, steps, steps[:0])
        load_steps = as_real(np.diff(loads, axis=0) * (loads[1:] != 0) * (loads[:-1] != 0))
        unexplained_steps = _unexplained(steps, load_steps) * (steps != 0)
        is_complete = _is_complete(nodes)
        if np.count_nonzero(is_complete) < needed:
            return cls(steps, unexplained_steps, steps[:0])
        volts = np.where(is_live, nodes.voltage / nodes.mean_voltage, 1)[is_complete]
        reference = volts[:, is_live.any(axis=0) & is_tested[:, None]].mean(axis=1)
        causes = np.column_stack([np.ones(len(volts)), as_real(loads[is_complete])])
        levels = _unexplained(_logarithm(volts / reference[:, None, None]), causes)
        return cls(steps, unexplained_steps, levels * is_live.any(axis=0))

    def share_a_clock(self, pair: Pair, limit: float) -> bool:
        """Return whether the angle between two meters changes at most `limit` times as much as the drop."""

        def sizes(changes: Complexes) -> Floats:
            first, second = changes[:, pair[0]], changes[:, pair[1]]
            difference = (first - second)[(first != 0) & (second != 0)]
            if len(difference) < _MIN_FREEDOM:
                return np.zeros(2)
            return np.asarray(np.median(np.abs([difference.real, difference.imag]), axis=1))

        quick = np.minimum(sizes(self.steps), sizes(self.unexplained_steps))
        return all(
            angle <= max(limit * magnitude, _HARMLESS_RAD)
            for magnitude, angle in (quick, sizes(self.unexplained_levels))
        )


def _unexplained(values: Complexes, causes: Floats | Complexes) -> Complexes:
    """Return what a regression on the `causes` [rows, any] leaves of the `values` [rows, ...]."""
    basis = np.linalg.qr(causes)[0]
    # Real causes act on the real and the imaginary parts alike, at half the cost of a complex product.
    columns = np.ascontiguousarray(values.reshape(len(values), -1)).view(basis.dtype)
    return np.asarray(columns - basis @ (basis.conj().T @ columns)).view(np.complex128).reshape(values.shape)


def _logarithm(ratios: Complexes) -> Complexes:
    """Return the logarithms. NumPy's complex logarithm is several times as slow for numbers near 1."""
    return np.asarray(np.log(np.abs(ratios)) + 1j * np.angle(ratios))


def _limit_of_ratio(nodes: Nodes) -> float:
    """Return how many times as much as its magnitude the angle of a meter with a good clock may change."""
    variances = nodes.samples.covariance[-_MIN_FREEDOM:, VOLTAGE::2, :, :, ::2].sum(axis=(0, 1, 2, 4))
    stated = float(np.sqrt(variances[ANGLE] / (variances[MAGNITUDE] + 1e-30)))
    return _MAX_ANGLE_TO_MAGNITUDE * max(stated / _USUAL_ANGLE_TO_MAGNITUDE, 1)


def log_steps(nodes: Nodes) -> Complexes:
    """Return [steps, meters, phases] the change in each voltage's logarithm, or 0 if a value is missing."""
    products = nodes.voltage[1:] * nodes.voltage[:-1].conj()
    return _logarithm(np.where(products == 0, 1, products / (np.abs(nodes.voltage[:-1]) ** 2 + 1e-300)))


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


def _stay_near(nodes: Nodes, pair: Pair) -> bool:
    """Return whether the angle between two meters ranges no further than their voltage drop allows.

    On a long line, capacitors can hold the drop steady while the load turns the angle. So the angle may range
    further if the two meters' own currents explain nearly all of that.
    """
    volts = nodes.voltage[:, pair]
    is_known = np.all(volts != 0, axis=1)
    phase = int(is_known.sum(axis=0).argmax())
    first, second = volts[is_known[:, phase], :, phase].T
    if len(ratio := first / second) < _MIN_FREEDOM:
        return True
    drop, wander = np.log(np.abs(ratio)), np.angle(ratio * ratio.sum().conj())
    if _range_of(wander) < _HARMLESS_RANGE_RAD + 2 * _range_of(drop):
        return True
    loads = (nodes.current[:, pair] / np.where(volts != 0, volts, np.inf))[is_known[:, phase]]
    causes = np.column_stack([np.ones(len(loads)), as_real(loads[:, nodes.loaded[list(pair)]])])
    left = _unexplained(wander + 0j, causes).real
    is_explained = _range_of(left) < min(_HARMLESS_RANGE_RAD, _MAX_UNEXPLAINED_SHARE * _range_of(wander))
    return is_explained and len(loads) >= samples_to_explain(causes.shape[1])


def _range_of(values: Floats) -> float:
    return float(np.ptp(np.quantile(values, [0.01, 0.99])))
