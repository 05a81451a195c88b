"""Makes an estimate from meters without angles, together with any PMUs. `identify` and `run` share this.

Readings arrive late and out of order, so each such estimate goes through the whole window afresh. The PMUs
have been tracked already, in their own shorter samples, and the switchings that they showed are taken over.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamid.arrays import Floats
from streamid.averaging.intervals import IntervalMeans, sample_numbers
from streamid.averaging.merging import merged
from streamid.averaging.samples import Samples
from streamid.averaging.timekeeping import Doubt
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.errors import listing
from streamid.estimate import Estimate, Event, Note
from streamid.estimation.zones import needs_zones
from streamid.ingest.meters.readings import Found
from streamid.tracking.flows import Flows
from streamid.tracking.watch import Watch


class OfPmus(NamedTuple):
    """The PMUs' samples, with the clock errors and the events that tracking has found in them."""

    samples: Samples
    doubts: Sequence[Doubt]
    events: Sequence[Event]


def joint_estimate(
    meters: Found, pmus: OfPmus | None, config: Config, backend: Backend | None = None
) -> tuple[Estimate, Flows | None]:
    """Return the estimate over the last window, and the states of its samples if the circuit is fitted.

    The configuration has a table for each meter. Raises InputError if no sample can be used.
    """
    seconds = config.window.average_seconds
    numbers = sample_numbers(meters.readings, seconds)
    of_pmus = merged(pmus.samples, seconds) if pmus else None
    if needs_zones(config):  # room for samples that never come would take gigabytes
        hours = (len(numbers) + len(of_pmus or ()) + 2) * seconds / 3600
        config = replace(
            config, window=replace(config.window, stated_hours=min(config.window.length_hours, hours))
        )
    watch = _watched(IntervalMeans(meters.readings, config), of_pmus, pmus, Watch(config, backend))
    estimate = watch.estimate().estimate
    notes = *meters.notes, *_lone_meters(meters, numbers, seconds), *estimate.notes
    return replace(estimate, notes=notes, events=_events(estimate, pmus, config)), watch.flows


def _watched(means: IntervalMeans, samples: Samples | None, pmus: OfPmus | None, watch: Watch) -> Watch:
    """Feed the tracker the samples of all meters in the order of time, and return that tracker."""
    if pmus and samples:
        watch.adopt(pmus.events, (min(means.start, samples.span[0, 0]), samples.span[-1, 1]))
        for part in means.joined(samples):
            watch.add(part)
        watch.doubt(doubt._replace(bus=int(means.pmus[doubt.bus])) for doubt in pmus.doubts)
    for part in means.rest():
        watch.add(part)
    return watch


def _events(estimate: Estimate, pmus: OfPmus | None, config: Config) -> tuple[Event, ...]:
    """Return the events in the estimate's window. An event that was found twice is listed once."""
    earlier = [event for event in (pmus.events if pmus else ()) if event.detected > estimate.window.start]
    later = (event for event in estimate.events if is_news(event, earlier, config.window.average_seconds))
    return tuple(sorted([*earlier, *later], key=lambda event: event.detected))


def is_news(event: Event, known: Sequence[Event], seconds: float) -> bool:
    """Return whether no known event is of the same kind and the same bus, and within this time of it."""
    return not any(
        (other.kind, other.bus) == (event.kind, event.bus)
        and abs((other.time - event.time).total_seconds()) <= seconds
        for other in known
    )


def _lone_meters(meters: Found, numbers: Floats, seconds: float) -> Iterator[Note]:
    """Yield a note of the meters that have most of their readings at times when hardly any other has one."""
    if lone := [
        name
        for name, meter in meters.readings.items()
        if np.isin(np.floor(meter.used[0].start / seconds + 1e-6), numbers).mean() < 0.5
    ]:
        message = (
            f"Most readings of meter {listing(lone)} are of times for which the other meters have none, and "
            "are not used. Check that clock."
        )
        yield Note(code="readings_unmatched", subject="meters", message=message)
