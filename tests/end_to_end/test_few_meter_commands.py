import json
import tomllib

import numpy as np
import pandapower
import pandapower.networks
import pytest
from opendssdirect import dss

import streamid
from few_meters import TRUE, WRONG, estimate, phasors, town
from streamid.records.opendss.reading import read_case
from streamid_sim.circuits.town import SECTIONS
from streamid_sim.networks import from_pandapower
from streamid_sim.simulation import Simulation
from streamid_sim.switching import Switching
from support import command

pytestmark = pytest.mark.slow

PARTS = [f"{kind}{phase}_{part}" for phase in "abc" for kind in "vi" for part in ("mag", "ang")]


def toml(meters):
    tables = ("[[meter]]\n" + "".join(f'{key} = "{value}"\n' for key, value in own.items()) for own in meters)
    return '[feeder]\nname = "town"\nphases = 3\n\n' + "\n".join(tables)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """With a recording, a configuration, and their estimate against wrong records."""
    folder, simulation = tmp_path_factory.mktemp("town"), town()
    rows = phasors(simulation)[0]
    header = ",".join(["time", "frames", *(f"{name}.{part}" for name in simulation.buses for part in PARTS)])
    table = np.column_stack([rows.time, rows.weight, rows.polar.reshape(len(rows.time), -1)])
    np.savetxt(folder / "day.csv", table, "%.15g", ",", header=header, comments="")
    (folder / "config.toml").write_text(toml(simulation.meter_tables()))
    found = command(
        "streamid", "identify", "day.csv", "-c", "config.toml", "--records", WRONG, "--json", cwd=folder
    )
    (folder / "found.json").write_text(found.stdout)
    return folder


def test_a_recording_says_what_is_confirmed_wrong_and_unseen(site):
    said = " ".join(
        command(
            "streamid", "identify", "day.csv", "-c", "config.toml", "--records", WRONG, cwd=site
        ).stdout.split()
    )
    assert "Section t4 – a4 has" in said
    assert "4 in a wrong sum, 37 unseen" in said
    assert said.endswith("Verdict: good")


def test_meters_that_the_configuration_does_not_list_are_passed_over_by_name(site):
    *listed, other, last = town().meter_tables()
    (site / "fewer.toml").write_text(toml(listed))
    done = command(
        "streamid", "identify", "day.csv", "-c", "fewer.toml", "--records", WRONG, "--json", cwd=site
    )
    assert "Passing over 2 of the 10 meters" in done.stderr
    assert f"{other['name']!r}, {last['name']!r}" in done.stderr
    found = json.loads(done.stdout)
    assert ([meter["name"] for meter in found["meters"]], found["verdict"]) == (
        [meter["name"] for meter in listed],
        "good",
    )


def test_the_report_draws_the_circuit_on_its_own_coordinates(site):
    assert command("streamid", "report", "found.json", cwd=site).returncode == 0
    page = (site / "report.html").read_text()
    figures = json.loads(page.split('type="application/json">')[1].split("</script>")[0])
    traces = {own["name"]: own for own in figures["figures"]["diagram"]["data"]}
    assert {"Unseen", "Confirmed in sum", "In a wrong sum", "Open", "Meter", "Regulator"} <= traces.keys()
    assert (traces["In a wrong sum"]["x"][-2], traces["In a wrong sum"]["y"][-2]) == (5.6, -2.8)
    assert len(traces["Meter"]["x"]) == 7


def test_the_opendss_export_is_the_utilitys_model_with_the_corrections(site):
    assert (
        command("streamid", "export", "found.json", "--to", "opendss", "-o", "new.dss", cwd=site).returncode
        == 0
    )

    def solved(path):
        engine = dss.NewContext()
        engine.Basic.AllowChangeDir(False)
        engine.Commands([f'redirect "{path}"', "set controlmode=off", "solve"])
        engine.Circuit.SetActiveBus("a8")
        engine.Lines.Name("a2")
        return np.array(engine.Bus.Voltages()).view(complex), engine.Loads.Count(), engine.Lines.CMatrix()

    (true, loads, charging), (wrong, *_), ours = map(solved, (TRUE, WRONG, site / "new.dss"))
    assert np.abs(ours[0] - true).max() < 0.1 * np.abs(wrong - true).max()
    assert ours[1:] == (loads, pytest.approx(charging))


