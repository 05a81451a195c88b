"""Gathers MQTT messages into arrays, since the kernels cost little by the frame and much by the call."""

import codecs
from collections import Counter

import numpy as np

from streamid.ingest import json_frames, packed
from streamid.ingest.frames import Frames, RejectedError, Rejection
from streamid.ingest.topics import Topics

LARGEST_PAYLOAD = 4 * 2**20


class Inbox:
    def __init__(self, topics: Topics, phases: int) -> None:
        self._phases, self._record = phases, packed.RECORDS[phases]
        self._topics = topics
        self._records: list[bytes] = []
        self._buses: list[int] = []
        self.waiting = 0
        """Frames put in and not yet taken."""
        self.messages = 0
        self.rejected: Counter[Rejection] = Counter(dict.fromkeys(Rejection, 0))

    def put(self, topic: str, payload: bytes) -> None:
        """Raises RejectedError, having counted it, for a message that gives no frame."""
        self.messages += 1
        try:
            bus = self._topics.bus_of(topic)
            if bus is None:
                raise RejectedError(Rejection.UNKNOWN_BUS, "no [[bus]] has this name")
            records = _decode(payload, self._phases)
        except RejectedError as error:
            self.rejected[error.cause] += 1
            raise
        self._records.append(records)
        self._buses.append(bus)
        self.waiting += len(records) // self._record.itemsize

    def take(self) -> Frames:
        records = np.frombuffer(b"".join(self._records), self._record)
        counts = np.array([len(part) // self._record.itemsize for part in self._records], dtype=np.int64)
        bus = np.repeat(np.array(self._buses, dtype=np.int64), counts)
        self._records, self._buses, self.waiting = [], [], 0
        return packed.as_frames(records, bus)


def _decode(payload: bytes, phases: int) -> bytes:
    if len(payload) > LARGEST_PAYLOAD:
        raise RejectedError(Rejection.OVERSIZE, f"{len(payload)} bytes, and the limit is {LARGEST_PAYLOAD}")
    decode = packed.decode if payload.startswith(packed.MAGIC) else json_frames.decode
    if not payload or not (records := decode(payload.removeprefix(codecs.BOM_UTF8), phases)):
        raise RejectedError(Rejection.EMPTY, "it holds no frame")
    return records
