import json
from dataclasses import replace

import numpy as np
import pytest

from streamid.averaging.samples import Samples
from streamid.estimation.propose.search.cleaning.sequences import component, component_of_samples
from streamid.window.summary import summarise
from streamid_sim.changes import with_three_phases, with_ties
from streamid_sim.generated import generate_feeder
from streamid_sim.scoring import relative_error
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import assert_right

FEEDER = generate_feeder(12, 1, unloaded=0.3)
SIMULATION = Simulation(with_three_phases(FEEDER, 0), 900)


@pytest.fixture(scope="module")
def trial():
    return Trial.of(SIMULATION)


def test_each_sequence_and_the_phase_matrix(trial):
    assert_right(trial)
    found, truth = trial.outcome.estimate, trial.feeder
    assert relative_error(found.admittance_zero.to_array(), truth.zero_admittance) < 0.01
    assert relative_error(found.admittance_negative.to_array(), truth.admittance) < 0.03
    assert relative_error(found.admittance_phase.to_array(), truth.phase_admittance) < 0.01
    for line in found.lines:
        ohms = -1 / truth.zero_admittance[truth.buses.index(line.from_bus), truth.buses.index(line.to_bus)]
        assert abs(line.zero.r_ohm - ohms.real) < 4 * line.zero.r_sigma < 0.1 * ohms.real
        assert abs(line.zero.x_ohm - ohms.imag) < 4 * line.zero.x_sigma


def test_loops_and_cables_without_any_stated_rating():
    feeder = with_three_phases(with_ties(generate_feeder(12, 2, cables=0.5), 1, 2), 2)
    bare = {"feeder": {"phases": 3}, "bus": [{"name": name} for name in feeder.buses]}
    trial = Trial.of(Simulation(feeder, 900), **bare)
    assert_right(trial)
    assert relative_error(trial.outcome.estimate.admittance_zero.to_array(), feeder.zero_admittance) < 0.02


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_transposed_lines_are_not_called_coupled(seed):
    """The rotation is taken from phase a alone, so the common angle does follow the other sequences."""
    feeder = with_three_phases(generate_feeder(10, seed), seed)
    assert Trial.of(Simulation(feeder, 2880, seed, noise=1e-5)).outcome.estimate.verdict == "good"


def assert_matrices_are_right(trial):
    """Each entry of each line's impedance, within its sigma."""
    buses, scores = trial.feeder.buses, []
    blocks = trial.feeder.phase_admittance.reshape(len(buses), 3, len(buses), 3)
    for own in trial.estimate.elements:
        ohms = np.linalg.inv(-blocks[buses.index(own.from_bus), :, buses.index(own.to_bus)])
        scores += [
            (own.r_matrix_ohm - ohms.real) / own.r_matrix_sigma,
            (own.x_matrix_ohm - ohms.imag) / own.x_matrix_sigma,
        ]
        assert np.max(own.x_matrix_sigma) < np.ptp(ohms.imag[np.triu_indices(3, 1)])
    assert trial.estimate.verdict == "good"
    assert np.abs(scores).max() < 4.5


def test_untransposed_lines_get_their_whole_matrices():
    trial = Trial.of(Simulation(with_three_phases(FEEDER, 0, transposed=False), 2880))
    assert_matrices_are_right(trial)
    assert trial.score.exact
    assert trial.score.error < 3 * trial.outcome.estimate.outlook.expected_error
    assert relative_error(trial.estimate.admittance_phase.to_array(), trial.feeder.phase_admittance) < 0.01


def test_a_coupling_that_only_the_means_show_is_fitted():
    feeder = with_three_phases(generate_feeder(2, 37), 37, transposed=False)
    trial = Trial.of(Simulation(feeder, 200, 37))
    assert_matrices_are_right(trial)
    assert trial.estimate.admittance_zero


def test_matrices_keep_the_meters_own_labels_where_the_phases_turn_the_other_way():
    simulation = Simulation(with_three_phases(generate_feeder(4, 0), 0, transposed=False), 900)
    order, phases = [*range(4), *range(8, 12), *range(4, 8)], np.ix_([0, 2, 1], [0, 2, 1])
    plain = Trial.of(simulation).estimate
    other = Trial.of(
        simulation, [replace(rows, polar=rows.polar[..., order]) for rows in simulation.means()]
    ).estimate
    for first, second in zip(plain.elements, other.elements, strict=True):
        np.testing.assert_allclose(np.array(first.x_matrix_ohm)[phases], second.x_matrix_ohm, rtol=1e-4)
    np.testing.assert_allclose(
        plain.admittance_phase.to_array()[phases], other.admittance_phase.to_array()[:3, :3], rtol=1e-4
    )


