"""Switching, faulty sensors and wrong labels on a feeder with laterals, while its taps move."""

import numpy as np
import pytest

import streamid
from streamid.averaging.averager import Averager
from streamid.averaging.samples import Samples
from streamid.config.loading import parse_config
from streamid.tracking.watch import Watch
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation
from streamid_sim.circuits.trials import identified
from streamid_sim.faults import BadData, SensorFault
from support import codes, phasors
from whole_feeders import CLASS_05, assert_right, named, ridgeway

pytestmark = pytest.mark.slow

TIE, BREAKER, FUSE = ("school", "spare"), ("market", "square"), ("farm", "ridge")
BEGAN, ENDED = ("outage_began",), ("outage_ended",)
TRANSFER = "250.3 close spare school", "250.6 open square market"


@pytest.mark.parametrize(
    ("switchings", "events"),
    [
        (TRANSFER, [("line_closed", *TIE), ("line_opened", *BREAKER)]),
        (
            ("220 close spare school", "300 open square market"),
            [("line_closed", *TIE), ("line_opened", *BREAKER)],
        ),
        (
            ("220 open square market", "250 close spare school"),
            [BEGAN, ("line_opened", *BREAKER), ENDED, ("line_closed", *TIE)],
        ),
        (("250 open ridge farm",), [BEGAN, ("line_opened", *FUSE)]),
        (
            ("220 open ridge farm", "300 close ridge farm"),
            [BEGAN, ("line_opened", *FUSE), ENDED, ("line_closed", *FUSE)],
        ),
        (("250 close school quarry",), [("line_closed", "quarry", "school")]),
        (("220 capacitor mill 300", "300 capacitor mill -300"), [("shunt_changed", "mill")] * 2),
    ],
    ids=["at once", "make before break", "break before make", "fuse", "fuse mended", "loop", "capacitor"],
)
def test_each_change_is_named_within_a_quarter_of_an_hour(switchings, events):
    simulation = ridgeway(*switchings).measured_otherwise(instruments=CLASS_05)
    estimate = identified(simulation)
    assert named(estimate) == events
    minutes = {own.minute // 1 for own in simulation.switchings}
    assert {(own.time.timestamp() - simulation.start) / 60 for own in estimate.events} == minutes
    assert all((own.detected - own.time).seconds < 900 for own in estimate.events)
    assert estimate.window.samples >= 400 - len(switchings)
    assert_right(estimate, simulation)


def test_a_change_that_is_not_yet_named_is_not_good():
    assert codes(identified(ridgeway(*TRANSFER), slice(253))) == {"change_suspected"}


def test_a_change_before_the_first_model_supersedes_what_went_before():
    simulation = ridgeway("40 close spare school", "40 open square market")
    estimate = identified(simulation)
    assert_right(estimate, simulation)
    assert (estimate.left_out["superseded"], estimate.events[0].time.timestamp()) == (
        40,
        simulation.start + 2400,
    )


def test_a_regulators_first_move_is_no_event(tmp_path):
    (path := tmp_path / "still.dss").write_text(
        RIDGEWAY.read_text().replace("vreg=122 band=1.5", "vreg=120 band=4")
    )
    simulation = CircuitSimulation(path, 900)
    ratio = np.abs(
        np.divide(*(simulation.solved.voltage[:, simulation.buses.index(b)] for b in ("hill_r", "hill")))
    )
    assert np.ptp(ratio[:400], axis=0).max() < 1e-3 < np.ptp(ratio, axis=0).max()
    estimate = identified(simulation)
    assert_right(estimate, simulation)
    assert (estimate.events, estimate.window.samples) == ((), 900)


@pytest.mark.parametrize(
    ("fault", "kinds", "cause"),
    [
        (
            SensorFault("reversed", "brook", 200, 300),
            ("sensor_fault", "sensor_recovered"),
            "reversed_current",
        ),
        (
            SensorFault("voltage_scale", "farm", 200, 300, 1.1),
            ("sensor_fault", "sensor_recovered"),
            "voltage_scale",
        ),
        (
            SensorFault("voltage_scale", "farm", 200, 300, 0.1),
            ("sensor_fault", "sensor_recovered"),
            "voltage_scale",
        ),
        (SensorFault("silent", "ridge", 200, 300), ("bus_silent", "bus_back"), None),
    ],
)
def test_a_sensor_that_fails_for_a_while_is_named_and_spoils_nothing(fault, kinds, cause):
    simulation = ridgeway().measured_otherwise(bad_data=BadData(faults=(fault,)))
    estimate = identified(simulation)
    assert [(own.kind, own.bus) for own in estimate.events] == [(kind, fault.bus) for kind in kinds]
    assert estimate.events[0].cause == cause
    assert_right(estimate, simulation, median=1e-3)


def test_spikes_and_short_circuits_are_left_out_and_counted():
    simulation = ridgeway().measured_otherwise(bad_data=BadData(spikes=0.03, sags=0.01))
    estimate = identified(simulation)
    assert_right(estimate, simulation, median=1e-3)
    assert not estimate.events
    assert 5 < estimate.left_out["bad_data"] < 25


def test_the_events_do_not_depend_on_how_the_samples_are_batched():
    simulation = ridgeway(*TRANSFER)
    averager = Averager(config := parse_config(simulation.settings(), "test"))
    samples = Samples.concatenate([averager.add(next(simulation.means()).frames()), averager.finish()])
    watch = Watch(config)
    by_sevens = [event for first in range(0, 400, 7) for event in watch.add(samples[first : first + 7])]
    assert len(by_sevens) == 3
    assert by_sevens == Watch(config).add(samples)


def relabelled(estimate):
    return {note.bus: note.message for note in estimate.notes if note.code == "phases_relabelled"}


def test_wrong_labels_are_corrected_and_named():
    labels = {"quarry": "acb", "barn": "bac", "brook": "cab", "mill": "bca", "works": "cba"}
    estimate = identified(ridgeway(), labels=labels)
    assert_right(estimate, ridgeway(), median=1e-3)
    assert relabelled(estimate).keys() == labels.keys()
    assert "labelled a is on b" in relabelled(estimate)["barn"]
    assert not estimate.events


def test_leads_that_are_put_right_cost_no_sample():
    rows = next((simulation := ridgeway()).means())
    (voltage, current), bus = phasors(rows), simulation.buses.index("quarry")
    for values in (voltage, current):
        values[:200, bus] = values[:200, bus, ::-1]
    estimate = streamid.identify(rows.time, voltage, current, frames=3000, buses=simulation.buses)
    assert_right(estimate, simulation, median=1e-3)
    assert (relabelled(estimate), estimate.window.samples) == ({}, 400)


def test_the_samples_from_before_a_meter_was_renamed_stay_evidence():
    averager = Averager(config := parse_config(ridgeway().settings(), "test"))
    samples, watch = averager.add(next(ridgeway().means()).frames()), Watch(config)
    watch.add(samples[:200].without(np.array(config.bus_names) == "quarry"))
    watch.add(samples[200:220])
    assert "bus_missing" in codes(watch.estimate().estimate)
    watch.add(samples[220:])
    estimate = watch.estimate().estimate
    assert_right(estimate, ridgeway())
    assert estimate.window.samples == len(samples)


def test_a_silent_meter_whose_zero_sequence_passes_a_regulator_unread_biases_no_line(tmp_path):
    head = "New Transformer.head buses=[grid station] conns=[delta wye] kvs=[69 12.47] kvas=[9000 9000] xhl=1"
    script = RIDGEWAY.read_text().replace("bus1=station basekv=12.47", "bus1=grid basekv=69")
    script = script.replace("New Line.mill ", f"{head}\nNew Line.mill ").replace("bases=[", "bases=[69 ")
    (path := tmp_path / "delta_head.dss").write_text(script)
    silent = BadData(faults=(SensorFault("silent", "quarry", 300),))
    simulation = CircuitSimulation(path, 900, instruments=CLASS_05, bad_data=silent)
    result = assert_right(identified(simulation), simulation)
    assert result.covered > 0.9
