"""The best admittances for a given set of branches, by damped Gauss-Newton.

Currents are measured far better than the drops along lines, so the cost is nearly that of a linear
regression of drops on currents. It is therefore nearly quadratic in a line's impedance, and a step δ
in its admittance is taken as y ← y² / (y − δ), the same step made in 1/y. For a shunt, and for a
line that closes a loop and carries little, the cost is quadratic in y itself.

The mean voltages pin the sensors' calibration factors to a valley that is thousands of times narrower than it
is long, and curved. The mean currents pin the shunts in the same way. The lines of a triangle lie in such a
valley too, since the data may show little but their sum. A good step along such a valley ends on the valley's
wall, so the step is judged only after a second step.
"""

from dataclasses import replace

import numpy as np

from streamid.arrays import Array, Complexes, to_host
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.solver.algebra import complexes, solve
from streamid.estimation.solver.gauss_newton import MAX_STEPS, TOLERANCE, Fit, descend, polished

_RECALIBRATION_MISFIT = 2.0
"""Above this misfit, the calibration factors are refitted first.

The misfit may mean no more than that the factors do not suit the mean voltages.
"""


def fit(
    point: Point, *, bar: float = np.inf, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS
) -> Fit[Point]:
    """Return the fit of the point's admittances, which never raises the cost.

    The fit gives up early on a trial network whose cost will not get below `bar`.
    """
    if point.misfit > _RECALIBRATION_MISFIT and point.network.calibration is not None:
        point = min(point, _recalibrated(point), key=lambda start: start.cost)

    def is_hopeless(point: Point) -> bool:
        return point.cost - 10 * point.gain > bar and point.misfit < 2 * _misfit_after(point, point.gain)

    curved = point.has_gains
    return descend(
        point, _advanced, tolerance=tolerance, max_steps=max_steps, is_hopeless=is_hopeless, curved=curved
    )


def polish(result: Fit[Point]) -> Fit[Point]:
    """Return the fit after the last steps, which are too small to show in the cost."""
    return polished(result, lambda point: _after_step(point, point.step))


def _advanced(point: Point, damping: float, length: float) -> Point:
    """Return the point after a trial step with that damping and length, and a correction if the cost rose."""
    trial = _after_step(
        point, length * (solve(point.information, point.slope, damping) if damping else point.step)
    )
    if trial.cost < point.cost:
        return trial
    if length == 1 and (point.has_gains or len(point.network.shunts) > 1 or point.network.in_triangle.any()):
        return _after_step(trial, trial.step)
    return _recalibrated(trial) if point.has_gains else trial


def _after_step(point: Point, step: Array) -> Point:
    network, change = point.recalibrated(point.network, step), complexes(to_host(step))
    if not point.posterior.prior.has_slab:
        return point.posterior.at(replace(network, admittance=network.admittance + change))
    if not _can_trade_gains_for_shunts(point):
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


def _can_trade_gains_for_shunts(point: Point) -> bool:
    network, posterior = point.network, point.posterior
    return (
        len(posterior.prior.gains.channels) == 2 * network.buses == 2 * len(network.shunts)
        and posterior.observations.service is None
        and network.is_connected
    )


def _recalibrated(point: Point) -> Point:
    """Return the point with its calibration factors refitted, and with no step in its branches."""
    return _after_step(point, 0 * point.slope)


def _misfit_after(point: Point, gain: float) -> float:
    return point.misfit - gain * point.dispersion / point.posterior.equations


def moved(network: Network, step: Complexes) -> Network:
    """Return the network after a step in its admittances, which most lines take as a step in impedance."""
    y = network.admittance
    in_impedance = network.is_line & (~network.on_loop | (np.abs(step) < 0.5 * np.abs(y)))
    return replace(network, admittance=np.divide(y * y, y - step, out=y + step, where=in_impedance))
