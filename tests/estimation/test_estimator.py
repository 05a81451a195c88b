"""What the estimator finds on feeders that it can model."""

from dataclasses import replace

import numpy as np
import pandapower
import pytest

from streamid.estimation.estimator import estimate
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.networks import load_feeder
from streamid_sim.scoring import score
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import assert_right, changed_case33

pytestmark = pytest.mark.slow


def test_a_week_of_the_papers_feeder(paper_feeder):
    trial = Trial.of(Simulation(paper_feeder, 7 * 1440))
    assert_right(trial)
    assert trial.score.error < 1e-3
    assert trial.outcome.estimate.misfit == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("buses", "unloaded", "cables"),
    [(2, 0, 0), (3, 0, 1), (25, 0, 0), (30, 0.6, 0), (35, 0, 0.2), (30, 0.3, 0.6), (35, 0, 1)],
)
def test_generated_feeders(buses, unloaded, cables):
    assert_right(Trial.of(Simulation(generate_feeder(buses, 8, unloaded=unloaded, cables=cables), 1440)))


def test_a_network_with_transformers_and_open_switches():
    assert_right(Trial.of(Simulation(load_feeder("create_cigre_network_mv"), 1440)))


@pytest.mark.parametrize(
    "devices", [{12: -0.6}, {12: 0.3}, {12: 0.3, 28: -0.3}], ids=["capacitor", "reactor", "two that cancel"]
)
def test_shunt_devices_are_found_at_their_buses(devices):
    feeder = changed_case33(lambda net: pandapower.create_shunts(net, list(devices), list(devices.values())))
    trial = Trial.of(Simulation(feeder, 600))
    assert_right(trial)
    found = {int(shunt.bus): -shunt.b_siemens * 12.66**2 for shunt in trial.outcome.estimate.shunts}
    assert found == pytest.approx(devices, rel=1e-3)


def test_charging_is_not_lumped_where_the_line_would_make_up_for_it():
    trial = Trial.of(Simulation(generate_feeder(2, 212, cables=0.6), 20, 212))
    ((line,), (ohms,)) = trial.outcome.estimate.lines, trial.feeder.lines.values()
    assert abs(line.x_ohm - ohms.imag) < 3 * line.x_sigma


@pytest.mark.parametrize(("transformer_class", "seed"), [(0, 0), (0.5, 0), (0.5, 1), (0.5, 5)])
def test_no_shunt_is_invented(case33, transformer_class, seed):
    simulation = Simulation(case33, 1440, seed, instruments=Instruments(transformer_class))
    assert Trial.of(simulation).outcome.estimate.shunts == ()


@pytest.mark.parametrize("times_the_load", [2.5, 5])
def test_large_capacitors_pass_neither_for_a_misfit_nor_for_noise(times_the_load):
    for seed in range(30):
        feeder = generate_feeder(8, seed)
        siemens = times_the_load * feeder.demand.imag / feeder.nominal_volts**2 * (np.arange(8) % 2)
        feeder = replace(feeder, admittance=feeder.admittance + np.diag(1j * siemens))
        trial = Trial.of(Simulation(feeder, 360, seed))
        assert (seed, trial.score.exact, trial.estimate.verdict, trial.estimate.notes) == (
            seed,
            True,
            "good",
            (),
        )


@pytest.mark.parametrize("cables", [0, 0.5])
def test_the_intervals_cover_the_truth_at_their_rate(cables):
    feeders = [generate_feeder(15, seed, cables=cables) for seed in range(25)]
    covered = [Trial.of(Simulation(feeder, 300, seed)).score.covered for seed, feeder in enumerate(feeders)]
    assert 0.92 < np.mean(covered) < 0.98


def test_a_warm_start_from_poor_data_leaves_no_trace(case33):
    early, later = (Trial.of(Simulation(case33, minutes)) for minutes in (2, 300))
    assert not early.score.exact
    warm = estimate(later.window, later.config, early.outcome.warm_start).estimate
    np.testing.assert_allclose(
        warm.admittance.to_array(), later.outcome.estimate.admittance.to_array(), rtol=1e-7
    )


def test_the_order_of_the_buses_does_not_matter(case33):
    simulation, order = Simulation(case33, 300), np.random.default_rng(0).permutation(33)
    shuffled = replace(
        case33,
        buses=tuple(np.take(case33.buses, order).tolist()),
        demand=case33.demand[order],
        sources=np.argsort(order)[case33.sources],
    )
    pieces = [replace(rows, polar=rows.polar[:, order]) for rows in simulation.means()]
    found = Trial.of(replace(simulation, feeder=shuffled), pieces).outcome.estimate
    assert score(found, case33).error == pytest.approx(Trial.of(simulation).score.error, rel=1e-4)


def test_faint_charging_beside_capacitors_biases_no_line():
    """Without it in the model, a third of these lines lie outside their 95 % intervals."""
    covered = []
    for seed in range(12):
        feeder = generate_feeder(8, seed)
        siemens = np.where(np.arange(8) % 3 == 1, 3e-3, 0.0)
        for ends, ohms in feeder.lines.items():
            siemens[list(ends)] += abs(ohms) / 250**2 / 2
        feeder = replace(feeder, admittance=feeder.admittance + np.diag(1j * siemens))
        covered.append(Trial.of(Simulation(feeder, 360, seed, noise=1e-5)).score.covered)
    assert 0.9 < np.mean(covered) < 0.995
