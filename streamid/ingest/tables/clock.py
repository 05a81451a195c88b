"""The times in a sheet: which column has them, and in which unit, zone and order of day and month."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from streamid.arrays import Floats
from streamid.config.inputs import DateOrder, Input
from streamid.errors import suggestion
from streamid.ingest.frames import LAST_TIME
from streamid.ingest.tables.dates import Stamp, date_order, is_plain, readings, time_zone
from streamid.ingest.tables.sheet import Row, Sheet
from streamid.textual.text import folded
from streamid.textual.times import aware

_HEADING = re.compile(r"(time|time[ _]?stamp|date[ _/]?time|utc)( ?[(\[].*[)\]]|[ _](utc|[mμun]?s))?")
_NO_TIME = re.compile(r"\s*#.*|\D*|\s*[^\W\d]\D*\d{1,7}\D+")
_UNNAMED = re.compile(r"|unnamed: 0|index|\.\.\.1")
"""As pandas and R head a column that has no name."""
_YEAR_1973 = 1e8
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
_EXCEL_DAYS = 36_526, 73_051
_TICKS = 6.3e17, 6.6e17
"""Both are about the years 2000 to 2100."""
_COMPACT = re.compile(r"(20\d\d[01]\d[0-3]\d)[T_ ]?([012]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)(\D.*)?")
EXPECTED = "a date and time, or Unix time, between 1970 and 2242"
_MOST_DATES = 10_000


def is_time_heading(name: str) -> bool:
    return bool(_HEADING.fullmatch(folded(name)))


class Clock:
    def __init__(self, sheet: Sheet, options: Input) -> None:
        self._sheet, self.date_order = sheet, options.date_order
        names = [folded(name) for name in sheet.names]
        self._column = time_column(sheet, options.time_column)
        self.columns = [self._column]
        self._head = [row for row in sheet.head if self.is_dated(row)]
        sheet.require_whole(self._head or sheet.head)
        if not self._head:
            raise sheet.bad_cell(sheet.head[0], self._column, EXPECTED)
        if "date" in names and re.match(r"\s*\d\d?:\d\d", self._head[0].cells[self._column]):
            self.columns.insert(0, names.index("date"))
        self._has_nanoseconds = names[self._column : self._column + 2] == ["secs", "nsecs"]
        """Whether the time is split over two columns, as VILLASnode writes it."""
        self.columns += [self._column + 1] * self._has_nanoseconds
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
            times.append(self._last)
        return np.array(times)

    def folds(self, time: float) -> list[float]:
        """Return the instants at which the clocks of the sheet's time zone show the same as at this one."""
        local = datetime.fromtimestamp(time, self._zone)
        return sorted({local.replace(fold=fold).timestamp() for fold in (0, 1)})

    def _text(self, row: Row) -> str:
        cells = row.cells
        if self._has_nanoseconds:
            return f"{cells[self._column].strip()}.{cells[self._column + 1].strip():0>9}"
        return (
            cells[self._column]
            if len(self.columns) == 1
            else " ".join(cells[k].strip() for k in self.columns)
        )

    def _unit_by_size(self) -> str:
        values = [value for row in self._head if (value := _number(self._text(row))) is not None]
        size = float(np.median(values)) if values else 0
        if _EXCEL_DAYS[0] < size < _EXCEL_DAYS[1]:
            if np.diff(np.unique(values)).min(initial=1) < 1e-3:  # faster than any PMU, if they were seconds
                return "excel"
            message = "the times may be seconds or a spreadsheet's days; set time_unit in an [[input]]"
            raise self._sheet.fault(self._sheet.head[0], message)
        if _TICKS[0] < size < _TICKS[1]:
            return "ticks"
        return next((unit for unit in ("s", "ms", "us") if size < LAST_TIME * _UNITS[unit][0]), "ns")

    def _seconds(self, text: str) -> float:
        if (number := _number(text)) is not None:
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
                if _number(text := self._text(row)) is None and readings(date := _stamp(text).date):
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


def time_column(sheet: Sheet, stated: str | None) -> int:
    names = [folded(name) for name in sheet.names]
    if stated and folded(stated) in names:
        return names.index(folded(stated))
    found = [k for k, name in enumerate(names) if not stated and (_HEADING.fullmatch(name) or name == "date")]
    if not (found or stated) and names[:2] == ["secs", "nsecs"]:
        return 0
    if not (found or stated) and _UNNAMED.fullmatch(names[0]) and _looks_like_a_time(sheet.head[0].cells[0]):
        return 0
    if not found:
        wanted, header = stated or "time", sheet.delimiter.join(sheet.names)[:60]
        hint = suggestion(wanted, sheet.names, 0.7) or "; see time_column of [[input]]"
        raise sheet.fault(
            sheet.header, f"expected a header with a column {wanted!r}, but found {header!r}{hint}"
        )
    if sum(names[k] == "time" for k in found) > 1:
        raise sheet.fault(sheet.header, "repeated column 'time'")
    return min(found, key=lambda k: (names[k] != "time", names[k] == "date"))


def _looks_like_a_time(text: str) -> bool:
    """And not like the number of a row."""
    number = _number(text)
    return number is None or number > _YEAR_1973 or _EXCEL_DAYS[0] < number < _EXCEL_DAYS[1]


def _number(text: str) -> float | None:
    if ":" in text or _COMPACT.fullmatch(text.strip()):
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def _stamp(text: str) -> Stamp:
    compact = _COMPACT.fullmatch(text.strip())
    return Stamp.of(compact.expand(r"\1 \2:\3:\4 \5") if compact else text)


def _moments(wall: float, zone: tzinfo) -> Iterator[datetime]:
    moment = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=wall)
    return (moment.replace(fold=fold) for fold in (0, 1))
