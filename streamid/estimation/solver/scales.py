"""Learns how widely a group of parameters is spread about its prior mean.

With all other parameters integrated out, the cost is quadratic in the group. In its eigenbasis, with
curvatures λ and slopes b at the mean, the marginal likelihood of a spread c is

    −2 ln p(data | c) = Σ ln(1 + c² λ) − b² c² / (1 + c² λ) + a constant.

The spread taken is the root of the posterior mean of c², so it stays large while the data say little.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from streamid.arrays import Floats, Integers
from streamid.estimation.solver.algebra import inverse_root

_PRICE = 3.0
"""As if a group had this many more members, all of them zero."""
_CLEARLY, _SETTLED, _MOST_UPDATES = 1.5, 0.05, 25


class Spreads(NamedTuple):
    """Those that a group may have, and the logarithm of each one's prior probability."""

    values: Floats
    log_prior: Floats
    usual: float
    """The one that a fit starts from."""

    @classmethod
    def as_if_seen(cls, usual: float, *, times: float, least: float, most: float) -> "Spreads":
        """As if so many members had been seen already, with the usual spread."""
        values = np.geomspace(least, most, 200)
        return cls(values, -(times + 2) * np.log(values) - times / 2 * (usual / values) ** 2, usual)

    @classmethod
    def usually(cls, usual: float, *, least: float, most: float, otherwise: float) -> "Spreads":
        """Within a factor of two of the usual one, or else, with that much of its density, anywhere."""
        values = np.geomspace(least, most, 200)
        return cls(values, np.log(otherwise + np.exp(-0.5 * (np.log(values / usual) / 0.7) ** 2)), usual)

    def learned(self, curvature: Floats, pull: Floats) -> float:
        variance = self.values[:, None] ** 2
        terms = np.log1p(variance * curvature) - pull**2 * variance / (1 + variance * curvature)
        return float(f"{np.sqrt(softmax(self.log_prior - terms.sum(axis=1) / 2) @ self.values**2):.2g}")


class Marginal(NamedTuple):
    """What the data say of a group, with all other parameters integrated out, in units of its
    prior's sigmas."""

    curvature: Floats
    pull: Floats
    basis: Floats

    @classmethod
    def of(cls, mean: Floats, root: Floats) -> "Marginal":
        """From the group's posterior mean, and a root of its covariance."""
        variance, basis = np.linalg.eigh(root @ root.T)
        variance = np.clip(variance, 1e-14, 1)
        return cls(1 / variance - 1, mean @ basis / variance, basis)


def relevant_scales(
    marginal: Marginal, owner: Integers, floor: Floats, least: Floats | float = 0.0
) -> tuple[Floats, float]:
    """For groups of which a few are large, and the rest are at a `floor` [groups] but for one factor.

    `owner` is each member's group, and no group's scale goes under its `least`. Returns each group's scale
    and that factor, over their present values. It is MacKay's fixed point for the marginal likelihood, with a
    price on standing out.
    """
    curvature, pull, basis = marginal
    information, slope = (basis * curvature) @ basis.T, basis @ pull
    scales, level = np.ones(len(floor)), 1.0
    for _ in range(_MOST_UPDATES):
        own = scales[owner]
        root = inverse_root(np.eye(len(own)) + own[:, None] * information * own)
        squares = np.bincount(owner, (own * (root @ ((own * slope) @ root))) ** 2)
        seen = np.bincount(owner, np.maximum(1 - np.sum(root**2, axis=1), 0))
        standing_out = np.sqrt(squares / (seen + _PRICE))
        usual = np.maximum(standing_out, scales) < _CLEARLY * level * floor
        level *= np.sqrt((np.sum((squares / scales**2)[usual]) + 1) / (seen[usual].sum() + 1))
        before, scales = scales, np.maximum(np.maximum(standing_out, level * floor), least)
        if np.abs(np.log(scales / before)).max() < _SETTLED:
            break
    return scales, float(level)
