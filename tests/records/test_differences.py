"""A utility's model with known faults, against a feeder that pandapower has solved."""

import copy

import pandapower
import pandapower.networks
import pytest

import streamid
from streamid_sim.generated import generate_feeder
from streamid_sim.networks import from_pandapower
from streamid_sim.simulation import Simulation
from support import codes, phasors, renamed

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def net():
    return pandapower.networks.case33bw()


def estimate(simulation, net, folder, **tables):
    pandapower.to_json(net, str(path := folder / "records.json"))
    (rows,) = simulation.means()
    settings = simulation.settings() | tables | {"records": {"file": str(path), **tables.get("records", {})}}
    return streamid.identify(rows.time, *phasors(rows), frames=rows.weight, config=settings)


def line(net, a, b):
    ends = net.line[["from_bus", "to_bus"]]
    (index,) = ends.index[ends.isin([a, b]).all(axis=1)]
    return index


def listed(found):
    return [(own.kind, {int(own.from_bus), int(own.to_bus)}) for own in found.differences]


@pytest.fixture(scope="module")
def wrong(net):
    records = copy.deepcopy(net)
    records.line.loc[line(net, 24, 28), "in_service"] = True
    records.line.loc[line(net, 27, 28), "in_service"] = False
    records.line.loc[line(net, 2, 3), "length_km"] *= 1.1
    records.line.loc[line(net, 8, 9), "r_ohm_per_km"] *= 3
    records.line.loc[line(net, 4, 5), "length_km"] *= 1.005
    records.line = records.line.drop(line(net, 19, 20))
    return records


@pytest.mark.parametrize("as_prior", [True, False])
def test_each_fault_is_listed_worst_first_and_spoils_nothing(case33, net, wrong, tmp_path, as_prior):
    found = estimate(Simulation(case33, 600, 1), wrong, tmp_path, records={"as_prior": as_prior})
    assert found.verdict == "good"
    assert listed(found) == [
        ("line_missing", {19, 20}),
        ("line_not_in_service", {24, 28}),
        ("line_missing", {27, 28}),
        ("impedance_differs", {8, 9}),
        ("impedance_differs", {2, 3}),
    ]
    assert all(own.confirmed for own in found.differences)
    assert "out of service on record" in found.differences[2].message
    assert found.differences[-1].off_by == pytest.approx(0.1, abs=0.005)
    assert len(found.lines) == 32
    for own in found.lines:
        true = net.line.loc[line(net, int(own.from_bus), int(own.to_bus))]
        assert abs(own.r_ohm - true.r_ohm_per_km) < 5 * own.r_sigma


@pytest.mark.parametrize("seed", range(3))
def test_ties_that_are_closed_only_on_record_leave_no_ghost(case33, net, tmp_path, seed):
    records = copy.deepcopy(net)
    records.line["in_service"] = True
    found = estimate(Simulation(case33, 120, seed), records, tmp_path, records={"least_difference": 0})
    assert len(found.lines) == 32
    assert [own.kind for own in found.differences] == ["line_not_in_service"] * 5


def test_buses_without_a_pmu_are_reduced_away_and_the_grid_above_is_cut_off(net, tmp_path):
    true = copy.deepcopy(net)
    true.load.loc[true.load.bus.isin([5, 10]), ["p_mw", "q_mvar"]] = 0
    simulation = Simulation(from_pandapower(true, "case"), 900, 0, hidden=("5", "10"))
    records = copy.deepcopy(net)
    records.ext_grid["bus"] = above = pandapower.create_bus(records, 110)
    for bus in (0, 21):
        pandapower.create_transformer(records, above, bus, "25 MVA 110/10 kV")
    records.line.loc[line(net, 10, 11), "length_km"] *= 2
    found = estimate(simulation, records, tmp_path)
    assert listed(found) == [("impedance_differs", {9, 11})]
    assert "through buses without a PMU" in found.differences[0].message


def test_the_records_give_what_no_current_can(net, tmp_path):
    true = copy.deepcopy(net)
    true.load.loc[true.load.bus == 21, ["p_mw", "q_mvar"]] = 0
    simulation = Simulation(from_pandapower(true, "case"), 300, 0)
    alone = estimate(simulation, net, tmp_path, records={"as_prior": False})
    assert [own.standing for own in alone.elements if own.to_bus == "21"] == ["unmeasured"]
    found = estimate(simulation, net, tmp_path)
    spur = next(own for own in found.lines if own.to_bus == "21")
    assert (spur.from_bus, spur.r_ohm) == ("20", pytest.approx(0.7089, rel=0.02))
    assert found.differences == alone.differences == ()


def test_nothing_is_confirmed_by_a_doubtful_estimate(case33, wrong, tmp_path):
    assert estimate(Simulation(case33, 20), wrong, tmp_path).differences is None
    simulation = Simulation(case33, 300)
    feeder = simulation.settings()["feeder"] | {"nominal_kv": 22}
    found = estimate(simulation, wrong, tmp_path, feeder=feeder)
    assert (found.verdict, "voltage_level" in codes(found)) == ("poor_fit", True)
    assert found.differences
    assert not any(own.confirmed for own in found.differences)


def test_the_records_of_another_feeder_are_suspected_and_do_no_harm(net, tmp_path):
    feeder = renamed(generate_feeder(20, 0), list(map(str, range(20))))
    found = estimate(Simulation(feeder, 300), net, tmp_path)
    assert "records_mismatched" in {note.code for note in found.notes}
    assert (found.verdict, len(found.lines)) == ("good", 19)
