"""What the frames say of each device's clock: what it admits to, and an offset of seconds or more.

A clock that is off by seconds, as one that keeps GPS time is, turns its phasors by an arbitrary angle. Its
magnitudes and its power do not depend on that angle, and show every change of load too early or too late. So
the steps of each bus's voltage are held against those of most buses, at each lag. Where that is unclear, the
steps of its power are held against what the other buses leave for it.
"""

from typing import NamedTuple

import numpy as np
from numpy.fft import irfft, rfft

from streamid.arrays import Floats
from streamid.ingest.frames import LAST_TIME, TIME_QUALITY, UNTRUSTED, WORSE_THAN_A_MICROSECOND, Frames

_FIRST_LOOK, _LOOK_AGAIN, _KEPT = 120, 300, 600
"""Instants, which are a second apart at least."""
_ALIKE = 0.6
"""A correlation that chance does not give."""
_SAME = 0.999
"""One that leaves no room for a lag."""
_BETTER, _EVIDENCE = 0.6, 50
"""The share of the misfit that may be left by a lag which is to be believed, and twice its log-likelihood."""
_LEAST_LAG, _NEIGHBOURS = 0.15, 3
_SMOOTH_SECONDS = 8
"""Where loads move slowly, the steps of one second are lost in the noise."""


class Doubt(NamedTuple):
    """Of a bus's clock."""

    bus: int
    time: float
    ahead: float | None = None
    """Seconds, or None where it only admits to a poor time. 0 where it was off and is right again."""


class Timekeeping:
    def __init__(self, buses: int, rate: float, signs: Floats) -> None:
        """`signs` [buses] turn each current into one that enters the grid."""
        self._buses, self._rate, self._signs = buses, rate, signs
        self._parts: list[Floats] = []
        """Each [4, frames]: seconds, buses, powers and voltages."""
        self._due = _FIRST_LOOK * buses
        self.admits, self.is_off = np.zeros((2, buses), dtype=np.bool_)
        self._news: list[Doubt] = []

    def take(self) -> list[Doubt]:
        """What it has found since this was last called."""
        news, self._news = self._news, []
        return news

    def note(self, frames: Frames) -> None:
        if frames.status.any():
            self._note_admissions(frames[(frames.time >= 0) & (frames.time < LAST_TIME)])
        with np.errstate(invalid="ignore", over="ignore"):
            is_first = (frames.time + 0.5 / self._rate) % 1 < 1 / self._rate if self._rate > 1 else True
            chosen = np.flatnonzero(is_first | (frames.weight > 1))[-_KEPT * self._buses :]
            bus, polar = frames.bus[chosen], frames.polar[chosen]
            power = np.sum(polar[:, 0::4] * polar[:, 2::4] * np.cos(polar[:, 1::4] - polar[:, 3::4]), axis=1)
            volts = np.log(np.abs(polar[:, 0::4]).sum(axis=1) + 1e-9)
        part = np.stack([np.round(frames.time[chosen]), bus, self._signs[bus] * power, volts])
        self._parts.append(part[:, np.isfinite(part).all(axis=0)])
        self._due -= len(chosen)
        if self._due <= 0 or len(self._parts) > _KEPT:
            self._parts = [np.hstack(self._parts)[:, -_KEPT * self._buses :]]
        if self._due <= 0:
            self._due = _LOOK_AGAIN * self._buses
            self._look(*self._parts[0])

    def _note_admissions(self, frames: Frames) -> None:
        """A frame that is dropped anyway, as while the clock is unlocked, does not count."""
        is_poor = (frames.status & TIME_QUALITY >= WORSE_THAN_A_MICROSECOND) & (
            frames.status & UNTRUSTED == 0
        )
        new = frames[is_poor & ~self.admits[frames.bus]]
        buses, first = np.unique(new.bus, return_index=True)
        self._news += map(Doubt, buses.tolist(), new.time[first].tolist())
        self.admits[buses] = True

    def _look(self, second: Floats, bus: Floats, power: Floats, volts: Floats) -> None:
        seconds, place, counts = np.unique(second, return_inverse=True, return_counts=True)
        is_shared = 2 * counts > self._buses
        if self._buses < 3 or np.count_nonzero(is_shared) < _FIRST_LOOK // 2:
            return
        table = np.full((2, len(seconds), self._buses), np.nan)
        table[:, place, bus.astype(np.int64)] = power, volts
        spacing = np.diff(seconds[is_shared])
        step = float(np.median(spacing))
        steps = np.nan_to_num(np.diff(table[:, is_shared], axis=1)) * (spacing == step)[:, None]
        lags = np.full(self._buses, np.nan)
        for width in (1, round(_SMOOTH_SECONDS / step)) if step < _SMOOTH_SECONDS / 2 else (1,):
            powers, voltages = _smoothed(_smoothed(steps, width), width)
            usual = np.broadcast_to(np.median(voltages, axis=1, keepdims=True), voltages.shape)
            lags = np.where(np.isnan(lags), _lags(voltages, usual, width)[0], lags)
            if np.isnan(lags).any() and not np.any(np.abs(lags) > 0):
                lags = np.where(np.isnan(lags), _lags_of_powers(powers, width), lags)
        ahead = np.round(step * lags)
        for own in np.flatnonzero(~np.isnan(ahead) & ((ahead != 0) != self.is_off)).tolist():
            self.is_off[own] = not self.is_off[own]
            self._news.append(Doubt(own, float(seconds[is_shared][-1]), float(ahead[own])))


