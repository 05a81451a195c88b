"""A broker and a daemon on loopback, as real processes, for the demo, the tests and the benchmarks."""

import errno
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import iotcore

from streamid.config.loading import load_config
from streamid.config.schema import Config
from streamid.errors import UnreachableError
from streamid_sim.files import write_config
from streamid_sim.monitor import Monitor, wait_until

StartBroker = Callable[[int], AbstractContextManager[object]]
_SERVER_PORTS = range(10_000, 32_768)


def embedded_broker(port: int) -> AbstractContextManager[object]:
    broker: AbstractContextManager[object] = iotcore.Broker(port, listen="127.0.0.1", max_payload_size=2**23)
    return broker


def find_mosquitto() -> str | None:
    return shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


@contextmanager
def mosquitto(port: int, more_settings: str = "") -> Iterator[object]:
    """With its default limits, unless the settings change them."""
    if (program := find_mosquitto()) is None:
        raise UnreachableError("Mosquitto is not installed")
    with tempfile.NamedTemporaryFile("w", suffix=".conf") as settings:
        settings.write(f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n{more_settings}\n")
        settings.flush()
        with running([program, "-c", settings.name]) as process:
            wait_until(lambda: _listens(port), "Mosquitto to start", 10)
            yield process


@dataclass(frozen=True)
class Testbed:
    __test__ = False  # pytest would take it for a test

    config_path: Path
    config: Config
    monitor: Monitor
    daemon: subprocess.Popen[bytes]

    @property
    def log(self) -> str:
        return self.config_path.with_suffix(".log").read_text()


@contextmanager
def running_testbed(settings: Mapping[str, Any], start_broker: StartBroker) -> Iterator[Testbed]:
    """Ready for frames, on ports of its own."""
    (port,) = free_ports(1)
    with start_broker(port), running_daemon(settings, port) as testbed:
        wait_until(lambda: testbed.monitor.answers("/readyz"), "the daemon to subscribe", 120)
        yield testbed


@contextmanager
def running_daemon(
    settings: Mapping[str, Any], mqtt_port: int, folder: Path | None = None
) -> Iterator[Testbed]:
    """Whether or not there is a broker. If the daemon stops answering, its log is shown.

    Its configuration, log and state are in the folder, or else in one that goes with it.
    """
    http_port = next(port for port in free_ports(2) if port != mqtt_port)
    places = {
        "mqtt": {**settings.get("mqtt", {}), "port": mqtt_port},
        "http": {"listen": f"127.0.0.1:{http_port}"},
    }
    with tempfile.TemporaryDirectory() as temporary:
        write_config(path := Path(folder or temporary, "daemon.toml"), {**settings, **places})
        config = load_config(path, daemon=True)
        command = [sys.executable, "-P", "-m", "streamid", "run", "-c", str(path)]
        with path.with_suffix(".log").open("wb") as log, running(command, log) as daemon:
            testbed = Testbed(path, config, Monitor(config.http.address), daemon)
            try:
                wait_until(
                    lambda: testbed.monitor.answers("/healthz") or daemon.poll(), "the daemon to start"
                )
                testbed.monitor.get("/healthz")
                yield testbed
            except UnreachableError:
                sys.stderr.write(testbed.log)
                raise


def free_ports(count: int) -> list[int]:
    """Return different ports on loopback that nothing uses now.

    They lie below those that the system gives to outgoing connections, since such a connection could take a
    port before the server that is meant to have it has started.
    """
    ports: set[int] = set()
    while len(ports) < count:
        # Processes that run side by side must draw different ports, whatever they have seeded.
        port = secrets.choice(_SERVER_PORTS)
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
        else:
            ports.add(port)
    return list(ports)


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(command: list[str], log: IO[bytes] | None = None) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, stderr=log) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                process.kill()
