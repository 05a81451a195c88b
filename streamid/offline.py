"""The daemon's stages over data that are all there already."""

import logging
import math
from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from streamid.arrays import Floats
from streamid.averaging.losses import losses
from streamid.config.schema import MOST_FRAMES_PER_SECOND, Config
from streamid.errors import InputError
from streamid.estimation.estimator import Outcome, estimate
from streamid.ingest.frames import Rows
from streamid.pipeline import Pipeline

log = logging.getLogger(__name__)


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


def estimate_from_rows(pieces: Iterable[Rows], config: Config, origin: str) -> Outcome:
    """The estimate over the last window. What could not be used is logged as a warning."""
    pipeline = Pipeline(config)
    for rows in pieces:
        pipeline.add(rows.frames())
    pipeline.finish()

    averager = pipeline.averager
    lost = [f"{origin}: {text}" for _, text in losses(averager.dropped, averager.absences, config.bus_names)]
    if not len(pipeline.window):
        raise InputError(
            "\n".join([f"{origin}: there is no instant with usable values for every bus", *lost])
        )
    for sentence in lost:
        log.warning("%s", sentence)
    # The matrices are too small for threads to repay their waking.
    with threadpool_limits(1):
        return estimate(pipeline.window, config)
