"""How large a packet the broker takes.

MQTT 5 lets it say so. Otherwise it only closes the connection, and would do so at each new try.
"""

import time

_LARGEST = 2**28 - 1
"""That MQTT can express."""
_LEAST_SUSPECT = 1024
_FIRST_DOUBT_SECONDS = 600


class PacketLimit:
    def __init__(self) -> None:
        self._stated = self._learned = _LARGEST
        self._losses = 0
        """Connections in a row that ended while a large packet was on the way."""
        self._until, self._doubt_seconds = 0.0, _FIRST_DOUBT_SECONDS

    @property
    def bytes(self) -> int:
        """What has been learned lapses, since a bad link can look the same and a broker can be set anew."""
        return min(self._stated, self._learned if time.monotonic() < self._until else _LARGEST)

    def state(self, size: int | None) -> None:
        self._stated = size or _LARGEST

    def passed(self, size: int) -> None:
        self._losses *= size < _LEAST_SUSPECT

    def lost(self, size: int) -> None:
        """The connection has ended, and this was the largest packet that was not acknowledged."""
        self._losses = (self._losses + 1) * (size >= _LEAST_SUSPECT)
        if self._losses > 1:
            self._learned, self._until = size // 2, time.monotonic() + self._doubt_seconds
            self._losses, self._doubt_seconds = 0, 2 * self._doubt_seconds
