"""The alternating direction method of multipliers, with the split z = e + L δ.

    δ ← the minimum of the quadratic + Σ ρ (e + L δ − z + u / 2ρ)²
    z ← e + L δ + u / 2ρ, shrunk towards zero by above / 2ρ or below / 2ρ
    u ← u + 2ρ (e + L δ − z)

The split is on L δ and not on δ, so L need not be diagonal. With one ρ for all rows it takes tens of
thousands of iterations, as the paper found. So from time to time a row at zero gets a stiffer ρ, and any
other a softer one. Boyd et al. (2011), Distributed Optimization and Statistical Learning via ADMM.
"""

from streamid.arrays import namespace
from streamid.estimation.paper.subproblem import TOLERANCE, Step, Subproblem
from streamid.estimation.solver.algebra import invert

_MAX_ROUNDS, _STEPS_PER_ROUND = 100, 30
_RHO_STEP = 5.0
_MIN_RHO, _MAX_RHO = 1e-10, 1e3
"""The limits of ρ, as multiples of the data's information on the row."""


def alternating_directions(problem: Subproblem) -> Step:
    xp, penalty = namespace(problem.slope), problem.penalty
    step, z, u = xp.zeros_like(problem.slope), problem.residual, xp.zeros_like(problem.residual)
    unit = problem.sigma**-2
    rho = xp.minimum(penalty.above, penalty.below) / (abs(z) + problem.sigma / 100)
    for _ in range(_MAX_ROUNDS):
        inverse = invert(penalty.added_to(problem.information, rho))
        # Solving for changes keeps the inverse's rounding from adding up.
        pull = problem.slope - problem.information @ step
        first, residual = step, problem.after(step)
        for _ in range(_STEPS_PER_ROUND):
            step = first + inverse @ (pull - penalty.adjoint(rho * (residual - z) + u / 2))
            pushed, before = problem.after(step) + u / (2 * rho), z
            u = xp.clip(2 * rho * pushed, -penalty.below, penalty.above)
            at_zero = (u > -penalty.below) & (u < penalty.above)
            z = xp.where(at_zero, xp.zeros_like(z), pushed - u / (2 * rho))
        # What the two residuals could still cost.
        primal = penalty.cost(problem.after(step) - z)
        dual = penalty.adjoint(rho * (z - before))
        if primal + float(dual @ inverse @ dual) * _STEPS_PER_ROUND < TOLERANCE / 10:
            return Step(step, u, converged=True)
        rho = xp.clip(xp.where(at_zero, rho * _RHO_STEP, rho / _RHO_STEP), _MIN_RHO * unit, _MAX_RHO * unit)
    return Step(step, u, converged=False)
