"""All that is known of one sample, as the rows of M(θ) s = x − e.

The state s is complex, and the parameters θ are real. Each entry of M is linear in θ. The first rows are
exact, with x = e = 0. The last are the channels, where x is what was measured and e is its noise.

The exact rows and some of the channels, the inputs, fix the state: for a feeder that is a power flow. Each
other channel is then an output, which the inputs predict. Those predictions are a basis N of the left null
space of M, and cost one sparse factorisation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, vstack
from scipy.sparse.linalg import splu

from streamid.arrays import Complexes, Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class Tableau:
    row: Integers
    column: Integers
    """[entries] Their places in M."""
    coefficients: csr_array
    """[entries, 1 + parameters] Each entry's constant, and its slopes."""
    exact: int
    """How many rows come before the channels."""
    is_input: Flags
    """[channels]"""

    @property
    def states(self) -> int:
        return self.exact + int(self.is_input.sum())

    @cached_property
    def slopes(self) -> tuple[Integers, Integers, csr_array]:
        """The rows and the columns of the entries that depend on parameters, and their slopes."""
        slopes = self.coefficients[:, 1:]
        varying = np.flatnonzero(np.diff(slopes.indptr))
        return self.row[varying], self.column[varying], slopes[varying]

    def through(self, mapping: csr_array) -> "Tableau":
        """With its 1 and its parameters replaced by this matrix times them."""
        coefficients = self.coefficients @ mapping
        coefficients.eliminate_zeros()
        return replace(self, coefficients=coefficients)

    def plus(self, row: Integers, column: Integers, slopes: Complexes) -> "Tableau":
        """With entries in more places, which have these slopes [entries, parameters] and no constant."""
        coefficients = vstack([self.coefficients, csr_array(np.pad(slopes, ((0, 0), (1, 0))))], "csr")
        return replace(
            self, row=np.r_[self.row, row], column=np.r_[self.column, column], coefficients=coefficients
        )

    def at(self, parameters: Floats) -> "Solved":
        return Solved(self, parameters)


class Solved:
    """A tableau at one value of its parameters."""

    def __init__(self, tableau: Tableau, parameters: Floats) -> None:
        self.tableau, exact, size = tableau, tableau.exact, tableau.states
        fixing = np.r_[np.ones(exact, dtype=np.bool_), tableau.is_input]
        # The rows that fix the state come first.
        self._place = place = np.argsort(np.argsort(~fixing, kind="stable"))
        values = tableau.coefficients @ np.r_[1.0, parameters]
        matrix = csc_array((values, (place[tableau.row], tableau.column)), (len(fixing), size))
        self._factors = splu(matrix[:size])
        predicting = self._factors.solve(matrix[size:].toarray().T, trans="T")
        self.null_space: Complexes = np.vstack([-predicting, np.eye(len(fixing) - size)])[place]
        """[rows, outputs] N, with Nᵀ M = 0."""

    @property
    def relations(self) -> Complexes:
        """[channels, outputs] A sample times these is each output, less its prediction."""
        return self.null_space[self.tableau.exact :]

    def sensitivity(self, chosen: Integers, state: Complexes) -> Complexes:
        """[chosen, parameters] How those of these [states] would move, with the inputs held."""
        rows, columns, slopes = self.tableau.slopes
        unit = np.arange(self.tableau.states)[:, None] == chosen
        by_row = np.pad(
            self._factors.solve(unit.astype(np.complex128), trans="T"), ((0, len(self._place)), (0, 0))
        )
        return np.asarray(-(by_row[self._place[rows]].T * state[columns]) @ slopes)

    def states(self, channels: Complexes) -> Complexes:
        """[samples, states] As the inputs among these [samples, channels] fix them."""
        tableau = self.tableau
        known = np.zeros((tableau.states, len(channels)), dtype=np.complex128, order="F")
        known[tableau.exact :] = channels[:, tableau.is_input].T
        return np.asarray(self._factors.solve(known).T)
