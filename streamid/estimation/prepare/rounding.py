"""Notices voltages that are rounded so coarsely that the drops along the lines are lost.

The few samples in which two buses round apart are left out as bad data. In the rest the buses read alike, and
lines with the wrong ratio of R to X fit that without any residual. So no test of the residuals can show it.
"""

import numpy as np

from streamid.arrays import Floats
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.estimation.prepare.history import Source

_MAX_SAMPLES, _MIN_DIFFERENCES = 200, 10
_NO_CHANGE = 3e-8
"""A change below this, per unit or in radians, counts as none. It is far below any sample's noise, and above
what averaging adds to equal values."""
_OFTEN_SHARE, _NEARLY_ALWAYS_SHARE = 0.5, 0.8
"""Shares of the steps in which a drop stays unchanged. Rounding that is fine enough to act as noise gives a
share of up to 0.7."""
_COARSE_JUMP = 9e-5
"""A jump above this, per unit or in radians, is coarse. With four decimals or fewer, the error bars are too
narrow."""


def rounded_parts(source: Source, reference: int) -> list[str]:
    """Return which of "magnitudes" and "angles" are rounded too coarsely.

    A part is too coarse if its drops from the `reference` meter stay constant while the currents change.
    """
    if not (samples := source.samples(_MAX_SAMPLES)):
        return []
    voltage, current = samples.phasor[:, VOLTAGE], np.abs(samples.phasor[:, CURRENT])
    moved = np.abs(np.diff(current, axis=0)).max(axis=1, initial=0) > _NO_CHANGE * current.max()
    if moved.sum() < _MIN_DIFFERENCES:
        return []
    reference_voltage, others = voltage[:, [reference]], np.delete(voltage, reference, axis=1)
    # A meter that lacks this phase reads zero in it.
    if not (reference_voltage.any() and (others := others[:, others.any(axis=0)]).size):
        return []
    drops = {
        "magnitudes": (np.abs(reference_voltage) - np.abs(others)) / np.abs(voltage).max(),
        "angles": np.angle(reference_voltage * others.conj()),
    }
    return [part for part, drop in drops.items() if _is_coarse(np.abs(np.diff(drop, axis=0))[moved])]


def _is_coarse(jumps: Floats) -> bool:
    is_unchanged = jumps < _NO_CHANGE
    return bool(
        is_unchanged.mean() > _NEARLY_ALWAYS_SHARE
        or (is_unchanged.mean() > _OFTEN_SHARE and np.median(jumps[~is_unchanged]) > _COARSE_JUMP)
    )
