"""The slope and the information that the rows of a band give to the parameters.

A small change of a parameter adds forcings to the tableau, each at some place and in proportion to some
signal. For an impedance the place is its element's law, and the signal is a current in it. For a gain the
place is its channel, and the signal is what that channel should read. Call each pair of a place and a signal
a term.

Let L be the whitened residuals that a unit of forcing at a term's place gives, s the term's signal, δ its
slope in a parameter, and w the whitened residuals. Primes mark a second term, and the sums are over the rows:

    slope = Re(δ Σ conj(L·w) s),
    information = ½ Re[δ conj(δ′) (conj(L)·L′) Σ s conj(s′) + δ δ′ conj(L·L′) Σ s s′].

No Jacobian is formed. The signals come from the inputs alone, less the noise that the residuals show in them,
so they are independent of the residuals and the slope has no bias.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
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

_NEGLIGIBLE_SLOPE_SHARE = 1e-3
"""A slope through a tap is dropped if it is below this share of the largest slope of its kind."""
_FEW_ROWS = 64
"""Up to this many rows, as in an update, the slope is summed row by row."""
_OPERATIONS_PER_SLOPE = 20
"""The budget's charge for each non-zero slope, and for each term or parameter that the slope meets."""


class WeightedRows(NamedTuple):
    """The rows of a band, ready to be summed."""

    inputs: Array
    """[rows, inputs] The inputs, with their estimated noise subtracted."""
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
        excitation: Excitation | None,
    ) -> "WeightedRows":
        """Return the rows whitened by `weight`.

        With an `excitation`, only trusted changes of inputs remain.
        """
        xp, whitened = predictor.device.xp, residuals @ weight.root
        spend(2 * whitened.shape[0] * whitened.shape[1] * (whitened.shape[1] + 2 * len(predictor.inputs)))
        noise = as_complex(whitened @ as_real(weight.correction))
        inputs = xp.take(drivers, predictor.device.put(predictor.inputs), axis=1) - noise
        return cls(excitation.trusted_part(inputs) if excitation else inputs, whitened, weight)

    def among(self, rows: Array) -> "WeightedRows":
        """Return a part of the band's inputs and residuals, such as its first half, by row numbers."""
        xp = namespace(rows)
        return self._replace(
            inputs=xp.take(self.inputs, rows, axis=0), whitened=xp.take(self.whitened, rows, axis=0)
        )


class _Terms(NamedTuple):
    """A group of terms, such as those of one kind of parameter."""

    places: Complexes
    """[places, outputs] The residuals for a unit of forcing at each place."""
    to_signals: Complexes
    """[inputs, signals] The signals for a unit of each input."""
    place: Integers
    signal: Integers
    """[terms] The index of each term's place, and of its signal."""
    slopes: csr_array
    """[terms, parameters] The slope δ of each term in each parameter."""

    @classmethod
    def joined(cls, groups: Sequence["_Terms"]) -> "_Terms":
        """Return the terms of all these groups as one group."""
        sizes = [(len(group.places), group.to_signals.shape[1]) for group in groups[:-1]]
        firsts = np.cumsum([(0, 0), *sizes], axis=0)
        return cls(
            np.vstack([group.places for group in groups]),
            np.hstack([group.to_signals for group in groups]),
            np.concatenate([group.place + first for group, first in zip(groups, firsts[:, 0], strict=True)]),
            np.concatenate([group.signal + first for group, first in zip(groups, firsts[:, 1], strict=True)]),
            vstack([group.slopes for group in groups], "csr"),
        )

    def among(self, parameters: Integers) -> "_Terms":
        """Return the terms that these parameters have, with their slopes in these parameters alone."""
        slopes = self.slopes[:, parameters]
        kept = np.flatnonzero(np.diff(slopes.indptr))
        places, place = np.unique(self.place[kept], return_inverse=True)
        signals, signal = np.unique(self.signal[kept], return_inverse=True)
        return _Terms(self.places[places], self.to_signals[:, signals], place, signal, slopes[kept])


