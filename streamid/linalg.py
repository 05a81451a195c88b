"""The factorisations that the array API standard lacks, or that LAPACK does several times as fast."""

from importlib import import_module

import array_api_compat
import numpy as np
from scipy.linalg import lapack

from streamid.arrays import Array, namespace

_PANEL = 32


def triangular_factor(matrix: Array) -> Array:
    """R of a QR factorisation of a real matrix. Forming Q would be half of the work."""
    if isinstance(matrix, np.ndarray):
        factored = lapack.dgeqrt(min(_PANEL, *matrix.shape), matrix)[0]
        return np.triu(factored[: min(matrix.shape)])
    if array_api_compat.is_cupy_array(matrix):
        return import_module("cupy").linalg.qr(matrix, mode="r")
    return namespace(matrix).linalg.qr(matrix)[1]


def invert_triangular(upper: Array) -> Array:
    if isinstance(upper, np.ndarray):
        inverse, failed = lapack.dtrtri(upper)
        if not failed:
            return inverse
    return namespace(upper).linalg.inv(upper)


def solve_symmetric(matrix: Array, vector: Array) -> Array:
    """By Cholesky where it is at hand and rounding has left the matrix positive definite."""
    if isinstance(matrix, np.ndarray):
        _, solution, failed = lapack.dposv(matrix.T, vector, lower=True)  # .T is LAPACK's own order
        if not failed:
            return solution
    return namespace(matrix).linalg.solve(matrix, vector)


def invert_symmetric(matrix: Array) -> Array:
    """Likewise."""
    if isinstance(matrix, np.ndarray):
        root, failed = lapack.dpotrf(matrix)
        if not failed:
            inverse_root = invert_triangular(root)
            return inverse_root @ inverse_root.T
    inverse = namespace(matrix).linalg.inv(matrix)
    return (inverse + inverse.T) / 2
