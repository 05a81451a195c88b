"""The tests on which a verdict rests, for the residuals of any model."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from streamid.arrays import Array, Complexes, Flags, Floats, namespace
from streamid.compute.linalg import triangular_factor
from streamid.estimation.solver.algebra import pairs, product_blocks
from streamid.estimation.solver.variances import VARIANCE_TOLERANCE

FALSE_ALARM = 1e-9
"""The probability of a false alarm in a test that decides a verdict. A daemon makes 100,000 each year."""
FALSE_ALARM_OF_A_CHOICE = 1e-4
"""The same for a test that only steers a search or sets a record aside. The fit is checked afterwards."""
FALSE_ALARM_OF_WIDENING = 1e-3
"""The same for a test that only widens the error bars, by a third or so if the alarm is false."""
CERTAIN = 20.0
"""The lead in the weighted squares that a line needs over each rival. Whatever the data, noise gives a wrong
rival such a lead with a probability under Φ(−√20), or 4 in a million."""
_PATTERN_ALLOWANCE = 1.05
_MIN_VARIANCE = 1e-4
"""Residuals below a hundredth of the stated noise may have any pattern."""
_NEGATIVE_SIGMAS = 6


def exceeds(squares: float, equations: int) -> bool:
    """Return whether the sum of `squares` of whitened residuals is larger than noise explains."""
    return bool(squares > VARIANCE_TOLERANCE * chdtri(equations, FALSE_ALARM))


class Pattern(NamedTuple):
    """How much of the residuals some other model, with no structure at all, would explain.

    A wrong model leaves residuals that are linear in the loads. Under the right one, their regression on the
    loads explains only its share by degrees of freedom. The test compares with the residuals that are left,
    so noise that is overstated or learned cannot hide a wrong model from it.
    """

    explained: float
    inside: int
    left: float
    outside: int
    """The explained and the remaining sum of squares, each followed by its degrees of freedom."""

    @classmethod
    def of(cls, whitened: Array, causes: Array, samples: int, equations: int) -> "Pattern":
        xp, total = namespace(whitened), float(namespace(whitened).sum(whitened**2))
        # With few samples, the leading principal components leave room to compare with.
        if not (count := min(causes.shape[1], samples // 2)):
            return cls(0.0, 0, total, equations)
        if count < causes.shape[1]:
            scaled = causes / (xp.linalg.vector_norm(causes, axis=0) + 1e-300)
            causes = xp.linalg.svd(scaled, full_matrices=False)[0][:, :count]
        factor = triangular_factor(xp.concat([causes, whitened], axis=1))
        explained, inside = float(xp.sum(factor[:count, count:] ** 2)), equations // samples * count
        return cls(explained, inside, total - explained, equations - inside)

    def is_clear(self, dispersion: float, penalty: float, *, drifts: bool) -> bool:
        """Return whether the regression explains clearly more than chance would.

        The test allows for a shunt that would gain less than the `penalty` of a branch, since such a shunt is
        left in the residuals by design.
        """
        if not self.inside:
            return False
        variance = max(self.left / self.outside, dispersion if drifts else _MIN_VARIANCE)
        chance = variance * self.inside * fdtri(self.inside, self.outside, 1 - FALSE_ALARM)
        return bool(self.explained - 2 * penalty * dispersion > _PATTERN_ALLOWANCE * chance)


def are_negative(ohms: Complexes, sigma: Floats, has_signs: bool) -> Flags:
    """Return [k] whether R is clearly below zero, or, if `has_signs` is true, whether R or X is."""
    below = pairs(ohms) < -_NEGATIVE_SIGMAS * sigma
    return np.asarray(below[:, 0] | (below[:, 1] & has_signs))


def impedance_sigma(admittance: Complexes, covariance: Floats) -> Floats:
    """Return [k, 2] the standard deviations of R and X in ohms, from each admittance's `covariance`.

    The shape of `covariance` is [k, 2, 2].
    """
    jacobian = product_blocks(-1 / admittance**2)
    return np.asarray(np.sqrt(np.abs(np.diagonal(jacobian @ covariance @ jacobian.mT, axis1=1, axis2=2))))
