"""One stream of frames, and the configuration by which they are read. It knows no socket and no clock."""

from collections import Counter, deque
from collections.abc import Iterator

from streamid.ingest.c37118 import CFG_2, CHANGING, DATA, Configuration, Data, Frame, Loss

_MOST_HELD_BYTES = 2**24
_MOST_HELD = 15_000
"""Two minutes of the fastest PMUs. One that cannot be asked sends its configuration once a minute."""


class Stream:
    """Where the configuration may have changed, frames are held until it has come anew.

    A new scale factor or order of channels leaves a frame's size as it was, so its size is no guard.
    """

    def __init__(self, losses: Counter[Loss]) -> None:
        self._losses = losses
        self.configuration: Configuration | None = None
        self.is_in_doubt = True
        self._held: deque[Frame] = deque()
        self._changing: list[int] | None = None
        """That bit of each station in the last frame. None straight after a configuration."""

    def receive(self, frame: Frame) -> Iterator[tuple[Configuration, Data]]:
        if frame.kind == CFG_2:
            try:
                self.configuration = Configuration.of(frame)
            except ValueError:
                self._losses[Loss.MALFORMED] += 1
                self.is_in_doubt = True
                return
            self.is_in_doubt, self._changing = False, None
            while self._held:
                yield from self._read(self.configuration, self._held.popleft())
        elif frame.kind == DATA:
            configuration = self.configuration
            if configuration and not self.is_in_doubt and len(frame.body) == configuration.size:
                before, read = self._changing, list(self._read(configuration, frame))
                if before is None or before == self._changing:
                    yield from read
                    return
            self.is_in_doubt = True
            self._held.append(frame)
            if len(self._held) > min(_MOST_HELD, _MOST_HELD_BYTES // (len(frame.body) + 1)):
                self._held.popleft()
                self._losses[Loss.NO_CONFIGURATION] += 1

    def close(self) -> None:
        self._losses[Loss.NO_CONFIGURATION] += len(self._held)
        self._held.clear()

    def _read(self, configuration: Configuration, frame: Frame) -> Iterator[tuple[Configuration, Data]]:
        try:
            data = configuration.data(frame)
        except ValueError:
            self._losses[Loss.MALFORMED] += 1
            return
        self._changing = [station.status & CHANGING for station in data.stations]
        yield configuration, data
