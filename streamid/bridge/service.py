"""Wires the devices to the broker: a thread for each connection, and the main one for MQTT."""

import logging
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing

from prometheus_client import Metric

from streamid.bridge.connection import Connection, Target
from streamid.bridge.outbox import Outbox
from streamid.bridge.routing import Routes
from streamid.config.schema import Config
from streamid.config.wiring import Source, live_wiring
from streamid.errors import InputError, listing
from streamid.ingest.assembly import Assembler, Draft
from streamid.ingest.c37118 import ADVICE, Configuration, Data, Loss
from streamid.ingest.mapping import Recipe
from streamid.logs import Throttle
from streamid.outputs.http import Response, listening, metrics_route, probe, readiness
from streamid.outputs.metrics import labelled, metric
from streamid.service.systemd import notify

log = logging.getLogger(__name__)

_TURN_SECONDS = 0.25
_FIRST_RETRY, _SLOWEST_RETRY = 0.25, 4.0
_PATIENCE_SECONDS = 3.0


def targets(config: Config, origin: str) -> dict[Target, dict[int | None, list[int]]]:
    """The inputs that each stream of each connection serves."""
    found: dict[Target, dict[int | None, list[int]]] = {}
    for number, table in enumerate(config.inputs):
        if table.format == "c37.118":
            id_, streams = (
                None if table.id is None else int(table.id),
                found.setdefault(Target(table.address, table.listen), {}),
            )
            streams.setdefault(id_, []).append(number)
    if not found:
        raise InputError(
            f'{origin}: no [[input]] has format = "c37.118"; `streamid bridge --print-config` writes some'
        )
    return found


def serve(config: Config, origin: str) -> None:
    """Run until SIGTERM or SIGINT."""
    bridge = Bridge(config, origin)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: bridge.stop.set())
    with ExitStack() as stack:
        if config.bridge.listen:
            routes = {
                "/metrics": metrics_route(bridge),
                "/healthz": lambda: probe(True, ""),
                "/readyz": bridge.readiness,
            }
            stack.enter_context(listening(config.bridge.listen, routes, f"{origin}: bridge.listen").running())
        bridge.run()


