"""What the wide and the long reader share."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.config.inputs import Input
from streamid.errors import suggestion
from streamid.ingest.frames import is_count
from streamid.ingest.tables.clock import EXPECTED, Clock
from streamid.ingest.tables.numbers import Numbers
from streamid.ingest.tables.plain import Layout
from streamid.ingest.tables.sheet import Piece, Sheet
from streamid.ingest.tables.unreadable import Unreadable
from streamid.textual.text import Lookup, folded

log = logging.getLogger(__name__)


class Block(NamedTuple):
    """Rows of one file. Value [r, c] is of the channel at `first[r] + places[c]` among the recording's."""

    time: Floats
    weight: Floats
    number: Floats
    """Of each row in its file."""
    first: Floats
    values: Floats


class Table(ABC):
    places: Integers
    found: set[int]
    """The channels that the file has, as far as it has been read."""

    def __init__(self, sheet: Sheet, options: Input, channels: Mapping[str, int]) -> None:
        """`channels` are the places of those that may be in this file, by their names."""
        self.sheet, self._channels, self._lookup = sheet, channels, Lookup(channels)
        self.clock = Clock(sheet, options)
        self._names = [folded(name) for name in sheet.names]
        self._frames = self._names.index("frames") if "frames" in self._names else None
        self._required = {self._column(name): value for name, value in (options.require or {}).items()}
        self._used = {*self.clock.columns, self._frames, *self._required}
        self._unreadable = Unreadable(sheet)
        self.others: dict[str, None] = {}
        """Names that no bus uses."""

    def blocks(self, on_read: Callable[[int], None]) -> Iterator[Block]:
        refused: dict[int, list[int]] = {}
        for piece in map(self._mapped, map(self._dated, self.sheet.pieces(on_read, self._layout()))):
            if not (rows := piece.rows):
                continue
            (first, values), weights = self._values(piece), self._weights(piece)
            values[np.isnan(weights)] = np.nan  # they are then counted as invalid frames
            self._unreadable.require_few(so_far=True)
            for column, wanted in self._required.items():
                if len(bad := np.flatnonzero([not _equals(row.cells[column], wanted) for row in rows])):
                    refused.setdefault(column, [rows[bad[0]].number, 0])[1] += len(bad)
                    values[bad] = np.nan
            numbers = np.array([row.number for row in rows], dtype=np.float64)
            yield Block(
                self.clock.read(rows),
                np.nan_to_num(weights, nan=np.nanmax(weights, initial=1)),
                numbers,
                first,
                values,
            )
        self._unreadable.require_few()
        self._unreadable.warn()
        for column, (first_row, count) in refused.items():
            log.warning(
                "%s: %d rows, from row %d on, count as missing, since %r is not %r",
                *(self.sheet.path, count, first_row, self.sheet.names[column], self._required[column]),
            )

    def _dated(self, piece: Piece) -> Piece:
        """Without the rows that have no time, such as one of totals."""
        self._unreadable.rows += len(piece.rows)
        is_kept = [self.clock.is_dated(row) for row in piece.rows]
        if not all(is_kept):
            for row in (row for row, kept in zip(piece.rows, is_kept, strict=True) if not kept):
                self._unreadable.note(row, self.clock.columns[0], EXPECTED)
            piece = Piece(
                list(compress(piece.rows, is_kept)), None if piece.numbers is None else piece.numbers[is_kept]
            )
            self._unreadable.require_few(so_far=True)
        if piece.numbers is None:
            self.sheet.require_whole(piece.rows)
        return piece

    def _layout(self) -> Layout | None:
        """That of its lines, if they may be plain."""
        return None

    def _mapped(self, piece: Piece) -> Piece:
        return piece

    @abstractmethod
    def _values(self, piece: Piece) -> tuple[Floats, Floats]:
        """As `first` and `values` of a block."""

    def _numbers_in(self, columns: list[int]) -> None:
        self._numbers = Numbers(
            self.sheet, columns if self._frames is None else [*columns, self._frames], self._unreadable
        )

    def _column(self, name: str, hint: str = "") -> int:
        if folded(name) not in self._names:
            hint = suggestion(name, self.sheet.names, 0.7) or hint
            raise self.sheet.fault(self.sheet.header, f"missing column {name!r}{hint}")
        return self._names.index(folded(name))

    def _weights(self, piece: Piece) -> Floats:
        if self._frames is None:
            return np.ones(len(piece.rows))
        weight = self._numbers.read(piece, [self._frames])[:, 0]
        if not (good := is_count(weight) | np.isnan(weight)).all():
            raise self.sheet.bad_cell(piece.rows[int(good.argmin())], self._frames, "a count")
        return weight


def _equals(cell: str, wanted: str | float) -> bool:
    try:
        return (
            folded(cell) == folded(wanted)
            if isinstance(wanted, str)
            else float(cell.replace(",", ".")) == wanted
        )
    except ValueError:
        return False
