"""The simulator against pandapower."""

import numpy as np
import pandapower
import pandapower.networks
import pytest

from streamid.errors import InputError
from streamid_sim.changes import with_three_phases
from streamid_sim.generated import generate_feeder
from streamid_sim.networks import from_pandapower, load_feeder


@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_mv", "create_kerber_landnetz_kabel_1"])
@pytest.mark.slow
def test_the_power_flow_is_pandapowers_at_other_loads(name):
    net = getattr(pandapower.networks, name)()
    feeder = from_pandapower(net, name)
    factor = np.random.default_rng(0).uniform(0.2, 1.1, len(net.bus))
    net.load["scaling"] *= factor[net.bus.index.get_indexer(net.load.bus)]
    pandapower.runpp(net, calculate_voltage_angles=False, numba=False, tolerance_mva=1e-10)

    voltage, current = feeder.power_flow((feeder.demand * factor)[None], feeder.source_voltage[None])
    result = net.res_bus
    expected = result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    np.testing.assert_allclose(voltage[0] / feeder.nominal_volts, expected, atol=1e-8)
    drawn = -3e-6 * voltage[0] * current[0].conj()
    np.testing.assert_allclose(drawn, result.p_mw + 1j * result.q_mvar, atol=1e-6)


def test_lines_are_in_ohms_and_open_ties_are_absent(case33):
    lines = pandapower.networks.case33bw().line.query("in_service")
    expected = {
        (line.from_bus, line.to_bus): line.r_ohm_per_km + 1j * line.x_ohm_per_km
        for line in lines.itertuples()
    }
    assert case33.lines == pytest.approx(expected)
    assert case33.shunts == {}


def test_a_matpower_case_keeps_its_numbers_and_units(tmp_path):
    (path := tmp_path / "tiny.m").write_text("""function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
  7 3 0   0   0 0 1 1 0 10 1 1.1 0.9;
  3 1 0.9 0.3 0 0 1 1 0 10 1 1.1 0.9;
];
mpc.gen = [
  7 0 0 10 -10 1 10 1 10 0 0 0 0 0 0 0 0 0 0 0 0;
];
mpc.branch = [
  7 3 0.02 0.04 0.001 0 0 0 0 0 1 -360 360;
];
""")
    feeder = load_feeder(str(path))
    assert feeder.buses == ("7", "3")
    assert feeder.lines == pytest.approx({(0, 1): 0.2 + 0.4j})
    assert feeder.shunts == pytest.approx({0: 5e-5j, 1: 5e-5j})
    assert feeder.demand[1] == pytest.approx(3e5 + 1e5j)


def test_a_generated_feeder_is_a_tree_with_what_was_asked_for():
    plain, mixed = generate_feeder(40, 1), generate_feeder(40, 1, unloaded=0.5, cables=0.3)
    assert len(plain.lines) == len(mixed.lines) == 39
    assert (np.count_nonzero(plain.demand), plain.shunts) == (39, {})
    assert np.count_nonzero(mixed.demand) < 30
    assert 0 < len(mixed.shunts) < 40


@pytest.mark.parametrize(
    ("name", "message"), [("case33", "did you mean 'case3"), ("absent.m", "no such file")]
)
def test_an_unknown_network_is_named(name, message):
    with pytest.raises(InputError, match=message):
        load_feeder(name)


def test_the_unbalanced_power_flow_against_pandapower():
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 4, 11.0)
    # Stiff in every sequence, as the simulator's source is.
    pandapower.create_ext_grid(net, 0, s_sc_max_mva=1e9, rx_max=0.1, r0x0_max=0.1, x0x_max=1.0)
    pandapower.create_lines_from_parameters(net, [0, 1, 1], [1, 2, 3], [2.0, 1.0, 3.0], 0.3, 0.35, 0, 1.0)
    pandapower.create_loads(net, [1, 2, 3], [0.6, 0.9, 0.3], [0.2, 0.3, 0.1])
    feeder = with_three_phases(from_pandapower(net, "four"), 0)
    nodes = feeder.by_phase(np.random.default_rng(0).uniform(0.3, 1.7, (4, 3)))
    voltage, _ = nodes.power_flow(nodes.demand[None], nodes.source_voltage[None])

    zero = -1 / feeder.zero_admittance[net.line.from_bus, net.line.to_bus] / net.line.length_km.to_numpy()
    net.line = net.line.assign(r0_ohm_per_km=zero.real, x0_ohm_per_km=zero.imag, c0_nf_per_km=0.0)
    net.load["in_service"] = False
    for bus, power in enumerate(nodes.demand.reshape(4, 3) / 1e6):
        pandapower.create_asymmetric_load(net, bus, *power.real, *power.imag)
    pandapower.runpp_3ph(net, numba=False)
    result = net.res_bus_3ph
    expected = [result[f"vm_{p}_pu"] * np.exp(1j * np.radians(result[f"va_{p}_degree"])) for p in "abc"]
    np.testing.assert_allclose(
        voltage.reshape(4, 3) / feeder.nominal_volts, np.transpose(expected), atol=1e-6
    )
