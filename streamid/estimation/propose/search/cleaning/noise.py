"""Learns each channel's noise from what the feeder's response leaves.

A sample's noise cannot be read from its frames: their noise is correlated, and their scatter is mostly real
load. But the relations M of `response` leave a covariance C = Σ θ Mᵀ Σ_c M, a sum over the magnitude and the
angle of each channel. The factors θ are variance components, found by Fisher scoring in their logarithms.
Channels of one kind share a level, which decides for those that the data say little of, as most currents.

What is left may also drift, with the lines' temperature or with errors that depend on the load. Such a
part does not average out over the samples, so it counts many times.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Complexes, Device, Flags, Floats, namespace, to_host
from streamid.averaging.samples import ANGLE, CURRENT, MAGNITUDE, VOLTAGE
from streamid.compute.linalg import cholesky
from streamid.estimation.propose.search.cleaning.allowances import ANY_ANGLE
from streamid.estimation.propose.search.cleaning.response import LEAST_FREEDOM, Response
from streamid.estimation.solver.algebra import (
    Factorised,
    as_complex,
    as_real,
    inverse_root,
    real_form,
    with_diagonal_raised,
)
from streamid.estimation.solver.variances import ALLOWANCE

_SPREAD = 1.2
"""Of the logarithm of a variance, among channels of one kind."""
_LEVEL_SPREAD = 10.0
_MOST_STEPS = 25
_SIGMAS = 5.5
_LEAST_SHARE = 0.03
"""Of the noise, that the steps are taken to have in any direction."""
_PAIRS_AT_ONCE, _LEAST_AT_ONCE = 30_000, 200
"""Of channels: few enough to stay in the cache."""
_LEAST_FACTOR = 1e-4
"""Below a hundredth of the sigma that was expected, what is left is rounding."""


@dataclass(frozen=True)
class LearnedNoise:
    factor: Floats
    """[2, buses, 2] On the variance that was expected of each magnitude and angle."""
    contradicted: Flags
    """[2, buses, 2] Where that variance was stated, and the data show another."""
    drift: Complexes
    """[patterns, 2 buses] Of the channels, each at its root mean square, scaled as a frame's noise."""


class _Components(NamedTuple):
    log_factor: Floats
    sigma: Floats


class _Clocks(NamedTuple):
    """Predicted angles tell nothing of the noise, and what they err by is no drift.

    The sum of the currents cannot say whose angle errs. Noise put down to a load would bias its lines, so all
    of it goes to the source.
    """

    of_voltages: Array
    of_currents: Array
    """Covariances so large that the data say nothing along them."""
    unseen: Flags
    """[2, buses, 2] The variances that are not learned."""

    @classmethod
    def of(cls, response: Response, turning: Complexes, device: Device) -> "_Clocks":
        patterns, own = ANY_ANGLE * 1j * turning.reshape(-1, 1) * response.relations, turning[VOLTAGE] != 0
        patterns[response.source] *= not own.all()  # one angle is the datum of the rest
        patterns[response.buses :, :-1] = 0  # a current that is slightly turned shows in their sum alone
        unseen = np.zeros((*turning.shape, 2), dtype=np.bool_)
        unseen[:, own, ANGLE], unseen[CURRENT, response.source] = True, False
        of_voltages, of_currents = (_covariance(device.put(part), 1) for part in np.vsplit(patterns, 2))
        return cls(of_voltages, of_currents, unseen)


def learn_noise(
    response: Response,
    steps: tuple[Array, int] | None,
    expected: Floats,
    stated: Flags,
    turning: Complexes,
    device: Device,
    *,
    may_hide_drift: bool,
) -> LearnedNoise:
    """`expected` [2, buses, 2, 3] is the noise of a frame by cause, and `steps` are rows and their count.

    `turning` [2, buses] is the mean of each channel whose angle is a prediction, and otherwise 0.
    Data that `may_hide_drift` are taken to have one.
    """
    clocks, freedom = _Clocks.of(response, turning, device), response.freedom
    model = _Model(response, expected * ~clocks.unseen[..., None], clocks, device)
    levels = white = _covariance(device.put(response.left), freedom)
    found = model.fit(levels, freedom)
    drift = np.zeros((0, response.buses), dtype=np.complex128)
    if steps and steps[1] > response.buses + 2 * LEAST_FREEDOM:
        fast = _covariance(steps[0] @ device.put(response.relations), steps[1] * freedom / response.samples)
        whitener = model.whitener(found.log_factor, clocks.of_currents)
        slow, quick = (to_host(whitener.T @ part @ whitener) for part in (levels, fast))
        if may_hide_drift or _has_slow_part(slow, quick, freedom):
            white, found = fast, model.fit(fast, freedom)
            drift = _drift(levels, model.whitener(found.log_factor))

    log_factor, sigma = (values.reshape(stated.shape) for values in found)
    log_factor[clocks.unseen] = 0
    contradicted = stated & (np.abs(log_factor) > np.log(ALLOWANCE) + _SIGMAS * sigma)
    contradicted |= stated & _level_is_off(log_factor, sigma, stated)[:, None, :]
    if contradicted.any():  # one channel's share may only have been put down to another
        before, after = (
            model.deviance(log_factor * ~kept, white) for kept in (stated, stated & ~contradicted)
        )
        contradicted &= freedom * (before - after) > _SIGMAS**2
    # Weights from few samples are themselves noisy, which costs about this much.
    factor = np.exp(log_factor) * (1 + 4 / freedom)
    factor = np.where(stated & ~contradicted, 1.0, factor)
    return LearnedNoise(factor, contradicted, response.as_channels(drift))


