"""VILLASnode's JSON: samples whose channels are known by their position. See docs/reference/inputs.md."""

from math import nan
from typing import Annotated

import msgspec

from streamid.ingest.assembly import Instant, Wanted
from streamid.ingest.frames import RejectedError, Rejection
from streamid.ingest.json_text import checked_time, one_or_more

_Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class _Complex(msgspec.Struct, gc=False):
    real: float | None
    imag: float | None


class _Stamps(msgspec.Struct, gc=False):
    origin: tuple[_Count, _Count]
    """Seconds and nanoseconds."""


class _Sample(msgspec.Struct, gc=False):
    ts: _Stamps
    data: list[float | bool | _Complex | None]


_DECODER: msgspec.json.Decoder[_Sample | list[_Sample]] = msgspec.json.Decoder(_Sample | list[_Sample])


def decode(payload: bytes, wanted: Wanted) -> list[Instant]:
    instants = []
    for sample in one_or_more(payload, _DECODER):
        time = checked_time(sample.ts.origin[0] + sample.ts.origin[1] / 1e9)
        for source, channels in wanted.items():
            instants.append(
                Instant(source, time, [(channel, _value(sample, *channel)) for channel in channels])
            )
    return instants


def _value(sample: _Sample, position: str, part: str) -> float:
    if int(position) >= len(sample.data):
        detail = f"position {position} is mapped, but there are {len(sample.data)} values, counted from 0"
        raise RejectedError(Rejection.BAD_FRAME, detail)
    given = sample.data[int(position)]
    if given is not None and not isinstance(given, _Complex if part else float):
        detail = f"position {position} is mapped as {'a phasor' if part else 'a number'}, and is none"
        raise RejectedError(Rejection.BAD_FRAME, detail)
    value = getattr(given, part, None) if part else given
    return value if isinstance(value, float) else nan