def test_an_export_has_the_switches_as_they_are_now(tmp_path):
    moves = Switching(300.2, "close", ("a8", "b6")), Switching(300.6, "open", ("gap", "b2s"))
    (tmp_path / "found.json").write_text(estimate(town(switchings=moves), TRUE).to_json())
    command("streamid", "export", "found.json", "--to", "opendss", "-o", "new.dss", cwd=tmp_path)
    (opened,) = (
        own.name
        for own in read_case(tmp_path / "new.dss", (), None).circuit.branches.values()
        if not own.closed
    )
    assert opened in ("Line.near", "Line.far")


@pytest.mark.parametrize(
    ("to", "name"), [("pandapower", "net.json"), ("matpower", "case.m"), ("csv", "lines.csv")]
)
def test_other_formats_have_the_whole_circuit_and_say_what_they_lack(site, to, name):
    done = command("streamid", "export", "found.json", "--to", to, "-o", name, cwd=site)
    assert (done.returncode, "Left out: the loads" in done.stderr) == (0, True)
    assert "t12x" in (site / name).read_text()


def test_pandapower_records_come_back_corrected(tmp_path):
    true, wrong = pandapower.networks.case33bw(), pandapower.networks.case33bw()
    wrong.line.loc[1:4, "length_km"] *= 1.4
    pandapower.to_json(wrong, str(tmp_path / "wrong.json"))
    simulation = Simulation(from_pandapower(true, "case"), 600)
    rows = next(simulation.means())
    voltage, current = (rows.polar[..., k] * np.exp(1j * rows.polar[..., k + 1]) for k in (0, 2))
    beyond = [simulation.feeder.buses.index(str(bus)) for bus in (*range(5, 18), *range(25, 33))]
    meters = [{"name": "head", "bus": "0", "toward": "1"}, {"name": "recloser", "bus": "5", "toward": "4"}]
    found = streamid.identify(
        rows.time,
        voltage[:, [0, 5]],
        np.column_stack([current[:, 0], current[:, beyond].sum(axis=1)]),
        frames=rows.weight,
        config={"meter": meters, "records": {"file": str(tmp_path / "wrong.json")}},
    )
    assert [(own.from_bus, own.to_bus) for own in found.differences] == [("0", "5")]
    (tmp_path / "found.json").write_text(found.to_json())
    command("streamid", "export", "found.json", "--to", "pandapower", "-o", "new.json", cwd=tmp_path)
    ours = pandapower.from_json(str(tmp_path / "new.json"))
    ohms = [(own.line.r_ohm_per_km * own.line.length_km) for own in (ours, true)]
    assert ohms[0][:5].sum() == pytest.approx(ohms[1][:5].sum(), rel=0.03)
    assert (list(ohms[0][5:]), len(ours.load)) == (list(ohms[1][5:]), len(true.load))


def test_the_plan_foretells_the_sigmas_of_the_estimate(site):
    planned = json.loads(command("streamid", "plan", TRUE, "--json", cwd=site).stdout)["now"]["sections"]
    errors = {(own["from"], own["to"]): own for own in planned}
    for line in (own for own in estimate(town(), TRUE).lines if (own.from_bus, own.to_bus) in SECTIONS):
        own, found = (
            errors[line.from_bus, line.to_bus],
            np.hypot(line.r_sigma, line.x_sigma) / np.hypot(line.r_ohm, line.x_ohm),
        )
        assert own["error_after_a_week"] < own["error_after_a_day"]
        assert 0.5 < found / own["error_after_a_day"] < 2


def test_proposed_meters_can_be_pasted_into_a_configuration(tmp_path):
    said = command("streamid", "plan", TRUE, "--add", 3, cwd=tmp_path).stdout
    tables = said[said.index("[[meter]]") : said.index("With these meters")]
    assert tomllib.loads(tables)["meter"][0]["bus"] == "sub"
    (tmp_path / "config.toml").write_text(tables)
    now = json.loads(command("streamid", "plan", TRUE, "--json", cwd=tmp_path).stdout)["now"]
    assert len(now["sections"]) == 2
    assert f"hold {100 * now['covered']:.0f} %" in said
    assert now["covered"] > 0.1


def test_a_plan_of_nothing_is_refused(tmp_path):
    done = command("streamid", "plan", TRUE, cwd=tmp_path)
    assert (done.returncode, "--add" in done.stderr) == (2, True)
