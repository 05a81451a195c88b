"""What an engineer states under [prior]."""

import numpy as np
import pytest

from streamid_sim.changes import with_ties
from streamid_sim.scoring import true_lines
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import changed_case33, codes


@pytest.fixture(scope="module")
def trial(case33):
    return Trial.of(Simulation(case33, 300))


def known(feeder, a, b, factor=1.0, **more):
    ohms = factor * true_lines(feeder)[frozenset((a, b))]
    return {"from": a, "to": b, "r_ohm": ohms.real, "x_ohm": ohms.imag, **more}


def line(trial, a, b):
    return next(line for line in trial.outcome.estimate.lines if {line.from_bus, line.to_bus} == {a, b})


def notes(trial):
    return {(note.code, note.subject) for note in trial.outcome.estimate.notes}


@pytest.mark.parametrize("distribution", ["gaussian", "laplace"])
@pytest.mark.slow
def test_a_known_value_is_combined_with_the_data(trial, distribution):
    record = known(trial.feeder, "16", "17", tolerance=1e-4, distribution=distribution)
    informed = trial.configured(prior={"line": [record]})
    before, after = line(trial, "16", "17"), line(informed, "16", "17")
    assert abs(after.r_ohm - record["r_ohm"]) < abs(before.r_ohm - record["r_ohm"]) / 5
    assert after.r_sigma == pytest.approx(
        (before.r_sigma**-2 + (1e-4 * record["r_ohm"]) ** -2) ** -0.5, rel=0.02
    )
    assert (informed.outcome.estimate.verdict, notes(informed)) == ("good", set())


@pytest.mark.parametrize("factor", [0.01, 0.7, 1.2, 100])
@pytest.mark.parametrize("solver", ["newton", "bar"])
@pytest.mark.slow
def test_a_wrong_value_is_named_and_spoils_nothing(small, factor, solver):
    (a, b), (c, d), *_ = map(sorted, true_lines(small.feeder))
    right, wrong = (
        known(small.feeder, a, b, tolerance=0.001),
        known(small.feeder, c, d, factor, tolerance=0.001),
    )
    clean, spoilt = (
        small.configured(prior={"line": [right, record]}, estimator={"solver": solver})
        for record in ({"from": c, "to": d}, wrong)
    )
    assert notes(spoilt) == {("record_contradicted", f"prior.line {c} – {d}")}
    assert spoilt.score.error == pytest.approx(clean.score.error, rel=1e-3)


def test_wrong_records_of_topology_are_named_and_overruled(trial):
    stated = {
        "line": [{"from": "3", "to": "20", "r_ohm": 1, "x_ohm": 1}],
        "absent": [{"from": "6", "to": "5"}],
    }
    informed = trial.configured(prior=stated)
    assert (informed.score.exact, informed.outcome.estimate.verdict) == (True, "good")
    assert notes(informed) == {
        ("record_contradicted", "prior.line 3 – 20"),
        ("record_contradicted", "prior.absent 6 – 5"),
    }


def test_a_tie_that_a_complete_list_lacks_is_named(case33):
    feeder = with_ties(case33, 1, 0)
    listed = [dict(zip(("from", "to"), sorted(ends), strict=True)) for ends in true_lines(case33)]
    trial = Trial.of(Simulation(feeder, 900), prior={"line": listed, "no_other_lines": True})
    (tie,) = true_lines(feeder).keys() - true_lines(case33).keys()
    ((code, subject),) = notes(trial)
    assert trial.score.exact
    assert (code, set(subject.split()[1::2])) == ("record_contradicted", tie)


@pytest.mark.slow
def test_records_settle_what_the_data_cannot_but_do_not_vouch_for_it(case33):
    trial = Trial.of(Simulation(case33, 60, noise=1e-2))
    informed = trial.configured(prior={"line": [known(case33, *sorted(ends)) for ends in true_lines(case33)]})
    assert not trial.score.exact
    assert (informed.score.exact, notes(informed)) == (True, set())
    assert informed.score.error < 0.05
    assert codes(informed.outcome.estimate) == {"topology_uncertain"}


@pytest.mark.slow
def test_a_record_gives_the_impedance_of_a_line_that_carries_nothing():
    def unload(net):
        net.load.loc[net.load.bus == 17, ["p_mw", "q_mvar"]] = 0

    feeder = changed_case33(unload)
    record = known(feeder, "16", "17")
    trial = Trial.of(Simulation(feeder, 300), prior={"line": [record]})
    assert "impedance_undetermined" not in codes(trial.outcome.estimate)
    assert line(trial, "16", "17").r_ohm == pytest.approx(record["r_ohm"], rel=0.02)


def test_a_cable_type_fixes_r_over_x(trial):
    ohms = true_lines(trial.feeder)[frozenset(("16", "17"))]
    cable = {"r_over_x": ohms.real / ohms.imag, "lines": [["17", "16"]], "tolerance": 1e-5}
    found = line(trial.configured(prior={"cable": [cable]}), "16", "17")
    assert found.r_ohm / found.x_ohm == pytest.approx(cable["r_over_x"], rel=2e-5)


def test_a_cable_type_for_all_lines_names_those_that_differ(trial):
    informed = trial.configured(prior={"cable": [{"r_over_x": 1.96, "tolerance": 0.005}]})
    alike = {ends for ends, z in true_lines(trial.feeder).items() if abs(z.real / z.imag / 1.96 - 1) < 0.02}
    named = {frozenset(subject.split()[1::2]) for _, subject in notes(informed)}
    assert len(alike) > 3
    assert named == true_lines(trial.feeder).keys() - alike
    assert informed.score.error < 1.1 * trial.score.error


@pytest.mark.slow
def test_a_ratio_ties_two_lines_together():
    def double(net):
        net.line.loc[16, ["r_ohm_per_km", "x_ohm_per_km"]] = (
            2 * net.line.loc[0, ["r_ohm_per_km", "x_ohm_per_km"]]
        )

    trial = Trial.of(Simulation(changed_case33(double), 300))
    ratio = {"line": ["16", "17"], "other": ["0", "1"], "times": 2, "tolerance": 1e-5}
    tied, wrong = (trial.configured(prior={"ratio": [ratio | {"times": times}]}) for times in (2, 0.5))
    assert line(tied, "16", "17").x_ohm == pytest.approx(2 * line(tied, "0", "1").x_ohm, rel=1e-4)
    assert line(tied, "16", "17").x_sigma < line(trial, "16", "17").x_sigma / 5
    assert notes(wrong) == {("record_contradicted", "prior.ratio 16 – 17 to 0 – 1")}


@pytest.mark.slow
def test_a_series_capacitor_needs_the_signs_freed():
    def compensate(net):
        net.line.loc[3, "x_ohm_per_km"] = -0.6

    trial = Trial.of(Simulation(changed_case33(compensate), 600))
    freed = trial.configured(prior={"signs": False})
    assert "negative_impedance" in codes(trial.outcome.estimate)
    assert (freed.score.exact, freed.outcome.estimate.verdict) == (True, "good")


def test_a_laplacian_has_no_shunts(small_cables):
    found = small_cables.configured(prior={"structure": "laplacian"}).outcome.estimate
    assert small_cables.outcome.estimate.shunts
    assert (found.shunts, found.verdict != "good") == ((), True)
    np.testing.assert_allclose(found.admittance.to_array().sum(axis=1), 0, atol=1e-12)
