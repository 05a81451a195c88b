"""Turns readings into the messages that a head-end system would send: late, and in batches."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from streamid.ingest.meters.batch import Batch
from streamid.ingest.meters.readings import MeterReadings, columns_of

_MAX_READINGS = 6000
"""The most rows in one message, which keeps it under the payload limits of common brokers."""


class Delivery(NamedTuple):
    time: float
    """The time at which the message is sent, on the clock of the simulated data."""
    payload: bytes
    readings: int


def deliveries(meters: Mapping[str, MeterReadings], late_seconds: float) -> Iterator[Delivery]:
    """Yield the messages in turn. Each meter is read out every `late_seconds`, at its own time of day."""
    batch, rng = Batch.of(columns_of(meters)), np.random.default_rng(0)
    channels = [heading.rpartition(".")[::2] for heading in batch.headings]
    offsets = dict(zip(meters, rng.uniform(0, late_seconds, len(meters)).round(-2), strict=True))
    seconds, offset = np.array([(meters[name].seconds, offsets[name]) for name, _ in channels])[
        batch.channel
    ].T
    sent = batch.time + seconds
    if late_seconds:
        sent = np.ceil((sent - offset) / late_seconds) * late_seconds + offset
    order = np.argsort(sent, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(sent[order])) + 1):
        for part in np.array_split(group, -(-len(group) // _MAX_READINGS)):
            rows = defaultdict[tuple[str, float], dict[str, float]](dict)
            values = (column[part].tolist() for column in (batch.channel, batch.time, batch.value))
            for channel, time, value in zip(*values, strict=True):
                rows[channels[channel][0], time][channels[channel][1]] = value
            payload = msgspec.json.encode(
                [{"meter": name, "t": time, **row} for (name, time), row in rows.items()]
            )
            yield Delivery(float(sent[part[0]]), payload, len(part))
