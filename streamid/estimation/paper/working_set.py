"""Solves the subproblem on the few parameters that matter, with all others held at zero.

A parameter that is held is at its optimum if the pull on it lies between −below and above. Parameters that
violate this join the working set until none does, so the result is the minimum of the whole problem. Each
solver then factorises some hundreds of rows and not thousands. Friedman, Hastie and Tibshirani (2010) call
this an active set.
"""

import numpy as np

from streamid.arrays import Array, Device, Flags, to_host
from streamid.estimation.paper.subproblem import TOLERANCE, Penalty, Solver, Step, Subproblem

_FIRST = 400
"""The most parameters in the first working set, if the start is not sparse."""


def solve_sparsely(problem: Subproblem, solver: Solver) -> Step:
    device, penalty = Device.of(problem.slope), problem.penalty
    line_rows, size = penalty.line_rows, problem.slope.shape[0]
    start, sigma, above, below = (
        to_host(values)[:line_rows]
        for values in (problem.residual, problem.sigma, penalty.above, penalty.below)
    )
    working = start != 0
    if np.count_nonzero(working) > line_rows / 2:
        working[np.argsort(-np.abs(start))[_FIRST:]] = False
    step = np.pad(np.where(working, 0, -start), (0, size - line_rows))
    while True:
        free = np.pad(working, (0, size - line_rows), constant_values=True)
        change, multipliers, converged = solver(_restricted(problem, free, device.put(step)))
        step[free] += to_host(change)
        general = multipliers[np.count_nonzero(working) :]
        pull = 2 * (problem.slope - problem.information @ device.put(step)) - general @ penalty.general
        excess = np.where(
            working, 0, to_host(pull)[:line_rows] - np.clip(to_host(pull)[:line_rows], -below, above)
        )
        gain = (excess * sigma / 2) ** 2
        if gain.sum() < TOLERANCE / 1000:
            return Step(device.put(step), general, converged)
        joining = np.argsort(-gain)[: min(np.count_nonzero(working) // 2 + 1, np.count_nonzero(gain))]
        # BAR would take long to move a part away from zero.
        step[joining] += excess[joining] * sigma[joining] ** 2 / 2
        working[joining] = True


def _restricted(problem: Subproblem, free: Flags, step: Array) -> Subproblem:
    """Return the subproblem in the `free` parameters alone, about the point that `step` leads to."""
    device, penalty = Device.of(step), problem.penalty
    xp, columns = device.xp, device.put(np.flatnonzero(free))
    kept = np.pad(free[: penalty.line_rows], (0, penalty.general.shape[0]), constant_values=True)
    rows = device.put(np.flatnonzero(kept))
    return Subproblem(
        information=xp.take(xp.take(problem.information, columns, axis=0), columns, axis=1),
        slope=xp.take(problem.slope - problem.information @ step, columns),
        penalty=Penalty(
            xp.take(penalty.general, columns, axis=1),
            *(xp.take(values, rows) for values in (penalty.offset, penalty.above, penalty.below)),
        ),
        residual=xp.take(problem.after(step), rows),
        sigma=xp.take(problem.sigma, rows),
    )
