"""A batch of readings of any meters without angles, as the daemon receives, keeps and stores them."""

import sys
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamid.arrays import Flags, Floats, Integers
from streamid.ingest.meters.readings import Column

_STORED_TYPES = "<i4", "<f8", "<f8"


@dataclass(frozen=True, eq=False)
class Batch:
    """Readings in the order of their arrival. Each is one value of one quantity of one meter."""

    headings: tuple[str, ...]
    """The meter and the quantity of each channel, as in "home1.v_mag"."""
    channel: NDArray[np.int32]
    """[readings] The place of each reading's channel among the headings."""
    time: Floats
    """[readings] The start of each reading's interval, in Unix seconds."""
    value: Floats
    """[readings] In volts, watts or vars."""

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Integers | Flags) -> "Batch":
        used, channel = np.unique(self.channel[rows], return_inverse=True)
        headings = tuple(self.headings[k] for k in used.tolist())
        return Batch(headings, channel.astype(np.int32), self.time[rows], self.value[rows])

    @classmethod
    def of(cls, columns: Iterable[Column]) -> "Batch":
        return cls.concatenate(
            [
                cls((sys.intern(f"{meter}.{quantity}"),), np.zeros(len(time), np.int32), time, value)
                for meter, quantity, time, value in columns
            ]
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Batch"]) -> "Batch":
        places = dict[str, int]()
        channels = [
            np.array([places.setdefault(heading, len(places)) for heading in part.headings], np.int32)[
                part.channel
            ]
            for part in parts
        ]
        return cls(
            tuple(places),
            np.concatenate([np.zeros(0, np.int32), *channels]),
            np.concatenate([np.zeros(0), *(part.time for part in parts)]),
            np.concatenate([np.zeros(0), *(part.value for part in parts)]),
        )

    def without_repeats(self) -> "Batch":
        """Return the readings by channel and time. Of those that share both, the last to arrive is kept."""
        order = np.lexsort((self.time, self.channel))
        is_last = np.ones(len(order), dtype=np.bool_)
        is_last[:-1] = (np.diff(self.channel[order]) != 0) | (np.diff(self.time[order]) != 0)
        return self[order[is_last]]

    def columns(self) -> Iterator[Column]:
        """Yield the readings of each channel, with no time twice."""
        batch = self.without_repeats()
        bounds = np.searchsorted(batch.channel, np.arange(len(batch.headings) + 1)).tolist()
        for heading, start, stop in zip(batch.headings, bounds, bounds[1:], strict=False):
            meter, _, quantity = heading.rpartition(".")
            yield Column(meter, quantity, batch.time[start:stop], batch.value[start:stop])

    def encoded(self) -> bytes:
        """Return the batch as the state file holds it. The compression includes a checksum."""
        arrays = zip((self.channel, self.time, self.value), _STORED_TYPES, strict=True)
        parts = self.headings, *(np.asarray(array, kind).tobytes() for array, kind in arrays)
        return zlib.compress(msgspec.msgpack.encode(parts), 1)

    @classmethod
    def decoded(cls, stored: bytes) -> "Batch":
        """Return the batch that `encoded` gave these bytes for. Raises zlib.error if they are damaged."""
        headings, *arrays = msgspec.msgpack.decode(zlib.decompress(stored))
        channel, time, value = map(np.frombuffer, arrays, _STORED_TYPES)
        return cls(tuple(map(sys.intern, headings)), channel.astype(np.int32), time, value)
