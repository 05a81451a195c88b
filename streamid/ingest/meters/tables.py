"""The shapes of table that hold meters without angles, and which file has which shape."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from streamid.arrays import Floats
from streamid.config.inputs import Input, Quantity
from streamid.config.quantities import NAMES, QuantityName
from streamid.config.schema import Config
from streamid.ingest.tables.native import heading_parts, is_native_heading, meters_without_angles
from streamid.ingest.tables.opening import matches
from streamid.ingest.tables.plain import Layout
from streamid.ingest.tables.sheet import Piece, Row, Sheet
from streamid.ingest.tables.table import Table
from streamid.ingest.tables.time_columns import is_time_heading
from streamid.textual.text import Lookup, folded

_MOST_OTHERS = 100


class Channel(NamedTuple):
    meter: str
    quantity: Quantity


class MeterTable(Table):
    """A CSV table of smart-meter readings, which knows the meter and the quantity of each value."""

    is_mapped = False

    def __init__(self, sheet: Sheet, options: Input) -> None:
        super().__init__(sheet, options, {})
        self.channels, self.is_stamped_at_end = list[Channel](), options.stamped == "end"

    def _read_from(self, columns: list[int]) -> None:
        self._columns, self.places = columns, np.arange(len(columns))
        self._numbers_in(columns)


class NativeTable(MeterTable):
    """A row for each time, and our own headings, such as `home 7.v_mag`."""

    def __init__(self, sheet: Sheet, options: Input) -> None:
        super().__init__(sheet, options)
        meters, columns = meters_without_angles(sheet), dict[Channel, int]()
        for column, heading in enumerate(sheet.names):
            meter, name = heading_parts(heading)
            if meter in meters and name in NAMES:
                if columns.setdefault(Channel(meter, Quantity(cast(QuantityName, name))), column) != column:
                    raise sheet.fault(sheet.header, f"repeated column {heading!r}")
            elif meter in meters:
                self.others[heading], self.is_mapped = None, True
        self.channels = list(columns)
        self._read_from(list(columns.values()))

    def _layout(self) -> Layout | None:
        if max([*self.clock.columns, *self._required]) >= min(self._columns) or self._frames is not None:
            return None
        return Layout(self.sheet.delimiter, self._numbers.mark, min(self._columns), len(self.sheet.names))

    def _values(self, piece: Piece) -> tuple[Floats, Floats]:
        return np.zeros(len(piece.rows)), self._numbers.read(piece, self._columns)


class MappedTable(MeterTable):
    """A row for each meter and time, or for each single value. A file of one meter is named for it."""

    is_mapped = True

    def __init__(self, sheet: Sheet, options: Input) -> None:
        super().__init__(sheet, options)
        self._meter = self._column(options.meter_column) if options.meter_column else None
        self._label = self._column(options.channel_column) if options.channel_column else None
        self._quantities = {folded(each.source): each for each in options.quantities or ()}
        if self._label is None:
            self._read_from([self._column(each.source) for each in self._quantities.values()])
        else:
            self._read_from([self._column(options.value_column or "value")])
        self._first = lru_cache(maxsize=None)(self._add_channels)

    def _add_channels(self, meter: str, label: str) -> int:
        """Return the place of the first channel that rows with this meter and this quantity hold."""
        quantities = [self._quantities[label]] if label else [*self._quantities.values()]
        self.channels += [Channel(meter, quantity) for quantity in quantities]
        return len(self.channels) - len(quantities)

    def _key(self, row: Row) -> tuple[str, str]:
        named = self.sheet.path.name.removesuffix(".gz").rpartition(".")[0]
        meter = named if self._meter is None else row.cells[self._meter].strip()
        if not meter:
            raise self.sheet.bad_cell(row, self._meter or 0, "the name of a meter")
        return meter, "" if self._label is None else folded(row.cells[self._label])

    def _mapped(self, piece: Piece) -> Piece:
        if (label := self._label) is None:
            return piece
        unknown = {
            cell for cell in {row.cells[label] for row in piece.rows} if folded(cell) not in self._quantities
        }
        self.others |= dict.fromkeys(
            cell[:200] for cell in sorted(unknown)[: _MOST_OTHERS - len(self.others)]
        )
        return Piece([row for row in piece.rows if row.cells[label] not in unknown])

    def _values(self, piece: Piece) -> tuple[Floats, Floats]:
        first = np.array([self._first(*self._key(row)) for row in piece.rows], dtype=np.float64)
        return first, self._numbers.read(piece, self._columns)


def open_meter_tables(paths: Sequence[Path], config: Config) -> tuple[list[MeterTable], list[Path]]:
    """Return the tables of the files that hold such meters, and the files that may hold phasors."""
    plain = (table for table in config.inputs if table.format == "wide" and not table.has_channels)
    native, tables, others = next(plain, Input(format="wide")), list[MeterTable](), list[Path]()
    for path in paths:
        inputs = [table for table in config.inputs if table.is_of_files and matches(path, table.files or "*")]
        mapped = [table for table in inputs if table.format == "meters"]
        known = Lookup([heading for table in mapped for heading in _headings(table)])

        def is_heading(cell: str, known: Lookup = known) -> bool:
            is_ours = is_native_heading(cell) or heading_parts(cell)[1] in NAMES
            return is_ours or is_time_heading(cell) or bool(known.find(cell))

        sheet = Sheet(path, [*mapped, *inputs, native][0].encoding, config.bus_names, is_heading)
        present, meters = Lookup(sheet.names), meters_without_angles(sheet)
        shown = [table for table in mapped if all(map(present.find, _headings(table)))]
        has_phasors = any(is_native_heading(h) and heading_parts(h)[0] not in meters for h in sheet.names)
        if shown or (len(mapped) == len(inputs) > 0 and not (meters or has_phasors)):
            tables += [MappedTable(sheet, table) for table in shown or mapped[:1]]
            continue
        tables += [NativeTable(sheet, native)] if meters else []
        others += [path] if has_phasors or not meters else []
    return tables, others


def _headings(table: Input) -> list[str]:
    """Return the headings that a file of this input must have, apart from that of its times."""
    values = (
        [table.value_column or "value"]
        if table.channel_column
        else [q.source for q in table.quantities or ()]
    )
    return [heading for heading in (table.meter_column, table.channel_column, *values) if heading]
