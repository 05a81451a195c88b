"""Bad samples and faulty sensors."""

import pytest

from streamid_sim.changes import with_three_phases
from streamid_sim.faults import BadData, SensorFault
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.switching import transfer
from streamid_sim.trials import Trial
from support import assert_right, codes, happenings

FEEDER = generate_feeder(12, 2)
BUS = frozenset(["n5"])
CAUSES = {
    "reversed": "reversed_current",
    "current_scale": "current_scale",
    "voltage_scale": "voltage_scale",
    "swapped": "swapped_phases",
}


def faulty(kind, start, end=1e9, *, minutes=300, feeder=FEEDER, bus="n5", value=10, **tables):
    bad_data = BadData(faults=(SensorFault(kind, bus, start, end, value),))
    return Trial.of(Simulation(feeder, minutes, instruments=Instruments(0.5), bad_data=bad_data), **tables)


def test_spikes_sags_and_empty_cells_are_left_out_and_counted():
    trial = Trial.of(Simulation(FEEDER, 1000, bad_data=BadData(spikes=0.03, sags=0.02, missing=0.05)))
    estimate = trial.outcome.estimate
    assert_right(trial)
    assert estimate.events == ()
    assert 30 < estimate.left_out["bad_data"] < 70
    assert 30 < estimate.left_out["incomplete"] < 70
    assert estimate.window.samples + sum(estimate.left_out.values()) == 1000


@pytest.mark.parametrize("rate", [50, 2])
@pytest.mark.slow
def test_lost_frames_cost_little(rate):
    clean, lossy = (
        Simulation(generate_feeder(5, 0), 45, frames_per_second=rate, bad_data=BadData(loss=loss))
        for loss in (0, 0.25)
    )
    clean, lossy = Trial.of(clean, clean.frames()), Trial.of(lossy, lossy.frames())
    assert (lossy.score.exact, lossy.outcome.estimate.window.samples) == (True, 45)
    assert lossy.outcome.estimate.outlook.expected_error < 2 * clean.outcome.estimate.outlook.expected_error


@pytest.mark.parametrize("start", [0, 200])
@pytest.mark.parametrize("kind", CAUSES)
@pytest.mark.slow
def test_a_faulty_sensor_is_named_with_its_cause_and_is_no_change_in_the_grid(kind, start):
    trial = faulty(kind, start)
    estimate = trial.outcome.estimate
    assert [(event.kind, event.bus, event.cause) for event in estimate.events] == [
        ("sensor_fault", "n5", CAUSES[kind])
    ]
    assert (estimate.verdict, "sensor_fault" in codes(estimate)) == ("provisional", True)
    assert trial.score.exact


@pytest.mark.parametrize("start", [0, 200])
@pytest.mark.slow
def test_phases_that_are_swapped_among_three(start):
    trial = faulty("swapped", start, feeder=with_three_phases(FEEDER, 0))
    assert [(event.bus, event.cause) for event in trial.outcome.estimate.events] == [("n5", "swapped_phases")]
    assert trial.score.exact
    if not start:
        assert [note.bus for note in trial.estimate.notes if note.code == "phases_relabelled"] == ["n5"]
        assert "sensor_fault" not in codes(trial.estimate)


def test_a_reversed_source_is_named_and_no_other_bus():
    source = FEEDER.buses[FEEDER.sources[0]]
    trial = faulty("reversed", 0, bus=source)
    assert happenings(trial.outcome.estimate) == {("sensor_fault", frozenset([source]))}
    assert trial.score.exact


def test_a_wrong_ratio_of_no_usual_size_is_fitted():
    trial = faulty("current_scale", 0, value=1.5, minutes=600)
    assert happenings(trial.outcome.estimate) == {("sensor_fault", BUS)}
    assert trial.score.error < 0.01


@pytest.mark.parametrize("start", [0, 100])
@pytest.mark.slow
def test_a_sensor_that_is_mended_recovers(start):
    trial = faulty("reversed", start, 200)
    assert [event.kind for event in trial.outcome.estimate.events] == ["sensor_fault", "sensor_recovered"]
    assert (trial.score.exact, trial.outcome.estimate.verdict) == (True, "good")


@pytest.mark.parametrize("kind", ["silent", "frozen"])
def test_a_bus_that_falls_silent_and_comes_back(kind):
    trial = faulty(kind, 100, 200)
    assert [(event.kind, event.bus) for event in trial.outcome.estimate.events] == [
        ("bus_silent", "n5"),
        ("bus_back", "n5"),
    ]
    assert (trial.score.exact, trial.outcome.estimate.window.samples) == (True, 298)


def test_a_silent_bus_keeps_its_lines_for_longer_than_the_window():
    trial = faulty("silent", 300, minutes=1000, window={"length_hours": 5})
    estimate = trial.outcome.estimate
    assert (trial.score.exact, estimate.buses, estimate.verdict) == (True, FEEDER.buses, "good")
    assert [note.subject for note in estimate.notes if note.code == "bus_silent"] == ["n5"]


@pytest.mark.parametrize("minutes", [2, 300])
@pytest.mark.slow
def test_a_bus_that_was_never_heard_does_not_stop_the_model(minutes):
    records = {"line": [{"from": "n5", "to": "n4"}]}
    estimate = faulty("silent", 0, minutes=minutes, prior=records).outcome.estimate
    assert set(FEEDER.buses) - set(estimate.buses) == BUS
    assert estimate.verdict != "good"


def test_a_bus_that_comes_late_joins_the_model():
    trial = faulty("silent", 0, 100)
    assert (trial.score.exact, trial.outcome.estimate.buses) == (True, FEEDER.buses)


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.slow
def test_a_bus_that_joins_late_finds_the_past_kept_if_it_still_applies(changed):
    feeder = generate_feeder(14, 2)
    absent = BadData(faults=(SensorFault("silent", "n5", 0, 1500),))
    switchings = transfer(feeder, 1535, 0) if changed else ()
    trial = Trial.of(Simulation(feeder, 1650 if changed else 1560, bad_data=absent, switchings=switchings))
    assert (trial.score.exact, trial.estimate.verdict, len(trial.estimate.buses)) == (True, "good", 14)
    if not changed:
        assert trial.estimate.window.samples > 1540
        assert trial.score.error < Trial.of(Simulation(feeder, 60)).score.error / 3
