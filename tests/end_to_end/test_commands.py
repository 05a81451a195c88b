"""The commands, run as a user runs them."""

import json
import re
import socket

import numpy as np
import psutil
import pytest

from support import ROOT, command, fresh_command

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recording")
    done = fresh_command(
        "streamid-sim", "simulate", 10, "-o", "day.csv.gz", "--hours", 12, "--cables", 0.5, cwd=folder
    )
    assert done.returncode == 0, done.stderr
    return folder


def impedances(document):
    return {
        frozenset((line["from"], line["to"])): complex(line["r_ohm"], line["x_ohm"])
        for line in document["lines"]
    }


@pytest.mark.parametrize("options", [[], ["-c", "day.toml"]])
def test_identify_prints_the_simulators_truth_as_json(folder, options):
    done = fresh_command("streamid", "identify", "day.csv.gz", "--json", *options, cwd=folder)
    found, truth = json.loads(done.stdout), json.loads((folder / "day.truth.json").read_text())
    assert (done.returncode, found["format"], found["verdict"], found["events"]) == (0, 1, "good", [])
    assert found["window"] == {"start": "2026-03-16T00:00:00Z", "end": "2026-03-16T12:00:00Z", "samples": 720}
    true = impedances(truth)
    assert impedances(found).keys() == true.keys()
    for line, (ends, ohms) in zip(found["lines"], impedances(found).items(), strict=True):
        assert abs(ohms - true[ends]) < 3 * np.hypot(line["r_sigma"], line["x_sigma"]) < 0.3 * abs(ohms)
    for key in ("row", "col"):
        assert found["admittance"][key] == truth["admittance"][key]


def test_identify_prints_a_table_in_which_names_stay_text(tmp_path):
    names = ["[bold]a[/b]", ":zap:"]
    header = ",".join(f"{bus}.{channel}" for bus in names for channel in ("v_mag", "v_ang", "i_mag", "i_ang"))
    (tmp_path / "one.csv").write_text(f"time,{header}\n0,2400,0,100,0,2380,-0.01,100,3.141593\n")
    done = command("streamid", "identify", tmp_path / "one.csv")
    assert re.search(r"\[bold\]a\[/b\] +:zap: +0\.20\d* ± [\d.]+ +0\.2[34]", done.stdout)
    assert "Verdict: provisional\n  too_few_samples" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["streamid", "run"], "config.toml: cannot be read"),
        (["streamid", "run", "--nonsense"], "No such option"),
        (["streamid", "identify", "absent.csv"], "absent.csv: cannot be read"),
        (["streamid", "identify", "day.toml"], "day.toml: row 1: expected a header"),
        (["streamid", "identify", "day.csv.gz", "-c", ROOT / "config.toml"], "of the configuration: '650'"),
        (["streamid", "identify", "day.csv.gz", "--states", "day.csv.gz"], "this is also an input"),
        (["streamid-sim", "simulate", "10", "-o", "day.csv"], "day.truth.json: it exists already"),
        (["streamid-sim", "simulate", "4", "-o", "absent/day.csv"], "cannot be written"),
        (["streamid-sim", "simulate", "4", "-o", "x.csv", "--switch", "5 opn n0 n1"], "did you mean 'open'"),
        (["streamid-sim", "simulate", "4", "-o", "x.csv", "--fault", "5 silent n9"], "'n9' has no PMU"),
        (["streamid-sim", "replay", "day.csv.gz", "-c", "day.toml", "--speed", "fast"], "--speed: expected"),
    ],
)
def test_a_users_mistake_is_a_message_and_status_2(folder, arguments, message):
    done = command(*arguments, cwd=folder)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_a_port_that_is_taken_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        text = (ROOT / "config.toml").read_text().replace("9464", str(taken.getsockname()[1]))
        (tmp_path / "config.toml").write_text(text)
        done = command("streamid", "run", cwd=tmp_path)
    assert done.returncode == 75
    assert "config.toml: http.listen: cannot listen" in done.stderr


