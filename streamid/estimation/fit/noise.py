"""The noise of the residuals in each band, and the weights that follow from it.

Three things add to a residual: each channel's noise along its phasor and across it, each unmetered load's
departure from its share, and whatever else is left, such as a drift. The first two are patterns whose
variances are learned. The third is learned as the few directions in which the residuals still exceed them.

In the fast band the noise is learned from what the inputs do not explain of the residuals. That part is the
same whatever the circuit's values, so the learned noise cannot hide a wrong value. A slower band keeps the
sensors' noise of the next faster band, unless the slower band clearly has more noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import eye_array

from streamid.arrays import Array, Complexes, Flags, Floats
from streamid.averaging.samples import ANGLE, CURRENT, MAGNITUDE, VOLTAGE
from streamid.estimate import SAME_LEVEL
from streamid.estimation.fit.predictor import Predictor
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.solver.algebra import as_complex, as_real, inverse_root
from streamid.estimation.solver.budget import spend
from streamid.estimation.solver.variances import Patterns, excess_noise, learn_variances
from streamid.metering.meters import Metering

_RATING_OVER_RMS = 4
"""A current sensor whose rating is not stated is taken to be rated at this many times its rms current."""
_MIN_SIGMA_OVER_RATING = 3e-8
"""The floor on the noise of one sample, as a share of the sensor's rating. Below it lies only rounding."""
_FREE_MOVE_SIGMA = 0.03
"""The standard deviation of a tap, or of a clock in radians. It is so wide that they get no weight."""
_TAP_REMAINDER_SIGMA = 2e-4
"""How much of the taps' moves may stay unexplained in a slow row.

It serves both as a share of the feeder's current and as an angle in radians.
"""
_CHARGING_ERROR_SHARE = 0.2
"""The share by which the charging on record may be wrong in each phase."""
_STRAY_CURRENT_SHARE = 1e-5
"""The leakage to earth downstream of an ungrounded winding, as a share of the feeder's current."""
LOAD_ANGLE = np.exp(-0.3j)
"""The unit phasor of a usual load's current, relative to the load's voltage."""
_FIRST_STEPS, _LATER_STEPS = 8, 3
"""The most steps of `learn_variances` in the first round of a fit, and at other times."""


@dataclass(frozen=True, eq=False)
class SensorNoise:
    """The noise that is expected of each channel before the fit.

    The arrays are [channels, 2] unless noted: along the channel's phasor, and across it.
    """

    expected: Floats
    """The variance of one frame, as stated or as is usual."""
    start: Floats
    """The variance of one frame, as the proposer has learned it."""
    minimum: Floats
    """No variance is learned to be smaller than this."""
    is_stated: Flags
    """Whether the configuration states the noise."""
    rating: Floats
    """[channels] The sensor's rating in volts or amperes, as stated or guessed."""

    @classmethod
    def of(
        cls, metering: Metering, covariance: Floats, mean: Complexes, rms: Floats, frames: float
    ) -> "SensorNoise":
        """Return the expected noise of channels that have this `mean` and this `rms` [channels].

        `covariance` is the noise of one frame, laid out as in a `Summary`. `frames` is the number of frames
        in a usual sample.
        """
        sensors = metering.sensors
        factors = metering.of_channels(metering.factors)
        sensor = (metering.kind, metering.pmu)
        volts = np.zeros(len(metering.meters))
        np.maximum.at(volts, metering.meter, rms * (metering.kind == VOLTAGE))
        volts, is_current = np.maximum(volts[metering.meter], 1e-9), metering.kind == CURRENT
        power = np.zeros(len(metering.meters))
        np.maximum.at(power, metering.meter, rms * volts * is_current)
        power = np.maximum(power, np.median(power[power > 0]) / 10 if power.any() else 1e-3)[metering.meter]
        stated = sensors.rating[sensor] * np.abs(factors)
        guessed = np.where(is_current, _RATING_OVER_RMS * power / volts, volts)
        # The nominal voltage is the rating only of the sensors at that level.
        is_rated = ~np.isnan(stated) & (is_current | (np.abs(np.log(stated / volts)) < SAME_LEVEL))
        rating = np.where(is_rated, stated, guessed)

        along, cross, across = np.moveaxis(covariance[metering.sample_row, metering.pmu], -1, 0)
        turn = np.exp(-2j * np.angle(mean / factors))[:, None]
        size, skew = (along + across) / 2, (((along - across) / 2 + 1j * cross) * turn).real
        by_cause = np.stack([size + skew, size - skew], axis=1).clip(0)
        by_cause *= np.column_stack([(sensors.magnitude_sigma[sensor] * rating) ** 2, np.abs(factors) ** 2])[
            :, None
        ]
        minimum = np.outer((_MIN_SIGMA_OVER_RATING * rating) ** 2 * frames, [1, 1])
        learned = (sensors.learned * np.ones(sensors.stated.shape))[sensor][:, None]
        expected, start = (
            np.maximum(np.sum(by_cause * factor, axis=2), minimum) for factor in (1.0, learned)
        )
        return cls(expected, start, minimum, sensors.stated[sensor], rating)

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
    """[channels, 2] The variance of each sensor, along its phasor and across it."""
    loads: Floats
    """[loads of the proposal, 2] Each load's variance in A², along its usual current and across it."""
    drift: Complexes
    """[patterns, channels] Further independent patterns, each at its standard deviation."""
    samples: float = 1.0
    """How many samples a row adds up with the same sign. It is 1, except for the mean."""
    is_pinned: bool = False
    """Whether the clocks and the taps are held at zero in these rows, and not left free."""
    spans_tap_moves: bool = False
    """Whether these rows compare long stretches of time at different tap positions.

    The fit does not learn from how a tap changes the current, so small errors of that change add up in such
    rows.
    """


