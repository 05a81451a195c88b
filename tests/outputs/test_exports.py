"""Each export is loaded by its own tool, and its power flow held against pandapower's of the truth."""

import csv
import json

import msgspec
import numpy as np
import opendssdirect
import pandapower
import pandapower.networks
import pytest
from pandapower.converter.matpower import from_mpc
from typer.testing import CliRunner

from streamid.cli import app
from streamid.errors import InputError
from streamid.estimate import Estimate
from streamid.estimation.propose.recorded import placed
from streamid.outputs.exports.opendss import bus_names
from streamid.records.loading import with_records
from streamid_sim.changes import with_sources, with_three_phases
from streamid_sim.generated import generate_feeder
from streamid_sim.networks import from_pandapower
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import AWKWARD_NAMES, config_for, renamed

NAMES = (*AWKWARD_NAMES, "x", "X", "@a ! b // c", "NaN", "a,b")


@pytest.fixture(scope="module")
def truth():
    net = pandapower.networks.case33bw()
    pandapower.create_shunt(net, 17, q_mvar=-0.3)
    pandapower.create_shunt(net, 24, q_mvar=0.2, p_mw=0.02)
    pandapower.runpp(net, numba=False)
    return net


@pytest.fixture(scope="module")
def day(truth):
    return Trial.of(Simulation(renamed(from_pandapower(truth, "case"), NAMES), 1440)).estimate


@pytest.fixture(scope="module")
def plain(truth):
    return Trial.of(Simulation(from_pandapower(truth, "case"), 1440)).estimate


def export(estimate, to, path):
    text = estimate if isinstance(estimate, str) else estimate.to_json()
    (source := path.with_name("estimate.json")).write_text(text, encoding="utf-8")
    result = CliRunner().invoke(
        app, ["export", str(source), "--to", to, "-o", str(path)], catch_exceptions=False
    )
    assert result.exit_code == 0
    return result.stderr


def assert_true_voltages(voltages, truth):
    expected = truth.res_bus.vm_pu * np.exp(1j * np.radians(truth.res_bus.va_degree))
    assert np.abs(np.asarray(voltages) - expected.to_numpy()).max() < 1e-4


def assert_true_flow(net, truth):
    pandapower.create_loads(
        net, net.bus.index[truth.load.bus], truth.load.p_mw.values, truth.load.q_mvar.values
    )
    pandapower.runpp(net, numba=False)
    assert_true_voltages(net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree)), truth)


@pytest.mark.slow
def test_pandapower_gives_the_true_voltages(day, truth, tmp_path):
    warnings = export(day, "pandapower", path := tmp_path / "net.json")
    assert not warnings
    net = pandapower.from_json(str(path))
    assert tuple(net.bus.name) == day.buses
    assert net.streamid["verdict"] == "good"
    assert_true_flow(net, truth)


@pytest.mark.slow
def test_names_that_are_numbers_stay_text_in_pandapower(plain, tmp_path):
    export(plain, "pandapower", path := tmp_path / "net.json")
    assert tuple(pandapower.from_json(str(path)).bus.name) == plain.buses


@pytest.mark.parametrize("name", ["1 case.m", "case.mat"])
def test_matpower_gives_the_true_voltages_and_keeps_the_names(day, plain, truth, tmp_path, name):
    export(plain, "matpower", path := tmp_path / name)
    assert_true_flow(from_mpc(str(path)), truth)
    export(day, "matpower", path)
    seen = placed(with_records(config_for(day.buses), path).records.baseline, day.buses).lines()
    for line in day.lines:
        ends = tuple(sorted(map(day.buses.index, (line.from_bus, line.to_bus))))
        assert seen[ends].ohms[ends[1]] == pytest.approx(complex(line.r_ohm, line.x_ohm), rel=1e-12)


def test_opendss_gives_the_true_voltages(day, truth, tmp_path):
    export(day, "opendss", path := tmp_path / "feeder.dss")
    dss, names = opendssdirect.NewContext(), bus_names(day.buses)
    dss(f'Redirect "{path}"')
    assert sorted(dss.Circuit.AllBusNames()) == sorted(name.lower() for name in names)
    assert names[:3] == ["<b>A&B</b>", "=1+1", "Süd%2e1"]
    for k, load in truth.load.iterrows():
        power = f"kw={1000 * load.p_mw} kvar={1000 * load.q_mvar}"
        dss(f'New Load.l{k} bus1="{names[load.bus]}" kv=12.66 {power} vminpu=0.5')
    dss("Set tolerance=1e-9 maxiterations=100\nSolve")
    voltages = []
    for name in names:
        dss.Circuit.SetActiveBus(name)
        voltages.append(complex(*dss.Bus.PuVoltage()[:2]))
    assert_true_voltages(voltages, truth)


