"""How the temperature of the lines moves through the day, and what it does to their resistance."""

import numpy as np

from streamid.arrays import Floats

PER_KELVIN = 0.004
"""The share by which a resistance rises."""
EXPOSURE = 0.7, 1.3
"""The range of each line's share in the day's swing."""
_WARMEST_HOUR = 15


def daily_warmth(hour: Floats | float) -> Floats:
    """Return the daily swing at that hour, from −1 at the coldest to 1 at the warmest."""
    return np.asarray(np.cos(2 * np.pi * (hour / 24 - _WARMEST_HOUR / 24)))
