"""Learns the accuracy class of the instrument transformers, where it is not stated.

There are two kinds of calibration factors, those of the voltages and those of the currents. With the lines
and the other kind's factors integrated out, the cost is quadratic in the factors of one kind. `solver.scales`
gives the factors' spread from that quadratic.
"""

import numpy as np

from streamid.arrays import Array, Device, Flags, Floats, namespace, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.estimation.fit.widths import CLASS_PRIOR
from streamid.estimation.propose.search.cleaning.gains import shows_gain_errors
from streamid.estimation.propose.search.cleaning.response import Gains
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.solver.algebra import Factorised, inverse_root, pairs, with_diagonal_raised
from streamid.metering.transformers import IDEAL_CLASS, SIGMA_OF_CLASS, USUAL_CLASS


def first_classes(stated: Floats, guess: Gains | None, last: Network | None = None) -> Floats:
    """Return [2, buses] the classes to start from, with a guess for each `stated` class that is NaN.

    The guess comes from the `last` estimate if its factors show errors. Otherwise it is the usual class, or
    ideal if the currents sum to zero more exactly than real transformers would let them.
    """
    if last is not None and last.calibration is not None:
        squares = np.mean((pairs(np.log(last.calibration)) / SIGMA_OF_CLASS[:, None]) ** 2, axis=(1, 2))
        if squares.min() > IDEAL_CLASS**2:
            return np.where(np.isnan(stated), np.sqrt(squares)[:, None], stated)
    return np.nan_to_num(stated, nan=0.0 if guess and _look_ideal(guess) else USUAL_CLASS)


def _look_ideal(guess: Gains) -> bool:
    """Return whether the guessed gains are sure enough, and near enough to 1, for ideal transformers.

    In a large feeder no single current's gain is sure enough to tell, but the voltages' gains are.
    """
    volts, amperes = IDEAL_CLASS * SIGMA_OF_CLASS[:, 0]
    are_level = np.all(np.abs(guess.value[VOLTAGE] - 1) + guess.doubt[VOLTAGE] < volts)
    is_sure = np.count_nonzero(guess.doubt[CURRENT] < 10 * amperes) > 1 or (are_level and guess.scatter < 1)
    return bool(is_sure and not shows_gain_errors(guess))


def learned_classes(point: Point, stated: Floats) -> Floats:
    """Return [2, buses] the point's classes, with a learned class wherever the `stated` class is NaN."""
    unknown, classes = np.isnan(stated), point.posterior.prior.gains.classes.copy()
    if not unknown.any():
        return classes
    if np.any(unknown & (classes == 0)):
        ones = (
            np.ones(classes.shape, np.complex128)
            if point.network.calibration is None
            else point.network.calibration
        )
        free = point.posterior.with_classes(np.where(unknown & (classes == 0), IDEAL_CLASS, classes))
        point = free.at(point.network.calibrated_by(ones))
    gains, put = point.posterior.prior.gains, point.device.put
    slope, information, cross = point.factor_terms()
    branches = Factorised(point.held[1])
    coupling = branches.whitened(cross.T)
    slope = to_host(slope - coupling @ branches.whitened(point.held[0]))
    information = information - coupling @ coupling.T
    present, sigma = gains.logarithms(point.network).ravel(), gains.sigma.ravel()

    for kind in np.flatnonzero(unknown.any(axis=1)):
        chosen = unknown & (np.arange(2) == kind)[:, None]
        is_learned = np.repeat(chosen.ravel()[gains.channels], 2)
        curvature, pull = _submatrix(information, is_learned, is_learned), slope[is_learned]
        if len(precision := sigma[~is_learned] ** -2):
            root = inverse_root(
                with_diagonal_raised(_submatrix(information, ~is_learned, ~is_learned), put(precision))
            )
            coupling = _submatrix(information, is_learned, ~is_learned) @ root
            curvature = curvature - coupling @ coupling.T
            pull = pull - to_host(
                coupling @ (put(slope[~is_learned] - precision * present[~is_learned]) @ root)
            )
        unit = np.resize(SIGMA_OF_CLASS[kind], len(pull))
        found = _likeliest_class(
            curvature * put(unit[:, None]) * put(unit), pull * unit, present[is_learned] / unit
        )
        classes[chosen], sigma[is_learned] = found * (found > IDEAL_CLASS), found * unit
    return classes


def _submatrix(matrix: Array, rows: Flags, columns: Flags) -> Array:
    device = Device.of(matrix)
    for axis, chosen in enumerate((rows, columns)):
        matrix = device.xp.take(matrix, device.put(np.flatnonzero(chosen)), axis=axis)
    return matrix


def _likeliest_class(information: Array, slope: Floats, present: Floats) -> float:
    curvature, basis = map(to_host, namespace(information).linalg.eigh(information))
    curvature = np.maximum(curvature, 0)
    return CLASS_PRIOR.learned(curvature, slope @ basis + curvature * (present @ basis))
