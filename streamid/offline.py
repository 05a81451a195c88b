"""The daemon's stages over data that are all there already."""

import logging
import math
from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from streamid.arrays import Floats
from streamid.averaging.averager import Averager
from streamid.averaging.losses import losses
from streamid.backend import Backend
from streamid.config.schema import MOST_FRAMES_PER_SECOND, Config
from streamid.errors import InputError
from streamid.estimation.estimator import Outcome
from streamid.ingest.frames import Rows
from streamid.tracking.watch import Watch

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


def watch_rows(
    pieces: Iterable[Rows], config: Config, backend: Backend | None = None
) -> tuple[Watch, Averager]:
    """Every sample is checked, and an estimate is made only where a change has to be named."""
    averager, watch = Averager(config), Watch(config, backend)
    with threadpool_limits(config.estimator.threads):
        for rows in pieces:
            watch.add(averager.add(rows.frames()))
        watch.add(averager.finish())
    return watch, averager


def estimate_from_rows(pieces: Iterable[Rows], config: Config, origin: str) -> Outcome:
    """The estimate over the last window. What could not be used is logged as a warning."""
    watch, averager = watch_rows(pieces, config)
    lost = [f"{origin}: {text}" for _, text in losses(averager.dropped, averager.absences, config.bus_names)]
    if not watch.has_evidence():
        raise InputError(
            "\n".join([f"{origin}: there is no instant with usable values for most buses", *lost])
        )
    for sentence in lost:
        log.warning("%s", sentence)
    with threadpool_limits(config.estimator.threads):
        return watch.estimate()
