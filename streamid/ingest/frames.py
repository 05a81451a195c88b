"""Frames: what every format is decoded to."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import StrEnum

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers

LAST_TIME = 2.0**33
"""The year 2242. A later time is in some other unit than seconds."""
UNLOCKED = 0x2000
UNTRUSTED = 0xC200 | UNLOCKED
"""In a C37.118 status word: a data error (bits 15 and 14), the clock unlocked (13), or modified data (9)."""
TIME_QUALITY, WORSE_THAN_A_MICROSECOND = 0x01C0, 0x00C0
"""Its bits 8 to 6, and the least value of them that admits to that."""
SLOT_ROUNDING = 0.49
"""Added to a time, in frames, before it is cut to its slot. Not 0.5, so that a device that stamps mid-slot
always rounds the same way."""


def is_count(weight: Floats) -> Flags:
    return np.asarray((weight >= 1) & (weight < 1e9) & (weight == weight.round()))


def columns_of(phases: str) -> Flags:
    """[12] Those of a frame's values that belong to these phases."""
    return np.repeat([phase in phases for phase in "abc"], 4)


def in_three_phases(polar: Floats, phases: str) -> Floats:
    """A lateral's values [..., 4 phases] in their places among 12, with zeros between."""
    wide = np.zeros((*polar.shape[:-1], 12))
    wide[..., columns_of(phases)] = polar
    return wide


@dataclass(frozen=True)
class Frames:
    """Frames of any buses, in the order of their arrival. Values are as sent, and not yet checked."""

    time: Floats
    """[frames] Unix seconds."""
    bus: Integers
    """[frames] Index among the configured buses."""
    polar: Floats
    """[frames, 4 phases] Volts, radians, amperes and radians of each phase in turn. Those of a phase that the
    bus lacks mean nothing."""
    status: Integers
    """[frames] The C37.118 status word."""
    weight: Floats
    """[frames] 1, or the number of frames of which this one is the mean."""

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | Integers | Flags) -> "Frames":
        return Frames(*(getattr(self, field.name)[rows] for field in fields(self)))

    def with_clocks_excused(self, is_own: Flags) -> "Frames":
        """Return the frames without the mark of an unlocked clock, for the buses that keep their own time."""
        if not (is_own.any() and self.status.any()):
            return self
        return replace(self, status=np.where(is_own[self.bus], self.status & ~UNLOCKED, self.status))

    @classmethod
    def concatenate(cls, parts: Sequence["Frames"]) -> "Frames":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True)
class Rows:
    """Frames as a table has them: all buses, instant by instant."""

    time: Floats
    """[rows] Unix seconds."""
    polar: Floats
    """[rows, buses, 4 phases] As in `Frames`; NaN is a missing value."""
    weight: Floats
    """[rows] As in `Frames`."""

    @classmethod
    def of_phasors(cls, time: Floats, voltage: Complexes, current: Complexes, weight: Floats) -> "Rows":
        """From phasors [rows, buses] or [rows, buses, phases]."""
        polar = np.stack([np.abs(voltage), np.angle(voltage), np.abs(current), np.angle(current)], axis=-1)
        return cls(time, polar.reshape(*voltage.shape[:2], -1), weight)

    def __getitem__(self, rows: slice | Integers) -> "Rows":
        return Rows(self.time[rows], self.polar[rows], self.weight[rows])

    def frames(self) -> Frames:
        rows, buses, width = self.polar.shape
        return Frames(
            time=np.repeat(self.time, buses),
            bus=np.tile(np.arange(buses), rows),
            polar=np.require(self.polar, requirements=["C", "W"]).reshape(-1, width),
            status=np.zeros(rows * buses, dtype=np.int64),
            weight=np.repeat(self.weight, buses),
        )


class Rejection(StrEnum):
    """Why a message gave no frame."""

    UNKNOWN_BUS = "unknown_bus"
    OVERSIZE = "oversize"
    EMPTY = "empty"
    BAD_JSON = "bad_json"
    BAD_FRAME = "bad_frame"
    BAD_TIME = "bad_time"
    BAD_BATCH = "bad_batch"


class RejectedError(Exception):
    def __init__(self, cause: Rejection, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause
