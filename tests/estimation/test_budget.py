"""A solve that runs out says so, and the next goes on from there."""

import pytest

from streamid.config.loading import parse_config
from streamid.offline import watch_rows
from streamid_sim.changes import with_three_phases, with_ties
from streamid_sim.circuits.scoring import score as circuit_score
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.scoring import score
from streamid_sim.simulation import Simulation

pytestmark = pytest.mark.slow

SIMULATIONS = {
    "loops": lambda: Simulation(with_ties(generate_feeder(40, 1), 3, 1), 1500),
    "three phases": lambda: Simulation(
        with_three_phases(generate_feeder(10, 2), 0, transposed=False), 600, instruments=Instruments(0.5)
    ),
    "whole": lambda: CircuitSimulation(RIDGEWAY, 600, instruments=Instruments(0.5)),
}


def watched(simulation, budget):
    config = parse_config(simulation.settings() | {"estimator": {"budget": budget}}, "test")
    return watch_rows(simulation.means(), config)[0]


@pytest.mark.parametrize("case", SIMULATIONS)
def test_a_small_budget_gives_the_best_so_far_and_in_the_end_the_right_model(case):
    simulation = SIMULATIONS[case]()
    watch = watched(simulation, 0.003)
    estimates = [watch.estimate().estimate]
    while estimates[-1].verdict != "good" and len(estimates) < 20:
        estimates.append(watch.estimate().estimate)
    first, last = estimates[0], estimates[-1]
    assert (first.verdict, [own.code for own in first.reasons]) == ("provisional", ["budget_spent"])
    assert first.lines
    assert last.verdict == "good"
    assert (
        not circuit_score(last, simulation).wrong if case == "whole" else score(last, simulation.feeder).exact
    )


def test_it_runs_out_at_the_same_place_each_time():
    first, second = (watched(SIMULATIONS["loops"](), 0.003).estimate().estimate for _ in range(2))
    assert first.verdict == "provisional"
    assert first.to_json() == second.to_json()
