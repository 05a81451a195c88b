"""One suite for BCD, BAR and ADMM."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from streamid.estimation.paper import laplace, working_set
from streamid.estimation.paper.subproblem import Penalty, Subproblem
from streamid_sim.scoring import true_lines

every_solver = pytest.mark.parametrize("solver", laplace.SOLVERS)
PRIORS = {
    "the paper's": {"structure": "laplacian"},
    "with shunts and contrast": {"contrast": True},
    "plain": {"adaptive": False, "diagonal": False, "signs": False},
    "strong": {"sparsity": 3000.0},
}


def random_problem(seed, size=40, general=5):
    rng, rows = np.random.default_rng(seed), size - 4 + general
    design = rng.normal(size=(2 * size, size)) * np.geomspace(0.1, 30, size)
    weights = rng.lognormal(2, 1, (2, rows))
    penalty = Penalty(rng.normal(size=(general, size)), np.zeros(rows), *weights)
    return Subproblem.of(
        design.T @ design, design.T @ rng.normal(size=2 * size), penalty, rng.normal(size=rows)
    )


def least_value(problem):
    """By duality: a least-squares problem in the multipliers, between their bounds."""
    matrix = np.column_stack([problem.penalty.times(column) for column in np.eye(len(problem.slope))])
    root = np.linalg.cholesky(problem.information)
    # The general rows outnumber what the identity leaves free, so e = L x needs a slack of its own.
    design = np.vstack([np.linalg.solve(root, matrix.T) / 2, 1e-5 * np.eye(len(matrix))])
    linear = problem.residual + matrix @ np.linalg.solve(problem.information, problem.slope)
    target = np.linalg.lstsq(design.T, linear / 2)[0]
    u = lsq_linear(design, target, (-problem.penalty.below, problem.penalty.above), method="bvls").x
    pull = np.linalg.solve(root, problem.slope - matrix.T @ u / 2)
    return u @ problem.residual - pull @ pull


@every_solver
@pytest.mark.parametrize("seed", range(4))
def test_the_subproblems_minimum_meets_the_dual_bound(solver, seed):
    problem = random_problem(seed)
    step = laplace.SOLVERS[solver](problem)
    assert step.converged
    assert -1e-6 < problem.value(step.change) - least_value(problem) < 0.1


@every_solver
def test_a_working_set_reaches_the_minimum_of_the_whole(solver, monkeypatch):
    monkeypatch.setattr(working_set, "_FIRST", 4)
    problem = random_problem(0)
    step = working_set.solve_sparsely(problem, laplace.SOLVERS[solver])
    assert problem.value(step.change) - least_value(problem) < 0.1


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
@pytest.mark.slow
def test_all_reach_the_same_minimum_and_say_why_they_stopped(small, prior):
    floor = small.configured(estimator={"method": "mle"}, prior=prior).outcome.estimate.solve.objective
    solves = [
        small.configured(estimator={"solver": solver}, prior=prior).outcome.estimate.solve
        for solver in laplace.SOLVERS
    ]
    assert [(solve.solver, solve.stop) for solve in solves] == [
        (name, "converged") for name in laplace.SOLVERS
    ]
    # Most of the objective is noise that no solver can change, so only the rest is compared.
    above = [solve.objective - floor for solve in solves]
    assert max(above) < 1.001 * min(above)


@every_solver
@pytest.mark.slow
def test_the_papers_map_beats_the_mle_and_keeps_the_signs(small, solver):
    mle, found = (small.configured(estimator=stated) for stated in ({"method": "mle"}, {"solver": solver}))
    assert found.score.exact
    assert found.score.error < mle.score.error / 3
    between = np.triu(found.outcome.estimate.admittance.to_array(), 1)
    assert max(between.real.max(), -between.imag.min()) < 1e-5 * np.abs(between).max()


@every_solver
@pytest.mark.parametrize("distribution", ["gaussian", "laplace"])
@pytest.mark.slow
def test_a_known_line_is_heeded(small, solver, distribution):
    ends, ohms = min(true_lines(small.feeder).items(), key=lambda item: abs(item[1]))
    a, b = sorted(ends)
    record = {"from": a, "to": b, "r_ohm": ohms.real, "x_ohm": ohms.imag, "tolerance": 1e-5}
    stated = {"line": [record | {"distribution": distribution}]}
    found = small.configured(estimator={"solver": solver}, prior=stated).outcome.estimate
    line = next(line for line in found.lines if {line.from_bus, line.to_bus} == ends)
    assert line.r_ohm == pytest.approx(ohms.real, rel=3e-5)
    assert line.r_sigma < 1.5e-5 * ohms.real


@every_solver
def test_a_limit_on_steps_is_reported(small, solver, monkeypatch):
    monkeypatch.setattr(laplace, "_MAX_STEPS", 1)
    found = small.configured(estimator={"solver": solver}).outcome.estimate
    assert (found.solve.stop, found.solve.steps) == ("step_limit", 1)
