"""Chooses between the CPU and a GPU, and goes back to the CPU when the GPU fails."""

import logging
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import TypeVar

import array_api_compat
import numpy as np

from streamid.arrays import CPU, Device, to_host
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.linalg import cholesky, invert_triangular, triangular_factor

log = logging.getLogger(__name__)

T = TypeVar("T")

_LEAST_UNKNOWNS = 600
"""Real ones. In smaller matrices, launching a kernel takes longer than the CPU's whole product."""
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
        if choice == "cpu" or (choice == "auto" and _unknowns(config) < _LEAST_UNKNOWNS):
            return cls()
        try:
            return cls(open_gpu())
        except NoGpuError as cause:
            if choice == "gpu":
                raise refusal(str(cause)) from None
            log.info("No GPU is used: %s", cause)
            return cls()

    @property
    def device(self) -> Device:
        """For the next job."""
        return CPU if self._gpu is None or self._resting else self._gpu

    def run(self, job: Callable[[Device], T], release: Callable[[Device], None]) -> T:
        """`job` must be safe to repeat. `release` drops all that the caller keeps on a device that failed."""
        if (device := self.device) is CPU:
            self._resting = max(self._resting - 1, 0)
            return job(CPU)
        try:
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


def open_gpu() -> Device:
    """CuPy's current device, once it has solved a small problem. Raises NoGpuError, with the cause."""
    try:
        cupy = import_module("cupy")
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise NoGpuError("CuPy is not installed; install streamid with the extra 'gpu'") from None
        raise NoGpuError(f"CuPy cannot be loaded: {_described(error)}") from None
    try:
        device = Device.of(cupy.zeros(1))
        _check_device(device)
    except Exception as error:
        raise NoGpuError(f"CuPy has no working device: {_described(error)}") from None
    return device


def _check_device(device: Device) -> None:
    """CuPy loads the compiler, cuBLAS and cuSOLVER only when each is first used, so this uses them all."""
    matrix = device.put(np.array([[2.0, 1.0], [1.0, 3.0], [0.1, 1.0]]))
    root = cholesky(matrix.T @ matrix)
    ratio = to_host(device.xp.abs(root @ invert_triangular(triangular_factor(matrix))))
    if not np.allclose(ratio, np.eye(2), rtol=0, atol=1e-12):
        raise FloatingPointError("its results are not those of float64")


def _unknowns(config: Config) -> int:
    """In the largest system that is solved on the device."""
    buses, estimator = len(config.buses), config.estimator
    return buses * (buses + 1) if estimator.is_dense and not estimator.is_least_squares else 4 * buses


def _free_memory(device: Device) -> None:
    if array_api_compat.is_cupy_namespace(device.xp):
        with suppress(Exception):  # a device that is lost cannot even free
            import_module("cupy").get_default_memory_pool().free_all_blocks()


def _described(error: BaseException) -> str:
    """By its first cause, which CuPy wraps in a page of advice."""
    while error.__cause__:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
