"""Sets of k vectors over the buses and ground, along which the likelihood is differentiated.

A branch's vector has two entries, so its products are differences of rows, and cost n times less than
those of a vector in general.
"""

from typing import Protocol

from streamid.arrays import Array, Device, Integers, namespace


class Directions(Protocol):
    def conjugate(self) -> "Directions": ...

    def dot(self, matrix: Array) -> Array:
        """[k, columns] Bᵀ M."""

    def form(self, matrix: Array, *, hermitian: bool) -> Array:
        """[k] bᴴ M b, or else bᵀ M b."""


class Branches:
    """Incidence vectors: 1 at each branch's first end, and −1 at its second."""

    def __init__(self, ends: Integers, device: Device) -> None:
        self._first, self._second = device.put(ends[:, 0].copy()), device.put(ends[:, 1].copy())
        self._xp = device.xp

    def conjugate(self) -> "Branches":
        return self

    def dot(self, matrix: Array) -> Array:
        return self._xp.take(matrix, self._first, axis=0) - self._xp.take(matrix, self._second, axis=0)

    def form(self, matrix: Array, *, hermitian: bool) -> Array:
        xp, a, b, size = self._xp, self._first, self._second, matrix.shape[0]
        flat = xp.reshape(matrix, (-1,))
        aa, ab, ba, bb = (xp.take(flat, row * size + column) for row in (a, b) for column in (a, b))
        return (aa - ab) - (ba - bb)


class Vectors:
    def __init__(self, rows: Array) -> None:
        """[k, buses + 1] Complex, on the device."""
        self._rows, self._xp = rows, namespace(rows)

    def conjugate(self) -> "Vectors":
        return Vectors(self._xp.conj(self._rows))

    def dot(self, matrix: Array) -> Array:
        return self._rows @ matrix

    def form(self, matrix: Array, *, hermitian: bool) -> Array:
        left = self._xp.conj(self._rows) if hermitian else self._rows
        return self._xp.sum((left @ matrix) * self._rows, axis=1)