Noise = dict[Scale, BandNoise]
"""The noise of each time scale."""


class Weight(NamedTuple):
    """The weight of a band's residuals, with what follows from their covariance."""

    root: Array
    """[2 outputs, 2 outputs] R, where R Rᵀ is the inverse of the residuals' covariance."""
    correction: Array
    """[2 outputs, inputs] The likeliest noise in each input, for a unit of each whitened residual."""
    equations: int
    """The number of real residuals in a row, less those that free clocks, taps and loads use up."""


class NoisePatterns:
    """What each source of noise does to the residuals of one epoch."""

    def __init__(self, predictor: Predictor, frames: float) -> None:
        """`frames` is the number of frames in a usual sample."""
        self._predictor, self._frames, tableau = predictor, frames, predictor.tableau
        self._put, channels = predictor.device.put, len(predictor.mean)
        self._unit_phasors = np.exp(1j * np.angle(predictor.mean))
        load_phasors = np.exp(
            1j * np.angle(predictor.mean_state[[*map(tableau.node_of_load, tableau.loads)]])
        )
        self._channel_effects = predictor.to_residuals[:channels]
        self._load_effects = predictor.response.of_loads * (load_phasors * LOAD_ANGLE)[:, None]
        self._is_free = np.array([load.is_free for load in tableau.loads], dtype=np.bool_)
        self._load_numbers = tableau.load_numbers[~self._is_free]
        effects = np.vstack(
            [self._channel_effects * self._unit_phasors[:, None], self._load_effects[~self._is_free]]
        )
        self._rows = self._put(
            as_real(np.stack([effects, 1j * effects], axis=1).reshape(2 * len(effects), -1))
        )

    def covariance(self, noise: BandNoise) -> Array:
        """Return the covariance of a row's residuals."""
        return self._patterns(noise).covariance(self._variances(noise))

    def sensor_covariance(self, noise: BandNoise) -> Array:
        """Return the part of a row's covariance that is due to the sensors' white noise."""
        rows = self._rows[: noise.sensors.size, :] * self._put(np.sqrt(noise.sensors).reshape(-1, 1))
        return rows.T @ rows

    def sample_covariance(self, noise: BandNoise) -> Array:
        """Return the covariance of one sample's residuals, with its clocks and taps held at zero.

        Return None if there is no clock or tap to estimate.
        """
        has_any = len(self._predictor.free_directions) > 0
        return self.covariance(replace(noise, is_pinned=True)) / self._frames if has_any else None

    def weight(self, noise: BandNoise) -> Weight:
        """Return the weight of rows that have this noise."""
        predictor, xp = self._predictor, self._predictor.device.xp
        root, inputs = inverse_root(self.covariance(noise)), predictor.input_channels
        chosen = (2 * inputs[:, None] + np.arange(2)).ravel()
        spend(2 * len(chosen) * root.shape[0] ** 2)
        effects = xp.astype(xp.take(self._rows, self._put(chosen), axis=0) @ root, xp.complex128)
        effects *= self._put(
            (noise.sensors[inputs] * self._unit_phasors[inputs, None] * [1, 1j]).reshape(-1, 1)
        )
        tap_rows = self._put(np.zeros((len(predictor.inputs) - len(inputs), root.shape[0]), np.complex128))
        free_loads = max(int(self._is_free.sum()) - 1, 0)
        free = len(predictor.free_directions) * (not noise.is_pinned) + 2 * (
            free_loads + len(self._zero_sequence_effects)
        )
        correction = xp.concat([effects[0::2, :] + effects[1::2, :], tap_rows]).T
        return Weight(root, correction, max(root.shape[0] - free, 1))

    def common_load_patterns(self, amperes: Floats) -> Complexes:
        """Return the patterns [2, channels] of the proposal's loads all moving together, by these amperes."""
        pattern = amperes[self._load_numbers] @ self._load_effects[~self._is_free]
        return self._predictor.in_channels(np.array([pattern, 1j * pattern]))

    def shunt_error_patterns(self) -> Complexes:
        """Return the patterns [any, channels] of steady shunt currents that the fit cannot represent.

        These belong to the shunts that have fewer parameters than real values, such as a line's charging.
        """
        tableau, response = self._predictor.tableau, self._predictor.response
        amperes = np.zeros(tableau.nodes)
        for part, (nodes, *_) in zip(tableau.proposal.parts, tableau.terminals, strict=True):
            if part.is_shunt and len(part.sigma) < len(part.basis):
                amperes[nodes] += (
                    _CHARGING_ERROR_SHARE
                    * (np.abs(part.mean).max() + part.sigma.sum())
                    * tableau.volts[nodes]
                )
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
        minimum: Floats,
        is_kept: Flags,
        residuals: Array,
        freedom: float,
        is_first: bool,
    ) -> BandNoise:
        """Return a band's noise, learned from rows of `residuals` with `freedom` degrees of freedom.

        The learning begins at `start`, and no sensor's variance goes below its `minimum`. The variances that
        are marked in `is_kept` [channels, 2] stay as `expected` unless the rows clearly differ.
        """
        count, noise = start.sensors.size, replace(start, drift=expected.drift)
        variances = self._variances(expected)
        patterns = self._patterns(noise)._replace(
            expected=variances,
            minimum=np.r_[minimum.ravel(), 1e-6 * variances[count:]],
            is_stated=np.pad(is_kept.ravel(), (0, len(variances) - count)),
        )
        steps = _FIRST_STEPS if is_first else _LATER_STEPS
        found = learn_variances(patterns, self._variances(start), residuals, freedom, steps)
        loads = expected.loads.copy()
        loads[self._load_numbers] = found[count:].reshape(-1, 2)
        noise = replace(noise, sensors=found[:count].reshape(-1, 2), loads=loads)
        return replace(noise, drift=np.vstack([noise.drift, self.excess(noise, residuals, freedom)]))

    def excess(self, noise: BandNoise, residuals: Array, freedom: float) -> Complexes:
        """Return the patterns [any, channels] in which these rows exceed that noise by more than chance."""
        return self._predictor.in_channels(
            as_complex(excess_noise(self.covariance(noise), residuals, freedom))
        )

    def _variances(self, noise: BandNoise) -> Floats:
        return np.concatenate([noise.sensors.ravel(), noise.loads[self._load_numbers].ravel()])

    @cached_property
    def _free_patterns(self) -> Floats:
        """[any, 2 outputs] The residuals that the clocks, the taps, free loads and stray currents cause.

        Each pattern is at its standard deviation in a row.
        """
        predictor, tableau = self._predictor, self._predictor.tableau
        amperes = self._max_power / tableau.volts[tableau.load_rows[self._is_free], None]
        of_loads = amperes * self._load_effects[self._is_free]
        strays = np.diag(_STRAY_CURRENT_SHARE * self._max_power / predictor.output_volts)[
            predictor.output_channels < 0
        ]
        rows = [
            _FREE_MOVE_SIGMA * predictor.free_directions,
            *(
                as_real(k * effects)
                for effects in (
                    of_loads,
                    strays,
                    self._unread_tap_effects(amperes),
                    self._zero_sequence_effects,
                )
                for k in (1, 1j)
            ),
        ]
        return np.asarray(np.vstack(rows) * np.sqrt(self._frames))

    @cached_property
    def _zero_sequence_effects(self) -> Complexes:
        """[any, outputs] The residuals of the zero sequence that a meter from line to line does not read."""
        predictor, metering = self._predictor, self._predictor.metering
        meters = np.flatnonzero([meter.lacks_zero_sequence for meter in metering.meters])
        is_own = (metering.meter == meters[:, None]) & (metering.kind == VOLTAGE) & predictor.tableau.is_used
        volts = _FREE_MOVE_SIGMA * np.abs(predictor.mean) * is_own[is_own.any(axis=1)]
        return np.asarray(volts @ self._channel_effects)

    def _unread_tap_effects(self, amperes: Floats) -> Complexes:
        """Return [any, outputs] the residuals of a tap's move times the current that the inputs cannot give.

        The current of a silent meter may pass a regulator unread, as its zero sequence does behind a delta
        winding. `amperes` [free loads, 1] are the sizes of the free loads.
        """
        predictor, rows = self._predictor, self._predictor.tableau.load_rows[self._is_free]
        if not (len(rows) and predictor.tap_places.shape[0]):
            return np.zeros((0, predictor.outputs), dtype=np.complex128)
        unit_loads = eye_array(predictor.tableau.rows, dtype=np.complex128, format="csr")[rows]
        unread = np.abs(predictor.response.states(unit_loads) @ predictor.tap_signals[1::2].T) * amperes
        effects = predictor.tap_places[1::2] @ predictor.response.residuals
        return np.asarray(_FREE_MOVE_SIGMA * unread.max(axis=0)[:, None] * effects)

    @cached_property
    def _tap_remainder_patterns(self) -> Floats:
        """[any, 2 outputs] The residuals of an angle across each regulator, and of a current into it.

        Each pattern is at its standard deviation in a row.
        """
        predictor = self._predictor
        effects, volts = predictor.tap_places @ predictor.response.residuals, predictor.tap_volts[:, None]
        angles = 1j * effects[::2] * (predictor.tap_signals[::2] @ predictor.mean_state)[:, None]
        currents = effects[1::2] * self._max_power / volts
        return np.asarray(
            as_real(np.vstack([angles, currents, 1j * currents])) * _TAP_REMAINDER_SIGMA * self._frames**0.5
        )

    @cached_property
    def _max_power(self) -> float:
        """The largest mean apparent power that any current channel reads, in volt-amperes."""
        predictor, tableau = self._predictor, self._predictor.tableau
        power = np.abs(predictor.mean * tableau.volts[tableau.row_of_channel])
        return float(power[predictor.metering.kind == CURRENT].max(initial=1.0))

    def _patterns(self, noise: BandNoise) -> Patterns:
        """Return the patterns of the sensors and the loads, with all other noise as a fixed covariance."""
        free = self._free_patterns[len(self._predictor.free_directions) * noise.is_pinned :]
        if noise.spans_tap_moves and not noise.is_pinned:
            free = np.vstack([free, self._tap_remainder_patterns])
        fixed = self._put(
            np.vstack([free * np.sqrt(noise.samples), as_real(noise.drift @ self._channel_effects)])
        )
        sources = np.r_[2 * self._predictor.metering.kind, np.full(len(self._load_numbers), 4)]
        kinds = sources[:, None] + np.arange(2)
        variances = self._variances(noise)
        return Patterns(self._rows, variances, 0 * variances, variances < 0, kinds.ravel(), fixed.T @ fixed)
