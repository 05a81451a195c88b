"""Turns the samples of one epoch into residuals, at given parameters.

The drivers of a sample are its calibrated channels, and then the two products of each tap (see
`unknowns/taps.py`). The residuals and the states are linear in the drivers, so a few dense products on the
device serve all samples.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array, vstack

from streamid.arrays import Array, Complexes, Device, Flags, Floats, Integers, to_host
from streamid.averaging.samples import VOLTAGE
from streamid.estimation.fit.response import Response
from streamid.estimation.fit.unknowns.clocks import clock_members
from streamid.estimation.fit.unknowns.gaps import Gaps
from streamid.estimation.fit.unknowns.taps import moved_within, tap_forcing, tap_vectors
from streamid.estimation.solver.algebra import as_real, inverse_root, real_form, with_diagonal_raised
from streamid.estimation.solver.budget import spend

_PASSES = 4
"""The passes that solve for clocks and taps. Each pass leaves a few per cent of the error before it."""
_MAX_TAP_MOVE = 0.5
"""No tap moves this far. Samples that do not fit the circuit at all could make the passes diverge."""
_VOLTAGE_NOISE_FLOOR_PU = 2e-5
"""The noise that is added to each voltage while taps and clocks are estimated.

Otherwise a tap could be estimated from its small effect on the current, which differs from sample to sample.
"""
_MIN_OBSERVABLE_EFFECT_PU = 0.3
"""A unit of a tap or a clock must move the voltages by this much, beyond what the others can mimic."""


class SolvedSamples(NamedTuple):
    """Samples from which the clocks, the taps and the gaps have been taken out."""

    drivers: Array
    """[samples, drivers]"""
    taps: Floats
    """[samples, taps] How far each tap has moved from its regulator's ratio."""