class Bridge:
    def __init__(self, config: Config, origin: str) -> None:
        self._config, self._wiring = config, live_wiring(config)
        self._devices = [
            _Device(Connection(target, ids), {id_: inputs[id_] for id_ in ids})
            for target, inputs in targets(config, origin).items()
            for ids in ([[id_] for id_ in inputs] if target.address else [list(inputs)])
        ]
        self._assembler = Assembler(config, {bus: Recipe.of(terms) for bus, terms in self._wiring.items()})
        self._throttle = Throttle(log)
        self._outbox = Outbox(config, lambda kind, text: self._throttle.warn(kind, f"{text}; retrying"))
        self._drafts: list[Draft] = []
        self._lock = threading.Lock()
        """Over the assembler and the drafts."""
        self._reported: Counter[str] = Counter()
        self.stop = threading.Event()

    def run(self) -> None:
        threads = [threading.Thread(target=self._follow, args=(own,), daemon=True) for own in self._devices]
        for thread in threads:
            thread.start()
        notify("READY=1")
        with closing(self._outbox):
            while not self.stop.is_set():
                self._turn(_TURN_SECONDS)
                if not all(thread.is_alive() for thread in threads) and not self.stop.is_set():
                    raise RuntimeError("a connection's thread has failed")
                notify("WATCHDOG=1")
            deadline = time.monotonic() + _PATIENCE_SECONDS
            for thread in threads:
                thread.join(max(deadline - _PATIENCE_SECONDS / 2 - time.monotonic(), 0))
            self._turn(0)
            while self._outbox.waiting and time.monotonic() < deadline:
                self._turn(0.05)
        counts = {
            "unsent": self._outbox.waiting,
            "overflow": self._outbox.overflowed,
            "refused": self._outbox.refused,
            **self._losses(),
        }
        lost = ", ".join(f"{count} {cause}" for cause, count in counts.items() if count) or "none"
        log.info("Stopped, with %d frames published. Lost: %s", self._outbox.published, lost)

    def _turn(self, seconds: float) -> None:
        with self._lock:
            drafts, self._drafts, complaints = self._drafts, [], self._assembler.complaints()
        self._outbox.put(self._assembler.frames(drafts))
        if complaints:
            self._throttle.warn("channels", listing(complaints, 3))
        self._report("overflow", self._outbox.overflowed, "that waited beyond bridge.backlog_seconds")
        self._report("refused", self._outbox.refused, "that the broker refused")
        for device in self._devices:
            for cause, count in device.connection.losses.items():
                self._report(
                    f"{device.name} {cause}", count, f"of {device.name}: {cause}{ADVICE.get(cause, '')}"
                )
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self._outbox.poll(0.02)

    def _report(self, kind: str, total: int, which: str) -> None:
        if total > self._reported[kind]:
            self._reported[kind] = total
            self._throttle.warn(kind, f"Lost {total} frames so far {which}")

    def _follow(self, device: "_Device") -> None:
        delay = _FIRST_RETRY
        while not self.stop.is_set():
            try:
                for id_, configuration, data in device.connection.frames(self.stop):
                    self._receive(device, id_, configuration, data)
                    delay = _FIRST_RETRY
            except OSError as error:
                self._throttle.warn(device.name, f"{device.name}: {error.strerror or error}; retrying")
            device.is_flowing = False
            self.stop.wait(delay)
            delay = min(2 * delay, _SLOWEST_RETRY)

    def _receive(self, device: "_Device", id_: int | None, configuration: Configuration, data: Data) -> None:
        routes = device.routes.get(id_)
        if not routes or routes[0].configuration is not configuration:
            sources = [Source(number, "", "" if id_ is None else str(id_)) for number in device.inputs[id_]]
            new = [Routes(configuration, source, self._wiring, self._config.frame_rate) for source in sources]
            if routes and routes[0].configuration != configuration:
                self._throttle.warn(f"{device.name} changed", f"{device.name}: its configuration has changed")
            if faults := list(dict.fromkeys(fault for own in new for fault in own.faults)):
                self._throttle.warn(f"{device.name} {id_} mapping", f"{device.name}: {listing(faults)}")
            routes = device.routes[id_] = new
        if not device.is_flowing:
            names = listing([repr(station.name) for station in configuration.stations])
            self._throttle.inform(f"{device.name} flowing", f"{device.name}: receiving from {names}")
        device.is_flowing, device.frames = True, device.frames + 1
        with self._lock:
            for instant in (instant for own in routes for instant in own.instants(data)):
                self._drafts += self._assembler.put(instant)

    def _losses(self) -> dict[str, int]:
        return {cause: sum(device.connection.losses[cause] for device in self._devices) for cause in Loss}

    def readiness(self) -> Response:
        return readiness(self._outbox.link.trouble)

    def collect(self) -> Iterator[Metric]:
        """As a Prometheus collector."""
        outbox, devices = self._outbox, self._devices
        up, frames = (
            {device.name: getattr(device, key) for device in devices} for key in ("is_flowing", "frames")
        )
        yield labelled("bridge_device_up", "1 while data come from the device.", "device", up)
        yield labelled(
            "bridge_device_frames_total", "The device's data frames that were read.", "device", frames
        )
        yield labelled("bridge_device_frames_lost_total", "Those that were not.", "reason", self._losses())
        yield metric("bridge_connected", "1 while connected to the broker.", outbox.link.subscribed)
        yield metric(
            "bridge_frames_published_total", "Frames, each of one bus, that the broker has.", outbox.published
        )
        yield metric("bridge_frames_refused_total", "Frames that the broker refused.", outbox.refused)
        yield metric("bridge_frames_waiting", "Frames that the broker has not acknowledged.", outbox.waiting)
        yield metric(
            "bridge_frames_dropped_total", "Frames that the backlog had no room for.", outbox.overflowed
        )


class _Device:
    def __init__(self, connection: Connection, inputs: dict[int | None, list[int]]) -> None:
        self.connection, self.inputs = connection, inputs
        ids = "".join(f" id {id_}" for id_ in inputs if id_ is not None and len(inputs) == 1)
        self.name = f"{connection.target}{ids}"
        self.routes: dict[int | None, list[Routes]] = {}
        self.is_flowing, self.frames = False, 0
