"""The convex problem that BCD, BAR and ADMM each solve in their own way:

    minimise over δ    δᵀ H δ − 2 sᵀ δ + Σ φ(e + L δ),    φ(e) = above · e if e > 0, and −below · e if not.

The quadratic is the cost's model about the present network. The rows of L are those of the identity, for
each line's g and b, and then a few general ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from streamid.arrays import Array, namespace
from streamid.estimation.solver.algebra import with_diagonal_raised

TOLERANCE = 0.01
"""The tolerance on the objective, in which one standard deviation counts as 1."""
VANISHED = 0.03
"""A row within this many standard deviations of zero counts as zero. No solver reaches zero exactly."""


@dataclass(frozen=True)
class Penalty:
    """The penalty Σ φ(L y − μ). Its arrays are on the compute device."""

    general: Array
    """[general rows, 2 branches] The rows of L that are not rows of the identity."""
    offset: Array
    """[rows] μ. The rows for each line's g and b come first."""
    above: Array
    below: Array

    @property
    def line_rows(self) -> int:
        return int(self.offset.shape[0] - self.general.shape[0])

    def times(self, vector: Array) -> Array:
        """L x."""
        return namespace(vector).concat([vector[: self.line_rows], self.general @ vector])

    def adjoint(self, vector: Array) -> Array:
        """Lᵀ u."""
        return self._padded(vector) + vector[self.line_rows :] @ self.general

    def added_to(self, information: Array, weights: Array) -> Array:
        """H + Lᵀ diag(weights) L."""
        total = (self.general.T * weights[self.line_rows :]) @ self.general
        total += information
        return with_diagonal_raised(total, self._padded(weights))

    def cost(self, residual: Array) -> float:
        xp = namespace(residual)
        return float(xp.sum(self.weights(residual) * xp.abs(residual)))

    def weights(self, residual: Array) -> Array:
        return namespace(residual).where(residual > 0, self.above, self.below)

    def _padded(self, vector: Array) -> Array:
        xp = namespace(vector)
        padded = xp.zeros(self.general.shape[1], dtype=xp.float64, device=vector.device)
        padded[: self.line_rows] = vector[: self.line_rows]
        return padded


@dataclass(frozen=True)
class Subproblem:
    information: Array
    slope: Array
    penalty: Penalty
    residual: Array
    """e, at the present network."""
    sigma: Array
    """[rows] Each row's standard deviation from the data, with all else held fixed: its natural unit."""

    @classmethod
    def of(cls, information: Array, slope: Array, penalty: Penalty, residual: Array) -> "Subproblem":
        xp = namespace(slope)
        variance = 1 / xp.linalg.diagonal(information)
        sigma = xp.sqrt(xp.concat([variance[: penalty.line_rows], penalty.general**2 @ variance]))
        return cls(information, slope, penalty, residual, sigma)

    def after(self, step: Array) -> Array:
        return self.residual + self.penalty.times(step)

    def value(self, step: Array) -> float:
        return float(step @ (self.information @ step - 2 * self.slope)) + self.penalty.cost(self.after(step))


class Step(NamedTuple):
    change: Array
    multipliers: Array
    """The slope of φ in each row. At the corner of φ, it is the slope that balances the data."""
    converged: bool


Solver = Callable[[Subproblem], Step]
