"""Meters behind a device that has other phases, or other node numbers, on one side than on the other."""

import numpy as np
import pytest

from few_meters import assert_sections, estimate
from streamid.circuit.reduction import primitive_admittances
from streamid.records.opendss.reading import read_case
from streamid_sim.circuits.simulation import CircuitSimulation, Place, at_both_ends
from streamid_sim.instruments import Instruments

HEAD = """\
New Circuit.c bus1=sub basekv=12.47
New Linecode.wire nphases=3 units=km r1=0.2 x1=0.4 r0=0.5 x0=1.2 c1=10 c0=5
New Line.trunk bus1=sub bus2=pole linecode=wire length=3 units=km
""" + "".join(f"New Load.p{k} bus1=pole.{k} phases=1 kv=7.2 kw=300\n" for k in (1, 2, 3))
ONE_PHASE = """\
New Line.yard phases=1 bus1=shop.1 bus2=yard.1 rmatrix=[0.5] xmatrix=[0.6] length=1
New Line.shed phases=1 bus1=yard.1 bus2=shed.1 rmatrix=[0.2] xmatrix=[0.2] length=1
New Load.shed bus1=shed.1 phases=1 kv=2.4 kw=120
"""
THREE_PHASES = """\
New Line.yard bus1=shop bus2=yard linecode=wire length=0.8 units=km
New Line.shed bus1=yard bus2=shed linecode=wire length=0.3 units=km
"""
IN_DELTA = "".join(
    f"New Load.y{k} bus1=shed.{k}.{k % 3 + 1} phases=1 conn=delta kv=4.16 kw={100 + 40 * k}\n"
    for k in (1, 2, 3)
)
IN_WYE = "".join(f"New Load.y{k} bus1=shed.{k} phases=1 kv=7.2 kw={300 + 40 * k}\n" for k in (1, 2, 3))
UNIT = "New Transformer.t phases=1 buses=[pole.{} shop.1.0] kvs=[{} 2.4] kvas=[300 300] xhl=3\n"
DEVICES = {
    "a unit onto another node": (UNIT.format("2.0", 7.2) + ONE_PHASE, "b"),
    "a unit from line to line": (UNIT.format("2.3", 12.47) + ONE_PHASE, "b"),
    "the same, the other way round": (UNIT.format("3.2", 12.47) + ONE_PHASE, "c"),
    "a line onto another node": (
        "New Line.t phases=1 bus1=pole.3 bus2=shop.1 rmatrix=[1] xmatrix=[1]\n"
        + ONE_PHASE.replace("2.4", "7.2"),
        "c",
    ),
    "a transposition": (
        "New Line.t bus1=pole.1.2.3 bus2=shop.2.3.1 linecode=wire length=1 units=km\n"
        + THREE_PHASES
        + IN_WYE,
        "abc",
    ),
    "an open wye on a lateral": (
        "New Line.lateral phases=2 bus1=pole.1.2 bus2=tap.1.2 r1=0.2 x1=0.4 r0=0.5 x0=1.2\n"
        "New Transformer.a phases=1 buses=[tap.1.0 shop.1.2] kvs=[7.2 4.16] kvas=[1500 1500] xhl=4\n"
        "New Transformer.b phases=1 buses=[tap.2.0 shop.2.3] kvs=[7.2 4.16] kvas=[1000 1000] xhl=4\n"
        + THREE_PHASES
        + IN_DELTA,
        "abc",
    ),
}
SECTIONS = ("sub", "pole"), ("shop", "yard")
METERS = at_both_ends(*SECTIONS)


@pytest.fixture(params=DEVICES)
def circuit(request, tmp_path):
    script, phases = DEVICES[request.param]
    (master := tmp_path / "master.dss").write_text(HEAD + script)
    return master, phases


def simulated(master, meters=METERS):
    return CircuitSimulation(master, 300, meters=meters, instruments=Instruments(0.5))


def test_the_device_is_read_as_opendss_solves_it_from_either_side(circuit, caplog):
    master, phases = circuit
    read = read_case(master, ["sub", "yard"], None).circuit
    assert "another voltage across them" not in caplog.text
    assert {bus.name: bus.phases for bus in read.buses}["yard"] == phases
    for branch in read.branches.values():
        there, back = primitive_admittances([branch])[0], primitive_admittances([branch.reversed()])[0]
        assert np.roll(back, len(branch.terminals[0]), axis=(0, 1)) == pytest.approx(there, abs=1e-9)


@pytest.mark.slow
def test_the_sections_on_both_sides_are_measured_and_nothing_differs(circuit):
    master, phases = circuit
    found = estimate(simulation := simulated(master), master)
    assert (found.verdict, found.differences) == ("good", ())
    assert "phases_relabelled" not in [note.code for note in found.notes]
    lines = {line.to_bus: line for line in found.lines}
    assert lines["yard"].phases == phases
    assert_sections(found, simulation, SECTIONS[: 1 + (len(phases) == 3)], 0.03)
    if len(phases) == 1:
        assert complex(lines["yard"].r_ohm, lines["yard"].x_ohm) == pytest.approx(0.5 + 0.6j, rel=0.03)


def test_the_section_across_a_unit_from_line_to_line_has_both_of_its_feeding_wires(tmp_path):
    (master := tmp_path / "master.dss").write_text(HEAD + DEVICES["a unit from line to line"][0])
    meters = Place("head", "sub", "pole"), Place("shop", "shop", "yard")
    (section,) = estimate(simulated(master, meters), master).lines
    unit = (0.004 + 0.03j) * 2400**2 / 300e3
    true = unit + 2 * 3 * (0.2 + 0.4j) * (2.4 / 12.47) ** 2
    assert abs(section.r_ohm - true.real) < 3 * section.r_sigma
    assert abs(section.x_ohm - true.imag) < 3 * section.x_sigma < 0.2 * true.imag


def test_with_no_meter_behind_it_such_a_transformer_is_load_on_the_phases_that_feed_it(tmp_path):
    (master := tmp_path / "master.dss").write_text(HEAD + DEVICES["a unit from line to line"][0])
    case = read_case(master, ["sub", "pole"], None)
    assert len(case.circuit.branches) == 1
    assert (case.circuit.buses[case.loads[-1].bus].name, case.loads[-1].phases) == ("pole", "bc")
