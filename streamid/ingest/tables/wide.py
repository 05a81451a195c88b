"""Wide tables: a row for each instant, and a column for each channel."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from streamid.arrays import Floats
from streamid.config.inputs import Input
from streamid.errors import listing, suggestion
from streamid.ingest.tables.native import as_native
from streamid.ingest.tables.numbers import complex_numbers
from streamid.ingest.tables.plain import Layout
from streamid.ingest.tables.sheet import Piece, Sheet
from streamid.ingest.tables.table import Table
from streamid.textual.text import Lookup

_ID_AND_TAG = re.compile(r"\[(.*?)\]\s*(.+)")


def channel_in(heading: str, names: Lookup) -> str | None:
    """Return the name of the channel that a column's heading stands for, if there is one.

    openHistorian heads a column "[id] tag", and either part will do. btrdb-python adds "/mean" to a stream.
    """
    parts = _ID_AND_TAG.fullmatch(heading.strip())
    spellings = (
        heading,
        *(parts.groups()[::-1] if parts else ()),
        as_native(heading),
        heading.removesuffix("/mean"),
    )
    return next(filter(None, map(names.find, spellings)), None)


class WideTable(Table):
    def __init__(
        self, sheet: Sheet, options: Input, channels: Mapping[str, int], whole: Collection[str] = ()
    ) -> None:
        """The channels that are `whole` have complex cells, which fill their place and the next."""
        super().__init__(sheet, options, channels)
        self.columns: dict[int, int] = {}
        """By the place of each one's channel."""
        repeated, misspelt = [], []
        for column, heading in enumerate(sheet.names):
            if (name := channel_in(heading, self._lookup)) is None:
                if heading and column not in self._used:
                    self.others[heading] = None
                    # Any other column is passed over, but this one would change the result.
                    if self._frames is None and (hint := suggestion(heading, ["frames"], 0.9)):
                        misspelt.append(f"{heading!r}{hint}")
            elif self.columns.setdefault(channels[name], column) != column:
                repeated.append(repr(heading))
        for kind, items in (("repeated", repeated), ("unknown", misspelt)):
            if items:
                raise sheet.fault(sheet.header, f"{kind} column {listing(items)}")
        paired = {channels[name] for name in whole}
        self._real = {place: column for place, column in self.columns.items() if place not in paired}
        self._complex = {place: column for place, column in self.columns.items() if place in paired}
        places = [*self._real, *(place + part for place in self._complex for part in range(2))]
        self.places, self.found = np.array(places, dtype=np.int64), set(places)
        self._numbers_in(list(self._real.values()))

    def _layout(self) -> Layout | None:
        numbers = [*self._real.values(), *([] if self._frames is None else [self._frames])]
        if not numbers or max([*self.clock.columns, *self._required, *self._complex.values()]) >= min(
            numbers
        ):
            return None
        return Layout(self.sheet.delimiter, self._numbers.mark, min(numbers), len(self.sheet.names))

    def _values(self, piece: Piece) -> tuple[Floats, Floats]:
        none = np.zeros((len(piece.rows), 0))
        values = self._numbers.read(piece, list(self._real.values())) if self._real else none
        if columns := list(self._complex.values()):
            values = np.hstack([values, complex_numbers(self.sheet, piece.rows, columns, self._unreadable)])
        return np.zeros(len(values)), values
