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
from streamid.estimation.solver.posterior import Point


class Spreads(NamedTuple):
    """Those that a group may have, and the logarithm of each one's prior probability."""

    values: Floats
    log_prior: Floats

    @classmethod
    def usually(cls, usual: float, *, least: float, most: float, otherwise: float) -> "Spreads":
        """Within a factor of two of the usual one, or else, with that much of its density, anywhere."""
        values = np.geomspace(least, most, 200)
        return cls(values, np.log(otherwise + np.exp(-0.5 * (np.log(values / usual) / 0.7) ** 2)))

    def learned(self, curvature: Floats, pull: Floats) -> float:
        variance = self.values[:, None] ** 2
        terms = np.log1p(variance * curvature) - pull**2 * variance / (1 + variance * curvature)
        return float(f"{np.sqrt(softmax(self.log_prior - terms.sum(axis=1) / 2) @ self.values**2):.2g}")


def learned_spread(point: Point, group: Integers, present: float, spreads: Spreads) -> float:
    """For parameters whose prior sigmas are all in proportion to the `present` spread."""
    prior = point.posterior.prior
    root = point.root[group] / prior.sigma[group, None]
    variance, basis = np.linalg.eigh(root @ root.T)
    variance = np.clip(variance, 1e-14, 1)
    offset = ((point.parameters + point.step - prior.mean) / prior.sigma)[group] @ basis
    return spreads.learned((1 / variance - 1) / present**2, offset / variance / present)
