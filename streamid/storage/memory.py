"""What the daemon remembers, of which the state file is a copy."""

from dataclasses import dataclass, field

from streamid.averaging.timekeeping import Doubt
from streamid.estimate import Estimate, Event
from streamid.feeder_state import FeederState
from streamid.tracking.journal import MOST_EVENTS
from streamid.window.readings import ReadingWindow
from streamid.window.rolling import Window


@dataclass
class Memory:
    window: Window
    checked: int = 0
    """The number of the first sample whose events are not known yet."""
    estimate: Estimate | None = None
    state: FeederState | None = None
    """The latest voltages and currents. They are not stored, since the next sample replaces them."""
    events: dict[str, Event] = field(default_factory=dict)
    """The latest, by id."""
    undelivered: set[str] = field(default_factory=set)
    """Those that no broker has acknowledged."""
    open_frames: dict[str, bytes] = field(default_factory=dict)
    """A packed batch for each bus, from a stop until the next start."""
    doubts: dict[tuple[int, bool, bool], Doubt] = field(default_factory=dict)
    """The latest of each kind for each bus's clock. They are not stored, since the frames show them anew."""
    readings: ReadingWindow = field(default_factory=ReadingWindow, compare=False)
    """The readings of the smart meters and SCADA points. `window` has only the PMUs' samples."""

    def note(self, event: Event, *, delivered: bool = False) -> None:
        self.events[event.id] = event
        if not delivered:
            self.undelivered.add(event.id)
        if len(self.events) > MOST_EVENTS:
            self.undelivered.discard(self.events.pop(next(iter(self.events))).id)
