"""Wide tables: a row for each instant, and a column for each channel."""

import re
from collections.abc import Mapping

import numpy as np

from streamid.arrays import Floats
from streamid.config.inputs import Input
from streamid.errors import listing, suggestion
from streamid.ingest.tables.sheet import Row, Sheet
from streamid.ingest.tables.table import Table
from streamid.text import Lookup

_ID_AND_TAG = re.compile(r"\[(.*?)\]\s*(.+)")


def channel_in(heading: str, names: Lookup) -> str | None:
    """openHistorian heads a column "[id] tag", and either part will do."""
    parts = _ID_AND_TAG.fullmatch(heading.strip())
    return next(filter(None, map(names.find, [heading, *(parts.groups()[::-1] if parts else ())])), None)


class WideTable(Table):
    def __init__(self, sheet: Sheet, options: Input, channels: Mapping[str, int]) -> None:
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
        self.places, self.found = np.array(list(self.columns), dtype=np.int64), set(self.columns)
        self._numbers_in(list(self.columns.values()))

    def _values(self, piece: list[Row]) -> tuple[Floats, Floats]:
        return np.zeros(len(piece)), self._numbers.read(piece, list(self.columns.values()))
