"""The frames of IEEE C37.118.2, and of its edition of 2005. All numbers are big-endian.

A frame is SYNC (0xAA, then its type and version), FRAMESIZE, IDCODE, SOC, FRACSEC, a body and a CRC-CCITT.
A data frame can be read only with the CFG-2 frame that describes it.
"""

import cmath
import re
import struct
from binascii import crc_hqx
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from functools import cached_property
from itertools import accumulate
from math import inf, nan
from typing import NamedTuple

from streamid.ingest.frames import UNLOCKED
from streamid.textual.text import printable

DATA, CFG_2, COMMAND = 0, 3, 4
CHANGING = 0x0400
"""In a status word, for a minute before a change of configuration; or after it, by the edition of 2005."""
_STAMPED_ON_ARRIVAL = 0x1000
_WORSE_THAN_A_MICROSECOND, _CLOCK_FAULT = 5, 15
_POLAR, _FLOAT_PHASORS, _FLOAT_ANALOGS, _FLOAT_FREQUENCY = 1, 2, 4, 8
_ABSENT = -0x8000
_HEADER = struct.Struct(">BBHHII")
_START = re.compile(
    rb"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]|\xaa[\x03\x13\x23\x33\x43\x53\x83\x93\xa3\xb3\xc3\xd3\xe3\xf3]"
)
_EDITION_2024 = 3
"""Its frames have the same size and checksum, and other bodies."""
_SMALLEST = _HEADER.size + 2


class Command(IntEnum):
    OFF = 1
    ON = 2
    SEND_CFG_2 = 5


class Loss(StrEnum):
    """Why a frame gave nothing."""

    BAD_CHECKSUM = "bad_checksum"
    MALFORMED = "malformed"
    OTHER_STREAM = "other_stream"
    NO_CONFIGURATION = "no_configuration"
    EDITION_2024 = "edition_2024"


ADVICE = {Loss.EDITION_2024: "; set the device to version 2 of the frames, which is that of C37.118.2-2011"}


class Frame(NamedTuple):
    kind: int
    stream: int
    """The IDCODE."""
    second: int
    fraction: int
    """With the time's quality in its highest byte."""
    body: bytes


def command(stream: int, order: Command, now: float) -> bytes:
    frame = _HEADER.pack(0xAA, COMMAND << 4 | 1, _SMALLEST + 2, stream, int(now), 0) + order.to_bytes(2)
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


class Splitter:
    """Cuts bytes into frames, wherever the packets were cut, and finds its way again after damage."""

    def __init__(self, losses: Counter[Loss]) -> None:
        self._losses, self._rest, self._is_astray = losses, b"", False

    def split(self, received: bytes) -> Iterator[Frame]:
        data, done, unfinished = self._rest + received, 0, None
        search = 0
        # A damaged size may promise 65 kB, so a whole frame beyond an unfinished one overrules it.
        while start := _START.search(data, search):
            at, search = start.start(), start.start() + 1
            end = at + int.from_bytes(data[at + 2 : at + 4])
            if max(end, at + 4) > len(data):
                unfinished = at if unfinished is None else unfinished
            elif end - at >= _SMALLEST and not crc_hqx(data[at:end], 0xFFFF):
                self._pass_over(at - done)
                done, search, unfinished, self._is_astray = end, end, None, False
                _, kind, _, *fields = _HEADER.unpack_from(data, at)
                if kind & 0xF == _EDITION_2024:
                    self._losses[Loss.EDITION_2024] += 1
                else:
                    yield Frame._make([kind >> 4, *fields, data[at + _HEADER.size : end - 2]])
        keep = max(len(data) - data.endswith(b"\xaa"), done) if unfinished is None else unfinished
        self._pass_over(keep - done)
        self._rest = data[keep:]

    def _pass_over(self, count: int) -> None:
        """Damage in one stretch counts once, since there is no telling how many frames it held."""
        if count and not self._is_astray:
            self._losses[Loss.BAD_CHECKSUM] += 1
            self._is_astray = True


class Channel(NamedTuple):
    name: str
    is_current: bool
    step: float
    """Volts or amperes to a bit, where phasors are integers."""


@dataclass(frozen=True)
class Station:
    """One PMU. A concentrator's frames hold several."""

    name: str
    id: int
    format: int
    channels: tuple[Channel, ...]
    analogs: int
    digitals: int
    hertz: int

    @property
    def notation(self) -> str:
        size = "float" if self.format & _FLOAT_PHASORS else "integer"
        return f"{size}, {'polar' if self.format & _POLAR else 'rectangular'}"

    @cached_property
    def layout(self) -> struct.Struct:
        phasor = "ff" if self.format & _FLOAT_PHASORS else "Hh" if self.format & _POLAR else "hh"
        frequency, analog = (4 if self.format & flag else 2 for flag in (_FLOAT_FREQUENCY, _FLOAT_ANALOGS))
        others = 2 * frequency + analog * self.analogs + 2 * self.digitals
        return struct.Struct(f">H{phasor * len(self.channels)}{others}x")

    def phasor(self, first: float, second: float, channel: Channel) -> complex:
        """NaN where the device says that it has no value."""
        if not self.format & _FLOAT_PHASORS:
            if _ABSENT in (first, second):
                return complex(nan, nan)
            first, second = first * channel.step, second * (1e-4 if self.format & _POLAR else channel.step)
        if not self.format & _POLAR:
            return complex(first, second)
        return cmath.rect(first, second) if abs(second) < inf else complex(nan, nan) if first else 0j


