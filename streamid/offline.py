"""The daemon's stages over data that are all there already."""

import logging
from collections.abc import Iterable

from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from streamid.averaging.averager import Averager
from streamid.averaging.losses import losses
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
    pieces: Iterable[Rows], config: Config, backend: Backend | None = None
) -> tuple[Watch, Averager]:
    """Every sample is checked, and an estimate is made only where a change has to be named."""
    averager, watch = Averager(config), Watch(config, backend)
    with threadpool_limits(config.estimator.threads):
        for rows in pieces:
            samples = averager.add(rows.frames())
            watch.doubt(averager.timekeeping.take())
            watch.add(samples)
        watch.add(averager.finish())
    return watch, averager


def estimate_from_rows(pieces: Iterable[Rows], config: Config, origin: str) -> Outcome:
    """The estimate over the last window."""
    return _estimated(pieces, config, origin)[0]


def _estimated(pieces: Iterable[Rows], config: Config, origin: str) -> tuple[Outcome, Flows | None]:
    watch, averager = watch_rows(pieces, config)
    report_losses(averager, config, origin, any_left=watch.has_evidence())
    del averager  # its buffer of frames is large, and the estimate needs the memory
    with threadpool_limits(config.estimator.threads):
        return watch.estimate(), watch.flows


def estimate_from_recording(
    recording: Recording, config: Config, on_progress: OnProgress
) -> tuple[Estimate, Flows | None]:
    """Return the estimate over the last window, and the states of its samples if the circuit is fitted."""
    with recording.read(config, on_progress) as (config, rows):
        outcome, flows = _estimated(rows, config, recording.origin)
    return replace(outcome.estimate, notes=(*recording.notes, *outcome.estimate.notes)), flows


def report_losses(averager: Averager, config: Config, origin: str, *, any_left: bool) -> None:
    """What could not be used is logged as a warning, or is the error where that was all."""
    lost = [f"{origin}: {text}" for _, text in losses(averager.dropped, averager.absences, config.bus_names)]
    if not any_left:
        raise InputError(
            "\n".join([f"{origin}: there is no instant with usable values for most buses", *lost])
        )
    for sentence in lost:
        log.warning("%s", sentence)
