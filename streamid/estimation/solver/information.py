"""The information in the parameters, from the sums of products that each two entries of M have.

With S the entries' slopes in the parameters, it is ½ Re Sᵀ (conj(P₁) conj(S) + P₂ S). Each P is a weight of
the two entries' rows, times a sum over the states of their columns.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import CPU, Array, Device, Integers

_LEAST_ENTRIES = 150
"""With fewer, loading the kernel takes longer than it saves."""


class Sums(NamedTuple):
    """Σ conj(x) x′ and Σ x x′ of some quantities, on the device, and which of them each entry has."""

    hermitian: Array
    symmetric: Array
    of_entry: Integers


def information(weights: Sums, states: Sums, slopes: csr_array, into: Array | None = None) -> Array:
    """Return [parameters, parameters] on the device of the sums. It is added to `into`, which may change."""
    if Device.of(weights.hermitian) != CPU or slopes.shape[0] < _LEAST_ENTRIES:
        return dense_information(weights, states, slopes) + (0.0 if into is None else into)
    from streamid.estimation.solver.information_kernel import compiled_information  # Numba alone takes 50 MB

    return compiled_information(
        weights, states, slopes, np.zeros((slopes.shape[1],) * 2) if into is None else into
    )


def dense_information(weights: Sums, states: Sums, slopes: csr_array) -> Array:
    device = Device.of(weights.hermitian)
    xp, dense = device.xp, device.put(slopes.toarray().astype(np.complex128))

    def by_entry(sums: Sums, kind: int) -> Array:
        chosen = device.put(sums.of_entry)
        return xp.take(xp.take(sums[kind], chosen, axis=0), chosen, axis=1)

    first, second = (by_entry(weights, kind) * by_entry(states, kind) for kind in range(2))
    return xp.real(dense.T @ (xp.conj(first @ dense) + second @ dense)) / 2