def _smoothed(steps: Floats, width: int) -> Floats:
    if width == 1:
        return steps
    sums = np.cumsum(steps, axis=1)
    return sums[:, width:] - sums[:, :-width]


def _lags_of_powers(steps: Floats, width: int) -> Floats:
    """One wrong clock spoils the balance for all buses, so only the one that best restores it is named."""
    lags, left = _lags(steps, steps - steps.sum(axis=1, keepdims=True), width)
    if (is_named := np.abs(lags) > 0).any():
        lags[is_named & (left > left[is_named].min())] = np.nan
    return lags


def _lags(own: Floats, expected: Floats, width: int) -> tuple[Floats, Floats]:
    """[buses] By how many instants each column follows what is expected of it, and the misfit that remains.

    Both are smoothed over `width` instants. A lag is NaN where it is unclear.
    """
    sizes = np.einsum("ib,ib->b", own, own) * np.einsum("ib,ib->b", expected, expected) + 1e-100
    likeness = np.einsum("ib,ib->b", own, expected) / np.sqrt(sizes)
    lags, left = np.where(likeness > _SAME, 0.0, np.nan), np.full(len(sizes), np.inf)
    if not len(open_ := np.flatnonzero(np.isnan(lags))):
        return lags, left
    count, size = len(own), 64 * (len(own) // 48 + 1)
    spectrum = rfft(own[:, open_], size, axis=0) * rfft(expected[:, open_], size, axis=0).conj()
    shifts = np.arange(-(count // 3), count // 3 + 1)
    by_lag = irfft(spectrum, size, axis=0)[shifts] / np.sqrt(sizes[open_])
    wholes = shifts[by_lag.argmax(axis=0)]
    for column in np.flatnonzero(by_lag.max(axis=0) > _ALIKE).tolist():
        bus = open_[column]
        lags[bus], left[bus] = _refined(own[:, bus], expected[:, bus], int(wholes[column]), width)
    return lags, left


def _refined(own: Floats, expected: Floats, whole: int, width: int) -> tuple[float, float]:
    """The mean lag of a regression on the neighbouring ones, if that fits far better than no lag."""
    near = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    rows = np.arange(max(whole, 0) + _NEIGHBOURS, len(own) + min(whole, 0) - _NEIGHBOURS)
    causes, own, at_once = expected[rows[:, None] - whole - near], own[rows], expected[rows]
    weights = np.linalg.lstsq(causes.T @ causes, causes.T @ own)[0]
    if not (total := weights.sum()) > 0:
        return np.nan, np.inf
    lag, left = whole + weights @ near / total, np.mean((own - causes @ weights) ** 2)
    unshifted = np.mean((own - at_once * (at_once @ own) / (at_once @ at_once + 1e-100)) ** 2)
    if abs(lag) < _LEAST_LAG * width:
        return 0.0, left
    # A delay has weight on its own side. A regulator's late answer, of the other sign, has not.
    if abs(lag - whole) > 1 or weights[_NEIGHBOURS + int(np.sign(lag - whole))] < _LEAST_LAG * total:
        if not whole:
            return np.nan, np.inf
        lag = whole
    is_better = (
        left < _BETTER * unshifted and len(own) * np.log(unshifted / (left + 1e-100)) > _EVIDENCE * width
    )
    return (lag, left) if is_better else (np.nan, np.inf)
