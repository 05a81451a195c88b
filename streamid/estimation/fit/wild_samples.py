"""Finds the samples in which some value is plainly wrong, such as a spike or a short circuit."""

import numpy as np

from streamid.arrays import Flags, Floats

_MIN_JUMP_RATIO = {False: 12, True: 30}
"""A wild residual jumps by this many times the usual step. The key is whether some load is unmetered.

The limit is higher with unmetered load, since one such load may jump by itself.
"""
_BLOCK_SAMPLES = 60
"""The usual step is measured in blocks of about this many samples."""
_MAX_WILD_SHARE = 0.1
"""If this share of the samples seems wild, the jumps are no accidents, and no sample is left out."""


def wild_samples(whitened: Floats, *, has_unmetered_load: bool) -> Flags:
    """Return [samples] whether some residual jumps away from both neighbours in time, while those agree.

    `whitened` is [samples, residuals].
    """
    if len(whitened) < _BLOCK_SAMPLES // 2:
        return np.zeros(len(whitened), dtype=np.bool_)
    steps = np.diff(whitened, axis=0)
    usual = np.quantile(np.abs(steps[:: len(steps) // 500 + 1]), 0.75, axis=0) / 2
    # The noise of an angle grows with the current, so each block has its own usual step.
    for block in np.array_split(steps, max(len(steps) // _BLOCK_SAMPLES, 1)):
        block /= np.maximum(np.maximum(np.median(np.abs(block), axis=0), usual), np.median(usual) + 1e-100)
    into, out_of = np.vstack([-steps[:1], steps]), np.vstack([steps, -steps[-1:]])
    limit = _MIN_JUMP_RATIO[has_unmetered_load] + 2 * np.abs(into + out_of)
    found = np.any(np.minimum(np.abs(into), np.abs(out_of)) > limit, axis=1)
    # The first and the last sample have one neighbour, which may be the wild one.
    found[[0, -1]] &= ~found[[1, -2]]
    return np.asarray(found & (found.mean() < _MAX_WILD_SHARE))
