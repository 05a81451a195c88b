"""One CSV file: its encoding, delimiter and header, and its rows in pieces."""

import csv
import gzip
import io
import re
import zlib
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import chain, count, islice, zip_longest
from pathlib import Path
from typing import IO, NamedTuple

from streamid.arrays import Floats
from streamid.errors import InputError
from streamid.ingest.tables import plain
from streamid.textual.text import guess_encoding, unreadable

_DELIMITERS = ",;\t|"
_PADDING, _ENDS = " \ufeff", "\r\n"
_HEAD_BYTES = 2**18
_MOST_TITLE_ROWS, _MOST_LEVELS = 100, 3
_HEAD_ROWS, _HEAD_PIECES = 200, 5
_MOST_CELLS, _MOST_EMPTY_ROWS = 100_000, 2_000_000
"""Of a row, and on end. A worksheet has half as many rows."""
_CELLS_AT_ONCE = 100_000
_LONGEST_ROW = 4_000_000
"""Characters. The largest feeder has a tenth of that."""
_GZIP_MAGIC, _WORKBOOK_MAGIC = b"\x1f\x8b", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NUMBER = re.compile(r"\s*[-+−]?[\d.,]*\d([eE][-+]?\d+)?\s*")
_TIME = re.compile(r"\s*\d+[-./]\w+[-./]\d+")


class Row(NamedTuple):
    number: int
    cells: list[str]


class Piece(NamedTuple):
    rows: list[Row]
    numbers: Floats | None = None
    """[rows, the last columns] Where those are all plain. The rows then have them as one cell."""