@pytest.mark.slow
def test_loads_on_single_phases_of_untransposed_lines_keep_some_of_their_signal(monkeypatch):
    monkeypatch.setattr("streamid_sim.simulation._BALANCE", 0.05)
    trial = Trial.of(Simulation(with_three_phases(generate_feeder(20, 0), 0, transposed=False), 2880))
    assert trial.score.exact
    assert trial.score.covered > 0.85


@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.slow
def test_no_shunt_is_tuned_to_the_noise_of_a_stiff_source(seed):
    feeder = with_three_phases(generate_feeder(12, seed, unloaded=0.3, cables=0.5), 0)
    found = Trial.of(Simulation(feeder, 2880, seed)).outcome.estimate
    assert found.verdict == "good"
    assert relative_error(found.admittance_zero.to_array(), feeder.zero_admittance) < 0.002


@pytest.mark.parametrize(("bus", "siemens"), [(5, 0.02 - 0.1j), (2, 0.001 - 0.005j)])
@pytest.mark.slow
def test_an_earthing_transformer_is_found_in_the_zero_sequence(bus, siemens):
    feeder, shunt = with_three_phases(generate_feeder(12, 1), 0), np.diag(siemens * np.eye(12)[bus])
    feeder = replace(
        feeder, phase_admittance=feeder.phase_admittance + np.kron(shunt, np.full((3, 3), 1 / 3))
    )
    found = Trial.of(Simulation(feeder, 900)).outcome.estimate
    assert (found.verdict, found.shunts) == ("good", ())
    assert found.admittance_zero.to_array()[bus].sum() == pytest.approx(siemens, rel=0.01)


def test_phases_that_turn_the_other_way_give_the_same_model(trial):
    order = [*range(4), *range(8, 12), *range(4, 8)]
    other = Trial.of(SIMULATION, [replace(rows, polar=rows.polar[..., order]) for rows in SIMULATION.means()])
    assert other.score.error == pytest.approx(trial.score.error, rel=1e-3)


def test_temperature_is_not_taken_for_untransposed_lines():
    trial = Trial.of(replace(SIMULATION, temperature=10))
    assert (trial.score.exact, trial.estimate.verdict) == (True, "good")


def test_balanced_loads_leave_the_zero_sequence_unknown():
    phases = [next(Simulation(FEEDER, 900, noise=0).means()) for _ in range(3)]
    rng, rating = np.random.default_rng(0), np.ones((12, 4))
    rating[:, 0], rating[:, 2] = FEEDER.nominal_volts, FEEDER.rated_current
    for lag, rows in enumerate(phases):
        rows.polar[:] += 1e-4 / 3000**0.5 * rating * rng.standard_normal(rows.polar.shape)
        rows.polar[..., 1::2] -= 2 * np.pi / 3 * lag
    balanced = replace(phases[0], polar=np.concatenate([rows.polar for rows in phases], axis=2))
    trial = Trial.of(SIMULATION, [balanced])
    found = trial.outcome.estimate
    assert (trial.score.exact, found.verdict) == (True, "good")
    assert [note.code for note in found.notes] == ["no_zero_sequence"]
    assert not {"admittance_zero", "admittance_phase"} & json.loads(found.to_json()).keys()


@pytest.mark.parametrize("sequence", range(3))
def test_a_components_noise_against_monte_carlo(sequence):
    rng, samples = np.random.default_rng(0), Samples.zeros(100_000, 1, 3)
    roots = rng.normal(size=(6, 2, 2))
    samples.frames[:] = 1
    samples.phasor[..., 0] = np.einsum("cij,scj->sci", roots, rng.normal(size=(100_000, 6, 2))) @ [1, 1j]
    samples.covariance[:, :, 0, 0] = (roots @ roots.mT).reshape(6, 4)[:, [0, 1, 3]]
    part = component_of_samples(samples, sequence)
    for kind, values in enumerate(part.phasor[..., 0].T):
        seen = np.cov(values.real, values.imag).ravel()[[0, 1, 3]]
        np.testing.assert_allclose(part.covariance[0, kind, 0, 0], seen, atol=0.015 * seen.max())
    by_summary, by_samples = component(summarise(samples), sequence), summarise(part)
    np.testing.assert_allclose(
        by_summary.rows.T @ by_summary.rows, by_samples.rows.T @ by_samples.rows, atol=1e-6
    )
