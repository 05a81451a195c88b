"""The state's directory, which one process holds at a time."""

import fcntl
import os
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from streamid.config.schema import Config
from streamid.errors import BusyError, InputError

_FILE = "state.sqlite3"


class StateDirectory:
    def __init__(self, config: Config) -> None:
        self.path = Path(config.state.directory or "state")
        self.file = self.path / _FILE
        self._held: int | None = None

    def hold(self) -> None:
        """Make it and lock it, unless that is done. The kernel lets go however the process ends.

        Raises InputError for a fault of the user's, and OSError for one of the disk.
        """
        if (
            self._held is not None
            and self.path.exists()
            and os.path.samestat(os.fstat(self._held), self.path.stat())
        ):
            return
        self.close()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            handle = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"state.directory: {self.path} cannot be used: {error.strerror}") from None
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(handle)
            if isinstance(error, BlockingIOError):
                raise BusyError(f"state.directory: {self.path} is in use by another streamid") from None
            raise
        self._held = handle

    def close(self) -> None:
        if self._held is not None:
            os.close(self._held)
            self._held = None

    def set_aside(self) -> Path:
        """Rename the file, and its journal with it."""
        stamp = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
        names = (self.path / f"damaged-{stamp}-{number}.sqlite3" for number in count(1))
        aside = next(name for name in names if not name.exists())
        for ending in ("-journal", "-wal", "-shm", ""):
            if (part := Path(f"{self.file}{ending}")).exists():
                part.rename(f"{aside}{ending}")
        return aside

    def damaged_files(self) -> int:
        try:
            return sum(1 for _ in self.path.glob("damaged-*.sqlite3"))
        except OSError:
            return 0
