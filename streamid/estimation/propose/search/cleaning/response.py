"""How the feeder responds to its loads, by a regression that assumes no topology.

Whatever the lines, the shunts and the sensors' gains, n buses obey n linear relations: the currents of all
buses but the source, and one voltage, give the other voltages and the source's current. The residuals of
these relations are noise, or a change in the grid. They cannot come from a wrong topology, since the
regression assumes none.

Channels are laid out as the n voltages and then the n currents.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Complexes, Device, Floats, Integers, to_host
from streamid.compute.linalg import invert_triangular, orthonormalised

MIN_DEGREES_OF_FREEDOM = 10
"""A regression of the voltages on the currents uses up one sample for each bus. It takes this many more
samples to estimate the noise from the regression's residuals."""
_MAX_USEFUL_SIGMA = 2e-3
_RIDGE = 1e-11
"""The ridge keeps the regression solvable if a channel is exactly zero, or noiseless and constant."""


class Gains(NamedTuple):
    """The sensors' gains: each channel's measured value over its true value.

    The gains are known only up to one factor on all voltages and one factor on all currents.
    """

    value: Complexes
    """[2, buses] The gains of the voltages and of the currents."""
    doubt: Floats
    """[2, buses] The standard deviation of each gain."""

    by_shunts: float
    """How far the feeder's shunts could have moved each gain."""
    scatter: float
    """The median distance of the currents' gains from 1, over the distance that noise would give."""

    def trusted(self) -> Complexes:
        """Return [2, buses] the gains, with 1 in place of each gain that is too uncertain to be of use."""
        return np.asarray(np.where(self.doubt < _MAX_USEFUL_SIGMA, self.value, 1))


@dataclass(frozen=True)
class Response:
    """The regression of the voltages and the source's current on the other currents and the mean voltage."""

    source: int
    relations: Complexes
    """[2 buses, buses] The matrix that turns a row of channels into its residuals, which should be noise.

    Each column is the relation for one bus's voltage, and the last is for the source's current. One voltage
    has no column, since it follows from the other voltages and their weighted mean.
    """
    influence: Complexes
    """[2 buses, buses] The squared norm of a row of channels times this matrix is the row's leverage."""
    coefficients: Complexes
    """[buses, buses] Each voltage's (column) coefficient on each current (row).

    The source's row holds the coefficients on the mean voltage instead.
    """
    left: Complexes
    """[rows, buses] The residuals of the rows."""
    samples: int
    sizes: Floats
    """[2] The root mean square of a row, in the largest voltage and in the largest current."""
    roundness: float
    """The share by which fitting complex coefficients has evened out the noise of magnitude and angle."""

    @classmethod
    def of(cls, channels: Array, samples: int, source: int) -> "Response":
        """Return the regression on rows [rows, 2 buses] that stand for that many samples.

        The rows may be on any device, and each row has the noise of one frame.
        """
        device, n = Device.of(channels), channels.shape[1] // 2
        xp, voltage, current = device.xp, channels[:, :n], channels[:, n:]
        mean = _steady_mean(to_host(voltage))
        common = voltage @ device.put(mean[:, None] + 0j)
        regressors = xp.concat([current[:, :source], common, current[:, source:][:, 1:]], axis=1)
        targets = xp.concat([voltage - common, current[:, source : source + 1]], axis=1)

        norms = to_host(xp.linalg.vector_norm(regressors, axis=0))
        ridge = np.diag(_RIDGE * np.maximum(norms, np.median(norms)) + 1e-100 + 0j)
        basis, upper = orthonormalised(xp.concat([regressors, device.put(ridge)]))
        inverse, basis = invert_triangular(upper), basis[:-n, :]
        fitted = inverse @ (xp.conj(basis).T @ targets)
        left, fitted = to_host(targets - regressors @ fitted), to_host(fitted)
        mixed = n - float(xp.linalg.vector_norm(basis.T @ basis)) ** 2

        def by_channel(by_regressor: Complexes) -> Complexes:
            rows = np.vstack([np.outer(mean, by_regressor[source]), by_regressor])
            rows[n + source] = 0
            return rows

        effects = np.zeros((2 * n, n + 1))
        effects[:n, :n], effects[n + source, n] = np.eye(n) - mean[:, None], 1
        sizes = to_host(xp.linalg.vector_norm(channels, axis=0)).reshape(2, n).max(axis=1)
        return cls(
            source=source,
            relations=np.delete(effects - by_channel(fitted), mean.argmax(), axis=1),
            influence=by_channel(to_host(inverse)),
            coefficients=fitted[:, :n],
            left=np.delete(left, mean.argmax(), axis=1),
            samples=samples,
            sizes=sizes / np.sqrt(samples),
            roundness=float(np.clip(mixed / max(samples - n, 1), 0, 1)),
        )

    @property
    def buses(self) -> int:
        return len(self.coefficients)

    @property
    def freedom(self) -> int:
        return self.samples - self.buses

    def as_channels(self, left: Complexes) -> Complexes:
        """Return [k, 2 buses] the smallest errors that would cause the residuals `left` [k, buses].

        Only the voltages and the source's current are given errors.
        """
        errors = np.zeros((len(left), 2 * self.buses), dtype=np.complex128)
        if len(left):
            errors[:, self._effects] = left @ self._to_effects
        return errors

    @property
    def _effects(self) -> Integers:
        return np.append(np.arange(self.buses), self.buses + self.source)

    @cached_property
    def _to_effects(self) -> Complexes:
        return np.asarray(np.linalg.pinv(self.relations[self._effects]))

    @cached_property
    def gains(self) -> Gains:
        """The sensors' gains, as the regression shows them.

        They follow from two facts: without load all voltages are equal, and the currents sum to zero. Shunts
        upset both of those facts.
        """
        n, source = self.buses, self.source
        variance = np.sum(np.abs(self.left) ** 2, axis=0) / max(self.freedom, 1)
        reach = np.sum(np.abs(self.influence) ** 2, axis=1)
        chance = np.sqrt(variance[-1] * reach[n:])
        # A current that is mostly noise gets a coefficient too near zero, by this much at most.
        current_doubt = chance + self.samples * chance**2
        summing = self.relations[n:, -1]
        value = np.stack([1 + self.coefficients[source], 1 / np.where(summing == 0, 1, summing)])
        voltage_doubt = np.sqrt(np.median(variance[:-1]) * reach[:n].sum() * np.count_nonzero(reach[:n]))
        ohms = np.abs(self.coefficients[(current_doubt < _MAX_USEFUL_SIGMA) & (np.arange(n) != source)]).max(
            initial=0
        )
        by_shunts = 3 * ohms * abs(self.relations[:n, -1].sum())
        scatter = float(np.median(np.abs(summing - 1) / (chance + 1e-100)))
        return Gains(value, np.stack([np.full(n, voltage_doubt), current_doubt]), float(by_shunts), scatter)


def _steady_mean(voltage: Complexes) -> Floats:
    """Return [buses] weights of sum 1 on the half of the voltages that stray least.

    A faulty voltage then gets no weight.
    """
    middle = np.median(voltage.real, axis=1) + 1j * np.median(voltage.imag, axis=1)
    energy = np.vdot(middle, middle).real or 1.0
    straying = np.linalg.norm(voltage - np.outer(middle, middle.conj() @ voltage) / energy, axis=0)
    chosen = straying <= np.median(straying)
    return np.asarray(chosen / np.count_nonzero(chosen))
