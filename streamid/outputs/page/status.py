"""All that the page shows, and what it concludes from that in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.config.schema import Config
from streamid.estimate import Difference, Element, Estimate, Event, Line, Sensor
from streamid.feeder_state import FeederState
from streamid.outputs.abridging import abridged
from streamid.storage.history import Point

if TYPE_CHECKING:
    from streamid.outputs.metrics import Activity
    from streamid.pipeline import Pipeline

_QUIET_SECONDS = 30
_LATE_ESTIMATES = 3
_NOTED = {"bus_silent": "Silent", "own_clock": "Keeps its own time", "meter_reversed": "Points the wrong way"}
Ends = frozenset[str | None]


def ends_of(own: Line | Element | Event | Difference) -> Ends:
    return frozenset((own.from_bus, own.to_bus))


class Feed(NamedTuple):
    """What only a running daemon knows."""

    subscribed: bool
    saving: bool
    quiet_seconds: float
    """Since the last frame, by the wall clock."""
    time: float | None
    """That the data have reached."""
    samples: int
    last_frame: Floats
    """[buses] NaN where there has been none."""
    dropped: Integers
    absences: Integers
    meters: frozenset[str] = frozenset()
    """The meters without angles that have had readings."""

    @classmethod
    def of(cls, pipeline: "Pipeline", activity: "Activity", quiet_seconds: float) -> "Feed":
        averager = pipeline.averager
        by_bus = averager.last_frame.copy(), averager.dropped.sum(axis=0), averager.absences.copy()
        return cls(
            activity.subscribed,
            activity.saving,
            quiet_seconds,
            averager.time,
            len(pipeline.window),
            *by_bus,
            frozenset(activity.readings.meters),
        )


class Pmu(NamedTuple):
    bus: str
    trouble: str | None
    sensors: list[Sensor]
    """One for each phase."""


@dataclass(frozen=True)
class Status:
    config: Config
    estimate: Estimate | None
    events: tuple[Event, ...]
    """Oldest first."""
    history: tuple[Point, ...]
    feed: Feed | None = None
    state: FeederState | None = None

    @cached_property
    def shown(self) -> Estimate | None:
        """The part of the estimate that the tables and the charts show."""
        return self.estimate and abridged(self.estimate)

    @property
    def feeder(self) -> str:
        return self.estimate.feeder if self.estimate else self.config.feeder.name or "feeder"

    @property
    def alerts(self) -> Iterator[str]:
        """Why the verdict may be out of date."""
        if not (feed := self.feed):
            return
        if not feed.subscribed:
            yield "The daemon is not connected to the MQTT broker, so no frames arrive."
        elif np.isnan(feed.last_frame).all() and feed.meters >= {*self.config.bus_names}:
            if not (feed.meters or self.estimate):
                yield "No meter has sent a reading yet."
        elif np.isnan(feed.last_frame).all():
            yield "No frame has arrived since the daemon started. The command streamid check tries each PMU."
        elif self._is_quiet:
            yield f"No frame has arrived for {duration(feed.quiet_seconds)}."
        period = max(60 * self.config.estimator.every_minutes, self.config.window.average_seconds)
        behind = feed.time - self.estimate.window.end.timestamp() if feed.time and self.estimate else 0
        if not feed.meters and behind > _LATE_ESTIMATES * period + self.config.window.wait_seconds:
            yield f"This estimate is {duration(behind)} behind the data. If that lasts, see the daemon's log."
        if not feed.saving:
            yield "The state cannot be saved, and a restart would lose the latest samples."

    @cached_property
    def changes(self) -> dict[Ends, Event]:
        """The latest event of each line, inside the window."""
        return {
            ends_of(event): event for event in (self.estimate.events if self.estimate else ()) if event.to_bus
        }

    @cached_property
    def differences(self) -> dict[Ends, Difference]:
        return {ends_of(own): own for own in (self.estimate and self.estimate.differences) or ()}

    @cached_property
    def idle(self) -> set[Ends]:
        """The lines of a good model in which nothing flows."""
        elements = self.estimate.elements if self.estimate and self.estimate.verdict == "good" else ()
        is_few = bool(self.estimate and self.estimate.meters)
        return {ends_of(own) for own in elements if own.standing == "unmeasured" and not is_few}

    def is_doubtful(self, line: Line) -> bool:
        """A switch or a regulator may have no impedance to know."""
        is_excused = ends_of(line) in self.idle or (ends_of(line) in self._devices and line.certainty == 1)
        return self._doubts_all or (line.is_doubtful and not is_excused)

    @cached_property
    def _devices(self) -> set[Ends]:
        elements = self.estimate.elements if self.estimate else ()
        return {ends_of(own) for own in elements if own.kind in ("switch", "regulator")}

    def remarks(self, line: Line) -> list[str]:
        event, difference = self.changes.get(ends_of(line)), self.differences.get(ends_of(line))
        remarks = {
            "doubtful": self.is_doubtful(line),
            "idle": ends_of(line) in self.idle,
            "may stand for several lines": line.may_be_equivalent,
            "differs from the records": difference is not None,
        }
        changed = [f"changed {event.time:%Y-%m-%d %H:%M}"] if event else []
        return changed + [remark for remark, holds in remarks.items() if holds]

    @cached_property
    def pmus(self) -> list[Pmu]:
        """Those in trouble first."""
        sensors: dict[str, list[Sensor]] = {name: [] for name in self.config.bus_names}
        for sensor in self.shown.sensors if self.shown else ():
            sensors.setdefault(sensor.bus, []).append(sensor)
        troubles = self._troubles_of_the_estimate() | self._troubles_of_the_feed()
        if self.shown is not self.estimate:
            sensors = {bus: found for bus, found in sensors.items() if found or bus in troubles}
        return sorted(
            (Pmu(bus, troubles.get(bus), own) for bus, own in sensors.items()), key=lambda p: not p.trouble
        )

    @cached_property
    def _codes(self) -> set[str]:
        return {reason.code for reason in self.estimate.reasons} if self.estimate else set()

    @property
    def _doubts_all(self) -> bool:
        return bool(self.estimate and self.estimate.verdict == "poor_fit") or "too_few_samples" in self._codes

    @property
    def _is_quiet(self) -> bool:
        return bool(
            self.feed and self.feed.quiet_seconds > max(_QUIET_SECONDS, 2 * self.config.window.wait_seconds)
        )

    def _troubles_of_the_estimate(self) -> dict[str, str]:
        if not (estimate := self.estimate):
            return {}
        used = {meter.name for meter in estimate.meters} or set(estimate.buses)
        troubles = dict.fromkeys(set(self.config.bus_names) - used, "Not in the model")
        if "sensor_fault" in self._codes:
            latest = {event.bus: event for event in self.events if event.kind.startswith("sensor_")}
            troubles |= {bus: event.message for bus, event in latest.items() if bus and event.cause}
        return troubles | {note.subject: _NOTED[note.code] for note in estimate.notes if note.code in _NOTED}

    def _troubles_of_the_feed(self) -> dict[str, str]:
        if not (feed := self.feed):
            return {}
        troubles, window = {}, self.config.window
        for bus, last in zip(self.config.bus_names, feed.last_frame.tolist(), strict=True):
            lead = last - feed.time if feed.time else 0
            if bus in feed.meters:
                continue
            if np.isnan(last):
                troubles[bus] = "No usable frame yet"
            elif self._is_quiet:
                troubles[bus] = "Silent"
            elif abs(lead) > window.average_seconds + window.wait_seconds:
                troubles[bus] = (
                    f"Its last frame is {duration(lead)} {'ahead of' if lead > 0 else 'behind'} the rest"
                )
        return troubles


def duration(seconds: float) -> str:
    size, unit = next(
        (own for own in ((86_400, "days"), (3600, "hours"), (60, "minutes")) if abs(seconds) >= 2 * own[0]),
        (1, "s"),
    )
    return f"{abs(seconds) / size:,.0f} {unit}"
