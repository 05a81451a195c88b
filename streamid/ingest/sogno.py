"""SOGNO's JSON: named readings of one device at one instant. See docs/reference/inputs.md."""

from math import nan

import msgspec

from streamid.ingest.assembly import Instant, Wanted
from streamid.ingest.json_text import checked_time, one_or_more

PARTS = {"voltage": ("voltmagnitude", "voltangle"), "current": ("currmagnitude", "currangle")}


class _Reading(msgspec.Struct, gc=False):
    component: str | int
    measurand: str
    data: float | None
    phase: str | None = None
    """A frequency may have none."""


class _Message(msgspec.Struct, gc=False):
    timestamp: str | float
    readings: list[_Reading]
    device: str | int = ""


_DECODER: msgspec.json.Decoder[_Message | list[_Message]] = msgspec.json.Decoder(_Message | list[_Message])


def decode(payload: bytes, wanted: Wanted) -> list[Instant]:
    """A source takes the messages of the device with its id, or else all."""
    instants = []
    for message in one_or_more(payload, _DECODER):
        time, ids = checked_time(message.timestamp), ("", str(message.device))
        readings = [
            ((f"{r.component}/{r.phase}", r.measurand.lower()), nan if r.data is None else r.data)
            for r in message.readings
        ]
        instants += [Instant(source, time, readings) for source in wanted if source.id in ids]
    return instants
