"""Meters that keep their own time."""

import numpy as np
import pytest

from streamid_sim.faults import BadData, SensorFault
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.switching import transfer
from streamid_sim.trials import Trial
from support import codes, happenings

FEEDER = generate_feeder(12, 2)
OWN = Instruments(clock_offset=0.01, clock_jitter=0.002)


def watched(*faults, minutes=720, angles=None, **simulated):
    buses = [{"name": name} | ({"angles": angles} if angles else {}) for name in FEEDER.buses]
    simulation = Simulation(FEEDER, minutes, bad_data=BadData(faults=faults), **simulated)
    return Trial.of(simulation, bus=buses, sensors={})


def named(trial):
    return {note.subject for note in trial.estimate.notes if note.code == "own_clock"}


def test_clocks_that_jitter_and_jump_are_found_and_their_magnitudes_used():
    trial = watched(SensorFault("jump", "n5", 400, 415, 130), minutes=1440, instruments=OWN)
    assert (trial.score.exact, trial.estimate.verdict, trial.estimate.events) == (True, "good", ())
    assert named(trial) == set(FEEDER.buses)
    assert trial.score.median_line < 0.01
    assert trial.score.covered > 0.8
    assert trial.estimate.window.samples > 1435


@pytest.mark.parametrize(
    "fault",
    [
        SensorFault("clock", "n5", 0),
        SensorFault("clock", "n5", 200),
        SensorFault("clock", "n5", 200, value=0.01),
        SensorFault("jump", "n5", 200, 215, 130),
        SensorFault("jump", "n5", 200, value=1),
        SensorFault("jump", "n0", 200, value=1500),
    ],
)
@pytest.mark.slow
def test_one_clock_that_is_off_is_named_and_its_meter_still_used(fault):
    trial = watched(fault, minutes=500)
    assert [(e.kind, e.bus, e.cause) for e in trial.estimate.events] == [
        ("sensor_fault", fault.bus, "clock_drift")
    ]
    assert (trial.score.exact, trial.estimate.verdict, named(trial)) == (True, "good", {fault.bus})
    assert trial.estimate.window.samples > 490


def test_clocks_that_jump_together_are_no_change_in_the_grid():
    trial = watched(*(SensorFault("jump", bus, 200, value=20) for bus in ("n4", "n5", "n6")), minutes=400)
    assert {kind for kind, _ in happenings(trial.estimate)} == {"sensor_fault"}
    assert (trial.score.exact, named(trial)) == (True, {"n4", "n5", "n6"})


@pytest.mark.parametrize("instruments", [Instruments(), Instruments(0.5, True, field_noise=True)])
@pytest.mark.slow
def test_good_clocks_are_trusted(instruments):
    assert named(watched(instruments=instruments, temperature=10)) == set()


def test_a_clock_that_is_stated_to_be_good_is_a_faulty_sensor_when_it_is_not():
    trial = watched(SensorFault("clock", "n5", 200), minutes=300, angles="synchronised")
    assert (named(trial), codes(trial.estimate), trial.score.exact) == (set(), {"sensor_fault"}, True)


def test_it_takes_more_samples_to_start():
    assert codes(watched(minutes=45, instruments=OWN, angles="own").estimate) == {"too_few_samples"}


@pytest.mark.parametrize("minutes", [410, 900])
@pytest.mark.slow
def test_switching_is_still_seen(minutes):
    trial = watched(minutes=minutes, instruments=OWN, switchings=transfer(FEEDER, 400, 0))
    assert "change_detected" in {event.kind for event in trial.estimate.events}
    assert trial.score.exact if minutes == 900 else trial.estimate.verdict != "good"


def test_a_meter_that_falls_silent_is_no_change_either():
    trial = watched(SensorFault("silent", "n5", 400, 500), instruments=OWN)
    assert [event.kind for event in trial.estimate.events] == ["bus_silent", "bus_back"]
    assert (trial.score.exact, trial.estimate.verdict) == (True, "good")


def test_a_clock_that_runs_free_does_not_shrink_its_means():
    simulation = Simulation(generate_feeder(3, 0), 3, frames_per_second=5)
    buses = [{"name": name, "angles": "own"} for name in simulation.feeder.buses]
    frames = list(simulation.frames())
    steady = Trial.of(simulation, frames, bus=buses).window.since(0).phasor
    for rows in frames:
        rows.polar[:, 1, 1::2] += np.random.default_rng(0).uniform(0, 7, (len(rows.time), 1))
    turning = Trial.of(simulation, frames, bus=buses).window.since(0).phasor
    np.testing.assert_allclose(np.abs(turning), np.abs(steady), rtol=1e-9)
