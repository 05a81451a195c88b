"""A model of the grid: branches and their admittances, on the host."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.estimation.solver.algebra import pairs


@dataclass(frozen=True)
class Network:
    """Y = Σ y b bᵀ over the branches, where b is a branch's incidence vector.

    Ground is the node after the last bus, so that a shunt is a branch like any other.
    """

    buses: int
    ends: Integers
    """[branches, 2] The two nodes of each branch, with the lower index first."""
    admittance: Complexes
    """[branches] The admittance of each branch, in siemens."""
    calibration: Complexes | None = None
    """[2, buses] The calibration factors. Measured voltages and currents times these obey I = Y V."""

    @classmethod
    def of_matrix(cls, matrix: Complexes) -> "Network":
        """Return the network of a symmetric Y, with a shunt at every bus."""
        ends = np.argwhere(np.triu(matrix, 1))
        return cls(len(matrix), ends, -matrix[*ends.T]).with_shunts(
            np.arange(len(matrix)), matrix.sum(axis=1)
        )

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def parameters(self) -> Floats:
        """[2 branches] The conductance and the susceptance of each branch in turn."""
        return pairs(self.admittance).ravel()

    @property
    def is_line(self) -> Flags:
        return np.asarray(self.ends[:, 1] < self.buses)

    @property
    def lines(self) -> Integers:
        return np.flatnonzero(self.is_line)

    @property
    def shunts(self) -> Integers:
        return np.flatnonzero(~self.is_line)

    @cached_property
    def incidence(self) -> Floats:
        """[buses + 1, branches] 1 at each branch's first end, and −1 at its second."""
        matrix = np.zeros((self.buses + 1, len(self)))
        matrix[self.ends.T, np.arange(len(self))] = [[1], [-1]]
        return matrix

    @cached_property
    def branch_between(self) -> dict[tuple[int, int], int]:
        """The index of the branch for each pair of ends, with the lower end first."""
        return {(a, b): branch for branch, (a, b) in enumerate(self.ends.tolist())}

    @cached_property
    def joined(self) -> Flags:
        """[buses, buses] Whether a line joins the two buses."""
        a, b = self.ends[self.lines].T
        joined = np.zeros((self.buses, self.buses), dtype=np.bool_)
        joined[a, b] = joined[b, a] = True
        return joined

    def grounded_matrix(self) -> Complexes:
        """Return [buses + 1, buses + 1] Y, bordered by ground's row and column."""
        a, b = self.ends.T
        matrix = np.zeros((self.buses + 1, self.buses + 1), dtype=np.complex128)
        np.subtract.at(matrix, (a, b), self.admittance)
        matrix += matrix.T
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return matrix

    def sparse_matrix(self) -> csr_array:
        """Return `grounded_matrix` in sparse form, with a diagonal entry even for a bus with no branch."""
        (a, b), y, nodes = self.ends.T, self.admittance, np.arange(self.buses + 1)
        places = np.r_[a, b, a, b, nodes], np.r_[a, b, b, a, nodes]
        return csr_array((np.r_[y, y, -y, -y, 0 * nodes], places))

    def matrix(self) -> Complexes:
        """Return [buses, buses] the admittance matrix Y."""
        return self.grounded_matrix()[:-1, :-1]

    def values_in(self, matrix: Complexes) -> Complexes:
        """Return [branches] the admittances that the network's branches have in another Y."""
        bordered = np.column_stack([-matrix, matrix.sum(axis=1)])
        return np.asarray(bordered[*self.ends.T])

    def tree(self, root: int = 0) -> tuple[Integers, Integers]:
        """Return the buses in breadth-first order from the root, and the parent of each bus."""
        ends = self.ends[self.lines]
        graph = csr_array((np.ones(2 * len(ends)), (ends.ravel(), ends[:, ::-1].ravel())), (self.buses,) * 2)
        order, parent = breadth_first_order(graph, root)
        return order, parent

    @property
    def in_triangle(self) -> Flags:
        """[branches] Whether each branch is a side of a triangle of lines.

        A triangle may stand for a junction without a PMU, and a side may then have a negative R or X.
        """
        joined = np.vstack([self.joined, np.zeros(self.buses, dtype=np.bool_)])
        return np.asarray(np.any(joined[self.ends[:, 0]] & joined[self.ends[:, 1]], axis=1))

    @property
    def is_connected(self) -> bool:
        return len(self.tree()[0]) == self.buses

    @cached_property
    def on_loop(self) -> Flags:
        """[branches] Whether each branch is a line whose loss would leave all buses connected."""
        return _on_loop(self.buses, self.ends.astype(np.int64).tobytes())

    def _find_loops(self) -> Flags:
        on_loop = np.zeros(len(self), dtype=np.bool_)
        if len(self.lines) < self.buses:
            return on_loop
        order, parent = self.tree()
        rank = np.zeros(self.buses, dtype=np.int64)
        rank[order] = np.arange(len(order))
        for line in self.lines:
            a, b = self.ends[line]
            if parent[a] == b or parent[b] == a or min(parent[a], parent[b]) < 0 < min(a, b):
                continue
            on_loop[line] = True
            while a != b:  # climb to the common ancestor
                a, b = (a, b) if rank[a] > rank[b] else (b, a)
                on_loop[self.branch_between[min(a, parent[a]), max(a, parent[a])]] = True
                a = parent[a]
        return on_loop

    def plus(self, ends: Integers, admittance: Complexes) -> "Network":
        ends = np.concatenate([self.ends, np.sort(ends, axis=1)])
        return replace(self, ends=ends, admittance=np.concatenate([self.admittance, admittance]))

    def without(self, branches: Integers) -> "Network":
        ends, admittance = np.delete(self.ends, branches, axis=0), np.delete(self.admittance, branches)
        return replace(self, ends=ends, admittance=admittance)

    def calibrated_by(self, factors: Complexes | None) -> "Network":
        return replace(self, calibration=factors)

    def with_shunts(self, buses: Integers, admittance: Complexes) -> "Network":
        """Return the same lines, with these shunts in place of the present ones."""
        return self.without(self.shunts).plus(shunt_ends(buses, self.buses), admittance)


@lru_cache(maxsize=32)
def _on_loop(buses: int, ends: bytes) -> Flags:
    """Return `Network.on_loop`. It is cached, since every step of a fit keeps the same branches."""
    array = np.frombuffer(ends, dtype=np.int64).reshape(-1, 2)
    return Network(buses, array, np.zeros(len(array), dtype=np.complex128))._find_loops()


def shunt_ends(buses: Integers, ground: int) -> Integers:
    """Return [buses, 2] the ends of a shunt at each of these buses."""
    return np.column_stack([buses, np.full(len(buses), ground)])


def kron_reduced(admittance: Complexes, kept: Integers) -> Complexes:
    """Return the Y that the kept buses see if the other buses take no current."""
    inner = np.setdiff1d(np.arange(len(admittance)), kept)
    through = np.linalg.solve(admittance[np.ix_(inner, inner)], admittance[np.ix_(inner, kept)])
    return admittance[np.ix_(kept, kept)] - admittance[np.ix_(kept, inner)] @ through
