"""Fills the daemon's memory from the state file, with all that can still be read of it."""

import sqlite3
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import msgspec

from streamid.config.schema import Config
from streamid.estimate import Estimate, Event
from streamid.ingest.meters.batch import Batch
from streamid.storage.database import DamagedError, meta, scalar, transaction
from streamid.storage.layout import Layout, Row
from streamid.storage.memory import Memory
from streamid.tracking.journal import MOST_EVENTS

COLUMNS = ", ".join(Row._fields)
_AT_ONCE = 256
_UNREADABLE = (sqlite3.DatabaseError, msgspec.MsgspecError, zlib.error, TypeError, UnicodeError)


@dataclass
class Reading:
    unusable: int = 0
    """Samples of other phases, or mostly of other buses."""
    damage: str = ""


def read_state(path: Path, config: Config, memory: Memory) -> Reading:
    """Raises InputError for a state that is not ours, and OSError for a fault of the disk."""
    reading = Reading()
    if not path.exists():
        return reading
    try:
        with transaction(path, config, write=False) as database:
            reader = _Reader(database, config, memory, reading)
            for part in (
                reader.samples,
                reader.readings,
                reader.estimate,
                reader.events,
                reader.open_frames,
                reader.structure,
            ):
                try:
                    part()
                except _UNREADABLE as error:
                    reading.damage = reading.damage or str(error)
    except DamagedError as error:
        reading.damage = reading.damage or str(error)
    return reading


class _Reader:
    def __init__(
        self, database: sqlite3.Connection, config: Config, memory: Memory, reading: Reading
    ) -> None:
        self._database, self._config, self._memory, self._reading = database, config, memory, reading

    def samples(self) -> None:
        database, window, present = self._database, self._memory.window, Layout.of(self._config)
        descriptions = dict(database.execute("SELECT id, description FROM layouts"))
        newest = meta(database, "newest") or 0
        for first in range(max(newest - window.capacity, 0) + 1, newest + 1, _AT_ONCE):
            rows = self._whole_rows(range(first, min(first + _AT_ONCE, newest + 1)), descriptions)
            for layout, group in groupby(rows, lambda row: row.layout):
                samples = Layout.described(descriptions[layout]).samples(alike := list(group), present)
                if samples is None:
                    self._reading.unusable += len(alike)
                else:
                    window.append(samples)
        unchecked = meta(database, "unchecked") or 0
        self._memory.checked = max(window.total - unchecked, 0)

    def _whole_rows(self, numbers: range, descriptions: dict[int, str]) -> Iterator[Row]:
        """One by one, so that a damaged page costs only its own."""
        for number in numbers:
            try:
                found = self._database.execute(f"SELECT {COLUMNS} FROM samples WHERE number = ?", (number,))
                row = Row(*values) if (values := found.fetchone()) else None
            except _UNREADABLE as error:
                self._reading.damage = str(error)
                continue
            if row and row.is_whole(descriptions.get(row.layout)):
                yield row
            elif row:
                self._reading.damage = f"sample {number} fails its checksum"

    def readings(self) -> None:
        """Read the batches one by one, so that a damaged one costs only its own readings."""
        for (number,) in self._database.execute("SELECT number FROM readings ORDER BY number").fetchall():
            try:
                query = "SELECT key, batch FROM readings WHERE number = ?"
                key, stored = self._database.execute(query, (number,)).fetchone()
                self._memory.readings.restore(key, Batch.decoded(stored))
            except _UNREADABLE as error:
                self._reading.damage = f"batch {number} of the readings cannot be read: {error}"

    def estimate(self) -> None:
        if packed := scalar(self._database, "SELECT document FROM estimates ORDER BY number DESC LIMIT 1"):
            self._memory.estimate = msgspec.json.decode(zlib.decompress(packed), type=Estimate)

    def events(self) -> None:
        query = "SELECT document, delivered FROM events ORDER BY number DESC LIMIT ?"
        for document, delivered in reversed(self._database.execute(query, (MOST_EVENTS,)).fetchall()):
            self._memory.note(msgspec.json.decode(document, type=Event), delivered=delivered)

    def open_frames(self) -> None:
        self._memory.open_frames = dict(
            self._database.execute("SELECT bus, CAST(batch AS BLOB) FROM open_frames")
        )

    def structure(self) -> None:
        if (found := scalar(self._database, "PRAGMA quick_check(1)")) != "ok":
            raise sqlite3.DatabaseError(" ".join(found.split()))
