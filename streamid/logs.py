"""How every process of streamid logs, and a bound on how fast a fault that repeats can fill the log."""

import logging
import time
from collections import Counter
from collections.abc import Callable

QUIET_SECONDS = 30


def log_to_standard_error() -> None:
    handler = logging.StreamHandler()
    handler.formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    handler.formatter.converter = time.gmtime
    logging.basicConfig(level=logging.ERROR, handlers=[handler])
    logging.getLogger("streamid").setLevel(logging.INFO)


class Throttle:
    """Logs the first warning of each kind, and then one in every QUIET_SECONDS. Kinds must be few."""

    def __init__(self, log: logging.Logger, clock: Callable[[], float] = time.monotonic) -> None:
        self._log, self._clock = log, clock
        self._quiet_until: dict[str, float] = {}
        self._held_back: Counter[str] = Counter()

    def warn(self, kind: str, message: str, *, news: bool = False) -> None:
        """`news` is always logged, so there must be a bound on how often it is set."""
        self._write(logging.WARNING, kind, message, news)

    def inform(self, kind: str, message: str) -> None:
        self._write(logging.INFO, kind, message, False)

    def _write(self, level: int, kind: str, message: str, news: bool) -> None:
        now = self._clock()
        if now < self._quiet_until.get(kind, now) and not news:
            self._held_back[kind] += 1
            return
        self._quiet_until[kind] = now + QUIET_SECONDS
        more = self._held_back.pop(kind, 0)
        self._log.log(level, "%s%s", message, f" ({more} more like this were not logged)" if more else "")
