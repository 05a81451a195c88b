"""What the bound foretells, against what then happens."""

import numpy as np
import pytest

from streamid.outputs.table import outlook_sentences
from streamid_sim.generated import generate_feeder
from streamid_sim.scoring import true_lines
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial

FEEDER = generate_feeder(12, 4)


def outlook(trial):
    return trial.outcome.estimate.outlook


@pytest.mark.slow
def test_the_expected_error_against_monte_carlo():
    trials = [Trial.of(Simulation(FEEDER, 200, seed)) for seed in range(30)]
    ratios = [trial.score.error / outlook(trial).expected_error for trial in trials]
    assert np.sqrt(np.mean(np.square(ratios))) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_target_is_met_about_when_it_was_foretold():
    day = Trial.of(Simulation(FEEDER, 1440))
    stated = {"target_error": outlook(day).expected_error / 2}
    assert outlook(day.configured(estimator=stated)).hours_to_target == pytest.approx(72, rel=0.01)
    later = outlook(Trial.of(Simulation(FEEDER, 4 * 1440)))
    assert later.expected_error == pytest.approx(stated["target_error"], rel=0.1)


def test_a_target_that_is_met_or_beyond_the_window(small):
    met, beyond = (outlook(small.configured(estimator={"target_error": target})) for target in (0.5, 1e-5))
    assert met.hours_to_target == 0
    assert (beyond.hours_to_target, beyond.window_hours_needed > 168) == (None, True)


def test_nobody_is_told_to_wait_for_years(small):
    distant = small.configured(estimator={"target_error": 1e-6}).estimate
    assert distant.outlook.window_hours_needed > 10 * 8760
    assert "is out of reach" in next(outlook_sentences(distant))


@pytest.mark.slow
def test_measuring_the_listed_lines_does_what_it_promises_and_no_other_line_does_more(small):
    def error_with(lines):
        records = [
            dict(zip(("from", "to"), ends, strict=True))
            | {"r_ohm": z.real, "x_ohm": z.imag, "tolerance": 1e-7}
            for ends, z in true_lines(small.feeder).items()
            if ends in lines
        ]
        return outlook(small.configured(prior={"line": records})).expected_error

    advice = outlook(small).worth_measuring
    chosen = [frozenset((line.from_bus, line.to_bus)) for line in advice]
    assert error_with(chosen) == pytest.approx(advice[4].error_after, rel=0.02)
    assert min(true_lines(small.feeder), key=lambda ends: error_with([ends])) == chosen[0]


def test_the_lines_worth_measuring_run_as_they_are_listed(small):
    estimate = small.estimate
    advised = {(line.from_bus, line.to_bus) for line in estimate.outlook.worth_measuring}
    assert len(advised) == 5
    assert advised <= {(line.from_bus, line.to_bus) for line in estimate.lines}
