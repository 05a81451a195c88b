"""The daemon's side of the solver's process. Nothing here waits for that process, or fails with it."""

import logging
import pickle
import signal
import subprocess
import sys
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from streamid.config.schema import Config
from streamid.logs import Throttle
from streamid.service.requests import Answer, Done, OfMeters, Past
from streamid.storage.memory import Memory

log = logging.getLogger(__name__)

_LONGEST_LIMIT = 4 * 3600
_USUAL_NODES = 600
_BETWEEN_STARTS = 5
"""Seconds, so that a process that cannot start does not take a core."""


class Solver:
    """One solve at a time. A process that dies, hangs or overruns is replaced.

    It hangs if it uses no CPU for `idle_seconds`. `limit_seconds` is more for a large feeder, and doubles
    with each overrun, in case the machine is just slow.
    """

    def __init__(self, config: Config, limit_seconds: float = 900, idle_seconds: float = 20) -> None:
        slowness = max(len(config.pmus.buses) * config.feeder.phases / _USUAL_NODES, 1) ** 2
        self._config, self._limit, self._idle = config, limit_seconds * slowness, idle_seconds
        self._thread = ThreadPoolExecutor(1, "solver")
        self._throttle = Throttle(log)
        self._answer: Future[Answer] | None = None
        self._began = self._looked = 0.0
        self._cpu_ticks: str | None = None
        self._still = 0
        """Looks in a row at which those had not moved."""
        self._sent: int | None = None
        """The number of the first sample that this process has not been given."""
        self._latest: Answer | None = None
        """From this process."""
        self._earlier_gpu_failures = 0
        self.restarts = 0
        self.skipped_samples = 0
        """Those that left the window before they could be checked."""
        self._start_process()

    @property
    def busy(self) -> bool:
        return self._answer is not None

    @property
    def busy_seconds(self) -> float:
        return time.monotonic() - self._began if self.busy else 0.0

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def gpu_failures(self) -> int:
        return self._earlier_gpu_failures + (latest.gpu_failures if (latest := self._latest) else 0)

    def lacks_samples(self, memory: Memory) -> bool:
        return (self._sent or 0) < memory.window.total

    def begin(
        self, memory: Memory, *, estimate: bool = True, on_events: bool = True, with_meters: bool = False
    ) -> None:
        """Have the new samples checked, and an estimate made: in any case, or if they bring events.

        `with_meters` asks for an estimate from the readings and the samples together.
        """
        if self._process.poll() is not None:
            self._replace_process()
        window, events = memory.window, tuple(memory.events.values())
        first = max(memory.checked if self._sent is None else self._sent, window.oldest)
        self.skipped_samples += max(first - max(memory.checked, self._sent or 0), 0)
        known = window.pieces(window.oldest, first) if self._sent is None else ()
        request = [
            *(Past(samples, events, memory.estimate) for samples in known),
            *memory.doubts.values(),
            *window.pieces(first, window.total),
            *map(OfMeters, memory.readings.batches.values() if with_meters else ()),
            *map(OfMeters, window.pieces(window.oldest, window.total) if with_meters else ()),
            Done(estimate, on_events),
        ]
        requests = deque([*([] if self._latest else [self._config]), *request])
        self._sent, self._cpu_ticks = window.total, None
        self._began = self._looked = time.monotonic()
        self._answer = self._thread.submit(self._exchange, requests)

    def collect(self) -> Answer | None:
        """The answer, once, when there is one."""
        if self._answer is None:
            if self._process.poll() is not None and time.monotonic() > self._started + _BETWEEN_STARTS:
                self._replace_process()
            return None
        if self._answer.done():
            answer = self._answer.result()
        elif failure := self._overdue():
            self._end_process()
            answer = Answer(failure=failure)
        else:
            return None
        self._answer = None
        if answer.checked is None and self._latest and self._latest.on_gpu:
            return self._without_gpu(answer)
        return answer

    def close(self) -> None:
        self._end_process()
        self._thread.shutdown()

    def _overdue(self) -> str | None:
        now, limit = time.monotonic(), self._limit
        if now > self._began + limit:
            self._limit = max(min(2 * limit, _LONGEST_LIMIT), limit)
            return f"it took more than {limit:g} s"
        if now > self._looked + self._idle / 4:
            before, self._cpu_ticks, self._looked = self._cpu_ticks, _cpu_ticks(self.pid), now
            self._still = self._still + 1 if before and before == self._cpu_ticks else 0
            if self._still == 4:
                return f"it hung, and did no work for {self._idle:g} s"
        return None

    def _without_gpu(self, answer: Answer) -> Answer:
        """A driver that crashes or hangs takes the process with it, and would take the next one too."""
        self._config = replace(self._config, estimator=replace(self._config.estimator, backend="cpu"))
        self._earlier_gpu_failures += 1
        failure = f"{answer.failure}, on the GPU; the CPU takes over until a restart"
        return answer._replace(failure=failure, repeat=True)

    def _start_process(self) -> None:
        # Ctrl-C reaches the whole group. The child inherits this mask, and leaves the stopping to us.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            command = [sys.executable, "-P", "-m", "streamid.service.worker"]
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._started = time.monotonic()
        self._sent, self._earlier_gpu_failures, self._latest = None, self.gpu_failures, None

    def _replace_process(self) -> None:
        self._throttle.warn(
            "replaced", f"The solver's process ended with status {self._process.poll()}, and is replaced"
        )
        self._end_process()
        self._start_process()
        self.restarts += 1

    def _end_process(self) -> None:
        self._process.kill()
        if self._answer is not None:
            self._answer.result()  # the pipes have just broken, so this is at once
        with suppress(BrokenPipeError), self._process:
            pass
        self._process.wait()

    def _exchange(self, requests: deque[object]) -> Answer:
        process = self._process
        assert process.stdin
        assert process.stdout
        try:
            while requests:
                pickle.dump(part := requests.popleft(), process.stdin, pickle.HIGHEST_PROTOCOL)
                if isinstance(part, Config | Done):
                    process.stdin.flush()
                    answer: Answer = pickle.load(process.stdout)
                    self._latest = answer
        except (OSError, EOFError, pickle.UnpicklingError):
            process.kill()
            return Answer(failure=f"the solver's process ended with status {process.wait()}")
        return answer._replace(checked=self._sent)


def _cpu_ticks(pid: int) -> str | None:
    """Its user and system time. None where there is no /proc."""
    try:
        return " ".join(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13])
    except OSError:
        return None
