"""`streamid import`: puts recordings into the daemon's state, each value at its place in time."""

import heapq
import logging
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamid.averaging.averager import Averager
from streamid.config.loading import require_phases
from streamid.config.schema import Config
from streamid.errors import InputError, listing
from streamid.ingest.layout import window_for
from streamid.ingest.meters.batch import Batch
from streamid.ingest.meters.messages import MeterNames
from streamid.ingest.meters.readings import MeterReadings, columns_of
from streamid.ingest.recording import OnProgress, Recording
from streamid.offline import report_losses
from streamid.records.loading import with_records_for_daemon
from streamid.storage.database import meta, transaction
from streamid.storage.keeper import Keeper
from streamid.storage.layout import Layout, Row
from streamid.storage.memory import Memory
from streamid.storage.reading import COLUMNS
from streamid.storage.writing import Progress, append_rows, layout_id, write_readings
from streamid.tracking.sensors.offsets import described
from streamid.window.readings import ReadingWindow
from streamid.window.rolling import Window

log = logging.getLogger(__name__)


class Counts(NamedTuple):
    """How many PMU samples or smart-meter readings an import has added, and how many it has skipped."""

    added: int
    held_already: int
    """The number of samples or readings for whose times the stored state already has a value."""
    too_old: int
    """The number of samples or readings that are too old to fit into the window."""
    held: int


class Imported(NamedTuple):
    """The counts of an import. Each is None if the recording has no meters of that kind."""

    samples: Counts | None
    readings: Counts | None


def import_recording(recording: Recording, config: Config, on_progress: OnProgress) -> Imported:
    """Import all of it or nothing. Raises InputError, and OSError if the state cannot be written."""
    pmus, meters = config.pmus, _known_meters(recording, config)
    recorded = _as_recorded(pmus.without(meters.keys()), recording) if recording.buses or not meters else None
    with closing(Keeper(config, memory := Memory(Window.of(pmus)))) as keeper:
        keeper.restore()
        window = _averaged(recording, recorded, on_progress) if recorded else None
        keeper.save(last=True)
        if keeper.failing:
            raise OSError("the state cannot be written")
        with transaction(keeper.directory.file, config, write=True) as database:
            on_progress(1.0)
            return Imported(
                _import_samples(database, window, recorded) if recorded and window else None,
                _import_readings(database, memory, meters, config) if meters else None,
            )


def _import_samples(database: sqlite3.Connection, window: Window, recorded: Config) -> Counts:
    old = [Row(*row) for row in database.execute(f"SELECT {COLUMNS} FROM samples ORDER BY number")]
    checked = old[: max(len(old) - meta(database, "unchecked"), 0)]
    layout = Layout.of(recorded)
    new = _in_the_gaps(list(layout.rows(window.since(0), layout_id(database, layout))), old)

    rows = list(heapq.merge(old, new, key=lambda row: row.start))[-window.capacity :]
    known = next((k for k, row in enumerate(rows, 1) if checked and row is checked[-1]), 0)
    database.execute("DELETE FROM samples")
    append_rows(database, rows, window.capacity, len(rows) - known)
    added, twice = len(set(map(id, rows)) & set(map(id, new))), len(window) - len(new)
    return Counts(added, twice, window.total - added - twice, len(rows))


def _import_readings(
    database: sqlite3.Connection, memory: Memory, meters: Mapping[str, MeterReadings], config: Config
) -> Counts:
    before, new = Progress.of(memory), Batch.of(columns_of(meters))
    old = Batch.concatenate([*memory.readings.batches.values()]).without_repeats()
    hours = window_for(meters, config.window, "the recording").length_hours
    memory.readings = window = ReadingWindow(hours)
    window.add(Batch.concatenate([new, old]))  # in this order, the state keeps the values that it has
    write_readings(database, memory, before)
    twice, kept_from = window.dropped["replaced"], min(batch.time.min() for batch in window.batches.values())
    added = len(window) - int(np.count_nonzero(old.time >= kept_from))
    return Counts(added, twice, len(new) - added - twice, len(window))


def _known_meters(recording: Recording, config: Config) -> dict[str, MeterReadings]:
    """Return the recording's meters without angles that the daemon would take, under its names for them."""
    if not (readings := recording.meters.readings):
        return {}
    for note in recording.meters.notes:
        log.warning("%s", note.message)
    names = MeterNames(with_records_for_daemon(config))
    known = {found: meter for name, meter in readings.items() if (found := names.find(name))}
    if unknown := listing([repr(name) for name in readings if not names.find(name)]):
        message = f"meter {unknown} has no [[bus]] table, and is no load or bus of records.file"
        if not known:
            raise InputError(f"{recording.origin}: {message}")
        log.warning("%s: %s, so it is passed over", recording.origin, message)
    return known


def _as_recorded(config: Config, recording: Recording) -> Config:
    """With the configured buses that the recording has."""
    origin, names = recording.origin, config.bus_names
    require_phases(config.feeder.phases, recording.phases, origin)
    absent = [repr(name) for name in names if name not in recording.buses]
    if len(names) - len(absent) < max(len(names) / 2, min(len(names), 2), 1):
        if not names:
            raise InputError(f"{origin}: it has PMUs, and the configuration has no [[bus]] table for any")
        raise InputError(f"{origin}: it has no data for most of the configured buses: {listing(absent)}")
    if absent:
        log.warning("%s: bus %s has no data in it, and counts as silent", origin, listing(absent))
    if others := [repr(name) for name in recording.buses if name not in names]:
        log.warning("%s: passing over bus %s, which is not configured", origin, listing(others))
    return replace(config, buses=tuple(bus for bus in config.buses if bus.name in recording.buses))


def _averaged(recording: Recording, config: Config, on_progress: OnProgress) -> Window:
    with recording.read(config, on_progress) as (config, pieces):
        averager, window = Averager(config), Window.of(config)
        for rows in pieces:
            window.append(averager.add(rows.frames()))
    window.append(averager.finish())
    report_losses(averager, config, recording.origin, any_left=bool(len(window)))
    offsets = {
        config.bus_names[doubt.bus]: doubt.ahead
        for doubt in averager.timekeeping.take()
        if doubt.ahead and not doubt.is_guess
    }
    for bus, ahead in offsets.items():
        log.warning("%s: %s", recording.origin, described(bus, ahead))
    for note in recording.notes:
        log.warning("%s", note.message)
    return window


def _in_the_gaps(new: list[Row], old: list[Row]) -> list[Row]:
    starts, stops = (np.sort([row[end] for row in old]) for end in (0, 1))
    # Of the old ones that start before a new one stops, all must have stopped by its start.
    return [
        row for row in new if np.searchsorted(starts, row.stop) == np.searchsorted(stops, row.start, "right")
    ]
