"""`streamid import`: recordings into the stored window, each sample at its place in time."""

import heapq
import logging
from contextlib import closing
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamid.averaging.averager import Averager
from streamid.config.loading import require_phases
from streamid.config.schema import Config
from streamid.errors import InputError, listing
from streamid.ingest.recording import OnProgress, Recording
from streamid.offline import report_losses
from streamid.storage.database import meta, transaction
from streamid.storage.keeper import Keeper
from streamid.storage.layout import Layout, Row
from streamid.storage.memory import Memory
from streamid.storage.reading import COLUMNS
from streamid.storage.writing import append_rows, layout_id
from streamid.tracking.sensors.offsets import described
from streamid.window.rolling import Window

log = logging.getLogger(__name__)


class Imported(NamedTuple):
    added: int
    held_already: int
    """Samples for whose time the state has one."""
    too_old: int
    """Samples that a full window has no room for."""
    held: int


def import_recording(recording: Recording, config: Config, on_progress: OnProgress) -> Imported:
    """All of it or nothing. Raises InputError, and OSError if the state cannot be written."""
    recorded = _as_recorded(config, recording)
    with closing(Keeper(config, Memory(Window.of(config)))) as keeper:
        keeper.restore()
        window = _averaged(recording, recorded, on_progress)
        keeper.save(last=True)
        if keeper.failing:
            raise OSError("the state cannot be written")
        with transaction(keeper.directory.file, config, write=True) as database:
            old = [Row(*row) for row in database.execute(f"SELECT {COLUMNS} FROM samples ORDER BY number")]
            checked = old[: max(len(old) - meta(database, "unchecked"), 0)]
            layout = Layout.of(recorded)
            new = _in_the_gaps(list(layout.rows(window.since(0), layout_id(database, layout))), old)

            rows = list(heapq.merge(old, new, key=lambda row: row.start))[-window.capacity :]
            known = next((k for k, row in enumerate(rows, 1) if checked and row is checked[-1]), 0)
            database.execute("DELETE FROM samples")
            append_rows(database, rows, window.capacity, len(rows) - known)
    added, twice = len(set(map(id, rows)) & set(map(id, new))), len(window) - len(new)
    return Imported(added, twice, window.total - added - twice, len(rows))


def _as_recorded(config: Config, recording: Recording) -> Config:
    """With the configured buses that the recording has."""
    origin, names = recording.origin, config.bus_names
    require_phases(config.feeder.phases, recording.phases, origin)
    absent = [repr(name) for name in names if name not in recording.buses]
    if len(names) - len(absent) < max(len(names) / 2, 2):
        raise InputError(f"{origin}: most of the configured buses are not here: {listing(absent)}")
    if absent:
        log.warning("%s: bus %s is not here, and counts as silent", origin, listing(absent))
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
