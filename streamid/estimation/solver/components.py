"""Learns the variances of independent patterns of noise, from the residuals in which they are mixed.

The residuals have the covariance C = Σ θ p pᵀ, and θ is found by Fisher scoring in its logarithm. Patterns
of one kind share a level, which decides for those that the data say little of.
"""

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.estimation.solver.algebra import inverse_root, solve

_SPREAD, _LEVEL_SPREAD = 1.2, 10.0
"""Of the logarithm of a variance: within a kind, and of the kind's level."""
_MOST_STEPS = 30


def log_variances(
    patterns: Floats,
    kinds: Integers,
    fixed: Floats,
    measured: Floats,
    freedom: int,
    start: Floats,
    least: Floats,
) -> Floats:
    """[patterns] ln θ. `patterns` and those that are `fixed` are rows, and `measured` is C as found."""
    alike = kinds[:, None] == kinds
    prior = (np.eye(len(kinds)) - alike / (alike.sum(axis=0) + (_SPREAD / _LEVEL_SPREAD) ** 2)) / _SPREAD**2
    logarithm = start
    for _ in range(_MOST_STEPS):
        scaled = np.exp(logarithm / 2)[:, None] * patterns
        whitener = inverse_root(scaled.T @ scaled + fixed.T @ fixed)
        ways = scaled @ whitener
        score = np.sum((ways @ (whitener.T @ measured @ whitener) - ways) * ways, axis=1)
        information = freedom / 2 * (ways @ ways.T) ** 2 + prior
        # The cost is more nearly quadratic in a variance than in its logarithm.
        step = np.log1p(np.clip(solve(information, freedom / 2 * score - prior @ logarithm), -0.9, 30))
        step = np.maximum(logarithm + step, least) - logarithm
        logarithm = logarithm + step
        if step @ information @ step < len(step) / 2:
            break
    return logarithm
