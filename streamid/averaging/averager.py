"""Frames in, samples out: decides when a sample closes, and accounts for every frame."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamid.arrays import Flags, Floats, Integers
from streamid.averaging.alignment import NEVER, Drop, Ring, Rules, find_slots
from streamid.averaging.closing import Closed, Closer, advance
from streamid.averaging.polar import polar_noise
from streamid.averaging.samples import CURRENT, Samples
from streamid.averaging.timekeeping import Timekeeping
from streamid.config.schema import Bus, Config
from streamid.config.sensors import Channels
from streamid.ingest.frames import Frames, Rows, columns_of

LONGEST_GAP_SECONDS = 0.25
"""Loads change little over a gap this short, so it is bridged."""
_SAMPLES_AT_ONCE = 256
LEAD_SECONDS = 300
"""How far, beyond the wait, a bus may run ahead of most others."""
_STEPPED_SECONDS = 120
"""Where most buses send only late frames for this long, beyond the wait, their clocks have stepped back."""


class Averager:
    """A sample closes when most buses have reported past its end by the configured wait.

    At all times, `received` + `restored` = `used` + `pending` + the sum of `dropped`.
    """

    def __init__(self, config: Config, is_repeat: Callable[[Samples], bool] | None = None) -> None:
        """`is_repeat` knows a sample that has been made before, from frames that were then sent again."""
        self._is_repeat = is_repeat
        channels = Channels.of(config)
        window = config.window
        self._buses, self._phases = len(config.buses), config.feeder.phases
        self._rate = float(config.frame_rate)
        self._seconds = window.average_seconds
        self._slots = round(window.average_seconds * self._rate)
        self._quorum = self._buses // 2 + 1
        wait = math.ceil(window.wait_seconds * self._rate)
        self._rules = Rules(wait, wait + math.ceil(_STEPPED_SECONDS * self._rate), self._quorum)
        self._sign = np.tile(channels.sign, (self._phases, 1))
        self._unused, self._has_laterals = unused_values(config), config.has_laterals
        self._stated_own_clocks = np.array(config.own_clocks)
        self._closer = Closer(
            quorum=self._quorum,
            longest_gap=int(LONGEST_GAP_SECONDS * self._rate),
            own_clocks=self._stated_own_clocks.copy(),
            noise=polar_noise(channels.angle_sigma),
            last_values=np.zeros((self._buses, 4 * self._phases)),
            absences=np.zeros(self._buses, dtype=np.int64),
            missing=np.zeros(1, dtype=np.int64),
        )
        cells = math.ceil((2 * window.wait_seconds + LEAD_SECONDS) / window.average_seconds) + 1
        self._ring = Ring.empty(cells, self._slots, self._buses, self._phases)
        self._first_open = NEVER
        self.timekeeping = Timekeeping(
            self._buses, self._rate, channels.sign[CURRENT], window.average_seconds
        )

        self.received = 0
        self.restored = 0
        self.used = 0
        self.last_frame = np.full(self._buses, np.nan)
        """[buses] The time on the last valid frame to arrive from each bus."""
        self.absences = self._closer.absences
        """[buses] Samples in which the bus has no part, for want of frames."""

    @property
    def dropped(self) -> Integers:
        """[len(Drop), buses]"""
        return self._ring.dropped

    @property
    def missing(self) -> int:
        """Frames that the closed samples should have had, and that did not come whole and in time."""
        return int(self._closer.missing[0])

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
        frames = frames.with_clocks_excused(self._stated_own_clocks)
        self.timekeeping.note(frames)
        self._closer.own_clocks[:] = (
            self._stated_own_clocks | self.timekeeping.admits | self.timekeeping.is_off
        )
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

        # In one layout and of one type, or the loop would be compiled again for each.
        bus, polar, weight = (
            np.require(own, kind, ["C", "W"])
            for own, kind in ((frames.bus, np.int64), (frames.polar, np.float64), (frames.weight, np.float64))
        )
        columns, closed, position = (slot, bus, polar, weight), [], 0
        room = Closed.empty(
            len(self._ring.sample) + min(len(frames) // self._quorum + 1, _SAMPLES_AT_ONCE),
            self._buses,
            self._phases,
        )
        while True:
            samples, position = self._advance(columns, position, room)
            closed.append(samples)
            if np.count_nonzero(self._ring.lagging) >= self._quorum:
                closed.append(self._start_again())
            elif position == len(frames):
                return Samples.concatenate(closed)

    def finish(self) -> Samples:
        """Close every open sample, at the end of a recording."""
        if self._open_cells():
            self._first_open = int(self._ring.sample.max()) + 1
        none = np.zeros(0, dtype=np.int64)
        room = Closed.empty(len(self._ring.sample), self._buses, self._phases)
        return self._advance((none, none, np.zeros((0, 4 * self._phases)), np.zeros(0)), 0, room)[0]

    def _advance(
        self, frames: tuple[Integers, Integers, Floats, Floats], position: int, room: Closed
    ) -> tuple[Samples, int]:
        """The samples that have closed, and the position of the first frame that is not yet placed."""
        position, self._first_open, count = advance(
            self._ring, frames, position, self._first_open, self._rules, self._closer, room
        )
        return self._samples(room, count), position

    def _start_again(self) -> Samples:
        """At whatever time the buses next agree on."""
        closed, ring = self.finish(), self._ring
        ring.clock[:], ring.late_since[:], ring.lagging[:] = NEVER, NEVER, False
        self._first_open, self._rules = NEVER, self._rules._replace(earliest=NEVER)
        return closed

    def _agreed_slot(self) -> int:
        return int(np.sort(self._ring.clock)[-self._quorum]) if self._buses else NEVER

    def _open_cells(self) -> list[int]:
        """Oldest first."""
        return [cell for cell in np.argsort(self._ring.sample).tolist() if self._ring.sample[cell] != NEVER]

    def _samples(self, closed: Closed, count: int) -> Samples:
        """Copies of the first so many, but for those that have been made before."""
        start = closed.number[:count] * float(self._seconds)
        samples = Samples(
            span=np.column_stack([start, start + self._seconds]),
            frames=closed.frames[:count].copy(),
            count=closed.measured[:count].astype(np.int32),
            phasor=self._sign * closed.phasor[:count],
            covariance=closed.covariance[:count].astype(np.float32),
        )
        is_new, used = np.ones(count, dtype=np.bool_), closed.used[:count]
        if self._is_repeat:
            is_new[:] = [not self._is_repeat(samples[k : k + 1]) for k in range(count)]
        self.dropped[Drop.DUPLICATE] += used[~is_new].sum(axis=0)
        self.used += int(used[is_new].sum())
        return samples if is_new.all() else samples[np.flatnonzero(is_new)]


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
