"""The real daemon, behind a real broker."""

import csv
import signal

import msgspec
import numpy as np
import pytest

from daemon_support import (
    FEEDER,
    ROOT_TOPIC,
    has_ended,
    listener,
    send,
    settings,
    settled,
    solver_of,
    total,
    wait_for_state,
)
from streamid.estimate import Estimate, Event
from streamid.feeder_state import FeederState
from streamid_sim.changes import with_three_phases
from streamid_sim.files import write_config, write_recording
from streamid_sim.messages import Format
from streamid_sim.monitor import wait_until
from streamid_sim.replay import replay
from streamid_sim.scoring import relative_error, true_lines
from streamid_sim.simulation import START, Simulation
from streamid_sim.switching import transfer
from streamid_sim.testbed import free_ports, running_daemon, running_testbed
from support import STAND_IN_FOR_CUPY, command

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("form", "rate"), [(Format.PACKED, 50), (Format.ARRAY, 50), (Format.SINGLE, 2)])
def test_the_daemon_gives_identifys_estimate_and_counts_every_frame(start_broker, tmp_path, form, rate):
    minutes = list(Simulation(FEEDER, 26, frames_per_second=rate).frames())
    write_recording(tmp_path / "all.csv", FEEDER.buses, minutes, averaged=False)
    write_recording(tmp_path / "closed.csv", FEEDER.buses, minutes[:25], averaged=False)
    with running_testbed(settings(rate), start_broker) as testbed:
        config = ("-c", testbed.config_path)
        done = command(
            "streamid-sim", "replay", tmp_path / "all.csv", *config, "--speed", "max", "--format", form
        )
        assert done.returncode == 0, done.stderr
        live, metrics = settled(testbed), testbed.monitor.metrics()
        with listener(testbed.config.mqtt.port) as (_, seen):
            # The broker may still hold the estimate before it, for a moment.
            wait_until(
                lambda: "estimate" in seen and seen["estimate"].payload.decode() == live.to_json(),
                "the daemon's estimate to be the retained one",
                10,
            )
            state = testbed.monitor.get("/state")[1]
            wait_until(lambda: "state" in seen and seen["state"].payload == state, "the retained state", 10)
        states = "--states", tmp_path / "states.csv"
        done = command("streamid", "identify", tmp_path / "closed.csv", *config, "--json", *states)

    offline = msgspec.json.decode(done.stdout, type=Estimate)
    assert (live.window, live.verdict) == (offline.window, offline.verdict)
    np.testing.assert_allclose(live.admittance.to_array(), offline.admittance.to_array(), rtol=1e-5)
    frames = 5 * 60 * rate
    counts = [
        metrics[name] for name in ("frames_total", "frames_used_total", "frames_pending", "window_samples")
    ]
    assert counts == [26 * frames, 25 * frames, frames, 25]
    assert metrics["estimate_timestamp_seconds"] == START + 25 * 60
    assert metrics[f'estimate_verdict{{verdict="{live.verdict}"}}'] == 1

    *_, last = rows = list(csv.DictReader((tmp_path / "states.csv").read_text().splitlines()))
    state = msgspec.json.decode(state, type=FeederState)
    assert (len(rows), last["time"], metrics["voltage_timestamp_seconds"]) == (
        25,
        "2026-03-16T00:24:00Z",
        START + 24 * 60,
    )
    for bus in state.buses:
        measured = minutes[24].polar[:, FEEDER.buses.index(bus.bus), 0].mean()
        assert [*bus.v_mag, float(last[f"{bus.bus}.v_mag"])] == pytest.approx([measured] * 2, rel=1e-4)
    assert metrics["voltage_lowest_pu"] == min(bus.v_mag[0] / bus.v_base for bus in state.buses)


