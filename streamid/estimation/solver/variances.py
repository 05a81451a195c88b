"""Learns the variances of independent patterns of noise, from the residuals in which they are mixed.

The residuals have the covariance C = Σ θ p pᵀ over the patterns p. With W = C⁻¹ and S the covariance that is
measured, a pattern's share of the residuals is h = θ pᵀ W p, and the data give it s = θ pᵀ W S W p. The
likelihood is greatest where the two agree, and each step multiplies θ by s / h (MacKay, 1992). Patterns of
one kind share a level, which decides for those that the data say little of, as they do of most currents.
"""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Device, Flags, Floats, Integers, to_host
from streamid.estimation.solver.algebra import inverse_root
from streamid.estimation.solver.budget import spend

ALLOWANCE = 1.25
"""On a variance. No datasheet gives a standard deviation to better than a tenth."""
_SPREAD = 1.2
"""Of the logarithm of a variance, among the patterns of one kind."""
_SEEN = 10
"""The information that a kind's level needs to be learned. With less, it stays as it is."""
_SETTLED, _SIGMAS = 0.1, 5.5


class Patterns(NamedTuple):
    rows: Array
    """[patterns, residuals] On the device, each for a variance of 1."""
    expected: Floats
    """[patterns] The variances before the data."""
    least: Floats
    kinds: Integers
    fixed: Array
    """[residuals, residuals] The covariance of what else the residuals hold."""

    def covariance(self, variances: Floats) -> Array:
        spend(self.rows.shape[0] * self.rows.shape[1] ** 2)
        scaled = self.rows * Device.of(self.rows).put(np.sqrt(variances)[:, None])
        return scaled.T @ scaled + self.fixed


class Learned(NamedTuple):
    variances: Floats
    information: Floats
    """[patterns] On the logarithm of each variance, if all the others were known."""

    def differs(self, patterns: Patterns) -> Flags:
        """Return whether each variance is clearly not as expected, by itself or with the rest of its kind."""
        logs = np.log(self.variances / patterns.expected)
        weight = 1 / (1 / (self.information + 1e-300) + 0.01)
        total = np.bincount(patterns.kinds, weight) + 1e-300
        level = np.bincount(patterns.kinds, weight * logs) / total
        is_off = np.abs(level) > np.log(ALLOWANCE) + _SIGMAS / np.sqrt(total)
        alone = np.abs(logs) > np.log(ALLOWANCE) + _SIGMAS / np.sqrt(self.information + _SPREAD**-2)
        return np.asarray(alone | is_off[patterns.kinds])


def learn_variances(patterns: Patterns, start: Floats, left: Array, freedom: float, steps: int) -> Learned:
    """Learn them from the rows `left`, whose products are the sum over so many degrees of `freedom`."""
    xp, variances, kinds = Device.of(left).xp, start, patterns.kinds
    for _ in range(steps):
        root = inverse_root(patterns.covariance(variances))
        spend(4 * patterns.rows.shape[0] * root.shape[0] ** 2)
        ways = patterns.rows @ root
        found = ways @ (left @ root).T
        share = variances * to_host(xp.vecdot(ways, ways)) + 1e-300
        ratio = variances * to_host(xp.vecdot(found, found)) / freedom / share
        logs = np.log(variances / patterns.expected * np.maximum(ratio, 1e-4))
        weight, information = freedom * share / 2, freedom * share**2 / 2
        trust = weight / (weight + _SPREAD**-2)
        level = np.bincount(kinds, trust * logs) / (np.bincount(kinds, trust) + 1e-300)
        is_seen = np.bincount(kinds, information) > min(_SEEN, freedom / 20)
        learned = patterns.expected * np.exp(trust * logs + (1 - trust) * level[kinds])
        before = variances
        variances = np.where(is_seen[kinds], np.maximum(learned, patterns.least), variances)
        if share @ np.log(variances / before) ** 2 < _SETTLED**2 * share.sum():
            break
    return Learned(variances, information)
