"""The best admittances for a given set of branches, by damped Gauss-Newton.

Currents are measured far better than the drops along lines, so the cost is nearly that of a linear
regression of drops on currents. It is therefore nearly quadratic in a line's impedance, and a step δ
in its admittance is taken as y ← y² / (y − δ), the same step made in 1/y. For a shunt, and for a
line that closes a loop and carries little, the cost is quadratic in y itself.

The mean voltages pin the transformers' factors to a valley that is thousands of times narrower than it is
long, and curved. A good step along it ends on its wall, so it is judged only after a second step.
"""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from streamid.arrays import Array, Complexes, to_host
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.posterior import Point
from streamid.estimation.solver.algebra import complexes, solve

TOLERANCE = 1e-3
"""On the gain that the next step promises. A gain of 1 is a step of one standard deviation."""
_UPSET = 2.0
"""A misfit that may be no more than mean voltages out of step with the transformers' factors."""
_ROUNDING = 0.1
"""A gain that the rounding of the cost can hide."""
_TRACE = 1e-8
_RETREATS = ((0.0, 1.0), (0.0, 0.5), (0.0, 0.2), (1e-4, 0.2), (1e-2, 0.05), (1.0, 0.01))
"""The damping and the length of each try at a step."""


class Stop(Enum):
    CONVERGED = "the next step would gain less than the tolerance"
    STALLED = "no step lowers the cost"
    HOPELESS = "the cost will not fall below the bar"
    CLOSED_FORM = "the solution has a closed form"
    STEP_LIMIT = "the limit on steps was reached"


@dataclass(frozen=True)
class Fit:
    point: Point
    stop: Stop
    steps: int
    gain_left: float
    """What one more step promised."""


def fit(point: Point, *, bar: float = np.inf, tolerance: float = TOLERANCE, most_steps: int = 40) -> Fit:
    """Never raises the cost. Gives up early on a trial network that will not get below `bar`."""
    steps = first = 0
    if point.misfit > _UPSET and point.network.calibration is not None:
        point = min(point, _recalibrated(point), key=lambda start: start.cost)
    while True:
        gain = point.gain
        if gain < tolerance:
            return Fit(point, Stop.CONVERGED, steps, gain)
        if steps >= 2 and point.cost - 10 * gain > bar and point.misfit < 2 * _misfit_after(point, gain):
            return Fit(point, Stop.HOPELESS, steps, gain)
        if steps == most_steps:
            return Fit(point, Stop.STEP_LIMIT, steps, gain)
        for retreat, (damping, length) in enumerate(_RETREATS[first:], first):
            damped = solve(point.information, point.slope, damping) if damping else point.step
            trial = _after(point, length * damped)
            if point.calibrating and trial.cost >= point.cost:
                trial = _after(trial, trial.step) if length == 1 else _recalibrated(trial)
            if trial.cost < point.cost:
                first = max(retreat - 1, 0) * bool(point.calibrating)  # the next will have to retreat too
                break
        else:
            return Fit(point, Stop.CONVERGED if gain < _ROUNDING else Stop.STALLED, steps, gain)
        point, steps = trial, steps + 1


def polish(result: Fit) -> Fit:
    """Take the steps that are too small to show in the cost, so that the start leaves no trace."""
    point, gain = result.point, result.gain_left
    while result.stop is Stop.CONVERGED and gain > _TRACE:
        nearer = _after(point, point.step)
        if not nearer.gain < gain / 2:
            break
        point, gain = nearer, nearer.gain
    return replace(result, point=point, gain_left=gain)


def _after(point: Point, step: Array) -> Point:
    network, change = point.recalibrated(point.network, step), complexes(to_host(step))
    if not point.posterior.prior.has_slab:
        return point.posterior.at(replace(network, admittance=network.admittance + change))
    if not _has_gauge(point):
        return point.posterior.at(moved(network, change))
    # The part of the step that only trades gains for shunts is taken exactly.
    shunts = np.zeros(network.buses, dtype=np.complex128)
    shunts[network.ends[network.shunts, 0]] = change[network.shunts]
    lines, matrix = network.without(network.shunts).matrix(), network.matrix()
    trade = np.linalg.solve(lines + abs(lines).max() / network.buses, shunts - shunts.mean())
    network = moved(network, change - network.values_in(trade[:, None] * matrix + matrix * trade))
    assert network.calibration is not None
    assert point.network.calibration is not None
    factors, scale = network.calibration + point.network.calibration * [trade, -trade], 1 + trade
    admittance = network.values_in(scale[:, None] * network.matrix() * scale)
    return point.posterior.at(
        replace(network, admittance=admittance, calibration=factors * [1 / scale, scale])
    )


def _has_gauge(point: Point) -> bool:
    network, posterior = point.network, point.posterior
    return (
        len(posterior.prior.gains.channels) == 2 * network.buses == 2 * len(network.shunts)
        and posterior.observations.service is None
        and network.is_connected
    )


def _recalibrated(point: Point) -> Point:
    return _after(point, 0 * point.slope)


def _misfit_after(point: Point, gain: float) -> float:
    return point.misfit - gain * point.dispersion / point.posterior.equations


def moved(network: Network, step: Complexes) -> Network:
    y = network.admittance
    in_impedance = network.is_line & (~network.on_loop | (np.abs(step) < 0.5 * np.abs(y)))
    return replace(network, admittance=np.divide(y * y, y - step, out=y + step, where=in_impedance))
