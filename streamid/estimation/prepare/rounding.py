"""Notices voltages that are rounded so coarsely that the drops along the lines are lost.

The few samples in which two buses round apart are left out as bad data. In the rest the buses read alike, and
lines with the wrong ratio of R to X fit that without any residual. So no test of the residuals can show it.
"""

import numpy as np

from streamid.arrays import Floats
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.estimation.prepare.history import Source

_LOOK_AT, _LEAST_STEPS = 200, 10
_SAME = 3e-8
"""Per unit, or radians. Far below any sample's noise, and above what averaging adds to equal values."""
_OFTEN, _NEARLY_ALWAYS = 0.5, 0.8
"""Of the steps. Rounding that is fine enough to act as noise leaves a drop as it was in up to 0.7 of them."""
_COARSE = 9e-5
"""Per unit, or radians. From four decimals on, the error bars are too narrow."""


def rounded_parts(source: Source, reference: int) -> list[str]:
    """Of "magnitudes" and "angles", those whose drops from that bus stand still while the currents move."""
    if not (samples := source.samples(_LOOK_AT)):
        return []
    voltage, current = samples.phasor[:, VOLTAGE], np.abs(samples.phasor[:, CURRENT])
    moved = np.abs(np.diff(current, axis=0)).max(axis=1, initial=0) > _SAME * current.max()
    if moved.sum() < _LEAST_STEPS:
        return []
    own, others = voltage[:, [reference]], np.delete(voltage, reference, axis=1)
    # A meter that lacks this phase reads zero in it.
    if not (own.any() and (others := others[:, others.any(axis=0)]).size):
        return []
    drops = {
        "magnitudes": (np.abs(own) - np.abs(others)) / np.abs(voltage).max(),
        "angles": np.angle(own * others.conj()),
    }
    return [part for part, drop in drops.items() if _is_coarse(np.abs(np.diff(drop, axis=0))[moved])]


def _is_coarse(jumps: Floats) -> bool:
    still = jumps < _SAME
    return bool(
        still.mean() > _NEARLY_ALWAYS or (still.mean() > _OFTEN and np.median(jumps[~still]) > _COARSE)
    )
