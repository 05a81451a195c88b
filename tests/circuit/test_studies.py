"""Fault currents and loaded voltages, against OpenDSS and pandapower."""

import numpy as np
import pandapower
import pandapower.networks
import pandapower.shortcircuit
import pytest

from opendss_support import fault_amperes, solved
from streamid.circuit.circuit import Load
from streamid.circuit.studies import Study
from streamid.records import pandapower_net
from streamid.records.opendss.reading import read_case
from streamid_sim.circuits.simulation import RIDGEWAY


def study_of(path):
    case = read_case(path, (), None)
    return case, Study(case.circuit, case.supplies, is_balanced=False)


@pytest.mark.parametrize("bus", ["station", "school", "works", "quarry", "brook", "barn"])
@pytest.mark.slow
def test_the_fault_currents_are_those_of_opendss(bus):
    case, study = study_of(RIDGEWAY)
    number = case.numbers.index(bus)
    expected = fault_amperes(RIDGEWAY, bus, case.circuit.buses[number].phases)
    assert study.faults(number) == tuple(value and pytest.approx(value, rel=1e-3) for value in expected)


def test_the_voltages_under_load_are_those_of_opendss():
    case, study = study_of(RIDGEWAY)
    engine, found = solved(RIDGEWAY), study.lowest_voltages(case.loads)
    assert len(found) == len(case.numbers)
    for bus, volts in found.items():
        engine.Circuit.SetActiveBus(case.numbers[bus])
        true = np.abs(np.array(engine.Bus.Voltages()).view(complex)).min()
        # Its loads of constant impedance count here as constant power.
        assert volts == pytest.approx(true / case.circuit.buses[bus].volts, abs=0.002)


@pytest.mark.parametrize("windings", ["[b c] kvs=[11 4]", "[c b] kvs=[4 11]"])
def test_a_load_between_phases_behind_a_delta_has_the_voltage_that_opendss_gives_it(tmp_path, windings):
    (master := tmp_path / "master.dss").write_text(
        "New Circuit.c bus1=a basekv=11\nNew Line.l bus1=a bus2=b r1=1 x1=2\n"
        f"New Transformer.t buses={windings} conns=[delta delta] kvas=[2000 2000] xhl=5\n"
        "New Load.x bus1=c.1.2 phases=1 conn=delta kv=4 kw=500 vminpu=0.5"
    )
    (case, study), engine = study_of(master), solved(master)
    engine.Circuit.SetActiveBus("c")
    volts = np.array(engine.Bus.Voltages()).view(complex)
    true = np.abs(volts - volts.mean()).min() / (4000 / 3**0.5)
    assert study.lowest_voltages(case.loads)[case.numbers.index("c")] == pytest.approx(true, abs=1e-4)


def test_a_load_that_the_circuit_cannot_carry_gives_no_voltages():
    case, study = study_of(RIDGEWAY)
    assert study.lowest_voltages([Load(case.numbers.index("barn"), "b", 1e8)]) == {}


@pytest.mark.slow
def test_a_balanced_network_is_studied_as_pandapower_does(tmp_path):
    net = pandapower.networks.case33bw()
    pandapower.to_json(net, str(tmp_path / "bare.json"))
    net.ext_grid[["s_sc_max_mva", "rx_max"]] = 120.0, 0.1
    pandapower.to_json(net, str(tmp_path / "grid.json"))
    cases = [pandapower_net.read_case(tmp_path / name, (), None) for name in ("bare.json", "grid.json")]
    bare, grid = (Study(c.circuit.as_one_conductor(), c.supplies, is_balanced=True) for c in cases)
    pandapower.runpp(net, numba=False)
    assert [*bare.lowest_voltages(cases[0].loads).values()] == pytest.approx(net.res_bus.vm_pu, abs=1e-5)
    assert bare.faults(17) == (None, None)
    # IEC 60909 raises both the source's voltage and its impedance by 1.1.
    net.ext_grid["s_sc_max_mva"] *= 1.1
    pandapower.shortcircuit.calc_sc(net, bus=17)
    assert grid.faults(17) == (pytest.approx(1000 * net.res_bus_sc.ikss_ka[17] / 1.1, rel=1e-4), None)
