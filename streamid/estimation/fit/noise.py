"""The noise of the residuals in each band, and the weights that follow from it.

Three things add to a residual: each channel's noise along its phasor and across it, each unmetered load's
departure from its share, and whatever else is left, such as a drift. The first two are patterns whose
variances are learned. The third is learned as the few directions in which the residuals still exceed them.

In the fast band the noise is learned from what the inputs do not explain of the residuals. That is the same
whatever the circuit's values, so this noise cannot hide a wrong one. A slower band keeps the sensors' noise
of the band before it, unless it clearly has more.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Complexes, Flags, Floats
from streamid.averaging.samples import ANGLE, CURRENT, MAGNITUDE, VOLTAGE
from streamid.estimate import SAME_LEVEL
from streamid.estimation.fit.predictor import Predictor
from streamid.estimation.solver.algebra import as_complex, as_real, inverse_root
from streamid.estimation.solver.budget import spend
from streamid.estimation.solver.variances import Patterns, excess_noise, learn_variances
from streamid.metering.meters import Metering

_RATING_OVER_RMS = 4
"""For a current sensor whose rating is not stated."""
_FINEST = 3e-8
"""Of a rating, in one sample. Below it, what is left is rounding."""
_ANY_MOVE = 0.03
"""The standard deviation that is allowed for a tap, or for a clock in radians. It leaves them
without weight."""
_LEFT_OF_A_MOVE = 2e-4
"""Of the feeder's current, and in radians: what may stay unexplained of the taps' moves in a slow row."""
_RIGID = 0.2
"""The share by which the charging on record may be wrong in each phase."""
_STRAY = 1e-5
"""Of the feeder's current. So much may find its way to earth behind a winding that has none."""
LOAD_ANGLE = np.exp(-0.3j)
"""Of a usual load's current against its voltage."""
_FIRST_STEPS, _LATER_STEPS = 8, 3


@dataclass(frozen=True, eq=False)
class SensorNoise:
    """What is expected of each channel before the fit. Arrays are [channels, along or across its phasor]."""

    expected: Floats
    """The variance of one frame, as stated or as is usual."""
    start: Floats
    """Likewise, as the proposer has learned it."""
    least: Floats
    is_stated: Flags
    rating: Floats
    """[channels] Volts or amperes, as stated or guessed."""

    @classmethod
    def of(
        cls, metering: Metering, covariance: Floats, mean: Complexes, rms: Floats, frames: float
    ) -> "SensorNoise":
        """`covariance` is that of the samples, as in a `Summary`. `mean` and `rms` are of the channels."""
        sensors = metering.sensors
        factors = metering.of_channels(metering.factors)
        own = (metering.kind, metering.pmu)
        volts = np.zeros(len(metering.meters))
        np.maximum.at(volts, metering.meter, rms * (metering.kind == VOLTAGE))
        volts, is_current = np.maximum(volts[metering.meter], 1e-9), metering.kind == CURRENT
        power = np.zeros(len(metering.meters))
        np.maximum.at(power, metering.meter, rms * volts * is_current)
        power = np.maximum(power, np.median(power[power > 0]) / 10 if power.any() else 1e-3)[metering.meter]
        stated = sensors.rating[own] * np.abs(factors)
        guessed = np.where(is_current, _RATING_OVER_RMS * power / volts, volts)
        # The nominal voltage is the rating only of the sensors at that level.
        is_rated = ~np.isnan(stated) & (is_current | (np.abs(np.log(stated / volts)) < SAME_LEVEL))
        rating = np.where(is_rated, stated, guessed)

        along, cross, across = np.moveaxis(covariance[metering.sample_row, metering.pmu], -1, 0)
        turn = np.exp(-2j * np.angle(mean / factors))[:, None]
        size, skew = (along + across) / 2, (((along - across) / 2 + 1j * cross) * turn).real
        by_cause = np.stack([size + skew, size - skew], axis=1).clip(0)
        by_cause *= np.column_stack([(sensors.magnitude_sigma[own] * rating) ** 2, np.abs(factors) ** 2])[
            :, None
        ]
        least = np.outer((_FINEST * rating) ** 2 * frames, [1, 1])
        learned = (sensors.learned * np.ones(sensors.stated.shape))[own][:, None]
        expected, start = (np.maximum(np.sum(by_cause * own, axis=2), least) for own in (1.0, learned))
        return cls(expected, start, least, sensors.stated[own], rating)

    @classmethod
    def as_stated(cls, metering: Metering, mean: Complexes, frames: float) -> Floats:
        """Return [channels, 2] the expected variances of channels that stay at these means."""
        covariance = np.zeros((6, len(metering.own_clocks), 2, 3))
        turn = np.exp(2j * np.angle(mean))
        across = np.abs(mean * metering.sensors.angle_sigma[metering.kind, metering.pmu]) ** 2
        for cause, size, skew in ((MAGNITUDE, 1, turn), (ANGLE, across, -across * turn)):
            covariance[metering.sample_row, metering.pmu, cause] = (
                np.column_stack([size + skew.real, skew.imag, size - skew.real]) / 2
            )
        return cls.of(metering, covariance, mean, np.abs(mean), frames).expected


