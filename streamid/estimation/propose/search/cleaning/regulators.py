"""Finds a voltage regulator inside the feeder, which the model lacks.

Across a regulator the voltage steps by a real ratio, and the current by its inverse. A tap that moves shows
as a drift of that shape. A tap that stays shows as a step in the instrument transformers' calibration
factors, or as opposite shunts at the two ends of a line.
"""

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.circuit import Pair
from streamid.estimation.propose.search.cleaning.response import Response
from streamid.estimation.propose.search.nodal.network import Network

MIN_TAP_STEP_PU = 2e-3
"""The smallest step in voltage that is taken for a tap. Regulators step by 0.6 % or more."""
_MAX_TAP_STEP_PU = 0.15
_MIN_CURRENT_SHARE = 0.02
"""The smallest share of the feeder's current that passes through a regulator."""
_MAX_OTHER_STEP_SHARE = 0.3
"""The largest step that any other line may show, as a share of the step across the regulator."""
_MIN_SIGMAS = 7


def is_tap(response: Response, row: Complexes, *, expected: bool, beyond_doubt: bool = True) -> bool:
    """Return whether a sample's row [2 buses] has the errors that the move of a tap would cause.

    `expected` says that the regression has seen taps move. Otherwise, with `beyond_doubt`, the sum of the
    currents must have changed too.
    """
    n = response.buses
    source = response.source
    errors = response.as_channels(row[None] @ response.relations)[0]
    if expected:  # a regression that has seen taps leaves errors of the same shape, but at any angle
        return (
            _step_size(_turned_to_real(errors[:n], source) / abs(row[source]), source) > MIN_TAP_STEP_PU / 10
        )
    # A line that changes can make such a step too, but leaves the sum of the currents alone.
    noise = np.linalg.norm(response.left[:, -1]) / np.sqrt(response.freedom)
    unbalanced = abs(errors[n + source]) > _MIN_SIGMAS * noise * np.hypot(
        1, np.linalg.norm(row @ response.influence)
    )
    return bool(
        MIN_TAP_STEP_PU < _step_size(errors[:n] / row[:n], source) < _MAX_TAP_STEP_PU
        and (unbalanced or not beyond_doubt)
    )


def has_taps(response: Response) -> bool:
    """Return whether the largest pattern in the regression's residuals has the shape of a tap's step."""
    n, left = response.buses, response.left
    if n < 4 or not response.sizes.all():
        return False
    if (
        np.linalg.norm(left[:, :-1], axis=0).max() < MIN_TAP_STEP_PU / 4 * response.sizes[0]
    ):  # no step is that large
        return False
    pattern = np.linalg.eigh(left[:, :-1].conj().T @ left[:, :-1])[1][:, -1]
    amplitude = left[:, :-1] @ pattern
    errors = response.as_channels((amplitude.conj() @ left)[None] / (np.linalg.norm(amplitude) + 1e-300))[0]
    volts = _turned_to_real(errors[:n], response.source) / response.sizes[0]
    step, share = _step_size(volts, response.source), abs(errors[n + response.source]) / response.sizes[1]
    # An unmetered load at the end of a line makes a step too, with a far larger share of the current.
    return bool(step > MIN_TAP_STEP_PU and _MIN_CURRENT_SHARE * step < share < 2 * step)


def _turned_to_real(errors: Complexes, source: int) -> Complexes:
    """Return the errors less the source's error, turned so that the largest is real and positive."""
    errors = errors - errors[source]
    return np.asarray(errors * np.exp(-1j * np.angle(errors[np.abs(errors).argmax()])))


def _step_size(errors: Complexes, source: int) -> float:
    """Return the size of a real step between two parts of the feeder, if the errors [buses] show only that.

    Otherwise return 0.
    """
    order = np.argsort(errors.real)
    gaps = np.diff(errors.real[order])
    parts = np.split(order, [gaps.argmax() + 1])
    scatter = max(
        np.abs(errors[part] - errors[part].real.mean() - 1j * errors.imag.mean()).max() for part in parts
    )
    # One bus alone is more likely a sensor, unless the regulator is right at the head of the feeder.
    sides = len(errors) > 3 and all(len(part) > 1 or part[0] == source for part in parts)
    return float(gaps.max()) if sides and scatter < _MAX_OTHER_STEP_SHARE / 2 * gaps.max() else 0.0


def regulated_line(network: Network, drift: Complexes, *, only_moving: bool = False) -> Pair | None:
    """Return the ends of a line that seems to hold a regulator, or None.

    `drift` [patterns, buses] is the drift of the voltages, per unit, with each pattern as large as if one
    sample held all of it. With `only_moving`, a regulator counts only if its tap has moved.
    """
    return _line_with_moving_tap(network, drift) or (
        None if only_moving else line_with_opposite_shunts(network) or _line_with_step_in_factors(network)
    )


def _line_with_moving_tap(network: Network, drift: Complexes) -> Pair | None:
    """Return the ends of the line across which a pattern of the drift has its only step, or None."""
    ends = network.ends[network.lines]
    for pattern in drift:
        steps = pattern[ends[:, 0]] - pattern[ends[:, 1]]
        line = int(np.abs(steps).argmax())
        others = np.abs(np.r_[np.delete(steps, line), steps[line].imag]).max()
        if abs(steps[line]) > MIN_TAP_STEP_PU and others < _MAX_OTHER_STEP_SHARE * abs(steps[line]):
            return ends[line, 0].item(), ends[line, 1].item()
    return None


def line_with_opposite_shunts(network: Network) -> Pair | None:
    """Return the ends of a line that has a shunt at one end and its negative at the other, or None.

    Such shunts fit just as well as a ratio in the line.
    """
    shunts = network.matrix().sum(axis=1)
    for line in network.lines:
        first, second = shunts[network.ends[line]] / network.admittance[line]
        if abs(first.real) > MIN_TAP_STEP_PU and max(
            abs(first + second), abs(first.imag)
        ) < _MAX_OTHER_STEP_SHARE * abs(first):
            return network.ends[line, 0].item(), network.ends[line, 1].item()
    return None


def _line_with_step_in_factors(network: Network) -> Pair | None:
    """Return the ends of the line across which the calibration factors clearly step, or None."""
    if network.calibration is None or network.buses < 8 or not network.is_connected:
        return None
    turns, (order, parent) = np.log(np.abs(network.calibration[0] / network.calibration[1])), network.tree()
    beyond = np.eye(network.buses, dtype=np.bool_)
    for bus in order[:0:-1]:
        beyond[parent[bus]] |= beyond[bus]
    count = beyond.sum(axis=1)
    between = (beyond @ (turns - turns.mean())) ** 2 / count / np.maximum(1 - count / network.buses, 1e-9)
    between[(count < 2) | (count > network.buses - 2)] = 0
    bus = int(between.argmax())
    within = (np.sum((turns - turns.mean()) ** 2) - between[bus]) / (network.buses - 2)
    # The scatter is itself estimated, so few buses need a wider margin.
    if between[bus] > (_MIN_SIGMAS**2 + 1000 / network.buses) * within:
        return min(bus, int(parent[bus])), max(bus, int(parent[bus]))
    return None
