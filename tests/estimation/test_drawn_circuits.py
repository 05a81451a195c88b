"""Meters without angles on a feeder without records, against circuits that OpenDSS and pandapower solve."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest

import streamid
from smart_meters import identified, notes, street
from streamid_sim.circuits.smart_meters import SmartMeterSimulation
from streamid_sim.circuits.suburb import write_suburb
from streamid_sim.generated import generate_feeder
from streamid_sim.simulation import Simulation
from support import command

pytestmark = pytest.mark.slow


def way_to(bus, estimate):
    """Return the impedance of each element between the source and the bus."""
    feeding, way = {each.to_bus: each for each in estimate.elements}, {}
    while each := feeding.get(bus):
        way[bus], bus = complex(each.r_matrix_ohm[0][0], each.x_matrix_ohm[0][0]), each.from_bus
    return way


def between(first, second, estimate):
    one, other = way_to(first, estimate), way_to(second, estimate)
    return sum((one | other)[bus] for bus in one.keys() ^ other.keys())


def assert_one_tree(estimate):
    roots = {each.from_bus for each in estimate.elements} - {each.to_bus for each in estimate.elements}
    assert len(roots) == 1
    assert len({each.to_bus for each in estimate.elements}) == len(estimate.elements)
    assert all(way_to(meter.bus, estimate) or meter.bus in roots for meter in estimate.meters)


def test_a_street_gets_its_phases_in_order_and_its_loop_impedances(tmp_path):
    columns = street().columns()
    columns["home14.p"], columns["home14.q"] = -columns["home14.p"], -columns["home14.q"]
    estimate = identified(tmp_path, street(), columns, records=None)
    assert_one_tree(estimate)
    assert (estimate.differences, estimate.records, estimate.solve.proposers) == (None, None, ("customers",))
    assert [(group.phase, group.meters) for group in estimate.groups] == [
        (phase, tuple(f"home{k}" for k in range(first, 25, 3))) for first, phase in enumerate("abc", 1)
    ]
    assert "home14" in notes(estimate, "meter_reversed")
    # By hand from willow.dss: (2 Z1 + Z0) / 3 of two services, and of the lines between them.
    service, main, spur = (5.0 + 0.37j) / 3e3, (1.74 + 0.35j) / 3e3, (3.38 + 0.4j) / 3e3
    assert between("home1", "home4", estimate).real == pytest.approx((73 * service).real, rel=0.05)
    far = (45 + 26) * service + 210 * main + 320 * spur
    assert between("home16", "home22", estimate) == pytest.approx(far, rel=0.05)
    (tmp_path / "estimate.json").write_text(estimate.to_json())
    assert command("streamid", "report", "estimate.json", cwd=tmp_path).returncode == 0
    assert "home1, home4, home7" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("poles", [4, 20])
def test_a_suburb_is_grouped_by_transformer_and_phase_in_one_regression_or_in_many(tmp_path, poles):
    suburb = write_suburb(tmp_path / "suburb.dss", poles, span_km=0.3)
    simulation = SmartMeterSimulation(suburb, 6 * 1440, noise=3e-4, gaps=0.01)
    estimate = streamid.identify_readings(simulation.times, simulation.columns())
    assert_one_tree(estimate)
    assert estimate.verdict == "provisional"
    whole = [
        group for group in estimate.groups if {*group.meters} == {group.meters[0][:-1] + k for k in "0123"}
    ]
    assert len(whole) >= (1 if poles < 10 else 0.85) * 3 * poles
    assert all(len({meter[:-2] for meter in group.meters}) == 1 for group in estimate.groups)
    assert len({(sensor.phase, sensor.bus.split("_")[1]) for sensor in estimate.sensors}) == 3


@cache
def scada():
    simulation = Simulation(generate_feeder(15, 3), 7 * 1440, 3, 1e-7)
    polar = np.concatenate([rows.polar for rows in simulation.means()])
    power = -3 * polar[..., 0] * polar[..., 2] * np.exp(1j * (polar[..., 1] - polar[..., 3]))
    return simulation, *(values.reshape(-1, 15, 15).mean(axis=1) for values in (polar[..., 0], power))


@pytest.mark.parametrize(("noise", "verdict"), [(1e-6, "good"), (1e-4, "provisional")])
def test_scada_at_every_bus_gives_the_true_tree_and_is_good_only_then(noise, verdict):
    (simulation, volts, power), rng = scada(), np.random.default_rng(0)
    volts = volts * rng.uniform(0.995, 1.005, 15) * (1 + noise * rng.normal(size=volts.shape))
    power, buses = power * rng.uniform(0.99, 1.01, 15), simulation.truth.buses
    columns = {
        f"{bus}.{name}": values[:, k]
        for k, bus in enumerate(buses)
        for name, values in (("v_mag", volts), ("p", power.real), ("q", power.imag))
    }
    estimate = streamid.identify_readings(simulation.start + 900.0 * np.arange(len(volts)), columns)
    assert_one_tree(estimate)
    true = simulation.truth.admittance
    lines = {
        frozenset((buses[a], buses[b])): -1 / true[a, b] for a, b in combinations(range(15), 2) if true[a, b]
    }
    found = {
        frozenset((each.from_bus, each.to_bus)): complex(each.r_ohm, each.x_ohm) for each in estimate.elements
    }
    assert (estimate.verdict, found.keys() == lines.keys()) == (verdict, verdict == "good")
    if verdict == "good":
        assert np.median([abs(found[ends] / ohms - 1) for ends, ohms in lines.items()]) < 0.02


def test_a_few_readings_give_a_sketch_and_no_error():
    columns = {key: values[:12] for key, values in street().columns().items()}
    estimate = streamid.identify_readings(street().times[:12], columns)
    assert [reason.code for reason in estimate.reasons] == ["too_few_samples"]
