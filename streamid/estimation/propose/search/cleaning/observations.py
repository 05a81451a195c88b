"""The summary and the sensors' noise, in the form that the likelihood needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamid.arrays import Array, Complexes, Device, Flags, Floats, Integers, namespace, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples, total_covariance
from streamid.compute.linalg import triangular_factor
from streamid.config.sensors import Channels
from streamid.estimation.solver.algebra import as_complex, as_real
from streamid.window.summary import Summary, tabulate

_RATING_OVER_RMS = 25
"""The rating of a current sensor that has none stated, over its root mean square current.

The ratio is generous, because overstating a current's noise costs little, while understating it invents
shunts.
"""
_MIN_RATING_AMPERES = 1e-3
_LOADED_VARIANCE_RATIO = 25
"""A bus is loaded where its current's variance is this many times that of its noise."""


@dataclass(frozen=True)
class Noise:
    """The noise of one frame, as a sum of independent patterns."""

    per_channel: Complexes
    """[2, 2, buses] On the host: the two patterns that each voltage, and each current, has to itself."""
    device: Device
    shared: Array | None = None
    """[k, 2 buses] Complex, on the device: patterns that span several voltages and currents."""
    by_row: Array | None = None
    """[rows, 2, 3, buses] Each row's noise, as `channel_roots` gives it.

    If it is given, `per_channel` is the mean over the rows.
    """

    @classmethod
    def independent(cls, covariance: Floats, device: Device) -> "Noise":
        """Return the noise of independent channels.

        `covariance` [2, buses, 3] holds var(re), cov(re, im) and var(im), of the voltages and of the
        currents.
        """
        a, b, c = channel_roots(covariance).swapaxes(0, 1)
        return cls(np.stack([a + 1j * b, 1j * c], axis=1), device)

    def plus(self, channels: Complexes) -> "Noise":
        """Return the noise with these patterns [k, 2 buses] of voltages and currents added."""
        if not len(channels):
            return self
        more = self.device.put(channels.astype(np.complex128))
        return Noise(
            self.per_channel,
            self.device,
            more if self.shared is None else self.device.xp.concat([self.shared, more]),
        )

    def times(self, factors: Complexes) -> "Noise":
        """Return the noise that the channels have after they are multiplied by the factors [2, buses]."""
        shared = None if self.shared is None else self.shared * self.device.put(factors.ravel())
        return Noise(self.per_channel * factors[:, None], self.device, shared)

    def among(self, buses: Integers) -> "Noise":
        xp, put, both = self.device.xp, self.device.put, np.r_[buses, self.per_channel.shape[2] + buses]
        shared = None if self.shared is None else xp.take(self.shared, put(both), axis=1)
        by_row = None if self.by_row is None else xp.take(self.by_row, put(buses), axis=3)
        return Noise(self.per_channel[..., buses], self.device, shared, by_row)

    @property
    def voltage(self) -> Array:
        """[any, 2 buses] On the device: a root U of the voltages' covariance UᵀU, laid out as [re, im]."""
        root, n = self._independent_root(VOLTAGE), self.per_channel.shape[2]
        return root if self.shared is None else self.device.xp.concat([root, as_real(self.shared[:, :n])])

    @property
    def current(self) -> Array:
        """[any, 2 buses] A root like `voltage`, for the currents' noise apart from `coupled`."""
        return self._independent_root(CURRENT)

    @property
    def coupled(self) -> Array | None:
        """The part of the currents' noise that goes with each row of `voltage`."""
        if self.shared is None:
            return None
        xp, n = self.device.xp, self.per_channel.shape[2]
        return xp.concat([xp.zeros_like(self._independent_root(VOLTAGE)), as_real(self.shared[:, n:])])

    def _independent_root(self, kind: int) -> Array:
        n = self.per_channel.shape[2]
        root, buses = np.zeros((2, n, 2, n)), np.arange(n)
        root[:, buses, 0, buses], root[:, buses, 1, buses] = (
            self.per_channel[kind].real,
            self.per_channel[kind].imag,
        )
        return self.device.put(root.reshape(2 * n, 2 * n)[: 2 * n * self.per_channel[kind].any()])


