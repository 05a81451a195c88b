"""Every feature against every layout of meters, through the public entry.

Both circuits begin station, mill, square, and have a capacitor at ridge. Every layout has a meter at the
first two, so the features can speak of the line between them.
"""

import atexit
import shutil
import sys
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import streamid
from streamid.circuit.modes import as_modes
from streamid.config.loading import parse_config
from streamid.offline import watch_rows
from streamid.records.loading import with_records
from streamid_sim.circuits.layouts import at_buses, line_meter
from streamid_sim.circuits.misrecording import write_records
from streamid_sim.circuits.section_scoring import score_sections
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation, Place
from streamid_sim.circuits.trials import arguments_of, identified
from streamid_sim.faults import BadData
from streamid_sim.instruments import Instruments
from support import STAND_IN_FOR_CUPY, codes

AVENUE = Path(__file__).with_name("circuits") / "avenue.dss"
FOLDER = Path(tempfile.mkdtemp())
atexit.register(shutil.rmtree, FOLDER)
MINUTES, CLASS = 480, Instruments(0.5)
POOR_CLOCKS = replace(CLASS, clock_offset=0.01, clock_jitter=0.005)
ON_LINES = [("station", "mill"), ("mill", "station"), ("square", "mill"), ("ridge", "hill")]
LAYOUTS = {
    "every bus": (AVENUE, ()),
    "every bus, laterals": (RIDGEWAY, ()),
    "all but one": (AVENUE, at_buses(["station", "mill", "square", "school", "ridge", "brook"])),
    "half, laterals": (RIDGEWAY, at_buses(["station", "mill", "square", "works", "hill_r", "ridge", "barn"])),
    "line meters": (RIDGEWAY, tuple(line_meter(*ends) for ends in ON_LINES)),
    "mixed": (
        RIDGEWAY,
        (
            *at_buses(["station", "ridge"]),
            line_meter("mill", "station"),
            line_meter("square", "hill"),
            Place("pole", "school", has_current=False),
        ),
    ),
}


@cache
def simulated(layout, minutes=MINUTES, temperature=0.0):
    path, meters = LAYOUTS[layout]
    simulation = CircuitSimulation(
        path, minutes, 1, meters=meters, instruments=CLASS, temperature=temperature
    )
    simulation.solved  # noqa: B018 (so that its variants share it)
    return simulation


@cache
def records(path, too_long=1.0):
    written = write_records(path, FOLDER / f"{path.stem} {too_long}.dss", factors={"mill": too_long})
    return {"file": str(written)}


def estimate(simulation, **tables):
    return identified(simulation, **{"records": records(simulation.path)} | tables)


@cache
def plain(layout):
    return estimate(simulated(layout))


def first_line(found):
    return next(own for own in found.elements if (own.from_bus, own.to_bus) == ("station", "mill"))


def true_ohms(simulation):
    return complex(as_modes(simulation.ohms_between("station", "mill"))[0])


def noted(found, code):
    return {note.subject for note in found.notes if note.code == code}


def assert_right(found, simulation, within=0.02):
    assert (codes(found), found.verdict) == (set(), "good")
    line, true = first_line(found), true_ohms(simulation)
    assert abs(complex(line.r_ohm, line.x_ohm) / true - 1) < within
    assert abs(line.r_ohm - true.real) < 4 * line.r_sigma
    assert abs(line.x_ohm - true.imag) < 4 * line.x_sigma
    inside = score_sections(found, simulation).inside
    # A few meters give only four values, of which two fall outside in one run of seventy.
    assert inside.count(False) <= max(2, 0.3 * len(inside))


def right_records(layout):
    assert_right(found := plain(layout), simulated(layout))
    assert (found.differences, found.events, found.window.samples) == ((), (), MINUTES)
    assert not noted(found, "own_clock")


def a_wrong_record(layout):
    simulation = simulated(layout)
    assert_right(found := estimate(simulation, records=records(simulation.path, 1.4)), simulation)
    assert [(own.from_bus, own.to_bus, own.confirmed) for own in found.differences] == [
        ("station", "mill", True)
    ]
    assert (first_line(found).name, first_line(found).differs) == ("Line.mill", True)


def no_records(layout):
    found, simulation = identified(simulated(layout)), simulated(layout)
    if layout.startswith(("every bus", "line meters")) or found.verdict == "good":
        assert_right(found, simulation)


