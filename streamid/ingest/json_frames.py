"""One frame, or an array of frames, in JSON. See docs/mqtt.md."""

import re
from math import nan
from typing import Annotated

import msgspec
import numpy as np

from streamid.ingest.frames import RejectedError, Rejection
from streamid.ingest.packed import PACKERS
from streamid.ingest.times import unix_seconds

_MOST_BAD_FRAMES = 100
"""In one array. Beyond this it is not worth the time of picking out the good ones."""

DEEPEST = 16
"""Arrays and objects, one inside the other."""
_NO_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_DEPTH_STEP = np.zeros(256, dtype=np.int8)
_DEPTH_STEP[list(b"[{")], _DEPTH_STEP[list(b"]}")] = 1, -1

_Phasor = tuple[float, float]
_Status = Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)]


class _Frame(msgspec.Struct, gc=False):
    t: float | str
    v: _Phasor
    i: _Phasor
    stat: _Status = 0

    def values(self) -> tuple[float, ...]:
        return self.v + self.i


class _ThreePhaseFrame(msgspec.Struct, gc=False):
    t: float | str
    v: tuple[_Phasor, _Phasor, _Phasor]
    i: tuple[_Phasor, _Phasor, _Phasor]
    stat: _Status = 0

    def values(self) -> tuple[float, ...]:
        v, i = self.v, self.i
        return v[0] + i[0] + v[1] + i[1] + v[2] + i[2]


_FRAMES: dict[int, msgspec.json.Decoder[_Frame | _ThreePhaseFrame]] = {
    1: msgspec.json.Decoder(_Frame),
    3: msgspec.json.Decoder(_ThreePhaseFrame),
}
_ARRAY = msgspec.json.Decoder(list[msgspec.Raw])


def decode(payload: bytes, phases: int) -> bytes:
    """Packed records. A bad frame among good ones becomes one that is dropped, and counted, as invalid."""
    if payload.count(b"[") + payload.count(b"{") > DEEPEST and _depth(payload) > DEEPEST:
        raise RejectedError(Rejection.BAD_JSON, f"it is nested more than {DEEPEST} deep")
    try:
        if payload.lstrip().startswith(b"["):
            return _records(_ARRAY.decode(payload), phases)
        return _record(payload, phases)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise RejectedError(Rejection.BAD_JSON, str(error)) from None


def _depth(payload: bytes) -> int:
    unescaped = re.sub(rb"\\.", b"", payload) if b"\\" in payload else payload
    marks = np.frombuffer(unescaped.translate(None, _NO_STRUCTURE), dtype=np.uint8)
    quoted = np.logical_xor.accumulate(marks == ord('"'))
    return int(np.cumsum(_DEPTH_STEP[marks[~quoted]], dtype=np.int32).max(initial=0))


def _records(texts: list[msgspec.Raw], phases: int) -> bytes:
    records, faults = [], []
    for text in texts:
        try:
            records.append(_record(text, phases))
        except RejectedError as fault:
            records.append(PACKERS[phases](nan, *[nan] * 4 * phases, 0))
            faults.append(fault)
            if len(faults) in (len(texts), _MOST_BAD_FRAMES):
                raise faults[0] from None
    return b"".join(records)


def _record(text: bytes | msgspec.Raw, phases: int) -> bytes:
    try:
        frame = _FRAMES[phases].decode(text)
    except msgspec.ValidationError as error:
        raise RejectedError(Rejection.BAD_FRAME, f"{error}, with feeder.phases = {phases}") from None
    try:
        time = unix_seconds(frame.t) if isinstance(frame.t, str) else frame.t
    except ValueError:
        detail = f"t = {frame.t!r:.40} is neither Unix seconds nor ISO 8601"
        raise RejectedError(Rejection.BAD_TIME, detail) from None
    return PACKERS[phases](time, *frame.values(), frame.stat)
