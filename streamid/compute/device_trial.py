"""Solves one least-squares problem on a device and on the CPU, and compares the results and the times.

It takes the same steps as an estimate: a summary, an information matrix, and its factorisation. CuPy loads
its compiler, cuBLAS and cuSOLVER only when each is first used, so a first, tiny problem is not timed.
"""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from streamid.arrays import CPU, Device, Floats, to_host
from streamid.compute.linalg import cholesky, invert_triangular, raising, triangular_factor

_TINY, _LARGEST = 8, 1200
"""Unknowns. Beyond the last, a device that is ahead only gains."""
_MOST_APART = 1e-10
"""Of the solution. Single precision anywhere on the way would leave a thousand times as much."""
_WORTH_IT = 1.5
"""Times the CPU's speed. An estimate has small steps too, at which a device is the slower."""


class Trial(NamedTuple):
    unknowns: int
    cpu_seconds: float
    device_seconds: float

    @property
    def is_faster(self) -> bool:
        return self.cpu_seconds > _WORTH_IT * self.device_seconds

    def __str__(self) -> str:
        times = f"{1000 * self.device_seconds:.3g} ms, and the CPU {1000 * self.cpu_seconds:.3g} ms"
        return f"it gives the CPU's solution for {self.unknowns} unknowns, and takes {times}"


def tried(device: Device, unknowns: int) -> Trial:
    """Raises FloatingPointError if the results differ, and whatever the device does if it fails."""
    size = min(max(unknowns, _TINY), _LARGEST)
    for own in (_TINY, size):
        table = np.random.default_rng(0).standard_normal((2 * own, own + 1))
        (expected, on_cpu), (found, on_device) = _solved(table, CPU), _solved(table, device)
        if not (apart := np.linalg.norm(found - expected) / np.linalg.norm(expected)) < _MOST_APART:
            raise FloatingPointError(f"its solution is off the CPU's by {apart:.1g} of its size")
    return Trial(size, on_cpu, on_device)


def _solved(table: Floats, device: Device) -> tuple[Floats, float]:
    """The coefficients of its last column on the others, and the seconds, with the copies both ways."""
    began = perf_counter()
    with raising(device):
        summary = triangular_factor(device.put(table))
        if (root := cholesky(summary[:, :-1].T @ summary[:, :-1])) is None:
            raise FloatingPointError("it cannot factorise a positive definite matrix")
        inverse = invert_triangular(root)
        solution = to_host(inverse @ (inverse.T @ (summary[:, :-1].T @ summary[:, -1])))
    return solution, perf_counter() - began
