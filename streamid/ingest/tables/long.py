"""Long tables: a row for each value, with its time and the name of its channel."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from streamid.arrays import Floats
from streamid.config.inputs import Input
from streamid.ingest.tables.sheet import Piece, Sheet
from streamid.ingest.tables.table import Table

_MOST_OTHERS = 1000


def headings(options: Input) -> tuple[str, str]:
    """Of the channels' names and of the values. By default, openPDC's."""
    return options.channel_column or "Measurement Key", options.value_column or "Value"


class LongTable(Table):
    def __init__(self, sheet: Sheet, options: Input, channels: Mapping[str, int]) -> None:
        super().__init__(sheet, options, channels)
        self._name, self._value = (
            self._column(heading, f"; the [[input]] can name another as {key}")
            for heading, key in zip(headings(options), ("channel_column", "value_column"), strict=True)
        )
        self.places, self.found = np.zeros(1, dtype=np.int64), set()
        self._place = lru_cache(maxsize=100_000)(self._find)
        self._numbers_in([self._value])

    def _find(self, cell: str) -> int | None:
        if (name := self._lookup.find(cell)) is not None:
            self.found.add(self._channels[name])
            return self._channels[name]
        if len(self.others) < _MOST_OTHERS:
            self.others[cell.strip()[:200]] = None
        return None

    def _mapped(self, piece: Piece) -> Piece:
        return Piece([row for row in piece.rows if self._place(row.cells[self._name]) is not None])

    def _values(self, piece: Piece) -> tuple[Floats, Floats]:
        places = [self._place(row.cells[self._name]) for row in piece.rows]
        return np.array(places, dtype=np.float64), self._numbers.read(piece, [self._value])
