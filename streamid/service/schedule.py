"""Decides when the readings of meters without angles call for a new estimate."""

import time
from collections.abc import Callable

from streamid.config.schema import Config

_QUIET_SECONDS = 2
"""A batch of messages has ended when none has come for this long."""
_SMALL_SHARE, _REST_RATIO = 0.01, 3
"""If less than this share of the readings is new, the solver first rests so many times its last solve."""


class ReadingSchedule:
    """Times the estimates by the wall clock, since late readings do not advance the data's own time."""

    def __init__(self, config: Config, clock: Callable[[], float] = time.monotonic) -> None:
        self._period, self._clock = 60 * config.estimator.every_minutes, clock
        self._wanted_since: float | None = None
        self._news, self._last_news, self._rest_until = 0, -float("inf"), -float("inf")

    @property
    def is_wanted(self) -> bool:
        """Whether something has changed since the last estimate began."""
        return self._wanted_since is not None

    def want(self, readings: int = 0) -> None:
        """Take note of so many new readings, or of another cause for an estimate."""
        now = self._clock()
        self._wanted_since = now if self._wanted_since is None else self._wanted_since
        self._news, self._last_news = self._news + readings, now if readings else self._last_news

    def is_due(self, held: Callable[[], int]) -> bool:
        """Return whether an estimate should begin now. `held` gives the number of all readings."""
        if self._wanted_since is None:
            return False
        now = self._clock()
        if now >= self._wanted_since + max(self._period, _QUIET_SECONDS):
            return True
        is_quiet = now >= self._last_news + _QUIET_SECONDS
        return is_quiet and (now >= self._rest_until or self._news >= _SMALL_SHARE * held())

    def begin(self) -> None:
        self._wanted_since, self._news = None, 0

    def end(self, seconds: float) -> None:
        """Take note that an estimate has just ended, and took so long."""
        self._rest_until = self._clock() + _REST_RATIO * seconds
