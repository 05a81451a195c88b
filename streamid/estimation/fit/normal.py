"""The slope and the information that the rows of a band give to the parameters.

A small change of a parameter adds forcings to the tableau, each at some place and in proportion to some
signal. For an impedance the place is its element's law, and the signal is a current in it. For a gain the
place is its channel, and the signal is what that channel should read. Call each pair of a place and a signal
a term.

With L the whitened residuals that a unit of forcing at a place gives, s the signal and w the whitened
residuals, a term with the slope δ has, in sums over the rows,

    slope = Re(δ Σ conj(L·w) s),
    information = ½ Re[δ conj(δ′) (conj(L)·L′) Σ s conj(s′) + δ δ′ conj(L·L′) Σ s s′]

with another term. No Jacobian is formed. The signals come from the inputs alone, less the noise that the
residuals show in them, so they are independent of the residuals and the slope has no bias.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from streamid.arrays import Array, Complexes, Floats, Integers, namespace, to_host
from streamid.averaging.samples import VOLTAGE
from streamid.compute.linalg import triangular_factor
from streamid.estimation.fit.excitation import Excitation
from streamid.estimation.fit.noise import Weight
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.predictor import Predictor
from streamid.estimation.solver.algebra import as_complex, as_real, products
from streamid.estimation.solver.budget import spend
from streamid.estimation.solver.information import Sums, information

_FAINT = 1e-3
_OF_A_SLOPE = 20
"""The operations for each slope and each term or parameter that it meets."""


class WeightedRows(NamedTuple):
    """The rows of a band, ready to be summed."""

    inputs: Array
    """[rows, inputs] Without their noise."""
    whitened: Array
    """[rows, 2 outputs] The residuals, scaled so that noise alone gives a variance of 1."""
    weight: Weight

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        drivers: Array,
        residuals: Array,
        weight: Weight,
        excited: Excitation | None,
    ) -> "WeightedRows":
        xp, whitened = predictor.device.xp, residuals @ weight.root
        spend(2 * whitened.shape[0] * whitened.shape[1] * (whitened.shape[1] + 2 * len(predictor.inputs)))
        noise = as_complex(whitened @ as_real(weight.correction))
        inputs = xp.take(drivers, predictor.device.put(predictor.inputs), axis=1) - noise
        return cls(excited.kept(inputs) if excited else inputs, whitened, weight)

    def among(self, rows: Array) -> "WeightedRows":
        xp = namespace(rows)
        return self._replace(
            inputs=xp.take(self.inputs, rows, axis=0), whitened=xp.take(self.whitened, rows, axis=0)
        )


class _Terms(NamedTuple):
    """The terms of one kind of parameter."""

    places: Complexes
    """[places, outputs] The residuals, for a unit of forcing at each."""
    to_signals: Complexes
    """[inputs, signals]"""
    place: Integers
    signal: Integers
    """[terms] Those of each term."""
    slopes: csr_array
    """[terms, parameters]"""


class Derivatives:
    """The terms of one epoch at given parameters, from which any of its rows give a slope and information."""

    def __init__(self, predictor: Predictor, parameters: Parameters, epoch: int):
        self._predictor, response, tableau = predictor, predictor.response, predictor.tableau
        to_states, count = predictor.to_states, len(parameters)
        rows, columns, of_circuit = tableau.slopes(parameters.basis)
        erring = np.flatnonzero(tableau.is_used & (np.diff(parameters.gain_basis.indptr) > 0))
        channel_rows = tableau.row_of_channel[erring]
        pairs_of_taps = np.arange(predictor.tap_places.shape[0]).reshape(-1, 2)
        of_misplacement = _complex_slopes(parameters.of_misplacement(epoch), count)
        of_taps = diags_array(_sizes_of_multiples(predictor)) @ _complex_slopes(parameters.of_taps, count)
        of_taps += _through_taps(predictor, rows, columns, of_circuit, of_misplacement)
        (rows, place), (columns, signal) = (np.unique(own, return_inverse=True) for own in (rows, columns))
        groups = (
            _Terms(response.residuals[rows], to_states[:, columns], place, signal, of_circuit),
            _Terms(
                response.residuals[channel_rows],
                to_states @ response.matrix[channel_rows].T,
                np.arange(len(erring)),
                np.arange(len(erring)),
                parameters.gain_basis[erring],
            ),
            _Terms(
                predictor.tap_places @ response.residuals,
                np.eye(
                    len(to_states), pairs_of_taps.size, pairs_of_taps.size - len(to_states), np.complex128
                ),
                np.repeat(pairs_of_taps, 2),
                np.tile(pairs_of_taps, 2).ravel(),
                of_taps,
            ),
            _Terms(
                response.of_misplacement,
                predictor.forcing[predictor.inputs] @ response.to_signals,
                np.arange(len(response.signal_of_way)),
                response.signal_of_way,
                of_misplacement,
            ),
        )
        self._places: Complexes = np.vstack([own.places for own in groups])
        self._to_signals: Array = predictor.device.put(np.hstack([own.to_signals for own in groups]))
        firsts = np.cumsum(
            [(0, 0), *((len(own.places), own.to_signals.shape[1]) for own in groups[:-1])], axis=0
        )
        self._place: Integers = np.concatenate(
            [own.place + first for own, first in zip(groups, firsts[:, 0], strict=True)]
        )
        self._signal: Integers = np.concatenate(
            [own.signal + first for own, first in zip(groups, firsts[:, 1], strict=True)]
        )
        self._slopes: csr_array = vstack([own.slopes for own in groups], "csr")

    def slope(self, rows: WeightedRows) -> Floats:
        """Return [parameters] half the fall in the weighted squares of these rows, for a unit of each."""
        predictor = self._predictor
        spend(
            4
            * rows.inputs.shape[1]
            * rows.whitened.shape[1]
            * (rows.inputs.shape[0] + 2 * self._to_signals.shape[1])
        )
        pulls = as_complex(rows.weight.root @ (rows.whitened.T @ as_real(rows.inputs)))
        sums = to_host(
            (pulls[: predictor.outputs, :] - 1j * pulls[predictor.outputs :, :]) @ self._to_signals
        )
        return np.asarray(
            (np.einsum("eo,oe->e", self._places[self._place], sums[:, self._signal]) @ self._slopes).real
        )

    def information(self, bands: Iterable[WeightedRows], into: Array | None = None) -> Array:
        """Return [parameters, parameters] the information of these bands, added to `into`."""
        by_weight = defaultdict(list)
        for rows in bands:
            by_weight[id(rows.weight)].append(rows)
        for alike in by_weight.values():
            into = self._information_of_one_weight(alike, into)
        return into

    def _information_of_one_weight(self, bands: list[WeightedRows], into: Array | None) -> Array:
        xp, root = self._predictor.device.xp, bands[0].weight.root
        spend(_OF_A_SLOPE * self._slopes.nnz * sum(self._slopes.shape))
        inputs = as_real(xp.concat([own.inputs for own in bands]))
        inputs = triangular_factor(inputs) if inputs.shape[0] > 2 * inputs.shape[1] else inputs
        signals = products(as_real(as_complex(inputs) @ self._to_signals))
        weights = products(root.T @ self._conjugate_places)
        return information(Sums(*weights, self._place), Sums(*signals, self._signal), self._slopes, into)

    @cached_property
    def _conjugate_places(self) -> Array:
        """[2 outputs, 2 places] The residuals for a unit of forcing at each place, and then for −j."""
        ways = np.vstack([as_real(self._places), as_real(-1j * self._places)])
        return self._predictor.device.put(ways.T)


def _sizes_of_multiples(predictor: Predictor) -> Floats:
    """Return [4 taps] what a unit of each multiple stands for. It is 1, or the siemens behind a regulator."""
    channels = predictor.input_channels
    no_load = (
        predictor.mean[channels] * (predictor.metering.kind[channels] == VOLTAGE)
    ) @ predictor.to_states[: len(channels)]
    volts, amperes = np.abs(predictor.tap_signals @ no_load).reshape(-1, 2).T
    sizes = np.ones((len(volts), 4))
    sizes[:, 2] = amperes / (volts + 1e-30)
    return sizes.ravel()


def _through_taps(
    predictor: Predictor, rows: Integers, columns: Integers, of_circuit: csr_array, of_misplacement: csr_array
) -> csr_array:
    """Return the slopes [4 taps, parameters] by which shunts and misplaced loads change what a tap acts on.

    What they add to the mean current through a regulator is moved by its tap like any other current. At the
    regulator's first bus that acts as a multiple of the tap's voltage product.
    """
    response, state, taps = predictor.response, predictor.mean_state, predictor.tap_places.shape[0] // 2
    volts = predictor.tap_signals[::2] @ state
    if not len(live := np.flatnonzero(volts)):
        return csr_array((4 * taps, of_circuit.shape[1]))
    to_currents = response.to_states(predictor.tap_signals[1::2].indices) / volts[live]
    by_circuit = to_currents[rows].T * state[columns] * predictor.tableau.is_of_shunt(rows)
    by_loads = (response.misplacement.forcing @ to_currents).T * state[response.misplacement.signal]
    slopes = sum(
        csr_array(np.where(np.abs(own) > _FAINT * np.abs(own).max(initial=0), own, 0)) @ to
        for own, to in ((by_circuit, of_circuit), (by_loads, of_misplacement))
    )
    return csr_array(
        csr_array((-np.ones(len(live)), (4 * live + 2, np.arange(len(live)))), (4 * taps, len(live))) @ slopes
    )


def _complex_slopes(own: slice, parameters: int) -> csr_array:
    """Return one row for each two of these parameters, which are the real and the imaginary
    part of a number."""
    count = own.stop - own.start
    return csr_array(
        (np.tile([1, 1j], count // 2), np.arange(own.start, own.stop), np.arange(0, count + 1, 2)),
        (count // 2, parameters),
    )
