"""`streamid run`: wires the stages to the broker, the solver, the disk and HTTP."""

import logging
import os
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from http import HTTPStatus

from prometheus_client import Metric

from streamid.averaging.averager import compile_kernels
from streamid.config.schema import Config, Window
from streamid.errors import InputError, listing
from streamid.estimate import Estimate, Event
from streamid.feeder_state import FeederState
from streamid.logs import Throttle
from streamid.outputs.http import Response, Routes, listening, metrics_route, probe, readiness
from streamid.outputs.metrics import Activity, families
from streamid.outputs.page.render import LivePage
from streamid.outputs.page.status import Feed, Status
from streamid.service.broker import Broker
from streamid.service.gpu_check import check_gpu
from streamid.service.intake import Intake
from streamid.service.requests import Answer
from streamid.service.schedule import ReadingSchedule
from streamid.service.sentry import Sentry
from streamid.service.solver import Solver
from streamid.service.systemd import notify
from streamid.storage.history import LineHistory
from streamid.storage.keeper import Keeper
from streamid.storage.memory import Memory
from streamid.storage.past import read_past
from streamid.textual.text import printable
from streamid.tracking.joint import is_news

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.02
_MOST_WAITING_FRAMES = 50_000
_STALLED_SECONDS = 120
_CHANGE_LEEWAY_SECONDS = 86_400


def serve(config: Config, origin: str) -> None:
    """Run until SIGTERM or SIGINT."""
    signals = signal.SIGTERM, signal.SIGINT
    for number in signals:  # compiling can take a while, and until it is done there is nothing to save
        signal.signal(number, lambda *_: os._exit(0))
    check_gpu(config)
    daemon = Daemon(config)
    server = listening(config.http.listen, daemon.routes(), f"{origin}: http.listen")
    compile_kernels()  # before subscribing: brokers hold less than a second of frames
    daemon.resume()
    for number in signals:
        signal.signal(number, lambda *_: daemon.stop())
    with server.running():
        log.info("Serving HTTP on %s, port %d", *server.server_address[:2])
        daemon.run()
    log.info("Stopped")


