"""One stream of frames, and the configuration by which they are read. It knows no socket and no clock.

A new scale factor or order of channels leaves a frame's size as it was, so its size is no guard. A status bit
announces the change. The edition of 2011 sets it before, and that of 2005 after, and devices follow either.
So frames are held from any turn of that bit until a configuration has come. If that is a new one, they are
read by the old for as long as that continues their values better, and at most until the bit is cleared.
"""

from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress

from streamid.ingest.c37118 import CFG_2, DATA, Configuration, Data, Frame, Loss

_MOST_HELD_BYTES = 2**24
_MOST_HELD = 15_000
"""Two minutes of the fastest PMUs. One that cannot be asked sends its configuration once a minute."""

_Read = tuple[Configuration, Data]


class Stream:
    def __init__(self, losses: Counter[Loss]) -> None:
        self._losses = losses
        self.configuration: Configuration | None = None
        self.is_in_doubt = True
        self._held: deque[Frame] = deque()
        self._former: Configuration | None = None
        """The one before, while frames may still follow it."""
        self._last: _Read | None = None

    def receive(self, frame: Frame) -> Iterator[_Read]:
        if frame.kind == CFG_2:
            try:
                new = Configuration.of(frame)
            except ValueError:
                self._losses[Loss.MALFORMED] += 1
                self.is_in_doubt = True
                return
            yield from self._release(new)
        elif frame.kind == DATA:
            if self.configuration and not self.is_in_doubt and self._goes_on(self.configuration, frame):
                yield from self._read(self.configuration, frame)
                return
            self.is_in_doubt = True
            self._held.append(frame)
            if len(self._held) > min(_MOST_HELD, _MOST_HELD_BYTES // (len(frame.body) + 1)):
                self._held.popleft()
                self._losses[Loss.NO_CONFIGURATION] += 1

    def close(self) -> None:
        self._losses[Loss.NO_CONFIGURATION] += len(self._held)
        self._held.clear()

    def _goes_on(self, present: Configuration, frame: Frame) -> bool:
        """Whether it shows no sign of a change."""
        fitting = [own for own in (present, self._former) if own and own.size == len(frame.body)]
        if not (fitting and self._last):
            return bool(fitting)
        now, before = fitting[0].changing(frame), self._last[1].changing
        return now == before or not (any(now) or any(before))

    def _release(self, new: Configuration) -> Iterator[_Read]:
        if new != self.configuration:
            self._former = self._last[0] if self._last else None
        self.configuration, self.is_in_doubt = new, False
        held, self._held = list(self._held), deque()
        if not self._last:  # nothing says how those before a change were written
            signs = [new.changing(frame) if len(frame.body) == new.size else None for frame in held]
            first = max((k for k in range(1, len(held)) if signs[k] != signs[k - 1]), default=0)
            self._losses[Loss.NO_CONFIGURATION] += first
            held = held[first:]
        for frame in held:
            yield from self._read(new, frame, was_held=True)

    def _read(self, present: Configuration, frame: Frame, *, was_held: bool = False) -> Iterator[_Read]:
        readings = []
        for configuration in filter(None, (present, self._former)):
            with suppress(ValueError):
                readings.append((configuration, configuration.data(frame)))
        if not readings:
            self._losses[Loss.MALFORMED] += 1
            return
        chosen = readings[0]
        if (last := self._last) and len(readings) > 1:
            may_be_before = any(chosen[1].changing) or (was_held and not any(last[1].changing))
            chosen = min(readings, key=lambda own: _jump(last, own)) if may_be_before else chosen
        self._last, self._former = chosen, None if chosen[0] is present else self._former
        yield chosen


def _jump(before: _Read, after: _Read) -> float:
    """The sum of the shares by which the magnitudes differ, of the channels that both have by name."""
    old, new = (
        {name: abs(data.stations[s].phasors[c]) for (s, c), name in configuration.names.items()}
        for configuration, data in (before, after)
    )
    shares = (
        abs(new[name] - size) / (new[name] + size + 1e-9) if name in new else 0.0
        for name, size in old.items()
    )
    return sum(share for share in shares if share > 0)  # and so not NaN
