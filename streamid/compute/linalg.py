"""The factorisations that the array API standard lacks, or that LAPACK does several times as fast."""

from contextlib import AbstractContextManager, nullcontext
from importlib import import_module

import array_api_compat
import numpy as np
from scipy.linalg import blas, lapack, qr
from scipy.sparse import csc_array, sparray
from scipy.sparse.linalg import SuperLU, splu

from streamid.arrays import Array, Device, namespace

_NARROW_PANEL, _PANEL, _WIDE_PANEL = 16, 32, 128
"""Columns that LAPACK reduces at a time. These were the fastest."""


def raising(device: Device) -> AbstractContextManager[object]:
    """Within it, a factorisation that fails raises, as NumPy's do. CuPy's would return invalid numbers."""
    is_cupy = array_api_compat.is_cupy_namespace(device.xp)
    return import_module("cupyx").errstate(linalg="raise") if is_cupy else nullcontext()


def sparse_factors(matrix: sparray) -> SuperLU:
    """Return the LU factors of a sparse matrix. Raises LinAlgError if it is singular, as NumPy does."""
    try:
        return splu(csc_array(matrix))
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def triangular_factor(matrix: Array) -> Array:
    """R of a QR factorisation of a real matrix. Forming Q would be half of the work."""
    if isinstance(matrix, np.ndarray):
        panel = _WIDE_PANEL if matrix.shape[1] > 4 * _WIDE_PANEL else _PANEL
        factored = lapack.dgeqrt(min(panel, *matrix.shape), matrix)[0]
        return np.tril(factored[: min(matrix.shape)].T).T  # still in LAPACK's order
    if array_api_compat.is_cupy_array(matrix):
        return import_module("cupy").linalg.qr(matrix, mode="r")
    return namespace(matrix).linalg.qr(matrix)[1]


def orthonormalised(matrix: Array) -> tuple[Array, Array]:
    """Q and R, of a matrix with no more columns than rows."""
    if isinstance(matrix, np.ndarray):
        return tuple(qr(matrix, mode="economic", check_finite=False))
    return tuple(namespace(matrix).linalg.qr(matrix))


def updated_factor(upper: Array, rows: Array, *, triangular: bool = False) -> Array:
    """R of the two stacked. The work goes with the new rows, and is a third of that if `triangular`."""
    # With many new rows, the general routine's greater speed outweighs its wasted work.
    if isinstance(upper, np.ndarray) and len(upper) == upper.shape[1] >= len(rows):
        panel = _NARROW_PANEL if min(len(rows), len(upper) // 4) < _WIDE_PANEL else 2 * _PANEL
        return lapack.dtpqrt(len(rows) * triangular, min(panel, len(upper)), upper, rows)[0]
    return triangular_factor(namespace(upper).concat([upper, rows], axis=0))


def refuse_if_singular(upper: Array) -> None:
    """Raise LinAlgError if a triangle has no inverse. CuPy's `solve_triangular` never raises."""
    xp = namespace(upper)
    if not bool(xp.all(xp.abs(xp.linalg.diagonal(upper)) > 0)):
        raise np.linalg.LinAlgError("Singular matrix")


def invert_triangular(upper: Array) -> Array:
    """X with R X = 1 to rounding, even where R's rows differ by many orders. LAPACK sees to X R instead."""
    if not upper.shape[0]:  # LAPACK would complain on standard output
        return upper
    if isinstance(upper, np.ndarray):
        inverse, failed = lapack.get_lapack_funcs("trtri", [upper])(upper.T, lower=True)
        if not failed:
            return inverse.T
    elif array_api_compat.is_cupy_array(upper):
        refuse_if_singular(upper)
        identity = import_module("cupy").eye(len(upper), dtype=upper.dtype)
        return import_module("cupyx.scipy.linalg").solve_triangular(upper, identity)
    return namespace(upper).linalg.inv(upper)


def divided(rows: Array, upper: Array, *, transposed: bool = False) -> Array:
    """[k, n] Real rows times the inverse of that triangle, or of its transpose. It may overwrite `rows`."""
    if isinstance(upper, np.ndarray):
        return blas.dtrsm(1.0, upper, rows.T, trans_a=not transposed, overwrite_b=True).T
    if array_api_compat.is_cupy_array(upper):
        refuse_if_singular(upper)
        solve = import_module("cupyx.scipy.linalg").solve_triangular
        return solve(upper, rows.T, trans="N" if transposed else "T").T
    return namespace(upper).linalg.solve(upper if transposed else upper.T, rows.T).T


def solve_symmetric(matrix: Array, vector: Array) -> Array:
    """By Cholesky where it is at hand and rounding has left the matrix positive definite."""
    if isinstance(matrix, np.ndarray):
        _, solution, failed = lapack.dposv(matrix.T, vector, lower=True)  # .T is LAPACK's own order
        if not failed:
            return solution
    return namespace(matrix).linalg.solve(matrix, vector)


def cholesky(matrix: Array) -> Array | None:
    """The upper factor, or None if the matrix is not positive definite. It may overwrite `matrix`."""
    if isinstance(matrix, np.ndarray):
        root, failed = lapack.dpotrf(matrix.T if matrix.flags.c_contiguous else matrix, overwrite_a=True)
        return None if failed else root
    try:
        with raising(Device.of(matrix)):
            return namespace(matrix).linalg.cholesky(matrix, upper=True)
    except np.linalg.LinAlgError:
        return None


def invert_symmetric(matrix: Array) -> Array:
    if isinstance(matrix, np.ndarray) and (root := cholesky(matrix.copy())) is not None:
        inverse_root = invert_triangular(root)
        return inverse_root @ inverse_root.T
    inverse = namespace(matrix).linalg.inv(matrix)
    return (inverse + inverse.T) / 2
