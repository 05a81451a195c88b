"""The daemon's side of the solver's process. Nothing here waits for that process, or fails with it."""

import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from streamid.config.schema import Config
from streamid.estimate import Estimate, Event
from streamid.window.rolling import Window


class Answer(NamedTuple):
    estimate: Estimate | None = None
    """None without a failure, if none was due."""
    seconds: float = 0.0
    failure: str = ""
    events: tuple[Event, ...] = ()
    on_gpu: bool = False
    """Where the next solve will run."""
    gpu_failures: int = 0
    """In the life of the process."""
    repeat: bool = False
    """Whether a failed solve is worth another try at once."""


class Solver:
    """One solve at a time. A process that has died, or overrun `limit_seconds`, is replaced."""

    def __init__(self, config: Config, limit_seconds: float = 900) -> None:
        self._config, self._limit = config, limit_seconds
        self._thread = ThreadPoolExecutor(1, "solver")
        self._answer: Future[Answer] | None = None
        self._deadline = 0.0
        self._sent = 0
        """How many of the window's samples the process has been given."""
        self._latest: Answer | None = None
        """From this process."""
        self._earlier_gpu_failures = 0
        self._start_process()

    @property
    def busy(self) -> bool:
        return self._answer is not None

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def gpu_failures(self) -> int:
        return self._earlier_gpu_failures + (latest.gpu_failures if (latest := self._latest) else 0)

    def begin(self, window: Window, *, estimate: bool = True) -> None:
        """Have the new samples checked, and an estimate made if that is asked for or they bring events."""
        if self._process.poll() is not None:
            self._end_process()
            self._start_process()
        requests = [*([] if self._latest else [self._config]), (window.since(self._sent), estimate)]
        self._sent = window.total
        self._deadline = time.monotonic() + self._limit
        self._answer = self._thread.submit(self._exchange, requests)

    def collect(self) -> Answer | None:
        """The answer, once, when there is one."""
        if self._answer is None:
            return None
        if self._answer.done():
            answer = self._answer.result()
        elif time.monotonic() > self._deadline:
            self._end_process()
            answer = Answer(failure=f"it took more than {self._limit:g} s")
        else:
            return None
        self._answer = None
        if self._process.poll() is not None and self._latest and self._latest.on_gpu:
            return self._without_gpu(answer)
        return answer

    def _without_gpu(self, answer: Answer) -> Answer:
        """A driver that crashes or hangs takes the process with it, and would take the next one too."""
        self._config = replace(self._config, estimator=replace(self._config.estimator, backend="cpu"))
        self._earlier_gpu_failures += 1
        failure = f"{answer.failure}, on the GPU; the CPU takes over until a restart"
        return answer._replace(failure=failure, repeat=True)

    def close(self) -> None:
        self._end_process()
        self._thread.shutdown()

    def _start_process(self) -> None:
        # Ctrl-C reaches the whole group. The child inherits this mask, and leaves the stopping to us.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            command = [sys.executable, "-P", "-m", "streamid.service.worker"]
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._sent, self._earlier_gpu_failures, self._latest = 0, self.gpu_failures, None

    def _end_process(self) -> None:
        self._process.kill()
        if self._answer is not None:
            self._answer.result()  # the pipes have just broken, so this is at once
        with suppress(BrokenPipeError), self._process:
            pass
        self._process.wait()

    def _exchange(self, requests: list[object]) -> Answer:
        process = self._process
        assert process.stdin
        assert process.stdout
        try:
            while requests:
                pickle.dump(requests.pop(0), process.stdin, pickle.HIGHEST_PROTOCOL)
                process.stdin.flush()
                answer: Answer = pickle.load(process.stdout)
                self._latest = answer
        except (OSError, EOFError, pickle.UnpicklingError):
            process.kill()
            return Answer(failure=f"the solver's process ended with status {process.wait()}")
        return answer
