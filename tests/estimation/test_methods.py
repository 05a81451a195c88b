"""OLS, TLS, Lasso and the MLE, against their definitions."""

from dataclasses import replace

import numpy as np
import pytest

from streamid import InputError
from streamid.averaging.samples import total_covariance
from streamid.circuit.modes import POSITIVE
from streamid.config.sensors import Channels
from streamid.estimation.paper import methods
from streamid.estimation.propose.search.cleaning.measurements import Measurements
from streamid.estimation.solver.algebra import complexes
from streamid_sim.generated import generate_feeder
from streamid_sim.scoring import true_lines
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import codes

METHODS = ["ols", "tls", "lasso", "mle"]


def found(trial, method, prior=None, **estimator):
    return trial.configured(estimator={"method": method, **estimator}, prior=prior or {})


def between(trial):
    return np.triu(trial.outcome.estimate.admittance.to_array(), 1)


@pytest.mark.parametrize("centring", [True, False])
def test_ols_is_numpys_least_squares(small, centring):
    phasor = small.window.since(0).phasor
    voltage, current = (phasor - centring * phasor.mean(axis=0)).swapaxes(0, 1)
    matrix = np.linalg.lstsq(voltage, current)[0]
    expected = np.triu(matrix + matrix.T, 1) / 2
    np.testing.assert_allclose(between(found(small, "ols", centring=centring)), expected, rtol=1e-5)


def test_tls_is_the_last_singular_vector(small):
    phasor, noise = small.window.since(0).phasor, np.sqrt(small.posterior.observations.levels.noise_variance)
    voltage, current = ((phasor - phasor.mean(axis=0)) / noise).swapaxes(0, 1)
    last = np.array([np.linalg.svd(np.column_stack([voltage, i]))[2][-1].conj() for i in current.T])
    matrix = -last[:, :-1] / last[:, -1:] * noise[1][:, None] / noise[0]
    np.testing.assert_allclose(between(found(small, "tls")), np.triu(matrix + matrix.T, 1) / 2, rtol=1e-4)


@pytest.mark.slow
def test_the_methods_rank_as_in_the_paper():
    trial = Trial.of(Simulation(generate_feeder(9, 0), 4320))
    errors = [found(trial, method).score.error for method in ("ols", "tls", "mle", "map")]
    assert errors == sorted(errors, reverse=True)
    assert np.count_nonzero(between(found(trial, "lasso"))) < np.count_nonzero(between(found(trial, "ols")))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_without_noise_every_method_finds_the_truth_and_none_is_called_good(method):
    trial = found(Trial.of(Simulation(generate_feeder(7, 1, cables=0.5), 400, noise=1e-8)), method)
    assert trial.score.error < 1e-3
    assert trial.outcome.estimate.verdict != "good"
    assert trial.outcome.estimate.solve.method == method


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_structure_is_kept(small, method):
    names, joined = small.feeder.buses, small.feeder.admittance != 0
    a, b = np.argwhere(~joined)[0]
    stated = {"structure": "laplacian", "absent": [{"from": names[a], "to": names[b]}]}
    matrix = found(small, method, stated).outcome.estimate.admittance.to_array()
    assert matrix[a, b] == 0
    np.testing.assert_array_equal(matrix, matrix.T)
    np.testing.assert_allclose(matrix.sum(axis=1), 0, atol=1e-10)

    listed = [dict(zip(("from", "to"), sorted(ends), strict=True)) for ends in true_lines(small.feeder)]
    sparse = found(small, method, {"line": listed, "no_other_lines": True})
    np.testing.assert_array_equal(sparse.outcome.estimate.admittance.to_array() != 0, joined)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_unloaded_buses_are_kron_reduced(method):
    feeder = generate_feeder(10, 2, unloaded=0.4)
    trial = found(Trial.of(Simulation(feeder, 600, noise=1e-7)), method)
    estimate = trial.outcome.estimate
    assert len(estimate.buses) == np.count_nonzero(feeder.demand) + 1 < 10
    assert [note.code for note in estimate.notes] == ["kron_reduced"]
    assert trial.score.error < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_too_few_samples_are_refused(method):
    with pytest.raises(
        InputError, match=rf"(?i)too few samples for {method}: 9 buses need 12, and there are 8"
    ):
        _ = found(Trial.of(Simulation(generate_feeder(9, 0), 8)), method).outcome


def test_too_many_pairs_are_refused(small, monkeypatch):
    monkeypatch.setattr(methods, "MAX_PAIRS", 30)
    with pytest.raises(InputError, match="MLE can fit 30 pairs of buses, and there are 36"):
        _ = found(small, "mle").outcome


def test_values_that_a_method_cannot_use_are_not_dropped_in_silence(small):
    ends, ohms = next(iter(true_lines(small.feeder).items()))
    record = dict(zip(("from", "to"), ends, strict=True)) | {"r_ohm": ohms.real, "x_ohm": ohms.imag}
    estimate = found(small, "mle", {"line": [record]}).outcome.estimate
    assert ([note.code for note in estimate.notes], codes(estimate)) == (
        ["records_unused"],
        {"topology_untested"},
    )


@pytest.fixture(scope="module")
def exact(small):
    observations = Measurements(small.window.part(), small.config).sample_by_sample(POSITIVE)
    return replace(small.posterior, observations=observations).at(small.outcome.warm_start.network)


def test_the_exact_likelihood_is_the_sum_over_samples(small, exact):
    samples, y, channels = small.window.since(0), exact.network.matrix(), Channels.of(small.config)
    real_y, total = np.block([[y.real, -y.imag], [y.imag, y.real]]), 0
    covariance = total_covariance(samples.covariance.astype(float), channels.weights(channels.rating))
    for (v, i), own in zip(samples.phasor, covariance, strict=True):
        sigma_v, sigma_i = (
            np.block([[np.diag(a), np.diag(b)], [np.diag(b), np.diag(c)]]) for a, b, c in own.swapaxes(1, 2)
        )
        r = np.concatenate([(i - y @ v).real, (i - y @ v).imag])
        total += r @ np.linalg.solve(sigma_i + real_y @ sigma_v @ real_y.T, r)
    assert exact.likelihood.value == pytest.approx(total, rel=5e-5)


def test_the_exact_slope_against_finite_differences(exact):
    def moved(point, step):
        return point.posterior.at(
            replace(point.network, admittance=point.network.admittance + complexes(step))
        )

    sigma = np.sqrt(exact.covariance.diagonal())
    point = moved(exact, 3 * sigma)
    for k, step in enumerate(np.diag(sigma / 20)):
        difference = moved(point, step).cost - moved(point, -step).cost
        assert difference == pytest.approx(-4 * point.slope[k] * step[k], abs=2e-4)


@pytest.mark.parametrize("method", ["map", "mle"])
def test_pooling_changes_little(small, method):
    pooled, own = (found(small, method, covariance=kind) for kind in ("pooled", "exact"))
    assert own.outcome.estimate.solve.objective != pooled.outcome.estimate.solve.objective
    assert own.score.error == pytest.approx(pooled.score.error, rel=0.05)


def test_the_exact_fit_converges_where_the_shunts_see_each_samples_own_noise():
    simulation = Simulation(generate_feeder(9, 151, unloaded=0.5, cables=0.6), 200, 151, 1e-6)
    solve = Trial.of(simulation, estimator={"covariance": "exact"}).outcome.estimate.solve
    assert (solve.stop, solve.steps < 8) == ("converged", True)
