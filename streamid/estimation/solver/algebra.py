"""Complex parameters as pairs of real ones.

A vector over k branches is [2k], as re₀, im₀, re₁, im₁, …, and a matrix is made of 2×2 blocks.
"""

from functools import cached_property

import numpy as np

from streamid.arrays import Array, Complexes, Floats, namespace
from streamid.compute.linalg import cholesky, divided, invert_symmetric, invert_triangular, solve_symmetric
from streamid.estimation.solver.budget import spend

_LARGE, _STRIP = 300, 32
"""Columns: of a matrix that does not fit into the cache, and of a strip of it that does."""
RIDGE = 1e-12


def pairs(values: Complexes) -> Floats:
    """[...] to [..., 2]."""
    return np.stack([values.real, values.imag], axis=-1)


def complexes(vector: Floats) -> Complexes:
    """[2k] or [k, 2] to [k]."""
    return np.asarray(vector.reshape(-1, 2) @ np.array([1, 1j]))


def product_blocks(factor: Complexes) -> Floats:
    """[k, 2, 2] The real matrices that multiply a pair as each factor multiplies a complex number."""
    return np.stack([pairs(factor), pairs(1j * factor)], axis=-1)


def block_diagonal(blocks: Floats) -> Floats:
    count = len(blocks)
    matrix = np.zeros((count, 2, count, 2))
    matrix[np.arange(count), :, np.arange(count), :] = blocks
    return matrix.reshape(2 * count, 2 * count)


def diagonal_blocks(matrix: Floats) -> Floats:
    count = len(matrix) // 2
    return matrix.reshape(count, 2, count, 2)[np.arange(count), :, np.arange(count), :]


def form(left: Floats, blocks: Floats, right: Floats) -> Floats:
    """[...] The bilinear form of each block, on pairs."""
    return np.asarray(_dot(left, apply(blocks, right)))


def apply(blocks: Floats, vectors: Floats) -> Floats:
    return np.asarray(_dot(blocks, vectors[..., None, :]))


def _dot(left: Floats, right: Floats) -> Floats:
    """Written out, since NumPy is slow to sum over an axis of two."""
    return np.asarray(left[..., 0] * right[..., 0] + left[..., 1] * right[..., 1])


def invert_blocks(blocks: Floats) -> Floats:
    """Invert symmetric blocks. One that is not positive definite holds no information, and gives zero."""
    a, b, d = blocks[..., 0, 0], blocks[..., 0, 1], blocks[..., 1, 1]
    determinant = a * d - b * b
    definite = (a > 0) & (determinant > 0)
    scale = np.divide(1, determinant, out=np.zeros_like(a), where=definite)
    return np.asarray(np.stack([d, -b, -b, a], axis=-1).reshape(blocks.shape) * scale[..., None, None])


def _equilibrate(information: Array, damping: float, diagonal: Array | float = 0.0) -> tuple[Array, Array]:
    """Scale to a unit diagonal, since a line and a shunt differ by many orders in what is known of them."""
    xp = namespace(information)
    spend(information.shape[0] ** 3 / 2)  # a factorisation follows
    # In a wild trial network, rounding can leave an entry at or below zero.
    scale = 1 / xp.sqrt(xp.abs(xp.linalg.diagonal(information)) + diagonal + 1e-100)
    scaled = information * scale[:, None]
    scaled *= scale[None, :]
    return with_diagonal_raised(scaled, damping + RIDGE + diagonal * scale**2), scale


def with_diagonal_raised(matrix: Array, amounts: Array | float) -> Array:
    """May change `matrix` itself, which saves a copy of a large one."""
    xp = namespace(matrix)
    flat = xp.reshape(matrix, (-1,))
    flat[:: matrix.shape[0] + 1] += amounts
    return xp.reshape(flat, matrix.shape)


def with_blocks_added(matrix: Array, blocks: Array) -> Array:
    """With these [k, 2, 2] on its diagonal. May change `matrix` itself."""
    xp, size = namespace(matrix), matrix.shape[0]
    flat = xp.reshape(matrix, (-1,))
    for row, column in np.ndindex(2, 2):
        flat[row * size + column :: 2 * size + 2] += blocks[:, row, column]
    return xp.reshape(flat, matrix.shape)


def solve(information: Array, slope: Array, damping: float = 0.0) -> Array:
    scaled, scale = _equilibrate(information, damping)
    return scale * solve_symmetric(scaled, scale * slope)


