"""Brings the state file up to date with the daemon's memory, in one transaction."""

import sqlite3
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import msgspec

from streamid.config.schema import Config
from streamid.estimate import Estimate
from streamid.storage.database import DamagedError, meta, scalar, transaction
from streamid.storage.layout import Layout, Row
from streamid.storage.memory import Memory
from streamid.storage.reading import COLUMNS
from streamid.tracking.journal import MOST_EVENTS

_SCRUBBED = 16
"""Old samples that are read back at each write, so that damage is found while memory can still mend it."""
_MAX_HISTORY_BYTES = 100 * 2**20
"""The limit on the stored estimates of a feeder with thousands of meters, which are megabytes each."""


class Progress(NamedTuple):
    """How far a memory has come. Two that are equal need the same file."""

    samples: int = 0
    checked: int = 0
    estimate: Estimate | None = None
    events: frozenset[str] = frozenset()
    undelivered: frozenset[str] = frozenset()
    open_frames: int = 0
    readings: frozenset[int] = frozenset()

    @classmethod
    def of(cls, memory: Memory) -> "Progress":
        events = frozenset(memory.events), frozenset(memory.undelivered)
        return cls(
            memory.window.total,
            memory.checked,
            memory.estimate,
            *events,
            len(memory.open_frames),
            memory.readings.keys,
        )


def write_state(path: Path, config: Config, memory: Memory, written: Progress) -> None:
    """`written` is what the file has, unless it turns out to be a new one. Raises as `transaction` does."""
    with transaction(path, config, write=True) as database:
        if meta(database, "newest") is None:
            written = Progress()
        _scrub(database)
        _write_samples(database, config, memory, written)
        if memory.estimate and memory.estimate is not written.estimate:
            _write_estimate(database, config, memory.estimate)
        write_readings(database, memory, written)
        _write_events(database, memory, written)
        # Frames that were pending at a stop are kept until a sample has closed since.
        if memory.open_frames or memory.window.total > written.samples:
            database.execute("DELETE FROM open_frames")
            database.executemany("INSERT INTO open_frames VALUES (?, ?)", memory.open_frames.items())


def layout_id(database: sqlite3.Connection, layout: Layout) -> int:
    database.execute("INSERT OR IGNORE INTO layouts (description) VALUES (?)", (layout.description,))
    return int(scalar(database, "SELECT id FROM layouts WHERE description = ?", layout.description))


def append_rows(database: sqlite3.Connection, rows: Iterable[Row], capacity: int, unchecked: int) -> None:
    """The oldest give way. `unchecked` is how many of the newest have not been checked."""
    database.executemany(f"INSERT INTO samples ({COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)", rows)
    newest = scalar(database, "SELECT max(number) FROM samples") or 0
    database.execute("DELETE FROM samples WHERE number <= ?", (newest - capacity,))
    database.execute("REPLACE INTO meta VALUES ('newest', ?), ('unchecked', ?)", (newest, unchecked))


def _write_samples(database: sqlite3.Connection, config: Config, memory: Memory, written: Progress) -> None:
    window, layout = memory.window, Layout.of(config)
    number, pieces = (
        layout_id(database, layout),
        window.pieces(max(written.samples, window.oldest), window.total),
    )
    rows = (row for piece in pieces for row in layout.rows(piece, number))
    append_rows(database, rows, window.capacity, window.total - memory.checked)


def _write_estimate(database: sqlite3.Connection, config: Config, estimate: Estimate) -> None:
    """History is bounded by its count, so that neither a gap nor a wrong clock can empty it."""
    values = estimate.window.end.timestamp(), estimate.verdict, zlib.compress(estimate.to_json().encode())
    newest = database.execute("INSERT INTO estimates VALUES (NULL, ?, ?, ?)", values).lastrowid or 0
    kept = min(config.estimates_kept, newest)
    if estimate.solve.zones:
        kept = min(kept, _MAX_HISTORY_BYTES // len(values[2]) + 1)
    database.execute("DELETE FROM estimates WHERE number <= ?", (newest - kept,))


def write_readings(database: sqlite3.Connection, memory: Memory, written: Progress) -> None:
    """Store the new batches of readings, and delete those that have been merged or have expired."""
    readings = memory.readings
    database.executemany("DELETE FROM readings WHERE key = ?", zip(written.readings - readings.keys))
    database.executemany(
        "REPLACE INTO readings VALUES (NULL, ?, ?)",
        ((key, batch.encoded()) for key, batch in readings.batches.items() if key not in written.readings),
    )


def _write_events(database: sqlite3.Connection, memory: Memory, written: Progress) -> None:
    estimate = scalar(database, "SELECT max(number) FROM estimates") or 0
    settled = written.events - (written.undelivered - memory.undelivered)
    database.executemany(
        "INSERT INTO events VALUES (NULL, ?, ?, ?, ?) "
        "ON CONFLICT (id) DO UPDATE SET delivered = excluded.delivered",
        (
            (event.id, estimate, event.id not in memory.undelivered, msgspec.json.encode(event).decode())
            for event in memory.events.values()
            if event.id not in settled
        ),
    )
    database.execute(
        "DELETE FROM events WHERE estimate < (SELECT min(number) - 1 FROM estimates) "
        "AND number <= (SELECT max(number) FROM events) - ?",
        (MOST_EVENTS,),
    )


def _scrub(database: sqlite3.Connection) -> None:
    query = (
        f"SELECT number, description, {COLUMNS} FROM samples LEFT JOIN layouts ON layout = id "
        "WHERE number > ? ORDER BY number LIMIT ?"
    )
    reached = meta(database, "scrubbed") or 0
    rows = database.execute(query, (reached, _SCRUBBED)).fetchall()
    if not all(Row(*values).is_whole(description) for _, description, *values in rows):
        raise DamagedError("a sample fails its checksum")
    database.execute(
        "REPLACE INTO meta VALUES ('scrubbed', ?)", (rows[-1][0] if len(rows) == _SCRUBBED else 0,)
    )
