"""The packed batch: a header, then one record for each frame. See docs/mqtt.md."""

import struct

import numpy as np

from streamid.arrays import Floats
from streamid.ingest.frames import RejectedError, Rejection

MAGIC = b"SIDF"
RECORD = np.dtype([("time", "<f8"), ("polar", "<f8", 4), ("status", "<u2")])
pack_record = struct.Struct("<5dH").pack

_VERSION = 1
_HEADER = struct.Struct("<4sBBHI")  # magic, version, phases, reserved, count


def encode(time: Floats, polar: Floats) -> bytes:
    """For times [frames] and values [frames, 4], with a status of zero."""
    records = np.zeros(len(time), RECORD)
    records["time"], records["polar"] = time, polar
    return _HEADER.pack(MAGIC, _VERSION, 1, 0, len(records)) + records.tobytes()


def decode(payload: bytes) -> bytes:
    """The records."""
    if len(payload) < _HEADER.size:
        raise RejectedError(Rejection.BAD_BATCH, "the header is cut short")
    _, version, phases, _, count = _HEADER.unpack_from(payload)
    records = payload[_HEADER.size :]
    if version != _VERSION:
        raise RejectedError(Rejection.BAD_BATCH, f"version {version} is unknown; expected {_VERSION}")
    if phases != 1:
        raise RejectedError(Rejection.BAD_BATCH, f"it has {phases} phases, and the feeder has 1")
    if len(records) != count * RECORD.itemsize:
        detail = f"{count} frames take {count * RECORD.itemsize} bytes, but {len(records)} follow the header"
        raise RejectedError(Rejection.BAD_BATCH, detail)
    return records