def invert(information: Array) -> Array:
    scaled, scale = _equilibrate(information, 0.0)
    return invert_symmetric(scaled) * scale[:, None] * scale[None, :]


class Factorised:
    """An information matrix by its Cholesky factor, under the least ridge that rounding allows."""

    def __init__(self, information: Array, least: float = 1e-15, diagonal: Array | float = 0.0) -> None:
        """`diagonal` is added to that of the matrix, which itself stays as it is."""
        for ridge in least * 100.0 ** np.arange(10):
            scaled, self._scale = _equilibrate(information, float(ridge) - RIDGE, diagonal)
            if (upper := cholesky(scaled)) is not None:
                self._upper = upper
                return
        xp = namespace(information)  # a wild trial network, which will be refused
        self._upper, self._scale = with_diagonal_raised(xp.zeros_like(information), 1.0), 0 * self._scale

    @cached_property
    def root(self) -> Array:
        """R, with R Rᵀ the inverse."""
        spend(self._upper.shape[0] ** 3 / 3)
        root = invert_triangular(self._upper)
        root *= self._scale[:, None]
        return root

    def whitened(self, rows: Array) -> Array:
        """[k, n] or [n] These times R."""
        if rows.ndim == 1:
            return self.whitened(rows[None, :])[0, :]
        spend(2 * rows.shape[0] * rows.shape[1] ** 2)  # half of it goes into making and using them
        return divided(rows * self._scale, self._upper)

    def coloured(self, vector: Array) -> Array:
        """R times this."""
        return divided(1.0 * vector[None, :], self._upper, transposed=True)[0, :] * self._scale

    def solve(self, slope: Array) -> Array:
        return self.coloured(self.whitened(slope))


def inverse_root(information: Array, least: float = 1e-15) -> Array:
    """R with R Rᵀ the inverse."""
    return Factorised(information, least).root


def products(real: Array) -> tuple[Array, Array]:
    """Σ conj(x) x′ and Σ x x′ for each two columns, from rows [re, im]. One real product gives both."""
    spend(real.shape[0] * real.shape[1] ** 2)
    xp, size = namespace(real), real.shape[1] // 2
    if isinstance(real, np.ndarray) and size > _LARGE:
        return _large_products(*(np.ascontiguousarray(own) for own in (real[:, :size], real[:, size:])))
    sums = real.T @ real
    rr, ri, ii = sums[:size, :size], sums[:size, size:], sums[size:, size:]
    halves = [rr + ii, ri - ri.T], [rr - ii, ri + ri.T]
    return as_complex(xp.concat(halves[0], axis=1)), as_complex(xp.concat(halves[1], axis=1))


def _large_products(real: Floats, imaginary: Floats) -> tuple[Complexes, Complexes]:
    """Return the same with few temporary arrays, since memory and not arithmetic sets the pace
    at this size."""
    hermitian, symmetric = (np.empty((real.shape[1],) * 2, dtype=np.complex128) for _ in range(2))
    first, second = real.T @ real, imaginary.T @ imaginary
    np.add(first, second, out=hermitian.real)
    np.subtract(first, second, out=symmetric.real)
    np.matmul(real.T, imaginary, out=first)
    for start in range(0, len(first), _STRIP):
        second[:, start : start + _STRIP] = first[start : start + _STRIP].T
    np.subtract(first, second, out=hermitian.imag)
    np.add(first, second, out=symmetric.imag)
    return hermitian, symmetric


def as_real(rows: Array) -> Array:
    """[rows, n] to [rows, 2n], as [re, im], on the device."""
    xp = namespace(rows)
    return xp.concat([xp.real(rows), xp.imag(rows)], axis=1)


def as_complex(rows: Array) -> Array:
    xp, n = namespace(rows), rows.shape[1] // 2
    if isinstance(rows, np.ndarray):  # without three temporary arrays
        values = np.empty_like(rows[:, :n], dtype=np.complex128)
        values.real, values.imag = rows[:, :n], rows[:, n:]
        return values
    return xp.astype(rows[:, :n], xp.complex128) + 1j * xp.astype(rows[:, n:], xp.complex128)


def real_form(matrix: Complexes) -> Floats:
    """The matrix that does to rows [re, im] what this one does to complex rows."""
    return np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])
