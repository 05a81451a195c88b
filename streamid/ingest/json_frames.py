"""One frame, or an array of frames, in JSON. See docs/reference/mqtt.md."""

from functools import cache
from math import nan
from typing import Annotated, Any

import msgspec

from streamid.ingest.frames import RejectedError, Rejection
from streamid.ingest.json_text import require_shallow
from streamid.ingest.packed import PACKERS
from streamid.textual.times import unix_seconds

_MOST_BAD_FRAMES = 100
"""In one array. Beyond this it is not worth the time of picking out the good ones."""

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


class _IdleFrame(_Frame, gc=False):
    i: _Phasor = (0, 0)


class _IdleThreePhaseFrame(_ThreePhaseFrame, gc=False):
    i: tuple[_Phasor, _Phasor, _Phasor] = ((0, 0), (0, 0), (0, 0))


@cache
def _lateral_decoder(phases: str, no_load: bool) -> "_Decoder":
    """A list has the bus's own phases, or else three, of which those that it lacks may be null."""

    def placed(given: list[_Phasor | None], key: str) -> list[_Phasor]:
        by_phase = dict(zip("abc" if len(given) == 3 else phases, given, strict=False))
        if len(given) not in (3, len(phases)) or not all(by_phase[phase] for phase in phases):
            raise ValueError(f"Expected in `{key}` a phasor for each of the phases {phases}")
        return [by_phase.get(phase) or (0, 0) for phase in "abc"]

    class LateralFrame(msgspec.Struct, gc=False):
        t: float | str
        v: list[_Phasor | None]
        i: list[_Phasor | None] = []
        stat: _Status = 0

        def __post_init__(self) -> None:
            self.v = [*placed(self.v, "v")]
            self.i = [*placed([(0, 0)] * 3 if no_load else self.i, "i")]

        values = _ThreePhaseFrame.values

    return msgspec.json.Decoder(LateralFrame)


_Decoder = msgspec.json.Decoder[Any]
_FRAMES: dict[tuple[int, bool], _Decoder] = {
    (1, False): msgspec.json.Decoder(_Frame),
    (3, False): msgspec.json.Decoder(_ThreePhaseFrame),
    (1, True): msgspec.json.Decoder(_IdleFrame),
    (3, True): msgspec.json.Decoder(_IdleThreePhaseFrame),
}
"""By the phases, and by whether the bus has no load."""
_ARRAY = msgspec.json.Decoder(list[msgspec.Raw])


def decode(payload: bytes, phases: int, no_load: bool = False, lateral: str | None = None) -> bytes:
    """Packed records. A bad frame among good ones becomes one that is dropped, and counted, as invalid."""
    require_shallow(payload)
    decoder = _lateral_decoder(lateral, no_load) if lateral else _FRAMES[phases, no_load]
    try:
        if payload.lstrip().startswith(b"["):
            return _records(_ARRAY.decode(payload), phases, decoder)
        return _record(payload, phases, decoder)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise RejectedError(Rejection.BAD_JSON, str(error)) from None


def _records(texts: list[msgspec.Raw], phases: int, decoder: _Decoder) -> bytes:
    records, faults = [], []
    for text in texts:
        try:
            records.append(_record(text, phases, decoder))
        except RejectedError as fault:
            records.append(PACKERS[phases](nan, *[nan] * 4 * phases, 0))
            faults.append(fault)
            if len(faults) in (len(texts), _MOST_BAD_FRAMES):
                raise faults[0] from None
    return b"".join(records)


def _record(text: bytes | msgspec.Raw, phases: int, decoder: _Decoder) -> bytes:
    try:
        frame = decoder.decode(text)
    except msgspec.ValidationError as error:
        raise RejectedError(Rejection.BAD_FRAME, f"{error}, with feeder.phases = {phases}") from None
    try:
        time = unix_seconds(frame.t) if isinstance(frame.t, str) else frame.t
    except ValueError:
        detail = f"t = {frame.t!r:.40} is neither Unix seconds nor ISO 8601"
        raise RejectedError(Rejection.BAD_TIME, detail) from None
    return PACKERS[phases](time, *frame.values(), frame.stat)
