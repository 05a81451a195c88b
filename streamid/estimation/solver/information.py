"""Sums the information matrix of the parameters over all pairs of entries of the tableau's matrix M.

Let S [entries, parameters] be the slopes of the entries in the parameters. The information is

    ½ Re Sᵀ (conj(P₁) conj(S) + P₂ S).

For two entries, P₁ and P₂ are each a weight of the entries' rows, times a sum of products of the states in
the entries' columns. P₁ takes the Hermitian products, and P₂ the symmetric products.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import CPU, Array, Device, Integers

_MIN_KERNEL_ENTRIES = 150
"""With fewer entries, loading the compiled kernel takes longer than the kernel saves."""


class Sums(NamedTuple):
    """The sums of products of each two quantities x and x′, and the quantity that each entry of M has."""

    hermitian: Array
    """[quantities, quantities] Σ conj(x) x′, on the device."""
    symmetric: Array
    """[quantities, quantities] Σ x x′, on the device."""
    of_entry: Integers
    """[entries] The index of each entry's quantity."""


def information(weights: Sums, states: Sums, slopes: csr_array, into: Array | None = None) -> Array:
    """Return the information [parameters, parameters], on the device of the sums.

    If `into` is given, it is added to the result, and may be overwritten.
    """
    if Device.of(weights.hermitian) != CPU or slopes.shape[0] < _MIN_KERNEL_ENTRIES:
        return dense_information(weights, states, slopes) + (0.0 if into is None else into)
    from streamid.estimation.solver.information_kernel import compiled_information  # Numba alone takes 50 MB

    return compiled_information(
        weights, states, slopes, np.zeros((slopes.shape[1],) * 2) if into is None else into
    )


def dense_information(weights: Sums, states: Sums, slopes: csr_array) -> Array:
    """Return the information by dense matrix products, which run on any device."""
    device = Device.of(weights.hermitian)
    xp = device.xp
    dense = xp.astype(device.put(slopes.toarray()), xp.complex128, copy=False)

    def by_entry(sums: Sums, kind: int) -> Array:
        chosen = device.put(sums.of_entry)
        return xp.take(xp.take(sums[kind], chosen, axis=0), chosen, axis=1)

    first, second = (by_entry(weights, kind) * by_entry(states, kind) for kind in range(2))
    return xp.real(dense.T @ (xp.conj(first @ dense) + second @ dense)) / 2
