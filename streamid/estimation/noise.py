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

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.estimation.algebra import as_complex, as_real, inverse_root, invert, real_form, solve
from streamid.estimation.response import LEAST_FREEDOM, Response

_SPREAD = 1.2
"""Of the logarithm of a variance, among channels of one kind."""
_LEVEL_SPREAD = 10.0
_MOST_STEPS = 25
_ALLOWANCE = 1.25
"""On a variance. No datasheet gives a sigma to better than a tenth."""
_SIGMAS = 5.5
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
    whitener: Floats


def learn_noise(
    response: Response, steps: tuple[Complexes, int] | None, expected: Floats, stated: Flags
) -> LearnedNoise:
    """`expected` [2, buses, 2, 3] is the noise of a frame by cause, and `steps` are rows and their count."""
    model, freedom = _Model(response, expected), response.freedom
    levels = _covariance(response.left, freedom)
    found = model.fit(levels, freedom)
    drift = np.zeros((0, response.buses), dtype=np.complex128)
    if steps and steps[1] > response.buses + 2 * LEAST_FREEDOM:
        fast = _covariance(steps[0] @ response.relations, steps[1] * freedom / response.samples)
        edge = _ALLOWANCE * (1 + np.sqrt(len(levels) / freedom) + _SIGMAS / np.sqrt(2 * freedom)) ** 2
        whitened = (found.whitener.T @ part @ found.whitener for part in (levels, 2 * levels - fast))
        if any(
            np.linalg.eigvalsh(part)[-1] > limit
            for part, limit in zip(whitened, (edge, 1.2 * edge), strict=True)
        ):
            found = model.fit(fast, freedom)
            drift = _drift(levels, found.whitener)

    log_factor, sigma = (values.reshape(stated.shape) for values in found[:2])
    contradicted = stated & (np.abs(log_factor) > np.log(_ALLOWANCE) + _SIGMAS * sigma)
    # Weights from few samples are themselves noisy, which costs about this much.
    factor = np.exp(log_factor) * (1 + 4 / freedom)
    level_is_off = _level_is_off(log_factor, sigma, stated)
    contradicted |= stated & level_is_off[:, None, :]
    factor = np.where(stated & ~contradicted, 1.0, factor)
    return LearnedNoise(factor, contradicted, response.as_channels(drift))


def _level_is_off(log_factor: Floats, sigma: Floats, stated: Flags) -> Flags:
    """[2, 2] Whether the stated channels of a kind, taken together, are contradicted."""
    weight = stated * np.maximum(sigma**-2 - _SPREAD**-2, 0) + 1e-9
    mean = np.sum(weight * log_factor, axis=1) / weight.sum(axis=1)
    return np.asarray(np.abs(mean) > np.log(_ALLOWANCE) + _SIGMAS / np.sqrt(weight.sum(axis=1)))


def _covariance(rows: Complexes, freedom: float) -> Floats:
    real = as_real(rows)
    return np.asarray(real.T @ real / freedom)


def _drift(levels: Floats, whitener: Floats) -> Complexes:
    size, patterns = np.linalg.eigh(whitener.T @ levels @ whitener)
    rows = (np.sqrt(size[size > 1] - 1) * patterns[:, size > 1]).T @ np.linalg.inv(whitener)
    return np.asarray(as_complex(rows[::-1]))


class _Model:
    """C as a function of the factors, which are flattened from [2, buses, 2]."""

    def __init__(self, response: Response, expected: Floats) -> None:
        n = self._buses = response.buses
        relations = real_form(response.relations)
        self._relations = np.stack([relations[: 2 * n], relations[2 * n :]], axis=1)
        """[channels, re or im, 2 buses]"""
        along, cross, across = np.moveaxis(expected.reshape(2 * n, 2, 3), -1, 0)
        size, keep = (along + across) / 2 * (1 + 1e-6), 1 - response.roundness
        skew, cross = keep * (along - across) / 2, keep * cross
        self._parts = np.stack([size + skew, cross, cross, size - skew], axis=-1).reshape(2 * n, 2, 2, 2)
        """[channels, causes, 2, 2]"""
        kinds = np.kron(np.kron(np.eye(2), np.ones((n, n))), np.eye(2))
        self._prior = (np.eye(4 * n) - kinds / (n + (_SPREAD / _LEVEL_SPREAD) ** 2)) / _SPREAD**2

    def fit(self, measured: Floats, freedom: float) -> _Components:
        log_factor = self._start(measured)
        for _ in range(_MOST_STEPS):
            whitener = self._whitener(log_factor)
            score, information = self._scoring(log_factor, whitener, measured)
            information = freedom / 2 * information + self._prior
            slope = freedom / 2 * score - self._prior @ log_factor
            # The cost is more nearly quadratic in a variance than in its logarithm.
            step = np.log1p(np.clip(solve(information, slope), -0.8, 10))
            step = np.maximum(log_factor + step, np.log(_LEAST_FACTOR)) - log_factor
            log_factor = log_factor + step
            if step @ information @ step < len(step) / 2:
                break
        return _Components(log_factor, np.sqrt(invert(information).diagonal()), self._whitener(log_factor))

    def _start(self, measured: Floats) -> Floats:
        n = self._buses
        ratio = (measured.diagonal() + 1e-300) / self._covariance(np.zeros(4 * n)).diagonal()
        level = np.empty((2, n, 2))
        level[VOLTAGE] = np.median(ratio.reshape(2, n)[:, :-1], axis=1)
        level[CURRENT] = ratio.reshape(2, n)[:, -1].mean()
        return np.log(np.maximum(level.ravel(), _LEAST_FACTOR))

    def _scaled(self, log_factor: Floats) -> Floats:
        return self._parts * np.exp(log_factor).reshape(-1, 2, 1, 1)

    def _covariance(self, log_factor: Floats) -> Floats:
        spread, size = self._scaled(log_factor).sum(axis=1) @ self._relations, 2 * self._buses
        return np.asarray(self._relations.reshape(-1, size).T @ spread.reshape(-1, size))

    def _whitener(self, log_factor: Floats) -> Floats:
        return np.asarray(inverse_root(self._covariance(log_factor)))

    def _scoring(self, log_factor: Floats, whitener: Floats, measured: Floats) -> tuple[Floats, Floats]:
        """tr(Σ_c M C⁻¹ (S − C) C⁻¹ Mᵀ) and tr(Σ_c G Σ_d G), with G = M C⁻¹ Mᵀ."""
        parts, channels = self._scaled(log_factor), 2 * self._buses
        way = self._relations.reshape(2 * channels, -1) @ whitener
        excess = (way @ (whitener.T @ measured @ whitener) - way).reshape(channels, 2, -1)
        score = np.sum(parts * (excess @ way.reshape(channels, 2, -1).mT)[:, None], axis=(2, 3))
        spread = (parts @ (way @ way.T).reshape(channels, 1, 2, -1)).reshape(channels, 2, 2, channels, 2)
        information = sum(
            spread[:, :, a, :, b][..., None] * spread[:, :, b, :, a].transpose(2, 0, 1)[:, None]
            for a in range(2)
            for b in range(2)
        )
        return score.ravel(), np.reshape(information, (2 * channels, 2 * channels))
