"""Learns the transformers' class, where it is not stated.

With the lines and the other kind's factors integrated out, the cost is quadratic in the factors of one kind.
`solver.scales` gives their spread from that.
"""

import numpy as np

from streamid.arrays import Array, Device, Flags, Floats, namespace, to_host
from streamid.averaging.samples import CURRENT
from streamid.estimation.metering.gains import CLASSES, IDEAL_CLASS, SIGMA_OF_CLASS, USUAL_CLASS, are_real
from streamid.estimation.metering.response import Gains
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.posterior import Point
from streamid.estimation.solver.algebra import inverse_root, pairs, with_diagonal_raised


def first_classes(stated: Floats, guess: Gains | None, last: Network | None = None) -> Floats:
    """As the last estimate has them. Else ideal, if the currents sum to zero as no transformers let them."""
    if last is not None and last.calibration is not None:
        squares = np.mean((pairs(np.log(last.calibration)) / SIGMA_OF_CLASS[:, None]) ** 2, axis=(1, 2))
        if squares.min() > IDEAL_CLASS**2:
            return np.where(np.isnan(stated), np.sqrt(squares)[:, None], stated)
    sure = (
        guess is not None
        and np.count_nonzero(guess.doubt[CURRENT] < 10 * IDEAL_CLASS * SIGMA_OF_CLASS[1, 0]) > 1
    )
    return np.nan_to_num(stated, nan=0.0 if sure and not are_real(guess) else USUAL_CLASS)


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
    slope, information, cross = point.factor_terms
    root = inverse_root(point.held[1])
    coupling = cross @ root
    slope, information = (
        to_host(slope - coupling @ (point.held[0] @ root)),
        information - coupling @ coupling.T,
    )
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
