"""What is known of each channel, as arrays."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.config.schema import Config

PAPER_SIGMA = 1e-4
"""The noise expected where none is stated, until it has been learned: that of the paper's µPMUs."""
_METER_SIGMAS = 1e-3, 3e-3
"""The relative noise assumed for a smart meter's voltage and current, until it has been learned."""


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
    transformer_class: Floats
    """NaN where it is not stated."""
    stated: Flags
    """[2, buses, 2] Whether the noise of the magnitude, and of the angle, is stated."""
    learned: Floats | float = 1.0
    """[2, buses, 2] Factors on those two variances."""

    @classmethod
    def of(cls, config: Config) -> "Channels":
        def stated(key: str) -> Floats:
            own, shared = (
                np.array(
                    [[getattr(getattr(t, kind), key) for t in tables] for kind in ("voltage", "current")],
                    float,
                )
                for tables in ([bus.sensors for bus in config.buses], [config.sensors])
            )
            return np.where(np.isnan(own), shared, own)

        volts = (config.feeder.nominal_kv or np.nan) * 1000 / np.sqrt(3)
        rating = np.reshape([(volts, bus.rated_current or np.nan) for bus in config.buses], (-1, 2)).T
        sign = np.ones(rating.shape)
        sign[1, [bus.current_direction == "load" for bus in config.buses]] = -1
        sigma = np.stack([stated("magnitude_sigma"), stated("angle_sigma")], axis=-1)
        lacks_angles, known = [bool(bus.quantities) for bus in config.buses], ~np.isnan(sigma)
        usual = np.where(lacks_angles, np.array(_METER_SIGMAS)[:, None], PAPER_SIGMA)
        sigma = np.where(known, sigma, usual[..., None])
        known[1, :, 0] &= ~np.isnan(rating[1])  # a share of an unknown rating says nothing
        known[1, [not bus.has_current for bus in config.buses]] = False  # there is no sensor to hold to it
        return cls(sigma[..., 0], sigma[..., 1], rating, sign, stated("transformer_class"), known)

    def weights(self, rating: Floats) -> Floats:
        """[2, buses, 2] Of the two causes in a sample's covariance."""
        return np.asarray(
            self.learned * np.stack([(self.magnitude_sigma * rating) ** 2, np.ones(rating.shape)], axis=-1)
        )
