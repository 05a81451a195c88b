"""Load without a PMU: detects it, makes observations that it does not bias, and finds where it is.

The metered buses see the Kron-reduced network, with each hidden load's current shared among its metered
neighbours. That current is no error of measurement: it moves the voltages, so the error-in-variables fit
would be biased by its variance. But from one sample to the next the hidden current changes independently of
the metered loads. So the metered loads serve as instrumental variables:

1. Take the steps from each sample to the next, since loads drift through the day together.
2. Regress everything on the metered loads. The fitted part obeys I = Y V, and what is left over gives
   its noise, with all of its correlations. Neither depends on a topology, so this noise cannot absorb
   a wrong one.
3. Leave out the few patterns of load in which the hidden loads share: the one that predicts their
   total, which the sum of all currents measures, and the commonest, such as a passing cloud.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamid.arrays import Array, Floats, Integers, namespace, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.compute.linalg import triangular_factor
from streamid.estimation.propose.search.cleaning.observations import Noise, Observations
from streamid.estimation.propose.search.nodal.likelihood import residual
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.solver.algebra import as_complex, as_real, pairs

_MIN_VARIANCE_RATIO = 10
"""The variance of the unexplained part of the currents' sum, over the noise's, that suggests hidden load."""
_NONLINEAR_ERROR_SHARE = 2e-3
"""The share of its current by which the error of a transformer of class 1 may vary with the load."""
_MIN_SLOWNESS = 2
"""A limit on the variance of the unexplained sum of the currents, over the variance of its steps.

