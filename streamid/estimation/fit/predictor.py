"""Turns the samples of one epoch into residuals, at given parameters.

The columns of a sample, its drivers, are its calibrated channels and then the two products of each tap. The
residuals and the states are linear in them, so a few dense products on the device serve all samples.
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
"""Each leaves a few per cent of what the pass before it left."""
_READING_NOISE = 2e-5
"""Per unit, added to each voltage while taps and clocks are read. Otherwise a tap could be read from its
small effect on the current, which differs from sample to sample."""
_SEEN = 0.3
"""The least by which a unit of a tap or a clock must move the voltages, per unit and beyond the others."""


class Solved(NamedTuple):
    drivers: Array
    """[samples, drivers]"""
    taps: Floats
    """[samples, taps] How far each has moved from its regulator's ratio."""


class Predictor:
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
        """[drivers, rows]"""
        self.to_residuals: Complexes = self.forcing @ response.residuals
        """[drivers, outputs]"""
        inputs = tableau.predicted[response.inputs[response.inputs < len(tableau.predicted)]]
        self.input_channels: Integers = np.r_[tableau.injections, inputs]
        """The channels from which the state of a sample follows."""
        self.inputs: Integers = np.r_[self.input_channels, len(mean) + np.arange(self.tap_places.shape[0])]
        """Those channels and the taps' products, among the drivers."""
        self.mean: Complexes = mean / gains * tableau.is_used

    @property
    def outputs(self) -> int:
        return int(self.to_residuals.shape[1])

    @cached_property
    def to_states(self) -> Complexes:
        """[inputs, states]"""
        return self.response.states(self.forcing[self.inputs])

    @cached_property
    def mean_state(self) -> Complexes:
        return np.asarray(self.mean[self.input_channels] @ self.to_states[: len(self.input_channels)])

    @cached_property
    def output_is_voltage(self) -> Flags:
        return self.tableau.is_voltage[self.response.outputs]

    @cached_property
    def output_volts(self) -> Floats:
        """[outputs] The nominal voltage at each."""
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
        """[outputs] The channel of each, or −1 for the current to earth behind a winding."""
        predicted = self.tableau.predicted
        return np.asarray(np.r_[predicted, -1][np.minimum(self.response.outputs, len(predicted))])

    def calibrated(self, values: Complexes) -> Array:
        """Return the drivers of rows in which nothing else is unknown."""
        return self.device.put(np.pad(values / self._gains, ((0, 0), (0, self.tap_places.shape[0]))))

    @cached_property
    def _to_residuals(self) -> Array:
        return self.device.put(self.to_residuals)

    @cached_property
    def _clocks(self) -> Flags:
        """[clocks, channels] All but the clock of the first input voltage, against which the others count."""
        members = clock_members(self.metering) & self.tableau.is_used
        datum = self.input_channels[self.metering.kind[self.input_channels] == VOLTAGE][:1]
        return np.asarray(members[members.any(axis=1) & ~members[:, datum].any(axis=1)])

    @cached_property
    def _moves(self) -> tuple[Complexes, Flags]:
        """[clocks + taps, drivers] What a unit of each does to the mean sample, and which
        drivers are voltages."""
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
    def _seen(self) -> Integers:
        """The clocks and taps that the voltages tell apart. Of two regulators in a row, one
        takes both moves."""
        (moves, is_voltage), ratios = self._moves, self.tap_signals[::2] @ self.mean_state
        if not len(moves):
            return np.arange(0)
        effects = (moves * is_voltage) @ self.to_residuals * self.output_is_voltage / self.output_volts
        sizes = np.r_[np.ones(len(self._clocks)), np.abs(ratios) / self.tap_volts]
        upper, order = qr((as_real(effects) / (sizes[:, None] + 1e-30)).T, mode="r", pivoting=True)
        return np.sort(order[: np.count_nonzero(np.abs(upper.diagonal()) > _SEEN)])

    @property
    def tap_volts(self) -> Floats:
        """[taps] The nominal voltage at each."""
        return np.asarray(abs(self.tap_places[::2]) @ self.tableau.volts + 1e-30)

    @cached_property
    def free_directions(self) -> Floats:
        """[clocks and taps, 2 outputs] What a radian of each clock, or a unit of each tap,
        does to the residuals."""
        return np.asarray(as_real(self._moves[0][self._seen] @ self.to_residuals))

    def solve(
        self, values: Complexes, gaps: Gaps | None, covariance: Array, whitener: Array, *, is_centred: bool
    ) -> Solved:
        """Read the clocks, the taps and the missing values of each sample, and take them out.

        `covariance` is that of one sample's residuals without them, and `whitener` leaves their directions
        free. If it `is_centred`, their means are left to the parameters.
        """
        xp, put, clocks = self.device.xp, self.device.put, len(self._clocks)
        drivers, count = self.calibrated(values), len(self._moves[0])
        if not (len(self._seen) or gaps):
            return Solved(drivers, np.zeros((len(values), count - clocks)))
        channels, products = drivers[:, : len(self.mean)], drivers[:, len(self.mean) :]
        amounts = put(np.zeros((len(values), count)))
        reader = self._reader(covariance)
        to_signals = np.zeros((drivers.shape[1], products.shape[1]), np.complex128)
        to_signals[self.inputs] = self.to_states @ self.tap_signals.T
        of_products, to_signals = put(np.repeat(np.arange(clocks, count), 2)), put(to_signals)
        clock_of = put(np.r_[self._clocks, np.ones((1, len(self.mean)), np.bool_)].argmax(axis=0))
        filling = _Filling(self, gaps, whitener) if gaps else None
        for number in range(_PASSES + 2 * bool(filling)):
            if filling:
                channels = channels + filling.step(
                    xp.concat([channels, products], axis=1), is_first=number < 2
                )
            step = as_real(drivers := xp.concat([channels, products], axis=1)) @ reader
            step = step - xp.mean(step, axis=0) if is_centred else step
            amounts = amounts + step
            if clocks:
                angles = xp.concat([step[:, :clocks], xp.zeros_like(step[:, :1])], axis=1)
                channels = channels * xp.take(xp.exp(1j * xp.astype(angles, xp.complex128)), clock_of, axis=1)
            for _ in range(2 * (count > clocks)):
                products = xp.astype(xp.take(amounts, of_products, axis=1), xp.complex128) * (
                    drivers @ to_signals
                )
                drivers = xp.concat([channels, products], axis=1)
        drivers, taps = xp.concat([channels, products], axis=1), to_host(amounts)[:, clocks:]
        return Solved(self._with_moves_within_samples(drivers, taps, whitener), taps)

    def _with_moves_within_samples(self, drivers: Array, taps: Floats, whitener: Array) -> Array:
        """The mean of a tap times a current is not the product of their means, so it counts as
        a missing value."""
        is_missing = np.zeros(drivers.shape, dtype=np.bool_)
        is_missing[:, len(self.mean) + 1 :: 2] = moved_within(taps)
        if not is_missing.any():
            return drivers
        filling = _Filling(self, Gaps(to_host(drivers), is_missing), whitener)
        return drivers + filling.step(drivers, is_first=False)

    def _reader(self, covariance: Array) -> Array:
        """Return [2 drivers, clocks + taps] the step in each that removes it from the voltages' residuals."""
        (moves, is_voltage), xp, put = self._moves, self.device.xp, self.device.put
        reader = np.zeros((2 * moves.shape[1], len(moves)))
        if len(self._seen):
            chosen = np.flatnonzero(np.tile(self.output_is_voltage, 2))
            part = xp.take(xp.take(covariance, put(chosen), axis=0), put(chosen), axis=1)
            floor = np.tile(_READING_NOISE * self.output_volts, 2)[chosen] ** 2
            root = inverse_root(with_diagonal_raised(part, put(floor)))
            instruments = as_real((moves * is_voltage)[self._seen] @ self.to_residuals)[:, chosen]
            weights = to_host(root @ (put(instruments) @ root).T)
            gain = np.linalg.solve(weights.T @ self.free_directions[:, chosen].T, weights.T)
            reader[:, self._seen] = -real_form(self.to_residuals)[:, chosen] @ gain.T
        return put(reader)


class _Filling:
    """The missing values of one table, as they are corrected from pass to pass."""

    def __init__(self, predictor: Predictor, gaps: Gaps, whitener: Array) -> None:
        self._predictor, self._gaps, self._whitener = predictor, gaps, whitener
        put, channels = predictor.device.put, gaps.columns
        self._ways = put(real_form(predictor.to_residuals[gaps.channels])) @ whitener
        self._places = put(
            np.where(
                np.isin(np.arange(channels), gaps.channels),
                np.searchsorted(gaps.channels, np.arange(channels)),
                len(gaps.channels),
            )
        )
        self._so_far: Array | None = None

    def step(self, drivers: Array, *, is_first: bool) -> Array:
        """Return what to add to the columns that the gaps are counted among."""
        xp = self._predictor.device.xp
        so_far = (
            xp.zeros_like(drivers[:, : len(self._gaps.channels)]) if self._so_far is None else self._so_far
        )
        whitened = self._predictor.residuals(drivers) @ self._whitener
        step = self._gaps.corrections(whitened, self._ways, so_far, is_first=is_first)
        self._so_far = so_far + step
        return xp.take(xp.concat([step, xp.zeros_like(step[:, :1])], axis=1), self._places, axis=1)
