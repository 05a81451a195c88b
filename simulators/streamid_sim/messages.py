"""Rows to the messages that PMUs would send."""

from collections.abc import Iterable, Iterator
from enum import StrEnum
from itertools import pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from streamid.arrays import Flags, Floats, Integers
from streamid.ingest import packed
from streamid.ingest.frames import Rows

_DATA_ERROR = 0x8000
_MOST_ROWS = 2000  # of a batch, which keeps it under the payload limits of common brokers


class Format(StrEnum):
    SINGLE = "single"
    ARRAY = "array"
    PACKED = "packed"


class Message(NamedTuple):
    bus: int
    payload: bytes
    frames: int


def batches(pieces: Iterable[Rows], seconds: float, frame_rate: float) -> Iterator[Rows]:
    """Frames, in stretches of at most that length; of one instant, for a length of zero."""
    for piece in pieces:
        for rows in _as_frames(piece, frame_rate):
            stretch = rows.time // seconds if seconds else rows.time
            starts = np.union1d(np.flatnonzero(np.diff(stretch)) + 1, np.arange(0, len(stretch), _MOST_ROWS))
            yield from (rows[start:stop] for start, stop in pairwise([*starts.tolist(), len(stretch)]))


def _as_frames(rows: Rows, frame_rate: float) -> Iterator[Rows]:
    """A row that is a mean becomes that many equal frames, which have the same mean and the same noise."""
    if np.all(rows.weight == 1):
        yield rows
        return
    for time, polar, weight in zip(rows.time, rows.polar, rows.weight, strict=True):
        count = int(weight)
        repeated = np.broadcast_to(polar, (count, *polar.shape))
        yield Rows(time + np.arange(count) / frame_rate, repeated, np.ones(count))


def messages(batch: Rows, form: Format, flagged: Flags | None = None) -> Iterator[Message]:
    """Bus by bus. A frame with a missing value is not sent, and one that is flagged [rows, buses] says so."""
    statuses = _DATA_ERROR * (np.zeros(batch.polar.shape[:2], dtype=np.int64) if flagged is None else flagged)
    for bus, polar in enumerate(batch.polar.swapaxes(0, 1)):
        whole = np.isfinite(polar).all(axis=1)
        frames = batch.time[whole], polar[whole], statuses[whole, bus]
        if form is Format.SINGLE:
            yield from (Message(bus, msgspec.json.encode(frame), 1) for frame in _objects(*frames))
        elif whole.any():
            payload = (
                msgspec.json.encode(_objects(*frames)) if form is Format.ARRAY else packed.encode(*frames)
            )
            yield Message(bus, payload, len(frames[0]))


def _objects(time: Floats, polar: Floats, status: Integers) -> list[dict[str, object]]:
    by_kind = polar.reshape(len(time), polar.shape[1] // 4, 2, 2).swapaxes(1, 2)
    values = (by_kind[:, :, 0] if polar.shape[1] == 4 else by_kind).tolist()
    objects: list[dict[str, object]] = [
        {"t": t, "v": v, "i": i} for t, (v, i) in zip(time.tolist(), values, strict=True)
    ]
    for frame in np.flatnonzero(status):
        objects[frame]["stat"] = int(status[frame])
    return objects
