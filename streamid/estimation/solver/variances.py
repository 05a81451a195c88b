"""Learns the variances of independent patterns of noise, from the residuals in which they are mixed.

The residuals have the covariance C = Σ θ p pᵀ over the patterns p. With W = C⁻¹ and S the covariance that is
measured, a pattern's share of the residuals is h = θ pᵀ W p, and the data give it s = θ pᵀ W S W p. The
likelihood is greatest where the two agree, and each step multiplies θ by s / h (MacKay, 1992). Patterns of
one kind share a level, which decides for the patterns that the data say little of, such as most currents.

Whatever the patterns cannot account for, such as a drift, shows as a few directions in which S exceeds C.
"""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Device, Flags, Floats, Integers, to_host
from streamid.compute.linalg import cholesky
from streamid.estimation.solver.algebra import inverse_root, with_diagonal_raised
from streamid.estimation.solver.budget import spend

VARIANCE_TOLERANCE = 1.25
"""The factor by which a variance may differ from the stated one. No datasheet is more exact than this."""
_LOG_SPREAD = 1.2
"""The standard deviation of the logarithm of a variance, among the patterns of one kind."""
_MIN_INFORMATION = 10
"""The information that a kind's level needs to be learned. With less, the level stays as it is."""
_SETTLED_CHANGE = 0.1
"""Learning ends when the logarithms of the variances change by less than this, as a weighted rms."""
_SIGMAS_TO_CONTRADICT, _SIGMAS_OF_EXCESS = 5.5, 4
"""The standard deviations that it takes to contradict a stated variance, and to show excess noise."""


class Patterns(NamedTuple):
    """The independent sources of noise in some residuals, and what is expected of their variances."""

    rows: Array
    """[patterns, residuals] What each source does to the residuals at a variance of 1, on the device."""
    expected: Floats
    """[patterns] The variances before the data."""
    minimum: Floats
    """[patterns] No variance is learned to be smaller than this."""
    is_stated: Flags
    """[patterns] Whether the expected variance stands unless the data clearly contradict it."""
    kinds: Integers
    """[patterns] Equal for the patterns that share a level."""
    fixed: Array
    """[residuals, residuals] The covariance of whatever else the residuals hold."""

    def covariance(self, variances: Floats) -> Array:
        """Return the covariance of the residuals, if the patterns have these variances."""
        spend(self.rows.shape[0] * self.rows.shape[1] ** 2)
        scaled = self.rows * Device.of(self.rows).put(np.sqrt(variances)[:, None])
        return scaled.T @ scaled + self.fixed


def learn_variances(
    patterns: Patterns, start: Floats, residuals: Array, freedom: float, steps: int
) -> Floats:
    """Return the patterns' variances, from rows of residuals that have `freedom` degrees of freedom.

    The iteration begins at the variances `start`, and takes at most `steps` steps. A kind whose patterns are
    too faint to show in the residuals keeps its start. That is on purpose: noise that could grow from nothing
    would absorb the misfit of a wrong model. So a kind that is known to be possibly large must start large.
    """
    xp, variances, kinds = Device.of(residuals).xp, start, patterns.kinds
    for _ in range(steps):
        root = inverse_root(patterns.covariance(variances))
        spend(4 * patterns.rows.shape[0] * root.shape[0] ** 2)
        whitened = patterns.rows @ root
        found = whitened @ (residuals @ root).T
        share = variances * to_host(xp.vecdot(whitened, whitened)) + 1e-300
        ratio = variances * to_host(xp.vecdot(found, found)) / freedom / share
        logs = np.log(variances / patterns.expected * np.maximum(ratio, 1e-4))
        weight, information = freedom * share / 2, freedom * share**2 / 2
        trust = weight / (weight + _LOG_SPREAD**-2)
        level = np.bincount(kinds, trust * logs) / (np.bincount(kinds, trust) + 1e-300)
        is_seen = np.bincount(kinds, information) > min(_MIN_INFORMATION, freedom / 20)
        learned = patterns.expected * np.exp(trust * logs + (1 - trust) * level[kinds])
        before = variances
        variances = np.where(is_seen[kinds], np.maximum(learned, patterns.minimum), variances)
        if share @ np.log(variances / before) ** 2 < _SETTLED_CHANGE**2 * share.sum():
            break
    stands = patterns.is_stated & ~_is_contradicted(patterns, variances, information)
    # Weights from few rows are themselves noisy, which costs about this much.
    return np.where(stands, patterns.expected, variances * (1 + 4 / freedom))


