"""Solves for the states of samples that lack some values, with the factors of a system that has them all.

A missing value is set to what the other rows predict for it, which is where its weighted residual is zero.
"""

from collections.abc import Callable

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.estimation.state.equations import StateEquations


class Gaps:
    """The missing values of some samples."""

    def __init__(
        self,
        equations: StateEquations,
        is_missing: Flags,
        mean: Complexes,
        radial: Callable[[Floats], Floats],
    ) -> None:
        """`radial` turns changes of the real states into those of the magnitudes that are reported."""
        channels = np.flatnonzero(is_missing.any(axis=0))
        self.rows = equations.real_rows(channels)
        units = np.zeros((len(equations.prior), len(self.rows)))
        units[self.rows, np.arange(len(self.rows))] = 1
        self._residuals, self._states = equations.solve(units)
        # Where nothing predicts a value, it is taken to be within its usual size of its usual value.
        precision = np.tile(1 / (np.abs(mean[channels]) ** 2 + 1), 2)
        weights, effects = self._residuals[self.rows] + np.diag(precision), radial(self._states)
        self.variances: Floats = np.zeros((len(is_missing), effects.shape[1]))
        """[samples, magnitudes] What the gaps add to the variances."""
        patterns, pattern = np.unique(np.tile(is_missing[:, channels], 2), axis=0, return_inverse=True)
        self._groups = []
        for k in np.flatnonzero(patterns.any(axis=1)):
            samples, lost = np.flatnonzero(pattern == k), np.flatnonzero(patterns[k])
            scale = np.abs(weights.diagonal()[lost]) ** -0.5
            covariance = (
                scale[:, None]
                * np.linalg.pinv(scale[:, None] * weights[np.ix_(lost, lost)] * scale, 1e-14)
                * scale
            )
            self.variances[samples] = np.sum(effects[lost] * (covariance @ effects[lost]), axis=0)
            self._groups.append((samples, lost, covariance))

    def filled(self, residuals: Floats, states: Floats, rows: Integers) -> tuple[Floats, Floats]:
        """Return the weighted residuals and the real states [any, samples] without the missing values.

        The residuals are those of `rows`, which must begin with the rows of the missing values.
        """
        if not self._groups:
            return residuals, states
        steps = np.zeros((len(self.rows), states.shape[1]))
        for samples, lost, covariance in self._groups:
            steps[np.ix_(lost, samples)] = -covariance @ residuals[np.ix_(lost, samples)]
        return residuals + self._residuals[rows] @ steps, states + self._states @ steps