def test_the_demo_ends_with_the_true_lines_and_leaves_nothing_behind(monkeypatch, tmp_path):
    monkeypatch.setenv("DEMO_UNDER_TEST", str(tmp_path))
    done = command("streamid-sim", "demo", "--minutes", 200, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert re.search(r"200 +0\.\d+ % +2 +good", done.stdout)
    assert "line_closed: Switch a8 – b6 closed" in done.stdout
    assert re.search(r"sub +t4 +0\.3[89]\d+ ± [\d.]+ +0\.3903", done.stdout)
    assert "Switch a8 – b6 is open on record, but the data show it closed." in done.stdout
    assert "and 0 were dropped" in done.stdout
    assert re.search(r"status page, while this runs: http://127.0.0.1:\d+/", done.stdout)
    assert re.search(r"t4 – a4(.|\n)*off\s+by\s+3[0-4]", done.stdout)
    assert "The estimate is good" in (tmp_path / "demo-report.html").read_text(encoding="utf-8")
    environments = (process.info["environ"] or {} for process in psutil.process_iter(["environ"]))
    assert sum(env.get("DEMO_UNDER_TEST") == str(tmp_path) for env in environments) == 0


def test_three_phases_with_a_loop_and_a_hidden_bus_through_files(tmp_path):
    options = ["--hours", 24, "--phases", 3, "--loops", 1, "--hidden", "n4", "--steady", 0.84]
    assert command("streamid-sim", "simulate", 10, "-o", "day.csv", *options, cwd=tmp_path).returncode == 0
    found = json.loads(command("streamid", "identify", "day.csv", "--json", cwd=tmp_path).stdout)
    truth = json.loads((tmp_path / "day.truth.json").read_text())
    assert (found["buses"], found["verdict"]) == (truth["buses"], "good")
    assert found["unmetered_load"]
    for key in ("admittance", "admittance_zero", "admittance_phase"):
        assert (found[key]["row"], found[key]["col"]) == (truth[key]["row"], truth[key]["col"])
        ours, true = (np.array([table[key]["g"], table[key]["b"]]) for table in (found, truth))
        assert np.linalg.norm(ours - true) < 0.15 * np.linalg.norm(true)


def test_a_switching_and_a_faulty_sensor_through_files(tmp_path):
    options = ["--class", 0.5, "--spikes", 0.02, "--missing", 0.02, "--fault", "0 reversed n3"]
    options += ["--switch", "500.5 capacitor n5 200"]
    assert (
        command(
            "streamid-sim", "simulate", 10, "-o", "day.csv", "--hours", 9, *options, cwd=tmp_path
        ).returncode
        == 0
    )
    shown = " ".join(command("streamid", "identify", "day.csv", cwd=tmp_path).stdout.split())
    assert "sensor_fault: Bus n3: Its current transformer seems reversed" in shown
    assert re.search(r"08:20 shunt_changed: The shunt at bus n5 stepped by \+2[01]\d kvar", shown)
    assert re.search(r"Samples left out: \d+ bad data, \d+ incomplete", shown)


def test_a_method_and_a_wrong_record_from_the_command_line(folder):
    line = json.loads((folder / "day.truth.json").read_text())["lines"][0]
    record = f'[[prior.line]]\nfrom = "{line["from"]}"\nto = "{line["to"]}"\nr_ohm = 50\nx_ohm = 50\n'
    (folder / "records.toml").write_text(record)
    done = command("streamid", "identify", "day.csv.gz", "-c", "records.toml", "--solver", "admm", cwd=folder)
    assert "Method map, solver admm, on the CPU: stopped after" in done.stdout
    assert f"Note: prior.line {line['from']} – {line['to']} has 50 + j50 Ω, but the data give" in done.stdout


def test_a_method_that_the_data_cannot_support_exits_with_2(tmp_path):
    command("streamid-sim", "simulate", 10, "-o", "short.csv", "--hours", 0.1, cwd=tmp_path)
    done = command("streamid", "identify", "short.csv", "--method", "tls", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert "too few samples for TLS" in done.stderr
