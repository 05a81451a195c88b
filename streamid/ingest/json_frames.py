"""One frame, or an array of frames, in JSON. See docs/mqtt.md."""

from math import nan
from typing import Annotated

import msgspec

from streamid.ingest.frames import RejectedError, Rejection
from streamid.ingest.packed import pack_record
from streamid.ingest.times import unix_seconds

_MOST_BAD_FRAMES = 100
"""In one array. Beyond this it is not worth the time of picking out the good ones."""
_INVALID = pack_record(nan, nan, nan, nan, nan, 0)


class _Frame(msgspec.Struct, gc=False):
    t: float | str
    v: tuple[float, float]
    i: tuple[float, float]
    stat: Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)] = 0


_FRAME = msgspec.json.Decoder(_Frame)
_ARRAY = msgspec.json.Decoder(list[msgspec.Raw])


def decode(payload: bytes) -> bytes:
    """Packed records. A bad frame among good ones becomes one that is dropped, and counted, as invalid."""
    try:
        if payload.lstrip().startswith(b"["):
            return _records(_ARRAY.decode(payload))
        return _record(payload)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise RejectedError(Rejection.BAD_JSON, str(error)) from None


def _records(texts: list[msgspec.Raw]) -> bytes:
    records, faults = [], []
    for text in texts:
        try:
            records.append(_record(text))
        except RejectedError as fault:
            records.append(_INVALID)
            faults.append(fault)
            if len(faults) in (len(texts), _MOST_BAD_FRAMES):
                raise faults[0] from None
    return b"".join(records)


def _record(text: bytes | msgspec.Raw) -> bytes:
    try:
        frame = _FRAME.decode(text)
    except msgspec.ValidationError as error:
        raise RejectedError(Rejection.BAD_FRAME, str(error)) from None
    try:
        time = unix_seconds(frame.t) if isinstance(frame.t, str) else frame.t
    except ValueError:
        detail = f"t = {frame.t!r:.40} is neither Unix seconds nor ISO 8601"
        raise RejectedError(Rejection.BAD_TIME, detail) from None
    return pack_record(time, *frame.v, *frame.i, frame.stat)
