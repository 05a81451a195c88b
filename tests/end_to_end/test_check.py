"""`streamid check`, beside a running daemon."""

import threading
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest

from daemon_support import FEEDER, settings
from streamid_sim.files import write_config
from streamid_sim.messages import Format
from streamid_sim.replay import replay
from streamid_sim.simulation import Simulation
from streamid_sim.testbed import free_ports, running_testbed
from support import command

pytestmark = pytest.mark.slow


@contextmanager
def live_feed(config):
    (minute,), done = Simulation(FEEDER, 1).frames(), threading.Event()
    now = replace(minute, time=minute.time - minute.time[0] + round(time.time()))
    feed = threading.Thread(
        target=lambda: any(done.is_set() for _ in replay([now], config, 1, Format.SINGLE))
    )
    feed.start()
    try:
        yield
    finally:
        done.set()
        feed.join()


def test_each_pmu_is_listed_and_the_daemon_is_not_disturbed(start_broker, tmp_path):
    with running_testbed(settings(), start_broker) as testbed, live_feed(testbed.config):
        right = command("streamid", "check", "-c", testbed.config_path, "--seconds", 1)
        tables = settings() | {"mqtt": {"port": testbed.config.mqtt.port}}
        tables["bus"][0]["name"] = "[red]renamed"
        write_config(tmp_path / "config.toml", tables)
        wrong = command("streamid", "check", "--seconds", 1, cwd=tmp_path)
        assert testbed.monitor.metrics()["subscriptions_total"] == 1
    rows = [line.split() for line in right.stdout.splitlines() if line.strip().endswith("ok")]
    assert (right.returncode, [(row[0], row[2]) for row in rows]) == (
        0,
        [(bus, "50.0") for bus in FEEDER.buses],
    )
    assert wrong.returncode == 1
    assert all(
        text in wrong.stdout for text in ("[red]renamed", "no frames", f"/{FEEDER.buses[0]}' (unknown_bus)")
    )
    assert not (tmp_path / "state").exists()


def test_a_broker_that_is_not_there_is_named(tmp_path):
    (port,) = free_ports(1)
    write_config(tmp_path / "config.toml", settings() | {"mqtt": {"port": port}})
    done = command("streamid", "check", cwd=tmp_path)
    assert (done.returncode, f"Cannot connect to the MQTT broker at 127.0.0.1:{port}" in done.stdout) == (
        1,
        True,
    )
