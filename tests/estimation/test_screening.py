"""The screened search for a missing line, against the full score test of every pair."""

from dataclasses import replace

import pytest

from streamid.estimation.propose.search import screening
from streamid.estimation.propose.search.loops import closings
from streamid.estimation.propose.search.nodal.fit import fit
from streamid_sim.changes import with_ties
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial, true_network

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(6))
def test_a_twentieth_of_the_pairs_leads_to_the_best_of_all(seed, monkeypatch):
    radial = generate_feeder(50, seed, cables=seed % 2 / 2, unloaded=0.2 * (seed % 3 == 0))
    tie = with_ties(radial, 1, seed).admittance - radial.admittance
    weakly_meshed = replace(radial, admittance=radial.admittance + tie / 20)
    trial = Trial.of(Simulation(weakly_meshed, 600, seed, instruments=Instruments(0.5 * (seed % 4 > 1))))
    point = fit(trial.posterior.at(true_network(radial))).point

    best = min(closings(point), key=lambda move: move.change)
    monkeypatch.setattr(screening, "_BEST_PAIRS_KEPT", 60)
    assert best.change < 0
    assert min(move.change for move in closings(point)) == pytest.approx(best.change)
