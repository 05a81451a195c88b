"""Computes R of a QR factorisation, for a sparse matrix whose complex columns each stand for two real ones.

The sparsity pattern of R follows from that of the matrix, so it is worked out once for each pattern. The
columns are taken in minimum-degree order, in which a tree causes no fill-in. The rows are then added one by
one with Givens rotations (George and Heath, 1980), which lose no small row beside a large row.
"""

from functools import lru_cache
from heapq import heapify, heappop, heappush
from math import hypot
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Floats, Integers
from streamid.compute.jit import kernel


class _Structure(NamedTuple):
    """The sparsity pattern of R, by compressed rows. The diagonal comes first in each row."""

    starts: Integers
    columns: Integers
    rank: Integers
    """[2 n] The position in the order of elimination of each real column, laid out as [re, im]."""
    order: Integers
    """[2 n] The column at each rank."""


class SparseRoot:
    """The triangular factor R of a sparse matrix, with which dense columns can be solved."""

    def __init__(self, rows: csr_array) -> None:
        """Factorise the real matrix [re, im] of these complex rows [any, n]. It must have full rank."""
        starts, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        self._structure = _structure(rows.shape[1], starts.tobytes(), columns.tobytes())
        self._values = _rotated_in(starts, columns, rows.data, self._structure)

    def whiten(self, columns: Floats) -> Floats:
        """Return R⁻ᵀ times these columns [2 n, any], which are overwritten if they are C-contiguous."""
        return _solved(self._structure, self._values, np.ascontiguousarray(columns), True)

    def weigh(self, columns: Floats) -> Floats:
        """Return R⁻¹ times these columns [2 n, any], which are overwritten if they are C-contiguous."""
        return _solved(self._structure, self._values, np.ascontiguousarray(columns), False)


@lru_cache(maxsize=16)
def _structure(size: int, starts: bytes, columns: bytes) -> _Structure:
    """Return the pattern of R for a matrix of compressed rows. The arrays come as bytes, for the cache."""
    indices = np.frombuffer(columns, dtype=np.int64)
    pattern = csr_array((np.ones(len(indices)), indices, np.frombuffer(starts, dtype=np.int64)))
    meeting = (pattern.T @ pattern).tolil().rows
    neighbours = [set(columns_met) - {column} for column, columns_met in enumerate(meeting)]
    rank, heap = np.full(size, -1), [(len(adjacent), column) for column, adjacent in enumerate(neighbours)]
    heapify(heap)
    order: list[int] = []
    while heap:
        degree, column = heappop(heap)
        if rank[column] >= 0 or degree != len(adjacent := neighbours[column]):
            continue
        rank[column] = len(order)
        order.append(column)
        for other in adjacent:
            neighbours[other] = (neighbours[other] | adjacent) - {column, other}
            heappush(heap, (len(neighbours[other]), other))
    rows, ranks = [], rank.tolist()
    for place, column in enumerate(order):
        later = [
            2 * later_rank + part
            for later_rank in sorted(ranks[other] for other in neighbours[column])
            for part in (0, 1)
        ]
        rows += [[2 * place, 2 * place + 1, *later], [2 * place + 1, *later]]
    real = np.r_[2 * rank, 2 * rank + 1]
    return _Structure(np.cumsum([0, *map(len, rows)]), np.concatenate(rows), real, np.argsort(real))


@kernel
def _rotated_in(starts: Integers, columns: Integers, entries: Complexes, structure: _Structure) -> Floats:
    """Return the values of R, after a Givens rotation of each row of the matrix into R."""
    size = len(structure.rank)
    values, row = np.zeros(len(structure.columns)), np.zeros(size)
    for number in range(len(starts) - 1):
        lead = size
        for k in range(starts[number], starts[number + 1]):
            place = structure.rank[columns[k]]
            row[place], row[place + 1], lead = entries[k].real, entries[k].imag, min(lead, place)
        while lead < size:
            first, stop = structure.starts[lead], structure.starts[lead + 1]
            if row[lead] != 0:
                length = hypot(values[first], row[lead])
                cosine, sine = values[first] / length, row[lead] / length
                for k in range(first, stop):
                    old, new = values[k], row[structure.columns[k]]
                    values[k], row[structure.columns[k]] = (
                        cosine * old + sine * new,
                        cosine * new - sine * old,
                    )
                row[lead] = 0
                if cosine == 0:  # the row has filled an empty row of R, and is used up
                    break
            lead = structure.columns[first + 1] if stop > first + 1 else size
    return values


@kernel
def _solved(structure: _Structure, values: Floats, sides: Floats, transposed: bool) -> Floats:
    """Overwrite the right-hand sides with R⁻¹ times them, or with R⁻ᵀ times them if `transposed`."""
    size = len(structure.rank)
    for step in range(size):
        rank = step if transposed else size - 1 - step
        pivot_row, first = sides[structure.order[rank]], structure.starts[rank]
        inverse = 1 / values[first] if values[first] else np.inf
        if transposed:
            for column in range(len(pivot_row)):
                pivot_row[column] *= inverse
        for k in range(first + 1, structure.starts[rank + 1]):
            other_row, value = sides[structure.order[structure.columns[k]]], values[k]
            source, target = (pivot_row, other_row) if transposed else (other_row, pivot_row)
            for column in range(len(pivot_row)):
                target[column] -= value * source[column]
        if not transposed:
            for column in range(len(pivot_row)):
                pivot_row[column] *= inverse
    return sides