class Sheet:
    def __init__(
        self, path: Path, encoding: str | None, names: Collection[str], is_heading: Callable[[str], bool]
    ) -> None:
        """The header is the row with most headings. `names` are those that may show the code page."""
        self.path, self._encoding, self._expected = path, encoding, names
        with self._open() as (_, text):
            self.size = path.stat().st_size
            self.header, self.delimiter = self._find_header(text, is_heading)
            if sum(map(bool, self.names)) == 1:
                text.seek(0)
                self.header = self._joined_with_rows_above(text)
        self.captions: list[Row] = []
        """The rows of units or descriptions under the header."""
        with self._open() as (_, text):
            pieces = islice(self._pieces(text, _HEAD_ROWS, None), _HEAD_PIECES)
            self.head = list(islice((row for piece in pieces for row in piece.rows), _HEAD_ROWS))
        while self.head and len(self.captions) < 3 and _is_caption(self.head[0]):
            self.captions.append(self.head.pop(0))
        if not self.head:
            raise InputError(f"{path}: there is a header, but no data")

    @property
    def names(self) -> list[str]:
        return self.header.cells

    def pieces(
        self, on_read: Callable[[int], None] = lambda size: None, layout: plain.Layout | None = None
    ) -> Iterator[Piece]:
        """`on_read` gets the bytes on disk that each has taken. Those that have that layout are parsed."""
        with self._open() as (raw, text):
            position = 0
            for piece in self._pieces(text, _CELLS_AT_ONCE // len(self.names) + 1, layout):
                yield piece
                on_read(raw.tell() - position)
                position = raw.tell()

    def fault(self, row: Row, message: str) -> InputError:
        return InputError("\n".join(f"{self.path}: row {row.number}: {line}" for line in message.split("\n")))

    def bad_cell(self, row: Row, column: int, expected: str) -> InputError:
        place = f"{self.path}: row {row.number}, column {self.names[column]!r}"
        cells = [
            *row.cells[:-1],
            *row.cells[-1].split(self.delimiter, max(len(self.names) - len(row.cells), 0)),
        ]
        cells += [""] * len(self.names)
        return InputError(f"{place}: expected {expected}, but found {cells[column].rstrip(_ENDS)[:60]!r}")

    def require_whole(self, rows: list[Row]) -> None:
        width = len(self.names)
        for row in (row for row in rows if len(row.cells) != width):
            if len(row.cells) < width or any(map(str.strip, row.cells[width:])):
                split = len(row.cells) > width and self.delimiter == ","
                hint = "; numbers with a decimal comma need semicolons between them" * split
                raise self.fault(row, f"{len(row.cells)} cells under {width} columns{hint}")

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[str]]]:
        try:
            with self.path.open("rb") as raw:
                if not raw.seekable():
                    raise InputError(f"{self.path}: a recording must be a file, not a pipe")
                if raw.peek(4).startswith(_WORKBOOK_MAGIC):
                    raise InputError(f"{self.path}: this is a workbook or a zip file; save its table as CSV")
                stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP_MAGIC) else raw
                if self._encoding is None:
                    remedy = "save it as UTF-8, or set `encoding` in an [[input]]"
                    self._encoding = guess_encoding(
                        stream.read(_HEAD_BYTES), self.path, remedy, self._expected
                    )
                    stream.seek(0)
                # A stray byte further down matters only in a cell that is used, and is reported there.
                with io.TextIOWrapper(stream, self._encoding, errors="replace", newline="") as text:
                    yield raw, text
        except (OSError, EOFError, UnicodeError, zlib.error, csv.Error) as error:
            raise unreadable(self.path, error) from None

    def _joined_with_rows_above(self, text: IO[str]) -> Row:
        """Return the header, with each heading joined by slashes from the rows above that have its parts.

        pandas writes such a header for btrdb-python's streams: a row each for the collection, the stream and
        the statistic, and then a row that has only the name of the time.
        """
        time, levels = len(self.names) - 1, deque[list[str]](maxlen=_MOST_LEVELS)
        for number, line in enumerate(islice(self._lines(text), self.header.number - 1), 1):
            cells = [cell.strip(_PADDING) for cell in next(csv.reader([line], delimiter=self.delimiter), [])]
            self._require_few_cells(Row(number, cells))
            if sum(map(bool, cells)) > 2 and not any(cells[time : time + 1]):
                levels.append(cells)
        columns = zip_longest(self.names, *levels, fillvalue="")
        names = ["/".join(filter(None, parts)) for parts in columns]
        while not names[-1]:
            names.pop()
        return Row(self.header.number, names)

    def _find_header(self, text: IO[str], is_heading: Callable[[str], bool]) -> tuple[Row, str]:
        lines = (
            (k, line)
            for k, line in enumerate(self._lines(text), 1)
            if line.strip(f"{_DELIMITERS}\r\n \ufeff")
        )
        best, most = None, -1
        for number, line in islice(lines, _MOST_TITLE_ROWS):
            for delimiter in (delimiter for delimiter in _DELIMITERS if delimiter in line or best is None):
                cells = next(csv.reader([line.lstrip("\ufeff#")], delimiter=delimiter, skipinitialspace=True))
                self._require_few_cells(Row(number, cells))
                numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells[:20])
                if most > 1 and numbers > 1:  # the data have begun
                    break
                if (count := sum(map(is_heading, cells))) > most:
                    best, most = (Row(number, [cell.strip() for cell in cells]), delimiter), count
        if best is None:
            raise InputError(f"{self.path}: the file is empty")
        while len(best[0].cells) > 1 and not best[0].cells[-1]:
            best[0].cells.pop()
        return best

    def _lines(self, text: IO[str]) -> Iterator[str]:
        empty = 0
        for number in count(1):
            if not (line := text.readline(_LONGEST_ROW + 1)):
                return
            if (empty := (empty + 1) * line.isspace()) > _MOST_EMPTY_ROWS:
                raise self.fault(Row(number, []), f"over {_MOST_EMPTY_ROWS:,} empty rows end here")
            if len(line) > _LONGEST_ROW:
                raise self.fault(
                    Row(number, []), f"it is longer than the {_LONGEST_ROW:,} characters allowed"
                )
            yield line

    def _pieces(self, text: IO[str], size: int, layout: plain.Layout | None) -> Iterator[Piece]:
        above = self.header.number
        lines = islice(self._lines(text), above, None)
        while batch := _batch(lines, size):
            if layout and (found := plain.parsed(batch, layout)):
                yield Piece(list(map(Row, count(above + 1), found[0])), found[1])
                above += len(batch)
            else:
                rows, above = self._rows(chain(batch, lines), above, len(batch))
                if rows:
                    yield Piece(rows)

    def _rows(self, lines: Iterator[str], above: int, size: int) -> tuple[list[Row], int]:
        """Of that many lines, or of more if a quoted cell goes on; and the number of the last."""
        rows, width = [], len(self.names)
        reader = csv.reader(self._bounded(lines, above), delimiter=self.delimiter, skipinitialspace=True)
        # Files that have been joined end to end repeat these.
        headings = {_trimmed(row.cells[:width]) for row in (self.header, *self.captions)}
        starts = {cells[0] for cells in headings}
        for cells in reader:
            self._require_few_cells(Row(above + reader.line_num, cells))
            if any(map(str.strip, cells)) and not (
                cells[0].strip(_PADDING) in starts and _trimmed(cells[:width]) in headings
            ):
                rows.append(Row(above + reader.line_num, cells))
            if reader.line_num >= size:
                break
        return rows, above + reader.line_num

    def _require_few_cells(self, row: Row) -> None:
        if len(row.cells) > _MOST_CELLS:
            raise self.fault(row, f"it has more than the {_MOST_CELLS:,} cells allowed")

    def _bounded(self, lines: Iterator[str], above: int) -> Iterator[str]:
        """Quotes can join any number of lines into one row."""
        characters = 0
        for number, line in enumerate(lines, above + 1):
            if (characters := characters + len(line)) > 3 * _LONGEST_ROW:
                raise self.fault(
                    Row(number, []), f"quotes make it longer than the {_LONGEST_ROW:,} characters allowed"
                )
            yield line


def _batch(lines: Iterator[str], size: int) -> list[str]:
    """The next so many, or fewer if they are long."""
    batch, characters = [], 0
    for line in islice(lines, size):
        batch.append(line)
        if (characters := characters + len(line)) > _LONGEST_ROW:
            break
    return batch


def _trimmed(cells: list[str]) -> tuple[str, ...]:
    return tuple(cell.strip(_PADDING) for cell in cells)


def _is_caption(row: Row) -> bool:
    return not any(_NUMBER.fullmatch(cell) or _TIME.match(cell) for cell in row.cells)
