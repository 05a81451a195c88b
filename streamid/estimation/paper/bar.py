"""Broken adaptive ridge: each |e| is replaced by a parabola that touches it at the last iterate.

    w |e| ≤ w e² / 2(|e₀| + α) + a constant

The paper's formula lacks the 2, and so minimises with twice the λ. Its α keeps a row at zero from
staying there for good.
"""

from streamid.arrays import Array, namespace
from streamid.estimation.paper.subproblem import TOLERANCE, Step, Subproblem
from streamid.estimation.solver.algebra import solve

_MAX_STEPS = 1000
_ALPHA = 1e-5
"""The paper's α, in units of each row's standard deviation."""


def reweighted_ridge(problem: Subproblem) -> Step:
    step = namespace(problem.slope).zeros_like(problem.slope)
    value = problem.value(step)
    for _ in range(_MAX_STEPS):
        residual = problem.after(step)
        weights = ridge_weights(problem, residual)
        pull = problem.slope - problem.information @ step - problem.penalty.adjoint(weights * residual)
        step = step + solve(problem.penalty.added_to(problem.information, weights), pull)
        before, value = value, problem.value(step)
        if abs(before - value) < TOLERANCE / 10:
            break
    return Step(step, 2 * weights * problem.after(step), converged=abs(before - value) < TOLERANCE / 10)


def ridge_weights(problem: Subproblem, residual: Array) -> Array:
    """Return the weights of the parabolas that touch the penalty at `residual`.

    In the paper's approximation, these weights are also the prior's share of the Fisher information.
    """
    return problem.penalty.weights(residual) / (2 * (abs(residual) + _ALPHA * problem.sigma))