class Derivatives:
    """The terms of one epoch at given parameters. They give the slope and the information of any rows."""

    def __init__(self, predictor: Predictor, terms: _Terms) -> None:
        self._predictor, self._terms = predictor, terms
        self._to_signals: Array = predictor.device.put(terms.to_signals)

    @classmethod
    def of(cls, predictor: Predictor, parameters: Parameters, epoch: int) -> "Derivatives":
        """Collect the terms of the circuit's values, the gains, the taps and the misplaced loads."""
        response, tableau = predictor.response, predictor.tableau
        to_states, count = predictor.to_states, len(parameters)
        rows, columns, circuit_slopes = tableau.slopes(parameters.basis)
        channels_with_gain = np.flatnonzero(tableau.is_used & (np.diff(parameters.gain_basis.indptr) > 0))
        channel_rows = tableau.row_of_channel[channels_with_gain]
        pairs_of_taps = np.arange(predictor.tap_places.shape[0]).reshape(-1, 2)
        misplacement_slopes = _complex_slopes(parameters.of_misplacement(epoch), count)
        tap_slopes = diags_array(_sizes_of_multiples(predictor)) @ _complex_slopes(parameters.of_taps, count)
        tap_slopes += _slopes_through_taps(predictor, rows, columns, circuit_slopes, misplacement_slopes)
        (rows, place), (columns, signal) = (
            np.unique(indices, return_inverse=True) for indices in (rows, columns)
        )
        groups = (
            _Terms(response.residuals[rows], to_states[:, columns], place, signal, circuit_slopes),
            _Terms(
                response.residuals[channel_rows],
                to_states @ response.matrix[channel_rows].T,
                np.arange(len(channels_with_gain)),
                np.arange(len(channels_with_gain)),
                parameters.gain_basis[channels_with_gain],
            ),
            _Terms(
                predictor.tap_places @ response.residuals,
                np.eye(
                    len(to_states), pairs_of_taps.size, pairs_of_taps.size - len(to_states), np.complex128
                ),
                np.repeat(pairs_of_taps, 2),
                np.tile(pairs_of_taps, 2).ravel(),
                tap_slopes,
            ),
            _Terms(
                response.misplacement_effects,
                predictor.forcing[predictor.inputs] @ response.to_signals,
                np.arange(len(response.signal_of_way)),
                response.signal_of_way,
                misplacement_slopes,
            ),
        )
        return cls(predictor, _Terms.joined(groups))

    def slope(self, rows: WeightedRows) -> Floats:
        """Return [parameters] half the fall in these rows' weighted squares, for a unit of each parameter."""
        predictor = self._predictor
        spend(
            4
            * rows.inputs.shape[1]
            * rows.whitened.shape[1]
            * (rows.inputs.shape[0] + 2 * self._to_signals.shape[1])
        )
        if rows.inputs.shape[0] <= _FEW_ROWS:
            return np.asarray((self._sums_row_by_row(rows) @ self._terms.slopes).real)
        pulls = as_complex(rows.weight.root @ (rows.whitened.T @ as_real(rows.inputs)))
        sums = to_host(
            (pulls[: predictor.outputs, :] - 1j * pulls[predictor.outputs :, :]) @ self._to_signals
        )
        of_terms = np.einsum("eo,oe->e", self._terms.places[self._terms.place], sums[:, self._terms.signal])
        return np.asarray((of_terms @ self._terms.slopes).real)

    def _sums_row_by_row(self, rows: WeightedRows) -> Complexes:
        """Return [terms] the sums that `slope` needs, in an order that is cheaper for few rows."""
        pulls = to_host(as_complex(rows.whitened @ rows.weight.root.T)).conj() @ self._terms.places.T
        signals = to_host(rows.inputs @ self._to_signals)
        return np.asarray(np.einsum("re,re->e", pulls[:, self._terms.place], signals[:, self._terms.signal]))

    def information(self, bands: Iterable[WeightedRows], into: Array | None = None) -> Array:
        """Return [parameters, parameters] the information of these bands, added to `into`."""
        by_weight = defaultdict(list)
        for rows in bands:
            by_weight[id(rows.weight)].append(rows)
        for bands_of_weight in by_weight.values():
            into = self._information_of_one_weight(bands_of_weight, into)
        return into

    def among(self, parameters: Integers) -> "Derivatives":
        """Return the derivatives in these parameters alone."""
        return Derivatives(self._predictor, self._terms.among(parameters))

    def _information_of_one_weight(self, bands: list[WeightedRows], into: Array | None) -> Array:
        xp, root = self._predictor.device.xp, bands[0].weight.root
        spend(_OPERATIONS_PER_SLOPE * self._terms.slopes.nnz * sum(self._terms.slopes.shape))
        inputs = as_real(xp.concat([band.inputs for band in bands]))
        inputs = triangular_factor(inputs) if inputs.shape[0] > 2 * inputs.shape[1] else inputs
        signals = products(as_real(as_complex(inputs) @ self._to_signals))
        weights = products(root.T @ self._conjugate_places)
        return information(
            Sums(*weights, self._terms.place), Sums(*signals, self._terms.signal), self._terms.slopes, into
        )

    @cached_property
    def _conjugate_places(self) -> Array:
        """[2 outputs, 2 places] The residuals for a unit of forcing at each place, and then for −j."""
        effects = np.vstack([as_real(self._terms.places), as_real(-1j * self._terms.places)])
        return self._predictor.device.put(effects.T)


