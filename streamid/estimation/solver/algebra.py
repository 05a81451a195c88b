"""Complex parameters as pairs of real ones.

A vector over k branches is [2k], as re₀, im₀, re₁, im₁, …, and a matrix is made of 2×2 blocks.
"""

import numpy as np

from streamid.arrays import Array, Complexes, Floats, namespace
from streamid.linalg import cholesky, invert_symmetric, invert_triangular, solve_symmetric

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


def _equilibrate(information: Array, damping: float) -> tuple[Array, Array]:
    """Scale to a unit diagonal, since a line and a shunt differ by many orders in what is known of them."""
    xp = namespace(information)
    # In a wild trial network, rounding can leave an entry at or below zero.
    scale = 1 / xp.sqrt(xp.abs(xp.linalg.diagonal(information)) + 1e-100)
    scaled = information * scale[:, None]
    scaled *= scale[None, :]
    return with_diagonal_raised(scaled, damping + RIDGE), scale


def with_diagonal_raised(matrix: Array, amounts: Array | float) -> Array:
    """May change `matrix` itself, which saves a copy of a large one."""
    xp = namespace(matrix)
    flat = xp.reshape(matrix, (-1,))
    flat[:: matrix.shape[0] + 1] += amounts
    return xp.reshape(flat, matrix.shape)


def solve(information: Array, slope: Array, damping: float = 0.0) -> Array:
    scaled, scale = _equilibrate(information, damping)
    return scale * solve_symmetric(scaled, scale * slope)


def invert(information: Array) -> Array:
    scaled, scale = _equilibrate(information, 0.0)
    return invert_symmetric(scaled) * scale[:, None] * scale[None, :]


def factorised(information: Array, least: float = 1e-15) -> tuple[Array, Array]:
    """The Cholesky factor under the least ridge that rounding allows, and the scale that was taken out."""
    for ridge in least * 100.0 ** np.arange(10):
        scaled, scale = _equilibrate(information, float(ridge) - RIDGE)
        if (upper := cholesky(scaled)) is not None:
            return upper, scale
    xp = namespace(information)  # a wild trial network, which will be refused
    return with_diagonal_raised(xp.zeros_like(information), 1.0), xp.zeros_like(scale)


def inverse_root(information: Array, least: float = 1e-15) -> Array:
    """R with R Rᵀ the inverse."""
    upper, scale = factorised(information, least)
    return invert_triangular(upper) * scale[:, None]


def as_real(rows: Array) -> Array:
    """[rows, n] to [rows, 2n], as [re, im], on the device."""
    xp = namespace(rows)
    return xp.concat([xp.real(rows), xp.imag(rows)], axis=1)


def as_complex(rows: Array) -> Array:
    xp, n = namespace(rows), rows.shape[1] // 2
    return xp.astype(rows[:, :n], xp.complex128) + 1j * xp.astype(rows[:, n:], xp.complex128)


def real_form(matrix: Complexes) -> Floats:
    """The matrix that does to rows [re, im] what this one does to complex rows."""
    return np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])
