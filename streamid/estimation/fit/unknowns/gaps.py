"""Values that are missing from a sample for a short time.

A missing value starts from its neighbours in time. It is then moved to where it fits the other channels of
its sample best, so the sample loses only what that channel would have said.
"""

import numpy as np

from streamid.arrays import Array, Complexes, Device, Flags, Floats, to_host
from streamid.estimation.solver.algebra import as_complex, as_real

_INTERPOLATION_VARIANCE_RATIO = 10
"""The variance of a missing value about its interpolation, over that of its channel's steps."""
MANY_GAPS = 0.1
"""With more than this share of its values missing, what is filled in begins to shape a channel's results."""
_HELD_VARIANCE_SHARE = 1e-9
_BATCH_SAMPLES = 256
"""The gaps of about this many samples are solved in one batch."""


def interpolated(values: Complexes, is_missing: Flags) -> Complexes:
    """Return the values [samples, channels], with each missing value interpolated linearly in time."""
    filled = values.copy()
    for channel in np.flatnonzero(is_missing.any(axis=0) & ~is_missing.all(axis=0)):
        lost, known = np.flatnonzero(is_missing[:, channel]), np.flatnonzero(~is_missing[:, channel])
        filled[lost, channel] = np.interp(lost, known, values[known, channel])
    return filled


class Gaps:
    """The missing values of a table, each with a prior that is centred on its interpolation."""

    def __init__(self, values: Complexes, is_missing: Flags, is_held: Flags | bool = False) -> None:
        """In `values` [samples, channels], the missing values must have been interpolated already.

        The channels that are marked in `is_held` stay at their interpolation.
        """
        self.channels, self.columns = np.flatnonzero(is_missing.any(axis=0)), is_missing.shape[1]
        self._is_missing = np.tile(is_missing[:, self.channels], 2)
        gapped_values = values[:, self.channels]
        steps = np.mean(np.abs(np.diff(gapped_values, axis=0)) ** 2, axis=0) + 1e-8 * np.mean(
            np.abs(gapped_values) ** 2, axis=0
        )
        steps = steps * np.where(is_held, _HELD_VARIANCE_SHARE, np.ones(self.columns))[self.channels]
        self._precision = np.tile(1 / (_INTERPOLATION_VARIANCE_RATIO * steps + 1e-30), 2)

    def corrections(self, whitened: Array, effects: Array, so_far: Array, *, is_first: bool) -> Array:
        """Return [samples, channels with gaps] what to add to the values, beyond the corrections `so_far`.

        `effects` [2 channels with gaps, any] is what a unit in each such channel does to the `whitened`
        residuals. Unmetered load and errors of the model move the residuals slowly, so each sample's
        residuals are measured from those of its neighbours. With `is_first`, the neighbours are still spoilt
        by their own gaps, and the mean of all samples stands in for them.
        """
        pull, information = to_host(whitened @ effects.T), to_host(effects @ effects.T)
        pull = pull - (pull.mean(axis=0) if is_first else _mean_of_neighbours(pull))
        pull += as_real(to_host(so_far)) * self._precision
        information = np.pad(information + np.diag(self._precision), (0, 1))
        steps, counts = np.zeros((len(pull), len(information))), self._is_missing.sum(axis=1)
        order = np.argsort(counts)[np.count_nonzero(counts == 0) :]
        for rows in np.array_split(order, len(order) // _BATCH_SAMPLES + 1):
            # Samples with fewer gaps are padded with a channel that does not exist.
            lost = np.argsort(~self._is_missing[rows], axis=1, kind="stable")[:, : counts[rows].max()]
            is_real = np.arange(lost.shape[1]) < counts[rows, None]
            sides, lost = pull[rows[:, None], lost] * is_real, np.where(is_real, lost, -1)
            blocks = information[lost[..., None], lost[:, None]] + np.eye(lost.shape[1]) * ~is_real[:, None]
            scale = blocks.diagonal(axis1=1, axis2=2) ** -0.5
            blocks = blocks * scale[..., None] * scale[:, None] + 1e-12 * np.eye(lost.shape[1])
            steps[rows[:, None], lost] = -scale * np.linalg.solve(blocks, (scale * sides)[..., None])[..., 0]
        return Device.of(effects).put(as_complex(steps[:, :-1]))


def _mean_of_neighbours(values: Floats) -> Floats:
    """Return for each sample a weighted mean of the two samples before it and the two after it."""
    padded = np.pad(values, ((2, 2), (0, 0)), mode="reflect")
    return np.asarray((padded[:-4] + 2 * padded[1:-3] + 2 * padded[3:-1] + padded[4:]) / 6)
