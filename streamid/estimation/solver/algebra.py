"""Linear algebra on information matrices, and on complex numbers that are written as two real numbers.

Parameters are written as pairs. A vector over k branches is [2k], as re₀, im₀, re₁, im₁, …, and a matrix is
made of 2×2 blocks.

Rows of data are written as [re, im]: all the real parts of a row, and then all its imaginary parts.
"""

from functools import cached_property

import numpy as np

from streamid.arrays import Array, Complexes, Floats, namespace
from streamid.compute.linalg import cholesky, divided, invert_symmetric, invert_triangular, solve_symmetric
from streamid.estimation.solver.budget import spend

_LARGE_COLUMNS, _STRIP_COLUMNS = 300, 32
"""The number of columns above which a matrix exceeds the cache, and the width of a strip that fits."""
RIDGE = 1e-12
"""Added to the unit diagonal of a scaled information matrix, so that a singular matrix can be solved."""


def pairs(values: Complexes) -> Floats:
    """Return [..., 2] the real and the imaginary part of each value [...]."""
    return np.stack([values.real, values.imag], axis=-1)


def complexes(vector: Floats) -> Complexes:
    """Return [k] the complex numbers that these pairs, [2k] or [k, 2], stand for."""
    return np.asarray(vector.reshape(-1, 2) @ np.array([1, 1j]))


def product_blocks(factor: Complexes) -> Floats:
    """Return [k, 2, 2] the real matrices that multiply a pair as each factor multiplies a complex number."""
    return np.stack([pairs(factor), pairs(1j * factor)], axis=-1)


def block_diagonal(blocks: Floats) -> Floats:
    """Return the matrix [2k, 2k] that has these blocks [k, 2, 2] on its diagonal."""
    count = len(blocks)
    matrix = np.zeros((count, 2, count, 2))
    matrix[np.arange(count), :, np.arange(count), :] = blocks
    return matrix.reshape(2 * count, 2 * count)


def diagonal_blocks(matrix: Floats) -> Floats:
    """Return the blocks [k, 2, 2] on the diagonal of a matrix [2k, 2k]."""
    count = len(matrix) // 2
    return matrix.reshape(count, 2, count, 2)[np.arange(count), :, np.arange(count), :]


def form(left: Floats, blocks: Floats, right: Floats) -> Floats:
    """Return [...] the bilinear form leftᵀ B right of each block B [..., 2, 2], for pairs [..., 2]."""
    return np.asarray(_dot(left, apply(blocks, right)))


def apply(blocks: Floats, vectors: Floats) -> Floats:
    """Return [..., 2] each block [..., 2, 2] times its pair [..., 2]."""
    return np.asarray(_dot(blocks, vectors[..., None, :]))


def _dot(left: Floats, right: Floats) -> Floats:
    """Return the dot products of pairs. The sum is written out, since NumPy is slow on an axis of two."""
    return np.asarray(left[..., 0] * right[..., 0] + left[..., 1] * right[..., 1])


def block_products(rows: Array) -> Array:
    """Return [k, 2, 2] the diagonal blocks of rows rowsᵀ."""
    xp, first, second = namespace(rows), rows[::2, :], rows[1::2, :]
    a, b, d = (xp.vecdot(*pair) for pair in ((first, first), (first, second), (second, second)))
    return xp.reshape(xp.stack([a, b, b, d], axis=1), (-1, 2, 2))


def invert_blocks(blocks: Floats) -> Floats:
    """Return the inverses of symmetric blocks [..., 2, 2].

    A block that is not positive definite holds no information, and gives zero.
    """
    a, b, d = blocks[..., 0, 0], blocks[..., 0, 1], blocks[..., 1, 1]
    determinant = a * d - b * b
    definite = (a > 0) & (determinant > 0)
    scale = np.divide(1, determinant, out=np.zeros_like(a), where=definite)
    return np.asarray(np.stack([d, -b, -b, a], axis=-1).reshape(blocks.shape) * scale[..., None, None])


def _equilibrate(information: Array, damping: float, diagonal: Array | float = 0.0) -> tuple[Array, Array]:
    """Return the matrix scaled to a unit diagonal, and the scale of each row and column.

    The scaling is needed since the information on a line and on a shunt differ by many orders of magnitude.
    `diagonal` is added to the diagonal before the scaling, and `damping` and the ridge after it.
    """
    xp = namespace(information)
    spend(information.shape[0] ** 3 / 2)  # a factorisation follows
    # In a wild trial network, rounding can leave an entry at or below zero.
    scale = 1 / xp.sqrt(xp.abs(xp.linalg.diagonal(information)) + diagonal + 1e-100)
    scaled = information * scale[:, None]
    scaled *= scale[None, :]
    return with_diagonal_raised(scaled, damping + RIDGE + diagonal * scale**2), scale


def with_diagonal_raised(matrix: Array, amounts: Array | float) -> Array:
    """Return the matrix with `amounts` added to its diagonal. It may overwrite `matrix`, to save a copy."""
    xp = namespace(matrix)
    flat = xp.reshape(matrix, (-1,))
    flat[:: matrix.shape[0] + 1] += amounts
    return xp.reshape(flat, matrix.shape)


