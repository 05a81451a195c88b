"""The least of xᵀ H x − 2 sᵀ x with x ≥ 0, by block principal pivoting (Júdice and Pires, 1994).

Each round solves for the unknowns that are taken to be positive, and then exchanges all that are on the wrong
side. That takes some ten factorisations, where exchanging one at a time takes hundreds. If the rounds do not
settle, the negative ones are dropped until none is left, which is near enough for a start.
"""

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.estimation.solver.algebra import RIDGE, Factorised

_PATIENCE = 4
"""Rounds that bring no fewer on the wrong side."""
_LEAST_PULL = 1e-3
"""In sigmas."""


def non_negative(information: Floats, slope: Floats, likely: int) -> Floats:
    """It starts from the first `likely` unknowns as the positive ones."""

    def solved(free: Flags) -> Floats:
        values = np.zeros(len(slope))
        if free.any():
            values[free] = Factorised(information[free][:, free], RIDGE).solve(slope[free])
        return values

    least_pull = _LEAST_PULL * np.sqrt(np.abs(information.diagonal()))
    free, fewest, patience = np.arange(len(slope)) < likely, len(slope) + 1, _PATIENCE
    while True:
        values = solved(free)
        wrong = np.where(free, values < 0, slope - information @ values > least_pull)
        fewest, patience = (
            (count, _PATIENCE) if (count := int(wrong.sum())) < fewest else (fewest, patience - 1)
        )
        if not (count and patience):
            break
        free ^= wrong
    while (values < 0).any():
        values = solved(values > 0)
    return values
