"""The estimates and events in a state file, which its daemon may be using."""

import sqlite3
import zlib
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.estimate import Estimate, Event
from streamid.storage.database import DamagedError, transaction
from streamid.storage.history import MOST_POINTS, LineHistory
from streamid.tracking.journal import MOST_EVENTS


class Past(NamedTuple):
    history: LineHistory
    estimate: Estimate | None = None
    events: tuple[Event, ...] = ()


def read_past(path: Path, config: Config) -> Past:
    """Raises InputError."""
    history, estimate = LineHistory(config.estimates_kept), None
    try:
        if not path.exists():
            return Past(history)
        # Decoded afterwards, so that the daemon's writes are not kept waiting.
        with transaction(path, config, write=False) as database:
            packed = _spread(database)
            query = "SELECT document FROM events ORDER BY number DESC LIMIT ?"
            documents = database.execute(query, (MOST_EVENTS,)).fetchall()
        for number, document in packed:
            history.add(estimate := msgspec.json.decode(zlib.decompress(document), type=Estimate), number)
        return Past(
            history, estimate, tuple(msgspec.json.decode(d, type=Event) for (d,) in reversed(documents))
        )
    except (OSError, DamagedError, msgspec.MsgspecError, zlib.error, TypeError) as error:
        raise InputError(f"{path}: its past estimates cannot be read: {error}") from None


def _spread(database: sqlite3.Connection) -> list[tuple[int, bytes]]:
    first, last = database.execute("SELECT min(number), max(number) FROM estimates").fetchone()
    numbers = np.unique(np.linspace(first or 0, last or 0, MOST_POINTS).round().astype(int)).tolist()
    query = "SELECT number, document FROM estimates WHERE number = ?"
    return [row for number in numbers for row in database.execute(query, (number,))]
