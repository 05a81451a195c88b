"""A device, the real bridge, a broker and the real daemon."""

import json
import socket
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from paho.mqtt import publish

from daemon_support import settled, total, wait_for_metric
from streamid.config.values import host_and_port
from streamid.ingest.c37118 import CHANGING
from streamid.ingest.topics import Topics
from streamid_sim.files import write_config
from streamid_sim.generated import generate_feeder
from streamid_sim.messages import batches
from streamid_sim.monitor import Monitor, wait_until
from streamid_sim.pmu_server import PmuServer
from streamid_sim.scoring import score
from streamid_sim.simulation import Simulation
from streamid_sim.synchrophasor import Concentrator
from streamid_sim.testbed import free_ports, running, running_testbed
from support import ROOT, command, renamed

pytestmark = pytest.mark.slow

FEEDER = renamed(generate_feeder(5, 0), ["<b>A&B</b>", "=1+1", "Süd.1"])
MAPPING = {"format": "c37.118", "voltage": {"phasor": "{bus}/V1"}, "current": {"phasor": "{bus}/I1"}}
DEVICE = Concentrator.of(FEEDER, 10, id=7)
SIMULATION = Simulation(FEEDER, 2, frames_per_second=10)
ROWS = next(SIMULATION.frames())


@contextmanager
def bridge(settings, mqtt_port, folder, **own):
    listen = f"127.0.0.1:{free_ports(1)[0]}"
    write_config(
        path := folder / "bridge.toml",
        settings | {"mqtt": {"port": mqtt_port}, "bridge": {"listen": listen, **own}},
    )
    arguments, monitor = (
        [sys.executable, "-m", "streamid", "bridge", "-c", str(path)],
        Monitor(host_and_port(listen)),
    )
    with (folder / "bridge.log").open("wb") as log, running(arguments, log) as process:
        wait_until(lambda: monitor.answers("/healthz"), "the bridge")
        yield monitor
    assert process.returncode == 0


def attend_until(server, condition, what):
    wait_until(lambda: server.attend(0.02) or condition(), what, 30)


def is_good_and_close(estimate):
    """How close the first good model is depends on the hour of the day."""
    return estimate and estimate.verdict == "good" and estimate.outlook.expected_error < 0.02


def test_from_asking_a_device_to_a_good_model(start_broker, tmp_path):
    """As a user would: list the channels, print a configuration, and run it as it stands."""
    (port,) = free_ports(1)
    address, options = (
        f"tcp://127.0.0.1:{port}",
        ["--phases", "3", "--frames-per-second", "5", "--speed", "300", "--noise", "1e-5"],
    )
    serve = [sys.executable, "-m", "streamid_sim", "serve", "6", "--listen", address[6:], *options]
    with running(serve):
        wait_until(lambda: not command("streamid", "bridge", address).returncode, "the device")
        assert "/IC" in command("streamid", "bridge", "--list", address).stdout
        settings = tomllib.loads(command("streamid", "bridge", "--print-config", address).stdout)
        with (
            running_testbed(settings, start_broker) as testbed,
            bridge(settings, testbed.config.mqtt.port, tmp_path),
        ):
            wait_until(lambda: is_good_and_close(testbed.monitor.estimate()), "a model", 120)
            estimate = testbed.monitor.estimate()
    result = score(estimate, generate_feeder(6, 0))
    assert result.exact
    assert result.error < 0.05


@pytest.mark.parametrize("udp", [False, True])
def test_no_frame_is_lost_or_misread_through_trouble(start_broker, tmp_path, udp):
    with closing(PmuServer(DEVICE, ("127.0.0.1", 0), udp=udp)) as server:
        table = MAPPING | {"address": f"{'udp' if udp else 'tcp'}://127.0.0.1:{server.port}", "id": 7}
        settings = SIMULATION.settings() | {"input": [table]}
        with (
            running_testbed(settings, start_broker) as testbed,
            bridge(settings, testbed.config.mqtt.port, tmp_path) as monitor,
        ):

            def send(first, status=0, spoil=lambda frame: frame):
                attend_until(server, lambda: server.is_on, "the bridge to ask for data")
                for frame in server.device.data(ROWS.time[first:][:20], ROWS.polar[first:][:20], status):
                    server.send(spoil(frame)[:9])
                    server.send(spoil(frame)[9:])

            def expect(instants):
                attend_until(
                    server, lambda: testbed.monitor.metrics()["frames_total"] == 5 * instants, "frames"
                )

            send(0, CHANGING)
            expect(20)
            server.device = replace(DEVICE, integer=True, rectangular=True, revision=1)
            send(20)
            expect(40)
            server.hang_up()
            send(40, np.array([0, 0x8000, 0, 0, 0]))
            expect(60)
            send(60, spoil=lambda frame: frame[:-1] + bytes([frame[-1] ^ 1]))
            send(80)
            expect(80)
            metrics, own = testbed.monitor.metrics(), monitor.metrics()
    assert total(metrics, "frames_dropped_total") == metrics['bus_frames_dropped_total{bus="=1+1"}'] == 20
    assert own['bridge_device_frames_lost_total{reason="bad_checksum"}'] == 1
    assert "its configuration has changed" in (tmp_path / "bridge.log").read_text()


