"""The factorisations that the array API standard lacks, or that LAPACK does several times as fast."""

from contextlib import nullcontext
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


def cholesky(matrix: Array) -> Array | None:
    """The upper factor, or None if the matrix is not positive definite."""
    if isinstance(matrix, np.ndarray):
        root, failed = lapack.dpotrf(matrix)
        return None if failed else root
    # Unless it is told to raise, CuPy returns the part that it had factorised when it failed.
    cupy = array_api_compat.is_cupy_array(matrix)
    try:
        with import_module("cupyx").errstate(linalg="raise") if cupy else nullcontext():
            return namespace(matrix).linalg.cholesky(matrix, upper=True)
    except np.linalg.LinAlgError:
        return None


def invert_symmetric(matrix: Array) -> Array:
    if isinstance(matrix, np.ndarray) and (root := cholesky(matrix)) is not None:
        inverse_root = invert_triangular(root)
        return inverse_root @ inverse_root.T
    inverse = namespace(matrix).linalg.inv(matrix)
    return (inverse + inverse.T) / 2
