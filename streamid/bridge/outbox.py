"""Frames on their way to the broker, as packed batches in the order of time. They wait while it is away."""

import secrets
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec.structs import replace

from streamid.config.schema import Config
from streamid.ingest import packed
from streamid.ingest.frames import Frames
from streamid.ingest.topics import Topics
from streamid.service.client import MqttClient
from streamid.service.link import Link

_MOST_ON_THE_WAY = 100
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
        self._client = MqttClient(mqtt, f"streamidbridge{secrets.token_hex(4)}")
        self._client.on_publish = self._acknowledged
        self.link = Link(self._client, [], lambda topic, payload: None, on_trouble)
        self._early: list[Frames] = []
        self._backlog: deque[Frames] = deque()
        self._batches: deque[Frames] = deque()
        self._on_the_way: dict[int, int] = {}
        self.waiting = 0
        """Frames that the broker has not acknowledged."""
        self.published = self.overflowed = 0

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
        while (
            self.link.subscribed
            and len(self._on_the_way) < _MOST_ON_THE_WAY
            and (self._batches or self._backlog)
        ):
            if not self._batches:
                self._cut_batches()
            batch = self._batches.popleft()
            payload = packed.encode(batch.time, batch.polar, batch.status)
            self._on_the_way[self._client.publish(self._topics[batch.bus[0]], payload, qos=1).mid] = len(
                batch
            )
        self.link.poll(timeout)

    def close(self) -> None:
        if self.link.open:
            self._client.disconnect()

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

    def _acknowledged(self, _client: Any, _data: Any, number: int, _reason: Any, _more: Any) -> None:
        count = self._on_the_way.pop(number, 0)
        self.waiting, self.published = self.waiting - count, self.published + count
