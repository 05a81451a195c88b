"""What the frames say of each device's clock: what it admits to, and an offset of seconds or more."""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.averaging.lags import guessed_lags, is_confirmed, steps_of
from streamid.averaging.samples import DEAD_VOLTS, LIVE_VOLTS
from streamid.ingest.frames import LAST_TIME, TIME_QUALITY, UNTRUSTED, WORSE_THAN_A_MICROSECOND, Frames

_FIRST_LOOK, _LOOK_AGAIN, _KEPT = 120, 300, 600
"""Instants, which are a second apart at least."""


class Doubt(NamedTuple):
    """Of a bus's clock."""

    bus: int
    time: float
    ahead: float | None = None
    """Seconds, or None where it only admits to a poor time. 0 where it was off and is right again."""
    is_guess: bool = False
    """Whether the frames only suggest that offset. It then serves to refine one that a fit confirms."""


class Timekeeping:
    def __init__(self, buses: int, rate: float, signs: Floats, sample_seconds: float) -> None:
        """`signs` [buses] turn each current into one that enters the grid."""
        self._buses, self._rate, self._signs = buses, rate, signs
        self._frames_per_sample = sample_seconds * rate
        self._parts: list[Floats] = []
        """Each [5, frames]: seconds, buses, real and reactive powers, and voltages."""
        self._due = _FIRST_LOOK * buses
        self.admits, self.is_off = np.zeros((2, buses), dtype=np.bool_)
        self._news: list[Doubt] = []

    def take(self) -> list[Doubt]:
        """What it has found since this was last called."""
        news, self._news = self._news, []
        return news

    def note(self, frames: Frames) -> None:
        if frames.status.any():
            self._note_admissions(frames)
        with np.errstate(invalid="ignore", over="ignore"):
            time = frames.time + 0.5 / self._rate
            is_first = time - np.floor(time) < 1 / self._rate
            # Means as long as a sample are left to the tracker, which tests the samples themselves.
            chosen = np.flatnonzero(
                (is_first | (frames.weight > 1)) & (2 * frames.weight < self._frames_per_sample)
            )
            bus, polar = frames.bus[chosen], frames.polar[chosen]
            power = np.sum(
                polar[:, 0::4] * polar[:, 2::4] * np.exp(1j * (polar[:, 1::4] - polar[:, 3::4])), axis=1
            )
            power, volts = self._signs[bus] * power, np.abs(polar[:, 0::4]).sum(axis=1)
        part = np.stack([np.round(frames.time[chosen]), bus, power.real, power.imag, volts])
        # The clocks are looked at after the same frames, however those have come in batches.
        for piece in np.hsplit(part, range(self._due, len(chosen), _LOOK_AGAIN * self._buses)):
            self._keep(piece)

    def _keep(self, part: Floats) -> None:
        """Add these frames [5, frames] to the latest ones, and look at the clocks if that is due."""
        self._parts.append(part[:, np.isfinite(part).all(axis=0)])
        self._due -= part.shape[1]
        if self._due <= 0 or len(self._parts) > _KEPT:
            self._parts = [np.hstack(self._parts)[:, -_KEPT * self._buses :]]
        if self._due <= 0:
            self._due = _LOOK_AGAIN * self._buses
            self._look(*self._parts[0])

    def _note_admissions(self, frames: Frames) -> None:
        """A frame that is dropped anyway, as while the clock is unlocked, does not count."""
        is_poor = frames.status & TIME_QUALITY >= WORSE_THAN_A_MICROSECOND
        is_used = (frames.status & UNTRUSTED == 0) & (frames.time >= 0) & (frames.time < LAST_TIME)
        new = frames[is_poor & is_used & ~self.admits[frames.bus]]
        buses, first = np.unique(new.bus, return_index=True)
        self._news += map(Doubt, buses.tolist(), new.time[first].tolist())
        self.admits[buses] = True

    def _look(self, second: Floats, bus: Floats, watts: Floats, reactive: Floats, volts: Floats) -> None:
        seconds, place, counts = np.unique(second, return_inverse=True, return_counts=True)
        is_shared = 2 * counts > self._buses
        if self._buses < 3 or np.count_nonzero(is_shared) < _FIRST_LOOK // 2:
            return
        is_live = volts > (3 * DEAD_VOLTS if volts.max() > LIVE_VOLTS else 0)
        table = np.zeros((3, len(seconds), self._buses))
        table[:, place[is_live], bus[is_live].astype(np.int64)] = np.stack([watts, reactive, volts])[
            :, is_live
        ]
        spacing, (watts, reactive, volts) = np.diff(seconds[is_shared]), table[:, is_shared]
        step, time = float(np.median(spacing)), float(seconds[is_shared][-1])
        powers, voltages = steps_of(watts + 1j * reactive, volts, spacing == step)
        lags = guessed_lags(powers.real, voltages, step)
        ahead = np.round(step * lags)
        for meter in np.flatnonzero(~np.isnan(ahead) & ((ahead != 0) | self.is_off)).tolist():
            if self.is_off[meter]:
                has_changed = not ahead[meter]
            else:
                has_changed = is_confirmed(powers, voltages, step, meter, lags[meter])
            self.is_off[meter] ^= has_changed
            self._news.append(Doubt(meter, time, float(ahead[meter]), is_guess=not has_changed))
