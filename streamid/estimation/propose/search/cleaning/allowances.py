"""Allows for errors that the model lacks, by adding noise in just the direction of each error."""

from dataclasses import replace

import numpy as np

from streamid.arrays import Complexes, Flags
from streamid.estimation.propose.search.cleaning.observations import Levels, Observations

DRIFT_DISCOUNT = 4.0
"""Data that drift count this many times less, since part of a drift follows the loads and cannot be seen."""
_INDEPENDENT_DRIFT_SAMPLES = 10
"""A drift counts as if an epoch had seen it only this many times, independently."""
_OUT_OF_SERVICE_NOISE = np.array([[10.0], [1e4]])
"""The noise of a channel that is out of service, over the largest voltage and over the largest current."""
FREE_ANGLE_SIGMA_RAD = 0.3
"""The noise in one frame of a meter's angle that is unknown. Much more would swamp the rest in rounding."""


def drift_weight(samples: int) -> float:
    """Return the factor on a pattern of noise that does not average out over that many samples."""
    return float(np.sqrt(1 + samples / _INDEPENDENT_DRIFT_SAMPLES))


def with_drift(observations: Observations, patterns: Complexes) -> Observations:
    """Return the observations with the drift's `patterns` [k, 2 meters] added to their noise.

    The patterns are of the positive sequence, and so are the same in each phase.
    """
    if not len(patterns):
        return observations
    weight = drift_weight(observations.independent_rows)
    by_node = _in_each_phase(patterns.reshape(len(patterns), 2, -1), observations)
    return replace(observations.with_noise(weight * by_node), drifts=True)


def with_channels_out(observations: Observations, blind: Flags | None, usual: Levels) -> Observations:
    """Return the observations with overwhelming noise in the `blind` channels [2, meters]."""
    if blind is None:
        return observations
    sizes = _OUT_OF_SERVICE_NOISE * np.array([[usual.rms_voltage.max()], [usual.rms_current.max()]])
    out = _in_each_phase((sizes * blind)[None], observations)[0]
    patterns = np.diag(out)[out != 0]
    return observations.with_noise(np.concatenate([patterns, 1j * patterns]))


def with_free_clock_angles(observations: Observations, own_clocks: Flags, mean: Complexes) -> Observations:
    """Return the observations with noise that lets all channels of a meter with its own clock turn together.

    `mean` [2, nodes] holds the mean phasors.
    """
    # Turning all meters alike changes nothing, so one of them may stand still.
    turning = np.flatnonzero(own_clocks)[int(own_clocks.all()) :]
    if not len(turning):
        return observations
    chosen = np.arange(mean.shape[1]) % len(own_clocks) == turning[:, None, None]
    patterns = (1j * FREE_ANGLE_SIGMA_RAD * mean * chosen).reshape(len(turning), -1)
    return replace(observations.with_noise(patterns), unknown_angles=len(turning))


def _in_each_phase(values: Complexes, observations: Observations) -> Complexes:
    """Return [k, 2 nodes] the values [k, 2, meters], repeated for each phase."""
    return np.tile(values, observations.buses // values.shape[2]).reshape(len(values), -1)
