"""Recordings: CSV files with a row for each instant, read in pieces. See docs/recordings.md."""

import csv
import gzip
import io
import logging
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.errors import InputError, listing
from streamid.ingest.frames import LAST_TIME, Rows, is_count
from streamid.ingest.header import Header
from streamid.ingest.times import iso_8601, unix_seconds
from streamid.text import encoding_of, unreadable

log = logging.getLogger(__name__)

_CELLS_AT_ONCE = 250_000
_GZIP_MAGIC = b"\x1f\x8b"


class _Row(NamedTuple):
    number: int
    cells: list[str]


class Recording:
    """One or more files with the same buses, taken in the order of their first times."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._files = sorted(map(_File, paths), key=lambda file: file.first_times.min())
        first = self._files[0]
        self.origin = listing([str(file.path) for file in self._files], 2)
        self.buses = tuple(first.header.buses)
        self.phases = first.header.phases
        self.first_times = first.first_times
        self.size = sum(file.size for file in self._files)
        """Bytes on disk."""
        for file in self._files:
            if odd := [repr(bus) for bus in sorted(set(self.buses) ^ set(file.header.buses))]:
                raise InputError(f"{file.path} and {first.path} differ in their buses: {listing(odd)}")
            if file.header.phases != self.phases:
                raise InputError(f"{file.path} and {first.path} differ in their number of phases")

    def rows(
        self, buses: Sequence[str], wait: float, on_read: Callable[[int], None] = lambda size: None
    ) -> Iterator[Rows]:
        """Pieces, each sorted by time. A row more than `wait` seconds behind an earlier piece is an error."""
        reached = -np.inf
        for file in self._files:
            for numbered, rows in file.pieces(buses, on_read):
                earliest = int(rows.time.argmin())
                if rows.time[earliest] < reached - wait:
                    raise InputError(
                        f"{file.path}: row {numbered[earliest].number}: {iso_8601(rows.time[earliest])} "
                        f"comes after {iso_8601(reached)}; sort the rows oldest first, and remove any overlap"
                    )
                reached = max(reached, rows.time.max())
                yield rows[np.argsort(rows.time, kind="stable")]


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as (_, text):
            self.header, rows = self._parse(text)
            first = list(islice(rows, 100))
            self.size = path.stat().st_size
        if not first:
            raise InputError(f"{path}: there is a header, but no data")
        self.first_times = self._times(first)
        if unused := self.header.unused:
            log.warning("%s: passing over the column %s", path, listing([repr(name) for name in unused]))

    def pieces(
        self, buses: Sequence[str], on_read: Callable[[int], None]
    ) -> Iterator[tuple[list[_Row], Rows]]:
        columns = [column for bus in buses for column in self.header.buses[bus]]
        with self._open() as (raw, text):
            rows, position = self._parse(text)[1], 0
            while piece := list(islice(rows, _CELLS_AT_ONCE // len(columns) + 1)):
                polar = self._numbers(piece, columns).reshape(len(piece), len(buses), -1)
                yield piece, Rows(self._times(piece), polar, self._weights(piece))
                on_read(raw.tell() - position)
                position = raw.tell()

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[str]]]:
        try:
            with self.path.open("rb") as raw:
                if not raw.seekable():
                    raise InputError(f"{self.path}: a recording must be a file, not a pipe")
                stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP_MAGIC) else raw
                with io.TextIOWrapper(stream, encoding_of(stream.peek(4)), newline="") as text:
                    yield raw, text
        except (OSError, EOFError, UnicodeError, zlib.error, csv.Error) as error:
            raise unreadable(self.path, error) from None

    def _parse(self, text: IO[str]) -> tuple[Header, Iterator[_Row]]:
        # Excel's own line, "sep=;", says what the header shows anyway.
        lines = (pair for pair in enumerate(text, 1) if pair[1].strip(",;\t\r\n ") and pair[1][:4] != "sep=")
        above, line = next(lines, (0, ""))
        if not line:
            raise InputError(f"{self.path}: the file is empty")
        header = Header.parse(line, f"{self.path}: row {above}")

        def rows() -> Iterator[_Row]:
            reader = csv.reader(text, delimiter=header.delimiter, skipinitialspace=True)
            width = max(k for k, name in enumerate(header.names, 1) if name)
            for cells in reader:
                number = above + reader.line_num
                if not any(map(str.strip, cells)):
                    continue
                if len(cells) < width or any(map(str.strip, cells[width:])):
                    raise InputError(f"{self.path}: row {number}: {len(cells)} cells under {width} columns")
                yield _Row(number, cells)

        return header, rows()

    def _numbers(self, piece: list[_Row], columns: list[int]) -> Floats:
        try:
            return np.array([[cells[k] or "nan" for k in columns] for _, cells in piece], dtype=np.float64)
        except ValueError:
            return np.array([[self._read(row, k, _number, "a number") for k in columns] for row in piece])

    def _times(self, piece: list[_Row]) -> Floats:
        column, expected = self.header.time, "ISO 8601 or Unix seconds"
        time = np.array([self._read(row, column, unix_seconds, expected) for row in piece])
        self._require((time >= 0) & (time < LAST_TIME), piece, column, f"{expected} between 1970 and 2242")
        return time

    def _weights(self, piece: list[_Row]) -> Floats:
        if (column := self.header.frames) is None:
            return np.ones(len(piece))
        weight = self._numbers(piece, [column])[:, 0]
        self._require(is_count(weight), piece, column, "a count")
        return weight

    def _read(self, row: _Row, column: int, parse: Callable[[str], float], expected: str) -> float:
        text = row.cells[column]
        try:
            # Between commas, a quoted "2,401" might as well be thousands.
            return parse(text if self.header.delimiter == "," else text.replace(",", "."))
        except ValueError:
            raise self._bad_cell(row, column, expected) from None

    def _require(self, good: Flags, piece: list[_Row], column: int, expected: str) -> None:
        if not good.all():
            raise self._bad_cell(piece[int(good.argmin())], column, expected)

    def _bad_cell(self, row: _Row, column: int, expected: str) -> InputError:
        place = f"{self.path}: row {row.number}, column {self.header.names[column]!r}"
        return InputError(f"{place}: expected {expected}, but found {row.cells[column][:40]!r}")


def _number(text: str) -> float:
    return float(text.strip() or "nan")