@pytest.mark.slow
def test_three_phases_and_two_sources_reach_every_tool(tmp_path):
    feeder = with_three_phases(with_sources(generate_feeder(8, 0), 2), 0)
    simulation = Simulation(feeder, 200, frames_per_second=60)
    sources = {"source": [feeder.buses[bus] for bus in feeder.sources]}
    found = Trial.of(simulation, feeder=simulation.settings()["feeder"] | sources).estimate
    zero = found.lines[0].zero.r_ohm
    for to in ("pandapower", "opendss", "csv"):
        export(found, to, tmp_path / to)
    net, dss = pandapower.from_json(str(tmp_path / "pandapower")), opendssdirect.NewContext()
    assert (len(net.ext_grid), net.f_hz, net.line.r0_ohm_per_km[0]) == (2, 60, pytest.approx(zero))
    dss(f'Redirect "{tmp_path / "opendss"}"')
    dss.Lines.First()
    assert (dss.Vsources.Count(), dss.Solution.Frequency(), dss.Lines.R0()) == (2, 60, pytest.approx(zero))
    assert float(next(csv.DictReader((tmp_path / "csv").read_text().splitlines()))["r0_ohm"]) == zero


def test_no_cell_of_the_csv_is_a_formula(day, tmp_path):
    export(day, "csv", path := tmp_path / "lines.csv")
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {"'=1+1", "'@a ! b // c"} < {row["to"] for row in rows}
    lines = [
        (r["from"].lstrip("'"), r["to"].lstrip("'"), float(r["x_ohm"])) for r in rows if r["kind"] == "line"
    ]
    assert lines == [(line.from_bus, line.to_bus, line.x_ohm) for line in day.lines]
    assert [float(r["b_siemens"]) for r in rows if r["kind"] == "shunt"] == [s.b_siemens for s in day.shunts]


LEAST = {
    "format": 1,
    "nominal_kv": 4.16,
    "verdict": "poor_fit",
    "reasons": [{"code": "model_mismatch", "message": "At bus\nNew Load.x"}],
    "buses": ["650", "632"],
    "admittance": {"row": [0, 0, 1, 1], "col": [0, 1, 0, 1], "g": [1, -1, -1, 1], "b": [-2, 2, 2, -2]},
    "lines": [{"from": "650", "to": "632", "r_ohm": 0.2, "x_ohm": 0.4}],
}


@pytest.mark.parametrize("to", ["pandapower", "matpower", "opendss", "csv"])
def test_a_verdict_that_is_not_good_is_said_and_travels_with_the_file(tmp_path, to):
    assert "Verdict: poor_fit" in export(json.dumps(LEAST), to, path := tmp_path / "out")
    assert "poor_fit" in path.read_text()
    assert "\nNew Load" not in path.read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "of format 2"),
        ({"buses": ["650", "x"]}, "`buses` lacks '632'"),
        ({"buses": "650"}, r"not an estimate.*\$\.buses"),
        ({"nominal_kv": 0}, "nominal_kv above 0"),
        ({"admittance": LEAST["admittance"] | {"row": [0, 0, 1, 2]}}, "indexed by `buses`"),
    ],
)
def test_a_faulty_estimate_is_named_and_writes_nothing(tmp_path, change, message):
    with pytest.raises(InputError, match=f"estimate.json: .*{message}"):
        export(json.dumps(LEAST | change), "csv", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_estimate_is_never_overwritten(tmp_path):
    with pytest.raises(InputError, match="also an input"):
        export(json.dumps(LEAST), "csv", tmp_path / "estimate.json")


@pytest.mark.parametrize("end", ["2026-03-17T05:30:00+05:30", "2026-03-17T00:00:00"])
def test_times_in_another_zone_or_in_none_are_shown_in_utc(plain, tmp_path, end):
    event = {"id": "1", "kind": "bus_back", "time": end, "detected": end, "message": ""}
    document = json.loads(plain.to_json()) | {"events": [event]}
    document["window"]["end"] = end
    export(text := json.dumps(document), "opendss", path := tmp_path / "feeder.dss")
    assert "up to 2026-03-17 00:00 UTC" in path.read_text()
    assert msgspec.json.decode(text, type=Estimate).to_json().count('"2026-03-17T00:00:00Z"') == 3
