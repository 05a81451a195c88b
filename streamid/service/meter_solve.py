"""The estimate from the daemon's readings and its PMUs' samples, which the solver's process makes."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamid.averaging.samples import Samples
from streamid.compute.backend import Backend
from streamid.config.schema import Config, Window
from streamid.estimate import Estimate
from streamid.feeder_state import FeederState
from streamid.ingest.layout import Pmus, with_meters
from streamid.ingest.meters.batch import Batch
from streamid.ingest.meters.messages import MeterNames
from streamid.ingest.meters.readings import Column, meters_in_columns
from streamid.records.loading import with_records
from streamid.tracking.joint import OfPmus, joint_estimate

_ORIGIN = "the stored readings"
_MIN_READINGS = 8
"""A meter needs so many voltages to show its interval, and to take part in an estimate."""


class Solved(NamedTuple):
    estimate: Estimate
    state: FeederState | None
    window: Window
    """The sample's length and the window's, which follow from the meters unless they are configured."""


def solve(batches: Sequence[Batch], pmus: OfPmus | None, config: Config, backend: Backend) -> Solved | None:
    """Return the estimate, or None while there are too few readings for one.

    Raises InputError if the meters cannot be used with this configuration.
    """
    columns = _known_columns(batches, config)
    names = {column.meter for column in columns}
    is_heard = (
        np.asarray(pmus.samples.count.any(axis=0))
        if pmus
        else np.zeros(len(config.pmus.buses), dtype=np.bool_)
    )
    places = [k for k, name in enumerate(config.pmus.bus_names) if is_heard[k] and name not in names]
    heard = Pmus([config.pmus.bus_names[k] for k in places], config.feeder.phases)
    if not names or len(names) + len(places) < 2:
        return None
    meters = meters_in_columns(columns, _ORIGIN, has_pmus=bool(places))
    if not meters.readings:
        return None
    laid_out, meters = with_meters(
        config.without({*config.bus_names} - names - {*heard.names}), heard, meters, _ORIGIN
    )
    if pmus and places:
        laid_out = _in_whole_samples(laid_out, pmus.samples)
        doubts = [doubt._replace(bus=places.index(doubt.bus)) for doubt in pmus.doubts if doubt.bus in places]
        pmus = OfPmus(pmus.samples.among(np.array(places)), doubts, pmus.events)
    estimate, flows = joint_estimate(meters, pmus if places else None, with_records(laid_out), backend)
    return Solved(estimate, flows.last_of_estimate() if flows else None, laid_out.window)


def _known_columns(batches: Sequence[Batch], config: Config) -> list[Column]:
    """Return the readings of the meters that the configuration or the records still have, if enough."""
    names = MeterNames(config)

    def respelt(batch: Batch) -> Batch:
        parts = (heading.rpartition(".") for heading in batch.headings)
        headings = tuple(f"{names.find(meter) or ''}.{quantity}" for meter, _, quantity in parts)
        return Batch(headings, batch.channel, batch.time, batch.value)

    columns = [column for column in Batch.concatenate([*map(respelt, batches)]).columns() if column.meter]
    voltages = Counter[str]()
    for meter, quantity, time, _ in columns:
        voltages[meter] = max(voltages[meter], len(time) * (quantity[0] == "v"))
    if max(voltages.values(), default=0) < _MIN_READINGS:
        return []
    # The order of arrival must not matter. A meter with no voltage at all is kept, so that a note names it.
    return sorted((c for c in columns if not 0 < voltages[c.meter] < _MIN_READINGS), key=lambda c: c[:2])


def _in_whole_samples(config: Config, of_pmus: Samples) -> Config:
    """Return the configuration with its sample lengthened to a whole number of the PMUs' samples."""
    length = float(np.ptp(of_pmus.span[-1]))
    seconds = length * float(np.ceil(config.window.average_seconds / length - 1e-6))
    return replace(config, window=replace(config.window, stated_seconds=seconds))
