"""The kernels that close samples. A recording of means closes one with each row, so the loop is here too."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.alignment import NEVER, Drop, Ring, Rules, line_up
from streamid.averaging.means import Coverage, average, bridge_gaps, drop_frozen, drop_minority, steady_clocks
from streamid.averaging.polar import PolarNoise
from streamid.compute.jit import inlined, kernel

_LEAST_ATTENDANCE = 0.25
"""Of the frames that most buses have in a sample."""
_LEAST_INSTANTS = 0.2
"""Of the most frames that any bus has in it."""


class Closer(NamedTuple):
    """How samples are made, and what is carried from one to the next."""

    quorum: int
    longest_gap: int
    """Slots."""
    own_clocks: Flags
    """[buses]"""
    noise: PolarNoise
    last_values: Floats
    """[buses, 4 phases] Of each one's last frame."""
    absences: Integers
    """[buses] Samples in which the bus has no part, for want of frames."""
    missing: Integers
    """[1] Frames that the closed samples should have had, and that did not come whole and in time."""


class Closed(NamedTuple):
    """Room for samples. Each array has one row for each, and the rest of its shape as in `Samples`."""

    number: Integers
    """Counted from 1970."""
    frames: Floats
    measured: Floats
    used: Integers
    """[samples, buses] Frames that have entered the mean."""
    phasor: Complexes
    covariance: Floats

    @classmethod
    def empty(cls, samples: int, buses: int, phases: int) -> "Closed":
        return cls(
            number=np.empty(samples, dtype=np.int64),
            frames=np.empty(samples),
            measured=np.empty((samples, buses)),
            used=np.empty((samples, buses), dtype=np.int64),
            phasor=np.empty((samples, 2 * phases, buses), dtype=np.complex128),
            covariance=np.empty((samples, 2 * phases, buses, 2, 3)),
        )


@kernel
def advance(
    ring: Ring,
    frames: tuple[Integers, Integers, Floats, Floats],
    position: int,
    first_open: int,
    rules: Rules,
    closer: Closer,
    out: Closed,
) -> tuple[int, int, int]:
    """Place frames and close samples, until the frames end, `out` may fill up, or most buses are lagging.

    `frames` are their slots, buses, values and weights. The samples before `first_open` close first. Returns
    the new `position` and `first_open`, and how many samples are in `out`.
    """
    (slot, bus, polar, weight), (cells, slots), count = frames, ring.weight.shape, 0
    while True:
        count = _close_before(ring, first_open, closer, out, count)
        if count + cells > len(out.number):
            break
        position = line_up(ring, slot, bus, polar, weight, position, first_open, rules)
        if position == len(slot) or np.sum(ring.lagging) >= rules.quorum:
            break
        is_first = first_open == NEVER
        first_open = max((_of_most(ring.clock, rules.quorum) - rules.wait) // slots, rules.earliest)
        # Until most buses had reported, there was no telling that a frame was far behind.
        for cell in range(cells * is_first):
            if NEVER < ring.sample[cell] < first_open - cells:
                _discard(ring, cell, Drop.LATE.value)
    return position, first_open, count


@inlined
def _close_before(ring: Ring, first_open: int, closer: Closer, out: Closed, count: int) -> int:
    """Oldest first, into `out` from row `count` on. Returns the new count."""
    while True:
        oldest, cell = first_open, -1
        for own in range(len(ring.sample)):
            if NEVER < ring.sample[own] < oldest:
                oldest, cell = ring.sample[own], own
        if cell < 0:
            break
        count += _close(ring, cell, closer, out, count)
    # Until most buses had reported, there was no telling that a frame was far ahead.
    for cell in range(len(ring.sample)):
        if NEVER < first_open <= ring.sample[cell] - len(ring.sample):
            _discard(ring, cell, Drop.AHEAD.value)
    return count


@inlined
def _discard(ring: Ring, cell: int, cause: int) -> None:
    _count(ring, cause, _frames_by_bus(ring.present[cell]))
    ring.sample[cell] = NEVER


@inlined
def _close(ring: Ring, cell: int, closer: Closer, out: Closed, row: int) -> int:
    """Returns 1 if it has made a sample, and else 0."""
    out.number[row], ring.sample[cell] = ring.sample[cell], NEVER
    # A recording of means fills one slot of thousands.
    filled, (_, slots, buses) = np.flatnonzero(ring.weight[cell]), ring.present.shape
    first, stop = filled[0], filled[-1] + 1
    polar, present, weight = (
        ring.polar[cell][first:stop],
        ring.present[cell][first:stop],
        ring.weight[cell][first:stop],
    )
    came = 0.0
    for slot in range(len(weight)):
        came += weight[slot] * np.sum(present[slot])
    closer.missing[0] += max(slots * buses - round(came), 0)
    _count(ring, Drop.FROZEN.value, drop_frozen(polar, present, closer.last_values))
    dead, live = drop_minority(polar, present)
    _count(ring, Drop.INVALID.value, dead)
    _count(ring, Drop.INCOMPLETE.value, live)
    coverage = _cover(polar, present, weight, closer, slots)
    _count(ring, Drop.INCOMPLETE.value, coverage.unused)
    for bus in range(buses):
        closer.absences[bus] += coverage.used[bus] == 0
    if not len(coverage.instants):
        return 0
    steady_clocks(polar, coverage, closer.own_clocks)
    phasor, covariance = average(polar, weight, coverage, closer.noise)
    out.frames[row] = 0
    for slot in coverage.instants:
        out.frames[row] += weight[slot]
    _copy(coverage.measured, out.measured[row])
    _copy(coverage.used, out.used[row])
    _copy(phasor, out.phasor[row])
    _copy(covariance, out.covariance[row])
    return 1


@inlined
def _cover(polar: Floats, present: Flags, weight: Floats, closer: Closer, slots: int) -> Coverage:
    """Longer gaps are bridged only where short ones leave too few instants, as at low frame rates."""
    frames = _frames_by_bus(present)
    attending = frames > _LEAST_ATTENDANCE * _of_most(frames, closer.quorum)
    if np.sum(attending) < closer.quorum:
        nothing = np.zeros(len(frames))
        return Coverage(np.zeros(0, np.int64), np.zeros(len(frames), np.int64), frames, nothing, nothing)
    longest = closer.longest_gap
    while True:
        coverage = bridge_gaps(polar, present, weight, attending, longest)
        if len(coverage.instants) >= _LEAST_INSTANTS * frames.max() or longest >= slots:
            return coverage
        longest = 2 * longest + 1


@inlined
def _frames_by_bus(present: Flags) -> Integers:
    frames = np.zeros(present.shape[1], dtype=np.int64)
    for slot in range(len(present)):
        for bus in range(len(frames)):
            frames[bus] += present[slot, bus]
    return frames


@inlined
def _of_most(values: Integers, quorum: int) -> int:
    """The largest value that so many of them reach. Most are alike, so it seldom takes many passes."""
    best = -NEVER
    while True:
        reached, below = 0, NEVER
        for value in values:
            reached += value >= best
            below = max(below, value if value < best else NEVER)
        if reached >= quorum:
            return best
        best = below


@inlined
def _count(ring: Ring, cause: int, frames: Integers) -> None:
    for bus in range(len(frames)):
        ring.dropped[cause, bus] += frames[bus]


@inlined
def _copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    """An assignment of arrays would take seconds to compile, for its message about shapes."""
    flat, into = source.reshape(-1), target.reshape(-1)
    for k in range(len(flat)):
        into[k] = flat[k]
