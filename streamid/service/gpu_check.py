"""Tries the GPU in a process of its own, so that the daemon's never loads CUDA."""

import subprocess
import sys

from threadpoolctl import threadpool_limits

from streamid.compute.backend import NoGpuError, may_use_gpu, open_gpu, outcome, refusal, unknowns_of
from streamid.config.schema import Config

_PATIENCE_SECONDS = 120
_REFUSED = 3


def check_gpu(config: Config) -> None:
    """Raises InputError if the GPU is asked for and cannot be used."""
    if config.estimator.backend == "gpu":
        gpu_finding(config)


def gpu_finding(config: Config) -> str | None:
    """What the daemon will make of the GPU, if it looks for one. Raises InputError as `check_gpu` does."""
    if not may_use_gpu(config):
        return None
    estimator = config.estimator
    command = [
        sys.executable,
        "-P",
        "-m",
        __name__,
        estimator.backend,
        str(unknowns_of(config)),
        str(estimator.threads),
    ]
    try:
        tried = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=_PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        cause = f"it did not answer within {_PATIENCE_SECONDS} s"
    else:
        if not (status := tried.returncode):
            return tried.stdout.strip()
        cause = tried.stdout.strip() if status == _REFUSED else f"CuPy ended with status {status}"
    if estimator.backend == "gpu":
        raise refusal(cause)
    return f"No GPU is used: {cause}."


if __name__ == "__main__":
    choice, unknowns, threads = sys.argv[1:]
    try:
        with threadpool_limits(int(threads)):
            print(outcome(open_gpu(int(unknowns))[1], choice))
    except NoGpuError as error:
        print(error)
        sys.exit(_REFUSED)