def with_blocks_added(matrix: Array, blocks: Array) -> Array:
    """Return the matrix with these blocks [k, 2, 2] added to its diagonal. It may overwrite `matrix`."""
    xp, size = namespace(matrix), matrix.shape[0]
    flat = xp.reshape(matrix, (-1,))
    for row, column in np.ndindex(2, 2):
        flat[row * size + column :: 2 * size + 2] += blocks[:, row, column]
    return xp.reshape(flat, matrix.shape)


def solve(information: Array, slope: Array, damping: float = 0.0) -> Array:
    """Return the step x with `information` x = `slope`. `damping` raises the diagonal by that share."""
    scaled, scale = _equilibrate(information, damping)
    return scale * solve_symmetric(scaled, scale * slope)


def invert(information: Array) -> Array:
    """Return the covariance, which is the inverse of an information matrix."""
    scaled, scale = _equilibrate(information, 0.0)
    return invert_symmetric(scaled) * scale[:, None] * scale[None, :]


class Factorised:
    """The Cholesky factorisation of an information matrix, with the smallest ridge that rounding allows.

    If no ridge makes the matrix positive definite, its inverse is taken to be zero.
    """

    def __init__(self, information: Array, min_ridge: float = 1e-15, diagonal: Array | float = 0.0) -> None:
        """Factorise `information` with `diagonal` added to its diagonal. `information` is not changed."""
        for ridge in min_ridge * 100.0 ** np.arange(10):
            scaled, self._scale = _equilibrate(information, float(ridge) - RIDGE, diagonal)
            if (upper := cholesky(scaled)) is not None:
                self._upper = upper
                return
        xp = namespace(information)  # a wild trial network, which will be refused
        self._upper, self._scale = with_diagonal_raised(xp.zeros_like(information), 1.0), 0 * self._scale

    @cached_property
    def root(self) -> Array:
        """The matrix R for which R Rᵀ is the inverse of the information."""
        spend(self._upper.shape[0] ** 3 / 3)
        root = invert_triangular(self._upper)
        root *= self._scale[:, None]
        return root

    def whitened(self, rows: Array) -> Array:
        """Return these rows, [k, n] or [n], times `root`, without forming `root`."""
        if rows.ndim == 1:
            return self.whitened(rows[None, :])[0, :]
        spend(2 * rows.shape[0] * rows.shape[1] ** 2)  # half of this is for making and using the rows
        return divided(rows * self._scale, self._upper)

    def coloured(self, vector: Array) -> Array:
        """Return `root` times this vector, without forming `root`."""
        return divided(1.0 * vector[None, :], self._upper, transposed=True)[0, :] * self._scale

    def solve(self, slope: Array) -> Array:
        """Return the inverse of the information times `slope`."""
        return self.coloured(self.whitened(slope))


def inverse_root(information: Array, min_ridge: float = 1e-15) -> Array:
    """Return the matrix R for which R Rᵀ is the inverse of `information`."""
    return Factorised(information, min_ridge).root


def products(real: Array) -> tuple[Array, Array]:
    """Return Σ conj(x) x′ and Σ x x′ for each two complex columns x and x′, summed over the rows.

    The rows are given as [re, im], so that one real matrix product gives both sums.
    """
    spend(real.shape[0] * real.shape[1] ** 2)
    xp, size = namespace(real), real.shape[1] // 2
    if isinstance(real, np.ndarray) and size > _LARGE_COLUMNS:
        return _large_products(*(np.ascontiguousarray(part) for part in (real[:, :size], real[:, size:])))
    sums = real.T @ real
    rr, ri, ii = sums[:size, :size], sums[:size, size:], sums[size:, size:]
    halves = [rr + ii, ri - ri.T], [rr - ii, ri + ri.T]
    return as_complex(xp.concat(halves[0], axis=1)), as_complex(xp.concat(halves[1], axis=1))


def _large_products(real: Floats, imaginary: Floats) -> tuple[Complexes, Complexes]:
    """Return the sums of `products` with few temporary arrays, since memory limits the speed at this size."""
    hermitian, symmetric = (np.empty((real.shape[1],) * 2, dtype=np.complex128) for _ in range(2))
    first, second = real.T @ real, imaginary.T @ imaginary
    np.add(first, second, out=hermitian.real)
    np.subtract(first, second, out=symmetric.real)
    np.matmul(real.T, imaginary, out=first)
    for start in range(0, len(first), _STRIP_COLUMNS):
        second[:, start : start + _STRIP_COLUMNS] = first[start : start + _STRIP_COLUMNS].T
    np.subtract(first, second, out=hermitian.imag)
    np.add(first, second, out=symmetric.imag)
    return hermitian, symmetric


def as_real(rows: Array) -> Array:
    """Return complex rows [rows, n] as real rows [rows, 2n], laid out as [re, im], on the same device."""
    xp = namespace(rows)
    return xp.concat([xp.real(rows), xp.imag(rows)], axis=1)


def as_complex(rows: Array) -> Array:
    """Return real rows [rows, 2n], laid out as [re, im], as complex rows [rows, n]."""
    xp, n = namespace(rows), rows.shape[1] // 2
    if isinstance(rows, np.ndarray):  # without three temporary arrays
        values = np.empty_like(rows[:, :n], dtype=np.complex128)
        values.real, values.imag = rows[:, :n], rows[:, n:]
        return values
    return xp.astype(rows[:, :n], xp.complex128) + 1j * xp.astype(rows[:, n:], xp.complex128)


def real_form(matrix: Complexes) -> Floats:
    """Return the real matrix that does to rows [re, im] what `matrix` does to complex rows."""
    return np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])
