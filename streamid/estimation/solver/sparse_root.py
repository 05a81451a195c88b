"""R of a QR factorisation, for a sparse matrix whose complex columns each stand for two real ones.

Where R has entries follows from where the matrix has them, so that is worked out once for each structure. The
columns are taken in the order of least degree, in which a tree fills nothing in. The rows are then rotated in
one by one (George and Heath, 1980), which loses no small row beside a large one.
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
    """Of R, by compressed rows with the diagonal first."""

    starts: Integers
    columns: Integers
    rank: Integers
    """[2 n] Of each real column, laid out as [re, im], in the order of elimination."""
    order: Integers
    """[2 n] The column at each rank."""


class SparseRoot:
    def __init__(self, rows: csr_array) -> None:
        """Of the real matrix [re, im], for these complex rows [any, n] of full rank."""
        starts, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        self._structure = _structure(rows.shape[1], starts.tobytes(), columns.tobytes())
        self._values = _rotated_in(starts, columns, rows.data, self._structure)

    def whiten(self, columns: Floats) -> Floats:
        """R⁻ᵀ times these [2 n, any], which it overwrites if they are in C's order."""
        return _solved(self._structure, self._values, np.ascontiguousarray(columns), True)

    def weigh(self, columns: Floats) -> Floats:
        """Likewise R⁻¹."""
        return _solved(self._structure, self._values, np.ascontiguousarray(columns), False)


@lru_cache(maxsize=16)
def _structure(size: int, starts: bytes, columns: bytes) -> _Structure:
    indices = np.frombuffer(columns, dtype=np.int64)
    pattern = csr_array((np.ones(len(indices)), indices, np.frombuffer(starts, dtype=np.int64)))
    meeting = (pattern.T @ pattern).tolil().rows
    neighbours = [set(own) - {column} for column, own in enumerate(meeting)]
    rank, heap = np.full(size, -1), [(len(own), column) for column, own in enumerate(neighbours)]
    heapify(heap)
    order: list[int] = []
    while heap:
        degree, column = heappop(heap)
        if rank[column] >= 0 or degree != len(own := neighbours[column]):
            continue
        rank[column] = len(order)
        order.append(column)
        for other in own:
            neighbours[other] = (neighbours[other] | own) - {column, other}
            heappush(heap, (len(neighbours[other]), other))
    rows, ranks = [], rank.tolist()
    for place, column in enumerate(order):
        later = [
            2 * own + part for own in sorted(ranks[other] for other in neighbours[column]) for part in (0, 1)
        ]
        rows += [[2 * place, 2 * place + 1, *later], [2 * place + 1, *later]]
    real = np.r_[2 * rank, 2 * rank + 1]
    return _Structure(np.cumsum([0, *map(len, rows)]), np.concatenate(rows), real, np.argsort(real))


@kernel
def _rotated_in(starts: Integers, columns: Integers, entries: Complexes, of_r: _Structure) -> Floats:
    size = len(of_r.rank)
    values, row = np.zeros(len(of_r.columns)), np.zeros(size)
    for number in range(len(starts) - 1):
        lead = size
        for k in range(starts[number], starts[number + 1]):
            place = of_r.rank[columns[k]]
            row[place], row[place + 1], lead = entries[k].real, entries[k].imag, min(lead, place)
        while lead < size:
            first, stop = of_r.starts[lead], of_r.starts[lead + 1]
            if row[lead] != 0:
                length = hypot(values[first], row[lead])
                cosine, sine = values[first] / length, row[lead] / length
                for k in range(first, stop):
                    old, new = values[k], row[of_r.columns[k]]
                    values[k], row[of_r.columns[k]] = cosine * old + sine * new, cosine * new - sine * old
                row[lead] = 0
                if cosine == 0:  # it has filled an empty row of R
                    break
            lead = of_r.columns[first + 1] if stop > first + 1 else size
    return values


@kernel
def _solved(of_r: _Structure, values: Floats, sides: Floats, transposed: bool) -> Floats:
    size = len(of_r.rank)
    for step in range(size):
        rank = step if transposed else size - 1 - step
        own, first = sides[of_r.order[rank]], of_r.starts[rank]
        inverse = 1 / values[first] if values[first] else np.inf
        if transposed:
            for column in range(len(own)):
                own[column] *= inverse
        for k in range(first + 1, of_r.starts[rank + 1]):
            other, value = sides[of_r.order[of_r.columns[k]]], values[k]
            source, target = (own, other) if transposed else (other, own)
            for column in range(len(own)):
                target[column] -= value * source[column]
        if not transposed:
            for column in range(len(own)):
                own[column] *= inverse
    return sides
