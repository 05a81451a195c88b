"""Messages to samples in the window, with a word in the log of all that is lost on the way."""

import logging
import time

import numpy as np

from streamid.averaging.alignment import Drop
from streamid.averaging.losses import losses
from streamid.config.schema import Config
from streamid.errors import listing
from streamid.ingest import packed
from streamid.ingest.frames import RejectedError
from streamid.ingest.inbox import Inbox
from streamid.logs import Throttle
from streamid.pipeline import Pipeline
from streamid.textual.text import printable
from streamid.textual.times import iso_8601
from streamid.window.readings import ReadingWindow

log = logging.getLogger(__name__)


class Intake:
    def __init__(self, config: Config) -> None:
        self._buses, self._phases = config.pmus.bus_names, config.feeder.phases
        self._throttle = Throttle(log)
        self.inbox, self.pipeline = Inbox(config), Pipeline(config.pmus)
        self.lag_seconds = self.last_reading = 0.0

    def receive(self, topic: str, payload: bytes) -> None:
        try:
            self.inbox.put(topic, payload)
        except RejectedError as error:
            self._throttle.warn(
                error.cause, f"Rejected a message on {topic[:300]!r} ({error.cause}): {error}"
            )

    def average(self) -> None:
        if not self.inbox.waiting:
            return
        pipeline, averager = self.pipeline, self.pipeline.averager
        dropped, absences, leap = averager.dropped.copy(), averager.absences.copy(), pipeline.last_leap
        pipeline.add(self.inbox.take())
        if (data_time := averager.time) is not None:
            self.lag_seconds = time.time() - data_time
        # The first time that a device's clock goes wrong, it is named at once.
        news = {
            cause.label
            for cause in (Drop.LATE, Drop.AHEAD)
            if averager.dropped[cause][dropped[cause] == 0].any()
        }
        for cause, text in losses(averager.dropped - dropped, averager.absences - absences, self._buses):
            self._throttle.warn(cause, text, news=cause in news)
        if complaints := self.inbox.assembler.complaints():
            self._throttle.warn("channels", listing(complaints, 3))
        if pipeline.last_leap is not leap:
            before, after = pipeline.last_leap
            kind = "a gap, or their clocks stepped" if after > before else "their clocks stepped back"
            self._throttle.warn(kind, f"Most buses went from {iso_8601(before)} to {iso_8601(after)}: {kind}")

    def take_readings(self, window: ReadingWindow) -> int:
        """Move the readings that have come into that window, and return how many they are."""
        for cause, text in self.inbox.readings.complaints().items():
            self._throttle.warn(cause, printable(f"Dropped readings of a message ({cause}): {text}"))
        if not (count := self.inbox.readings.waiting):
            return 0
        window.add(batch := self.inbox.readings.take())
        self.last_reading = float(np.median(batch.time))
        if self.pipeline.averager.received and (unstated := [b for b in self._buses if b in window.meters]):
            self._throttle.warn(
                "unstated",
                printable(f"Bus {listing(unstated)} sends readings without angles. ")
                + 'Put angles = "none" in its table, or the samples of the PMUs will wait for its frames',
            )
        return count

    def open_frames(self) -> dict[str, bytes]:
        averager = self.pipeline.averager
        return {name: packed.encode(*averager.open_frames(bus)) for bus, name in enumerate(self._buses)}

    def resume(self, open_frames: dict[str, bytes]) -> None:
        """Once the window has the samples of the last run."""
        parts, record = [], packed.RECORDS[self._phases]
        for name in self._buses:
            try:
                parts.append(np.frombuffer(packed.decode(open_frames[name], self._phases), record))
            except (KeyError, RejectedError):  # a new bus, or other phases
                parts.append(np.zeros(0, record))
        records = np.concatenate([np.zeros(0, record), *parts])
        bus = np.repeat(np.arange(len(parts)), np.array([*map(len, parts)], dtype=np.int64))
        order = np.argsort(records["time"], kind="stable")
        self.pipeline.resume(packed.as_frames(records[order], bus[order]))
