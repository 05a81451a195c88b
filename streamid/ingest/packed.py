"""The packed batch: a header, then one record for each frame. See docs/reference/mqtt.md."""

import struct

import numpy as np
from numpy.typing import NDArray

from streamid.arrays import Floats, Integers
from streamid.ingest.frames import Frames, RejectedError, Rejection, in_three_phases

MAGIC = b"SIDF"
RECORDS = {
    phases: np.dtype([("time", "<f8"), ("polar", "<f8", 4 * phases), ("status", "<u2")])
    for phases in (1, 2, 3)
}
PACKERS = {phases: struct.Struct(f"<{1 + 4 * phases}dH").pack for phases in RECORDS}

_VERSION = 1
_HEADER = struct.Struct("<4sBBHI")  # magic, version, phases, reserved, count


def encode(time: Floats, polar: Floats, status: Integers | int = 0) -> bytes:
    """For times [frames] and values [frames, 4 phases]."""
    phases = polar.shape[1] // 4
    records = np.zeros(len(time), RECORDS[phases])
    records["time"], records["polar"], records["status"] = time, polar, status
    return _HEADER.pack(MAGIC, _VERSION, phases, 0, len(records)) + records.tobytes()


def decode(payload: bytes, phases: int, lateral: str | None = None) -> bytes:
    """The records. A `lateral` may send its own phases alone."""
    if len(payload) < _HEADER.size:
        raise RejectedError(Rejection.BAD_BATCH, "the header is cut short")
    _, version, sent, _, count = _HEADER.unpack_from(payload)
    records = payload[_HEADER.size :]
    if version != _VERSION:
        raise RejectedError(Rejection.BAD_BATCH, f"version {version} is unknown; expected {_VERSION}")
    if sent not in (phases, len(lateral or "a" * phases)):
        raise RejectedError(Rejection.BAD_BATCH, f"it has {sent} phases, and the feeder has {phases}")
    if len(records) != (size := count * RECORDS[sent].itemsize):
        detail = f"{count} frames take {size} bytes, but {len(records)} follow the header"
        raise RejectedError(Rejection.BAD_BATCH, detail)
    if not lateral or sent == phases:
        return records
    own = np.frombuffer(records, RECORDS[sent])
    return encode(own["time"], in_three_phases(own["polar"], lateral), own["status"])[_HEADER.size :]


def as_frames(records: NDArray[np.void], bus: Integers) -> Frames:
    return Frames(
        time=records["time"].copy(),
        bus=bus,
        polar=records["polar"].copy(),
        status=records["status"].astype(np.int64),
        weight=np.ones(len(records)),
    )