def one_poor_clock(layout):
    simulation = simulated(layout)
    instruments = replace(POOR_CLOCKS, poor_clocks=1 / len(simulation.buses))
    (poor,) = np.array(simulation.buses)[instruments.has_poor_clock(simulation.seed, len(simulation.buses))]
    assert_right(found := estimate(simulation.measured_otherwise(instruments=instruments)), simulation, 0.04)
    assert noted(found, "own_clock") == {poor}


def a_clock_that_drifts_slowly(layout):
    """Its steps from minute to minute are within the noise."""
    simulation = simulated(layout)
    (time, voltage, current), options = arguments_of(simulation, records=records(simulation.path))
    turns = np.exp(1e-3j * np.linspace(-1, 1, len(time)))[:, None] ** (
        np.array(simulation.buses) == simulation.buses[1]
    )
    found = streamid.identify(time, voltage * turns[..., None], current * turns[..., None], **options)
    assert_right(found, simulation, 0.04)
    named = noted(found, "own_clock")
    # Unmetered load may move the angle as much.
    assert named == {simulation.buses[1]} or (not named and not layout.startswith("every bus"))


def all_clocks_poor(layout):
    simulation = simulated(layout).measured_otherwise(instruments=POOR_CLOCKS)
    assert_right(found := estimate(simulation), simulation, 0.04)
    assert noted(found, "own_clock") == {*simulation.buses}


def gaps(layout):
    simulation = simulated(layout).measured_otherwise(bad_data=BadData(gaps=0.04))
    assert_right(found := estimate(simulation), simulation)
    assert found.window.samples > 0.9 * MINUTES
    # A minute in which most meters are silent makes no sample at all.
    assert 0.98 * MINUTES < found.window.samples + sum(found.left_out.values()) <= MINUTES


def spikes(layout):
    simulation = simulated(layout).measured_otherwise(bad_data=BadData(spikes=0.03))
    assert_right(found := estimate(simulation), simulation)
    assert 0 < found.left_out["bad_data"] < 0.1 * MINUTES


def with_fault(layout, minutes, on_voltage, on_current):
    """Return the estimate for which the second meter reads these multiples of the truth in those minutes."""
    simulation = simulated(layout)
    (time, voltage, current), options = arguments_of(simulation, records=records(simulation.path))
    voltage[minutes, 1] *= on_voltage
    current[minutes, 1] *= on_current
    return streamid.identify(time, voltage, current, **options)


def a_current_that_is_reversed_midway(layout):
    found, simulation = with_fault(layout, slice(300, None), 1, -1), simulated(layout)
    (event,) = found.events
    assert (event.kind, event.bus, event.cause) == ("sensor_fault", simulation.buses[1], "reversed_current")
    assert (event.time.timestamp() - simulation.start, codes(found)) == (300 * 60, {"sensor_fault"})
    assert first_line(found).x_ohm == pytest.approx(true_ohms(simulation).imag, rel=0.02)


def a_voltage_that_is_halved_for_an_hour(layout):
    assert_right(found := with_fault(layout, slice(300, 360), 0.5, 1), simulation := simulated(layout))
    assert [(e.kind, e.bus, e.cause, (e.time.timestamp() - simulation.start) / 60) for e in found.events] == [
        ("sensor_fault", simulation.buses[1], "voltage_scale", 300),
        ("sensor_recovered", simulation.buses[1], None, 360),
    ]


def temperature(layout):
    simulation = simulated(layout, 1440, 15.0)
    assert_right(found := estimate(simulation), simulation, 0.04)
    assert noted(found, "temperature")
    assert 0.02 < first_line(found).r_sigma / first_line(found).r_ohm < 0.08


def a_known_line(layout):
    ohms = true_ohms(simulation := simulated(layout))
    line = {"from": "station", "to": "mill", "r_ohm": ohms.real, "x_ohm": ohms.imag, "tolerance": 1e-4}
    assert_right(found := estimate(simulation, prior={"line": [line]}), simulation, 5e-4)
    assert first_line(found).x_sigma < 2e-4 * ohms.imag


def a_known_line_that_is_wrong(layout):
    ohms = 1.5 * true_ohms(simulation := simulated(layout))
    line = {"from": "station", "to": "mill", "r_ohm": ohms.real, "x_ohm": ohms.imag, "tolerance": 0.01}
    assert_right(found := estimate(simulation, prior={"line": [line]}), simulation)
    assert len(noted(found, "record_contradicted")) == 1


