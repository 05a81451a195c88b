"""Chooses between the CPU and a GPU, and goes back to the CPU when the GPU fails."""

import logging
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import TypeVar

import array_api_compat
from threadpoolctl import threadpool_limits

from streamid.arrays import CPU, Device
from streamid.compute.device_trial import Trial, tried
from streamid.compute.linalg import raising
from streamid.config.schema import Config
from streamid.errors import InputError

log = logging.getLogger(__name__)

T = TypeVar("T")

_LEAST_UNKNOWNS = 600
"""Real ones. With fewer, a solve takes less than CUDA does to load, so `auto` does not try."""
_FIRST_REST, _LONGEST_REST = 8, 2048
"""Jobs on the CPU after a failure, before the GPU is tried again. The rest doubles while it keeps failing."""


class NoGpuError(Exception):
    pass


class Backend:
    def __init__(self, gpu: Device | None = None) -> None:
        self._gpu = gpu
        self._resting, self._rest = 0, _FIRST_REST
        self.failures = 0
        """Jobs that the GPU failed at, and the CPU then did."""

    @classmethod
    def of(cls, config: Config) -> "Backend":
        """Raises InputError if the GPU is asked for and cannot be used."""
        choice = config.estimator.backend
        if not may_use_gpu(config):
            return cls()
        try:
            with threadpool_limits(config.estimator.threads):
                gpu, trial = open_gpu(unknowns_of(config))
        except NoGpuError as cause:
            if choice == "gpu":
                raise refusal(str(cause)) from None
            log.info("No GPU is used: %s", cause)
            return cls()
        log.info("%s", outcome(trial, choice))
        return cls(gpu if choice == "gpu" or trial.is_faster else None)

    @property
    def device(self) -> Device:
        """For the next job."""
        return CPU if self._gpu is None or self._resting else self._gpu

    def run(self, job: Callable[[Device], T], release: Callable[[Device], None] = lambda device: None) -> T:
        """`job` must be safe to repeat. `release` drops all that the caller keeps on a device that failed."""
        if (device := self.device) is CPU:
            self._resting = max(self._resting - 1, 0)
            return job(CPU)
        try:
            with raising(device):
                result = job(device)
        except InputError:
            raise
        except Exception as error:  # each of CUDA's libraries has a class of its own
            cause = _described(error)
        else:
            self._rest = _FIRST_REST
            return result
        release(device)
        _free_memory(device)
        result = job(CPU)  # if this fails too, the fault was not the GPU's
        log.warning("The GPU failed, so the CPU makes the next %d solves: %s", self._rest, cause)
        self.failures += 1
        self._resting, self._rest = self._rest, min(2 * self._rest, _LONGEST_REST)
        return result


def refusal(cause: str) -> InputError:
    return InputError(f'estimator.backend: "gpu" cannot be used: {cause}')


def may_use_gpu(config: Config) -> bool:
    choice = config.estimator.backend
    return choice == "gpu" or (choice == "auto" and unknowns_of(config) >= _LEAST_UNKNOWNS)


def outcome(trial: Trial, choice: str) -> str:
    """In a sentence, for that `estimator.backend`."""
    return f"The GPU is {'used' if choice == 'gpu' or trial.is_faster else 'not used'}: {trial}."


def open_gpu(unknowns: int = 0) -> tuple[Device, Trial]:
    """CuPy's current device, once it has solved a problem of that size. Raises NoGpuError, with the cause."""
    try:
        cupy = import_module("cupy")
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise NoGpuError("CuPy is not installed; install streamid with the extra 'gpu'") from None
        raise NoGpuError(f"CuPy cannot be loaded: {_described(error)}") from None
    try:
        return (device := Device.of(cupy.zeros(1))), tried(device, unknowns)
    except Exception as error:
        raise NoGpuError(f"CuPy has no working device: {_described(error)}") from None


def unknowns_of(config: Config) -> int:
    """In the largest system that is solved on the device."""
    buses, estimator = len(config.buses), config.estimator
    return (
        buses * (buses + 1)
        if estimator.is_dense and not estimator.is_least_squares
        else 4 * buses * config.feeder.phases
    )


def _free_memory(device: Device) -> None:
    if array_api_compat.is_cupy_namespace(device.xp):
        with suppress(Exception):  # a device that is lost cannot even free
            import_module("cupy").get_default_memory_pool().free_all_blocks()


def _described(error: BaseException) -> str:
    """By its first cause, which CuPy wraps in a page of advice."""
    while error.__cause__:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
