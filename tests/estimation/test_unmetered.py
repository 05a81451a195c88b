"""Buses without a PMU."""

import numpy as np
import pytest

from streamid_sim.changes import with_three_phases
from streamid_sim.generated import generate_feeder
from streamid_sim.scoring import relative_error
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import assert_right, changed_case33, codes

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("steady", [0, 0.84, 1])
def test_hidden_load_is_found_and_its_neighbours_are_named(case33, steady):
    trial = Trial.of(Simulation(case33, 2880, hidden=("8", "13", "29"), steady=steady))
    found = trial.outcome.estimate
    assert (found.verdict, codes(found)) == ("good", set())
    assert set(found.unmetered_load) == {"7", "9", "12", "14", "28", "30"}
    assert trial.score.exact
    assert trial.score.error < 3 * found.outlook.expected_error
    assert found.shunts == ()
    equivalents = {(line.from_bus, line.to_bus) for line in found.lines if line.may_be_equivalent}
    assert equivalents == {("7", "9"), ("12", "14"), ("28", "30")}


def test_hidden_load_that_moves_with_metered_load_is_not_called_good(case33):
    simulation = Simulation(case33, 2880, hidden=("8", "13", "29"))
    rows = next(simulation.means())
    # A third of what three meters read goes round them.
    rows.polar[:, [3, 17, 22], 2] *= 2 / 3
    found = Trial.of(simulation, [rows]).outcome.estimate
    assert found.verdict != "good"
    assert "unmetered_load" in codes(found)


def test_the_charging_of_cables_is_not_named_as_load():
    feeder = generate_feeder(20, 1, cables=1)
    beside = np.flatnonzero(feeder.admittance[feeder.buses.index("n5")])
    named = Trial.of(Simulation(feeder, 2880, noise=1e-5, hidden=("n5",))).outcome.estimate.unmetered_load
    assert set(named) == {feeder.buses[bus] for bus in beside} - {"n5"}


def test_a_hidden_end_of_a_branch(case33):
    assert Trial.of(Simulation(case33, 1440, hidden=("16", "17"))).outcome.estimate.unmetered_load == ("15",)


def test_hidden_buses_without_load_only_reduce_the_network():
    def unload(net):
        net.load.loc[net.load.bus.isin([5, 10]), ["p_mw", "q_mvar"]] = 0

    trial = Trial.of(Simulation(changed_case33(unload), 1440, hidden=("5", "10")))
    assert_right(trial)
    found = trial.outcome.estimate
    assert found.unmetered_load == ()
    triangle = {bus for line in found.lines if line.may_be_equivalent for bus in (line.from_bus, line.to_bus)}
    assert triangle == {"4", "6", "25"}


def test_with_three_phases():
    feeder = with_three_phases(generate_feeder(10, 1), 0)
    trial = Trial.of(Simulation(feeder, 2880, noise=1e-5, hidden=("n3",), steady=0.84))
    found = trial.outcome.estimate
    assert (found.verdict, bool(found.unmetered_load)) == ("good", True)
    assert (
        relative_error(found.admittance_phase.to_array(), trial.feeder.phase_admittance)
        < 3 * found.outlook.expected_error
    )


@pytest.mark.parametrize("minutes", [30, 60, 100])
def test_a_short_window_with_hidden_load_is_never_good(minutes):
    assert (
        Trial.of(Simulation(generate_feeder(12, 0), minutes, hidden=("n4",))).outcome.estimate.verdict
        != "good"
    )


def test_errors_of_ratio_are_not_taken_for_hidden_load():
    simulation = Simulation(generate_feeder(12, 0, cables=0.5), 900)
    (rows,) = simulation.means()
    rows.polar[..., 2] *= np.random.default_rng(0).uniform(0.995, 1.005, 12)
    assert Trial.of(simulation, [rows]).outcome.estimate.unmetered_load == ()


def test_the_papers_observed_buses(paper_feeder):
    observed = "1 3 4 6 8 9 10 12 15 16 17 18 19 22 24 26 28 32 36 37 39 40 43 44 46 47 49 50 51 52 53 55 56"
    hidden = tuple(set(paper_feeder.buses) - set(observed.split()))
    trial = Trial.of(Simulation(paper_feeder, 7 * 1440, hidden=hidden, steady=0.84))
    assert trial.score.exact
    assert trial.score.error < 0.02
