"""The events inside the window."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterable
from datetime import UTC, datetime

from streamid.estimate import Ends, Event, EventKind

MOST_EVENTS = 1000


class Journal:
    """Times are the data's. `now` is the end of the sample that is being checked."""

    def __init__(self) -> None:
        self.now = 0.0
        self._events: deque[Event] = deque(maxlen=MOST_EVENTS)
        self._unread: list[Event] = []

    def add(
        self,
        kind: EventKind,
        time: float,
        message: str,
        *,
        line: tuple[str, str] | None = None,
        bus: str | None = None,
        cause: str | None = None,
        candidates: tuple[Ends, ...] = (),
        buses: tuple[str, ...] = (),
    ) -> None:
        ends = line or (None, None)
        event = Event(
            id=hashlib.sha256(repr((kind, time, line, bus, *buses)).encode()).hexdigest()[:16],
            kind=kind,
            time=datetime.fromtimestamp(time, UTC),
            detected=datetime.fromtimestamp(self.now, UTC),
            from_bus=ends[0],
            to_bus=ends[1],
            bus=bus,
            cause=cause,
            candidates=candidates,
            buses=buses,
            message=message,
        )
        if all(event.id != other.id for other in self._events):
            self._events.append(event)
            self._unread.append(event)

    def report_change(self, time: float) -> None:
        self.add("change_detected", time, "The samples no longer fit the model.")

    def forget(self, is_void: Callable[[Event], bool]) -> None:
        """Drop these events, since they came from a model that has been given up."""
        self._events = deque((event for event in self._events if not is_void(event)), maxlen=MOST_EVENTS)
        self._unread = [event for event in self._unread if not is_void(event)]

    def replace(self, events: Iterable[Event]) -> None:
        """With those that have been reported already."""
        self._events, self._unread = deque(events, maxlen=MOST_EVENTS), []

    def since(self, start: datetime) -> tuple[Event, ...]:
        return tuple(event for event in self._events if event.detected > start)

    def take(self) -> list[Event]:
        """Those added since the last call."""
        unread, self._unread = self._unread, []
        return unread
