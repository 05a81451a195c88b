"""Computes `information` in a compiled loop, which never holds the products of all entries at once."""

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Floats, Integers
from streamid.compute.jit import kernel
from streamid.estimation.solver.information import Sums

_BLOCK_ENTRIES = 32

_Slopes = tuple[Integers, Integers, Complexes]
"""A sparse matrix by compressed rows: where each row starts, the columns, and the values."""


def compiled_information(weights: Sums, states: Sums, slopes: csr_array, into: Floats) -> Floats:
    """Add the information [parameters, parameters] to `into`, and return `into`."""
    weights, states = (Sums(*map(np.ascontiguousarray, sums)) for sums in (weights, states))
    return _information(weights, states, _compressed(slopes), _compressed(slopes.T.tocsr()), into)


def _compressed(matrix: csr_array) -> _Slopes:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(np.complex128)


@kernel
def _information(
    weights: Sums, states: Sums, by_entry: _Slopes, by_parameter: _Slopes, result: Floats
) -> Floats:
    """Add the information to `result`, and return `result`.

    The entries are taken a block at a time, so that the innermost loops are long, real, and stay in the
    cache.
    """
    entries, parameters = len(weights.of_entry), len(by_parameter[0]) - 1
    pairs, reduced = np.zeros((entries, 2, 2 * _BLOCK_ENTRIES)), np.empty((2 * _BLOCK_ENTRIES, parameters))
    for first in range(0, entries, _BLOCK_ENTRIES):
        count = min(_BLOCK_ENTRIES, entries - first)
        for entry in range(count):
            row, column = weights.of_entry[first + entry], states.of_entry[first + entry]
            for other in range(entries):
                i, c = weights.of_entry[other], states.of_entry[other]
                hermitian = (weights.hermitian[row, i] * states.hermitian[column, c]).conjugate() / 2
                symmetric = weights.symmetric[row, i] * states.symmetric[column, c] / 2
                # What a real and an imaginary slope of the other entry give, each as re and −im.
                pairs[other, 0, 2 * entry], pairs[other, 0, 2 * entry + 1] = (
                    (hermitian + symmetric).real,
                    -(hermitian + symmetric).imag,
                )
                pairs[other, 1, 2 * entry], pairs[other, 1, 2 * entry + 1] = (
                    (hermitian - symmetric).imag,
                    (hermitian - symmetric).real,
                )
        total = np.empty(2 * _BLOCK_ENTRIES)
        for parameter in range(parameters):
            total[:] = 0
            _gather(by_parameter, parameter, pairs, total)
            for k in range(2 * _BLOCK_ENTRIES):
                reduced[k, parameter] = total[k]
        for entry in range(count):
            real, imaginary = reduced[2 * entry], reduced[2 * entry + 1]
            for k in range(by_entry[0][first + entry], by_entry[0][first + entry + 1]):
                target, slope = result[by_entry[1][k]], by_entry[2][k]
                for other in range(parameters):
                    target[other] += slope.real * real[other] + slope.imag * imaginary[other]
    return result


@kernel
def _gather(by_parameter: _Slopes, parameter: int, pairs: Floats, total: Floats) -> None:
    """Add to `total` the `pairs` of each entry that depends on the parameter, times that entry's slope."""
    for k in range(by_parameter[0][parameter], by_parameter[0][parameter + 1]):
        entry, slope = by_parameter[1][k], by_parameter[2][k]
        for column in range(len(total)):
            total[column] += slope.real * pairs[entry, 0, column] + slope.imag * pairs[entry, 1, column]
