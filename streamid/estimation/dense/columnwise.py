"""Ordinary and total least squares, one row of Y at a time, in closed form.

With Vc the voltages and i one bus's current, and σ the least singular value of [Vc, i]:

    y = (Vcᴴ Vc − s I)⁻¹ Vcᴴ i,    s = 0 for OLS, and σ² for TLS.

TLS takes all columns to have the same noise, so each is first divided by its own. A row is fitted in an
orthonormal basis of those that the structure allows, which keeps that noise white. The two estimates of each
line are then averaged. Brouillon et al. (2021), "Least squares".
"""

import numpy as np
from scipy.linalg import null_space

from streamid.arrays import Complexes, Floats, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.estimation.network import Network
from streamid.estimation.observations import Observations


def least_squares(
    observations: Observations, structure: Network, *, total: bool
) -> tuple[Network, Floats, float]:
    """The branches of `structure`, the covariance [branches, 2, 2] of each, and the sum of squares."""
    size, noise = structure.buses, np.sqrt(observations.levels.noise_variance)
    voltage, current = to_host(observations.voltage), to_host(observations.current)
    # Each row of Y, with its sum, the shunt, in ground's column.
    rows, variance = np.zeros((size, size + 1), dtype=np.complex128), np.zeros((size, size + 1))
    squares = 0.0
    for bus in range(size):
        basis = np.eye(size)[:, structure.joined[bus] | (np.arange(size) == bus)] / noise[VOLTAGE, :, None]
        if not len(structure.shunts):
            basis = basis @ null_space(basis.sum(axis=0, keepdims=True))
        scale = noise[CURRENT, bus]
        row, root, left = _row(voltage @ basis, current[:, bus] / scale, observations.independent_rows, total)
        to_branches = scale * np.vstack([-basis, basis.sum(axis=0)])
        rows[bus], variance[bus] = to_branches @ row, np.sum(np.abs(to_branches @ root) ** 2, axis=1)
        squares += left

    a, b = structure.ends.T
    mirror = np.where(structure.is_line, b, a), np.where(structure.is_line, a, b)
    # The two ends see the same drop, so their errors are far from independent, and averaging gains little.
    blocks = (variance[a, b] + variance[mirror])[:, None, None] / 4 * np.eye(2)
    return Network(size, structure.ends, (rows[a, b] + rows[mirror]) / 2), blocks, squares


def _row(
    voltage: Complexes, current: Complexes, samples: int, total: bool
) -> tuple[Complexes, Complexes, float]:
    """The coefficients, a root of their covariance, and the sum of squares."""
    left, values, right = np.linalg.svd(voltage, full_matrices=False)
    shift = np.linalg.svdvals(np.column_stack([voltage, current]))[-1] ** 2 if total else 0.0
    gain = values / np.maximum(values**2 - shift, 1e-12 * values**2)
    row = right.conj().T @ (gain * (left.conj().T @ current))
    squares = float(np.sum(np.abs(current - voltage @ row) ** 2))
    root = right.conj().T * gain * np.sqrt(squares / (samples - len(row)))
    return row, root, float(shift) if total else squares
