"""What a sample is checked against: linear relations between the channels, and how well they have held.

They come from `response`, so the check needs no topology, and holds whatever the transformers' errors or the
unmetered load. Rows are channels times the root of their frames, so that each has the noise of one frame.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from streamid.arrays import Complexes, Flags, Floats
from streamid.estimation.propose.search.cleaning.response import Response
from streamid.estimation.propose.search.cleaning.temperature import temperature_derivative
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.solver.algebra import as_complex, as_real
from streamid.tracking.references.linear.timing import Timing

_FALSE_ALARM = 1e-7
_ALLOWANCE = 1.5
_LEAST_LIMIT = 3.0
_SINGLE_LIMIT = 45.0
"""On the squared error of one channel, in its own variances."""
_CULPRITS = 3
_RESOLUTION = 1e-9
"""Of a row's size. Below it, what is left of noiseless data is rounding."""
_WARMEST = 0.12
"""The share by which all resistances may differ from those of the samples that made the reference."""
_TURNING_STEPS = 3
_FREEDOM_OF_MODEL = 30
"""It is trusted as far as a reference from this many spare samples."""


class Misfit(NamedTuple):
    """For each row. Noise alone gives about 1 for `spread`, and under 1 for `excess`."""

    spread: Floats
    excess: Floats