@dataclass(frozen=True, eq=False)
class BandNoise:
    """The variances of one row of a band."""

    sensors: Floats
    """[channels, 2] Along each phasor, and across it."""
    loads: Floats
    """[loads of the proposal, 2] In square amperes, along each one's usual current and across it."""
    drift: Complexes
    """[patterns, channels] Further independent patterns, each at its standard deviation."""
    samples: float = 1.0
    """How many samples a row adds up, all with the same sign. It is 1 but for the mean."""
    is_pinned: bool = False
    """Whether the clocks and the taps are held at zero in these rows, and not left free."""
    spans_tap_moves: bool = False
    """Whether these rows compare long stretches at different taps. The fit does not learn from how a tap
    changes the current, so its small errors add up in such rows."""


class Weight(NamedTuple):
    """How the residuals of a band count."""

    root: Array
    """[2 outputs, 2 outputs] R, where R Rᵀ is the inverse of their covariance."""
    correction: Array
    """[2 outputs, inputs] The likeliest noise in each input, for a unit of each whitened residual."""
    equations: int
    """How many of the residuals say anything."""
    log_determinant: float
    """Of the covariance."""


class NoisePatterns:
    """What each source of noise does to the residuals of one epoch."""

    def __init__(self, predictor: Predictor, frames: float) -> None:
        """`frames` is the number of frames in a usual sample."""
        self._predictor, self._frames, tableau = predictor, frames, predictor.tableau
        self._put, channels = predictor.device.put, len(predictor.mean)
        self._units = np.exp(1j * np.angle(predictor.mean))
        of_loads = np.exp(1j * np.angle(predictor.mean_state[[*map(tableau.node_of_load, tableau.loads)]]))
        self._of_channels = predictor.to_residuals[:channels]
        self._of_loads = predictor.response.of_loads * (of_loads * LOAD_ANGLE)[:, None]
        self._is_free = np.array([load.is_free for load in tableau.loads], dtype=np.bool_)
        self._numbers = tableau.load_numbers[~self._is_free]
        both = np.vstack([self._of_channels * self._units[:, None], self._of_loads[~self._is_free]])
        self._rows = self._put(as_real(np.stack([both, 1j * both], axis=1).reshape(2 * len(both), -1)))

    def covariance(self, noise: BandNoise) -> Array:
        """Return the covariance of a row's residuals."""
        return self._patterns(noise).covariance(self._variances(noise))

    def of_sensors(self, noise: BandNoise) -> Array:
        """Return the part of that covariance which the sensors' white noise makes."""
        rows = self._rows[: noise.sensors.size, :] * self._put(np.sqrt(noise.sensors).reshape(-1, 1))
        return rows.T @ rows

    def of_one_sample(self, noise: BandNoise) -> Array:
        """Return the covariance of a sample's residuals without its clocks and taps, or None
        if it has none."""
        has_any = len(self._predictor.free_directions) > 0
        return self.covariance(replace(noise, is_pinned=True)) / self._frames if has_any else None

    def weight(self, noise: BandNoise) -> Weight:
        """Return the weight of rows that have this noise."""
        predictor, xp = self._predictor, self._predictor.device.xp
        root, inputs = inverse_root(self.covariance(noise)), predictor.input_channels
        chosen = (2 * inputs[:, None] + np.arange(2)).ravel()
        spend(2 * len(chosen) * root.shape[0] ** 2)
        ways = xp.astype(xp.take(self._rows, self._put(chosen), axis=0) @ root, xp.complex128)
        ways *= self._put((noise.sensors[inputs] * self._units[inputs, None] * [1, 1j]).reshape(-1, 1))
        unread = self._put(np.zeros((len(predictor.inputs) - len(inputs), root.shape[0]), np.complex128))
        free_loads = max(int(self._is_free.sum()) - 1, 0)
        free = len(predictor.free_directions) * (not noise.is_pinned) + 2 * free_loads
        log_determinant = -2 * float(xp.sum(xp.log(xp.abs(xp.linalg.diagonal(root)) + 1e-300)))
        correction = xp.concat([ways[0::2, :] + ways[1::2, :], unread]).T
        return Weight(root, correction, max(root.shape[0] - free, 1), log_determinant)

    def of_all_loads(self, amperes: Floats) -> Complexes:
        """Return the patterns [2, channels] of the proposal's loads all moving together, by these amperes."""
        pattern = amperes[self._numbers] @ self._of_loads[~self._is_free]
        return self._predictor.in_channels(np.array([pattern, 1j * pattern]))

    def of_rigid_shunts(self) -> Complexes:
        """Return the patterns [any, channels] of the steady currents that shunts with too few
        parameters may lack."""
        tableau, response = self._predictor.tableau, self._predictor.response
        amperes = np.zeros(tableau.nodes)
        for part, (nodes, *_) in zip(tableau.proposal.parts, tableau.terminals, strict=True):
            if part.is_shunt and len(part.sigma) < len(part.basis):
                amperes[nodes] += _RIGID * (np.abs(part.mean).max() + part.sigma.sum()) * tableau.volts[nodes]
        # Such a shunt may be on either side of a meter at its bus.
        at_meters = amperes[tableau.node_of_channel] * (self._predictor.metering.kind == CURRENT)
        of_nodes = self._predictor.in_channels(
            amperes[amperes > 0, None] * response.residuals[: tableau.nodes][amperes > 0]
        )
        patterns = np.vstack([of_nodes, np.diag(at_meters)[at_meters > 0]])
        return np.vstack([patterns, 1j * patterns])

    def learned(
        self,
        start: BandNoise,
        expected: BandNoise,
        least: Floats,
        is_kept: Flags,
        left: Array,
        freedom: float,
        is_first: bool,
    ) -> BandNoise:
        """Learn a band's noise from its rows `left`, which have so many degrees of `freedom`.

        The variances of the sensors in `is_kept` [channels, 2] stay as `expected` unless the
        rows clearly differ.
        """
        count, plain = start.sensors.size, replace(start, drift=expected.drift)
        variances = self._variances(expected)
        patterns = self._patterns(plain)._replace(
            expected=variances,
            least=np.r_[least.ravel(), 1e-6 * variances[count:]],
            is_stated=np.pad(is_kept.ravel(), (0, len(variances) - count)),
        )
        steps = _FIRST_STEPS if is_first else _LATER_STEPS
        found = learn_variances(patterns, self._variances(start), left, freedom, steps)
        loads = expected.loads.copy()
        loads[self._numbers] = found[count:].reshape(-1, 2)
        plain = replace(plain, sensors=found[:count].reshape(-1, 2), loads=loads)
        return replace(plain, drift=np.vstack([plain.drift, self.excess(plain, left, freedom)]))

    def excess(self, noise: BandNoise, left: Array, freedom: float) -> Complexes:
        """Return the patterns [any, channels] in which these rows exceed that noise by more than chance."""
        return self._predictor.in_channels(as_complex(excess_noise(self.covariance(noise), left, freedom)))

    def _variances(self, noise: BandNoise) -> Floats:
        return np.concatenate([noise.sensors.ravel(), noise.loads[self._numbers].ravel()])

    @cached_property
    def _free(self) -> Floats:
        """[any, 2 outputs] The clocks, the taps, the free loads and stray currents, each at
        its standard deviation in a row."""
        predictor, tableau = self._predictor, self._predictor.tableau
        amperes = self._power / tableau.volts[tableau.load_rows[self._is_free], None]
        of_loads = amperes * self._of_loads[self._is_free]
        strays = np.diag(_STRAY * self._power / predictor.output_volts)[predictor.output_channels < 0]
        rows = [
            _ANY_MOVE * predictor.free_directions,
            *(as_real(k * own) for own in (of_loads, strays) for k in (1, 1j)),
        ]
        return np.asarray(np.vstack(rows) * np.sqrt(self._frames))

    @cached_property
    def _left_of_tap_moves(self) -> Floats:
        """[any, 2 outputs] An angle across each regulator and a current into it, at their
        standard deviations."""
        predictor = self._predictor
        effects, volts = predictor.tap_places @ predictor.response.residuals, predictor.tap_volts[:, None]
        angles = 1j * effects[::2] * (predictor.tap_signals[::2] @ predictor.mean_state)[:, None]
        currents = effects[1::2] * self._power / volts
        return np.asarray(
            as_real(np.vstack([angles, currents, 1j * currents])) * _LEFT_OF_A_MOVE * self._frames**0.5
        )

    @cached_property
    def _power(self) -> float:
        """Volt-amperes: the most that any channel reads."""
        predictor, tableau = self._predictor, self._predictor.tableau
        power = np.abs(predictor.mean * tableau.volts[tableau.row_of_channel])
        return float(power[predictor.metering.kind == CURRENT].max(initial=1.0))

    def _patterns(self, noise: BandNoise) -> Patterns:
        free = self._free[len(self._predictor.free_directions) * noise.is_pinned :]
        if noise.spans_tap_moves and not noise.is_pinned:
            free = np.vstack([free, self._left_of_tap_moves])
        fixed = self._put(
            np.vstack([free * np.sqrt(noise.samples), as_real(noise.drift @ self._of_channels)])
        )
        sources = np.r_[2 * self._predictor.metering.kind, np.full(len(self._numbers), 4)]
        kinds = sources[:, None] + np.arange(2)
        variances = self._variances(noise)
        return Patterns(self._rows, variances, 0 * variances, variances < 0, kinds.ravel(), fixed.T @ fixed)