That ratio is 1 for noise, and is many times larger for most loads.
"""
_MIN_LOST_SHARE = 0.02
"""A share of the active current that neither cables nor instrument transformers could account for."""
_COMMON_PATTERNS = 2
_MIN_DRIFT_TO_NAME = 0.2
_MIN_SIGMAS_TO_NAME = 4.5


def has_unmetered_load(
    observations: Observations, steps: Callable[[], Observations | None], sources: Integers, classes: Floats
) -> bool:
    """Return whether the currents break Kirchhoff's current law as load without a meter would.

    Shunts and ratio errors break the law too, but in step with what is metered. `steps` returns the
    differences between neighbouring samples, and `classes` [buses] are the current transformers' accuracy
    classes.
    """
    levels, loads = observations.levels, observations.levels.loaded_buses(sources)
    if len(loads) < 2 or not can_instrument(observations, sources):
        return False
    unexplained = _unexplained_sum(observations, loads, sources)
    nonlinear_variance = (
        np.sum((_NONLINEAR_ERROR_SHARE * classes * levels.rms_current) ** 2) * levels.frames / levels.samples
    )
    if unexplained < _MIN_VARIANCE_RATIO * levels.noise_variance[CURRENT].sum() + nonlinear_variance:
        return False
    if not (moves := steps()) or not can_instrument(moves, sources):
        return False
    active = (levels.mean[CURRENT] * np.exp(-1j * np.angle(levels.mean[VOLTAGE].sum()))).real
    if active.sum() > _MIN_LOST_SHARE * np.abs(active).sum() / 2:
        return True
    return unexplained > _MIN_SLOWNESS * _unexplained_sum(moves, loads, sources)


def _unexplained_sum(observations: Observations, loads: Integers, sources: Integers) -> float:
    """Return the variance of the currents' sum that the loads' currents and the sources' voltages leave open.

    The regression has complex coefficients.
    """
    device, xp = observations.device, observations.device.xp
    columns = [(observations.current, loads), (observations.voltage, sources)]
    metered = xp.concat([xp.take(values, device.put(buses), axis=1) for values, buses in columns], axis=1)
    total = xp.sum(observations.current, axis=1, keepdims=True)
    real = [as_real(xp.conj(metered)), xp.real(total)]
    imaginary = [as_real(1j * xp.conj(metered)), xp.imag(total)]
    factor = triangular_factor(xp.concat([xp.concat(real, axis=1), xp.concat(imaginary, axis=1)], axis=0))
    return float(factor[-1, -1] ** 2 / (observations.independent_rows - metered.shape[1]))


def can_instrument(steps: Observations, sources: Integers) -> bool:
    """Return whether there are enough rows to use the metered loads as instrumental variables."""
    return steps.independent_rows >= 2 * (len(steps.levels.loaded_buses(sources)) + steps.buses) + 29


def instrumented(steps: Observations, sources: Integers) -> Observations:
    """Return observations that unmetered load does not bias, from the `steps` between samples."""
    xp, size = steps.device.xp, 2 * steps.buses
    instruments = steps.currents_of(steps.levels.loaded_buses(sources))
    count = instruments.shape[1]
    factor = triangular_factor(xp.concat([instruments, steps.table], axis=1))
    fitted, left = factor[:count, count:], factor[count:, count + 1 :]
    # The divisor leaves the inverse of the covariance unbiased, since that is what weighs the residuals.
    left = triangular_factor(left) / float(np.sqrt(steps.independent_rows - count - size - 1))

    patterns = xp.linalg.svd(factor[:count, :count] / xp.linalg.vector_norm(instruments, axis=0))[0]
    total = as_real(xp.sum(as_complex(fitted[:, 1 + size :]), axis=1, keepdims=True))
    shared = xp.concat([total, patterns[:, :_COMMON_PATTERNS]], axis=1)[:, : count // 4]
    kept = _orthogonal_part(fitted, shared)
    # A first row of zeros says that there are no means.
    table = xp.concat([xp.zeros_like(kept[:1, :]), kept], axis=0)
    table[:, 0] = 0
    observations = steps.with_table(table, kept.shape[0])
    independent = np.zeros((2, 2, steps.buses), dtype=np.complex128)
    independent[CURRENT] = np.outer([1, 1j], _current_sigma(observations))
    noise = Noise(
        independent, steps.device, xp.concat([as_complex(left[:, :size]), as_complex(left[:, size:])], axis=1)
    )
    return replace(observations, noise=noise)


def _current_sigma(observations: Observations) -> Floats:
    """Return [buses] the sigma of each current's noise, with room for hidden loads to follow their voltage.

    The hidden loads' admittance is about what the sum of the mean currents shows, and its place is not known.
    """
    xp, levels = observations.device.xp, observations.levels
    volts = float(xp.linalg.vector_norm(observations.voltage)) / np.sqrt(observations.equations)
    variance = (levels.total_shunt * volts) ** 2 / observations.buses + levels.noise_variance[CURRENT] / 2
    return np.asarray(np.sqrt(variance))


def _orthogonal_part(rows: Array, patterns: Array) -> Array:
    xp, count = namespace(rows), patterns.shape[1]
    return triangular_factor(xp.concat([patterns, rows], axis=1))[count:, count:]


def buses_near_unmetered_load(
    point: Point, plain: Observations, steps: Observations, sources: Integers
) -> Integers:
    """Return the buses where the current that the lines do not explain has a mean or drifts.

    Noise does neither. If no bus passes the test, the bus that comes closest is returned.
    """
    network = point.network
    mean = plain.levels.mean * (1 if network.calibration is None else network.calibration)
    drift = _unexplained_by_bus(plain, network, sources) / _unexplained_by_bus(steps, network, sources)
    chance = 1.5 * _MIN_SIGMAS_TO_NAME / np.sqrt(plain.independent_rows - 2 * network.buses)

    # Only active current counts, since the shunts that the model lacks draw reactive current.
    incidence, back = network.incidence[:-1], np.exp(-1j * np.angle(mean[VOLTAGE]))
    drawn = np.abs(((mean[CURRENT] - network.matrix() @ mean[VOLTAGE]) * back).real)
    jacobian = pairs(np.conj(back[:, None] * incidence * (mean[VOLTAGE] @ incidence))).reshape(
        network.buses, -1
    )
    sigma = np.sqrt(np.sum(jacobian @ to_host(point.covariance) * jacobian, axis=1))

    evidence = np.maximum((drift - 1) / (_MIN_DRIFT_TO_NAME + chance), drawn / sigma / _MIN_SIGMAS_TO_NAME)
    return np.flatnonzero(evidence >= min(evidence.max(), 1))


def _unexplained_by_bus(observations: Observations, network: Network, sources: Integers) -> Floats:
    """Return [buses] the variance of each bus's residual, less what errors in the lines could cause."""
    xp, causes = observations.device.xp, observations.causes(sources)
    left = _orthogonal_part(residual(observations, network), causes)
    squares = to_host(xp.sum(left**2, axis=0)).reshape(2, -1)
    return np.asarray(squares.sum(axis=0) / observations.independent_rows)