@dataclass(frozen=True, eq=False)
class Relations:
    relations: Complexes
    """[2 buses, k] Rows times these are white, with a variance of 1."""
    influence: Complexes
    """[2 buses, any] Rows times these have a squared norm by which that variance is raised."""
    warming: Complexes
    """[2 buses, k] Rows times these are what a doubling of all resistances would leave."""
    freedom: int
    timing: Timing | None = None
    """Where some meters keep their own time. Rows are given its angles first."""
    blind: Flags | None = None
    """[2, buses] The channels that it does without."""

    @classmethod
    def of(cls, response: Response, timing: Timing | None = None) -> "Relations":
        n, left = response.buses, response.left / np.sqrt(max(response.freedom, 1))
        spread, least = np.linalg.norm(left, axis=0), _RESOLUTION * response.sizes
        scale = (
            np.r_[np.full(n - 1, max(np.median(spread[:-1]), least[0])), max(spread[-1], least[1])] + 1e-100
        )
        variance, patterns = np.linalg.eigh((left / scale).conj().T @ (left / scale))
        # Few samples leave some patterns with next to no variance, by chance.
        floor = max(np.median(variance[-max(response.freedom, 1) :]), np.max(least / scale[[0, -1]]) ** 2)
        relations = response.relations / scale @ (patterns / np.sqrt(np.maximum(variance, floor)))
        gains = response.gains.trusted()
        ohms = (response.coefficients * gains[1, :, None] / gains[0]).real * gains[0] / gains[1, :, None]
        ohms[response.source] = 0
        warming = np.vstack([np.zeros((n, n)), ohms @ relations[:n]])
        return cls(relations, response.influence, warming, response.freedom, timing)

    @classmethod
    def of_model(cls, network: Network, noise: Complexes) -> "Relations":
        """For a state that has too few samples of its own, from the fit that named it."""
        n = network.buses
        volts, amperes = np.ones((2, n)) if network.calibration is None else network.calibration
        whitener = np.linalg.inv(np.linalg.qr(noise, mode="r"))
        relations = np.vstack([-volts[:, None] * network.matrix(), np.diag(amperes)]) @ whitener
        warming = np.vstack([volts[:, None] * temperature_derivative(network), np.zeros((n, n))]) @ whitener
        return cls(relations, np.zeros((2 * n, 0), dtype=np.complex128), warming, _FREEDOM_OF_MODEL)

    def without(self, channels: Flags) -> "Relations":
        """The relations that are left when those channels [2, buses] may have any value."""
        if not channels.any():
            return self
        out = self.relations[channels.ravel()]
        out = out / (np.linalg.norm(out, axis=1, keepdims=True) + 1e-300)
        kept = np.linalg.svd(out)[2][min(len(out), out.shape[1] - 1) :].conj().T
        # A row with those channels set so that it fits is a fair row for the other two.
        fitting = np.eye(channels.size, dtype=np.complex128)
        fitting[:, channels.ravel()] -= self.relations @ np.linalg.pinv(self.relations[channels.ravel()])
        relations = self.relations @ kept
        relations[channels.ravel()] = 0
        return replace(
            self,
            relations=relations,
            influence=fitting @ self.influence,
            warming=fitting @ self.warming @ kept,
            blind=channels,
        )

    def retimed(self, rows: Complexes) -> Complexes:
        return self.timing.retimed(rows, self.blind) if self.timing else rows

    def left(self, rows: Complexes) -> Complexes:
        """[rows, k] With the temperature and the own clocks' angles that suit each row."""
        rows = self.retimed(rows)
        left, warm = rows @ self.relations, rows @ self.warming
        if self.timing:
            basis = np.linalg.qr(
                self._turning(rows)[:, np.flatnonzero(self.timing.own)[int(self.timing.own.all()) :]].mT
            )[0]
            left, warm = (
                own - as_complex((basis @ (basis.mT @ as_real(own)[..., None]))[..., 0])
                for own in (left, warm)
            )
        share = np.sum(warm.conj() * left, axis=1).real / (np.sum(np.abs(warm) ** 2, axis=1) + 1e-300)
        return np.asarray(left - np.clip(share, -_WARMEST, _WARMEST)[:, None] * warm)

    def clock_errors(self, rows: Complexes) -> Floats:
        """[rows, buses] The radians by which each meter is best turned back, against most of the others."""
        volts, n = rows[:, : rows.shape[1] // 2], rows.shape[1] // 2
        angles = np.angle(volts)
        for _ in range(_TURNING_STEPS):
            turned = rows * np.tile(np.exp(-1j * angles), 2)
            left = as_real(turned @ self.relations)[..., None]
            angles[:, 1:] += (np.linalg.pinv(self._turning(turned)[:, 1:].mT) @ left)[..., 0]
        angles = np.angle(np.exp(1j * angles) / np.exp(1j * angles).sum(axis=1, keepdims=True))
        return np.asarray(angles - np.sort(angles, axis=1)[:, [n // 2]])

    def _turning(self, rows: Complexes) -> Floats:
        """[rows, buses, 2 k] What a radian of each meter's clock would leave."""
        by_meter = np.sum(
            (1j * rows[..., None] * self.relations).reshape(
                len(rows), 2, len(self.relations) // 2, self.relations.shape[1]
            ),
            axis=1,
        )
        return np.concatenate([by_meter.real, by_meter.imag], axis=2)

    def leverage(self, rows: Complexes) -> Floats:
        """[rows]"""
        if self.blind is None:
            return leverage(rows, self.influence, self.timing)
        return leverage(self.retimed(rows), self.influence, None)

    def misfit(self, rows: Complexes) -> Misfit:
        left = self.left(rows) / np.sqrt(1 + self.leverage(rows))[:, None]
        spread, single = np.mean(np.abs(left) ** 2, axis=1), np.abs(left @ self._channels).max(axis=1) ** 2
        return Misfit(
            spread, np.maximum(spread / self._limit, single / _SINGLE_LIMIT) / (1 + 30 / self.freedom)
        )

    def culprits(self, rows: Complexes) -> list[int]:
        """The few buses whose two channels explain the most."""
        left, n = self.retimed(rows) @ self.relations, len(self.relations) // 2
        bases = np.linalg.qr(np.stack([self._channels[:, :n].T, self._channels[:, n:].T], axis=-1))[0]
        return list(np.argsort(-np.sum(np.abs(left @ bases) ** 2, axis=(1, 2)))[:_CULPRITS].tolist())

    def errors(self, rows: Complexes, channels: Flags) -> Complexes:
        """[rows, channels] What those channels would have to lose for the rows to fit."""
        return np.asarray(
            self.retimed(rows) @ self.relations @ np.linalg.pinv(self.relations[channels.ravel()])
        )

    @cached_property
    def _channels(self) -> Complexes:
        """[k, 2 buses] The unit vector along which an error of each shows."""
        return np.asarray(self.relations.conj().T / (np.linalg.norm(self.relations, axis=1) + 1e-300))

    @cached_property
    def _limit(self) -> float:
        equations = 2 * self.relations.shape[1]
        return max(_ALLOWANCE * float(chdtri(equations, _FALSE_ALARM)) / equations, _LEAST_LIMIT)


def leverage(rows: Complexes, influence: Complexes, timing: Timing | None) -> Floats:
    """[rows] By how much the variance of each is raised, for being unlike those that made the reference."""
    own = np.sum(np.abs((timing.retimed(rows, None) if timing else rows) @ influence) ** 2, axis=1)
    return np.asarray(np.maximum(own, timing.leverage(rows) if timing else 0))
