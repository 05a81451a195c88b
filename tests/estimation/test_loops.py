"""Meshed grids, and grids with several sources."""

import numpy as np
import pytest
from scipy.optimize import nnls

from streamid.estimation.estimator import estimate
from streamid.estimation.propose.search.cold_start import starting_trees
from streamid.estimation.propose.search.core import Core
from streamid.estimation.propose.search.descent import search_from
from streamid.estimation.propose.search.meshed_start import untangled
from streamid.estimation.propose.search.nodal.fit import fit
from streamid.estimation.solver.non_negative import non_negative
from streamid_sim.changes import with_sources, with_ties
from streamid_sim.generated import generate_feeder
from streamid_sim.networks import load_feeder
from streamid_sim.scoring import score
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial, true_network
from support import assert_right, changed_case33

pytestmark = pytest.mark.slow


def test_case33_with_all_five_ties_closed():
    def close(net):
        net.line["in_service"] = True

    assert_right(Trial.of(Simulation(changed_case33(close), 1440)))


@pytest.mark.parametrize(("unloaded", "cables"), [(0, 0), (0.4, 0), (0.3, 0.5)])
def test_generated_feeders_with_loops(unloaded, cables):
    feeder = with_ties(generate_feeder(25, 2, unloaded=unloaded, cables=cables), 3, 2)
    assert_right(Trial.of(Simulation(feeder, 2880)))


@pytest.mark.parametrize("stated", [False, True])
def test_several_sources(case33, stated):
    feeder = with_sources(case33, 3)
    trial = Trial.of(Simulation(feeder, 1440))
    sources = [feeder.buses[bus] for bus in feeder.sources] if stated else []
    assert_right(trial.configured(feeder={"nominal_kv": feeder.nominal_kv, "source": sources}))


def test_a_ring_with_generators():
    assert_right(Trial.of(Simulation(load_feeder("case9"), 1440)))


def test_a_warm_start_finds_a_tie_that_it_lacked(case33):
    radial, meshed = (Trial.of(Simulation(feeder, 900)) for feeder in (case33, with_ties(case33, 1, 0)))
    found = estimate(meshed.window, meshed.config, radial.outcome.warm_start).estimate
    assert score(found, meshed.feeder).exact


def test_the_search_swaps_a_line_that_ends_at_the_wrong_bus(case33):
    trial = Trial.of(Simulation(with_ties(case33, 1, 0), 900))
    truth = true_network(trial.feeder)
    (tie,) = [k for k, ends in enumerate(truth.ends.tolist()) if tuple(ends) not in case33.lines]
    a, b = truth.ends[tie]
    beside = next(bus for bus in np.flatnonzero(truth.joined[b]) if bus != a)
    wrong = truth.without(np.array([tie])).plus(np.array([[a, beside]]), truth.admittance[[tie]])
    solution = search_from(trial.posterior, wrong)
    np.testing.assert_array_equal(solution.point.network.joined, truth.joined)
    assert solution.point.cost < fit(trial.posterior.at(wrong)).point.cost


def test_a_star_is_preferred_to_the_mesh_that_fits_alike():
    def unload(net):
        net.load.loc[net.load.bus == 5, ["p_mw", "q_mvar"]] = 0

    feeder = changed_case33(unload)
    trial, truth = Trial.of(Simulation(feeder, 900)), true_network(feeder)
    tangled = truth.plus(np.array([[4, 6]]), np.array([0.01 - 0.01j]))
    stars = untangled(trial.posterior.observations, tangled, feeder.sources)
    np.testing.assert_array_equal(stars.joined, truth.joined)


@pytest.mark.parametrize("seed", [6, 515], ids=["loop beside a cluster", "bus cut off"])
def test_unloaded_buses_on_loops(seed):
    trial = Trial.of(
        Simulation(with_ties(generate_feeder(60, seed, unloaded=0.3), 4, seed), 2880, seed, 5e-5)
    )
    assert trial.score.exact


def test_a_meshed_start_that_loses_all_its_lines():
    assert len(non_negative(np.zeros((0, 0)), np.zeros(0), 0)) == 0


@pytest.mark.parametrize("seed", range(5))
def test_pivoting_in_blocks_finds_what_scipy_does_one_at_a_time(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(80, 40)), rng.normal(size=80)
    found = non_negative(design.T @ design, design.T @ target, 8 * seed)
    np.testing.assert_allclose(found, nnls(design, target)[0], atol=1e-4)


def test_with_little_signal_no_wrong_mesh_is_called_good():
    feeders = [with_ties(generate_feeder(14, seed, unloaded=0.3), 2, seed) for seed in range(8)]
    trials = [
        Trial.of(Simulation(feeder, (40, 120, 600)[seed % 3], seed, noise=(1e-4, 1e-3)[seed % 2]))
        for seed, feeder in enumerate(feeders)
    ]
    seen = {(trial.score.exact, trial.outcome.estimate.verdict == "good") for trial in trials}
    assert {(True, True), (False, False)} <= seen
    assert (False, True) not in seen


@pytest.mark.parametrize("seed", range(3))
def test_the_core_holds_the_loops_and_little_else(seed):
    trial = Trial.of(Simulation(with_ties(generate_feeder(80, seed), 2, seed), 2000, seed))
    posterior, network, sources = trial.posterior, true_network(trial.feeder), np.array(trial.feeder.sources)
    core = Core.of(posterior.observations, starting_trees(posterior, sources), sources)
    assert len(set(network.ends[network.on_loop].ravel()) - set(core.buses)) <= 1
    assert len(core.buses) < 40
    assert trial.score.exact
