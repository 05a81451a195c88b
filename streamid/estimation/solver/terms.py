"""Priors on linear combinations of the parameters: the paper's L y − μ.

Each row is scaled to a standard deviation of 1. A Gaussian row e costs e², and a Laplace row 2√2 |e|.
Newton's method needs the corner of |e| rounded off. It takes its steps by reweighting the Laplace rows, as
the paper's broken adaptive ridge (BAR) does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from streamid.arrays import Flags, Floats, Integers

LAPLACE_WEIGHT = 2 * np.sqrt(2)
"""The cost of a Laplace row for each unit of |e|, if the row's standard deviation is 1."""
_CORNER_WIDTH = 0.05
"""The width over which the corner of a Laplace row's cost is rounded, in standard deviations."""


@dataclass(frozen=True)
class Terms:
    """The rows L y − μ of a prior on the parameters y."""

    matrix: csr_array
    """[rows, parameters] L."""
    offset: Floats
    """[rows] μ."""
    laplace: Flags
    """[rows] Whether the row has a Laplace distribution. The other rows are Gaussian."""

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: Flags | Integers) -> "Terms":
        return Terms(self.matrix[rows], self.offset[rows], self.laplace[rows])

    @classmethod
    def stack(cls, parts: Sequence["Terms"], parameters: int) -> "Terms":
        """Return the rows of all `parts` together. `parameters` is the number of columns."""
        parts = [cls(csr_array((0, parameters)), np.zeros(0), np.zeros(0, dtype=np.bool_)), *parts]
        return cls(
            vstack([part.matrix for part in parts], "csr"),
            np.concatenate([part.offset for part in parts]),
            np.concatenate([part.laplace for part in parts]),
        )

    def as_gaussian(self) -> "Terms":
        """Return the same rows with Gaussian distributions, for error bars.

        The curvature at a Laplace prior's corner says nothing of that prior's width.
        """
        return replace(self, laplace=np.zeros(len(self), dtype=np.bool_))

    def residual(self, parameters: Floats) -> Floats:
        """Return [rows] L y − μ at these parameters."""
        return np.asarray(self.matrix @ parameters - self.offset)

    def cost(self, parameters: Floats) -> float:
        """Return the summed cost of the rows at these parameters."""
        residual = self.residual(parameters)
        rounded = LAPLACE_WEIGHT * (np.hypot(residual, _CORNER_WIDTH) - _CORNER_WIDTH)
        return float(np.where(self.laplace, rounded, residual**2).sum())

    def slope(self, parameters: Floats, weighed_at: Floats | None = None) -> Floats:
        """Return [parameters] half the fall in the cost for a unit of each parameter.

        The Laplace rows are reweighted at the parameters `weighed_at`, or else at `parameters`.
        """
        weights = self._weights(parameters if weighed_at is None else weighed_at)
        return np.asarray(-(weights * self.residual(parameters)) @ self.matrix)

    def information(self, parameters: Floats) -> csr_array:
        """Return Lᵀ W L, where W holds the weights of the rows at these parameters."""
        return csr_array(self.matrix.T @ diags_array(self._weights(parameters)) @ self.matrix)

    def _weights(self, parameters: Floats) -> Floats:
        return np.where(
            self.laplace, LAPLACE_WEIGHT / 2 / np.hypot(self.residual(parameters), _CORNER_WIDTH), 1.0
        )
