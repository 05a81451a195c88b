"""The daemon's stages over data that are all there already."""

import logging
from collections.abc import Iterable, Iterator

from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from streamid.averaging.averager import Averager
from streamid.averaging.losses import losses
from streamid.averaging.samples import Samples
from streamid.averaging.timekeeping import Doubt
from streamid.compute.backend import Backend
from streamid.config.schema import DEFAULT_SAMPLE_SECONDS, DEFAULT_WINDOW_HOURS, Config
from streamid.errors import InputError
from streamid.estimate import Estimate
from streamid.estimation.estimator import Outcome
from streamid.ingest.frames import Rows
from streamid.ingest.meters.readings import Found
from streamid.ingest.recording import OnProgress, Recording
from streamid.tracking.flows import Flows
from streamid.tracking.joint import OfPmus, joint_estimate
from streamid.tracking.watch import Watch

log = logging.getLogger(__name__)


def watch_rows(
    pieces: Iterable[Rows], config: Config, backend: Backend | None = None
) -> tuple[Watch, Averager]:
    """Check every sample of these PMUs. An estimate is made only where a change has to be named."""
    watch, averager = Watch(config, backend), Averager(config)
    with threadpool_limits(config.estimator.threads):
        for samples in _averaged(pieces, averager):
            watch.doubt(averager.timekeeping.take())
            watch.add(samples)
    return watch, averager


def _averaged(pieces: Iterable[Rows], averager: Averager) -> Iterator[Samples]:
    yield from (averager.add(rows.frames()) for rows in pieces)
    yield averager.finish()


def estimate_from_rows(pieces: Iterable[Rows], config: Config, origin: str) -> Outcome:
    """Return the estimate over the last window of these PMUs' rows."""
    return _of_pmus(pieces, config, origin)[0]


def estimate_from_recording(
    recording: Recording, config: Config, on_progress: OnProgress = lambda share: None
) -> tuple[Estimate, Flows | None]:
    """Return the estimate over the last window, and the states of its samples if the circuit is fitted."""
    with recording.read(config, on_progress) as (config, rows):
        estimate, flows = estimate_from_meters(rows, recording.meters, config, recording.origin)
    on_progress(1.0)
    return replace(estimate, notes=(*recording.notes, *estimate.notes)), flows


def estimate_from_meters(
    pieces: Iterable[Rows], meters: Found, config: Config, origin: str
) -> tuple[Estimate, Flows | None]:
    """Return the estimate and the states from the PMUs' rows and the other meters. Either may be empty."""
    names = set(config.bus_names)
    meters = meters._replace(readings={name: m for name, m in meters.readings.items() if name in names})
    if meters.readings:
        with threadpool_limits(config.estimator.threads):
            return joint_estimate(meters, _pmus_part(pieces, config, origin), config)
    outcome, flows = _of_pmus(pieces, config, origin)
    return replace(outcome.estimate, notes=(*meters.notes, *outcome.estimate.notes)), flows


def _of_pmus(pieces: Iterable[Rows], config: Config, origin: str) -> tuple[Outcome, Flows | None]:
    watch, averager = watch_rows(pieces, config)
    report_losses(averager, config, origin, any_left=watch.has_evidence())
    del averager  # its buffer of frames is large, and the estimate needs the memory
    with threadpool_limits(config.estimator.threads):
        return watch.estimate(), watch.flows


def _pmus_part(pieces: Iterable[Rows], config: Config, origin: str) -> OfPmus | None:
    """Average the PMUs' rows by the minute, as the daemon does, and find the switchings that they show."""
    if not (pmus := config.pmus).buses:
        return None
    if not pmus.window.average_seconds % DEFAULT_SAMPLE_SECONDS:
        pmus = replace(pmus, window=replace(pmus.window, stated_seconds=DEFAULT_SAMPLE_SECONDS))
    averager, parts, doubts = Averager(pmus), list[Samples](), list[Doubt]()
    hours = min(pmus.window.length_hours, DEFAULT_WINDOW_HOURS)
    tracked = replace(pmus, window=replace(pmus.window, stated_hours=hours))
    watch = Watch(tracked) if len(pmus.sites) > 1 and config.records.baseline else None
    for samples in _averaged(pieces, averager):
        parts.append(samples)
        doubts += (news := averager.timekeeping.take())
        if watch:
            watch.doubt(news)
            watch.add(samples)
    report_losses(averager, pmus, origin, any_left=True)
    return OfPmus(Samples.concatenate(parts), doubts, watch.events if watch else ())


def report_losses(averager: Averager, config: Config, origin: str, *, any_left: bool) -> None:
    """What could not be used is logged as a warning, or is the error where that was all."""
    found = losses(averager.dropped, averager.absences, config.bus_names)
    lost = [f"{origin}: {text}" for _, text in found]
    if not any_left:
        raise InputError(
            "\n".join([f"{origin}: there is no instant with usable values for most buses", *lost])
        )
    for sentence in lost:
        log.warning("%s", sentence)