def _sizes_of_multiples(predictor: Predictor) -> Floats:
    """Return [4 taps] the size that a unit of each multiple stands for.

    The size is 1, except for the voltage product at the regulator's first bus. There it is the admittance of
    the shunts behind the regulator, in siemens.
    """
    channels = predictor.input_channels
    no_load = (
        predictor.mean[channels] * (predictor.metering.kind[channels] == VOLTAGE)
    ) @ predictor.to_states[: len(channels)]
    volts, amperes = np.abs(predictor.tap_signals @ no_load).reshape(-1, 2).T
    sizes = np.ones((len(volts), 4))
    sizes[:, 2] = amperes / (volts + 1e-30)
    return sizes.ravel()


def _slopes_through_taps(
    predictor: Predictor,
    rows: Integers,
    columns: Integers,
    circuit_slopes: csr_array,
    misplacement_slopes: csr_array,
) -> csr_array:
    """Return the slopes [4 taps, parameters] by which shunts and misplaced loads change what a tap acts on.

    Shunts and misplaced loads add to the mean current through a regulator, and the tap scales that addition
    like any other current. At the regulator's first bus, this acts as a multiple of the tap's voltage
    product.
    """
    response, state, taps = predictor.response, predictor.mean_state, predictor.tap_places.shape[0] // 2
    volts = predictor.tap_signals[::2] @ state
    if not len(live := np.flatnonzero(volts)):
        return csr_array((4 * taps, circuit_slopes.shape[1]))
    to_currents = response.to_states(predictor.tap_signals[1::2].indices) / volts[live]
    by_circuit = to_currents[rows].T * state[columns] * predictor.tableau.is_of_shunt(rows)
    by_loads = (response.misplacement.forcing @ to_currents).T * state[response.misplacement.signal]
    slopes = sum(
        csr_array(
            np.where(np.abs(effects) > _NEGLIGIBLE_SLOPE_SHARE * np.abs(effects).max(initial=0), effects, 0)
        )
        @ basis
        for effects, basis in ((by_circuit, circuit_slopes), (by_loads, misplacement_slopes))
    )
    return csr_array(
        csr_array((-np.ones(len(live)), (4 * live + 2, np.arange(len(live)))), (4 * taps, len(live))) @ slopes
    )


def _complex_slopes(block: slice, parameters: int) -> csr_array:
    """Return [numbers, parameters] the slopes of the complex numbers that a `block` of parameters holds.

    The block has the real and the imaginary part of each number in turn.
    """
    count = block.stop - block.start
    return csr_array(
        (np.tile([1, 1j], count // 2), np.arange(block.start, block.stop), np.arange(0, count + 1, 2)),
        (count // 2, parameters),
    )
