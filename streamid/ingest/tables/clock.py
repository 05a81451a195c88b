"""Reads the times in a sheet, whatever their unit, their zone and their order of day and month."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from streamid.arrays import Floats
from streamid.config.inputs import DateOrder, Input
from streamid.ingest.frames import LAST_TIME
from streamid.ingest.tables.dates import Stamp, date_order, is_plain, readings, time_zone
from streamid.ingest.tables.sheet import Row, Sheet
from streamid.ingest.tables.time_columns import COMPACT, EXCEL_DAYS, TimeColumns, as_number
from streamid.textual.text import folded
from streamid.textual.times import aware

_NO_TIME = re.compile(r"\s*#.*|\D*|\s*[^\W\d]\D*\d{1,7}\D+")
_DAY = 86_400
_UNITS = {
    "s": (1, 0),
    "ms": (1e3, 0),
    "us": (1e6, 0),
    "ns": (1e9, 0),
    "ticks": (1e7, -719_162 * _DAY),  # .NET counts from the year 1
    "excel": (1 / _DAY, -25_569 * _DAY),
}
"""How many make a second, and the Unix time of their zero."""
_TICKS = 6.3e17, 6.6e17
"""The range of .NET ticks from about the year 2000 to 2100."""
EXPECTED = "a date and time, or Unix time, between 1970 and 2242"
_MOST_DATES = 10_000


class Clock:
    def __init__(self, sheet: Sheet, options: Input) -> None:
        self._sheet, self.date_order = sheet, options.date_order
        self._parts = TimeColumns.of(sheet, options.time_column)
        self._column, self.columns, self._text = self._parts.main, self._parts.used, self._parts.text
        self._head = [row for row in sheet.head if self.is_dated(row)]
        sheet.require_whole(self._head or sheet.head)
        if not self._head:
            raise sheet.bad_cell(sheet.head[0], self._column, EXPECTED)
        # As in "Time (ms)" or "Time (UTC+1)".
        found = re.search(r"[(\[](.*)[)\]]$|[ _](\w+)$", sheet.names[self._column])
        remark = found[found.lastindex or 0] if found else ""
        self._zone: tzinfo = ZoneInfo(options.time_zone) if options.time_zone else time_zone(remark) or UTC
        stated = folded(remark).replace("μ", "u")
        self._unit = options.time_unit or (stated if stated in _UNITS else self._unit_by_size())
        self._last = 0.0

    @property
    def is_unsure(self) -> bool:
        """Whether the order of day, month and year is needed, and not known."""
        return not self.date_order and not all(map(is_plain, self._dates([self._head])))

    def is_dated(self, row: Row) -> bool:
        """False where its time is a word, a spreadsheet's error or nothing."""
        if self._column >= len(row.cells):  # a row that is cut short is a fault of its own
            return not row.cells[0][:1].isalpha()
        cell = row.cells[self._column]
        return cell[:1].isdigit() or not _NO_TIME.fullmatch(cell)

    def read(self, piece: list[Row]) -> Floats:
        """Unix seconds."""
        times, last = [], None
        for row in piece:
            if (text := self._text(row)) != last:  # a long table repeats each
                try:
                    self._last, last = self._seconds(text), text
                except (ValueError, KeyError, OverflowError):
                    raise self._sheet.bad_cell(row, self.columns[0], EXPECTED) from None
                except LookupError as error:
                    raise self._sheet.fault(row, str(error)) from None
                if not 0 <= self._last < LAST_TIME:
                    raise self._sheet.bad_cell(row, self._column, EXPECTED)
            times.append(self._last + self._fraction(row))
        return np.array(times)

    def _fraction(self, row: Row) -> float:
        """Return the seconds that a column of fractions adds to the row's time."""
        if (column := self._parts.fraction) is None:
            return 0.0
        count, per_second = as_number(row.cells[column]), self._parts.per_second
        if count is None or not 0 <= count < per_second:
            raise self._sheet.bad_cell(row, column, f"a part of a second, from 0 to below {per_second:,.0f}")
        # A time that has a fraction of its own would count it twice.
        return count / per_second if self._last % 1 == 0 else 0.0

    def folds(self, time: float) -> list[float]:
        """Return the instants at which the clocks of the sheet's time zone show the same as at this one."""
        local = datetime.fromtimestamp(time, self._zone)
        return sorted({local.replace(fold=fold).timestamp() for fold in (0, 1)})

    def _unit_by_size(self) -> str:
        values = [value for row in self._head if (value := as_number(self._text(row))) is not None]
        size = float(np.median(values)) if values else 0
        if EXCEL_DAYS[0] < size < EXCEL_DAYS[1]:
            if np.diff(np.unique(values)).min(initial=1) < 1e-3:  # faster than any PMU, if they were seconds
                return "excel"
            message = "the times may be seconds or a spreadsheet's days; set time_unit in an [[input]]"
            raise self._sheet.fault(self._sheet.head[0], message)
        if _TICKS[0] < size < _TICKS[1]:
            return "ticks"
        return next((unit for unit in ("s", "ms", "us") if size < LAST_TIME * _UNITS[unit][0]), "ns")

    def _seconds(self, text: str) -> float:
        if (number := as_number(text)) is not None:
            seconds = number / _UNITS[self._unit][0] + _UNITS[self._unit][1]
            return self._from_wall(seconds, self._zone) if self._unit == "excel" else seconds
        if text[4:5] == "-":
            with suppress(ValueError):
                moment = datetime.fromisoformat(text)
                if moment.tzinfo or self._zone is UTC:
                    return aware(moment).timestamp()
        stamp = _stamp(text)
        days = readings(stamp.date)
        if not self.date_order and days and not is_plain(stamp.date):
            raise LookupError(f"{stamp.date!r} is not written as the dates of the first rows are")
        day = days[self.date_order or "ymd"]
        wall = datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp() + stamp.seconds
        if zone := time_zone(stamp.zone) if stamp.zone else self._zone:
            return self._from_wall(wall, zone)
        for moment in _moments(wall, self._zone):
            if moment.tzname() == stamp.zone.strip("()[]").upper():
                return moment.timestamp()
        raise LookupError(f"the time zone {stamp.zone!r} is unclear; name it as time_zone in an [[input]]")

    def _from_wall(self, wall: float, zone: tzinfo) -> float:
        """When the clocks go back an hour comes twice, and the row before tells which it is."""
        return min((moment.timestamp() for moment in _moments(wall, zone)), key=lambda t: abs(t - self._last))

    def _dates(self, pieces: Iterable[list[Row]]) -> dict[str, Row]:
        """Each that can be read, with its first row. `read` reports the others."""
        dates: dict[str, Row] = {}
        for row in (row for piece in pieces for row in piece):
            with suppress(ValueError, IndexError):
                if as_number(text := self._text(row)) is None and readings(date := _stamp(text).date):
                    dates.setdefault(date, row)
            if len(dates) > _MOST_DATES:
                break
        return dates

    @staticmethod
    def settle(clocks: Sequence["Clock"]) -> None:
        """Find the order of day and month from all the dates of all the files that need it."""
        unsure = [clock for clock in clocks if clock.is_unsure]
        dates = {
            text: (c, row)
            for c in unsure
            for text, row in c._dates(own.rows for own in c._sheet.pieces()).items()
        }
        order: DateOrder | None = date_order(dates)
        if dates and not order:
            text, (clock, row) = next(iter(dates.items()))
            message = (
                f"the dates, such as {text!r}, do not show one order of day, month and year; "
                'set date_order = "dmy", "mdy" or "ymd" in an [[input]]'
            )
            raise clock._sheet.fault(row, message)
        for clock in unsure:
            clock.date_order = order


def _stamp(text: str) -> Stamp:
    compact = COMPACT.fullmatch(text.strip())
    return Stamp.of(compact.expand(r"\1 \2:\3:\4 \5") if compact else text)


def _moments(wall: float, zone: tzinfo) -> Iterator[datetime]:
    moment = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=wall)
    return (moment.replace(fold=fold) for fold in (0, 1))