def test_a_stuck_solve_costs_no_frame_and_a_failed_one_leaves_the_estimate(start_broker):
    with running_testbed(settings(), start_broker) as testbed:
        assert testbed.monitor.get("/estimate")[0] == 503
        send(testbed, 0, 3)
        before = settled(testbed)
        (solver := solver_of(testbed)).suspend()
        send(testbed, 3, 1)
        solver.kill()
        assert settled(testbed) == before
        assert testbed.monitor.metrics()["solve_failures_total"] == 1

        send(testbed, 4, 1)
        assert settled(testbed).window.samples == 4
        (solver := solver_of(testbed)).suspend()
        send(testbed, 5, 10)
        metrics = testbed.monitor.metrics()
        assert (metrics["window_samples"], metrics["solving"], total(metrics, "frames_dropped")) == (14, 1, 0)
        solver.resume()
        assert settled(testbed).window.samples == 14
        assert "A solve failed, and the last estimate stands" in testbed.log


@pytest.mark.parametrize("gpu", ["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def test_a_solver_that_dies_on_the_gpu_is_followed_by_one_on_the_cpu(
    start_broker, tmp_path, monkeypatch, request, gpu
):
    if gpu == "real":
        request.getfixturevalue("real_gpu")
    else:
        (tmp_path / "cupy.py").write_text(STAND_IN_FOR_CUPY)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    on_gpu = settings() | {"estimator": {"every_minutes": 1, "backend": "gpu"}}
    with running_testbed(on_gpu, start_broker) as testbed:
        send(testbed, 0, 3)
        assert settled(testbed).solve.backend == "gpu"
        assert testbed.monitor.metrics()['solve_backend{backend="gpu"}'] == 1
        (solver := solver_of(testbed)).suspend()
        send(testbed, 3, 1)
        solver.kill()
        estimate, metrics = settled(testbed), testbed.monitor.metrics()
        assert (estimate.solve.backend, estimate.window.samples) == ("cpu", 3)
        assert (metrics["gpu_failures_total"], metrics['solve_backend{backend="cpu"}']) == (1, 1)
        assert all(f"The estimate was made on the {name}" in testbed.log for name in ("GPU", "CPU"))


@pytest.mark.parametrize(
    ("source", "cause"),
    [("raise ImportError('no driver')", "ImportError: no driver"), ("import os; os._exit(9)", "status 9")],
)
def test_a_gpu_that_cannot_be_used_stops_the_start(source, cause, tmp_path, monkeypatch):
    (tmp_path / "cupy.py").write_text(source)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    write_config(tmp_path / "config.toml", settings() | {"estimator": {"backend": "gpu"}})
    ended = command("streamid", "run", cwd=tmp_path)
    assert ended.returncode == 2
    assert ended.stderr.startswith('estimator.backend: "gpu" cannot be used')
    assert ended.stderr.endswith(f"{cause}\n")


def test_malformed_messages_are_counted_and_logged_sparingly(start_broker):
    topic = f"{ROOT_TOPIC}/frames/n1"
    bad = [(topic, b"{")] * 300 + [(topic, b""), (topic, b" " * 5_000_000), (f"{topic}/x", b"{}")]
    with (
        running_testbed(settings(), start_broker) as testbed,
        listener(testbed.config.mqtt.port) as (client, _),
    ):
        for message in bad:
            client.publish(*message, qos=1)
        wait_until(lambda: testbed.monitor.metrics()["messages_total"] == len(bad), "the messages")
        send(testbed, 0, 2)
        assert settled(testbed).verdict == "provisional"
        metrics, log = testbed.monitor.metrics(), testbed.log
    causes = ("bad_json", "empty", "oversize", "unknown_bus")
    assert [metrics[f'messages_rejected_total{{reason="{cause}"}}'] for cause in causes] == [300, 1, 1, 1]
    assert log.count(f"Rejected a message on '{topic}' (bad_json)") == 1


def test_a_broker_that_starts_late_or_restarts_is_joined(start_broker):
    (port,) = free_ports(1)
    with running_daemon(settings(), port) as testbed:
        wait_until(lambda: f"Cannot connect to the MQTT broker at 127.0.0.1:{port}" in testbed.log, "the log")
        assert [testbed.monitor.get(route)[0] for route in ("/healthz", "/readyz", "/other")] == [
            200,
            503,
            404,
        ]
        with start_broker(port):
            send(testbed, 0, 2)
            estimate = settled(testbed)
        wait_until(lambda: not testbed.monitor.answers("/readyz"), "the daemon to notice")
        with start_broker(port), listener(port) as (_, seen):
            wait_for_state(seen, "online")
            wait_until(lambda: "estimate" in seen, "the estimate to be published again")
            assert seen["estimate"].payload.decode() == estimate.to_json()


@pytest.mark.parametrize(("how", "status"), [(signal.SIGTERM, 0), (signal.SIGINT, 0), (signal.SIGKILL, -9)])
def test_however_it_ends_it_is_seen_offline_and_leaves_no_solver(start_broker, how, status):
    with (
        running_testbed(settings(), start_broker) as testbed,
        listener(testbed.config.mqtt.port) as (_, seen),
    ):
        wait_for_state(seen, "online")
        solver = solver_of(testbed)
        testbed.daemon.send_signal(how)
        assert testbed.daemon.wait(20) == status
        wait_for_state(seen, "offline")
        wait_until(lambda: has_ended(solver), "the solver to end", 20)
        assert "Traceback" not in testbed.log


def test_a_live_simulation_is_published_by_the_clock(start_broker):
    with running_testbed(settings(), start_broker) as testbed:
        done = command(
            "streamid-sim", "replay", 5, "-c", testbed.config_path, "--hours", 0.05, "--speed", 100
        )
        assert done.returncode == 0, done.stderr
        wait_until(lambda: testbed.monitor.metrics()["frames_total"] == 3 * 3000 * 5, "the frames")
        assert settled(testbed).window.samples == 2


@pytest.mark.parametrize("form", [Format.PACKED, Format.ARRAY])
def test_three_phases_and_a_wrong_record_in_the_daemon(start_broker, form):
    simulation = Simulation(with_three_phases(FEEDER, 0), 41, noise=1e-6, frames_per_second=5)
    a, b = sorted(next(iter(true_lines(FEEDER))))
    prior = {"line": [{"from": a, "to": b, "r_ohm": 50.0, "x_ohm": 50.0}]}
    with running_testbed(simulation.settings() | {"prior": prior}, start_broker) as testbed:
        for _ in replay(simulation.frames(), testbed.config, None, form):
            pass
        found = settled(testbed)
    assert (found.verdict, found.window.samples) == ("good", 40)
    assert relative_error(found.admittance_phase.to_array(), simulation.feeder.phase_admittance) < 0.01
    assert [note.subject for note in found.notes] == [f"prior.line {a} – {b}"]


def test_a_change_is_published_at_once_and_once_only(start_broker):
    """No estimate is due in all this time, and a new solver goes through the whole window again."""
    simulation = Simulation(FEEDER, 70, noise=1e-5, frames_per_second=5, switchings=transfer(FEEDER, 60.5, 0))
    tables, minutes = simulation.settings() | {"estimator": {"every_minutes": 500}}, list(simulation.frames())
    with running_testbed(tables, start_broker) as testbed, listener(testbed.config.mqtt.port) as (_, seen):
        wait_for_state(seen, "online")
        list(replay(minutes[:67], testbed.config, None, Format.ARRAY, flagged=0.01))
        found = settled(testbed)
        wait_until(lambda: "events" in seen and b"line_opened" in seen["events"].payload, "the event", 10)
        solver_of(testbed).kill()
        list(replay(minutes[67:], testbed.config, None, Format.PACKED))
        settled(testbed)
        metrics = testbed.monitor.metrics()
    assert [event.kind for event in found.events] == ["change_detected", "line_closed", "line_opened"]
    assert msgspec.json.decode(seen["events"].payload, type=Event) == found.events[-1]
    assert {frozenset((line.from_bus, line.to_bus)) for line in found.lines} == true_lines(
        simulation.truth
    ).keys()
    assert (total(metrics, "events_total"), metrics['frames_dropped_total{reason="flagged"}'] > 500) == (
        3,
        True,
    )
