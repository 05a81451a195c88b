"""Ordinary and total least squares and the adaptive Lasso, one row of Y at a time.

With Vc the voltages and i one bus's current, and σ the least singular value of [Vc, i]:

    y = (Vcᴴ Vc − s I)⁻¹ Vcᴴ i,    s = 0 for OLS, and σ² for TLS.

TLS takes all columns to have the same noise, so each column is first divided by its noise. A row is fitted in
an orthonormal basis of the rows that the structure allows, which keeps that noise white. The Lasso adds
λ |y| / |y of OLS| to the squares of OLS, for each g and b. The two estimates of each line are then averaged.
Brouillon et al. (2021), "Least squares".
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats, Integers, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.estimation.paper.subproblem import VANISHED, Penalty, Solver, Subproblem
from streamid.estimation.propose.search.nodal.model import Model
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Posterior
from streamid.estimation.solver.algebra import complexes, pairs, product_blocks
from streamid.estimation.solver.gauss_newton import Stop


class _Row(NamedTuple):
    """The branches at one bus: its lines, and then its shunt."""

    branches: Integers
    admittance: Complexes
    variance: Floats
    drops: Complexes
    """[rows, branches] The voltage across each branch, over the standard deviation of one real residual."""
    objective: float


def least_squares(posterior: Posterior, structure: Network, *, total: bool) -> Model:
    return _averaged(posterior, structure, list(_rows(posterior, structure, total)), Stop.CLOSED_FORM)


def lasso(posterior: Posterior, structure: Network, weight: float, solver: Solver) -> Model:
    rows, stop = [], Stop.CONVERGED
    for row in _rows(posterior, structure, total=False):
        values = pairs(row.admittance).ravel()
        line_values = values[: 2 * np.count_nonzero(structure.is_line[row.branches])]
        information = product_blocks(row.drops.conj().T @ row.drops).swapaxes(1, 2).reshape(len(values), -1)
        weights = weight / (np.abs(line_values) + information.diagonal()[: len(line_values)] ** -0.5 / 100)
        penalty = Penalty(np.zeros((0, len(values))), np.zeros(len(line_values)), weights, weights)
        problem = Subproblem.of(information, np.zeros(len(values)), penalty, line_values)
        step = solver(problem)
        values += step.change
        line_values[np.abs(line_values) < VANISHED * problem.sigma] = 0
        objective = float(step.change @ information @ step.change) + penalty.cost(line_values)
        rows.append(row._replace(admittance=complexes(values), objective=objective))
        stop = stop if step.converged else Stop.STEP_LIMIT
    return _averaged(posterior, structure, rows, stop)


def _rows(posterior: Posterior, structure: Network, total: bool) -> Iterator[_Row]:
    observations, size = posterior.observations, structure.buses
    noise = np.sqrt(observations.levels.noise_variance)
    voltage, current = to_host(observations.voltage), to_host(observations.current)
    for bus in range(size):
        branches = np.flatnonzero(structure.incidence[bus])
        # Y's row is this matrix times the admittances of the bus's branches.
        to_row = structure.incidence[:-1, branches] * structure.incidence[bus, branches]
        scaled, to_branches = np.linalg.qr(noise[VOLTAGE, :, None] * to_row)
        to_branches = noise[CURRENT, bus] * np.linalg.inv(to_branches)
        regressors, target = voltage / noise[VOLTAGE] @ scaled, current[:, bus] / noise[CURRENT, bus]

        left, values, right = np.linalg.svd(regressors, full_matrices=False)
        shift = float(np.linalg.svdvals(np.column_stack([regressors, target]))[-1]) ** 2 if total else 0.0
        root = right.conj().T * values / np.maximum(values**2 - shift, 1e-12 * values**2)
        coefficients = root @ (left.conj().T @ target)
        squares = float(np.sum(np.abs(target - regressors @ coefficients) ** 2))
        variance = max(squares / (observations.independent_rows - len(branches)) / 2, 1e-12)
        yield _Row(
            branches=branches,
            admittance=to_branches @ coefficients,
            variance=variance * np.sum(np.abs(to_branches @ root) ** 2, axis=1),
            drops=voltage @ to_row / (noise[CURRENT, bus] * np.sqrt(variance)),
            objective=shift if total else squares,
        )


def _averaged(posterior: Posterior, structure: Network, rows: list[_Row], stop: Stop) -> Model:
    admittance, variance = np.zeros(len(structure), dtype=np.complex128), np.zeros(len(structure))
    share = np.where(structure.is_line, 0.5, 1.0)
    for row in rows:
        admittance[row.branches] += share[row.branches] * row.admittance
        # Both ends see the same drop, so their errors are alike, and the mean is no better than either.
        variance[row.branches] += share[row.branches] * row.variance
    vanished = np.flatnonzero(admittance == 0)
    point = posterior.at(replace(structure, admittance=admittance).without(vanished))
    covariance = np.delete(variance, vanished)[:, None, None] * np.eye(2)
    return Model(point, None, covariance, stop, 1, sum(row.objective for row in rows))
