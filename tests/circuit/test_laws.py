"""Elements and their reductions, against OpenDSS and pandapower."""

from dataclasses import replace

import numpy as np
import opendssdirect
import pandapower
import pytest

import campus
from streamid.circuit.circuit import Bus, Circuit
from streamid.circuit.elements import Line, Regulator, Winding
from streamid.circuit.modes import transposed
from streamid.circuit.reduction import nodal_admittance, reduced
from streamid.circuit.sections import merged
from streamid.records import pandapower_net
from streamid.records.opendss import reading as opendss


def read(tmp_path, text):
    (path := tmp_path / "master.dss").write_text(text)
    return opendss.read_case(path, [], None).circuit


@pytest.mark.parametrize("conns", ["wye wye", "delta wye", "delta delta", "wye delta"])
@pytest.mark.parametrize("lead", ["lag", "lead"])
@pytest.mark.slow
def test_a_transformers_admittance_is_that_of_opendss(tmp_path, conns, lead):
    text = (
        "New Circuit.c bus1=a basekv=11\n"
        f"New Transformer.t buses=[a b] conns=[{conns}] kvs=[11 0.4] kvas=[500 500] xhl=5 %loadloss=1 "
        f"taps=[1 1.025] leadlag={lead} ppm=0"
    )
    dss = opendssdirect.NewContext()
    dss.Commands(f"{text}\nSolve")
    dss.Circuit.SetActiveElement("Transformer.t")
    phases = [0, 1, 2, 4, 5, 6]
    expected = np.array(dss.CktElement.YPrim()).view(complex).reshape(8, 8)[np.ix_(phases, phases)]
    circuit, scale = read(tmp_path, text), np.repeat([11, 0.4], 3)
    turned = circuit.with_elements(element.reversed() for element in circuit.branches.values())
    for own in (circuit, turned):
        error = (nodal_admittance(own).toarray() - expected) * np.outer(scale, scale)
        assert np.abs(error).max() < 1e-3 * np.abs(expected * np.outer(scale, scale)).max()


def test_a_lateral_keeps_its_phases_and_its_matrix(tmp_path):
    line = "New Line.l bus1=a.3.1 bus2=b.3.1 phases=2 rmatrix=[3 | 0.5 1] xmatrix=[4 | 1 2] cmatrix=[0 | 0 0]"
    (own,) = read(tmp_path, f"New Circuit.c bus1=a basekv=11\n{line}").branches.values()
    assert own.phases == "ac"
    np.testing.assert_allclose(own.matrix, [[1 + 2j, 0.5 + 1j], [0.5 + 1j, 3 + 4j]])


def test_pandapowers_power_flow_obeys_the_circuit(tmp_path):
    net = pandapower.create_empty_network()
    a, b, c = (pandapower.create_bus(net, kv) for kv in (20, 20, 0.4))
    pandapower.create_ext_grid(net, a)
    pandapower.create_line_from_parameters(net, a, b, 2, 0.2, 0.3, 250, 1)
    pandapower.create_transformer_from_parameters(net, b, c, 0.63, 20, 0.41, 1, 6, 0, 0, shift_degree=150)
    pandapower.create_load(net, c, 0.4, 0.1)
    (path := tmp_path / "net.json").write_text(pandapower.to_json(net))
    pandapower.runpp(net, calculate_voltage_angles=True, tolerance_mva=1e-10, numba=False)
    volts = (net.res_bus.vm_pu * net.bus.vn_kv * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    admittance = nodal_admittance(pandapower_net.read_case(path, [], None).circuit.as_one_conductor())
    drawn = (net.res_bus.p_mw + 1j * net.res_bus.q_mvar).to_numpy()
    np.testing.assert_allclose(-volts * np.conj(admittance @ volts), drawn, atol=1e-7)


@pytest.mark.parametrize("kept", [("grid", "gym"), ("hall", "gym", "store")])
def test_merged_sections_show_the_kept_buses_the_same_admittance(tmp_path, kept):
    twin = "New Line.twin bus1=pad bus2=mv linecode=cable length=0.9 units=km"
    circuit = read(tmp_path, f"{campus.script()}\n{twin}").as_one_conductor()
    buses = [[bus.name for bus in circuit.buses].index(name) for name in kept]
    sections = merged(circuit.branches.values(), buses)
    assert len(sections) == (1 if len(kept) == 2 else 3)
    whole, short = (
        reduced(circuit.with_elements(own), buses).admittance
        for own in (circuit.branches.values(), [section.element for section in sections])
    )
    np.testing.assert_allclose(short, whole, rtol=1e-9)


def test_an_open_delta_keeps_its_common_phase_when_it_is_merged_or_corrected():
    modes = transposed(0.1 + 0.2j, 0.3 + 0.6j, 3)
    units = Regulator(
        ends=(0, 1), phases="abc", values=np.r_[modes, 1.05, 1, 1.02], winding=Winding(common=1)
    )
    buses, line = (
        tuple(Bus(name, "abc", 2400.0) for name in "xyz"),
        Line(ends=(1, 2), phases="abc", values=modes),
    )
    (section,) = merged([units, line], {0, 2})
    whole, ends = nodal_admittance(Circuit(buses, (units, line))).toarray(), [0, 1, 2, 6, 7, 8]
    expected = np.linalg.inv(
        np.linalg.inv(whole + np.diag(np.isin(range(9), ends)))[np.ix_(ends, ends)]
    ) - np.eye(6)
    found = nodal_admittance(Circuit(buses[:2], (replace(section.element, ends=(0, 1)),))).toarray()
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert units.turned(1.01).winding.common == 1
