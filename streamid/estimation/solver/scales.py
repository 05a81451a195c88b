"""Learns how widely a group of parameters is spread about its prior mean.

With all other parameters integrated out, the cost is quadratic in the group. In its eigenbasis, with
curvatures λ and slopes b at the mean, the marginal likelihood of a spread c is

    −2 ln p(data | c) = Σ ln(1 + c² λ) − b² c² / (1 + c² λ) + a constant.

The spread taken is the root of the posterior mean of c², so it stays large while the data say little.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from streamid.arrays import Array, Device, Floats, Integers, to_host
from streamid.estimation.solver.algebra import Factorised

_PSEUDO_MEMBERS = 3.0
"""A group's scale is learned as if the group had this many more members, all of them zero."""
_STANDING_OUT_RATIO, _SETTLED_LOG_CHANGE, _MAX_UPDATES = 1.5, 0.05, 25
"""A group stands out if its scale is `_STANDING_OUT_RATIO` times its floor.

The iteration ends when no scale's logarithm changes by `_SETTLED_LOG_CHANGE`, or after `_MAX_UPDATES`.
"""


class SpreadPrior(NamedTuple):
    """The prior distribution of a group's spread, on a grid of possible spreads."""

    values: Floats
    log_prior: Floats
    """The logarithm of the prior probability of each of the `values`, up to a constant."""
    usual: float
    """The spread from which a fit starts."""

    @classmethod
    def from_pseudo_observations(
        cls, usual: float, *, count: float, minimum: float, maximum: float
    ) -> "SpreadPrior":
        """Return the prior that follows from having seen `count` members with the usual spread."""
        values = np.geomspace(minimum, maximum, 200)
        return cls(values, -(count + 2) * np.log(values) - count / 2 * (usual / values) ** 2, usual)

    @classmethod
    def around(cls, usual: float, *, minimum: float, maximum: float, outlier_density: float) -> "SpreadPrior":
        """Return a log-normal prior with a standard deviation of about a factor of two around `usual`.

        Any spread in the range is also possible, with `outlier_density` times the density at the peak.
        """
        values = np.geomspace(minimum, maximum, 200)
        return cls(
            values, np.log(outlier_density + np.exp(-0.5 * (np.log(values / usual) / 0.7) ** 2)), usual
        )

    def learned(self, curvature: Floats, pull: Floats) -> float:
        """Return the spread to two digits, from the curvatures λ and the slopes b (`pull`) of a group."""
        variance = self.values[:, None] ** 2
        terms = np.log1p(variance * curvature) - pull**2 * variance / (1 + variance * curvature)
        return float(f"{np.sqrt(softmax(self.log_prior - terms.sum(axis=1) / 2) @ self.values**2):.2g}")


class Marginal(NamedTuple):
    """What the data say of a group of parameters, with all other parameters integrated out.

    The parameters are in units of their priors' standard deviations. `curvature` and `pull` are the λ and the
    b of the formula above, and the columns of `basis` are the eigenvectors.
    """

    curvature: Floats
    pull: Floats
    basis: Array
    """On the device."""

    @classmethod
    def of(cls, mean: Floats, root: Array) -> "Marginal":
        """Return the marginal from the group's posterior mean and a root of its posterior covariance."""
        device = Device.of(root)
        variance, basis = device.xp.linalg.eigh(root @ root.T)
        variance = np.clip(to_host(variance), 1e-14, 1)
        return cls(1 / variance - 1, to_host(device.put(mean) @ basis) / variance, basis)


def relevant_scales(
    marginal: Marginal, owner: Integers, floor: Floats, minimum: Floats | float = 0.0
) -> tuple[Floats, float]:
    """Return the scale of each group, where a few groups stand out and the rest lie at their floors.

    The floors [groups] are known but for a common factor, which is returned too. The scales and that factor
    are relative to their present values. `owner` [members] is each member's group, and no group's scale goes
    below its `minimum`.

    The method is MacKay's fixed point for the marginal likelihood, with a price on standing out.
    """
    curvature, pull, basis = marginal
    device = Device.of(basis)
    information, slope = (basis * device.put(curvature)) @ basis.T, basis @ device.put(pull)
    scales, level = np.ones(len(floor)), 1.0
    for _ in range(_MAX_UPDATES):
        member_scales = device.put(scales[owner])
        root = Factorised(member_scales[:, None] * information * member_scales, diagonal=1.0).root
        squares = np.bincount(owner, to_host(member_scales * (root @ ((member_scales * slope) @ root))) ** 2)
        determined = np.bincount(owner, np.maximum(1 - to_host(device.xp.sum(root**2, axis=1)), 0))
        standing_out = np.sqrt(squares / (determined + _PSEUDO_MEMBERS))
        is_at_floor = np.maximum(standing_out, scales) < _STANDING_OUT_RATIO * level * floor
        level *= np.sqrt(
            (np.sum((squares / scales**2)[is_at_floor]) + 1) / (determined[is_at_floor].sum() + 1)
        )
        before, scales = scales, np.maximum(np.maximum(standing_out, level * floor), minimum)
        if np.abs(np.log(scales / before)).max() < _SETTLED_LOG_CHANGE:
            break
    return scales, float(level)
