"""Minimises xᵀ H x − 2 sᵀ x subject to x ≥ 0, by block principal pivoting (Júdice and Pires, 1994).

Each round solves for the unknowns that are taken to be positive, and holds the others at zero. It then
exchanges all unknowns that are in the wrong set. That takes some ten factorisations, where exchanging one
unknown at a time takes hundreds. If the rounds do not settle, negative unknowns are set to zero until none is
left, which is near enough for the start of a search.
"""

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.estimation.solver.algebra import RIDGE, Factorised

_MAX_STALLED_ROUNDS = 4
"""The pivoting ends after this many rounds with no new low in the number of unknowns in the wrong set."""
_MIN_PULL_SIGMAS = 1e-3
"""An unknown at zero is freed only if it would rise by more than this many standard deviations."""


def non_negative(information: Floats, slope: Floats, likely: int) -> Floats:
    """Return the minimising x ≥ 0, where H is `information` and s is `slope`.

    The first round takes the first `likely` unknowns to be positive.
    """

    def solved(free: Flags) -> Floats:
        values = np.zeros(len(slope))
        if free.any():
            values[free] = Factorised(information[free][:, free], RIDGE).solve(slope[free])
        return values

    min_pull = _MIN_PULL_SIGMAS * np.sqrt(np.abs(information.diagonal()))
    free, fewest, patience = np.arange(len(slope)) < likely, len(slope) + 1, _MAX_STALLED_ROUNDS
    while True:
        values = solved(free)
        wrong = np.where(free, values < 0, slope - information @ values > min_pull)
        fewest, patience = (
            (count, _MAX_STALLED_ROUNDS) if (count := int(wrong.sum())) < fewest else (fewest, patience - 1)
        )
        if not (count and patience):
            break
        free ^= wrong
    while (values < 0).any():
        values = solved(values > 0)
    return values
