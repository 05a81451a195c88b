"""A symmetric matrix over the phases, as a weighted sum of fixed shapes. The weights are its modes.

The first mode is the self impedance minus the mutual impedance, which for three phases is the positive
sequence. The second is the zero sequence. The rest say how far from transposed the conductors are.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from streamid.arrays import Complexes, Floats

POSITIVE_MODE, ZERO_MODE, ASYMMETRY = 0, 1, slice(2, None)
ZERO, POSITIVE, NEGATIVE = 0, 1, 2
"""The symmetrical components. In POSITIVE, b lags a."""


@cache
def shapes(phases: int) -> Floats:
    """Return [modes, phases, phases] the fixed shapes, which are orthogonal to each other."""
    if phases == 1:
        return np.ones((1, 1, 1))
    common = np.full((phases, phases), 1 / phases)
    transposed = np.stack([np.eye(phases) - common, common])
    units = np.eye(phases**2).reshape(-1, phases, phases)
    excluded = np.concatenate([transposed, units - units.mT]).reshape(-1, phases**2)
    return np.concatenate([transposed, null_space(excluded).T.reshape(-1, phases, phases)])


def as_matrix(modes: Complexes, phases: int) -> Complexes:
    return np.asarray(modes @ shapes(phases).reshape(len(modes), -1)).reshape(phases, phases)


def as_modes(matrix: NDArray[np.inexact]) -> Complexes:
    flat = shapes(len(matrix)).reshape(-1, matrix.size)
    return np.asarray(flat @ matrix.ravel() / np.sum(flat**2, axis=1), dtype=np.complex128)


def transposed(positive: complex, zero: complex, phases: int) -> Complexes:
    """Return the modes of a fully transposed line with these sequence impedances."""
    return np.array([positive, zero, 0, 0, 0, 0][: len(shapes(phases))], dtype=np.complex128)