def a_stated_tolerance(layout):
    simulation = simulated(layout)
    found = estimate(simulation, records=records(simulation.path) | {"tolerance": 1e-3})
    assert_right(found, simulation, 3e-3)
    assert first_line(found).x_sigma < 1.2e-3 * first_line(found).x_ohm


def shunts(layout):
    siemens = sum(own.b_siemens for own in plain(layout).shunts if own.bus == "ridge")
    volts = {AVENUE: 11e3, RIDGEWAY: 12.47e3}[simulated(layout).path]
    assert siemens == pytest.approx(300e3 / volts**2, rel=0.3)


def no_shunts(layout):
    assert estimate(simulated(layout), prior={"structure": "laplacian"}).shunts == ()


def centring(layout):
    found = estimate(simulation := simulated(layout), estimator={"centring": True})
    assert_right(found, simulation)
    # The means are what ties the voltage transformers' errors to each other.
    with_means, without = (
        sum(own.voltage.phase_sigma for own in each.sensors) for each in (plain(layout), found)
    )
    assert without > 0.99 * with_means
    assert found.solve.objective != plain(layout).solve.objective


def each_samples_own_covariance(layout):
    assert noted(estimate(simulated(layout), estimator={"covariance": "exact"}), "covariance_pooled")


def a_key_that_cannot_apply(layout):
    assert noted(estimate(simulated(layout), prior={"sparsity": 30}), "key_unused") == {"prior.sparsity"}
    assert not noted(plain(layout), "key_unused")


def outlook(layout):
    found = plain(layout).outlook
    assert 1e-4 < found.expected_error < 0.5
    assert found.worth_measuring


def the_solve_says_how(layout):
    solve = plain(layout).solve
    assert solve.proposers
    assert solve.kernel


def watched(simulation, **tables):
    config = parse_config(simulation.settings() | {"records": records(simulation.path)} | tables, "test")
    return watch_rows(simulation.means(), with_records(config))[0]


def budget(layout):
    watch = watched(simulation := simulated(layout), estimator={"budget": 1e-5})
    estimates = [watch.estimate().estimate]
    while estimates[-1].verdict != "good" and len(estimates) < 25:
        estimates.append(watch.estimate().estimate)
    assert codes(estimates[0]) == {"budget_spent"}
    assert_right(estimates[-1], simulation)


def warm_start(layout):
    watch = watched(simulated(layout))
    cold, warm = (watch.estimate().estimate for _ in range(2))
    assert warm.solve.steps <= min(cold.solve.steps, 2)
    assert first_line(warm).x_ohm == pytest.approx(first_line(cold).x_ohm, abs=first_line(cold).x_sigma / 2)


def assert_the_gpu_agrees(layout):
    here = first_line(plain(layout))
    found = estimate(simulated(layout), estimator={"backend": "gpu"})
    assert (found.solve.backend, found.verdict) == ("gpu", "good")
    assert first_line(found).x_ohm == pytest.approx(here.x_ohm, abs=here.x_sigma / 10)


def gpu(layout):
    exec(STAND_IN_FOR_CUPY, vars(cupy := ModuleType("cupy")))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", cupy)
        assert_the_gpu_agrees(layout)


FEATURES = [
    right_records,
    a_wrong_record,
    no_records,
    one_poor_clock,
    a_clock_that_drifts_slowly,
    all_clocks_poor,
    gaps,
    spikes,
    a_current_that_is_reversed_midway,
    a_voltage_that_is_halved_for_an_hour,
    temperature,
    a_known_line,
    a_known_line_that_is_wrong,
    a_stated_tolerance,
    shunts,
    no_shunts,
    centring,
    each_samples_own_covariance,
    a_key_that_cannot_apply,
    outlook,
    the_solve_says_how,
    budget,
    warm_start,
    gpu,
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("feature", FEATURES, ids=lambda feature: feature.__name__)
@pytest.mark.slow
def test_the_feature_works_with_the_layout(feature, layout):
    feature(layout)


@pytest.mark.gpu
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_gives_the_cpus_estimate_on_a_real_gpu(layout, real_gpu):
    assert_the_gpu_agrees(layout)