def _has_slow_part(levels: Floats, steps: Floats, freedom: int) -> bool:
    """From the whitened covariances of what the relations leave."""
    edge = ALLOWANCE * (1 + np.sqrt(len(levels) / freedom) + _SIGMAS / np.sqrt(2 * freedom)) ** 2
    unit = np.eye(len(levels))
    # A channel's own drift passes for its noise, but is missing from the steps.
    margins = edge * unit, (1.2 * edge * unit + steps) / 2, edge**2 * (steps + _LEAST_SHARE * unit)
    return any(cholesky(margin - levels) is None for margin in margins)


def _level_is_off(log_factor: Floats, sigma: Floats, stated: Flags) -> Flags:
    """[2, 2] Whether the stated channels of a kind, taken together, are contradicted."""
    weight = stated * np.maximum(sigma**-2 - _SPREAD**-2, 0) + 1e-9
    mean = np.sum(weight * log_factor, axis=1) / weight.sum(axis=1)
    return np.asarray(np.abs(mean) > np.log(ALLOWANCE) + _SIGMAS / np.sqrt(weight.sum(axis=1)))


def _covariance(rows: Array, freedom: float) -> Array:
    real = as_real(rows)
    return real.T @ real / freedom


def _drift(levels: Array, whitener: Array) -> Complexes:
    xp = namespace(levels)
    size, patterns = xp.linalg.eigh(whitener.T @ levels @ whitener)
    size, patterns = to_host(size), to_host(patterns.T @ xp.linalg.inv(whitener))
    return np.asarray(as_complex((np.sqrt(size[size > 1, None] - 1) * patterns[size > 1])[::-1]))


