"""The solver's process. It reads pickled requests on standard input, until that closes, and answers each.

It keeps its own copy of the window, so that the daemon sends only the new samples and does none of the
linear algebra. It checks every sample, and estimates when that is due or something has happened.
"""

import os
import pickle
import sys
import time
import traceback
from contextlib import suppress
from typing import IO

from threadpoolctl import threadpool_limits

from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.service.solver import Answer
from streamid.tracking.watch import Watch


def _serve(requests: IO[bytes], answers: IO[bytes]) -> None:
    config: Config = pickle.load(requests)
    watch = Watch(config)
    while True:
        samples, due = pickle.load(requests)
        try:
            events = tuple(watch.add(samples))
        except Exception:  # the same samples would only fail again
            answer, watch = (
                Answer(failure=f"the model starts afresh\n{traceback.format_exc().strip()}"),
                Watch(config),
            )
        else:
            answer = (_estimate(watch) if due or events else Answer())._replace(events=events)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


def _estimate(watch: Watch) -> Answer:
    began = time.perf_counter()
    try:
        return Answer(watch.estimate().estimate, time.perf_counter() - began)
    except InputError as error:  # the configured method cannot be used on this window
        return Answer(failure=str(error))
    except Exception:  # whatever it was, the next window gets a fresh try
        return Answer(failure=traceback.format_exc().strip())


if __name__ == "__main__":
    # Anything that a library prints must not land among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    os.nice(5)  # frames cannot wait, and estimates can
    with threadpool_limits(1), suppress(EOFError, pickle.UnpicklingError, BrokenPipeError), answers:
        _serve(sys.stdin.buffer, answers)
