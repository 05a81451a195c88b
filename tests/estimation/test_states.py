"""Every bus's voltage and every element's current, against what OpenDSS and the power flow have solved."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from few_meters import FOLDER, TRUE, WRONG
from streamid.config.loading import parse_config
from streamid.offline import watch_rows
from streamid.outputs.files import write_result
from streamid.outputs.voltage_table import voltage_table
from streamid.records.loading import with_records
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation, at_both_ends
from streamid_sim.circuits.town import METERS
from streamid_sim.circuits.voltages import score_voltages, with_true_voltages
from streamid_sim.faults import BadData, SensorFault
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.options import parse_switching
from streamid_sim.simulation import Simulation
from whole_feeders import CLASS_05

pytestmark = pytest.mark.slow

BEHIND_THE_REGULATOR = {"t6r", *(f"t{k}" for k in range(7, 13))}


@cache
def town():
    return with_true_voltages(CircuitSimulation(TRUE, 400, 3, meters=METERS, instruments=CLASS_05))


def watched(simulation, records=None, rows=None):
    tables = simulation.settings() | ({"records": {"file": str(records)}} if records else {})
    watch, _ = watch_rows(rows or simulation.means(), with_records(parse_config(tables, "test")))
    watch.estimate()
    return watch


def scored(watch, truth):
    write_result(path := FOLDER / "states.csv", voltage_table(watch.flows, has_phases=True), ())
    return score_voltages(path, truth)


def assert_honest(score, median):
    """One seed's errors share those of the voltage transformers, so their coverage can only be bounded."""
    assert score.median < median
    assert np.nanmedian(score.sigmas) < median
    assert np.nanmean(np.abs(score.errors) < 3 * score.sigmas) > 0.99 * np.mean(~np.isnan(score.errors))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "instruments": Instruments(0.5, clock_offset=0.01, clock_jitter=0.005),
            "bad_data": BadData(gaps=0.02),
        },
    ],
    ids=["one clock", "own clocks and gaps"],
)
def test_few_meters_and_wrong_records_give_every_bus_its_voltage(changes):
    simulation, truth = town()
    score = scored(watched(simulation.measured_otherwise(**changes), WRONG), truth)
    assert set(score.channels) == truth.keys()
    assert np.isnan(score.errors).mean() < 0.01
    assert_honest(score, 0.002)


def test_the_error_bars_of_unmetered_buses_cover_their_errors_and_are_not_far_wider():
    """With ideal transformers, no error is common to all buses, and the intervals can be counted."""
    simulation, truth = town()
    score = scored(watched(simulation.measured_otherwise(instruments=Instruments()), WRONG), truth)
    score = score.at({channel.rpartition(".")[0] for channel in truth} - set(simulation.metered_buses))
    assert score.inside > 0.88
    assert np.sqrt(np.mean((score.errors / score.sigmas) ** 2)) > 0.25


def test_behind_a_regulator_that_no_meter_sees_the_error_bars_cover_its_taps():
    simulation, truth = town()
    upstream = simulation.among(
        [meter.name for meter in at_both_ends(("sub", "t4"), ("t4", "t6"), ("t4", "a4"))]
    )
    score = scored(watched(upstream, TRUE), truth)
    behind = score.at(BEHIND_THE_REGULATOR)
    assert behind.inside > 0.88
    assert 0.005 < np.median(behind.sigmas) < 0.03
    assert_honest(score.at({"t2", "t5", "a2", "a8"}), 0.003)


def test_without_records_the_metered_buses_are_given():
    simulation, truth = town()
    score = scored(watched(simulation), truth)
    assert {channel.rpartition(".")[0] for channel in score.channels} == set(simulation.metered_buses)
    assert_honest(score, 0.002)


def test_the_currents_and_the_loading_of_unmetered_lines_are_within_their_error_bars():
    simulation, _ = town()
    minutes = 399  # OpenDSS's currents are kept for the first half of this minute
    state = watched(simulation, WRONG, [next(simulation.means())[: minutes + 1]]).latest_state()
    errors = []
    for element in (element for element in state.elements if element.kind == "line"):
        true = np.abs(simulation.solved.flows[element.name.lower()][2 * minutes // 7])
        errors += ((element.i_mag - true) / np.hypot(element.i_sigma, 0.05 * true)).tolist()
        assert element.loading == pytest.approx(max(element.i_mag) / 400, abs=1e-4)
    assert len(errors) > 70
    assert np.mean(np.abs(errors) < 1.96) > 0.88
    head = state.most_loaded(3)[0]
    assert max(head.i_sigma) < 0.05 * max(head.i_mag)


def test_a_whole_feeder_is_followed_through_taps_a_switching_a_fuse_and_a_silent_meter():
    switchings = "200.3 close spare school", "200.6 open square market", "300 open ridge farm"
    simulation = CircuitSimulation(
        RIDGEWAY, 360, switchings=tuple(map(parse_switching, switchings)), instruments=CLASS_05
    )
    simulation, truth = with_true_voltages(simulation)
    silent = BadData(faults=(SensorFault("silent", "quarry", 150, 180),))
    watch = watched(simulation.measured_otherwise(bad_data=silent))
    score = scored(watch, truth)
    assert np.isnan(score.errors).all(axis=1).sum() <= 3
    assert_honest(score, 0.002)
    assert np.nanmax(np.abs(score.errors)) < 0.005
    assert {bus.bus for bus in watch.latest_state().buses if not any(bus.v_mag)} == {"farm", "barn"}


def test_a_balanced_feeder_gives_voltages_that_are_better_than_its_meters():
    simulation = Simulation(generate_feeder(12, 0), 300, noise=3e-3)
    true = next(replace(simulation, noise=1e-12).means()).polar[..., 0]
    rows = next(simulation.means())
    (voltages,) = watched(simulation).flows.voltages()
    errors = np.abs(voltages.phasors) - true
    assert errors.std() < 0.5 * (rows.polar[..., 0] - true).std()
    assert 0.88 < np.mean(np.abs(errors) < 1.96 * voltages.sigma) < 0.995


def test_no_state_is_given_while_the_feeder_is_dead():
    simulation = Simulation(generate_feeder(12, 0), 200)
    rows = next(simulation.means())
    rows.polar[190:] = 0
    watch = watched(simulation, rows=[rows])
    (voltages,) = watch.flows.voltages()
    assert (watch.latest_state(), np.isnan(voltages.sigma[:, 0]).tolist()) == (
        None,
        [False] * 190 + [True] * 10,
    )
