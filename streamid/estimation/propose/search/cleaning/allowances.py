"""What a channel cannot be trusted for, as more noise in just that direction."""

from dataclasses import replace

import numpy as np

from streamid.arrays import Complexes, Flags
from streamid.estimation.propose.search.cleaning.observations import Levels, Observations

DRIFT_DISCOUNT = 4.0
"""Data that drift count this many times less, since part of a drift follows the loads and cannot be seen."""
_LOOKS = 10
"""A drift counts as if an epoch had seen it only this many times, independently."""
_BLIND = np.array([[10.0], [1e4]])
"""The noise of a channel that is out: over the largest voltage, and over the largest current."""
ANY_ANGLE = 0.3
"""Radians in one frame, of a clock that says nothing. Much more would swamp the rest in rounding."""


def drift_weight(samples: int) -> float:
    """On a pattern of noise that does not average out."""
    return float(np.sqrt(1 + samples / _LOOKS))


def drifting(observations: Observations, patterns: Complexes) -> Observations:
    """`patterns` [k, 2 meters] are of the positive sequence, and so the same in each phase."""
    if not len(patterns):
        return observations
    weight = drift_weight(observations.independent_rows)
    by_node = _in_each_phase(patterns.reshape(len(patterns), 2, -1), observations)
    return replace(observations.with_noise(weight * by_node), drifts=True)


def blinded(observations: Observations, blind: Flags | None, usual: Levels) -> Observations:
    """With these channels [2, meters] out."""
    if blind is None:
        return observations
    sizes = _BLIND * np.array([[usual.rms_voltage.max()], [usual.rms_current.max()]])
    out = _in_each_phase((sizes * blind)[None], observations)[0]
    patterns = np.diag(out)[out != 0]
    return observations.with_noise(np.concatenate([patterns, 1j * patterns]))


def timeless(observations: Observations, own_clocks: Flags, mean: Complexes) -> Observations:
    """With all channels of each of these meters free to turn together. `mean` is [2, nodes]."""
    # Turning all meters alike changes nothing, so one of them may stand still.
    turning = np.flatnonzero(own_clocks)[int(own_clocks.all()) :]
    if not len(turning):
        return observations
    chosen = np.arange(mean.shape[1]) % len(own_clocks) == turning[:, None, None]
    patterns = (1j * ANY_ANGLE * mean * chosen).reshape(len(turning), -1)
    return replace(observations.with_noise(patterns), unknown_angles=len(turning))


def _in_each_phase(values: Complexes, observations: Observations) -> Complexes:
    """[k, 2, meters] to [k, 2 nodes]."""
    return np.tile(values, observations.buses // values.shape[2]).reshape(len(values), -1)
