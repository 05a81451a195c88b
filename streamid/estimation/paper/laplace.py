"""The paper's MAP: its priors λ‖L y − μ‖₁, and the descent that the three solvers share.

The paper holds the noise in the voltages fixed while it moves Y, so that each step is weighed by the
currents' noise alone, and is tiny. Here that noise follows Y, as in `likelihood`, and a few steps do.
"""

from dataclasses import replace

import numpy as np

from streamid.arrays import Array, Flags, to_host
from streamid.config import schema
from streamid.estimation.paper.admm import alternating_directions
from streamid.estimation.paper.bar import reweighted_ridge, ridge_weights
from streamid.estimation.paper.bcd import interior_point
from streamid.estimation.paper.subproblem import TOLERANCE, VANISHED, Penalty, Solver, Subproblem
from streamid.estimation.paper.working_set import solve_sparsely
from streamid.estimation.propose.search.nodal.model import Model
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.solver.algebra import complexes, diagonal_blocks, invert, pairs
from streamid.estimation.solver.gauss_newton import Stop
from streamid.estimation.solver.terms import LAPLACE_WEIGHT, Terms

SOLVERS: dict[str, Solver] = {"bcd": interior_point, "bar": reweighted_ridge, "admm": alternating_directions}

_MAX_STEPS = 30
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.01)
_SIGNS = np.array([1.0, -1.0])
_WRONG_SIGN_WEIGHT = 100
"""The paper's K, per standard deviation of each g or b. Noise could never outweigh it."""


def penalty_of(start: Point, weight: float, stated: schema.Prior, records: Terms, known: Flags) -> Penalty:
    """Build the penalty from `start`, which is the fit without these priors.

    `known` [lines] is true for a line on record, which is spared the sparsity penalty.

    With adaptive weights, a line's g or b is kept if its square is above λ/2 variances. So the default λ is
    the default method's penalty for a line, which noise alone hardly ever outweighs. Without adaptive
    weights, a g or b of the typical size costs the same.
    """
    network = start.network
    values = pairs(network.admittance[network.lines])
    sigma = np.abs(to_host(start.information).diagonal()[: values.size]).reshape(-1, 2) ** -0.5
    typical = np.abs(values).sum() / (2 * (network.buses - 1))  # of a tree's lines
    size = np.maximum(np.abs(values) if stated.adaptive else typical, sigma / 100)
    right_sign = weight / size * np.where(known, 1e-6, 1.0)[:, None]
    wrong_sign = right_sign + stated.signs * _WRONG_SIGN_WEIGHT / sigma
    above, below = (
        np.where(_SIGNS > 0, right_sign, wrong_sign).ravel(),
        np.where(_SIGNS > 0, wrong_sign, right_sign).ravel(),
    )

    # Sums of the lines' parts, each held near what the fit gave.
    sums: np.ndarray = np.zeros((0, values.size))
    if stated.diagonal:
        sums = np.kron(np.abs(network.incidence[:-1, network.lines]), np.eye(2))
    if stated.contrast:
        sums = np.vstack([sums, np.tile(_SIGNS, len(values))])
    totals = sums @ values.ravel()
    strength = weight / np.maximum(np.abs(totals), np.sqrt(sums**2 @ sigma.ravel() ** 2))
    strength = np.concatenate([strength, np.full(len(records), LAPLACE_WEIGHT)])
    general = np.vstack([np.pad(sums, ((0, 0), (0, 2 * len(network.shunts)))), records.matrix.toarray()])
    offset = np.concatenate([np.zeros(values.size), totals, records.offset])
    parts = general, offset, np.concatenate([above, strength]), np.concatenate([below, strength])
    return Penalty(*map(start.device.put, parts))


def minimise(point: Point, penalty: Penalty, records: Terms, solver: Solver) -> Model:
    """Minimise the cost plus the penalty, and return the model without the lines that have vanished.

    For the error bars, `records` take the place of the penalty's terms for the records.
    """
    stop, steps = Stop.STEP_LIMIT, 0
    while steps < _MAX_STEPS:
        problem = _subproblem(point, penalty)
        step, _, converged = solve_sparsely(problem, solver)
        gain, steps = penalty.cost(problem.residual) - problem.value(step), steps + 1
        trials = (_moved(point, length * step) for length in _STEP_LENGTHS)
        to_beat = objective(point, penalty)
        better = next((trial for trial in trials if objective(trial, penalty) < to_beat), None)
        point = better or point
        if gain < TOLERANCE:
            stop = Stop.CONVERGED if converged else Stop.STEP_LIMIT
            break
        if better is None:
            stop = Stop.STALLED
            break
    return _pruned(point, penalty, records, stop, steps)


def objective(point: Point, penalty: Penalty) -> float:
    return point.cost + penalty.cost(_residual(point, penalty))


def _residual(point: Point, penalty: Penalty) -> Array:
    return penalty.times(point.device.put(point.network.parameters)) - penalty.offset


def _subproblem(point: Point, penalty: Penalty) -> Subproblem:
    return Subproblem.of(point.information, point.slope, penalty, _residual(point, penalty))


def _moved(point: Point, step: Array) -> Point:
    network = point.network
    return point.posterior.at(replace(network, admittance=network.admittance + complexes(to_host(step))))


def _pruned(point: Point, penalty: Penalty, records: Terms, stop: Stop, steps: int) -> Model:
    problem, network, line_rows = _subproblem(point, penalty), point.network, penalty.line_rows
    sigmas = to_host(abs(problem.residual) / problem.sigma)[:line_rows].reshape(-1, 2)
    vanished = np.flatnonzero(sigmas.max(axis=1) < VANISHED)
    kept = np.delete(np.arange(2 * len(network)).reshape(-1, 2), vanished, axis=0).ravel()
    # The sums come from the same data, and a record's corner says nothing of its width.
    weights = ridge_weights(problem, problem.residual)
    weights[line_rows:] = 0
    information = (
        to_host(penalty.added_to(point.information, weights))
        + records.information(network.parameters).toarray()
    )
    information = information[np.ix_(kept, kept)]
    sparse = point.posterior.with_terms(None).at(network.without(vanished))
    return Model(
        sparse, information, diagonal_blocks(invert(information)), stop, steps, objective(point, penalty)
    )
