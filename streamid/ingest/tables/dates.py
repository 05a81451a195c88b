"""Dates and times of day as people write them."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, date, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple, get_args
from zoneinfo import ZoneInfo

from streamid.config.inputs import DateOrder
from streamid.ingest.tables.months import month_of, without_accents

_STAMP = re.compile(
    r"(?P<date>.*?\d)(?:(?:T|[_ ,]+(?:AT |- )?)(?P<hour>\d\d?)[:.](?P<minute>[0-5]\d)"
    r"(?:[:.](?P<second>[0-5]\d|60)(?:[.,:](?P<fraction>\d+))?)?\s*(?:(?P<half>[AP])\.?M\b\.?)?"
    r"\s*(?P<zone>[-+−(\[A-Z].*?)??\s*(?P<year>(?<=\s)\d{4})?)?",
    re.IGNORECASE,
)
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+−])(\d\d?)(?::?([0-5]\d))?(?:\s*[\[(]?[A-Z].*)?", re.IGNORECASE)
_HOURS_AHEAD = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **{"WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
"""CST, IST and BST are left out, since each stands for several zones."""


class Stamp(NamedTuple):
    date: str
    seconds: float
    """Since midnight, by the clock on the wall."""
    zone: str

    @classmethod
    def of(cls, text: str) -> "Stamp":
        """Raises ValueError."""
        if not (parts := _STAMP.fullmatch(" ".join(text.split()))):
            raise ValueError(text)
        hour, minute, second = (int(parts[key] or 0) for key in ("hour", "minute", "second"))
        if hour > (12 if parts["half"] else 24):
            raise ValueError(text)
        if parts["half"]:
            hour = hour % 12 + 12 * (parts["half"].upper() == "P")
        # Unix time has no 61st second, and repeats the one before.
        seconds = 3600 * hour + 60 * minute + min(second, 59) + float(f"0.{parts['fraction'] or 0}")
        return cls(f"{parts['date']} {parts['year'] or ''}".strip(), seconds, parts["zone"] or "")


@lru_cache(maxsize=1024)
def readings(text: str) -> dict[DateOrder, date]:
    """What a date would be, by each order that it allows. One that is plain is the same by all."""
    numbers = re.findall(r"\d+", text)
    months = list(filter(None, map(month_of, re.findall(r"[^\W\d_]+", without_accents(text)))))
    if len(numbers) == 1 and len(digits := numbers[0]) == 8:
        numbers = [digits[:4], digits[4:6], digits[6:]]
    plain = "ymd" if numbers and len(numbers[0]) == 4 else None
    if months and len(numbers) == 2:
        numbers.insert(1, str(months[-1]))  # a day of the week comes first, and Tuesday is "mar" in Spanish
        plain = plain or "dmy"
    found = {}
    for order in get_args(DateOrder) if len(numbers) == 3 else ():
        parts = dict(zip(plain or order, numbers, strict=True))
        if len(parts["y"]) in (2, 4) and max(len(parts["m"]), len(parts["d"])) <= 2:
            with suppress(ValueError):
                found[order] = date(
                    int(parts["y"]) + 2000 * (len(parts["y"]) == 2), int(parts["m"]), int(parts["d"])
                )
    return found


def is_plain(text: str) -> bool:
    days = list(readings(text).values())
    return (
        len(days) == len(get_args(DateOrder))
        and len(set(days)) == 1
        and not re.fullmatch(r"(\d\d\D){2}\d\d", text)
    )


def date_order(dates: Collection[str]) -> DateOrder | None:
    """The one that these dates allow, or by which alone they are days in a row. None in doubt."""
    orders: list[DateOrder] = [o for o in get_args(DateOrder) if all(o in readings(text) for text in dates)]
    if "dmy" in orders and all(
        "." in text for text in dates
    ):  # no country writes the month first with points
        return "dmy"
    days = {order: frozenset(readings(text)[order] for text in dates) for order in orders}
    if len(set(days.values())) > 1:
        days = {order: own for order, own in days.items() if 0 < (max(own) - min(own)).days < len(own)}
    return next(iter(days)) if len(set(days.values())) == 1 else None


@lru_cache(maxsize=64)
def time_zone(text: str) -> tzinfo | None:
    """From an offset, an abbreviation or a name such as Europe/Zurich. None if it is none of those."""
    name = text.strip("[]() ")
    if (hours := _HOURS_AHEAD.get(name.upper().removesuffix("[UTC"))) is not None:
        return timezone(timedelta(hours=hours)) if hours else UTC
    with suppress(ValueError, LookupError, OSError):
        if offset := _OFFSET.fullmatch(name):
            ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(ahead if offset[1] == "+" else -ahead)
        if "/" in name:
            return ZoneInfo(name)
    return None
