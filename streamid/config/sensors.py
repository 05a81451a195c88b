"""What is stated about each channel, as arrays."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Floats
from streamid.config.schema import Config

PAPER_SIGMA = 1e-4
"""The noise assumed where none is stated: that of the paper's µPMUs."""


@dataclass(frozen=True)
class Channels:
    """Each array is [2, buses]: voltage, then current."""

    magnitude_sigma: Floats
    """Noise of one frame, as a share of the rating."""
    angle_sigma: Floats
    """Noise of one frame, in radians."""
    rating: Floats
    """Volts line to neutral, and amperes; NaN where it is not stated."""
    sign: Floats
    """−1 for a current sensor that counts out of the grid; otherwise 1."""

    @classmethod
    def of(cls, config: Config) -> "Channels":
        def stated(key: str) -> Floats:
            return np.array(
                [
                    [
                        getattr(getattr(bus.sensors, kind), key)
                        or getattr(getattr(config.sensors, kind), key)
                        or PAPER_SIGMA
                        for bus in config.buses
                    ]
                    for kind in ("voltage", "current")
                ]
            )

        volts = (config.feeder.nominal_kv or np.nan) * 1000 / np.sqrt(3)
        rating = np.column_stack([(volts, bus.rated_current or np.nan) for bus in config.buses])
        sign = np.column_stack([(1.0, -1 if bus.current_direction == "load" else 1) for bus in config.buses])
        return cls(stated("magnitude_sigma"), stated("angle_sigma"), rating, sign)
