"""Block coordinate descent: the noise in closed form, and then the admittances exactly.

The paper hands the second block to a general convex solver. Here it is a primal-dual interior-point
method. With e + L δ = p − m for p, m ≥ 0, and multipliers u between −below and above, it follows

    2 (H δ − s) + Lᵀ u = 0,    p (above − u) = τ,    m (below + u) = τ

as τ falls. Eliminating p, m and u leaves one linear system in δ for each step. The sum of those products
bounds the distance from the minimum. Boyd and Vandenberghe, Convex Optimization, section 11.7.
"""

from streamid.arrays import Array, namespace
from streamid.estimation.paper.subproblem import TOLERANCE, Step, Subproblem
from streamid.estimation.solver.algebra import solve

_MAX_STEPS = 100
_TO_BOUNDARY = 0.99


def interior_point(problem: Subproblem) -> Step:
    xp, penalty, rows = namespace(problem.slope), problem.penalty, problem.residual.shape[0]
    step, u = xp.zeros_like(problem.slope), xp.zeros_like(problem.residual)
    start = max(penalty.cost(problem.residual) / rows, 1.0)
    p = xp.clip(problem.residual, min=0.0) + start / penalty.above
    m = xp.clip(-problem.residual, min=0.0) + start / penalty.below
    infeasible, length = 1.0, 1.0  # the share of the first residuals that is left
    for _ in range(_MAX_STEPS):
        a, b = penalty.above - u, penalty.below + u
        gap = float(p @ a + m @ b)
        if gap < TOLERANCE / 10 and infeasible < 1e-8:
            return Step(step, u, converged=True)
        # After a short step, return towards the central path before going on.
        tau = max(0.1, (1 - length) ** 2) * gap / (2 * rows)
        weights, excess = 1 / (p / a + m / b), problem.after(step) - tau / a + tau / b
        pull = problem.slope - problem.information @ step - penalty.adjoint(u + weights * excess) / 2
        change = solve(penalty.added_to(problem.information, weights / 2), pull)
        du = weights * (excess + penalty.times(change))
        dp, dm = (tau + p * du) / a - p, (tau - m * du) / b - m
        length = min(_max_step_length(*pair) for pair in ((p, dp), (m, dm), (a, -du), (b, du)))
        step, u, p, m = step + length * change, u + length * du, p + length * dp, m + length * dm
        infeasible *= 1 - length
    return Step(step, u, converged=False)


def _max_step_length(positive: Array, change: Array) -> float:
    return _TO_BOUNDARY / max(float(namespace(change).max(-change / positive)), _TO_BOUNDARY)
