"""Hands the residuals of the regression in `response.py` to the learner of noise in `solver/variances.py`.

The search needs weights before it has a circuit. That regression assumes no topology, so what it leaves is
noise whatever the lines are. The fit later learns the noise again, from its own residuals.
"""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Array, Complexes, Device, Flags, Floats
from streamid.averaging.samples import ANGLE, CURRENT
from streamid.estimation.propose.search.cleaning.allowances import FREE_ANGLE_SIGMA_RAD
from streamid.estimation.propose.search.cleaning.response import MIN_DEGREES_OF_FREEDOM, Response
from streamid.estimation.solver.algebra import as_complex, as_real
from streamid.estimation.solver.variances import Patterns, excess_noise, has_excess_noise, learn_variances

_MAX_STEPS = 12
_MIN_FACTOR = 1e-4
"""Below a hundredth of the standard deviation that was expected, what is left is rounding."""


@dataclass(frozen=True)
class LearnedNoise:
    factor: Floats
    """[2, buses, 2] The variance of each magnitude and angle, over the variance that was expected."""
    drift: Complexes
    """[patterns, 2 buses] The channels' slow errors, each at its root mean square, weighted as a row is."""


def learn_noise(
    response: Response,
    steps: tuple[Array, int] | None,
    expected: Floats,
    is_stated: Flags,
    mean: Complexes,
    own_clocks: Flags,
    device: Device,
    *,
    may_hide_drift: bool,
) -> LearnedNoise:
    """Return the white noise and the drift of the channels. `mean` [2, buses] holds their mean phasors.

    `expected` [2, buses, 3] is the covariance of a frame. `steps` are the rows of the differences between
    neighbouring samples, and their count. Where there is a drift, the white noise is learned from those
    differences. Data that `may_hide_drift` are taken to have a drift, though none is clear.
    """
    relations, freedom = response.relations, response.freedom
    # The sum of the currents cannot say whose predicted angle errs. Noise that is put down to a load would
    # bias its lines, so all of it goes to the source.
    is_unseen, kinds = np.zeros(is_stated.shape, dtype=np.bool_), np.empty(is_stated.shape, dtype=np.int64)
    is_unseen[:, own_clocks, ANGLE], is_unseen[CURRENT, response.source] = True, False
    kinds[:] = np.arange(4).reshape(2, 1, 2)
    kinds[CURRENT, response.source, ANGLE] += own_clocks.any()

    units = np.exp(1j * np.angle(mean))
    rows = (units[..., None] * [1, 1j] * ~is_unseen).reshape(-1, 2, 1) * relations[:, None]
    variances = _along_and_across(expected, units, response.roundness).ravel()
    of_voltages, of_currents = (device.put(part) for part in _free_angles(response, mean, own_clocks))
    patterns = Patterns(
        rows=device.put(as_real(rows.reshape(len(variances), -1))),
        expected=variances,
        minimum=_MIN_FACTOR * variances,
        is_stated=is_stated.ravel(),
        kinds=kinds.ravel(),
        fixed=of_voltages.T @ of_voltages,
    )
    # With own clocks, the sum of the currents may err by as much as their predicted angles do.
    start = variances.reshape(is_unseen.shape).copy()
    start[CURRENT, response.source, ANGLE] += (
        own_clocks.any() * np.abs(FREE_ANGLE_SIGMA_RAD * mean[CURRENT, response.source]) ** 2
    )
    levels, drift = as_real(device.put(response.left)), np.zeros((0, 2 * response.buses))
    learned = start.ravel()
    if steps and steps[1] > response.buses + 2 * MIN_DEGREES_OF_FREEDOM:
        fast, count = as_real(steps[0] @ device.put(relations)), steps[1] * freedom / response.samples
        learned = learn_variances(patterns, learned, fast, count, _MAX_STEPS)
        white = patterns.covariance(learned) + of_currents.T @ of_currents
        # A drift has weak patterns beside its clear ones, and the search would invent lines to explain them.
        if may_hide_drift or has_excess_noise(white, levels, freedom):
            drift = excess_noise(white, levels, freedom, by_any_amount=True)
    if not len(drift):  # a drift that is too weak to be clear counts as noise
        learned = learn_variances(patterns, learned, levels, freedom, _MAX_STEPS)
    factor = np.where(is_unseen, 1.0, (learned / variances).reshape(is_unseen.shape))
    return LearnedNoise(factor, response.as_channels(as_complex(drift)))


def _along_and_across(covariance: Floats, units: Complexes, roundness: float) -> Floats:
    """Return [2, buses, 2] the variances along each phasor and across it, as the regression leaves them."""
    real, cross, imaginary = np.moveaxis(covariance, -1, 0)
    size = (real + imaginary) / 2 * (1 + 1e-6)
    skew = (1 - roundness) * (((real - imaginary) / 2 + 1j * cross) / units**2).real
    return np.stack([size + skew, size - skew], axis=-1)


def _free_angles(response: Response, mean: Complexes, own_clocks: Flags) -> list[Floats]:
    """Return how the angle of each meter with its own clock moves the residuals, by voltage and by current.

    The patterns are so large that the data say nothing along them.
    """
    patterns = FREE_ANGLE_SIGMA_RAD * 1j * (own_clocks * mean).reshape(-1, 1) * response.relations
    patterns[response.source] *= not own_clocks.all()  # one angle is the reference of the others
    patterns[response.buses :, :-1] = 0  # a current that is slightly turned shows in their sum alone
    return [as_real(part[own_clocks]) for part in np.vsplit(patterns, 2)]
