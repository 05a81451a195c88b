"""The solver's process. It reads pickled requests on standard input, until that closes, and answers each.

It keeps its own copy of the window, so that the daemon sends only the new samples and does none of the
linear algebra.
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
from streamid.estimation.estimator import estimate
from streamid.service.solver import Answer
from streamid.window.rolling import Window


def _serve(requests: IO[bytes], answers: IO[bytes]) -> None:
    config: Config = pickle.load(requests)
    window = Window.of(config)
    warm_start = None
    while True:
        window.append(pickle.load(requests))
        began = time.perf_counter()
        try:
            outcome = estimate(window, config, warm_start)
            answer, warm_start = Answer(outcome.estimate, time.perf_counter() - began), outcome.network
        except InputError as error:  # the configured method cannot be used on this window
            answer = Answer(None, failure=str(error))
        except Exception:  # whatever it was, the next window gets a fresh try
            answer, warm_start = Answer(None, failure=traceback.format_exc().strip()), None
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


if __name__ == "__main__":
    # Anything that a library prints must not land among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    os.nice(5)  # frames cannot wait, and estimates can
    with threadpool_limits(1), suppress(EOFError, pickle.UnpicklingError, BrokenPipeError), answers:
        _serve(sys.stdin.buffer, answers)
