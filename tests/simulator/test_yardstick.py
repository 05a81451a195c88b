"""The informed fit, by which the estimator is judged, against a fit that shares no code with it."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from streamid_sim.generated import generate_feeder
from streamid_sim.scoring import relative_error
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import phasors

pytestmark = pytest.mark.slow


def independent_fit(simulation):
    """Weighted total least squares on the simulator's own rows, by SciPy and finite differences.

    Returns Y, and the root mean square of its relative error that the Jacobian gives.
    """
    feeder, rows = simulation.feeder, next(simulation.means())
    voltage, current = phasors(rows)
    turn = np.exp(-1j * np.angle(voltage[:, :1]))
    voltage, current = voltage * turn, current * turn
    incidence = np.array(
        [np.eye(len(feeder.buses))[a] - np.eye(len(feeder.buses))[b] for a, b in feeder.lines]
    )
    true = np.array(list(feeder.lines.values()))

    def noise(values, rating):
        along = simulation.noise * rating * np.exp(1j * np.angle(values))
        parts = np.stack([along, 1j * simulation.noise * values]) / np.sqrt(rows.weight[0])
        blocks = [
            [np.sum(a * b, axis=0).mean(axis=0) for b in (parts.real, parts.imag)]
            for a in (parts.real, parts.imag)
        ]
        return np.block([[np.diag(own) for own in row] for row in blocks])

    of_voltage, of_current = noise(voltage, simulation.pmus.volts), noise(current, simulation.pmus.amperes)

    def matrix(shares):
        return incidence.T @ (incidence / (true * (1 + shares.view(complex)))[:, None])

    def whitened(shares):
        y = matrix(shares)
        real, left = np.block([[y.real, -y.imag], [y.imag, y.real]]), current - voltage @ y
        root = np.linalg.cholesky(of_current + real @ of_voltage @ real.T)
        return np.linalg.solve(root, np.hstack([left.real, left.imag]).T).ravel()

    found = least_squares(whitened, np.zeros(2 * len(true)), jac="3-point", x_scale=1e-3, xtol=1e-12)
    ways = np.linalg.cholesky(np.linalg.inv(found.jac.T @ found.jac)).T
    errors = [relative_error(matrix(found.x + way), matrix(found.x)) for way in np.ascontiguousarray(ways)]
    return matrix(found.x), np.linalg.norm(errors)


@pytest.mark.parametrize("seed", range(3))
def test_the_informed_fit_and_its_bound(seed):
    simulation = Simulation(generate_feeder(8, seed), 600, seed)
    trial, (admittance, bound) = Trial.of(simulation), independent_fit(simulation)
    assert trial.error_bound == pytest.approx(bound, rel=0.05)
    assert relative_error(trial.informed_fit(shunts=False).network.matrix(), admittance) < bound / 10
    assert relative_error(trial.estimate.admittance.to_array(), admittance) < bound / 2
