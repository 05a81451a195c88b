"""The daemon's stages over data that are all there already."""

import logging
from collections.abc import Iterable

from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from streamid.averaging.averager import Averager
from streamid.averaging.intervals import IntervalMeans
from streamid.averaging.losses import losses
from streamid.averaging.samples import Samples
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.estimate import Estimate
from streamid.estimation.estimator import Outcome
from streamid.ingest.frames import Rows
from streamid.ingest.recording import OnProgress, Recording
from streamid.tracking.flows import Flows
from streamid.tracking.watch import Watch

log = logging.getLogger(__name__)


def watch_rows(
    pieces: Iterable[Rows], config: Config, backend: Backend | None = None, means: IntervalMeans | None = None
) -> tuple[Watch, Averager | None]:
    """Check every sample. An estimate is made only where a change has to be named.

    `pieces` are the rows of the PMUs, and `means` holds the other meters. There is no averager without PMUs.
    """
    of_pmus, watch = _of_pmus(config), Watch(config, backend)
    averager = Averager(of_pmus) if of_pmus.buses else None

    def add(samples: Samples) -> None:
        for part in means.joined(samples) if means else [samples]:
            watch.add(part)

    with threadpool_limits(config.estimator.threads):
        if averager:
            places = [k for k, bus in enumerate(config.buses) if not bus.quantities]
            for rows in pieces:
                samples = averager.add(rows.frames())
                watch.doubt(doubt._replace(bus=places[doubt.bus]) for doubt in averager.timekeeping.take())
                add(samples)
            add(averager.finish())
        for samples in means.rest() if means else ():
            watch.add(samples)
    return watch, averager


def _of_pmus(config: Config) -> Config:
    return config.without({bus.name for bus in config.buses if bus.quantities})


def estimate_from_rows(pieces: Iterable[Rows], config: Config, origin: str) -> Outcome:
    """The estimate over the last window."""
    return _estimated(pieces, config, origin)[0]


def _estimated(
    pieces: Iterable[Rows], config: Config, origin: str, means: IntervalMeans | None = None
) -> tuple[Outcome, Flows | None]:
    watch, averager = watch_rows(pieces, config, means=means)
    report_losses(averager, _of_pmus(config), origin, any_left=watch.has_evidence())
    del averager  # its buffer of frames is large, and the estimate needs the memory
    with threadpool_limits(config.estimator.threads):
        return watch.estimate(), watch.flows


def estimate_from_recording(
    recording: Recording, config: Config, on_progress: OnProgress = lambda share: None
) -> tuple[Estimate, Flows | None]:
    """Return the estimate over the last window, and the states of its samples if the circuit is fitted."""
    with recording.read(config, on_progress) as (config, rows):
        means = IntervalMeans(recording.meters, config) if config.lacks_angles else None
        outcome, flows = _estimated(rows, config, recording.origin, means)
    return replace(outcome.estimate, notes=(*recording.notes, *outcome.estimate.notes)), flows


def report_losses(averager: Averager | None, config: Config, origin: str, *, any_left: bool) -> None:
    """What could not be used is logged as a warning, or is the error where that was all."""
    found = losses(averager.dropped, averager.absences, config.bus_names) if averager else ()
    lost = [f"{origin}: {text}" for _, text in found]
    if not any_left:
        raise InputError(
            "\n".join([f"{origin}: there is no instant with usable values for most buses", *lost])
        )
    for sentence in lost:
        log.warning("%s", sentence)
