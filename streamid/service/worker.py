"""The solver's process. It reads pickled requests on standard input, until that closes, and answers each.
The first is the configuration.

It keeps its own copy of the window, so that the daemon sends only the new samples and does none of the
linear algebra. It checks every sample, and estimates when that is due or something has happened.
"""

import ctypes
import logging
import os
import pickle
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO

from threadpoolctl import threadpool_limits

from streamid.arrays import CPU
from streamid.averaging.samples import Samples
from streamid.averaging.timekeeping import Doubt
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.estimate import Event
from streamid.feeder_state import FeederState
from streamid.ingest.meters.batch import Batch
from streamid.logs import Throttle, log_to_standard_error
from streamid.service.meter_solve import solve
from streamid.service.requests import Answer, Done, OfMeters, Past
from streamid.tracking.joint import OfPmus
from streamid.tracking.watch import Watch

log = logging.getLogger("streamid.service.worker")

_PR_SET_PDEATHSIG = 1


def _serve(requests: IO[bytes], answers: IO[bytes]) -> None:
    config: Config = pickle.load(requests)
    # One core is left to the frames.
    threadpool_limits(max(min(config.estimator.threads, _cores() - 1), 1))
    backend = _backend(config)
    work, answer = _Work(config, backend), Answer()
    while True:
        answer = answer._replace(on_gpu=backend.device is not CPU, gpu_failures=backend.failures)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        answer = work.answer(iter(lambda: pickle.load(requests), None))


class _Work:
    """Follows the PMUs, if they stand at two buses or more, and makes the estimates."""

    def __init__(self, config: Config, backend: Backend) -> None:
        self._config, self._backend, self._throttle = config, backend, Throttle(log)
        self._watch = self._new_watch()
        self._has_joint_estimate = False
        """Whether an estimate with smart meters exists. One from the PMUs alone is then not published."""

    def answer(self, request: Iterator[object]) -> Answer:
        """Read one request to its end, and answer it."""
        events, doubts, of_meters, failure = list[Event](), list[Doubt](), list[Batch | Samples](), ""
        while not isinstance(part := next(request), Done):
            doubts += [part] if isinstance(part, Doubt) else []
            of_meters += [part.part] if isinstance(part, OfMeters) else []
            try:
                events += self._check(part)
            except Exception:  # the same samples would only fail again
                self._watch = self._new_watch()
                failure = f"the model starts afresh\n{traceback.format_exc().strip()}"
        answer, watch = Answer(failure=failure), self._watch
        if watch and (part.estimate or (part.on_events and events)) and not failure:
            answer = _timed(lambda: Answer(watch.estimate().estimate))
            answer = Answer() if self._has_joint_estimate else answer
        if of_meters:
            joint = _timed(lambda: self._joint(of_meters, doubts))
            self._has_joint_estimate = bool(joint.estimate)
            answer = joint if joint.estimate or joint.failure else answer
        return answer._replace(
            events=(*events, *answer.events),
            state=(watch and _latest_state(watch, self._throttle)) or answer.state,
            dead_buses=len(watch.dead_buses) if watch else 0,
        )

    def _new_watch(self) -> Watch | None:
        return Watch(self._config.pmus, self._backend) if len(self._config.pmus.sites) > 1 else None

    def _check(self, part: object) -> list[Event]:
        if self._watch and isinstance(part, Past):
            self._watch.recall(*part)
        elif self._watch and isinstance(part, Doubt):
            self._watch.doubt([part])
        elif self._watch and isinstance(part, Samples):
            return self._watch.add(part)
        return []

    def _joint(self, parts: list[Batch | Samples], doubts: list[Doubt]) -> Answer:
        samples = [part for part in parts if isinstance(part, Samples)]
        events = self._watch.events if self._watch else ()
        pmus = OfPmus(Samples.concatenate(samples), doubts, events) if samples else None
        batches = [part for part in parts if isinstance(part, Batch)]
        if not (solved := solve(batches, pmus, self._config, self._backend)):
            return Answer()
        return Answer(solved.estimate, state=solved.state, meters_window=solved.window)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _backend(config: Config) -> Backend:
    try:
        return Backend.of(config)
    except InputError as error:  # it worked when the daemon started
        log.warning("%s; the CPU takes over", error)
        backend = Backend()
        backend.failures += 1
        return backend


def _timed(estimate: Callable[[], Answer]) -> Answer:
    """Return the answer with the seconds that it took, or else the failure."""
    began = time.perf_counter()
    try:
        return estimate()._replace(seconds=time.perf_counter() - began)
    except InputError as error:  # the configured method cannot be used on this window
        return Answer(failure=str(error))
    except Exception:  # whatever it was, the next window gets a fresh try
        return Answer(failure=traceback.format_exc().strip())


def _latest_state(watch: Watch, throttle: Throttle) -> FeederState | None:
    try:
        return watch.latest_state()
    except Exception:  # the estimate and the events must not be lost with it
        throttle.warn(
            "state", f"A sample's voltages could not be estimated\n{traceback.format_exc().strip()}"
        )
        return None


if __name__ == "__main__":
    # Anything that a library prints must not land among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    if sys.platform == "linux":  # or a long solve would outlive a daemon that was killed
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    log_to_standard_error()
    os.nice(5)  # frames cannot wait, and estimates can
    with suppress(EOFError, pickle.UnpicklingError, BrokenPipeError), answers:
        _serve(sys.stdin.buffer, answers)
