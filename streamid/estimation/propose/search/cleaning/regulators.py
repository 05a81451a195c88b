"""Finds a voltage regulator inside the feeder, which the model lacks.

Across it the voltage steps by a real ratio, and the current by its inverse. A tap that moves shows as a drift
of that shape. One that stays shows as a step in the transformers' factors, or as opposite shunts at two ends.
"""

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.circuit import Pair
from streamid.estimation.propose.search.cleaning.response import Response
from streamid.estimation.propose.search.nodal.network import Network

LEAST_TAP = 2e-3
"""Regulators step by 0.6 % or more."""
_LARGEST_TAP = 0.15
_LEAST_SHARE = 0.02
"""Of the feeder's current, that passes through a regulator."""
_ALONE = 0.3
"""Of the step across the regulator: the most that any other line may show."""
_SIGMAS = 7


def is_tap(response: Response, row: Complexes, *, expected: bool, beyond_doubt: bool = True) -> bool:
    """Whether a sample's row [2 buses] errs as it would after a tap has moved."""
    n = response.buses
    source = response.source
    errors = response.as_channels(row[None] @ response.relations)[0]
    if expected:  # a regression that has seen taps answers them with the same shape, at any angle
        return _step(_turned(errors[:n], source) / abs(row[source]), source) > LEAST_TAP / 10
    # A line that changes can make such a step too, but leaves the sum of the currents alone.
    noise = np.linalg.norm(response.left[:, -1]) / np.sqrt(response.freedom)
    unbalanced = abs(errors[n + source]) > _SIGMAS * noise * np.hypot(
        1, np.linalg.norm(row @ response.influence)
    )
    return bool(
        LEAST_TAP < _step(errors[:n] / row[:n], source) < _LARGEST_TAP and (unbalanced or not beyond_doubt)
    )


def has_taps(response: Response) -> bool:
    """Whether most of what the response leaves is of that shape."""
    n, left = response.buses, response.left
    if n < 4 or not response.sizes.all():
        return False
    if (
        np.linalg.norm(left[:, :-1], axis=0).max() < LEAST_TAP / 4 * response.sizes[0]
    ):  # no step is that large
        return False
    pattern = np.linalg.eigh(left[:, :-1].conj().T @ left[:, :-1])[1][:, -1]
    amplitude = left[:, :-1] @ pattern
    errors = response.as_channels((amplitude.conj() @ left)[None] / (np.linalg.norm(amplitude) + 1e-300))[0]
    volts = _turned(errors[:n], response.source) / response.sizes[0]
    step, share = _step(volts, response.source), abs(errors[n + response.source]) / response.sizes[1]
    # An unmetered load at the end of a line makes a step too, with a far larger share of the current.
    return bool(step > LEAST_TAP and _LEAST_SHARE * step < share < 2 * step)


def _turned(errors: Complexes, source: int) -> Complexes:
    errors = errors - errors[source]
    return np.asarray(errors * np.exp(-1j * np.angle(errors[np.abs(errors).argmax()])))


def _step(errors: Complexes, source: int) -> float:
    """The size of a real step between two parts of the feeder, if that is all that these [buses] show."""
    order = np.argsort(errors.real)
    gaps = np.diff(errors.real[order])
    parts = np.split(order, [gaps.argmax() + 1])
    scatter = max(
        np.abs(errors[part] - errors[part].real.mean() - 1j * errors.imag.mean()).max() for part in parts
    )
    # One bus alone is more likely a sensor, unless the regulator is right at the head of the feeder.
    sides = len(errors) > 3 and all(len(part) > 1 or part[0] == source for part in parts)
    return float(gaps.max()) if sides and scatter < _ALONE / 2 * gaps.max() else 0.0


def regulated_line(network: Network, drift: Complexes, *, only_moving: bool = False) -> Pair | None:
    """`drift` [patterns, buses] is of the voltages, per unit, each at the size that it has in one sample."""
    return _moving(network, drift) or (
        None if only_moving else in_opposite_shunts(network) or _in_factors(network)
    )


def _moving(network: Network, drift: Complexes) -> Pair | None:
    ends = network.ends[network.lines]
    for pattern in drift:
        steps = pattern[ends[:, 0]] - pattern[ends[:, 1]]
        line = int(np.abs(steps).argmax())
        others = np.abs(np.r_[np.delete(steps, line), steps[line].imag]).max()
        if abs(steps[line]) > LEAST_TAP and others < _ALONE * abs(steps[line]):
            return ends[line, 0].item(), ends[line, 1].item()
    return None


def in_opposite_shunts(network: Network) -> Pair | None:
    """A line with a ratio in it fits just as well with a shunt at one end, and its negative at the other."""
    shunts = network.matrix().sum(axis=1)
    for line in network.lines:
        first, second = shunts[network.ends[line]] / network.admittance[line]
        if abs(first.real) > LEAST_TAP and max(abs(first + second), abs(first.imag)) < _ALONE * abs(first):
            return network.ends[line, 0].item(), network.ends[line, 1].item()
    return None


def _in_factors(network: Network) -> Pair | None:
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
    if between[bus] > (_SIGMAS**2 + 1000 / network.buses) * within:
        return min(bus, int(parent[bus])), max(bus, int(parent[bus]))
    return None
