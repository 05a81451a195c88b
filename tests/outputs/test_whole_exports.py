"""Whole feeders in other tools, in the metrics and on the page."""

import csv
import json
import re

import numpy as np
import pandapower
import pytest
from pandapower.converter.matpower import from_mpc
from typer.testing import CliRunner

from streamid.cli import app
from streamid.config.schema import Config
from streamid.ingest.inbox import Inbox
from streamid.outputs.metrics import Activity, families
from streamid.outputs.page.figures import figures
from streamid.outputs.page.sources import status_of
from streamid.pipeline import Pipeline
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation
from streamid_sim.circuits.trials import identified, voltage_error
from support import config_for
from whole_feeders import FOLDER, ridgeway, ridgeway_day


def export(estimate, to, path):
    (source := path.with_name("estimate.json")).write_text(estimate.to_json(), encoding="utf-8")
    arguments = ["export", str(source), "--to", to, "-o", str(path)]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0
    return result.stderr


@pytest.mark.slow
def test_opendss_gives_the_true_voltages_in_hours_that_the_estimate_never_saw(tmp_path):
    estimate, simulation = ridgeway_day()
    warnings = export(estimate, "opendss", path := tmp_path / "model.dss")
    assert not warnings
    assert voltage_error(path, "station", simulation, instants=4) < 1e-4
    assert identified(ridgeway(), records={"file": str(path)}).differences == ()


@pytest.mark.parametrize(
    ("path", "hidden", "old", "new"),
    [
        (FOLDER / "delta.dss", ("grid",), "", ""),
        (RIDGEWAY, (), "xhl=5.5", "xhl=5.5 leadlag=lead"),
        (RIDGEWAY, (), "[school works]", "[school works.2.3.1]"),
    ],
    ids=["open delta", "a winding that leads", "five hours"],
)
@pytest.mark.slow
def test_each_winding_reaches_opendss(path, hidden, old, new, tmp_path):
    (circuit := tmp_path / "circuit.dss").write_text(path.read_text().replace(old, new))
    simulation = CircuitSimulation(circuit, 330, hidden=hidden, held_from=300)
    export(estimate := identified(simulation, slice(300)), "opendss", script := tmp_path / "model.dss")
    assert voltage_error(script, estimate.sources[0], simulation, instants=2) < 5e-4


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("to", "name", "load"),
    [("pandapower", "net.json", pandapower.from_json), ("matpower", "case.mat", from_mpc)],
)
@pytest.mark.slow
def test_a_balanced_model_has_the_ratios_and_says_what_it_leaves_out(to, name, load, tmp_path):
    estimate = ridgeway_day()[0]
    said = export(estimate, to, path := tmp_path / name)
    assert re.search("Left out: the phases, of .*mill – brook", said)
    assert "Left out: the matrices" in said
    net, works = load(str(path)), estimate.buses.index("works")
    pandapower.create_load(net, net.bus.index[works], 0.3)
    pandapower.runpp(net, numba=False)
    found = (net.res_bus.vm_pu * net.bus.vn_kv * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    by_end = {own.to_bus: own for own in estimate.elements}
    hill, raised, school = (found[estimate.buses.index(bus)] for bus in ("hill", "hill_r", "school"))
    assert raised / hill == pytest.approx(np.mean(by_end["hill_r"].ratio), abs=2e-4)
    drop = (0.011 + 0.055j) * 0.48**2 / 0.75 * np.conj(0.3 / found[works])
    assert found[works] + drop == pytest.approx(school * 0.48 / 12.47 * np.exp(-1j * np.pi / 6), rel=2e-4)


def test_the_csv_has_each_elements_kind_and_phases(tmp_path):
    said = export(ridgeway_day()[0], "csv", path := tmp_path / "lines.csv")
    assert "Left out: the matrices" in said
    assert "Left out: the phases" not in said
    rows = {row["to"]: row for row in csv.DictReader(path.read_text().splitlines())}
    assert (rows["orchard"]["phases"], rows["works"]["element"]) == ("c", "transformer")


def test_an_element_whose_matrix_lacks_a_phase_is_named(tmp_path):
    document = json.loads(ridgeway_day()[0].to_json())
    document["elements"][0]["r_matrix_ohm"].pop()
    (source := tmp_path / "estimate.json").write_text(json.dumps(document))
    result = CliRunner().invoke(app, ["export", str(source), "--to", "opendss", "-o", str(tmp_path / "out")])
    assert "`elements`: station – mill needs" in str(result.exception)


def test_the_taps_are_in_a_metric():
    (estimate, simulation), config = ridgeway_day(), config_for(2)
    metrics = families(Inbox(config), Pipeline(config), Activity(estimate=estimate), config.bus_names)
    samples = next(own.samples for own in metrics if own.name == "streamid_regulator_ratio")
    true = {("hill", "hill_r", own.phases): own.tap for own in simulation.solved.branches if own.tap}
    assert {tuple(own.labels.values()): own.value for own in samples} == pytest.approx(true, abs=1e-4)


def test_the_diagram_tells_phases_and_kinds_apart_and_doubts_nothing():
    estimate, simulation = ridgeway_day()
    traces = {
        own["name"]: own for own in figures(status_of([estimate], Config()))["figures"]["diagram"]["data"]
    }
    assert traces.keys() >= {"Phase b", "Phase c", "Phases ac", "Idle spur", "Switch", "Transformer"}
    assert "Doubtful" not in traces
    taps = " ".join(f"{round((own.tap - 1) / 0.00625):+d}" for own in simulation.solved.branches if own.tap)
    assert f"taps {taps}" in traces["Regulator"]["hovertext"][0]
