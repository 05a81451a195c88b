"""The error-in-variables likelihood of a tableau, with its slope and its information.

Minimising the noise's cost over the states leaves J = Σ rᵀ C⁻¹ r, where r = Nᵀ x is what the relations leave
of a sample, in real form, and C is its covariance. J depends on the samples only through their summary.

With L = N C^(−1/2), the whitened residual is Lᵀ x. A change δ in the entry (i, c) of M moves that by
−δ ŝ_c Lᵢ, where ŝ is the best state. So with p = L Lᵀ x, and sums over the samples, that entry has

    slope = Re(δ Σ conj(pᵢ) ŝ_c),
    information = ½ Re[δ conj(δ′) (conj(Lᵢ)·Lᵢ′) Σ ŝ_c conj(ŝ_c′) + δ δ′ conj(Lᵢ·Lᵢ′) Σ ŝ_c ŝ_c′]

with another, and ∇J = −2 slope exactly. No Jacobian is formed.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import CPU, Array, Complexes, Device, Floats
from streamid.estimation.solver.algebra import as_complex, as_real, products, real_form
from streamid.estimation.solver.budget import spend
from streamid.estimation.solver.information import Sums, information
from streamid.estimation.solver.tableau import Solved
from streamid.linalg import invert_triangular, triangular_factor

_OF_A_SLOPE = 20
"""Operations, for each slope and each entry or parameter that it meets."""
_SPARSE = 0.02
_ROWS_AT_ONCE = 128


@dataclass(frozen=True)
class Readings:
    """Rows that each have the noise of one frame, and together the same sums of products as the samples."""

    channels: Complexes
    """[rows, channels]"""
    constant: Floats
    """[rows] What a column of ones has become. Only the first can be other than zero."""
    noise: Floats
    """[any, 2 channels] Independent patterns of which the noise is the sum, laid out as [re, im]."""
    samples: int
    """How many rows of independent noise these stand for."""
    unknowns: int = 0
    """Real numbers in each sample whose noise is so large that they say nothing, such as a clock's angle."""
    device: Device = CPU
    """Where their information is made and factorised. They themselves are on the host."""


class Likelihood:
    def __init__(self, solved: Solved, readings: Readings, like: "Likelihood | None" = None) -> None:
        """`like` is of the same tableau and noise, and lends what depends on those alone."""
        self.solved, self.readings = solved, readings
        self.weighting: Weighting = like.weighting if like else Weighting(solved, readings.noise)
        spend(16 * len(readings.channels) * solved.relations.size)
        self.whitened: Floats = as_real(readings.channels @ solved.relations) @ self.weighting.whitener
        """[rows, 2 outputs] The residuals, scaled so that noise alone gives unit variance."""
        self.value = float(np.sum(self.whitened**2))
        """J."""

    @property
    def equations(self) -> int:
        return max(self.whitened.shape[1] - self.readings.unknowns, 1) * self.readings.samples

    @cached_property
    def denoised(self) -> Complexes:
        """[rows, channels] The nearest values that obey the tableau."""
        noise = as_complex(self.whitened @ self.weighting.correction)
        return np.asarray(np.subtract(self.readings.channels, noise, out=noise))

    @cached_property
    def _states(self) -> Floats:
        """[rows, 2 columns] ŝ as [re, im], in each column of M that has parameters."""
        parts = np.array_split(self.denoised, len(self.denoised) // _ROWS_AT_ONCE + 1)
        return np.vstack([as_real(self.solved.states(own)[:, self.weighting.columns]) for own in parts])

    @cached_property
    def slope(self) -> Floats:
        """[parameters]"""
        return self._slope_of(self.whitened)

    def slope_towards(self, other: Solved) -> Floats:
        """[parameters] With the residuals of other parameters, but the derivatives of these."""
        return self._slope_of(
            self.whitened + as_real(self.denoised @ other.relations) @ self.weighting.whitener
        )

    def _slope_of(self, whitened: Floats) -> Floats:
        weighting = self.weighting
        sums = as_complex(whitened.T @ self._states).T
        by_entry = np.einsum("eo,eo->e", weighting.root.conj()[weighting.row_of], sums[weighting.column_of])
        return np.asarray((by_entry @ self.solved.tableau.slopes[2]).real)

    @cached_property
    def information(self) -> Array:
        """[parameters, parameters] On the device."""
        weighting, slopes = self.weighting, self.solved.tableau.slopes[2]
        spend(_OF_A_SLOPE * slopes.nnz * sum(slopes.shape))
        put = self.readings.device.put
        weights = Sums(*products(put(as_real(weighting.root.conj().T))), weighting.row_of)
        return information(weights, Sums(*products(put(self._states)), weighting.column_of), slopes)

    def pull_by_channel(self) -> Floats:
        """[channels] About 1 where the model fits, and large where the data pull against it."""
        root = real_form(self.solved.relations) @ self.weighting.whitener
        squares = np.sum((self.whitened @ root.T) ** 2, axis=0), np.sum(root**2, axis=1)
        found, expected = (part.reshape(2, -1).sum(axis=0) for part in squares)
        return np.asarray(found / (expected * self.readings.samples + 1e-300))


class Weighting:
    """What depends on the tableau and the noise, and not on the samples."""

    def __init__(self, solved: Solved, noise: Floats) -> None:
        spend(16 * len(noise) * solved.relations.size)
        # Most patterns are of one channel.
        self._solved, self._noise = (
            solved,
            csr_array(noise) if np.count_nonzero(noise) < _SPARSE * noise.size else noise,
        )
        spread = self._noise @ real_form(solved.relations)
        # C is factorised from its roots, the largest first: forming it would lose the small beside them.
        order = np.argsort(-np.abs(spread).max(axis=1))
        self.whitener: Floats = invert_triangular(triangular_factor(spread[order]))
        """[2 outputs, 2 outputs] C^(−1/2)."""
        self._spread = spread
        rows, columns, _ = solved.tableau.slopes
        self._rows, self.row_of = np.unique(rows, return_inverse=True)
        self.columns, self.column_of = np.unique(columns, return_inverse=True)

    @cached_property
    def correction(self) -> Floats:
        """[2 outputs, 2 channels] The likeliest noise, for each whitened residual."""
        return np.asarray(self._noise.T @ (self._spread @ self.whitener)).T

    @cached_property
    def root(self) -> Complexes:
        """[rows of M that have parameters, 2 outputs] L, with its two real rows as one complex one."""
        return np.asarray(as_complex((real_form(self._solved.null_space[self._rows]) @ self.whitener).T).T)


def scaled_cost(value: float, equations: int) -> float:
    """J, where noise that proves larger than stated is taken to be as large as fits best."""
    excess = max(value / equations, 1.0)
    return value / excess + equations * math.log(excess)
