"""Transformers, noise and temperature that have to be learned."""

from dataclasses import replace

import numpy as np
import pytest

from streamid.estimation.prepare.history import Variant
from streamid.estimation.propose.search.nodal.epochs import BranchUnion
from streamid_sim.changes import with_three_phases, with_ties
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import codes

FEEDER = generate_feeder(14, 2)
REAL = Instruments(0.5)


def unstated(simulation):
    return Trial.of(simulation, sensors={}, bus=[{"name": name} for name in simulation.feeder.buses])


def column(estimate, name):
    """[2, sensors]"""
    return np.array(
        [[getattr(getattr(s, kind), name) for s in estimate.sensors] for kind in ("voltage", "current")]
    )


@pytest.mark.parametrize(
    "feeder",
    [
        FEEDER,
        generate_feeder(14, 1, unloaded=0.3, cables=0.5),
        with_ties(FEEDER, 1, 0),
        with_three_phases(FEEDER, 0),
    ],
    ids=["radial", "cables", "loop", "three phases"],
)
@pytest.mark.slow
def test_the_transformers_errors_are_found_with_the_lines(feeder):
    simulation = Simulation(feeder, 1000, instruments=REAL)
    trial = Trial.of(simulation)
    estimate, gains = trial.outcome.estimate, simulation.gains.reshape(2, -1)
    assert (trial.score.exact, estimate.verdict) == (True, "good")
    for name, true in (("ratio", np.abs(gains) - 1), ("phase", np.angle(gains))):
        errors = column(estimate, f"{name}_error") - true
        assert np.all(np.abs(errors) < 4 * column(estimate, f"{name}_sigma"))
        assert errors[0].std() < true[0].std() / 3


def test_the_error_bars_include_the_scale_that_no_data_can_show():
    estimate = Trial.of(Simulation(FEEDER, 1000, noise=1e-6, instruments=REAL)).outcome.estimate
    common = np.sqrt((2 * 0.005**2 + 0.006**2 + 0.009**2) / 3 / 14)
    shares = [
        np.hypot(line.r_sigma, line.x_sigma) / np.hypot(line.r_ohm, line.x_ohm) for line in estimate.lines
    ]
    np.testing.assert_allclose(shares, common, rtol=0.1)


@pytest.mark.parametrize("true", [0, 0.2, 1])
def test_the_class_is_learned(true):
    trial = unstated(Simulation(FEEDER, 600, instruments=Instruments(true)))
    assert column(trial.outcome.estimate, "transformer_class") == pytest.approx(true, rel=0.3)
    assert (trial.score.exact, trial.outcome.estimate.verdict) == (True, "good")


def test_transformers_that_are_stated_as_ideal_and_are_not():
    simulation = Simulation(FEEDER, 600, instruments=REAL)
    trial = Trial.of(replace(simulation, instruments=Instruments()), simulation.means())
    assert (trial.score.exact, codes(trial.outcome.estimate)) == (True, {"class_exceeded"})


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_each_voltages_noise_is_learned(correlation):
    instruments = Instruments(0.2, spread=(0.5, 3), correlation=correlation)
    estimate = unstated(Simulation(FEEDER, 1440, instruments=instruments)).outcome.estimate
    true = instruments.sigma(0, 14, 1e-4)[:, 0] * np.sqrt((1 + correlation) / (1 - correlation))
    np.testing.assert_allclose(column(estimate, "angle_noise")[0], true, rtol=0.15)
    np.testing.assert_allclose(column(estimate, "magnitude_noise")[0], true * FEEDER.nominal_volts, rtol=0.15)


def test_correlated_frames_give_the_samples_that_the_simulator_draws_directly():
    simulation = Simulation(
        generate_feeder(4, 0), 150, frames_per_second=10, instruments=Instruments(correlation=0.9)
    )
    by_frames, by_minutes = (
        Trial.of(simulation, pieces).outcome.estimate for pieces in (simulation.frames(), None)
    )
    noise = [np.mean(column(estimate, "angle_noise")[0]) for estimate in (by_frames, by_minutes)]
    assert noise == pytest.approx([1e-4 * 19**0.5] * 2, rel=0.15)
    assert (by_frames.verdict, by_frames.notes[0].code) == ("good", "noise_contradicted")


@pytest.mark.slow
def test_the_intervals_cover_the_truth_with_transformers_and_unknown_noise():
    instruments = Instruments(0.5, spread=(0.5, 3), correlation=0.9)
    trials = [
        unstated(Simulation(generate_feeder(10, seed), 500, seed, instruments=instruments))
        for seed in range(16)
    ]
    assert 0.9 < np.mean([trial.score.covered for trial in trials]) < 0.99


def test_the_swing_of_the_temperature_is_found_and_widens_r_alone():
    trial = Trial.of(Simulation(FEEDER, 1440, temperature=10))
    assert trial.outcome.topology.swing == pytest.approx(0.004 * 10 / np.sqrt(2), rel=0.3)
    assert trial.score.covered > 0.85
    lines = trial.outcome.estimate.lines
    assert np.median([line.x_sigma / line.x_ohm for line in lines]) < 0.2 * trial.outcome.topology.swing


def test_slope_and_information_of_the_factors_against_finite_differences():
    """Over two epochs, in one of which a line is open and another closed."""
    outcome = Trial.of(Simulation(generate_feeder(5, 0), 100, noise=1e-3, instruments=REAL)).outcome
    anchor = outcome.topology.union.anchor
    ends, absent = tuple(anchor.network.ends[0].tolist()), np.argwhere(np.triu(~anchor.network.joined, 1))[0]
    old, new = Variant(ends, anchor.network.admittance[0]), Variant(tuple(absent.tolist()), 1e-3 - 1e-3j)
    rows = anchor.posterior.observations
    point = BranchUnion(anchor, frozenset([old]), ((rows, frozenset([old, new])),)).start()
    posterior, network = point.posterior, point.network

    def value(step):
        branches = replace(network, admittance=network.admittance + step[20:].view(complex))
        return sum(
            epoch.value
            for epoch in posterior.at(posterior.prior.gains.moved(branches, step[:20])).likelihoods
        )

    slope, information, cross = (point.dispersion * term for term in point.factor_terms())
    held = point.held[0] - point.branch_prior[0].ravel(), point.held[1] - point.prior_information
    slope = np.r_[slope, point.dispersion * held[0]]
    information = np.block([[information, cross.T], [cross, point.dispersion * held[1]]])
    for seed in range(3):
        step = np.random.default_rng(seed).standard_normal(len(slope)) / np.sqrt(information.diagonal())
        up, down = value(step), value(-step)
        assert (value(-step / 100) - value(step / 100)) * 25 == pytest.approx(slope @ step, abs=1e-3)
        assert (up + down) / 2 - value(0 * step) == pytest.approx(step @ information @ step, rel=0.05)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_a_scale_common_to_all_lines_is_known_from_the_classes_alone(seed):
    """The data say nothing of it, so its information is a small difference of very large numbers."""
    feeder = generate_feeder(12, 1)
    point = Trial.of(Simulation(feeder, 2000, seed, instruments=Instruments(0.5))).outcome.positive
    scaling = np.column_stack([point.network.admittance.real, point.network.admittance.imag]).ravel()
    ratio_variance = 0.005**2 / 3
    assert scaling @ point.information @ scaling == pytest.approx(12 / (2 * ratio_variance), rel=0.02)
