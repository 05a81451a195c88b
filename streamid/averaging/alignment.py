"""The kernel that lines frames up across buses.

Time is cut into slots, one for each frame that a PMU should send. The open samples are a ring of
cells, each with a place for every slot and bus, so the order of arrival does not matter and a second
copy of a frame finds its place taken.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from streamid.arrays import Flags, Floats, Integers
from streamid.averaging.samples import DEAD_VOLTS
from streamid.compute.jit import kernel
from streamid.ingest.frames import LAST_TIME, SLOT_ROUNDING, UNTRUSTED

NEVER = -(2**62)
"""Earlier than any slot or sample."""

_DEAD_AMPERES = 0.5
_LARGEST_MAGNITUDE = 1e7
_LARGEST_ANGLE = 1e9


class Drop(IntEnum):
    """Why a decoded frame was not used."""

    INVALID = 0
    FLAGGED = 1
    DUPLICATE = 2
    LATE = 3
    AHEAD = 4
    INCOMPLETE = 5
    FROZEN = 6

    @property
    def label(self) -> str:
        return self.name.lower()


class Rules(NamedTuple):
    wait: int
    """Slots beyond a sample's end, for late frames."""
    patience: int
    """Slots of nothing but late frames, after which a bus is lagging."""
    quorum: int
    """Most of the buses."""
    earliest: int = NEVER
    """The samples before this one were closed by an earlier run."""


class Ring(NamedTuple):
    """The open samples. Sample number k, counted from 1970, lives in cell k % cells."""

    sample: Integers
    """[cells] The number of the sample in each cell, or NEVER."""
    polar: Floats
    """[cells, slots, buses, 4 phases]"""
    present: Flags
    """[cells, slots, buses]"""
    weight: Floats
    """[cells, slots] Frames to each value of the instant; 0 where no bus has reported."""
    clock: Integers
    """[buses] The slot that each bus has reached."""
    late_since: Integers
    """[buses] The slot from which all of a bus's frames have been late, or NEVER."""
    lagging: Flags
    """[buses] Whether that has lasted so long that its clock must have stepped back."""
    dropped: Integers
    """[len(Drop), buses]"""

    @classmethod
    def empty(cls, cells: int, slots: int, buses: int, phases: int) -> "Ring":
        return cls(
            sample=np.full(cells, NEVER),
            polar=np.zeros((cells, slots, buses, 4 * phases)),
            present=np.zeros((cells, slots, buses), dtype=np.bool_),
            weight=np.zeros((cells, slots)),
            clock=np.full(buses, NEVER),
            late_since=np.full(buses, NEVER),
            lagging=np.zeros(buses, dtype=np.bool_),
            dropped=np.zeros((len(Drop), buses), dtype=np.int64),
        )


@kernel
def find_slots(
    time: Floats,
    bus: Integers,
    polar: Floats,
    status: Integers,
    rate: float,
    has_laterals: bool,
    dropped: Integers,
) -> Integers:
    """The slot of each frame; NEVER, and counted in `dropped`, for one that cannot be trusted.

    A voltage of zero is a device's fault, unless the whole frame reads next to nothing as at a dead bus, or
    the feeder `has_laterals` that lack a phase.
    """
    slot = np.full(len(time), NEVER)
    for k in range(len(time)):
        # NaN fails each comparison. Noise can take a current's magnitude below zero.
        valid = 0 <= time[k] < LAST_TIME
        is_positive = is_dead = True
        for first in range(0, polar.shape[1], 4):
            is_positive &= polar[k, first] > 0
            is_dead &= abs(polar[k, first]) < DEAD_VOLTS and abs(polar[k, first + 2]) < _DEAD_AMPERES
            valid &= (
                abs(polar[k, first]) < _LARGEST_MAGNITUDE
                and abs(polar[k, first + 2]) < _LARGEST_MAGNITUDE
                and abs(polar[k, first + 1]) < _LARGEST_ANGLE
                and abs(polar[k, first + 3]) < _LARGEST_ANGLE
            )
        if status[k] & UNTRUSTED:
            dropped[Drop.FLAGGED.value, bus[k]] += 1
        elif not (valid and (is_positive or is_dead or has_laterals)):
            dropped[Drop.INVALID.value, bus[k]] += 1
        else:
            slot[k] = int(time[k] * rate + SLOT_ROUNDING)
    return slot


@kernel
def line_up(
    ring: Ring,
    slot: Integers,
    bus: Integers,
    polar: Floats,
    weight: Floats,
    position: int,
    first_open: int,
    rules: Rules,
) -> int:
    """Place frames from `position` on, until most buses are past the first open sample, or are lagging.

    Returns the position of the first frame not placed. Stopping there, and not at the end of the
    array, keeps the outcome independent of how the frames were gathered into arrays.
    """
    (cells, slots), (wait, patience, quorum, earliest) = ring.weight.shape, rules
    due = (first_open + 1) * slots + wait if first_open != NEVER else 0
    horizon = (first_open + cells) * slots if first_open != NEVER else -NEVER
    past, lagging = int(np.sum(ring.clock >= due)), int(np.sum(ring.lagging))

    while position < len(slot) and lagging < quorum:
        # Frames of one instant move their clocks together, so that a table can leap a gap whole.
        now = slot[position]
        stop = position
        while stop < len(slot) and slot[stop] in (now, NEVER):
            clock = ring.clock[bus[stop]]
            # A clock beyond the horizon may have been a glitch: the next frame overrules it.
            if slot[stop] != NEVER and (now > clock or clock >= horizon):
                past += int(now >= due) - int(clock >= due)
                ring.clock[bus[stop]] = now
            stop += 1
        if past >= quorum:
            break

        sample, place = divmod(now, slots)
        cell = sample % cells
        for k in range(position, stop):
            if slot[k] == NEVER:
                continue
            late, since = sample < max(first_open, earliest), ring.late_since[bus[k]]
            if late or since != NEVER:
                since = NEVER if not late else now if since == NEVER else min(since, now)
                lags = late and now - since >= patience
                lagging += int(lags) - int(ring.lagging[bus[k]])
                ring.late_since[bus[k]], ring.lagging[bus[k]] = since, lags
            if late:
                ring.dropped[Drop.LATE.value, bus[k]] += 1
                continue
            if now >= horizon:
                ring.dropped[Drop.AHEAD.value, bus[k]] += 1
                continue
            if ring.sample[cell] != sample:
                _take_cell(ring, cell, sample)
            if ring.present[cell, place, bus[k]]:
                ring.dropped[Drop.DUPLICATE.value, bus[k]] += 1
                continue
            ring.present[cell, place, bus[k]] = True
            ring.weight[cell, place] = weight[k]
            for value in range(polar.shape[1]):
                ring.polar[cell, place, bus[k], value] = polar[k, value]
        position = stop
    return position


@kernel
def _take_cell(ring: Ring, cell: int, sample: int) -> None:
    """Clear a cell for a sample. Only frames from before the buses agreed on a time can be in the way."""
    cause = Drop.AHEAD.value if ring.sample[cell] > sample else Drop.LATE.value
    for place in range(ring.weight.shape[1]):
        if ring.weight[cell, place] > 0:
            for bus in range(ring.present.shape[2]):
                if ring.sample[cell] != NEVER and ring.present[cell, place, bus]:
                    ring.dropped[cause, bus] += 1
                ring.present[cell, place, bus] = False
            ring.weight[cell, place] = 0
    ring.sample[cell] = sample