class _Model:
    """C as a function of the factors, which are flattened from [2, buses, 2]."""

    def __init__(self, response: Response, expected: Floats, clocks: _Clocks, device: Device) -> None:
        self._fixed, self._has_own_clocks = clocks.of_voltages, bool(clocks.unseen.any())
        n = self._buses = response.buses
        relations = real_form(response.relations)
        self._device, self._xp = device, device.xp
        self._relations = device.put(np.stack([relations[: 2 * n], relations[2 * n :]], axis=1))
        """[channels, re or im, 2 buses]"""
        along, cross, across = np.moveaxis(expected.reshape(2 * n, 2, 3), -1, 0)
        size, keep = (along + across) / 2 * (1 + 1e-6), 1 - response.roundness
        skew, cross = keep * (along - across) / 2, keep * cross
        self._parts = np.stack([size + skew, cross, cross, size - skew], axis=-1).reshape(2 * n, 2, 2, 2)
        """[channels, causes, 2, 2]"""
        kinds = np.repeat([0, 2], 2 * n) + np.tile([0, 1], 2 * n)
        if self._has_own_clocks:
            kinds[2 * (n + response.source) + ANGLE] = 4  # a kind of its own
        alike = kinds[:, None] == kinds
        shared = alike / (-(alike.sum(axis=0) + (_SPREAD / _LEVEL_SPREAD) ** 2) * _SPREAD**2)
        self._prior = device.put(with_diagonal_raised(shared, _SPREAD**-2))

    def fit(self, measured: Array, freedom: float) -> _Components:
        log_factor, put = self._start(measured), self._device.put
        for _ in range(_MOST_STEPS):
            score, information = self._scoring(log_factor, self.whitener(log_factor), measured + self._fixed)
            information *= freedom / 2
            information += self._prior
            slope = freedom / 2 * score - self._prior @ put(log_factor)
            factorised = Factorised(information)
            # The cost is more nearly quadratic in a variance than in its logarithm.
            step = np.log1p(np.clip(to_host(factorised.solve(slope)), -0.8, 10))
            step = np.maximum(log_factor + step, np.log(_LEAST_FACTOR)) - log_factor
            log_factor = log_factor + step
            if step @ to_host(information @ put(step)) < len(step) / 2:
                break
        sigma = to_host(self._xp.vecdot(factorised.root, factorised.root) ** 0.5)
        return _Components(log_factor, sigma)

    def deviance(self, log_factor: Floats, measured: Array) -> float:
        """−2 ln(likelihood) of one sample, but for a constant."""
        xp, whitener = self._xp, self.whitener(log_factor)
        squares = xp.sum(whitener * ((measured + self._fixed) @ whitener))
        return float(squares - 2 * xp.linalg.slogdet(whitener)[1])

    def _start(self, measured: Array) -> Floats:
        n, xp = self._buses, self._xp
        expected = xp.sum(self._relations * self._spread(np.zeros(4 * n)), axis=(0, 1))
        ratio = to_host((xp.linalg.diagonal(measured) + 1e-300) / expected)
        level = np.empty((2, n, 2))
        level[VOLTAGE] = np.median(ratio.reshape(2, n)[:, :-1], axis=1)
        if self._has_own_clocks:
            level[VOLTAGE, :, ANGLE] = level[VOLTAGE, :, MAGNITUDE]
        level[CURRENT] = ratio.reshape(2, n)[:, -1].mean()
        return np.log(np.maximum(level.ravel(), _LEAST_FACTOR))

    def _scaled(self, log_factor: Floats) -> Array:
        return self._device.put(self._parts * np.exp(log_factor).reshape(-1, 2, 1, 1))

    def _spread(self, log_factor: Floats) -> Array:
        return self._xp.sum(self._scaled(log_factor), axis=1) @ self._relations

    def whitener(self, log_factor: Floats, more: Array | float = 0.0) -> Array:
        xp, shape = self._xp, (-1, 2 * self._buses)
        return inverse_root(
            xp.reshape(self._relations, shape).T @ xp.reshape(self._spread(log_factor), shape)
            + self._fixed
            + more
        )

    def _scoring(self, log_factor: Floats, whitener: Array, measured: Array) -> tuple[Array, Array]:
        """tr(Σ_c M C⁻¹ (S − C) C⁻¹ Mᵀ) and tr(Σ_c G Σ_d G), with G = M C⁻¹ Mᵀ."""
        xp, parts, channels = self._xp, self._scaled(log_factor), 2 * self._buses
        way = xp.reshape(self._relations, (2 * channels, -1)) @ whitener
        excess, size = whitener.T @ measured @ whitener, max(_PAIRS_AT_ONCE // channels, _LEAST_AT_ONCE)
        score, information = [], []
        for first in range(0, channels, size):
            count = min(size, channels - first)
            own, some = way[2 * first : 2 * (first + count), :], parts[first : first + count, ...]
            beyond, by_channel = (xp.reshape(rows, (count, 2, -1)) for rows in (own @ excess - own, own))
            score.append(xp.sum(some * (beyond @ xp.matrix_transpose(by_channel))[:, None, ...], axis=(2, 3)))
            information.append(_traces(some, xp.reshape(own @ way.T, (count, 2, channels, 2)), parts))
        return xp.reshape(xp.concat(score), (-1,)), xp.concat(information)


def _traces(left: Array, between: Array, right: Array) -> Array:
    """[2 k, 2 channels] tr(Gᵀ Σ_c G Σ_d), for Σ_c of [k, causes, 2, 2] and G of [k, 2, channels, 2]."""
    xp, count = namespace(left), left.shape[0]
    columns = [between[..., column] for column in range(2)]
    first, second = (left @ own[:, None, ...] for own in columns)

    def entry(weighed: Array, column: Array) -> Array:
        return weighed[:, :, 0, :] * column[:, None, 0, :] + weighed[:, :, 1, :] * column[:, None, 1, :]

    a, b, d = entry(first, columns[0]), entry(first, columns[1]), entry(second, columns[1])
    by_cause = [a * right[:, k, 0, 0] + b * (2 * right[:, k, 0, 1]) + d * right[:, k, 1, 1] for k in range(2)]
    return xp.reshape(xp.stack(by_cause, axis=-1), (2 * count, -1))
