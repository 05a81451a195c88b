"""Directions: sets of k changes of Y, each b cᵀ for two vectors b and c over the buses and ground.

For a branch, b equals c and has two entries, so its products are differences of rows. The vectors of other
directions have a few more entries.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Array, Device, Integers, namespace


class Side(Protocol):
    """The k vectors b, or the k vectors c, of a set of directions. They are the columns of a matrix B."""

    @property
    def rows(self) -> csr_array:
        """[k, any] The vectors as rows, on the host."""

    def conjugate(self) -> "Side": ...

    def dot(self, matrix: Array) -> Array:
        """Return [k, columns] Bᵀ M."""

    def form(self, matrix: Array, *, hermitian: bool) -> Array:
        """Return [k] bᴴ M b for each vector if `hermitian`, or else bᵀ M b."""


class Directions(Protocol):
    @property
    def outputs(self) -> Side:
        """The vectors b, which say where the current goes."""

    @property
    def inputs(self) -> Side:
        """The vectors c, which say which voltages drive the current."""

    def slopes(self, pull: Array) -> Array:
        """Return [k] cᴴ P conj(b) for each direction, where P is `pull`."""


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
        self._ends, self._xp = ends, device.xp

    @cached_property
    def rows(self) -> csr_array:
        return incidence_rows(self._ends, self._ends.max(initial=0) + 1)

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
    def __init__(self, rows: csr_array, device: Device) -> None:
        """`rows` [k, buses + 1] holds the complex vectors."""
        self._rows, self._device = rows, device

    @property
    def rows(self) -> csr_array:
        return self._rows

    @cached_property
    def dense(self) -> Array:
        """The rows as a dense array on the device."""
        return self._device.put(self._rows.toarray().astype(np.complex128))

    def conjugate(self) -> "Vectors":
        return Vectors(self._rows.conj(), self._device)

    def dot(self, matrix: Array) -> Array:
        return (self._rows if isinstance(matrix, np.ndarray) else self.dense) @ matrix

    def form(self, matrix: Array, *, hermitian: bool) -> Array:
        return self._device.xp.sum((self.conjugate() if hermitian else self).dot(matrix) * self.dense, axis=1)


class Dyads(NamedTuple):
    """Directions b cᵀ whose two vectors differ."""

    outputs: Vectors
    inputs: Vectors

    def slopes(self, pull: Array) -> Array:
        xp = namespace(pull)
        return xp.sum(self.inputs.conjugate().dot(pull) * xp.conj(self.outputs.dense), axis=1)


def incidence_rows(ends: Integers, nodes: int) -> csr_array:
    """Return [k, nodes] a row for each branch, with 1 at its first end and −1 at its second."""
    values, starts = np.tile([1.0, -1.0], len(ends)), np.arange(0, ends.size + 1, 2)
    return csr_array((values, ends.ravel(), starts), (len(ends), nodes))
