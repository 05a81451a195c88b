"""Timestamps written as text."""

import re
from datetime import UTC, datetime

# Unix time has no 61st second, and repeats the one before.
_LEAP_SECOND = re.compile(r"(?<=[T ]\d\d:\d\d:)60")


def aware(moment: datetime) -> datetime:
    """A time that names no zone is UTC."""
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def unix_seconds(text: str) -> float:
    """From Unix seconds, or from ISO 8601, which is UTC unless it says otherwise. Raises ValueError."""
    try:
        return float(text)
    except ValueError:
        moment = datetime.fromisoformat(_LEAP_SECOND.sub("59", text.strip().upper()))
        return aware(moment).timestamp()


def iso_8601(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def utc_minute(time: float) -> str:
    """Return a time in Unix seconds as people read it, to the minute."""
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M} UTC"
