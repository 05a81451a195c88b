"""Laterals, switches, regulators and transformers, found with no configuration and held against OpenDSS."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import streamid
from streamid_sim.circuits.scoring import score
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation
from streamid_sim.circuits.trials import identified
from streamid_sim.faults import BadData, SensorFault
from streamid_sim.generated import generate_feeder
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import codes, phasors
from whole_feeders import CLASS_05, FOLDER, assert_right, ridgeway, ridgeway_day

pytestmark = pytest.mark.slow


def element(estimate, to):
    return next(own for own in estimate.elements if own.to_bus == to)


def test_every_connection_with_its_kind_its_matrix_and_its_taps():
    estimate, simulation = ridgeway_day()
    result = assert_right(estimate, simulation, median=3e-4)
    assert result.worst < 2e-3
    assert result.worst_ratio < 1e-4
    assert (estimate.events, estimate.window.samples) == ((), 1440)
    assert sorted(own.kind for own in estimate.elements if own.kind != "line") == [
        "regulator",
        "switch",
        "transformer",
    ]
    works = element(estimate, "works")
    assert (works.winding, works.shift) == ("delta-wye", pytest.approx(-np.pi / 6, abs=1e-4))
    assert works.ratio == pytest.approx([0.48 / 12.47] * 3, rel=1e-3)
    assert complex(works.r_ohm, works.x_ohm) == pytest.approx((0.011 + 0.055j) * 0.48**2 / 0.75, rel=1e-3)
    assert element(estimate, "spare").standing == "unmeasured"
    assert "square = market" in next(note.message for note in estimate.notes if note.code == "buses_alike")


def test_the_phase_matrix_gives_the_currents_and_has_no_rows_for_missing_phases():
    estimate, simulation = ridgeway_day()
    matrix = estimate.admittance_phase.to_array(3 * len(estimate.buses))
    has = np.array([phase in own for own in simulation.phases for phase in "abc"])
    assert np.array_equal(matrix.any(axis=1), has)
    assert len(estimate.sensors) == has.sum()
    voltage, current = (own[-1].ravel() for own in simulation.solved[:2])
    for bus in ("brook", "farm", "barn", "quarry", "works"):
        rows = 3 * estimate.buses.index(bus) + np.arange(3)
        assert matrix[rows] @ voltage == pytest.approx(current[rows], abs=3e-3 * np.abs(current[rows]).max())


def test_the_order_of_the_buses_does_not_matter():
    simulation, order = ridgeway(), np.random.default_rng(0).permutation(15)
    rows = next(simulation.means())
    voltage, current = (own[:, order] for own in phasors(rows))
    buses = np.take(simulation.buses, order).tolist()
    assert_right(streamid.identify(rows.time, voltage, current, frames=3000, buses=buses), simulation, 1e-3)


@pytest.mark.parametrize(
    ("name", "hidden", "windings"),
    [
        ("rural", (), {"wye-wye"}),
        ("delta", ("grid",), {"open-delta-b", "delta-delta"}),
        ("delta", (), {"open-delta-b", "delta-delta"}),
    ],
    ids=["charging and regulators in series", "three wires", "no earth behind a transformer"],
)
def test_other_kinds_of_feeder_with_class_05(name, hidden, windings):
    simulation = CircuitSimulation(FOLDER / f"{name}.dss", 1440, hidden=hidden, instruments=CLASS_05)
    estimate = identified(simulation)
    assert_right(estimate, simulation)
    assert {own.winding for own in estimate.elements if own.winding} == windings
    assert (estimate.events, estimate.window.samples) == ((), 1440)
    if name == "delta":
        assert {own.standing for own in estimate.elements if own.kind == "line"} == {"partly_measured"}


@pytest.mark.parametrize(
    ("simulation", "share"),
    [
        pytest.param(ridgeway(minutes=600), 1, id="laterals"),
        pytest.param(CircuitSimulation(FOLDER / "avenue.dss", 600, 1), 1, id="three phases"),
        pytest.param(CircuitSimulation(FOLDER / "regulated_avenue.dss", 600, 1), 1, id="regulator"),
        pytest.param(CircuitSimulation(FOLDER / "regulated_avenue.dss", 600, 1), 0.15, id="regulator, one"),
        # The tree that lacks the loop's line is fitted first, and its fit goes astray.
        pytest.param(ridgeway("0 close school spare", minutes=2880, seed=1), 1, id="loop"),
    ],
)
def test_the_wiring_is_found_without_records_though_meters_have_their_own_clocks(simulation, share):
    instruments = replace(CLASS_05, clock_offset=0.01, clock_jitter=0.005, poor_clocks=share)
    simulation = simulation.measured_otherwise(instruments=instruments)
    assert_right(identified(simulation), simulation, median=0.02)


def test_a_loop_that_is_there_from_the_start():
    simulation = ridgeway("0 close school spare", minutes=600)
    estimate = identified(simulation)
    assert_right(estimate, simulation)
    assert len(estimate.elements) == len(estimate.buses)


def test_the_ieee_13_bus_feeder():
    if not (folder := os.environ.get("STREAMID_TEST_DATA")):
        pytest.skip("STREAMID_TEST_DATA does not name the folder of feeders/13Bus")
    simulation = CircuitSimulation(
        Path(folder, "feeders/13Bus/IEEE13Nodeckt.dss"), 2880, hidden=("sourcebus",)
    )
    estimate = identified(simulation)
    assert assert_right(estimate, simulation, median=2e-4).worst < 1.5e-3
    lateral = next(own for own in estimate.shunts if own.bus == "611")
    assert (lateral.phases, lateral.b_matrix_siemens[0][0]) == ("c", pytest.approx(0.1 / 2.4**2, rel=1e-2))


@pytest.mark.parametrize("minutes", [1, 2, 45, 110, 180])
def test_no_short_window_is_both_wrong_and_good(minutes):
    simulation = CircuitSimulation(FOLDER / "rural.dss", minutes, seed=minutes, instruments=CLASS_05)
    estimate = identified(simulation)
    assert estimate.verdict != "good" or not score(estimate, simulation).wrong
    assert ("too_few_samples" in codes(estimate)) == (minutes < 90)
    assert not estimate.events


@pytest.mark.parametrize(
    "simulation",
    [
        lambda: CircuitSimulation(RIDGEWAY, 400, hidden=("farm",)),
        lambda: ridgeway().measured_otherwise(bad_data=BadData(faults=(SensorFault("reversed", "brook"),))),
        lambda: ridgeway("0 close school quarry"),
    ],
    ids=["load without a PMU", "a reversed current", "a regulator at its limit in a loop"],
)
def test_what_the_model_lacks_is_not_called_good(simulation):
    assert identified(simulation()).verdict != "good"


def test_the_papers_methods_refuse_laterals():
    with pytest.raises(streamid.InputError, match="need all three phases at every bus"):
        identified(ridgeway(), slice(60), estimator={"method": "ols"})


def test_an_idle_spur_holds_nothing_back_with_one_phase():
    feeder = generate_feeder(12, 0)
    spur = feeder.buses.index("n5")
    trial = Trial.of(Simulation(replace(feeder, demand=feeder.demand * (np.arange(12) != spur)), 600))
    assert (trial.estimate.verdict, trial.score.exact) == ("good", True)
    assert [own.to_bus for own in trial.estimate.elements if own.standing == "unmeasured"] == ["n5"]


def test_a_rural_feeder_with_real_transformers_gives_no_false_event():
    estimate = identified(CircuitSimulation(FOLDER / "rural.dss", 2880, 100, instruments=CLASS_05))
    assert (estimate.verdict, estimate.events) == ("good", ())