def channel_roots(covariance: Floats) -> Floats:
    """Return [..., 3, buses] a, b and c of the root [a b; 0 c] of each covariance [..., buses, 3]."""
    # An idle sensor whose angle never moves has noise in one direction only.
    floor = 1e-6 * (covariance[..., 0] + covariance[..., 2])
    first = np.sqrt(covariance[..., 0] + floor)
    cross = covariance[..., 1] / first
    return np.stack([first, cross, np.sqrt(covariance[..., 2] + floor - cross**2)], axis=-2)


@dataclass(frozen=True)
class Levels:
    """How large the feeder's signals and their noise are, on the host."""

    samples: int
    frames: float
    rating: Floats
    """[2, buses] The sensors' ratings, as stated or else guessed."""
    covariance: Floats
    """[voltage or current, buses, 3] The noise of one PMU reading: the variance of its real part, the
    covariance of its two parts, and the variance of its imaginary part."""
    mean: Complexes
    """[2, buses] The mean voltages and currents."""
    rms_voltage: Floats
    rms_current: Floats
    varies: Flags
    """[buses] Whether the current varies by more than its noise."""
    unsure_current: float = 0.0
    """The amperes by which the current transformers' errors may have moved the sum of the mean currents."""

    @property
    def nominal_volts(self) -> float:
        return float(self.rating[VOLTAGE, 0])

    @cached_property
    def noise_variance(self) -> Floats:
        """[2, buses] The variance of each channel's noise, of its real and imaginary parts together."""
        return self.covariance[..., 0] + self.covariance[..., 2]

    @property
    def total_shunt(self) -> float:
        """The rough total of the shunts in siemens, from the sum of the mean currents and its noise."""
        noise = np.sqrt(self.noise_variance[CURRENT].sum() / self.frames) + self.unsure_current
        return float(abs(self.mean[CURRENT].sum()) + noise) / float(self.rms_voltage.max())

    @property
    def active_current(self) -> Floats:
        """[buses] The part of the mean current that is in phase with the voltage."""
        return np.asarray((self.mean[CURRENT] * np.exp(-1j * np.angle(self.mean[VOLTAGE]))).real)

    @property
    def idle(self) -> Flags:
        """[buses] Whether the current is nothing but noise."""
        steady = np.abs(self.mean[CURRENT]) ** 2 > _LOADED_VARIANCE_RATIO * self.noise_variance[CURRENT]
        return np.asarray(~(self.varies | steady))

    def loaded_buses(self, sources: Integers) -> Integers:
        return np.setdiff1d(np.flatnonzero(self.varies), sources)


