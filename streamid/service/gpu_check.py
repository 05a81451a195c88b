"""Tries the configured GPU in a process of its own, so that the daemon's never loads CUDA."""

import subprocess
import sys

from streamid.backend import NoGpuError, open_gpu, refusal
from streamid.config.schema import Config

_PATIENCE_SECONDS = 120
_REFUSED = 3


def check_gpu(config: Config) -> None:
    """Raises InputError if the GPU is asked for and cannot be used."""
    if config.estimator.backend != "gpu":
        return
    command = [sys.executable, "-P", "-m", __name__]
    try:
        tried = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=_PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        raise refusal(f"it did not answer within {_PATIENCE_SECONDS} s") from None
    if status := tried.returncode:
        raise refusal(tried.stdout.strip() if status == _REFUSED else f"CuPy ended with status {status}")


if __name__ == "__main__":
    try:
        open_gpu()
    except NoGpuError as cause:
        print(cause)
        sys.exit(_REFUSED)
