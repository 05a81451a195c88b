"""What the formats in JSON share: a bound on nesting, and their faults as rejections."""

import re
from typing import TypeVar

import msgspec
import numpy as np

from streamid.ingest.frames import LAST_TIME, RejectedError, Rejection
from streamid.textual.times import unix_seconds

T = TypeVar("T")

DEEPEST = 16
"""Arrays and objects, one inside the other."""
_NO_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_DEPTH_STEP = np.zeros(256, dtype=np.int8)
_DEPTH_STEP[list(b"[{")], _DEPTH_STEP[list(b"]}")] = 1, -1


def require_shallow(payload: bytes) -> None:
    if payload.count(b"[") + payload.count(b"{") > DEEPEST and _depth(payload) > DEEPEST:
        raise RejectedError(Rejection.BAD_JSON, f"it is nested more than {DEEPEST} deep")


def one_or_more(payload: bytes, decoder: "msgspec.json.Decoder[T | list[T]]") -> list[T]:
    require_shallow(payload)
    try:
        decoded = decoder.decode(payload)
    except msgspec.ValidationError as error:
        raise RejectedError(Rejection.BAD_FRAME, str(error)) from None
    except (msgspec.DecodeError, UnicodeError) as error:
        raise RejectedError(Rejection.BAD_JSON, str(error)) from None
    return decoded if isinstance(decoded, list) else [decoded]


def checked_time(stamp: str | float) -> float:
    try:
        if 0 <= (time := unix_seconds(stamp) if isinstance(stamp, str) else stamp) < LAST_TIME:
            return time
    except ValueError:
        pass
    raise RejectedError(Rejection.BAD_TIME, f"{stamp!r:.40} is neither ISO 8601 nor Unix seconds")


def _depth(payload: bytes) -> int:
    unescaped = re.sub(rb"\\.", b"", payload) if b"\\" in payload else payload
    marks = np.frombuffer(unescaped.translate(None, _NO_STRUCTURE), dtype=np.uint8)
    quoted = np.logical_xor.accumulate(marks == ord('"'))
    return int(np.cumsum(_DEPTH_STEP[marks[~quoted]], dtype=np.int32).max(initial=0))
