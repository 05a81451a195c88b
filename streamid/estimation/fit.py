"""The best admittances for a given set of branches, by damped Gauss-Newton.

Currents are measured far better than the drops along lines, so the cost is nearly that of a linear
regression of drops on currents. It is therefore nearly quadratic in a line's impedance, and a step δ
in its admittance is taken as y ← y² / (y − δ), the same step made in 1/y. For a shunt, and for a
line that closes a loop and carries little, the cost is quadratic in y itself.
"""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from streamid.arrays import Complexes, to_host
from streamid.estimation.algebra import complexes, solve
from streamid.estimation.network import Network
from streamid.estimation.posterior import Point

TOLERANCE = 1e-3
"""On the gain that the next step promises. A gain of 1 is a step of one standard deviation."""
_RETREATS = ((0.0, 1.0), (0.0, 0.5), (0.0, 0.2), (1e-4, 0.2), (1e-2, 0.05), (1.0, 0.01))
"""The damping and the length of each try at a step."""


class Stop(Enum):
    CONVERGED = "the next step would gain less than the tolerance"
    STALLED = "no step lowers the cost"
    HOPELESS = "the cost will not fall below the bar"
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
    steps = 0
    while True:
        gain = abs(float(point.slope @ point.step))
        if gain < tolerance:
            return Fit(point, Stop.CONVERGED, steps, gain)
        if steps >= 2 and point.cost - 10 * gain > bar and point.misfit < 2 * _misfit_after(point, gain):
            return Fit(point, Stop.HOPELESS, steps, gain)
        if steps == most_steps:
            return Fit(point, Stop.STEP_LIMIT, steps, gain)
        for damping, length in _RETREATS:
            damped = solve(point.information, point.slope, damping) if damping else point.step
            trial = point.posterior.at(moved(point.network, length * complexes(to_host(damped))))
            if trial.cost < point.cost:
                break
        else:
            return Fit(point, Stop.STALLED, steps, gain)
        point, steps = trial, steps + 1


def polish(result: Fit) -> Fit:
    """Take the step that was too small to show in the cost, so that the start leaves no trace."""
    if result.stop is not Stop.CONVERGED or result.gain_left < TOLERANCE**2:
        return result
    point = result.point
    step = complexes(to_host(point.step))
    return replace(result, point=point.posterior.at(moved(point.network, step)))


def _misfit_after(point: Point, gain: float) -> float:
    return point.misfit - gain * point.dispersion / point.posterior.observations.equations


def moved(network: Network, step: Complexes) -> Network:
    y = network.admittance
    in_impedance = network.is_line & (~network.on_loop | (np.abs(step) < 0.5 * np.abs(y)))
    return replace(network, admittance=np.divide(y * y, y - step, out=y + step, where=in_impedance))
