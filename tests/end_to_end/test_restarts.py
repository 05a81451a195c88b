"""The real daemon through stops, kills and a failing disk, behind real Mosquitto."""

import signal
import sqlite3
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import psutil
import pytest

from daemon_support import (
    FEEDER,
    has_ended,
    listener,
    publish,
    send,
    settings,
    settled,
    solver_of,
    total,
    wait_for_metric,
    wait_for_state,
)
from streamid_sim.files import write_config, write_recording
from streamid_sim.monitor import wait_until
from streamid_sim.simulation import START, Simulation
from streamid_sim.switching import transfer
from streamid_sim.testbed import free_ports, running_daemon
from support import command

pytestmark = pytest.mark.slow


@pytest.fixture
def port(start_mosquitto):
    (port,) = free_ports(1)
    with start_mosquitto(port, "max_queued_messages 200000"):
        yield port


@pytest.fixture
def daemon(port, tmp_path):
    """Each start finds the state of the one before."""

    @contextmanager
    def start(tables=None):
        with running_daemon(tables or settings(), port, tmp_path) as testbed:
            wait_until(lambda: testbed.monitor.answers("/readyz"), "the daemon to subscribe")
            yield testbed

    return start


def stored_minutes(folder):
    with closing(sqlite3.connect(folder / "state/state.sqlite3")) as database:
        return [
            (start - START) / 60 for (start,) in database.execute("SELECT start FROM samples ORDER BY number")
        ]


def test_twenty_kills_lose_no_closed_sample_and_leave_no_solver(daemon, tmp_path):
    rng, minutes, seen = (
        np.random.default_rng(0),
        Simulation(FEEDER, 100_000, frames_per_second=2).frames(),
        [],
    )
    for _ in range(20):
        with daemon(settings(2)) as testbed:
            assert testbed.monitor.metrics()["window_samples"] >= len(seen)
            solver, killed = solver_of(testbed), threading.Event()
            feed = (next(minutes) for _ in iter(killed.is_set, True))
            (publisher := threading.Thread(target=publish, args=(testbed, feed))).start()
            try:
                time.sleep(rng.uniform(0.05, 0.9))
                counted = testbed.monitor.metrics()["window_samples"]
                time.sleep(rng.uniform(0, 0.03))
                testbed.daemon.kill()
                testbed.daemon.wait()
            finally:
                killed.set()
                publisher.join()
            wait_until(lambda solver=solver: has_ended(solver), "the solver to end", 10)
        stored = stored_minutes(tmp_path)
        assert (len(stored) >= counted, stored[: len(seen)]) == (True, seen)
        seen = stored
    assert len(seen) > 40
    assert np.all(np.diff(seen) > 0)


def test_a_stop_and_a_while_down_lose_nothing_at_all(daemon, port):
    simulation = Simulation(FEEDER, 75, noise=1e-5, frames_per_second=5, switchings=transfer(FEEDER, 60.5, 0))
    minutes, tables = list(simulation.frames()), simulation.settings() | {"estimator": {"every_minutes": 1}}
    with daemon(tables) as testbed, listener(port) as (_, seen):
        publish(testbed, [*minutes[:66], minutes[66][:150]])
        wait_for_metric(testbed, "samples_total", 66)
        before = settled(testbed)
        publish(testbed, [minutes[66][150:], minutes[67][:150]])  # these are on their way at the stop
        testbed.daemon.send_signal(signal.SIGTERM)
        assert testbed.daemon.wait(5) == 0
        wait_for_state(seen, "offline")
    publish(testbed, [minutes[67][150:], *minutes[68:]])

    with daemon(tables) as testbed:
        assert testbed.monitor.estimate().window.samples >= before.window.samples
        wait_for_metric(testbed, "window_samples", 74)
        after, metrics = settled(testbed), testbed.monitor.metrics()
    assert (after.verdict, after.events, len(after.events)) == ("good", before.events, 3)
    assert (metrics["frames_missing_total"], metrics["gaps_total"], total(metrics, "events_total")) == (
        0,
        0,
        0,
    )
    assert metrics["frames_total"] + metrics["frames_restored_total"] == sum(
        total(metrics, name) for name in ("frames_used", "frames_pending", "frames_dropped")
    )


def test_a_solver_that_is_stuck_dies_with_the_daemon(daemon):
    with daemon() as testbed:
        send(testbed, 0, 2)
        settled(testbed)
        (solver := solver_of(testbed)).suspend()
        testbed.daemon.kill()
        wait_until(lambda: has_ended(solver), "the solver to end", 10)


def test_a_solver_that_hangs_is_replaced_and_counted(daemon):
    with daemon() as testbed:
        send(testbed, 0, 3)
        before = settled(testbed)
        solver_of(testbed).suspend()
        send(testbed, 3, 1)
        wait_for_metric(testbed, "solver_restarts_total", 1, 60)
        assert (testbed.monitor.estimate(), testbed.monitor.metrics()["solve_failures_total"]) == (before, 1)
        send(testbed, 4, 1)
        assert settled(testbed).window.samples == 4
        assert "it hung" in testbed.log


def test_a_full_disk_costs_an_alert_and_no_sample(daemon, tmp_path):
    with daemon() as testbed:
        send(testbed, 0, 3)
        settled(testbed)
        process = psutil.Process(testbed.daemon.pid)
        unlimited = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (4096, unlimited[1]))
        send(testbed, 3, 4)
        estimate, metrics = settled(testbed), testbed.monitor.metrics()
        assert (estimate.window.samples, metrics["state_saving"], metrics["state_unsaved_samples"]) == (
            6,
            0,
            4,
        )
        assert "Cannot write" in testbed.log
        process.rlimit(psutil.RLIMIT_FSIZE, unlimited)
        wait_for_metric(testbed, "state_saving", 1)
        testbed.daemon.kill()
    assert stored_minutes(tmp_path) == list(range(6))


def test_a_damaged_file_is_set_aside_at_the_start_and_in_service(daemon, tmp_path):
    (file := tmp_path / "state/state.sqlite3").parent.mkdir()
    file.write_bytes(b"first" * 1000)
    with daemon() as testbed:
        assert testbed.monitor.metrics()["state_damaged_files"] == 1
        send(testbed, 0, 3)
        settled(testbed)
        file.write_bytes(b"second" * 1000)
        send(testbed, 3, 2)
        assert (settled(testbed).window.samples, testbed.monitor.metrics()["state_damaged_files"]) == (4, 2)
    assert {path.read_bytes() for path in file.parent.glob("damaged-*")} == {
        b"first" * 1000,
        b"second" * 1000,
    }
    assert stored_minutes(tmp_path) == list(range(4))


def test_an_imported_site_has_a_model_at_once_and_its_directory_to_itself(daemon, port, tmp_path):
    simulation = Simulation(FEEDER, 600)
    write_recording(recording := tmp_path / "day.csv", FEEDER.buses, simulation.means(), averaged=True)
    write_config(config := tmp_path / "other.toml", settings() | {"mqtt": {"port": port}})
    done = command("streamid", "import", recording, "-c", config)
    assert (done.returncode, done.stdout[:21]) == (0, "Imported 600 samples.")
    with daemon() as testbed:
        estimate = settled(testbed)
        assert (estimate.verdict, estimate.window.samples) == ("good", 600)
        for arguments in (["run"], ["import", recording]):
            refused = command("streamid", *arguments, "-c", config)
            assert (refused.returncode, "is in use by another streamid" in refused.stderr) == (75, True)
        assert testbed.monitor.metrics()["subscriptions_total"] == 1
