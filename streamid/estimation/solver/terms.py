"""Priors on linear combinations of the parameters: the paper's L y − μ.

Each row is scaled to a standard deviation of 1. A Gaussian row e costs e², and a Laplace row 2√2 |e|.
Newton's method needs the corner rounded off, and takes its steps by the reweighting of BAR.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from streamid.arrays import Flags, Floats, Integers

LAPLACE_WEIGHT = 2 * np.sqrt(2)
_CORNER = 0.05


@dataclass(frozen=True)
class Terms:
    matrix: csr_array
    """[rows, parameters] L."""
    offset: Floats
    """[rows] μ."""
    laplace: Flags
    """[rows] Whether each has a Laplace distribution, and not a Gaussian one."""

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: Flags | Integers) -> "Terms":
        return Terms(self.matrix[rows], self.offset[rows], self.laplace[rows])

    @classmethod
    def stack(cls, parts: Sequence["Terms"], parameters: int) -> "Terms":
        parts = [cls(csr_array((0, parameters)), np.zeros(0), np.zeros(0, dtype=np.bool_)), *parts]
        return cls(
            vstack([part.matrix for part in parts], "csr"),
            np.concatenate([part.offset for part in parts]),
            np.concatenate([part.laplace for part in parts]),
        )

    def as_gaussian(self) -> "Terms":
        """For error bars. The curvature at a Laplace prior's corner says nothing of its width."""
        return replace(self, laplace=np.zeros(len(self), dtype=np.bool_))

    def residual(self, parameters: Floats) -> Floats:
        return np.asarray(self.matrix @ parameters - self.offset)

    def cost(self, parameters: Floats) -> float:
        residual = self.residual(parameters)
        rounded = LAPLACE_WEIGHT * (np.hypot(residual, _CORNER) - _CORNER)
        return float(np.where(self.laplace, rounded, residual**2).sum())

    def slope(self, parameters: Floats, weighed_at: Floats | None = None) -> Floats:
        """Return half the fall in the cost, with the Laplace rows reweighted at those
        parameters or at these."""
        weights = self._weights(parameters if weighed_at is None else weighed_at)
        return np.asarray(-(weights * self.residual(parameters)) @ self.matrix)

    def information(self, parameters: Floats) -> csr_array:
        return csr_array(self.matrix.T @ diags_array(self._weights(parameters)) @ self.matrix)

    def _weights(self, parameters: Floats) -> Floats:
        return np.where(self.laplace, LAPLACE_WEIGHT / 2 / np.hypot(self.residual(parameters), _CORNER), 1.0)
