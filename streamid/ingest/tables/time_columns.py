"""Finds the column of a sheet that has the time, or the columns over which the time is split."""

import re
from typing import NamedTuple

from streamid.errors import suggestion
from streamid.ingest.tables.sheet import Row, Sheet
from streamid.textual.text import folded

EXCEL_DAYS = 36_526, 73_051
"""The years 2000 to 2100, as a spreadsheet counts days."""
COMPACT = re.compile(r"(20\d\d[01]\d[0-3]\d)[T_ ]?([012]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)(\D.*)?")
"""A date and time without separators, such as 20260316153000."""
_HEADING = re.compile(r"(time|time[ _]?stamp|date[ _/]?time|utc)( ?[(\[].*[)\]]|[ _](utc|[mμun]?s))?")
_UNNAMED = re.compile(r"|unnamed: 0|index|\.\.\.1")
"""The headings that pandas and R give to a column without a name."""
_SECONDS = re.compile(r"sec(ond)?s?|soc")
_FRACTIONS = {
    re.compile(r"(m|milli)s(ec(ond)?s?)?"): 1e3,
    re.compile(r"([uμ]|micro)s(ec(ond)?s?)?"): 1e6,
    re.compile(r"(n|nano)s(ec(ond)?s?)?"): 1e9,
    re.compile(r"frac(sec|tion)"): 1.0,
}
"""The headings of a column with the part below one second, and how many of its units make a second."""
_CALENDAR = tuple(map(re.compile, ("year", "month", "day", "hours?", "min(ute)?s?", "sec(ond)?s?")))
_YEAR_1973 = 1e8


class TimeColumns(NamedTuple):
    """The columns that together give the time of a row."""

    main: int
    """The column of the time, or the first of the calendar's columns."""
    date: int | None = None
    """The column of the date, if `main` has only the time of day."""
    calendar: tuple[int, ...] = ()
    """The columns of the year, month, day, hour, minute and perhaps second, if each has its own."""
    fraction: int | None = None
    """The column of the part below one second."""
    per_second: float = 1.0
    """How many units of that column make a second."""

    @classmethod
    def of(cls, sheet: Sheet, stated: str | None) -> "TimeColumns":
        """Find the columns from the header. `stated` is the configured `time_column`."""
        names = [folded(name) for name in sheet.names]
        calendar = _calendar(names)
        if calendar and (folded(stated) == "year" if stated else not any(map(_HEADING.fullmatch, names))):
            found = cls(calendar[0], calendar=calendar)
        else:
            found = cls(_main_column(sheet, names, stated))
            cells = (row.cells[found.main] for row in sheet.head if found.main < len(row.cells))
            if "date" in names and any(re.match(r"\s*\d\d?:\d\d", cell) for cell in cells):
                found = found._replace(date=names.index("date"))
        if not (fraction := _fraction_column(names)):
            return found
        # Beside a time that tells the rows apart, a column such as "ms" may be anything else.
        times = [found.text(row) for row in sheet.head if len(row.cells) > max(found.used)]
        is_split = len(set(times)) < len(times) or bool(_SECONDS.fullmatch(names[found.used[-1]]))
        return found._replace(fraction=fraction[0], per_second=fraction[1]) if is_split else found

    @property
    def used(self) -> list[int]:
        """Every one of the columns, with that of the date first."""
        columns = self.date, *(self.calendar or [self.main]), self.fraction
        return [column for column in columns if column is not None]

    def text(self, row: Row) -> str:
        """Return the row's time as one text, without the column of fractions."""
        cells = row.cells
        if self.calendar:
            year, month, day, *clock = (_in_two_digits(cells[k]) for k in self.calendar)
            return f"{year}-{month}-{day} {':'.join(clock)}"
        if self.date is None:
            return cells[self.main]
        return f"{cells[self.date].strip()} {cells[self.main].strip()}"


def is_time_heading(name: str) -> bool:
    return bool(_HEADING.fullmatch(folded(name)))


def as_number(text: str) -> float | None:
    """Return the number that a time is written as, or None if it is written as a date."""
    if ":" in text or COMPACT.fullmatch(text.strip()):
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def _in_two_digits(cell: str) -> str:
    """Return a part of a date or a time with a leading zero if need be, and without a fraction of zero."""
    whole, _, fraction = cell.strip().replace(",", ".").partition(".")
    return whole.zfill(2) + f".{fraction}" * bool(fraction.strip("0"))


def _calendar(names: list[str]) -> tuple[int, ...]:
    found = [next((k for k, name in enumerate(names) if part.fullmatch(name)), None) for part in _CALENDAR]
    return () if None in found[:5] else tuple(k for k in found if k is not None)


def _fraction_column(names: list[str]) -> tuple[int, float] | None:
    """Return the first column that holds parts of a second, and how many of its units make a second."""
    found = (
        (column, units)
        for column, name in enumerate(names)
        for pattern, units in _FRACTIONS.items()
        if pattern.fullmatch(name)
    )
    return next(found, None)


def _main_column(sheet: Sheet, names: list[str], stated: str | None) -> int:
    if stated and folded(stated) in names:
        return names.index(folded(stated))
    found = [k for k, name in enumerate(names) if not stated and (_HEADING.fullmatch(name) or name == "date")]
    if not (found or stated) and _fraction_column(names):
        found = [k for k, name in enumerate(names) if _SECONDS.fullmatch(name)]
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
    """Return whether the text may be a time, and is not the number of a row."""
    number = as_number(text)
    return number is None or number > _YEAR_1973 or EXCEL_DAYS[0] < number < EXCEL_DAYS[1]
