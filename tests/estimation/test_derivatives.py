"""The cost against its definition, and its derivatives against finite differences."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from streamid.arrays import CPU
from streamid.estimation.propose.search.loops import closings
from streamid.estimation.propose.search.moves import after
from streamid.estimation.propose.search.nodal.directions import Branches
from streamid.estimation.propose.search.nodal.fit import fit
from streamid.estimation.propose.search.nodal.likelihood import Likelihood
from streamid.estimation.propose.search.nodal.sparse import SparseLikelihood
from streamid.estimation.propose.search.rewiring import rewirings
from streamid.estimation.solver.algebra import complexes, pairs
from streamid.estimation.solver.gauss_newton import Stop
from streamid_sim.changes import with_ties
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial, true_network
from support import changed_case33


@pytest.fixture(scope="module")
def trial():
    return Trial.of(Simulation(generate_feeder(6, 0, cables=0.5), 600, noise=1e-3))


@pytest.fixture(scope="module")
def best(trial):
    return trial.informed_fit()


def stepped(point, step):
    return point.posterior.at(replace(point.network, admittance=point.network.admittance + complexes(step)))


def test_j_is_the_least_weighted_correction_that_satisfies_ohms_law(trial, best):
    """The paper's objective, minimised over the noise of each sample by plain least squares."""
    samples, y = trial.window.since(0), best.network.matrix()
    real_y = np.block([[y.real, -y.imag], [y.imag, y.real]])
    sigma_v, sigma_i = (
        np.block([[np.diag(a), np.diag(b)], [np.diag(b), np.diag(c)]])
        for a, b, c in best.posterior.observations.levels.covariance.swapaxes(1, 2)
    )
    whiten_v, whiten_i = (np.linalg.inv(np.linalg.cholesky(sigma)) for sigma in (sigma_v, sigma_i))
    v, i = (np.hstack([part.real, part.imag]).T for part in samples.phasor.swapaxes(0, 1))
    design = np.vstack([whiten_v, whiten_i @ real_y])
    target = np.vstack([np.zeros_like(v), whiten_i @ (i - real_y @ v)])
    assert best.likelihood.value == pytest.approx(
        np.linalg.lstsq(design, target)[1] @ samples.frames, rel=1e-4
    )


@pytest.mark.parametrize("sigmas", [3, 300], ids=["near", "where the misfit exceeds 1"])
def test_the_slope_is_exact(best, sigmas):
    root = np.linalg.cholesky(best.covariance)
    point = stepped(best, sigmas * root @ np.random.default_rng(0).normal(size=len(root)))
    numerical = [(stepped(point, 0.1 * d).cost - stepped(point, -0.1 * d).cost) / 0.2 for d in root.T]
    np.testing.assert_allclose(-2 * point.slope @ root, numerical, rtol=1e-3, atol=1e-3)


def test_the_information_is_half_the_curvature(best):
    root = np.linalg.cholesky(best.covariance)
    curvature = np.array(
        [(stepped(best, -0.05 * d).slope - stepped(best, 0.05 * d).slope) / 0.1 for d in root.T]
    )
    np.testing.assert_allclose(curvature @ root, np.eye(len(root)), atol=0.03)


def test_the_priors_slope_is_exact(best):
    prior, network = best.posterior.prior, best.network
    steps = 1e-5 * np.diag(np.repeat(np.abs(network.admittance), 2))
    costs = [
        [
            prior.cost(replace(network, admittance=network.admittance + sign * complexes(step)))
            for step in steps
        ]
        for sign in (1, -1)
    ]
    numerical = np.subtract(*costs) / (2 * steps.diagonal())
    np.testing.assert_allclose(-2 * prior.quadratic(network)[0].ravel(), numerical, rtol=1e-3, atol=1e-4)


def test_the_fit_comes_back_from_far_away(best):
    factor = np.random.default_rng(1).lognormal(0, 0.7, len(best.network))
    result = fit(best.posterior.at(replace(best.network, admittance=best.network.admittance * factor)))
    assert result.stop is Stop.CONVERGED
    difference = pairs(result.point.network.admittance - best.network.admittance).ravel()
    assert difference @ best.information @ difference < 0.01


def test_a_rewirings_predicted_cost_is_near_that_of_a_refit():
    trial = Trial.of(Simulation(generate_feeder(12, 1), 300, noise=1e-3))
    point = trial.informed_fit()
    for move in sorted(rewirings(point), key=lambda move: move.change)[:4]:
        refit = fit(point.posterior.at(after(point.network, [move]))).point
        assert move.change == pytest.approx(refit.cost - point.cost, rel=0.25, abs=2)


@pytest.mark.slow
def test_a_closings_predicted_cost_is_that_of_a_refit():
    def weak_tie(net):
        net.line.loc[32, ["in_service", "length_km"]] = True, 500.0

    trial = Trial.of(Simulation(changed_case33(weak_tie), 300))
    network = true_network(trial.feeder)
    tree = network.without(np.abs(network.admittance).argmin())
    point = fit(trial.posterior.at(tree)).point
    move = min(closings(point), key=lambda move: move.change)
    refit = fit(point.posterior.at(after(point.network, [move]))).point
    assert move.added[0][0] == (7, 20)
    assert move.change == pytest.approx(refit.cost - point.cost, rel=0.1)


@pytest.mark.parametrize("loops", [0, 3])
@pytest.mark.slow
def test_the_sparse_likelihood_is_the_dense_one(loops):
    feeder = with_ties(generate_feeder(70, 0, cables=0.3), loops, 0)
    point = Trial.of(Simulation(feeder, 300, instruments=Instruments(0.5))).informed_fit()
    sparse, network = point.likelihood, point.network
    dense = Likelihood(sparse.observations, network)
    assert type(sparse) is SparseLikelihood
    assert sparse.value == pytest.approx(dense.value, rel=1e-9)
    np.testing.assert_allclose(sparse.denoised, dense.denoised, rtol=1e-9, atol=1e-7)
    branches, gains = Branches(network.ends, CPU), point.posterior.prior.gains.directions(network, CPU)
    scales = {own: dense.information(own, own).diagonal() ** -0.5 for own in (branches, gains)}
    for left, right in product(scales, repeat=2):
        error = sparse.information(left, right) - dense.information(left, right)
        assert np.abs(scales[left][:, None] * error * scales[right]).max() < 1e-7
    for own, scale in scales.items():
        assert np.abs(scale * (sparse.slope(own) - dense.slope(own))).max() < 1e-6
        blocks = dense.diagonal_information(own)
        assert np.abs((sparse.diagonal_information(own) - blocks) / blocks[:, :1, :1]).max() < 1e-7