class Predictor:
    """The linear maps from the drivers of a sample to its residuals and to its state."""

    def __init__(
        self, response: Response, gains: Complexes, multiples: Complexes, mean: Complexes, device: Device
    ):
        """`mean` [channels] are the usual values of the channels, before their `gains` are taken out."""
        self.response, self.device, self._gains = response, device, gains
        self.tableau = tableau = response.tableau
        self.metering, used = tableau.proposal.metering, np.flatnonzero(tableau.is_used)
        self.tap_places, self.tap_signals = tap_vectors(tableau)
        of_channels = csr_array(
            (np.ones(len(used)), (used, tableau.row_of_channel[used])), (len(mean), tableau.rows)
        )
        self.forcing: csr_array = vstack([of_channels, tap_forcing(self.tap_places, multiples)], "csr")
        """[drivers, rows] The forcing of the tableau for a unit of each driver."""
        self.to_residuals: Complexes = self.forcing @ response.residuals
        """[drivers, outputs] The residuals for a unit of each driver."""
        inputs = tableau.predicted[response.inputs[response.inputs < len(tableau.predicted)]]
        """The indices among the drivers of the input channels and of the taps' products."""
        self.input_channels: Integers = np.r_[tableau.injections, inputs]
        """The channels from which the state of a sample follows."""
        self.inputs: Integers = np.r_[self.input_channels, len(mean) + np.arange(self.tap_places.shape[0])]
        """Those channels and the taps' products, among the drivers."""
        self.mean: Complexes = mean / gains * tableau.is_used
        """[channels] The usual value of each channel without its gain, or 0 if the channel is not used."""

    @property
    def outputs(self) -> int:
        """The number of complex residuals in a sample."""
        return int(self.to_residuals.shape[1])

    @cached_property
    def to_states(self) -> Complexes:
        """[inputs, states] The state for a unit of each input."""
        return self.response.states(self.forcing[self.inputs])

    @cached_property
    def mean_state(self) -> Complexes:
        """[states] The state at the usual values of the channels."""
        return np.asarray(self.mean[self.input_channels] @ self.to_states[: len(self.input_channels)])

    @cached_property
    def output_is_voltage(self) -> Flags:
        return self.tableau.is_voltage[self.response.outputs]

    @cached_property
    def output_volts(self) -> Floats:
        """[outputs] The nominal voltage at each channel whose reading the circuit predicts."""
        return self.tableau.volts[self.tableau.states + self.response.outputs]

    def residuals(self, drivers: Array) -> Array:
        """Return the residuals [rows, 2 outputs] of these rows, as real and then imaginary parts."""
        spend(8 * drivers.shape[0] * self.to_residuals.size)
        return as_real(drivers @ self._to_residuals)

    def in_channels(self, residuals: Complexes) -> Complexes:
        """Return the errors [any, channels] of the output channels that would leave these residuals."""
        errors = np.zeros((len(residuals), len(self.mean) + 1), dtype=np.complex128)
        errors[:, self.output_channels] = residuals
        return errors[:, :-1]

    @cached_property
    def output_channels(self) -> Integers:
        """[outputs] The channel of each output, or −1 for the current to earth behind a winding."""
        predicted = self.tableau.predicted
        return np.asarray(np.r_[predicted, -1][np.minimum(self.response.outputs, len(predicted))])

    def calibrated(self, values: Complexes) -> Array:
        """Return the drivers of these rows [any, channels]: the values over their gains, and no tap moves."""
        return self.device.put(np.pad(values / self._gains, ((0, 0), (0, self.tap_places.shape[0]))))

    @cached_property
    def _to_residuals(self) -> Array:
        return self.device.put(self.to_residuals)

    @cached_property
    def _clocks(self) -> Flags:
        """[clocks, channels] Which channels each clock times.

        The clock of the first input voltage is left out, since the other clocks are measured against it.
        """
        members = clock_members(self.metering) & self.tableau.is_used
        datum = self.input_channels[self.metering.kind[self.input_channels] == VOLTAGE][:1]
        return np.asarray(members[members.any(axis=1) & ~members[:, datum].any(axis=1)])

    @cached_property
    def _unit_moves(self) -> tuple[Complexes, Flags]:
        """What a unit of each clock and tap adds to the mean sample, and which drivers are voltages.

        The shapes are [clocks + taps, drivers] and [drivers].
        """
        channels, taps = len(self.mean), self.tap_places.shape[0] // 2
        of_taps = np.repeat(np.eye(taps), 2, axis=1) * (self.tap_signals @ self.mean_state)
        moves = np.block(
            [
                [1j * self._clocks * self.mean, np.zeros((len(self._clocks), 2 * taps))],
                [np.zeros((taps, channels)), of_taps],
            ]
        )
        return moves, np.r_[self.metering.kind == VOLTAGE, [True, False] * taps] > 0

    @cached_property
    def _observable(self) -> Integers:
        """The indices of the clocks and taps that the voltages can tell apart.

        Of two regulators in series, only one is listed, and it takes the moves of both.
        """
        (moves, is_voltage), ratios = self._unit_moves, self.tap_signals[::2] @ self.mean_state
        if not len(moves):
            return np.arange(0)
        effects = (moves * is_voltage) @ self.to_residuals * self.output_is_voltage / self.output_volts
        sizes = np.r_[np.ones(len(self._clocks)), np.abs(ratios) / self.tap_volts]
        upper, order = qr((as_real(effects) / (sizes[:, None] + 1e-30)).T, mode="r", pivoting=True)
        return np.sort(order[: np.count_nonzero(np.abs(upper.diagonal()) > _MIN_OBSERVABLE_EFFECT_PU)])

    @property
    def tap_volts(self) -> Floats:
        """[taps] The nominal voltage at each tap."""
        return np.asarray(abs(self.tap_places[::2]) @ self.tableau.volts + 1e-30)

    @cached_property
    def free_directions(self) -> Floats:
        """[observable clocks and taps, 2 outputs] The residuals for a unit of each clock and tap.

        A clock's unit is the radian.
        """
        return np.asarray(as_real(self._unit_moves[0][self._observable] @ self.to_residuals))

    def solve(
        self, values: Complexes, gaps: Gaps | None, covariance: Array, whitener: Array, *, is_centred: bool
    ) -> SolvedSamples:
        """Estimate the clocks, the taps and the missing values of each sample, and take them out.

        `values` is [samples, channels]. `covariance` is that of one sample's residuals without clocks and
        taps, and `whitener` gives the directions of clocks and taps no weight. With `is_centred`, the mean of
        each clock and tap stays in the samples, for the parameters to explain.
        """
        xp, put, clocks = self.device.xp, self.device.put, len(self._clocks)
        drivers, count = self.calibrated(values), len(self._unit_moves[0])
        if not (len(self._observable) or gaps):
            return SolvedSamples(drivers, np.zeros((len(values), count - clocks)))
        channels, products = drivers[:, : len(self.mean)], drivers[:, len(self.mean) :]
        amounts = put(np.zeros((len(values), count)))
        step_matrix = self._step_matrix(covariance)
        to_signals = np.zeros((drivers.shape[1], products.shape[1]), np.complex128)
        to_signals[self.inputs] = self.to_states @ self.tap_signals.T
        of_products, to_signals = put(np.repeat(np.arange(clocks, count), 2)), put(to_signals)
        clock_of = put(np.r_[self._clocks, np.ones((1, len(self.mean)), np.bool_)].argmax(axis=0))
        filler = _GapFiller(self, gaps, whitener) if gaps else None
        for number in range(_PASSES + 2 * bool(filler)):
            if filler:
                channels = channels + filler.step(
                    xp.concat([channels, products], axis=1), is_first=number < 2
                )
            step = as_real(drivers := xp.concat([channels, products], axis=1)) @ step_matrix
            step = step - xp.mean(step, axis=0) if is_centred else step
            amounts = xp.clip(amounts + step, -_MAX_TAP_MOVE, _MAX_TAP_MOVE)
            if clocks:
                angles = xp.concat([step[:, :clocks], xp.zeros_like(step[:, :1])], axis=1)
                channels = channels * xp.take(xp.exp(1j * xp.astype(angles, xp.complex128)), clock_of, axis=1)
            for _ in range(2 * (count > clocks)):
                products = xp.astype(xp.take(amounts, of_products, axis=1), xp.complex128) * (
                    drivers @ to_signals
                )
                drivers = xp.concat([channels, products], axis=1)
        drivers, taps = xp.concat([channels, products], axis=1), to_host(amounts)[:, clocks:]
        return SolvedSamples(self._with_moves_within_samples(drivers, taps, whitener), taps)

    def _with_moves_within_samples(self, drivers: Array, taps: Floats, whitener: Array) -> Array:
        """Return the drivers with each tap's current product refitted where the tap moved within a sample.

        The mean of a tap times a current is not the product of their means, so that product counts as a
        missing value.
        """
        is_missing = np.zeros(drivers.shape, dtype=np.bool_)
        is_missing[:, len(self.mean) + 1 :: 2] = moved_within(taps)
        if not is_missing.any():
            return drivers
        filler = _GapFiller(self, Gaps(to_host(drivers), is_missing), whitener)
        return drivers + filler.step(drivers, is_first=False)

    def _step_matrix(self, covariance: Array) -> Array:
        """Return [2 drivers, clocks + taps] the map from a sample's drivers to a step in each clock and tap.

        The step removes the effect of the clocks and taps from the residuals of the voltages.
        """
        (moves, is_voltage), xp, put = self._unit_moves, self.device.xp, self.device.put
        step_matrix = np.zeros((2 * moves.shape[1], len(moves)))
        if len(self._observable):
            chosen = np.flatnonzero(np.tile(self.output_is_voltage, 2))
            part = xp.take(xp.take(covariance, put(chosen), axis=0), put(chosen), axis=1)
            floor = np.tile(_VOLTAGE_NOISE_FLOOR_PU * self.output_volts, 2)[chosen] ** 2
            root = inverse_root(with_diagonal_raised(part, put(floor)))
            instruments = as_real((moves * is_voltage)[self._observable] @ self.to_residuals)[:, chosen]
            weights = to_host(root @ (put(instruments) @ root).T)
            gain = np.linalg.solve(weights.T @ self.free_directions[:, chosen].T, weights.T)
            step_matrix[:, self._observable] = -real_form(self.to_residuals)[:, chosen] @ gain.T
        return put(step_matrix)


