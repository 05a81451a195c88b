"""A wrong model is never called good."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from streamid.estimation.check.verdict import CONTRADICTIONS, Code
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import ROOT, changed_case33, codes

FEEDER = generate_feeder(12, 0)


def spoilt(spoil, minutes=400, **options):
    simulation = Simulation(FEEDER, minutes, **options)
    (rows,) = simulation.means()
    spoil(rows.polar)
    return Trial.of(simulation, [rows]).outcome.estimate


@pytest.mark.parametrize("minutes", [1, 2, 5, 20])
def test_few_samples_give_a_provisional_estimate_in_strict_json(minutes):
    estimate = Trial.of(Simulation(FEEDER, minutes)).outcome.estimate
    assert (estimate.verdict, codes(estimate)) == ("provisional", {"too_few_samples"})
    assert len(estimate.lines) >= 11
    assert "null" not in estimate.to_json()
    assert json.loads(estimate.to_json())["window"]["samples"] == minutes


@pytest.mark.slow
def test_with_little_signal_every_wrong_topology_is_flagged():
    feeders = [generate_feeder(15, seed, unloaded=0.3, cables=seed % 2 / 2) for seed in range(16)]
    trials = [
        Trial.of(Simulation(feeder, 45, seed, noise=(1e-4, 1e-3, 1e-2)[seed % 3]))
        for seed, feeder in enumerate(feeders)
    ]
    seen = {(trial.score.exact, trial.outcome.estimate.verdict) for trial in trials}
    assert (
        {(True, "good"), (False, "provisional")}
        <= seen
        <= {(True, "good"), (True, "provisional"), (False, "provisional")}
    )


@pytest.mark.parametrize(
    ("buses", "seed", "noise"), [(2, 42, 1e-4), (3, 65, 1e-4), (3, 74, 1e-3), (6, 31, 1e-3)]
)
@pytest.mark.slow
def test_noise_alone_is_no_pattern(buses, seed, noise):
    """On a small feeder the imaginary part of the common voltage is a function of the residuals."""
    assert (
        Trial.of(Simulation(generate_feeder(buses, seed), 600, seed, noise)).outcome.estimate.verdict
        != "poor_fit"
    )


@pytest.mark.slow
def test_a_line_that_carries_nothing_is_not_vouched_for():
    def unload(net):
        net.load.loc[net.load.bus == 17, ["p_mw", "q_mvar"]] = 0

    estimate = Trial.of(Simulation(changed_case33(unload), 300)).outcome.estimate
    unseen = [{own.from_bus, own.to_bus} for own in estimate.elements if own.standing != "measured"]
    assert (estimate.verdict, unseen) == ("good", [{"16", "17"}])


def ratio_errors(polar):
    polar[..., 0] *= 1 + np.random.default_rng(0).uniform(-2e-3, 2e-3, polar.shape[1])


def nonsense(polar):
    polar[:] = np.random.default_rng(0).uniform(1, 100, polar.shape)


@pytest.mark.parametrize("spoil", [ratio_errors, nonsense])
@pytest.mark.slow
def test_data_outside_the_model_are_a_poor_fit(spoil):
    assert spoilt(spoil).verdict == "poor_fit"


def test_currents_that_are_all_reversed_are_named_as_such():
    def reverse(polar):
        polar[..., 3] += np.pi

    assert codes(spoilt(reverse)) == {"negative_impedance"}


def test_overstated_noise_cannot_hide_a_wrong_model():
    simulation = Simulation(FEEDER, 600, noise=1e-5)
    (rows,) = simulation.means()
    rows.polar[:, 5, 2] *= 1.01
    estimate = Trial.of(replace(simulation, noise=1e-3), [rows]).outcome.estimate
    assert estimate.verdict == "poor_fit"
    assert "noise_contradicted" in {note.code for note in estimate.notes}


def test_understated_noise_is_reported_and_the_lines_are_still_found():
    simulation = Simulation(FEEDER, 600, noise=6e-4)
    trial = Trial.of(replace(simulation, noise=1e-4), simulation.means())
    assert codes(trial.outcome.estimate) == {"noise_exceeded"}
    assert trial.outcome.estimate.sensors[0].voltage.angle_noise == pytest.approx(6e-4, rel=0.15)
    assert trial.score.exact


def test_a_dead_feeder_gives_no_error_and_no_confidence():
    def deaden(polar):
        polar[:] = [6350, 0, 0, 0]

    assert spoilt(deaden).verdict == "provisional"


@pytest.mark.parametrize(("minutes", "transformers"), [(1, 0), (9, 0.5), (90, 0.5)])
@pytest.mark.slow
def test_a_large_feeders_first_samples_give_a_tree_with_no_certainty(minutes, transformers):
    simulation = Simulation(generate_feeder(110, 0), minutes, instruments=Instruments(transformers))
    estimate = Trial.of(simulation).estimate
    assert (estimate.verdict, [reason.code for reason in estimate.reasons]) == (
        "provisional",
        ["too_few_samples"],
    )
    assert [line.certainty for line in estimate.lines] == [0] * 109


def test_the_manual_lists_every_reason_under_its_verdict():
    text = (ROOT / "docs/reference/estimate.md").read_text()
    provisional, poor_fit = text.split("`provisional`: ")[1].split("## Notes")[0].split("`poor_fit`: ")
    listed = [set(re.findall(r"^\| `(\w+)` \|", part, re.M)) for part in (provisional, poor_fit)]
    assert listed == [set(Code) - CONTRADICTIONS, CONTRADICTIONS]
