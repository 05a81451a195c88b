"""The summary and the sensors' noise, in the form that the likelihood needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Array, Complexes, Device, Floats, Integers, namespace, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE, total_covariance
from streamid.config.sensors import Channels
from streamid.window.summary import Summary

_RATING_OVER_RMS = 25
"""For a sensor whose rating is not stated. Generous, because overstating the noise of a current
costs little, while understating it invents shunts."""
_LEAST_RATING = 1e-3
_LOADED = 25
"""A bus is loaded where its current's variance is this many times that of its noise."""


@dataclass(frozen=True)
class Observations:
    """The rows of a summary, on the device. Each has the noise of one frame."""

    constant: Array
    """[rows, 1] What a column of ones has become."""
    potential: Array
    """[rows, buses + 1] Each node's voltage less the mean of the buses'; ground comes last.

    The voltage across a line is then a difference of small numbers, and survives being squared.
    """
    current: Array
    """[rows, buses]"""
    noise: Floats
    """[2, buses, 3] var(re), cov(re, im), var(im) of voltages and of currents."""
    samples: int
    nominal_volts: float

    @classmethod
    def of(cls, summary: Summary, channels: Channels) -> "Observations":
        rows, buses = summary.rows, channels.rating.shape[1]
        xp = namespace(rows)
        parts = [xp.astype(rows[:, 1 + k * buses : 1 + (k + 1) * buses], xp.complex128) for k in range(4)]
        voltage, current = parts[0] + 1j * parts[1], parts[2] + 1j * parts[3]
        common = xp.sum(voltage, axis=1, keepdims=True) / buses

        frames = float(rows[0, 0]) ** 2
        volts, amperes = (np.sqrt(_energy(phasors) / frames) for phasors in (voltage, current))
        guessed = np.stack([np.full(buses, volts.max()), np.maximum(amperes, np.median(amperes))])
        guessed[CURRENT] = np.maximum(_RATING_OVER_RMS * guessed[CURRENT], _LEAST_RATING)
        rating = np.where(np.isnan(channels.rating), guessed, channels.rating)
        return cls(
            constant=xp.astype(rows[:, :1], xp.complex128),
            potential=xp.concat([voltage - common, -common], axis=1),
            current=current,
            noise=total_covariance(summary.covariance, channels.magnitude_sigma * rating),
            samples=summary.samples,
            nominal_volts=float(rating[VOLTAGE, 0]),
        )

    @property
    def buses(self) -> int:
        return int(self.current.shape[1])

    @property
    def equations(self) -> int:
        """How many real equations I = Y V makes of the samples."""
        return 2 * self.buses * self.samples

    @cached_property
    def device(self) -> Device:
        return Device.of(self.current)

    @cached_property
    def rms_current(self) -> Floats:
        return np.sqrt(_energy(self.current) / _energy(self.constant))

    @cached_property
    def mean_potential(self) -> Complexes:
        return to_host(self.potential[0, :] / self.constant[0, 0])

    @cached_property
    def noise_variance(self) -> Floats:
        """[2, buses] Of the real and imaginary parts together."""
        return self.noise[..., 0] + self.noise[..., 2]

    @cached_property
    def total_shunt(self) -> float:
        """Siemens, roughly: the size of what the mean currents, and their noise, sum to."""
        total = self.device.xp.sum(self.current[0, :])
        noise = np.sqrt(self.noise_variance[CURRENT].sum())
        return float((abs(complex(total)) + noise) / abs(complex(self.constant[0, 0])) / self.nominal_volts)

    def loaded_buses(self, source: int) -> Integers:
        """Those, but for the source, whose currents vary by more than noise."""
        variation = _energy(self.current) - np.abs(to_host(self.current[0, :])) ** 2
        loaded = variation > _LOADED * self.samples * self.noise_variance[CURRENT]
        loaded[source] = False
        return np.flatnonzero(loaded)

    @cached_property
    def noise_roots(self) -> tuple[Array, Array]:
        """Matrices U with UᵀU = Σv, and with UᵀU = Σi, on vectors laid out as [re; im]."""
        # An idle sensor whose angle never moves has noise in one direction only.
        floor = 1e-6 * self.noise_variance
        first = np.sqrt(self.noise[..., 0] + floor)
        cross = self.noise[..., 1] / first
        second = np.sqrt(self.noise[..., 2] + floor - cross**2)
        zero = np.zeros((self.buses, self.buses))
        voltage, current = (
            self.device.put(np.block([[np.diag(a), np.diag(b)], [zero, np.diag(c)]]))
            for a, b, c in zip(first, cross, second, strict=True)
        )
        return voltage, current


def _energy(columns: Array) -> Floats:
    xp = namespace(columns)
    return to_host(xp.sum(xp.abs(columns) ** 2, axis=0))
