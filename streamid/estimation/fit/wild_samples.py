"""Finds the samples in which some value is plainly wrong, such as a spike or a short circuit."""

import numpy as np

from streamid.arrays import Flags, Floats

_SIGMAS = {False: 12, True: 30}
"""Times the usual step: where all load is metered, and where one unmetered load may leap by itself."""
_AT_ONCE = 60
_MOST = 0.1
"""The share of the samples. More are no accidents."""


def wild_samples(whitened: Floats, *, has_unmetered_load: bool) -> Flags:
    """Return [samples] where some residual leaves both of its neighbours, while those two agree."""
    if len(whitened) < _AT_ONCE // 2:
        return np.zeros(len(whitened), dtype=np.bool_)
    steps = np.diff(whitened, axis=0)
    usual = np.quantile(np.abs(steps[:: len(steps) // 500 + 1]), 0.75, axis=0) / 2
    # The noise of an angle grows with the current, so each hour or so has its own.
    for own in np.array_split(steps, max(len(steps) // _AT_ONCE, 1)):
        own /= np.maximum(np.maximum(np.median(np.abs(own), axis=0), usual), np.median(usual) + 1e-100)
    into, out_of = np.vstack([-steps[:1], steps]), np.vstack([steps, -steps[-1:]])
    limit = _SIGMAS[has_unmetered_load] + 2 * np.abs(into + out_of)
    found = np.any(np.minimum(np.abs(into), np.abs(out_of)) > limit, axis=1)
    # The first and the last sample have one neighbour, which may be the wild one.
    found[[0, -1]] &= ~found[[1, -2]]
    return np.asarray(found & (found.mean() < _MOST))
