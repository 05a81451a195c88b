"""The fit's slope and information: against finite differences, and against those of I = Y V."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import campus
from few_meters import WRONG, town
from streamid.arrays import CPU
from streamid.config.loading import parse_config
from streamid.estimation.check import halves
from streamid.estimation.check.checks import check
from streamid.estimation.estimator import estimate
from streamid.estimation.fit.normal import Derivatives, WeightedRows
from streamid.estimation.fit.residual_model import Calibration, ResidualModel
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.prepare.preparing import prepare
from streamid.estimation.propose.choice import choose_proposers
from streamid.estimation.selection import best_fit
from streamid.estimation.solver.algebra import products
from streamid.estimation.solver.information import Sums, dense_information, information
from streamid.ingest.frames import Rows
from streamid.offline import watch_rows
from streamid.records.loading import with_records
from streamid_sim.circuits.simulation import Place
from streamid_sim.circuits.town import METERS
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial


def chosen_for(window, config):
    history = prepare(window, config)
    chosen = best_fit(choose_proposers(history, config, CPU, None), config, CPU, None)
    return chosen, check(chosen.fit, chosen.misfits, history, was_cut_short=False).evidence


def fit_of(pieces, settings):
    config = with_records(parse_config(settings, "test"))
    history = watch_rows(pieces, config)[0]._tracker.history()
    return chosen_for(history, config)[0].fit


@pytest.fixture(scope="module", params=["every bus", "few meters"])
def fit(request, tmp_path_factory):
    """Between them they have lines, transformers, a regulator, shunts, gains, clocks and unmetered loads."""
    if request.param == "every bus":
        records = campus.wrong_records(tmp_path_factory.mktemp("campus"))
        settings = {"bus": [{"name": name} for name in campus.BUSES], "feeder": {"phases": 3}}
        rows = Rows.of_phasors(*campus.recording(), np.ones(campus.MINUTES))
        return fit_of([rows], settings | {"records": records})
    simulation = town()
    return fit_of(simulation.means(), simulation.settings() | {"records": {"file": str(WRONG)}})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_slope_and_information_against_finite_differences(fit, seed):
    epoch, weight = fit.anchor, fit.anchor.weights[Scale.FAST]

    def rows_at(point):
        epoch.move_to(fit.parameters, point)
        drivers = epoch.predictor.calibrated(values)
        return WeightedRows(
            drivers[:, epoch.predictor.inputs], epoch.predictor.residuals(drivers) @ weight.root, weight
        )

    rng = np.random.default_rng(seed)
    epoch.move_to(fit.parameters, fit.point)
    # Readings that the circuit explains exactly, so that the information is the whole curvature.
    drivers = epoch.bands[Scale.FAST].drivers[:, : len(fit.proposal.metering)]
    gains, padding = (
        fit.parameters.gains(fit.point),
        ((0, 0), (0, len(epoch.predictor.to_residuals) - len(drivers.T))),
    )
    values = (
        drivers - epoch.predictor.in_channels(np.pad(drivers, padding) @ epoch.predictor.to_residuals)
    ) * gains
    rows = rows_at(fit.point)
    terms = Derivatives.of(epoch.predictor, fit.parameters, 0)
    curvature, noise = terms.information([rows]), rng.standard_normal(rows.whitened.shape)
    slope = terms.slope(rows._replace(whitened=noise))

    step = np.minimum((np.abs(curvature.diagonal()) + 1e-300) ** -0.5, fit.posterior.sigma)
    step *= 1e-3 * rng.standard_normal(len(step))
    change = (rows_at(fit.point + step).whitened - rows_at(fit.point - step).whitened) / 2
    assert np.sum(change**2) == pytest.approx(step @ curvature @ step, rel=1e-2)
    assert -np.sum(change * noise) == pytest.approx(slope @ step, abs=0.02 * np.linalg.norm(change))


@pytest.mark.parametrize("transformer_class", [0, 0.5])
def test_the_searchs_faster_kernel_agrees_with_it(transformer_class):
    feeder = generate_feeder(9, 1, cables=0.5)
    trial = Trial.of(Simulation(feeder, 400, instruments=Instruments(transformer_class)))
    chosen, evidence = chosen_for(trial.window, trial.config)
    nodal, general = chosen.proposer.topology.point, evidence.positive
    squares = sum(np.sum(rows.whitened**2) for rows in chosen.fit.rows[0].values())
    assert squares == pytest.approx(nodal.likelihood.value, rel=1e-3)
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
    return chosen_for(trial.window, trial.config)[1]


@pytest.mark.slow
def test_halves_of_one_grid_agree():
    assert [with_a_step(0, seed).widening for seed in range(8)] == [1] * 8


def test_halves_that_differ_widen_the_sigmas_whatever_the_noise_is_taken_to_be():
    evidence = with_a_step(0.1, 0)
    assert estimate(evidence.history, evidence.config).estimate.verdict != "good"
    assert evidence.widening >= halves.disagreement(evidence.fit) > 1.5


def test_the_compiled_information_is_the_dense_one():
    rng = np.random.default_rng(0)
    weights, states = (
        Sums(*products(rng.normal(size=(9, 2 * n))), rng.integers(n, size=170)) for n in (20, 30)
    )
    slopes = csr_array(rng.normal(size=(170, 50, 2)) @ [1, 1j] * (rng.random((170, 50)) < 0.1))
    expected = dense_information(weights, states, slopes)
    np.testing.assert_allclose(information(weights, states, slopes), expected, atol=1e-12 * expected.max())


@pytest.mark.slow
def test_new_samples_fit_whichever_voltage_they_are_predicted_from():
    """The fit predicts from phase b of the first meter. Without that meter, phase a comes first."""
    simulation = town((Place("pole", "sub", phases="b", has_current=False), *METERS))
    fit = fit_of(simulation.means(), simulation.settings() | {"records": {"file": str(WRONG)}})
    blind = np.zeros((2, len(simulation.buses)), dtype=bool)
    blind[:, simulation.buses.index("pole")] = True
    model = ResidualModel(Calibration.of(fit), fit.proposal.service, blind)
    steps = np.diff(model.residuals(fit.proposal.epochs[0].source.samples()), axis=0)
    assert np.median(np.mean(steps**2, axis=1)) / 2 < 3
