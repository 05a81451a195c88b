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
from contextlib import suppress
from typing import IO

from threadpoolctl import threadpool_limits

from streamid.arrays import CPU
from streamid.averaging.timekeeping import Doubt
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.estimate import Event
from streamid.feeder_state import FeederState
from streamid.logs import Throttle, log_to_standard_error
from streamid.service.requests import Answer, Done, Past
from streamid.tracking.watch import Watch

log = logging.getLogger("streamid.service.worker")

_PR_SET_PDEATHSIG = 1


def _serve(requests: IO[bytes], answers: IO[bytes]) -> None:
    config: Config = pickle.load(requests)
    # One core is left to the frames.
    threadpool_limits(max(min(config.estimator.threads, _cores() - 1), 1))
    backend = _backend(config)
    watch, answer, throttle = Watch(config, backend), Answer(), Throttle(log)
    while True:
        answer = answer._replace(on_gpu=backend.device is not CPU, gpu_failures=backend.failures)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        events: list[Event] = []
        failure = ""
        while not isinstance(part := pickle.load(requests), Done):
            try:
                if isinstance(part, Past):
                    watch.recall(*part)
                elif isinstance(part, Doubt):
                    watch.doubt([part])
                else:
                    events += watch.add(part)
            except Exception:  # the same samples would only fail again
                watch = Watch(config, backend)
                failure = f"the model starts afresh\n{traceback.format_exc().strip()}"
        is_due = part.estimate or (part.on_events and events)
        answer = _estimate(watch) if is_due and not failure else Answer(failure=failure)
        answer = answer._replace(
            events=tuple(events), state=_latest_state(watch, throttle), dead_buses=len(watch.dead_buses)
        )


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


def _estimate(watch: Watch) -> Answer:
    began = time.perf_counter()
    try:
        return Answer(watch.estimate().estimate, time.perf_counter() - began)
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
