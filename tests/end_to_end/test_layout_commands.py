"""`streamid-sim` makes any layout of meters on an OpenDSS circuit, and `streamid` takes what it makes."""

import json
import tomllib

import numpy as np
import pytest

from daemon_support import settled, total
from streamid_sim.testbed import running_testbed
from support import codes, command

pytestmark = pytest.mark.slow

SITE = """
[feeder]
name = "north"
phases = 3

[[meter]]
name = "recloser 7"
bus = "Station"
toward = "mill"

[[meter]]
name = "recloser 8"
bus = "mill"
toward = "station"
"""


def simulate(folder, *options):
    return command("streamid-sim", "simulate", "ridgeway", "-o", "day.csv", *options, cwd=folder)


def written(folder):
    return tomllib.loads((folder / "day.toml").read_text())


def test_the_meters_of_a_configuration_find_an_error_that_was_planted(tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    done = simulate(tmp_path, "--hours", 8, "-c", "site.toml", "--class", 0.5, "--wrong-line", "Mill 1.4")
    assert (done.returncode, done.stderr.split()[-1]) == (0, "day.records.dss")
    for options in (["-c", "day.toml"], ["-c", "site.toml", "--records", "day.records.dss"]):
        found = json.loads(
            command("streamid", "identify", "day.csv", "--json", *options, cwd=tmp_path).stdout
        )
        (difference,) = found["differences"]
        assert (found["verdict"], difference["from"], difference["to"]) == ("good", "Station", "mill")
        assert difference["off_by"] == pytest.approx(0.4, abs=0.02)


def test_each_kind_of_meter_can_be_named_or_drawn(tmp_path):
    named = ["--meter", "ridge", "--meter", "square toward market", "--meter", "school voltage"]
    assert simulate(tmp_path, "--hours", 0.1, *named, "--line-meters", 3).returncode == 0
    places = [(own["bus"], own.get("toward")) for own in written(tmp_path)["meter"]]
    assert [own["name"] for own in written(tmp_path)["bus"]] == ["ridge"]
    assert (len(places), places[0], places[-2:]) == (
        5,
        ("station", "mill"),
        [("square", "market"), ("school", None)],
    )
    assert "records" not in written(tmp_path)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--meter", "mill station"], "expected 'BUS', 'BUS toward OTHER' or 'BUS voltage'"),
        (["--meter", "mill", "--meter", "nowhere"], "'nowhere'"),
        (["--meter", "mill", "--meter", "mill toward nowhere"], "nowhere"),
        (["--line-meters", 500], "room for 2 to"),
        (["--wrong-line", "mil 2"], "did you mean 'mill'"),
        (["--wrong-line", "mill -2"], "a factor above zero"),
        (["--poor-clocks", 0.5], "give --clocks"),
        (["-c", "day.toml", "--force"], "would be overwritten"),
    ],
)
def test_a_fault_in_the_options_is_named_and_nothing_is_written(tmp_path, options, said):
    done = simulate(tmp_path, "--hours", 0.1, *options)
    assert (done.returncode, [*tmp_path.iterdir()]) == (2, [])
    assert said in " ".join(done.stderr.split())


def test_the_daemon_takes_a_mix_of_meters_with_own_clocks_gaps_and_wrong_records(tmp_path, start_mosquitto):
    layout = ["--metered", 0.7, "--meter", "square toward market", "--wrong-lengths", 0.2]
    flaws = ["--class", 0.5, "--clocks", 0.01, 0.005, "--poor-clocks", 0.34, "--gaps", 0.02]
    # One frame a second, with the noise that makes a minute as exact as the paper's.
    timing = ["--hours", 10, "--frames-per-second", 1, "--noise", 1.4e-5]
    assert simulate(tmp_path, *layout, *flaws, *timing).returncode == 0
    settings = written(tmp_path) | {"records": {"file": str(tmp_path / "day.records.dss")}}
    with running_testbed(settings, start_mosquitto) as testbed:
        done = command(
            "streamid-sim", "replay", tmp_path / "day.csv", "-c", testbed.config_path, "--speed", "max"
        )
        assert done.returncode == 0, done.stderr
        found, counted = settled(testbed), testbed.monitor.metrics()
    assert (found.verdict, codes(found), total(counted, "frames_dropped_total")) == ("good", set(), 0)
    assert found.window.samples > 560
    assert sum(note.code == "own_clock" for note in found.notes) == 4
    truth = {
        (own["from"], own["to"]): own
        for own in json.loads((tmp_path / "day.truth.json").read_text())["elements"]
    }
    measured = [own for own in found.elements if (own.kind, own.standing) == ("line", "measured")]
    errors = [
        np.linalg.norm(np.subtract(own.x_matrix_ohm, true)) / np.linalg.norm(true)
        for own in measured
        for true in [truth[own.from_bus, own.to_bus]["x_matrix_ohm"]]
    ]
    assert len(errors) > 3
    assert np.median(errors) < 0.04


def test_a_live_simulation_has_the_meters_of_the_configuration(start_broker):
    with running_testbed(tomllib.loads(SITE) | {"estimator": {"every_minutes": 1}}, start_broker) as testbed:
        options = ["--speed", "max", "--hours", 0.2, "--class", 0.5]
        done = command("streamid-sim", "replay", "ridgeway", "-c", testbed.config_path, *options)
        assert done.returncode == 0, done.stderr
        assert testbed.monitor.metrics()["frames_total"] == 2 * 720 * 50
        assert [(own.name, own.toward) for own in settled(testbed).meters] == [
            ("recloser 7", "mill"),
            ("recloser 8", "station"),
        ]
