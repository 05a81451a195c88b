"""Timestamps written as text."""

from datetime import UTC, datetime


def unix_seconds(text: str) -> float:
    """From Unix seconds, or from ISO 8601, which is UTC unless it says otherwise. Raises ValueError."""
    try:
        return float(text)
    except ValueError:
        moment = datetime.fromisoformat(text.strip().upper())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def iso_8601(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")