def test_devices_that_send_unasked_and_a_broker_that_comes_late(start_broker, tmp_path):
    port, mqtt_port = free_ports(2)
    devices = [
        replace(DEVICE, id=k, stations=FEEDER.buses[part], full_scale=DEVICE.full_scale[part])
        for k, part in enumerate((slice(2), slice(2, None)))
    ]
    inputs = [
        MAPPING | {"listen": f"127.0.0.1:{port}", "id": own.id, "buses": own.stations} for own in devices
    ]
    settings = SIMULATION.settings() | {"input": inputs}
    with bridge(settings, mqtt_port, tmp_path) as monitor, socket.socket(type=socket.SOCK_DGRAM) as sender:
        time.sleep(0.5)
        for device, polar in zip(devices, np.split(ROWS.polar[:30], [2], axis=1), strict=True):
            for frame in (*device.data(ROWS.time[:30], polar), device.configuration(ROWS.time[0])):
                sender.sendto(frame, ("127.0.0.1", port))
        wait_until(lambda: monitor.metrics()["bridge_frames_waiting"] == 150, "the backlog")
        with start_broker(mqtt_port):
            wait_until(lambda: monitor.metrics()["bridge_frames_published_total"] == 150, "the broker")


def test_the_bridge_may_have_an_account_of_its_own(start_mosquitto, tool, tmp_path):
    (port,) = free_ports(1)
    with tempfile.NamedTemporaryFile() as passwords:
        subprocess.run([tool("mosquitto_passwd"), "-b", passwords.name, "bridge-north", "secret"], check=True)
        Path(passwords.name).chmod(0o644)
        (tmp_path / "password").write_text("secret\n")
        settings = SIMULATION.settings() | {"input": [MAPPING | {"listen": "127.0.0.1:0"}]}
        with (
            start_mosquitto(port, f"allow_anonymous false\npassword_file {passwords.name}"),
            bridge(settings, port, tmp_path, username="bridge-north", password_file="password") as monitor,
        ):
            wait_until(lambda: monitor.metrics()["bridge_connected"], "the broker to accept it", 20)
            names = [series.partition("{")[0] for series in monitor.metrics()]
    manual = (ROOT / "docs/reference/bridge.md").read_text()
    assert [name for name in names if f"`streamid_{name}" not in manual] == []


def test_a_device_that_is_not_there_or_has_another_id_is_named():
    (port,) = free_ports(1)
    result = command("streamid", "bridge", f"127.0.0.1:{port}")
    assert (result.returncode, result.stderr) == (1, f"127.0.0.1:{port}: Connection refused\n")
    with closing(PmuServer(DEVICE, ("127.0.0.1", port))) as server:
        done = threading.Event()
        thread = threading.Thread(target=attend_until, args=(server, done.is_set, "the command"))
        thread.start()
        result = command("streamid", "bridge", f"127.0.0.1:{port}")
        done.set()
        thread.join()
    assert result.returncode == 1
    assert "answers only to its own id, and was asked as 1" in result.stderr


@pytest.mark.parametrize("rate", [1, 120])
def test_villas_in_kilovolts_and_degrees_gives_a_good_model(start_broker, rate):
    simulation = Simulation(FEEDER, 41 if rate == 1 else 6, frames_per_second=rate, noise=1e-5)
    parts = {"voltage": {"magnitude": 0, "angle": 1}, "current": {"magnitude": 2, "angle": 3}}
    table = {"format": "villas", "topic": "plant/{bus}", "angle_unit": "deg", "voltage_unit": "kV", **parts}
    window = {"average_seconds": 60 if rate == 1 else 10}
    settings = simulation.settings() | {"input": [table], "window": window, "estimator": {"every_minutes": 1}}
    with running_testbed(settings, start_broker) as testbed:
        topics, count = Topics(testbed.config).incoming[1:], 0
        for rows in batches(simulation.frames(), 60 if rate == 1 else 5, rate):
            stamps = [{"origin": [int(own), round(own % 1 * 1e9)]} for own in rows.time]
            values = (rows.polar * [1e-3, 180 / np.pi, 1, 180 / np.pi]).swapaxes(0, 1).tolist()
            payloads = [[{"ts": t, "data": d} for t, d in zip(stamps, own, strict=True)] for own in values]
            messages = [(topic, json.dumps(own), 1) for topic, own in zip(topics, payloads, strict=True)]
            publish.multiple(messages, "127.0.0.1", testbed.config.mqtt.port)
            wait_for_metric(testbed, "frames_total", count := count + 5 * len(stamps))
        estimate = settled(testbed)
        assert total(testbed.monitor.metrics(), "frames_dropped_total") == 0
    assert (estimate.verdict, score(estimate, FEEDER).exact) == ("good", True)
    assert score(estimate, FEEDER).error < 0.02


def test_frames_that_the_broker_denies_are_counted_as_lost(start_mosquitto, tmp_path):
    (port,) = free_ports(1)
    with (
        tempfile.NamedTemporaryFile() as acl,
        closing(PmuServer(DEVICE, ("127.0.0.1", 0))) as server,
    ):
        Path(acl.name).write_bytes((ROOT / "deploy/mosquitto/acl").read_bytes())
        Path(acl.name).chmod(0o644)
        table = MAPPING | {"address": f"tcp://127.0.0.1:{server.port}", "id": 7}
        with (
            start_mosquitto(port, f"acl_file {acl.name}"),
            bridge(SIMULATION.settings() | {"input": [table]}, port, tmp_path) as monitor,
        ):
            attend_until(server, lambda: server.is_on, "the bridge to ask for data")
            for frame in DEVICE.data(ROWS.time[:20], ROWS.polar[:20]):
                server.send(frame)
            attend_until(server, lambda: monitor.metrics()["bridge_frames_refused_total"] == 100, "refusals")
            assert (monitor.get("/readyz")[0], monitor.metrics()["bridge_frames_published_total"]) == (503, 0)
    log = (tmp_path / "bridge.log").read_text()
    assert "from a client with no username: Not authorized" in log
    assert "Lost: 100 refused" in log
