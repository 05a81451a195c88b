import os
import pickle
from pathlib import Path

import numpy as np
import pandapower
import pytest
from scipy.io import savemat

import streamid
from streamid.config.loading import load_config, parse_config
from streamid.errors import InputError
from streamid.estimation.propose.recorded import placed
from streamid.records.loading import with_records
from streamid_sim.networks import load_feeder
from streamid_sim.scoring import true_lines
from streamid_sim.simulation import Simulation
from support import config_for, phasors

BUS = "1 3 0 0 0 0 1 1 0 10 1 1.1 0.9;\n2 1 0 0 0 0 1 1 0 10 1 1.1 0.9;\n7 1 0 0 0 0 1 1 0 10 1 1.1 0.9;"
BRANCH = "1 2 0.01 0.02 0 0 0 0 0 0 1;\n2 7 0.03 0.01 0 0 0 0 0 0 1;\n1 7 0.05 0.05 0 0 0 0 0 0 0;"
CASE = f"""function mpc = north
% Süd's case; mpc.baseMVA = 5;
mpc.baseMVA = 10;
mpc.bus = [ % number, type
{BUS}
];
mpc.branch = [
{BRANCH}
];
mpc.bus_name = {{'Süd'; 'it''s 5% }}'; "c"}};
"""
NAMES = ["Süd", "it's 5% }", "c"]
EXPECTED = {(0, 1): (0.1 + 0.2j, True), (1, 2): (0.3 + 0.1j, True), (0, 2): (0.5 + 0.5j, False)}
FROM_OHMS = """Vbase = mpc.bus(1, BASE_KV) * 1e3;      %% in Volts
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def lines(path, config):
    seen = placed(with_records(config, path).records.baseline, config.bus_names).lines()
    return {ends: (pytest.approx(own.ohms[ends[1]]), own.in_service) for ends, own in seen.items()}


def saved(tmp_path, content, name="north.m"):
    (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize(
    "content",
    [
        CASE,
        CASE.replace("\n", "\r\n").encode("utf-16"),
        CASE.encode("cp1250"),
        CASE.replace(BUS, BUS.replace("\n", " ").replace(" 0 ", ", 0, ")),
        CASE.replace(BRANCH, BRANCH.replace(";", "").replace(" 0 0 0 0 0 0", " ... more\n 0 0 0 0 0 0")),
        CASE + "%{\nmpc.baseMVA = 1;\n%}\n",
        CASE.replace(BRANCH, BRANCH.replace("0.0", "0.")) + FROM_OHMS,
        CASE.replace("= 10;", "= 30/3;")
        .replace(" 10 1 ", " 20/sqrt(4) 1 ")
        .replace("0.03", "(1 + 2) * 1e-2"),
        CASE.replace("0.01 0.02", "0.03 - 0.02 +0.02").replace("0.05 0.05", "-2^2/-80, 2^-1/10"),
        CASE.replace(BRANCH, BRANCH.replace("0.0", "0.")) + "mpc.branch(:, 3:4) /= 10;",
        CASE.replace(BRANCH, BRANCH.replace("0.0", "0."))
        + "z = 10, b = mpc.branch; b(1:end, [3 4]) = b(:, [3 4]) ./ z;\nmpc.branch = b;\nend",
        CASE.replace("0 0 0 0 0 0 0;", "0 0 0 0 0 0 1;")
        + "mpc.gencost = zeros(2, 7); mpc.branch(3, BR_STATUS) = 0;",
        CASE + "return\nmpc.baseMVA = 1;",
    ],
)
def test_each_way_of_writing_a_case_gives_the_same_lines(tmp_path, content):
    assert lines(saved(tmp_path, content), config_for(NAMES)) == EXPECTED


def test_a_mat_file_does_too(tmp_path):
    bus, branch = (np.array([row.split() for row in text.split(";")[:-1]], float) for text in (BUS, BRANCH))
    savemat(path := tmp_path / "north.MAT", {"mpc": {"baseMVA": 10, "bus": bus, "branch": branch}})
    assert lines(path, config_for(["1", "2", "7"])) == EXPECTED


@pytest.mark.parametrize("has_source", [True, False])
@pytest.mark.slow
def test_pandapower_with_its_switches_and_parallel_lines(tmp_path, has_source):
    net = pandapower.create_empty_network(sn_mva=7)
    a, b, c, bar = pandapower.create_buses(net, 4, 10, index=[5, 3, 9, 4], name=[*NAMES, None])
    if has_source:
        pandapower.create_ext_grid(net, a)
    pandapower.create_switch(net, b, bar, "b")
    for ends, km, r, x, count in (
        ((a, b), 2, 0.1, 0.2, 2),
        ((bar, c), 1, 0.3, 0.1, 1),
        ((a, c), 5, 0.1, 0.1, 1),
    ):
        last = pandapower.create_line_from_parameters(net, *ends, km, r, x, 200, 1, parallel=count)
    pandapower.create_switch(net, c, last, "l", closed=False)
    path = saved(tmp_path, pandapower.to_json(net).encode("utf-8-sig"), "net.json")
    assert lines(path, config_for(NAMES)) == lines(path, config_for(["5", "3", "9"])) == EXPECTED


def test_pandapower_with_buses_that_are_cut_off_or_out_of_service(tmp_path):
    net = pandapower.create_empty_network()
    _, a, dead, b = pandapower.create_buses(net, 4, 10, name=["alone", "a", "dead", "b"])
    pandapower.create_ext_grid(net, a)
    for ends, r in (((a, dead), 0.1), ((a, b), 0.3)):
        pandapower.create_line_from_parameters(net, *ends, 1, r, 0.2, 0, 1)
    net.bus.loc[dead, "in_service"] = False
    found = lines(
        saved(tmp_path, pandapower.to_json(net), "net.json"), config_for(["a", "b", "dead", "alone"])
    )
    assert found == {(0, 1): (0.3 + 0.2j, True), (0, 2): (0.1 + 0.2j, False)}


def test_a_bus_may_have_another_name_on_record_or_none(tmp_path, caplog):
    buses = [{"name": "a", "on_record": 1}, {"name": "b", "on_record": "2"}, {"name": "new"}]
    assert lines(saved(tmp_path, CASE), parse_config({"bus": buses}, "test")) == {(0, 1): EXPECTED[0, 1]}
    assert "it has no bus 'new'" in caplog.text


def test_the_file_is_relative_to_the_configuration(tmp_path):
    saved(tmp_path, CASE)
    config = load_config(saved(tmp_path, '[records]\nfile = "north.m"', "site.toml")).among(NAMES)
    assert lines(None, config) == EXPECTED


def test_the_papers_case_is_read_as_pandapower_reads_it(paper_feeder):
    config = config_for(paper_feeder.buses)
    found = lines(Path(os.environ["STREAMID_TEST_DATA"], "case_ieee123.m"), config)
    by_names = {frozenset(config.bus_names[bus] for bus in ends): own[0] for ends, own in found.items()}
    assert by_names == true_lines(paper_feeder)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xml", CASE, "expected a pandapower network"),
        ("a.m", "", "it has no mpc.baseMVA"),
        ("a.m", CASE.replace("0.03", "r23"), "row 11: expected plain numbers"),
        ("a.m", CASE.replace("0.03", "0,03"), "row 11: 12 numbers, after 11"),
        ("a.m", CASE.replace("2 7 0.03", "2 8 0.03"), "mpc.branch, row 2: there is no bus 8"),
        ("a.m", CASE.replace("0.03", "NaN"), "each R and X a finite number"),
        ("a.m", CASE + "mpc.branch(2, :) = [];", "row 15: the case has code that is not understood"),
        ("a.m", CASE + "for k = 1:3, mpc.branch(k, 3) = 1; end", "'for k = 1:3"),
        ("a.m", CASE + "if 0\n mpc.baseMVA = 1;\nend", "row 15: the case has code that is not understood"),
        ("a.m", CASE + "mpc = scale_load(2, mpc);", "row 15: the case has code that is not understood"),
        ("a.m", CASE + "eval('mpc.baseMVA = 1');", "row 15: the case has code that is not understood"),
        ("a.m", CASE + "to_per_unit", "row 15: the case has code that is not understood"),
        ("a.m", CASE + "mpc.('baseMVA') = 1;", "row 15: the case has code that is not understood"),
        (
            "a.m",
            CASE + "mpc.version = '2', mpc.branch = mpc.branch * mpc.branch;",
            "row 15: the case has code that is not understood",
        ),
        ("a.m", CASE + "mpc.branch(:, 14) = 1;", "row 15: the case has code that is not understood"),
        ("a.m", CASE + f"mpc.baseMVA = {'(' * 5000}1{')' * 5000};", "nested too deeply"),
        ("a.m", CASE.replace(" 0 10 ", " 0 0 "), "no base voltage; set feeder.nominal_kv"),
        ("a.m", CASE.replace("Süd", "x").replace('"c"', '"y"'), "it has no bus 'Süd', 'c'"),
        ("a.mat", CASE, "not a .mat file"),
        ("a.json", "{}", "not a network that pandapower can read"),
        ("a.json", "[1,", "not a network that pandapower can read"),
    ],
)
def test_a_fault_names_the_file_and_the_cause(tmp_path, name, content, message):
    with pytest.raises(InputError) as caught:
        lines(path := saved(tmp_path, content, name), config_for(NAMES))
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)


def test_the_simulator_reads_a_case_in_ohms_and_kilowatts_as_the_records_do(tmp_path):
    ohms = BRANCH.replace("0.0", "0.").replace(";", " -360 360;")
    text = CASE.replace(BRANCH, ohms).replace("7 1 0 0", "7 1 900 300")
    path = saved(tmp_path, text + f"mpc.gen = [1 0 0 9 -9 1 100 1 9{' 0' * 12}];\n" + FROM_OHMS)
    feeder = load_feeder(str(path))
    assert true_lines(feeder) == pytest.approx({frozenset("12"): 0.1 + 0.2j, frozenset("27"): 0.3 + 0.1j})
    assert 3 * feeder.demand.sum() == pytest.approx(9e5 + 3e5j)
    assert with_records(config_for(NAMES), path).records.baseline.loads[0].power == pytest.approx(9e5 + 3e5j)


def test_an_impedance_of_zero_on_record_is_reported_as_zero(tmp_path):
    gen = f"mpc.gen = [1 0 0 9 -9 1 100 1 9{' 0' * 12}];"
    text = (
        CASE.replace(BRANCH, BRANCH.replace(";", " -360 360;")).replace(
            " 1 0 0 0 0 1 1 ", " 1 1 0.3 0 0 1 1 "
        )
        + gen
    )
    simulation = Simulation(load_feeder(str(saved(tmp_path, text))), 300)
    path = saved(tmp_path, text.replace("0.03 0.01", "0 0"), "zero.m")
    rows = next(simulation.means())
    settings = {
        "frames": rows.weight,
        "buses": simulation.feeder.buses,
        "config": {"records": {"file": str(path)}},
    }
    (wrong,) = streamid.identify(rows.time, *phasors(rows), **settings).differences
    assert (wrong.recorded.r_ohm, wrong.recorded.x_ohm) == (0, 0)
    assert "has 0 + j0 Ω on record" in wrong.message


@pytest.mark.slow
@pytest.mark.parametrize("name", ["north.m", "north.json", "north.dss"])
def test_every_kind_of_records_can_be_sent_to_the_solvers_process(tmp_path, name):
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 2, 10, name=["Süd", "c"])
    pandapower.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.2, 0, 1)
    script = "New Circuit.north bus1=Süd basekv=10\nNew Line.first bus1=Süd bus2=c\n"
    content = {"north.m": CASE, "north.json": pandapower.to_json(net), "north.dss": script}[name]
    config = with_records(config_for(["Süd", "c"]), saved(tmp_path, content, name))
    assert pickle.loads(pickle.dumps(config)).records.baseline.places == config.records.baseline.places != {}
