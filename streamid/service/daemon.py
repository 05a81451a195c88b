"""`streamid run`: wires the stages to the broker, the solver and HTTP."""

import logging
import signal
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing
from http import HTTPStatus

import msgspec
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest

from streamid.averaging.averager import compile_kernels
from streamid.averaging.losses import losses
from streamid.config.schema import Config
from streamid.errors import InputError, listing
from streamid.estimate import Event
from streamid.ingest.frames import RejectedError
from streamid.ingest.inbox import Inbox
from streamid.ingest.topics import Topics
from streamid.outputs.http import Response, Routes, Server
from streamid.outputs.metrics import Activity, families
from streamid.outputs.table import printable
from streamid.pipeline import Pipeline
from streamid.service.broker import Broker
from streamid.service.gpu_check import check_gpu
from streamid.service.solver import Answer, Solver
from streamid.service.throttle import Throttle
from streamid.tracking.journal import MOST_EVENTS

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.02
_MOST_WAITING_FRAMES = 50_000
_STALLED_SECONDS = 120


def serve(config: Config, origin: str) -> None:
    """Run until SIGTERM or SIGINT."""
    check_gpu(config)
    daemon = Daemon(config)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: daemon.stop())
    try:
        server = Server(config.http.address, daemon.routes())
    except OSError as error:
        raise InputError(f"{origin}: http.listen: cannot listen on {config.http.listen}: {error}") from None
    with server.running():
        log.info("Serving HTTP on %s, port %d", *server.server_address[:2])
        daemon.run()
    log.info("Stopped")


class Daemon:
    """One thread does all the work but the solving. HTTP's threads only read."""

    def __init__(self, config: Config) -> None:
        self._config = config
        topics = Topics(config)
        self._inbox = Inbox(topics, config.feeder.phases)
        self._pipeline = Pipeline(config)
        self._broker = Broker(config.mqtt, topics, self._receive)
        self._activity = Activity()
        self._throttle = Throttle(log)
        self._announced: deque[str] = deque(maxlen=MOST_EVENTS)
        self._counting = threading.Lock()
        """Held while frames move from one counter to another, so that each scrape adds up."""
        self._last_tick = time.monotonic()
        self._stopping = False

    def run(self) -> None:
        with closing(Solver(self._config)) as solver, closing(self._broker):
            compile_kernels()  # before subscribing: brokers hold less than a second of frames
            while not self._stopping:
                self._last_tick = time.monotonic()
                deadline = self._last_tick + _TICK_SECONDS
                while time.monotonic() < deadline and self._inbox.waiting < _MOST_WAITING_FRAMES:
                    self._broker.poll(_TICK_SECONDS)
                self._activity.subscribed = self._broker.subscribed
                if self._inbox.waiting:
                    self._average()
                self._tend(solver)

    def stop(self) -> None:
        self._stopping = True

    def _receive(self, topic: str, payload: bytes) -> None:
        try:
            self._inbox.put(topic, payload)
        except RejectedError as error:
            self._throttle.warn(
                error.cause, f"Rejected a message on {topic[:300]!r} ({error.cause}): {error}"
            )

    def _average(self) -> None:
        averager = self._pipeline.averager
        dropped, absences = averager.dropped.copy(), averager.absences.copy()
        with self._counting:
            self._pipeline.add(self._inbox.take())
        if (data_time := averager.time) is not None:
            self._activity.lag_seconds = time.time() - data_time
        for cause, text in losses(
            averager.dropped - dropped, averager.absences - absences, self._config.bus_names
        ):
            self._throttle.warn(cause, text)

    def _tend(self, solver: Solver) -> None:
        with self._counting:
            pipeline = self._pipeline
            if answer := solver.collect():
                self._announce(answer.events)
                if answer.estimate or answer.failure:
                    self._publish(answer)
                if answer.repeat:
                    pipeline.unchecked = pipeline.estimate_due = True
            if pipeline.unchecked and not solver.busy:
                solver.begin(pipeline.window, estimate=pipeline.estimate_due)
                pipeline.unchecked = pipeline.estimate_due = False
            self._activity.solving, self._activity.gpu_failures = solver.busy, solver.gpu_failures

    def _announce(self, events: Iterable[Event]) -> None:
        # A solver that was replaced goes through the window again, and finds the same events.
        for event in (event for event in events if event.id not in self._announced):
            self._announced.append(event.id)
            self._activity.events[event.kind] += 1
            self._throttle.warn(event.kind, printable(f"{event.kind}: {event.message}"))
            self._broker.publish_event(msgspec.json.encode(event).decode())

    def _publish(self, answer: Answer) -> None:
        activity, estimate = self._activity, answer.estimate
        activity.solves += 1
        if estimate is None:
            activity.failed_solves += 1
            self._throttle.warn("solve", f"A solve failed, and the last estimate stands: {answer.failure}")
            return
        if activity.estimate is None or activity.estimate.verdict != estimate.verdict:
            codes = "".join(f", {reason.code}" for reason in estimate.reasons)
            log.info("The verdict is %s%s, from %d samples", estimate.verdict, codes, estimate.window.samples)
        if activity.estimate is None or activity.estimate.solve.backend != estimate.solve.backend:
            log.info("The estimate was made on the %s", estimate.solve.backend.upper())
        # The figures in a message move with each estimate, and only a new subject is news.
        known = {(note.code, note.subject) for note in activity.estimate.notes} if activity.estimate else ()
        if news := [note.message for note in estimate.notes if (note.code, note.subject) not in known]:
            self._throttle.warn("notes", printable(listing(news)))
        activity.estimate, activity.solve_seconds = estimate, answer.seconds
        self._broker.publish_estimate(estimate.to_json())

    def collect(self) -> Iterator[Metric]:
        """As a Prometheus collector."""
        with self._counting:
            return iter(families(self._inbox, self._pipeline, self._activity, self._config.bus_names))

    def routes(self) -> Routes:
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        exposition = "text/plain; version=0.0.4; charset=utf-8"
        return {
            "/metrics": lambda: Response(HTTPStatus.OK, generate_latest(registry), exposition),
            "/healthz": lambda: _probe(time.monotonic() - self._last_tick < _STALLED_SECONDS, "stalled"),
            "/readyz": lambda: _probe(self._broker.subscribed, "not subscribed at the MQTT broker"),
            "/estimate": self._estimate_response,
        }

    def _estimate_response(self) -> Response:
        if (estimate := self._activity.estimate) is None:
            return _probe(False, "no estimate yet")
        return Response(HTTPStatus.OK, estimate.to_json().encode(), "application/json")


def _probe(passed: bool, otherwise: str) -> Response:
    if passed:
        return Response(HTTPStatus.OK, b"ok\n")
    return Response(HTTPStatus.SERVICE_UNAVAILABLE, f"{otherwise}\n".encode())
