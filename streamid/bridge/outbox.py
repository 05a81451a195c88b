"""Frames on their way to the broker, as packed batches in the order of time. They wait while it is away."""

import secrets
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec.structs import replace

from streamid.config.schema import Config
from streamid.ingest import packed
from streamid.ingest.frames import Frames
from streamid.ingest.topics import Topics
from streamid.service.link import Fate, Link, Session

_JOINED_FRAMES = 20_000


class Outbox:
    def __init__(self, config: Config, on_trouble: Callable[[str, str], None]) -> None:
        """Raises InputError for credentials that cannot be used."""
        self._topics = list(map(Topics(config).frames, config.bus_names))
        self._room = config.bridge.backlog_seconds * config.frame_rate * len(config.buses)
        # In a batch longer than the wait, the first buses would close a sample ahead of the last.
        self._batch_seconds = max(config.window.wait_seconds / 2, 1 / config.frame_rate)
        mqtt, own = config.mqtt, config.bridge
        if own.username:
            mqtt = replace(mqtt, username=own.username, password_file=own.password_file)
        session = Session(f"streamidbridge{secrets.token_hex(4)}")
        self.link = Link(mqtt, session, [], lambda topic, payload: None, on_trouble)
        self._early: list[Frames] = []
        self._backlog: deque[Frames] = deque()
        self._batches: deque[Frames] = deque()
        self.waiting = 0
        """Frames that the broker has not acknowledged."""
        self.published = self.overflowed = self.refused = 0

    def put(self, frames: Frames) -> None:
        """Those that are ahead of another bus's wait one turn, so that no connection outruns the others."""
        self.waiting += len(frames)
        reached = np.full(len(self._topics), -np.inf)
        np.maximum.at(reached, frames.bus, frames.time)
        is_early = frames.time > reached[frames.bus].min(initial=np.inf)
        if len(due := Frames.concatenate([*self._early, frames[~is_early]])):
            self._backlog.append(due)
        self._early = [frames[is_early]]
        while self.waiting > self._room and len(self._backlog) > 1:
            lost = len(self._backlog.popleft())
            self.waiting, self.overflowed = self.waiting - lost, self.overflowed + lost

    def poll(self, timeout: float) -> None:
        while self.link.has_room and (self._batches or self._backlog):
            if not self._batches:
                self._cut_batches()
            batch = self._batches.popleft()
            topic, payload = self._topics[batch.bus[0]], packed.encode(batch.time, batch.polar, batch.status)
            if self.link.fits(topic, payload):
                self.link.publish(topic, payload, partial(self._note_fate, batch))
            elif half := len(batch) // 2:
                self._batches.extendleft([batch[half:], batch[:half]])
            else:
                self._note_fate(batch, Fate.REFUSED)
        self.link.poll(timeout)

    def close(self) -> None:
        self.link.close()

    def _cut_batches(self) -> None:
        parts = [self._backlog.popleft()]
        while self._backlog and sum(map(len, parts)) < _JOINED_FRAMES:
            parts.append(self._backlog.popleft())
        frames = Frames.concatenate(parts)
        key = frames.time // self._batch_seconds * len(self._topics) + frames.bus
        order = np.argsort(key, kind="stable")
        ends = np.union1d(
            np.flatnonzero(np.diff(key[order])) + 1, np.arange(_JOINED_FRAMES, len(order), _JOINED_FRAMES)
        )
        self._batches.extend(frames[rows] for rows in np.split(order, ends))

    def _note_fate(self, batch: Frames, fate: Fate) -> None:
        if fate is Fate.LOST:
            self._batches.appendleft(batch)
            return
        self.waiting -= len(batch)
        self.published += len(batch) * (fate is Fate.DELIVERED)
        self.refused += len(batch) * (fate is Fate.REFUSED)
