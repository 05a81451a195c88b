"""Counts the cells that say nothing, such as #DIV/0!. A few are missing values, and many are a fault."""

import logging
from collections import Counter

from streamid.errors import InputError
from streamid.ingest.tables.sheet import Row, Sheet

log = logging.getLogger(__name__)

_FEW, _SHARE = 3, 0.05
"""In one column: so many cells, or that share of its rows."""
_PLAINLY_MANY = 1000
_NOT_AVAILABLE = "#N/A"
"""A spreadsheet has it for a failed lookup, but also for a gap, of which there may be any number."""


class Unreadable:
    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        self._counts: Counter[int] = Counter()
        self._first: dict[int, InputError] = {}
        self._excused: Counter[int] = Counter()
        self.rows = 0
        """That have been read."""

    def note(self, row: Row, column: int, expected: str) -> None:
        self._counts[column] += 1
        self._excused[column] += row.cells[column].strip().upper() == _NOT_AVAILABLE
        if column not in self._first:
            self._first[column] = self._sheet.bad_cell(row, column, expected)

    def require_few(self, *, so_far: bool = False) -> None:
        """Before the file's end, only a column that is bad throughout is refused."""
        for column, count in (self._counts - self._excused).items():
            is_most = 2 * count >= self.rows
            if (
                (count > _PLAINLY_MANY and is_most)
                if so_far
                else (is_most or count > max(_FEW, _SHARE * self.rows))
            ):
                more = f"; {count} of {self.rows} cells in that column cannot be read" * (count > 1)
                raise InputError(f"{self._first[column]}{more}")

    def warn(self) -> None:
        if count := self._counts.total():
            cells = "That cell counts" if count == 1 else f"{count} such cells count"
            log.warning("%s. %s as missing", next(iter(self._first.values())), cells)
