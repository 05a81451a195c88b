"""The frame rate of data that are all there already."""

import math

import numpy as np
from msgspec.structs import replace

from streamid.arrays import Floats
from streamid.config.schema import MOST_FRAMES_PER_SECOND, Config


def with_frame_rate(config: Config, time: Floats) -> Config:
    """Where no rate is stated, one that gives each of these instants a slot of its own."""
    steps = np.diff(np.unique(time))
    if config.feeder.frames_per_second or not len(steps):
        return config
    # Rounded timestamps make single steps uneven, so take the mean of those that span no gap.
    rate = round(1 / steps[steps < 1.5 * np.median(steps)].mean())
    if rate <= config.frame_rate:
        return config
    seconds = config.window.average_seconds
    whole = math.ceil(min(rate, MOST_FRAMES_PER_SECOND) * seconds) / seconds
    return replace(config, feeder=replace(config.feeder, frames_per_second=whole))
