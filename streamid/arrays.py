"""Array types, and the way between the host and a device.

Matrices live on a device (NumPy's or CuPy's) and are handled through the array API standard.
What decides the flow of control, such as a list of lines or one statistic for each, lives on the
host in NumPy. The few operations that the standard lacks are in `linalg`.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import array_api_compat
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # on the device
Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

namespace = array_api_compat.array_namespace


@dataclass(frozen=True)
class Device:
    """An array namespace, and the place where its arrays are kept."""

    xp: Any
    place: Any

    @classmethod
    def of(cls, array: Array) -> "Device":
        return cls(namespace(array), array_api_compat.device(array))

    @property
    def name(self) -> str:
        return "cpu" if array_api_compat.is_numpy_namespace(self.xp) else "gpu"

    def put(self, host: NDArray[Any]) -> Array:
        return self.xp.asarray(host, device=self.place)


CPU = Device.of(np.empty(0))


def to_host(array: Array) -> NDArray[Any]:
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    if array_api_compat.is_cupy_array(array):
        return np.asarray(array.get())
    return np.from_dlpack(array.to_device(namespace(array).__array_namespace_info__().default_device()))