@dataclass(frozen=True)
class Observations:
    """Rows that obey I = Y V apart from noise, on the device. Each row has the noise of one frame."""

    constant: Array
    """[rows, 1] The summary's column of ones, after its QR factorisation. Only its first row is not zero."""
    potential: Array
    """[rows, buses + 1] Each node's voltage less the mean voltage of the buses. Ground comes last.

    The voltage across a line is then a difference of small numbers, and survives being squared.
    """
    current: Array
    """[rows, buses]"""
    noise: Noise
    independent_rows: int
    """How many rows of independent noise the rows stand for. In a plain summary, one for each sample."""
    levels: Levels
    drifts: bool = False
    """Whether the noise is raised to allow for errors that do not average out."""
    service: Floats | None = None
    """[branches] The weight of each branch in these rows: 1, 0 or −1. None stands for 1 throughout."""
    unknown_angles: int = 0
    """How many clocks' angles have so much noise that they say nothing."""

    @classmethod
    def of(cls, summary: Summary, channels: Channels) -> "Observations":
        """Return the observations for the summary of one phase, or of one sequence."""
        rows, xp = summary.rows, namespace(summary.rows)
        voltage, current = _phasors(rows[:, 1:])
        frames = float(rows[0, 0]) ** 2
        volts, amperes = (np.sqrt(_energy(phasors) / frames) for phasors in (voltage, current))
        guessed = np.stack([np.full(len(volts), volts.max()), np.maximum(amperes, np.median(amperes))])
        guessed[CURRENT] = np.maximum(_RATING_OVER_RMS * guessed[CURRENT], _MIN_RATING_AMPERES)
        rating = np.where(np.isnan(channels.rating), guessed, channels.rating)
        covariance = total_covariance(summary.covariance, channels.weights(rating))
        variation = frames * amperes**2 - np.abs(to_host(current[0, :])) ** 2
        levels = Levels(
            samples=summary.samples,
            frames=frames,
            rating=rating,
            covariance=covariance,
            mean=np.stack([to_host(voltage[0, :]), to_host(current[0, :])]) / float(rows[0, 0]),
            rms_voltage=volts,
            rms_current=amperes,
            varies=variation
            > _LOADED_VARIANCE_RATIO * summary.samples * covariance[CURRENT, :, ::2].sum(axis=1),
        )
        noise = Noise.independent(covariance, Device.of(rows))
        constant = xp.astype(rows[:, :1], xp.complex128)
        return cls(constant, as_potential(voltage), current, noise, summary.samples, levels)

    @property
    def buses(self) -> int:
        return int(self.current.shape[1])

    @property
    def equations(self) -> int:
        """How many real equations I = Y V makes of the rows."""
        return (2 * self.buses - self.unknown_angles) * self.independent_rows

    @cached_property
    def device(self) -> Device:
        return Device.of(self.current)

    @property
    def voltage(self) -> Array:
        return self.potential[:, :-1] - self.potential[:, -1:]

    @property
    def table(self) -> Array:
        """[rows, 4 buses + 1] The rows as real numbers, with the columns of a summary."""
        xp = self.device.xp
        return xp.concat([xp.real(self.constant), as_real(self.voltage), as_real(self.current)], axis=1)

    @property
    def channels(self) -> Array:
        """[rows, 2 buses] The voltages and then the currents."""
        return self.device.xp.concat([self.voltage, self.current], axis=1)

    def calibrated(self, factors: Complexes | None) -> "Observations":
        """Return the observations with each channel, and its noise, multiplied by its factor [2, buses]."""
        if factors is None:
            return self
        volts, amperes = map(self.device.put, factors)
        return replace(
            self,
            potential=as_potential(self.voltage * volts),
            current=self.current * amperes,
            noise=self.noise.times(factors),
        )

    def with_noise(self, patterns: Complexes) -> "Observations":
        """Return the observations with these patterns [k, 2 buses] added to their noise."""
        return replace(self, noise=self.noise.plus(patterns))

    def with_means_unsure(self, by: float) -> "Observations":
        """Return the observations with the means made no surer than the share `by` of the voltage."""
        levels = self.levels
        sigma = np.sqrt(np.median(levels.noise_variance[VOLTAGE]) / levels.frames) / levels.nominal_volts
        if sigma > by or not complex(self.constant[0, 0]):
            return self
        table = self.table
        table[0, :] *= float(sigma / by)
        return self.with_table(table, self.independent_rows)

    def currents_of(self, buses: Integers) -> Array:
        """Return [rows, 2 buses] the real and the imaginary parts of these buses' currents."""
        return as_real(self.device.xp.take(self.current, self.device.put(buses), axis=1))

    def causes(self, sources: Integers) -> Array:
        """Return [rows, k] real columns on which the potentials depend linearly, whatever the lines are."""
        xp, loads = self.device.xp, self.currents_of(self.levels.loaded_buses(sources[:1]))
        return xp.concat([xp.real(self.constant), as_real(self.potential[:, -1:]), loads], axis=1)

    def with_table(self, table: Array, independent_rows: int) -> "Observations":
        xp = self.device.xp
        voltage, current = _phasors(table[:, 1:])
        return replace(
            self,
            constant=xp.astype(table[:, :1], xp.complex128),
            potential=as_potential(voltage),
            current=current,
            independent_rows=independent_rows,
        )

    def sample_by_sample(self, samples: Samples, channels: Channels) -> "Observations":
        """Return the samples that were summarised, with a row for each sample and that sample's noise."""
        by_cause = samples.frames[:, None, None, None, None] * samples.covariance
        roots = channel_roots(total_covariance(by_cause, channels.weights(self.levels.rating)))
        rows = self.with_table(tabulate(samples, self.device), len(samples))
        return replace(rows, noise=replace(self.noise, by_row=self.device.put(roots)))

    def among(self, buses: Integers) -> "Observations":
        """Return these buses' observations, which obey the Kron-reduced Y if no other bus takes current."""
        xp, levels, chosen = self.device.xp, self.levels, self.device.put(buses)
        return replace(
            self,
            potential=as_potential(xp.take(self.voltage, chosen, axis=1)),
            current=xp.take(self.current, chosen, axis=1),
            noise=self.noise.among(buses),
            levels=replace(
                levels,
                rating=levels.rating[:, buses],
                covariance=levels.covariance[:, buses],
                mean=levels.mean[:, buses],
                rms_voltage=levels.rms_voltage[buses],
                rms_current=levels.rms_current[buses],
                varies=levels.varies[buses],
            ),
        )

    def gathered(self, owner: Integers) -> "Observations":
        """Return the observations with each bus's current added to the current of its `owner` [buses].

        Only the buses that own themselves are kept.
        """
        kept = np.unique(owner)
        subset, summing = self.among(kept), (owner[:, None] == kept).astype(np.complex128)
        current, levels = self.current @ self.device.put(summing), subset.levels
        covariance = np.stack([levels.covariance[VOLTAGE], summing.real.T @ self.levels.covariance[CURRENT]])
        noise = Noise.independent(covariance, self.device)
        if self.noise.shared is not None:
            volts, amperes = np.hsplit(to_host(self.noise.shared), 2)
            noise = noise.plus(np.hstack([volts[:, kept], amperes @ summing]))
        levels = replace(
            levels,
            covariance=covariance,
            mean=np.stack([levels.mean[VOLTAGE], self.levels.mean[CURRENT] @ summing]),
            rms_current=self.levels.rms_current @ summing.real,
            varies=self.levels.varies @ summing.real > 0,
        )
        return replace(subset, current=current, noise=noise, levels=levels).compressed()

    def without_common_voltage(self) -> "Observations":
        """Return the observations without their means, and without all that follows the common voltage.

        That removes most of the effect of shunts and gains.
        """
        xp, table = self.device.xp, (centred := self.centred()).table
        common = xp.real(centred.potential[:, -1:])
        table -= common @ (common.T @ table) / (xp.sum(common**2) + 1e-300)
        return centred.with_table(table, max(centred.independent_rows - 1, 1))

    def compressed(self) -> "Observations":
        """Return equivalent observations in no more rows than there are columns."""
        return self.with_table(triangular_factor(self.table), self.independent_rows)

    def centred(self) -> "Observations":
        """Return the observations without their means."""
        if not complex(self.constant[0, 0]):
            return self
        table = self.table
        table[0, :] = 0
        return self.with_table(table, max(self.independent_rows - 1, 1))

    def projected_on_currents(self) -> "Observations":
        """Return the rows projected on the currents, the common voltage and the constant.

        The projection keeps nearly all of the signal, with the noise of a few rows only.
        """
        xp, table = self.device.xp, self.table
        loads = self.currents_of(np.flatnonzero(self.levels.varies))
        instruments = xp.concat([table[:, :1], as_real(self.potential[:, -1:]), loads], axis=1)
        count = instruments.shape[1]
        if count >= min(self.independent_rows, table.shape[0]):
            return self
        return self.with_table(
            triangular_factor(xp.concat([instruments, table], axis=1))[:count, count:], count
        )


def _phasors(columns: Array) -> tuple[Array, Array]:
    half = columns.shape[1] // 2
    return as_complex(columns[:, :half]), as_complex(columns[:, half:])


def as_potential(voltage: Array) -> Array:
    """Return [rows, buses + 1] the voltages [rows, buses] in the form of `Observations.potential`."""
    xp = namespace(voltage)
    common = xp.sum(voltage, axis=1, keepdims=True) / voltage.shape[1]
    return xp.concat([voltage - common, -common], axis=1)


def _energy(columns: Array) -> Floats:
    xp = namespace(columns)
    return to_host(xp.sum(xp.abs(columns) ** 2, axis=0))
