"""Frames in, samples out: decides when a sample closes, and accounts for every frame."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamid.arrays import Flags, Floats, Integers
from streamid.averaging.alignment import NEVER, Drop, Ring, Rules, find_slots, line_up
from streamid.averaging.means import Coverage, average, bridge_gaps, drop_frozen, steady_clocks
from streamid.averaging.polar import polar_noise
from streamid.averaging.samples import Samples
from streamid.config.schema import Bus, Config
from streamid.config.sensors import Channels
from streamid.ingest.frames import Frames, Rows, columns_of

LONGEST_GAP_SECONDS = 0.25
"""Loads change little over a gap this short, so it is bridged."""
_LEAST_ATTENDANCE = 0.25
"""Of the frames that most buses have in a sample."""
_LEAST_INSTANTS = 0.2
"""Of the most frames that any bus has in it."""
LEAD_SECONDS = 300
"""How far, beyond the wait, a bus may run ahead of most others."""
_STEPPED_SECONDS = 120
"""Where most buses send only late frames for this long, beyond the wait, their clocks have stepped back."""


class Averager:
    """A sample closes when most buses have reported past its end by the configured wait.

    At all times, `received` + `restored` = `used` + `pending` + the sum of `dropped`.
    """

    def __init__(self, config: Config, is_repeat: Callable[[Samples], bool] = lambda sample: False) -> None:
        """`is_repeat` knows a sample that has been made before, from frames that were then sent again."""
        self._is_repeat = is_repeat
        channels = Channels.of(config)
        window = config.window
        self._buses, self._phases = len(config.buses), config.feeder.phases
        self._rate = float(config.frame_rate)
        self._seconds = window.average_seconds
        self._slots = round(window.average_seconds * self._rate)
        self._longest_gap = int(LONGEST_GAP_SECONDS * self._rate)
        self._quorum = self._buses // 2 + 1
        wait = math.ceil(window.wait_seconds * self._rate)
        self._rules = Rules(wait, wait + math.ceil(_STEPPED_SECONDS * self._rate), self._quorum)
        self._sign = np.tile(channels.sign, (self._phases, 1))
        self._unused, self._has_laterals = unused_values(config), config.has_laterals
        self._own_clocks = np.array([bus.angles == "own" for bus in config.buses])
        self._noise = polar_noise(channels.angle_sigma)
        cells = math.ceil((2 * window.wait_seconds + LEAD_SECONDS) / window.average_seconds) + 1
        self._ring = Ring.empty(cells, self._slots, self._buses, self._phases)
        self._first_open = NEVER
        self._last_values = np.zeros((self._buses, 4 * self._phases))

        self.received = 0
        self.restored = 0
        self.used = 0
        self.missing = 0
        """Frames that the closed samples should have had, and that did not come whole and in time."""
        self.last_frame = np.full(self._buses, np.nan)
        """[buses] The time on the last valid frame to arrive from each bus."""
        self.absences = np.zeros(self._buses, dtype=np.int64)
        """[buses] Samples in which the bus has no part, for want of frames."""

    @property
    def dropped(self) -> Integers:
        """[len(Drop), buses]"""
        return self._ring.dropped

    @property
    def pending(self) -> int:
        return sum(int(np.count_nonzero(self._ring.present[cell])) for cell in self._open_cells())

    @property
    def time(self) -> float | None:
        """The data time that most buses have reached."""
        slot = self._agreed_slot()
        return None if slot == NEVER else slot / self._rate

    def add(self, frames: Frames) -> Samples:
        """Take frames in, and return the samples that they close."""
        self.received += len(frames)
        if self._unused.any():
            frames = replace(frames, polar=np.where(self._unused[frames.bus], 0, frames.polar))
        return self._add(frames)

    def resume(self, closed_until: float | None, frames: Frames) -> Samples:
        """Go on from an earlier run, with the end of its last sample and the frames of its open ones."""
        if closed_until is not None:
            self._rules = self._rules._replace(earliest=math.ceil(closed_until / self._seconds - 1e-6))
        self.restored += len(frames)
        return self._add(frames)

    def open_frames(self, bus: int) -> tuple[Floats, Floats]:
        """The times and the values of its pending frames."""
        ring, cells = self._ring, np.array(self._open_cells(), dtype=np.int64)
        cell, place = np.nonzero(ring.present[cells, :, bus])
        slot = ring.sample[cells[cell]] * self._slots + place
        return slot / self._rate, ring.polar[cells[cell], place, bus]

    def _add(self, frames: Frames) -> Samples:
        slot = find_slots(
            frames.time, frames.bus, frames.polar, frames.status, self._rate, self._has_laterals, self.dropped
        )
        valid = slot != NEVER
        self.last_frame[frames.bus[valid]] = frames.time[valid]

        closed = [Samples.zeros(0, self._buses, self._phases)]
        position = 0
        while True:
            position = line_up(
                self._ring,
                slot,
                frames.bus,
                frames.polar,
                frames.weight,
                position,
                self._first_open,
                self._rules,
            )
            if np.count_nonzero(self._ring.lagging) >= self._quorum:
                closed.append(self._start_again())
            elif position == len(frames):
                return Samples.concatenate(closed)
            else:
                reached = (self._agreed_slot() - self._rules.wait) // self._slots
                closed += self._close_before(max(reached, self._rules.earliest))

    def finish(self) -> Samples:
        """Close every open sample, at the end of a recording."""
        closed = self._close_before(int(self._ring.sample.max()) + 1) if self._open_cells() else []
        return Samples.concatenate([Samples.zeros(0, self._buses, self._phases), *closed])

    def _start_again(self) -> Samples:
        """At whatever time the buses next agree on."""
        closed, ring = self.finish(), self._ring
        ring.clock[:], ring.late_since[:], ring.lagging[:] = NEVER, NEVER, False
        self._first_open, self._rules = NEVER, self._rules._replace(earliest=NEVER)
        return closed

    def _agreed_slot(self) -> int:
        return int(np.sort(self._ring.clock)[-self._quorum])

    def _open_cells(self) -> list[int]:
        """Oldest first."""
        return [cell for cell in np.argsort(self._ring.sample).tolist() if self._ring.sample[cell] != NEVER]

    def _close_before(self, first_open: int) -> list[Samples]:
        self._first_open = first_open
        samples = [self._close(cell) for cell in self._open_cells() if self._ring.sample[cell] < first_open]
        # Until most buses had reported, there was no telling that a frame was far ahead.
        ring = self._ring
        for cell in np.flatnonzero(ring.sample >= first_open + len(ring.sample)):
            ring.dropped[Drop.AHEAD] += ring.present[cell].sum(axis=0)
            ring.sample[cell] = NEVER
        return [sample for sample in samples if sample is not None]

    def _close(self, cell: int) -> Samples | None:
        ring = self._ring
        start = float(ring.sample[cell] * self._seconds)
        ring.sample[cell] = NEVER
        # A recording of means fills one slot of thousands.
        filled = np.flatnonzero(ring.weight[cell])
        part = cell, slice(filled[0], filled[-1] + 1)
        polar, present, weight = ring.polar[part], ring.present[part], ring.weight[part]
        self.missing += max(self._slots * self._buses - round(weight @ np.count_nonzero(present, axis=1)), 0)
        ring.dropped[Drop.FROZEN] += drop_frozen(polar, present, self._last_values)
        coverage = self._cover(polar, present, weight)
        ring.dropped[Drop.INCOMPLETE] += coverage.unused
        self.absences += coverage.used == 0
        if not len(coverage.instants):
            return None
        if self._own_clocks.any():
            steady_clocks(polar, coverage, self._own_clocks)
        phasor, covariance = average(polar, weight, coverage, self._noise)
        sample = Samples(
            span=np.array([[start, start + self._seconds]]),
            frames=weight[coverage.instants].sum(keepdims=True),
            count=coverage.measured[None].astype(np.int32),
            phasor=(self._sign * phasor)[None],
            covariance=covariance[None].astype(np.float32),
        )
        if self._is_repeat(sample):
            ring.dropped[Drop.DUPLICATE] += coverage.used
            return None
        self.used += int(coverage.used.sum())
        return sample

    def _cover(self, polar: Floats, present: Flags, weight: Floats) -> Coverage:
        """Longer gaps are bridged only where short ones leave too few instants, as at low frame rates."""
        frames = np.count_nonzero(present, axis=0)
        attending = frames > _LEAST_ATTENDANCE * np.sort(frames)[-self._quorum]
        attending &= np.count_nonzero(attending) >= self._quorum
        longest = self._longest_gap if attending.any() else self._slots
        while True:
            coverage = bridge_gaps(polar, present, weight * attending.any(), attending, longest)
            if len(coverage.instants) >= _LEAST_INSTANTS * frames.max() or longest >= self._slots:
                return coverage if attending.any() else coverage._replace(unused=frames)
            longest = 2 * longest + 1


def unused_values(config: Config) -> Flags:
    """[buses, 4 phases] Those of a frame that count as zero: with no load to draw them, or no such phase."""
    unused = np.outer(
        [not bus.has_current for bus in config.buses], np.arange(4 * config.feeder.phases) % 4 >= 2
    )
    return (
        unused | ~np.array([columns_of(bus.phases) for bus in config.buses])
        if config.has_laterals
        else unused
    )


def compile_kernels() -> None:
    """Compile, or load from the cache, all that an averager will call."""
    averager = Averager(Config(buses=(Bus("a"), Bus("b"))))
    averager.add(Rows(np.zeros(1), np.ones((1, 2, 4)), np.ones(1)).frames())
    averager.finish()
