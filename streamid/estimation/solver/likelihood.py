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

from streamid.arrays import Complexes, Floats
from streamid.estimation.solver.algebra import as_complex, as_real, real_form
from streamid.estimation.solver.tableau import Solved
from streamid.linalg import invert_triangular, triangular_factor

_ENTRIES_AT_ONCE = 400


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


class Likelihood:
    def __init__(self, solved: Solved, readings: Readings, like: "Likelihood | None" = None) -> None:
        """`like` is of the same tableau and noise, and lends what depends on those alone."""
        self.solved, self.readings = solved, readings
        self.weighting: Weighting = like.weighting if like else Weighting(solved, readings.noise)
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
        return np.asarray(self.readings.channels - as_complex(self.whitened @ self.weighting.correction))

    @cached_property
    def _states(self) -> Complexes:
        """[rows, entries] ŝ, in the column of each entry that depends on parameters."""
        return self.solved.states(self.denoised)[:, self.weighting.columns]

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
        sums = as_complex(whitened.T @ as_real(self._states)).T
        by_entry = np.einsum("eo,eo->e", weighting.root.conj()[weighting.row_of], sums[weighting.column_of])
        return np.asarray((by_entry @ self.solved.tableau.slopes[2]).real)

    @cached_property
    def information(self) -> Floats:
        """[parameters, parameters]"""
        weighting, slopes, states = self.weighting, self.solved.tableau.slopes[2], self._states
        sums, rows, columns = _products(states), weighting.row_of, weighting.column_of
        half = np.zeros((slopes.shape[1], slopes.shape[1]))
        # It is symmetric, so each entry meets only the later ones, and those of its own part by half.
        for first in range(0, slopes.shape[0], _ENTRIES_AT_ONCE):
            part, later = slice(first, first + _ENTRIES_AT_ONCE), slopes[first:]
            own, reached = slopes[part], np.unique(later.indices)
            side, by_entry = later[:, reached].T.tocsr(), 0
            for weight, products, signed in zip(weighting.weights, sums, (side.conj(), side), strict=True):
                pairs = weight[rows[part]].T[rows[first:]]
                pairs *= products[columns[part]].T[columns[first:]]
                pairs[: own.shape[0]] /= 2
                by_entry += signed @ pairs
            touched = np.unique(own.indices)
            half[np.ix_(touched, reached)] += (own[:, touched].T @ np.transpose(by_entry)).real / 2
        return half + half.T

    def pull_by_channel(self) -> Floats:
        """[channels] About 1 where the model fits, and large where the data pull against it."""
        root = real_form(self.solved.relations) @ self.weighting.whitener
        squares = np.sum((self.whitened @ root.T) ** 2, axis=0), np.sum(root**2, axis=1)
        found, expected = (part.reshape(2, -1).sum(axis=0) for part in squares)
        return np.asarray(found / (expected * self.readings.samples + 1e-300))


class Weighting:
    """What depends on the tableau and the noise, and not on the samples."""

    def __init__(self, solved: Solved, noise: Floats) -> None:
        self._solved, self._noise = solved, noise
        spread = noise @ real_form(solved.relations)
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
        return np.asarray((self._spread @ self.whitener).T @ self._noise)

    @cached_property
    def root(self) -> Complexes:
        """[rows of M that have parameters, 2 outputs] L, with its two real rows as one complex one."""
        return np.asarray(as_complex((real_form(self._solved.null_space[self._rows]) @ self.whitener).T).T)

    @cached_property
    def weights(self) -> tuple[Complexes, Complexes]:
        return _products(self.root.conj().T)


def _products(rows: Complexes) -> tuple[Complexes, Complexes]:
    """Σ x conj(x′) and Σ x x′ for each two columns. One real product gives both, for less work."""
    real, size = as_real(rows), rows.shape[1]
    sums = real.T @ real
    rr, ri, ii = sums[:size, :size], sums[:size, size:], sums[size:, size:]
    return rr + ii + 1j * (ri.T - ri), rr - ii + 1j * (ri.T + ri)


def scaled_cost(value: float, equations: int) -> float:
    """J, where noise that proves larger than stated is taken to be as large as fits best."""
    excess = max(value / equations, 1.0)
    return value / excess + equations * math.log(excess)
