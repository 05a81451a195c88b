"""The likelihood of a circuit: against finite differences, and against that of I = Y V."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

import campus
from streamid.api import _outcome
from streamid.estimation.diagnosis.halves import disagreement
from streamid.estimation.metering.readings import Dataset
from streamid.estimation.solver.algebra import products
from streamid.estimation.solver.information import Sums, dense_information, information
from streamid.estimation.solver.likelihood import Likelihood
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """It has every kind of parameter: lines, transformers, shunts, gains and clocks."""
    config = {"records": campus.wrong_records(tmp_path_factory.mktemp("campus"))}
    return _outcome(*campus.recording(), 1, campus.BUSES, config, None, None).model.fitted


@pytest.mark.parametrize("seed", range(3))
def test_slope_and_information_against_finite_differences(fitted, seed):
    point = fitted.point
    (tableau, readings), at = point.posterior.stretches[0], point.likelihoods[0]
    scale = np.minimum((np.abs(at.information.diagonal()) + 1e-300) ** -0.5, point.posterior.prior.sigma)
    step = 0.1 * scale * np.random.default_rng(seed).standard_normal(len(scale))

    def value(step, readings):
        return Likelihood(tableau.at(point.parameters + step), readings).value

    assert (value(-step, readings) - value(step, readings)) / 4 == pytest.approx(at.slope @ step, abs=1e-3)
    # Without residuals, the information is the whole curvature.
    exact = replace(readings, channels=at.denoised)
    assert (value(step, exact) + value(-step, exact)) / 2 == pytest.approx(
        step @ at.information @ step, rel=1e-3
    )


@pytest.mark.parametrize("transformer_class", [0, 0.5])
def test_the_searchs_faster_kernel_agrees_with_it(transformer_class):
    feeder = generate_feeder(9, 1, cables=0.5)
    outcome = Trial.of(Simulation(feeder, 400, instruments=Instruments(transformer_class))).outcome
    nodal, general = outcome.topology.point, outcome.model.reduced(1)
    assert outcome.model.fitted.point.likelihoods[0].value == pytest.approx(nodal.likelihood.value, rel=1e-4)
    for line in nodal.network.lines:
        own = general.network.branch_between[tuple(nodal.network.ends[line].tolist())]
        sigma = np.sqrt(nodal.branch_covariance[line].diagonal())
        np.testing.assert_allclose(np.sqrt(general.equivalent.covariance[own].diagonal()), sigma, rtol=0.02)
        assert abs(general.network.admittance[own] - nodal.network.admittance[line]) < 0.1 * sigma.max()


def with_a_step(share, seed):
    """Every drop grows by that share in mid-window, and no check of samples has seen it."""
    simulation = Simulation(generate_feeder(8, seed), 400, seed, noise=1e-3)
    trial = Trial.of(simulation)
    numbers = np.arange(200, 400)
    samples = trial.window[numbers]
    samples.phasor[:, 0] += share * (samples.phasor[:, 0] - samples.phasor[:, 0, :1]) * (np.arange(8) > 0)
    trial.window[numbers] = samples
    return trial.configured(prior={}).outcome


def test_halves_of_one_grid_agree():
    assert [with_a_step(0, seed).model.widening for seed in range(8)] == [1] * 8


def test_halves_that_differ_widen_the_sigmas_whatever_the_noise_is_taken_to_be():
    outcome = with_a_step(0.1, 0)
    assert outcome.estimate.verdict != "good"
    data = Dataset(outcome.topology.measurements, 0, centred=False)
    assert outcome.model.widening >= disagreement(outcome.model.fitted, data) > 1.5


def test_the_compiled_information_is_the_dense_one():
    rng = np.random.default_rng(0)
    weights, states = (
        Sums(*products(rng.normal(size=(9, 2 * n))), rng.integers(n, size=170)) for n in (20, 30)
    )
    slopes = csr_array(rng.normal(size=(170, 50, 2)) @ [1, 1j] * (rng.random((170, 50)) < 0.1))
    expected = dense_information(weights, states, slopes)
    np.testing.assert_allclose(information(weights, states, slopes), expected, atol=1e-12 * expected.max())