def has_excess_noise(covariance: Array, residuals: Array, freedom: float) -> bool:
    """Return whether these rows exceed the covariance by more than chance, in any direction."""
    whitened = residuals @ inverse_root(covariance) / float(np.sqrt(freedom))
    return _exceeds(_smaller_products(whitened), _edge_of_chance(covariance.shape[0], freedom))


def excess_noise(
    covariance: Array, residuals: Array, freedom: float, *, by_any_amount: bool = False
) -> Floats:
    """Return the patterns [any, residuals] in which these rows exceed the covariance by more than chance.

    With `by_any_amount`, an excess that chance could explain counts too. Each pattern has the size of its
    standard deviation.
    """
    xp, root, size = Device.of(covariance).xp, inverse_root(covariance), covariance.shape[0]
    whitened = residuals @ root / float(np.sqrt(freedom))
    products, is_wide = _smaller_products(whitened), whitened.shape[0] < size
    if not _exceeds(products, edge := 1.0 if by_any_amount else _edge_of_chance(size, freedom)):
        return np.zeros((0, size))
    variances, vectors = xp.linalg.eigh(products)
    large = to_host(variances)[to_host(variances) > edge]
    vectors = xp.take(vectors, Device.of(vectors).put(np.flatnonzero(to_host(variances) > edge)), axis=1).T
    rows = to_host(((vectors @ whitened if is_wide else vectors) @ root.T) @ covariance)
    return np.asarray(rows * np.sqrt((large - 1) / (large if is_wide else 1))[:, None])


def _smaller_products(rows: Array) -> Array:
    """Return the smaller of rows rowsᵀ and rowsᵀ rows, which have the same eigenvalues apart from zeros."""
    spend(12 * min(rows.shape) ** 3)
    return rows @ rows.T if rows.shape[0] < rows.shape[1] else rows.T @ rows


def _edge_of_chance(size: int, freedom: float) -> float:
    """Return the largest variance that white noise of so many residuals shows in any direction by chance."""
    return float(
        VARIANCE_TOLERANCE * (1 + np.sqrt(size / freedom) + _SIGMAS_OF_EXCESS / np.sqrt(2 * freedom)) ** 2
    )


def _exceeds(products: Array, edge: float) -> bool:
    """Return whether an eigenvalue is above `edge`. A Cholesky factor shows that at a tenth of their cost."""
    return cholesky(with_diagonal_raised(-products, edge)) is None


def _is_contradicted(patterns: Patterns, variances: Floats, information: Floats) -> Flags:
    """Return whether each variance is clearly not as expected, by itself or with the rest of its kind.

    `information` is on the logarithm of each variance, if all the others were known.
    """
    logs = np.log(variances / patterns.expected)
    weight = 1 / (1 / (information + 1e-300) + 0.01)
    total = np.bincount(patterns.kinds, weight) + 1e-300
    level = np.bincount(patterns.kinds, weight * logs) / total
    is_off = np.abs(level) > np.log(VARIANCE_TOLERANCE) + _SIGMAS_TO_CONTRADICT / np.sqrt(total)
    alone = np.abs(logs) > np.log(VARIANCE_TOLERANCE) + _SIGMAS_TO_CONTRADICT / np.sqrt(
        information + _LOG_SPREAD**-2
    )
    return np.asarray(alone | is_off[patterns.kinds])
