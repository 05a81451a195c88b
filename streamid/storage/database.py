"""The state file's tables, its format, and the way from each format to the next.

Each transaction has a connection of its own, as they are few. So the state at rest is one file, which can
be read on a full disk, and a file that has been removed or overwritten is noticed at the next write.
"""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from streamid.config.schema import Config
from streamid.errors import InputError

_APPLICATION = int.from_bytes(b"SIDS")
_WRITE_WAIT, _READ_WAIT = 0.5, 10
"""Seconds, for another program's lock. A write is tried again later, and a read is not."""
_OF_THE_DISK = {
    getattr(sqlite3, f"SQLITE_{name}")
    for name in ("BUSY", "CANTOPEN", "FULL", "IOERR", "LOCKED", "NOMEM", "PERM", "PROTOCOL", "READONLY")
}


class DamagedError(Exception):
    """The file is no state, or not a whole one."""


def _to_format_1(database: sqlite3.Connection) -> None:
    for table in (
        "meta (key TEXT PRIMARY KEY, value)",
        "layouts (id INTEGER PRIMARY KEY, description TEXT NOT NULL UNIQUE)",
        "samples (number INTEGER PRIMARY KEY, start REAL NOT NULL, stop REAL NOT NULL, frames REAL NOT NULL,"
        " layout INTEGER NOT NULL, checksum INTEGER NOT NULL, means BLOB NOT NULL)",
        "open_frames (bus TEXT PRIMARY KEY, batch BLOB NOT NULL)",
        "estimates (number INTEGER PRIMARY KEY, time REAL NOT NULL, verdict TEXT NOT NULL,"
        " document BLOB NOT NULL)",
        "events (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, estimate INTEGER NOT NULL,"
        " delivered INTEGER NOT NULL, document TEXT NOT NULL)",
    ):
        database.execute(f"CREATE TABLE {table}")


def _to_format_2(database: sqlite3.Connection) -> None:
    database.execute(
        "CREATE TABLE readings (number INTEGER PRIMARY KEY, key INTEGER NOT NULL UNIQUE, batch BLOB NOT NULL)"
    )


MIGRATIONS: list[Callable[[sqlite3.Connection], None]] = [_to_format_1, _to_format_2]
"""Entry k takes a file from format k to format k + 1, and an empty file is of format 0. Only ever append."""


@contextmanager
def transaction(path: Path, config: Config, *, write: bool) -> Iterator[sqlite3.Connection]:
    """In the present format. A migration is part of the transaction, so only a write makes it last.

    Raises InputError for a state that is not ours to change, DamagedError, and OSError if the disk fails.
    """
    try:
        with closing(
            sqlite3.connect(path, _WRITE_WAIT if write else _READ_WAIT, isolation_level=None)
        ) as database:
            # This lets SQLite read what is left of a file that has been cut short.
            database.execute(f"PRAGMA writable_schema = {not write}")
            database.execute("PRAGMA synchronous = FULL")
            database.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            _bring_up_to_date(database, path, config.feeder.name or "")
            yield database
            database.execute("COMMIT" if write else "ROLLBACK")
    except (sqlite3.DatabaseError, UnicodeError) as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in _OF_THE_DISK:
            raise OSError(str(error)) from None
        raise DamagedError(str(error)) from None


def scalar(database: sqlite3.Connection, query: str, *parameters: object) -> Any:
    """None where there is no row."""
    return (database.execute(query, parameters).fetchone() or [None])[0]


def meta(database: sqlite3.Connection, key: str) -> Any:
    return scalar(database, "SELECT value FROM meta WHERE key = ?", key)


def _bring_up_to_date(database: sqlite3.Connection, path: Path, feeder: str) -> None:
    found, ours = scalar(database, "PRAGMA user_version"), len(MIGRATIONS)
    if found > ours:
        raise InputError(
            f"{path}: this state is of format {found}, from a newer streamid, and this one knows formats "
            f"up to {ours}. It has not been touched. Upgrade streamid, or restore a backup"
        )
    if scalar(database, "PRAGMA schema_version") and (
        found < 1 or scalar(database, "PRAGMA application_id") != _APPLICATION
    ):
        raise DamagedError("it is not streamid's")
    for migrate in MIGRATIONS[found:]:
        migrate(database)
    if found < ours:
        database.execute(f"PRAGMA user_version = {ours}")
        database.execute(f"PRAGMA application_id = {_APPLICATION}")
        database.execute("INSERT OR IGNORE INTO meta VALUES ('feeder', ?)", (feeder,))
    if (owner := meta(database, "feeder")) is None:
        raise DamagedError("it names no feeder")
    if owner != feeder:
        raise InputError(
            f"{path}: this is the state of feeder {owner!r}, not {feeder!r}; "
            "give each its own state.directory"
        )