class _GapFiller:
    """Corrects the missing values of one table from pass to pass, and remembers the corrections so far."""

    def __init__(self, predictor: Predictor, gaps: Gaps, whitener: Array) -> None:
        self._predictor, self._gaps, self._whitener = predictor, gaps, whitener
        put, channels = predictor.device.put, gaps.columns
        self._effects = put(real_form(predictor.to_residuals[gaps.channels])) @ whitener
        self._gap_of_column = put(
            np.where(
                np.isin(np.arange(channels), gaps.channels),
                np.searchsorted(gaps.channels, np.arange(channels)),
                len(gaps.channels),
            )
        )
        self._so_far: Array | None = None

    def step(self, drivers: Array, *, is_first: bool) -> Array:
        """Return [samples, columns of the gaps' table] what to add to the values in this pass."""
        xp = self._predictor.device.xp
        so_far = (
            xp.zeros_like(drivers[:, : len(self._gaps.channels)]) if self._so_far is None else self._so_far
        )
        whitened = self._predictor.residuals(drivers) @ self._whitener
        step = self._gaps.corrections(whitened, self._effects, so_far, is_first=is_first)
        self._so_far = so_far + step
        return xp.take(xp.concat([step, xp.zeros_like(step[:, :1])], axis=1), self._gap_of_column, axis=1)
