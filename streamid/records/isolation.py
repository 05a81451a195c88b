"""Runs a job in a child process with limits of time and memory, for a library that may crash or hang."""

import logging
import mmap
import os
import pickle
import resource
import select
import signal
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, NoReturn, TypeVar

from streamid.errors import InputError

T = TypeVar("T")
Progress = Callable[[str], None]
"""The job calls this with the place that it has come to, so that a crash can be blamed on that place."""

MAX_SECONDS = 45
_MAX_BYTES = 2_000_000_000
"""What the job may allocate, beyond the memory of the process that starts it."""
_PLACE_BYTES = 4096


class CrashError(InputError):
    """The job has ended its process."""


def isolated(job: Callable[[Progress], T], library: str, origin: str) -> T:
    """Return the job's result, and pass on its log and its InputError.

    Raises InputError, which names the job's last place or else `origin`, if it crashes or exceeds a limit.
    The child is a fork, since a new interpreter would take longer to start than most files take to read.
    """
    with mmap.mmap(-1, _PLACE_BYTES) as place:

        def progress(text: str) -> None:
            place[:] = os.fsencode(text)[:_PLACE_BYTES].ljust(_PLACE_BYTES, b"\0")

        progress(origin)
        reading, writing = os.pipe()
        with warnings.catch_warnings(action="ignore"):  # of forking beside threads; a deadlock times out
            child = os.fork()
        if not child:
            _work(job, progress, os.fdopen(writing, "wb"))
        os.close(writing)
        try:
            answer = _read_in_time(reading)
        finally:
            os.close(reading)
            os.kill(child, signal.SIGKILL)
            with suppress(ChildProcessError):
                os.waitpid(child, 0)
        where = os.fsdecode(place[:].rstrip(b"\0"))
    if answer is None:
        raise InputError(f"{where}: {library} had not finished reading after {MAX_SECONDS} s")
    try:
        result, failure, records = pickle.loads(answer)
    except (EOFError, pickle.UnpicklingError):
        raise CrashError(f"{where}: {library} crashed on this, or ran out of memory") from None
    for name, level, message in records:
        logging.getLogger(name).log(level, "%s", message)
    if failure:
        raise failure
    return result  # type: ignore[no-any-return]


def _read_in_time(pipe: int) -> bytes | None:
    deadline, chunks, poll = time.monotonic() + MAX_SECONDS, list[bytes](), select.poll()
    poll.register(pipe, select.POLLIN)
    while poll.poll(1000 * max(deadline - time.monotonic(), 0)):
        if not (chunk := os.read(pipe, 1 << 20)):
            return b"".join(chunks)
        chunks.append(chunk)
    return None


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.records: list[tuple[str, int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.records.append((record.name, record.levelno, record.getMessage()))


def _work(job: Callable[[Progress], object], progress: Progress, answers: IO[bytes]) -> NoReturn:
    """Do the job in the child, which must never return to its parent's code."""
    try:
        package, collector = logging.getLogger("streamid"), _Collector()
        package.handlers, package.propagate = [collector], False
        result, failure = None, list[Exception]()
        try:
            _confine()
            result = job(progress)
        except MemoryError:
            os._exit(1)
        except Exception as error:
            failure.append(error if isinstance(error, InputError) else RuntimeError(traceback.format_exc()))
        pickle.dump((result, next(iter(failure), None), collector.records), answers)
        answers.flush()
    finally:
        os._exit(0)


def _confine() -> None:
    """Silence this process, keep it from writing to files, and limit its time and its memory."""
    for stream in range(3):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    for number in (signal.SIGSEGV, signal.SIGALRM):
        signal.signal(number, signal.SIG_DFL)
    signal.alarm(MAX_SECONDS + 5)  # in case the parent is killed
    limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_FSIZE: 0}
    with suppress(OSError):  # there is no /proc
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        limits[resource.RLIMIT_AS] = pages * mmap.PAGESIZE + _MAX_BYTES
    for kind, limit in limits.items():
        with suppress(ValueError):  # it is lower already
            resource.setrlimit(kind, (limit, limit))
