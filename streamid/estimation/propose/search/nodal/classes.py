"""Learns the transformers' class, where it is not stated.

With the lines and the other kind's factors integrated out, the cost is quadratic in the factors of one kind.
`solver.scales` gives their spread from that.
"""

import numpy as np

from streamid.arrays import Array, Device, Flags, Floats, namespace, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.estimation.fit.widths import CLASSES
from streamid.estimation.propose.search.cleaning.gains import are_real
from streamid.estimation.propose.search.cleaning.response import Gains
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.solver.algebra import Factorised, inverse_root, pairs, with_diagonal_raised
from streamid.metering.transformers import IDEAL_CLASS, SIGMA_OF_CLASS, USUAL_CLASS


def first_classes(stated: Floats, guess: Gains | None, last: Network | None = None) -> Floats:
    """As the last estimate has them. Else ideal, if the currents sum to zero as no transformers let them."""
    if last is not None and last.calibration is not None:
        squares = np.mean((pairs(np.log(last.calibration)) / SIGMA_OF_CLASS[:, None]) ** 2, axis=(1, 2))
        if squares.min() > IDEAL_CLASS**2:
            return np.where(np.isnan(stated), np.sqrt(squares)[:, None], stated)
    return np.nan_to_num(stated, nan=0.0 if guess and _look_ideal(guess) else USUAL_CLASS)


def _look_ideal(guess: Gains) -> bool:
    """In a large feeder no one current is sure enough to say, but the voltages are."""
    volts, amperes = IDEAL_CLASS * SIGMA_OF_CLASS[:, 0]
    are_level = np.all(np.abs(guess.value[VOLTAGE] - 1) + guess.doubt[VOLTAGE] < volts)
    is_sure = np.count_nonzero(guess.doubt[CURRENT] < 10 * amperes) > 1 or (are_level and guess.scatter < 1)
    return bool(is_sure and not are_real(guess))


def learned_classes(point: Point, stated: Floats) -> Floats:
    """[2, buses]"""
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
        own = np.repeat(chosen.ravel()[gains.channels], 2)
        curvature, pull = _part(information, own, own), slope[own]
        if len(precision := sigma[~own] ** -2):
            root = inverse_root(with_diagonal_raised(_part(information, ~own, ~own), put(precision)))
            coupling = _part(information, own, ~own) @ root
            curvature = curvature - coupling @ coupling.T
            pull = pull - to_host(coupling @ (put(slope[~own] - precision * present[~own]) @ root))
        unit = np.resize(SIGMA_OF_CLASS[kind], len(pull))
        found = _class(curvature * put(unit[:, None]) * put(unit), pull * unit, present[own] / unit)
        classes[chosen], sigma[own] = found * (found > IDEAL_CLASS), found * unit
    return classes


def _part(matrix: Array, rows: Flags, columns: Flags) -> Array:
    device = Device.of(matrix)
    for axis, chosen in enumerate((rows, columns)):
        matrix = device.xp.take(matrix, device.put(np.flatnonzero(chosen)), axis=axis)
    return matrix


def _class(information: Array, slope: Floats, present: Floats) -> float:
    curvature, basis = map(to_host, namespace(information).linalg.eigh(information))
    curvature = np.maximum(curvature, 0)
    return CLASSES.learned(curvature, slope @ basis + curvature * (present @ basis))
