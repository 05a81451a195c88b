"""Transformers and poor clocks through the real daemon."""

import pytest

import campus
from daemon_support import settled
from streamid_sim.testbed import running_testbed
from support import command

pytestmark = pytest.mark.slow


def test_a_replay_gives_the_transformers(start_broker, tmp_path):
    campus.write_recording(path := tmp_path / "day.csv", *campus.recording())
    settings = {
        "feeder": {"name": "campus", "phases": 3, "frames_per_second": 1 / 60},
        "bus": [{"name": name} for name in campus.BUSES],
        "records": campus.wrong_records(tmp_path),
        "estimator": {"every_minutes": 119},
    }
    with running_testbed(settings, start_broker) as testbed:
        done = command("streamid-sim", "replay", path, "-c", testbed.config_path, "--speed", "max")
        assert done.returncode == 0, done.stderr
        estimate = settled(testbed)
    assert estimate.window.samples > 700
    campus.assert_transformers_are_right(estimate)
