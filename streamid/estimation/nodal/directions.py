"""Sets of k changes of Y, each b cᵀ for two vectors over the buses and ground. For a branch, b is c.

A branch's vector has two entries, so its products are differences of rows, and cost n times less than
those of a vector in general.
"""

from typing import NamedTuple, Protocol

from streamid.arrays import Array, Device, Integers, namespace


class Side(Protocol):
    """k vectors."""

    def conjugate(self) -> "Side": ...

    def dot(self, matrix: Array) -> Array:
        """[k, columns] Bᵀ M."""

    def form(self, matrix: Array, *, hermitian: bool) -> Array:
        """[k] bᴴ M b, or else bᵀ M b."""


class Directions(Protocol):
    @property
    def outputs(self) -> Side:
        """b: where the current goes."""

    @property
    def inputs(self) -> Side:
        """c: the voltages that drive it."""

    def slopes(self, pull: Array) -> Array:
        """[k] cᴴ P conj(b)."""


class _Symmetric(Side):
    @property
    def outputs(self) -> Side:
        return self

    @property
    def inputs(self) -> Side:
        return self

    def slopes(self, pull: Array) -> Array:
        return self.conjugate().form(pull, hermitian=False)


class Branches(_Symmetric):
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


class Vectors(_Symmetric):
    def __init__(self, rows: Array) -> None:
        """[k, buses + 1] Complex, on the device."""
        self.rows, self._xp = rows, namespace(rows)

    def conjugate(self) -> "Vectors":
        return Vectors(self._xp.conj(self.rows))

    def dot(self, matrix: Array) -> Array:
        return self.rows @ matrix

    def form(self, matrix: Array, *, hermitian: bool) -> Array:
        left = self._xp.conj(self.rows) if hermitian else self.rows
        return self._xp.sum((left @ matrix) * self.rows, axis=1)


class Dyads(NamedTuple):
    outputs: Vectors
    inputs: Vectors

    def slopes(self, pull: Array) -> Array:
        products = self.inputs.conjugate().dot(pull) * self.outputs.conjugate().rows
        return namespace(pull).sum(products, axis=1)
