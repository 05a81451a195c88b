"""A faster `Likelihood` for a feeder that is nearly a tree, and whose channels' noise is independent.

C then joins only buses that are at most two lines apart, and has a sparse root. So J and its slope cost no
more than reading the rows, and the information costs one product of the rows. Arrays here have a row for each
bus.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Array, Complexes, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.compute.jit import inlined, kernel
from streamid.estimation.propose.search.nodal.directions import Directions
from streamid.estimation.propose.search.nodal.likelihood import Likelihood, complex_weights
from streamid.estimation.solver.algebra import as_complex, as_real
from streamid.estimation.solver.budget import spend
from streamid.estimation.solver.sparse_root import SparseRoot

_OPERATIONS_PER_CURRENT = 1000
"""The passes through the rows take as long as this many operations for each current."""

_Rows = tuple[Integers, Integers, Complexes]
"""A sparse matrix: where each row starts, the columns and the values."""


class SparseLikelihood(Likelihood):
    @cached_property
    def _grounded(self) -> _Rows:
        """[buses, buses + 1] Y, with a last column for ground."""
        return _rows(self.network.sparse_matrix()[:-1])

    @cached_property
    def _root(self) -> SparseRoot:
        noise, matrix = self.observations.noise.per_channel, self.network.sparse_matrix()[:-1, :-1]
        n, counts = self.network.buses, np.diff(matrix.indptr)
        values = np.r_[
            noise[CURRENT].ravel(), (np.repeat(noise[VOLTAGE], counts, axis=1) * matrix.data).ravel()
        ]
        columns = np.r_[np.tile(np.arange(n), 2), np.tile(matrix.indices, 2)]
        starts = np.cumsum(np.r_[0, np.ones(2 * n, dtype=np.int64), counts, counts])
        return SparseRoot(csr_array((values, columns, starts), (4 * n, n)))

    @cached_property
    def whitened(self) -> Array:
        spend(_OPERATIONS_PER_CURRENT * (rows := self.observations).current.size)
        potential, current = (np.ascontiguousarray(values.T) for values in (rows.potential, rows.current))
        return self._root.whiten(_residual(self._grounded, potential, current)).T

    @cached_property
    def value(self) -> float:
        return float(np.vdot(self.whitened.T, self.whitened.T))

    def whiten(self, current: Array) -> Array:
        return self._root.whiten(as_real(current).T).T

    @cached_property
    def weighted(self) -> Array:
        return self._root.weigh(self.whitened.T.copy()).T

    @cached_property
    def _real_denoised(self) -> Array:
        noise, potential = self.observations.noise.per_channel[VOLTAGE], self.observations.potential.T
        return _denoised(self._grounded, *map(np.ascontiguousarray, (noise, potential, self.weighted.T))).T

    @cached_property
    def denoised(self) -> Array:
        return as_complex(self._real_denoised)

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        n = self.network.buses
        centring = np.kron(np.eye(2), np.eye(n, n + 1) - 1 / n).astype(np.float64, copy=False)
        weighed = self._root.weigh(self._root.whiten(centring)).reshape(2, n, -1)
        common = weighed.mean(axis=1, keepdims=True)
        weight = np.concatenate([weighed - common, -common], axis=1).reshape(2 * n + 2, -1)
        return complex_weights((weight + weight.T) / 2)

    def slope(self, directions: Directions) -> Array:
        return _slope(*_sides(directions), self._real_denoised.T, self.weighted.T)

    def information(self, left: Directions, right: Directions) -> Array:
        return _information(*_sides(left), *_sides(right), tuple(map(np.ascontiguousarray, self._forms)))

    def diagonal_information(self, directions: Directions) -> Array:
        return _diagonal_information(*_sides(directions), tuple(map(np.ascontiguousarray, self._forms)))


def _rows(matrix: csr_array) -> _Rows:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(np.complex128)


def _sides(directions: Directions) -> tuple[_Rows, _Rows]:
    return _rows(directions.outputs.rows), _rows(directions.inputs.rows)


@kernel
def _combine(vectors: _Rows, k: int, table: Floats, conjugate: bool, out: Floats) -> None:
    """Write vector k times a table [2 nodes, rows] into `out` [2, rows]. Missing nodes count as 0."""
    starts, columns, values = vectors
    nodes = len(table) // 2
    out[:] = 0
    for entry in range(starts[k], starts[k + 1]):
        node = columns[entry]
        if node < nodes:
            factor = values[entry].conjugate() if conjugate else values[entry]
            real, imaginary, node_real, node_imaginary = out[0], out[1], table[node], table[nodes + node]
            for row in range(len(real)):
                real[row] += factor.real * node_real[row] - factor.imag * node_imaginary[row]
                imaginary[row] += factor.real * node_imaginary[row] + factor.imag * node_real[row]


@kernel
def _residual(matrix: _Rows, potential: Complexes, current: Complexes) -> Floats:
    starts, columns, values = matrix
    n, rows = current.shape
    residual, drawn = np.empty((2 * n, rows)), np.empty(rows, dtype=np.complex128)
    for bus in range(n):
        drawn[:] = 0
        for entry in range(starts[bus], starts[bus + 1]):
            node_potential, value = potential[columns[entry]], values[entry]
            for row in range(rows):
                drawn[row] += value * node_potential[row]
        for row in range(rows):
            left = current[bus, row] - drawn[row]
            residual[bus, row], residual[n + bus, row] = left.real, left.imag
    return residual


@kernel
def _denoised(matrix: _Rows, noise: Complexes, potential: Complexes, weighted: Floats) -> Floats:
    n, rows = len(weighted) // 2, weighted.shape[1]
    pulled, denoised = np.empty((2, rows)), np.empty((2 * n + 2, rows))
    for bus in range(n + 1):
        real, imaginary = denoised[bus], denoised[n + 1 + bus]
        for row in range(rows):
            real[row], imaginary[row] = potential[bus, row].real, potential[bus, row].imag
        if bus == n:  # ground
            break
        _combine(matrix, bus, weighted, True, pulled)
        for pattern in noise[:, bus]:
            for row in range(len(real)):
                amount = pattern.real * pulled[0, row] + pattern.imag * pulled[1, row]
                real[row] += amount * pattern.real
                imaginary[row] += amount * pattern.imag
    return denoised


@kernel
def _slope(outputs: _Rows, inputs: _Rows, denoised: Floats, weighted: Floats) -> Floats:
    count, rows = len(outputs[0]) - 1, denoised.shape[1]
    slope, drop, pull = np.zeros(2 * count), np.empty((2, rows)), np.empty((2, rows))
    for k in range(count):
        _combine(inputs, k, denoised, False, drop)
        _combine(outputs, k, weighted, True, pull)
        real = imaginary = 0.0
        for row in range(rows):
            real += drop[0, row] * pull[0, row] + drop[1, row] * pull[1, row]
            imaginary += drop[0, row] * pull[1, row] - drop[1, row] * pull[0, row]
        slope[2 * k], slope[2 * k + 1] = real, imaginary
    return slope


@inlined
def _put_block(matrix: Floats, row: int, column: int, h1: complex, h2: complex) -> None:
    matrix[row, column], matrix[row, column + 1] = h1.real + h2.real, -h1.imag - h2.imag
    matrix[row + 1, column], matrix[row + 1, column + 1] = h1.imag - h2.imag, h1.real - h2.real


@kernel
def _information(
    outputs: _Rows, inputs: _Rows, other_outputs: _Rows, other_inputs: _Rows, forms: tuple[Complexes, ...]
) -> Floats:
    count, others = len(outputs[0]) - 1, len(other_outputs[0]) - 1
    information, left = np.empty((2 * count, 2 * others)), np.empty((4, len(forms[0])), dtype=np.complex128)
    for k in range(count):
        left[:] = 0
        for kind in range(4):
            (starts, columns, values), product = inputs if kind % 2 else outputs, left[kind]
            for entry in range(starts[k], starts[k + 1]):
                factor = values[entry].conjugate() if kind < 2 else values[entry]
                row = forms[kind][columns[entry]]
                for node in range(len(product)):
                    product[node] += factor * row[node]
        for other in range(others):
            w1, w2 = _dots(other_outputs, other, left[0], left[2])
            g1, g2 = _dots(other_inputs, other, left[1], left[3])
            _put_block(information, 2 * k, 2 * other, w1 * g1, w2 * g2)
    return information


@kernel
def _diagonal_information(outputs: _Rows, inputs: _Rows, forms: tuple[Complexes, ...]) -> Floats:
    blocks = np.empty((len(outputs[0]) - 1, 2, 2))
    for k in range(len(blocks)):
        w1, w2 = _quadratic_forms(outputs, k, forms[0], forms[2])
        g1, g2 = _quadratic_forms(inputs, k, forms[1], forms[3])
        _put_block(blocks[k], 0, 0, w1 * g1, w2 * g2)
    return blocks


@inlined
def _quadratic_forms(
    vectors: _Rows, k: int, hermitian: Complexes, symmetric: Complexes
) -> tuple[complex, complex]:
    (starts, columns, values), first, second = vectors, 0j, 0j
    for entry in range(starts[k], starts[k + 1]):
        hermitian_dot, symmetric_dot = _dots(vectors, k, hermitian[columns[entry]], symmetric[columns[entry]])
        first, second = (
            first + values[entry].conjugate() * hermitian_dot,
            second + values[entry] * symmetric_dot,
        )
    return first, second


@inlined
def _dots(vectors: _Rows, k: int, first_row: Complexes, second_row: Complexes) -> tuple[complex, complex]:
    """Return the products of vector k with each of two dense rows."""
    (starts, columns, values), first, second = vectors, 0j, 0j
    for entry in range(starts[k], starts[k + 1]):
        first += values[entry] * first_row[columns[entry]]
        second += values[entry] * second_row[columns[entry]]
    return first, second
