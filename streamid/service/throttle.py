"""A bound on how fast a fault that repeats can fill the log."""

import logging
import time
from collections import Counter
from collections.abc import Callable

QUIET_SECONDS = 30


class Throttle:
    """Logs the first warning of each kind, and then one in every QUIET_SECONDS. Kinds must be few."""

    def __init__(self, log: logging.Logger, clock: Callable[[], float] = time.monotonic) -> None:
        self._log, self._clock = log, clock
        self._quiet_until: dict[str, float] = {}
        self._held_back: Counter[str] = Counter()

    def warn(self, kind: str, message: str) -> None:
        now = self._clock()
        if now < self._quiet_until.get(kind, now):
            self._held_back[kind] += 1
            return
        self._quiet_until[kind] = now + QUIET_SECONDS
        more = self._held_back.pop(kind, 0)
        self._log.warning("%s%s", message, f" ({more} more like this were not logged)" if more else "")
