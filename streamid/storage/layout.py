"""Samples as rows of the state file, and back again under a configuration that may have changed."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from streamid.averaging.samples import ANGLE, CURRENT, Samples
from streamid.config.schema import Config
from streamid.config.sensors import Channels


class Row(NamedTuple):
    start: float
    stop: float
    frames: float
    layout: int
    checksum: int
    means: bytes

    def is_whole(self, description: object) -> bool:
        """SQLite checks the structure of its file, and not the values in it."""
        try:
            return self.checksum == _checksum(self.start, self.stop, self.frames, self.means, description)
        except (TypeError, struct.error):
            return False


def _checksum(start: float, stop: float, frames: float, means: bytes, description: object) -> int:
    return zlib.crc32(means, zlib.crc32(struct.pack("<3d", start, stop, frames) + str(description).encode()))


class Layout(msgspec.Struct, frozen=True):
    """All that the values of a sample depend on, in the configuration."""

    buses: list[str]
    phases: int
    current_sign: list[float]
    angle_sigma: list[list[float]]
    """[2, buses]"""

    @classmethod
    def of(cls, config: Config) -> "Layout":
        channels = Channels.of(config)
        sign, sigma = channels.sign[CURRENT].tolist(), channels.angle_sigma.tolist()
        return cls(list(config.bus_names), config.feeder.phases, sign, sigma)

    @classmethod
    def described(cls, description: str) -> "Layout":
        return msgspec.json.decode(description, type=cls)

    @property
    def description(self) -> str:
        return msgspec.json.encode(self).decode()

    def rows(self, samples: Samples, layout: int) -> Iterator[Row]:
        """`layout` is its id in the file."""
        description, records = self.description, np.zeros(len(samples), self._record)
        records["count"], records["phasor"] = samples.count, samples.phasor
        records["covariance"] = samples.covariance
        for (start, stop), frames, record in zip(
            samples.span.tolist(), samples.frames.tolist(), records, strict=True
        ):
            means = record.tobytes()
            yield Row(start, stop, frames, layout, _checksum(start, stop, frames, means, description), means)

    def samples(self, rows: Sequence[Row], present: "Layout") -> Samples | None:
        """As if they had been made under the present layout. None if they do not apply to it."""
        place = {name: bus for bus, name in enumerate(self.buses)}
        shared = [(bus, place[name]) for bus, name in enumerate(present.buses) if name in place]
        if self.phases != present.phases or 2 * len(shared) < max(len(present.buses), 1):
            return None
        new, old = np.array(shared).T
        records, times = (
            np.frombuffer(b"".join(row.means for row in rows), self._record),
            np.array([row[:3] for row in rows]),
        )
        samples = Samples(
            times[:, :2], times[:, 2], records["count"], records["phasor"], records["covariance"]
        )
        samples = samples.among(old).spread(new, len(present.buses))

        samples.phasor[:, CURRENT::2, new] *= np.take(present.current_sign, new) * np.take(
            self.current_sign, old
        )
        sigma = np.take(present.angle_sigma, new, axis=1) / np.take(self.angle_sigma, old, axis=1)
        samples.covariance[..., ANGLE, :][:, :, new] *= np.tile(sigma**2, (self.phases, 1))[..., None]
        return samples

    @property
    def _record(self) -> np.dtype[np.void]:
        shape = 2 * self.phases, len(self.buses)
        return np.dtype(
            [("count", "<i4", shape[1:]), ("phasor", "<c16", shape), ("covariance", "<f4", (*shape, 2, 3))]
        )
