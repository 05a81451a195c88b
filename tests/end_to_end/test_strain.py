"""The real daemon under wrong clocks, bad payloads, too much input and slow HTTP clients."""

import socket
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import psutil
import pytest

from daemon_support import (
    FEEDER,
    ROOT_TOPIC,
    listener,
    publish,
    send,
    settings,
    settled,
    total,
    wait_for_metric,
)
from streamid.ingest import packed
from streamid.ingest.topics import Topics
from streamid.outputs.http import MOST_CLIENTS
from streamid_sim.messages import batches
from streamid_sim.monitor import wait_until
from streamid_sim.replay import connected
from streamid_sim.simulation import START, Simulation
from streamid_sim.testbed import running_testbed

pytestmark = pytest.mark.slow

IN_2036 = 2_085_978_480 - START


def send_with_clocks(testbed, minutes, offsets):
    """`offsets` are by bus, in seconds."""
    topics, expected = Topics(testbed.config), testbed.monitor.metrics()["frames_total"]
    with connected(testbed.config.mqtt) as client:
        for batch in batches(minutes, 5, 2):
            for bus, (name, offset) in enumerate(zip(FEEDER.buses, offsets, strict=True)):
                payload = packed.encode(batch.time + offset, batch.polar[:, bus])
                client.publish(topics.frames(name), payload, qos=1)
                expected += len(batch.time)
        wait_for_metric(testbed, "frames_total", expected)
    return testbed.monitor.metrics()


def test_wrong_clocks_are_named_cost_no_good_sample_and_mend_alone(start_broker):
    simulation = Simulation(FEEDER, 200, noise=1e-5, frames_per_second=2)
    minutes, tables = simulation.frames(), simulation.settings() | {"estimator": {"every_minutes": 1}}

    def go(count, offsets):
        return send_with_clocks(testbed, [next(minutes) for _ in range(count)], np.broadcast_to(offsets, 5))

    with running_testbed(tables, start_broker) as testbed:
        for _ in range(5):
            go(10, 0)
        for bus, offset in enumerate((1800, -START, IN_2036)):
            go(2, offset * (np.arange(5) == bus))
            metrics = go(4, 0)
            assert f"frames from bus {FEEDER.buses[bus]!r}" in testbed.log
        assert (metrics["window_samples"], metrics["frames_missing_total"], metrics["gaps_total"]) == (
            67,
            720,
            0,
        )

        for offset in (1800, 0, IN_2036, -START, 86_400):
            held = metrics["window_samples"]
            metrics, estimate = go(8, offset), settled(testbed)
            assert metrics["window_samples"] >= held + 5
            assert estimate.window.end.timestamp() == pytest.approx(metrics["data_timestamp_seconds"], abs=61)
        assert (metrics["clock_steps_back_total"], metrics["gaps_total"]) == (2, 3)
        assert (estimate.verdict, metrics["solve_failures_total"]) == ("good", 0)
        assert "their clocks stepped back" in testbed.log


def test_bad_payloads_are_counted_and_add_no_series(start_mosquitto):
    topic = f"{ROOT_TOPIC}/frames/n1"
    bad = {
        "empty": [(topic, b"")],
        "oversize": [(topic, b"[" * 20_000_000)],
        "bad_json": [
            (topic, np.random.default_rng(0).bytes(1000)),
            (topic, b"[" * 1_000_000 + b"]" * 1_000_000),
            (topic, b'{"t": 1, "v": [NaN, 0], "i": [1, 0]}'),
        ],
        "unknown_bus": [(f"{topic}-{k}", b"{}") for k in range(300)],
    }
    with (
        running_testbed(settings(), start_mosquitto) as testbed,
        listener(testbed.config.mqtt.port) as (client, _),
    ):
        series = testbed.monitor.metrics().keys()
        for cause, sent in bad.items():
            for message in sent:
                client.publish(*message, qos=1)
            wait_for_metric(testbed, f'messages_rejected_total{{reason="{cause}"}}', len(sent))
        client.publish(topic, packed.encode(np.full(7, float(START)), np.full((7, 4), np.nan)), qos=1)
        wait_for_metric(testbed, 'frames_dropped_total{reason="invalid"}', 7)
        assert testbed.monitor.metrics().keys() == series
        assert len(testbed.log.splitlines()) < 12


def test_more_than_it_can_take_is_counted_and_memory_stays_flat(start_mosquitto):
    """The daemon runs for only part of the time, and Mosquitto drops what it cannot hold."""
    (minute,) = Simulation(FEEDER, 1).frames()
    with running_testbed(
        settings(), lambda port: start_mosquitto(port, "max_queued_messages 200")
    ) as testbed:
        daemon, resident = psutil.Process(testbed.daemon.pid), []
        for burst in range(8):
            daemon.suspend()
            try:
                publish(
                    testbed,
                    (replace(minute, time=minute.time + 60 * k) for k in range(20 * burst, 20 * burst + 20)),
                )
            finally:
                daemon.resume()
            reached = START + 1200 * burst + 180
            wait_until(
                lambda t=reached: testbed.monitor.metrics()["data_timestamp_seconds"] > t, "the frames"
            )
            resident.append(daemon.memory_info().rss)
        metrics = testbed.monitor.metrics()
    assert metrics["frames_total"] == sum(
        total(metrics, f"frames_{name}") for name in ("used", "pending", "dropped")
    )
    assert (metrics["gaps_total"], metrics["frames_missing_total"] > 0) == (7, True)
    assert resident[-1] < resident[2] + 10e6


def test_slow_http_clients_stall_nothing_and_http_is_read_only(start_broker):
    with running_testbed(settings(), start_broker) as testbed, ExitStack() as stack:
        address, daemon = testbed.config.http.address, psutil.Process(testbed.daemon.pid)
        threads = daemon.num_threads()
        for _ in range(3 * MOST_CLIENTS):
            stack.enter_context(socket.create_connection(address)).sendall(b"GET /metr")
        send(testbed, 0, 3)
        assert settled(testbed).window.samples == 2
        assert daemon.num_threads() <= threads + MOST_CLIENTS + 4
        with socket.create_connection(address) as client:
            client.sendall(b"POST /estimate HTTP/1.0\r\n\r\n")
            assert b" 405 " in client.recv(100)