class Measurement(NamedTuple):
    status: int
    phasors: list[complex]
    """RMS volts and amperes."""


class Data(NamedTuple):
    time: float
    stations: list[Measurement]

    @property
    def changing(self) -> tuple[bool, ...]:
        """That bit of each station."""
        return tuple(bool(station.status & CHANGING) for station in self.stations)


@dataclass(frozen=True)
class Configuration:
    stream: int
    time_base: int
    stations: tuple[Station, ...]
    rate: float
    """Frames in a second."""

    @classmethod
    def of(cls, frame: Frame) -> "Configuration":
        """Raises ValueError."""
        body, stations = frame.body, []
        try:
            (time_base, count), at = struct.unpack_from(">IH", body), 6
            for _ in range(count):
                station, at = _station(body, at)
                stations.append(station)
            (rate,) = struct.unpack(">h", body[at:])
        except struct.error:
            raise ValueError("the CFG-2 frame is not as long as its own counts say") from None
        if not (time_base & 0xFFFFFF and rate):
            raise ValueError("the CFG-2 frame has a time base or a rate of zero")
        return cls(frame.stream, time_base & 0xFFFFFF, tuple(stations), rate if rate > 0 else -1 / rate)

    @cached_property
    def size(self) -> int:
        """Of a data frame's body."""
        return sum(station.layout.size for station in self.stations)

    def changing(self, frame: Frame) -> tuple[bool, ...]:
        """That bit of each station, in a data frame of the right size."""
        starts = accumulate((station.layout.size for station in self.stations[:-1]), initial=0)
        return tuple(bool(int.from_bytes(frame.body[at : at + 2]) & CHANGING) for at in starts)

    def data(self, frame: Frame) -> Data:
        """Raises ValueError. A time that is not to be trusted is marked in the status words, as unlocked."""
        quality, count = frame.fraction >> 24 & 0xF, frame.fraction & 0xFFFFFF
        if len(frame.body) != self.size or count >= self.time_base:
            raise ValueError("the data frame does not fit its configuration")
        # A concentrator gives the quality of its own clock, which stamps nothing.
        is_off = quality >= (_WORSE_THAN_A_MICROSECOND if len(self.stations) == 1 else _CLOCK_FAULT)
        measurements, at = [], 0
        for station in self.stations:
            status, *values = station.layout.unpack_from(frame.body, at)
            status |= UNLOCKED * bool(is_off or status & _STAMPED_ON_ARRIVAL)
            phasors = list(map(station.phasor, values[0::2], values[1::2], station.channels))
            measurements.append(Measurement(status, phasors))
            at += station.layout.size
        return Data(frame.second + count / self.time_base, measurements)

    @cached_property
    def places(self) -> dict[str, tuple[int, int]]:
        """The station and channel that each name stands for. A name that two would share is left out."""
        found: dict[str, list[tuple[int, int]]] = {}
        for s, station in enumerate(self.stations):
            for c, (name, _, _) in enumerate(station.channels):
                names = [f"{station.name}/{name}", f"{station.id}/{name}", name] if name else []
                for alias in dict.fromkeys([*names, f"{station.id}/#{c + 1}"]):
                    found.setdefault(alias, []).append((s, c))
        return {name: places[0] for name, places in found.items() if len(places) == 1}

    @cached_property
    def names(self) -> dict[tuple[int, int], str]:
        """The plainest name of each channel."""
        return {place: name for name, place in reversed(self.places.items())}


def _station(body: bytes, at: int) -> tuple[Station, int]:
    name, number, form, phasors, analogs, digitals = struct.unpack_from(">16s5H", body, at)
    others = 16 * (analogs + 16 * digitals), 4 * (analogs + digitals)
    rest = struct.Struct(f">{'16s' * phasors}{others[0]}x{phasors}I{others[1]}xH2x")
    *values, nominal = rest.unpack_from(body, at + 26)
    channels = tuple(
        Channel(_text(text), unit >> 24 == 1, (unit & 0xFFFFFF) * 1e-5)
        for text, unit in zip(values[:phasors], values[phasors:], strict=True)
    )
    station = Station(_text(name), number, form, channels, analogs, digitals, 50 if nominal & 1 else 60)
    return station, at + 26 + rest.size


def _text(padded: bytes) -> str:
    text = padded.partition(b"\0")[0].strip()
    try:
        return printable(text.decode())
    except UnicodeError:
        return printable(text.decode("latin-1"))