class Daemon:
    """One thread does all the work but the solving. HTTP's threads only read."""

    def __init__(self, config: Config) -> None:
        """Raises InputError for credentials or a state that cannot be used."""
        self._config, self._pmus = config, config.pmus
        self._intake = Intake(config)
        self._memory = memory = Memory(self._intake.pipeline.window)
        memory.readings.hours, self._schedule = config.window.stated_hours, ReadingSchedule(config)
        self._broker = Broker(config, memory, self._intake.receive)
        self._keeper = Keeper(config, memory)
        self._keeper.restore()
        if memory.readings.keys:
            self._schedule.want(len(memory.readings))
        elif memory.estimate and not set(memory.estimate.buses) <= set(config.sites):
            memory.estimate = None
        self._activity = Activity()
        self._history = self._stored_history()
        self._heard = 0, time.monotonic()
        """The count of frames, and when it last grew."""
        self._throttle = Throttle(log)
        self._counting = threading.Lock()
        """Held while frames move between counters and to the disk, so that a scrape adds up, and is saved."""
        self._last_tick = time.monotonic()
        self._stopping = False

    def _stored_history(self) -> LineHistory:
        try:
            return read_past(self._keeper.directory.file, self._config).history
        except InputError as error:
            log.warning("%s. The lines' history on the page starts afresh", error)
            return LineHistory(self._config.estimates_kept)

    def resume(self) -> None:
        self._intake.resume(self._memory.open_frames)
        self._memory.open_frames = {}
        self._activity.estimate = self._memory.estimate

    def run(self) -> None:
        intake, fed = self._intake, 0.0
        with (
            closing(Solver(self._config)) as solver,
            closing(Sentry(self._config)) as sentry,
            closing(self._broker),
        ):
            notify("READY=1")
            while not self._stopping:
                with self._counting:
                    self._take_in()
                    self._tend(solver)
                    self._announce(sentry.tend(solver, self._memory))
                    self._keeper.save()
                    self._observe(solver)
                self._last_tick = now = time.monotonic()
                if now > fed + 1:
                    notify("WATCHDOG=1")
                    fed = now
                while time.monotonic() < now + _TICK_SECONDS and (
                    intake.inbox.waiting + intake.inbox.readings.waiting < _MOST_WAITING_FRAMES
                ):
                    self._broker.poll(_TICK_SECONDS)
            notify("STOPPING=1")
        with self._counting, closing(self._keeper):
            self._take_in()
            self._memory.open_frames = intake.open_frames()
            self._keeper.save(last=True)

    def stop(self) -> None:
        self._stopping = True

    def _take_in(self) -> None:
        self._intake.average()
        if count := self._intake.take_readings(self._memory.readings):
            self._schedule.want(count)

    def _tend(self, solver: Solver) -> None:
        pipeline, memory = self._intake.pipeline, self._memory
        memory.doubts |= {
            (doubt.bus, doubt.ahead is None, doubt.is_guess): doubt
            for doubt in pipeline.averager.timekeeping.take()
        }
        if answer := solver.collect():
            self._announce(answer.events)
            if answer.estimate or answer.failure:
                self._publish(answer)
            self._activity.state = memory.state = answer.state or memory.state
            if answer.checked is None:
                pipeline.unchecked, pipeline.estimate_due = pipeline.unchecked or answer.repeat, True
            else:
                memory.checked, self._activity.dead_buses = answer.checked, answer.dead_buses
            if answer.meters_window:
                self._end_joint_estimate(answer.meters_window, answer)
            elif memory.readings.keys and (answer.events or answer.checked is None):
                self._schedule.want()
        if memory.readings.keys and pipeline.estimate_due and pipeline.unchecked:
            self._schedule.want()
        if solver.busy:
            return
        with_meters = self._schedule.is_due(memory.readings.__len__)
        if pipeline.unchecked or with_meters:
            solver.begin(
                memory, estimate=pipeline.unchecked and pipeline.estimate_due, with_meters=with_meters
            )
            pipeline.unchecked, pipeline.estimate_due = (
                False,
                pipeline.estimate_due and not pipeline.unchecked,
            )
        if with_meters:
            self._schedule.begin()

    def _end_joint_estimate(self, window: Window, answer: Answer) -> None:
        """Announce the events of an estimate from meters without angles, and drop the readings before it."""
        assert answer.estimate
        for event in answer.estimate.events:
            # Late readings may move an event a little, and must not bring it a second time.
            leeway = _CHANGE_LEEWAY_SECONDS if event.kind == "change_detected" else window.average_seconds
            self._announce([event] * is_news(event, [*self._memory.events.values()], leeway))
        self._schedule.end(answer.seconds)
        self._memory.readings.hours = window.length_hours
        self._memory.readings.trim()

    def _announce(self, events: Iterable[Event]) -> None:
        for event in (event for event in events if event.id not in self._memory.events):
            self._memory.note(event)
            self._activity.events[event.kind] += 1
            self._throttle.warn(event.kind, printable(f"{event.kind}: {event.message}"))

    def _publish(self, answer: Answer) -> None:
        activity, estimate = self._activity, answer.estimate
        last = activity.estimate if activity.solves > activity.failed_solves else None
        activity.solves += 1
        if estimate is None:
            activity.failed_solves += 1
            self._throttle.warn("solve", f"A solve failed, and the last estimate stands: {answer.failure}")
            return
        if last is None or last.verdict != estimate.verdict:
            codes = "".join(f", {reason.code}" for reason in estimate.reasons)
            log.info("The verdict is %s%s, from %d samples", estimate.verdict, codes, estimate.window.samples)
        if last is None or last.solve.backend != estimate.solve.backend:
            log.info("The estimate was made on the %s", estimate.solve.backend.upper())
        known = _subjects(last) if last else {}
        if news := [message for subject, message in _subjects(estimate).items() if subject not in known]:
            self._throttle.warn("notes", printable(listing(news)))
        activity.estimate = self._memory.estimate = estimate
        activity.solve_seconds = answer.seconds
        self._history.add(estimate)

    def _observe(self, solver: Solver) -> None:
        activity, keeper, link = self._activity, self._keeper, self._broker.link
        activity.subscribed, activity.subscriptions = link.subscribed, link.subscriptions
        activity.lag_seconds, activity.undelivered_events = (
            self._intake.lag_seconds,
            len(self._memory.undelivered),
        )
        activity.unpublished, activity.refused_topics = dict(self._broker.failures), len(link.refused)
        activity.solving, activity.gpu_failures = solver.busy or self._schedule.is_wanted, solver.gpu_failures
        activity.solver_restarts, activity.skipped_samples = solver.restarts, solver.skipped_samples
        activity.saving, activity.state_failures = not keeper.failing, keeper.failures
        activity.unsaved_samples = keeper.unsaved_samples
        activity.readings, activity.last_reading = self._memory.readings, self._intake.last_reading
        activity.readings_received = (
            self._intake.inbox.readings.received - self._intake.inbox.readings.waiting
        )
        if (received := self._intake.pipeline.averager.received) != self._heard[0]:
            self._heard = received, time.monotonic()

    def collect(self) -> Iterator[Metric]:
        """As a Prometheus collector."""
        intake, self._activity.damaged_files = self._intake, self._keeper.directory.damaged_files()
        with self._counting:
            return iter(families(intake.inbox, intake.pipeline, self._activity, self._pmus.bus_names))

    def _status(self) -> Status:
        activity, pipeline = self._activity, self._intake.pipeline
        with self._counting:
            feed = Feed.of(pipeline, activity, quiet_seconds=time.monotonic() - self._heard[1])
            events = tuple(self._memory.events.values())
            return Status(self._pmus, activity.estimate, events, self._history.points, feed, activity.state)

    def routes(self) -> Routes:
        return {
            **LivePage(self._status).routes(),
            "/metrics": metrics_route(self),
            "/healthz": lambda: probe(time.monotonic() - self._last_tick < _STALLED_SECONDS, "stalled"),
            "/readyz": lambda: readiness(self._broker.link.trouble),
            "/estimate": lambda: _document(self._activity.estimate, "no estimate yet"),
            "/state": lambda: _document(self._activity.state, "no sample has a state yet"),
        }


def _document(document: Estimate | FeederState | None, lack: str) -> Response:
    if document is None:
        return probe(False, lack)
    return Response(HTTPStatus.OK, document.to_json().encode(), "application/json")


def _subjects(estimate: Estimate) -> dict[tuple[str, ...], str]:
    """Its notes and differences. Their figures move with each estimate, and only a new key is news."""
    confirmed = (own for own in estimate.differences or () if own.confirmed)
    return {
        **{(note.code, note.subject): note.message for note in estimate.notes},
        **{(own.kind, own.from_bus, own.to_bus, own.load or ""): own.message for own in confirmed},
    }
