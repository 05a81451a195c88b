"""Keeps the values of meters whose clocks are seconds off out of the checks and the estimates.

Such values belong to other instants. Their frames are averaged and stored like any others, so nothing is lost
if the finding is wrong. A clock counts as off only once a fit has confirmed it (see `averaging/lag_fit.py`):
a fit to the frames of ten minutes, or else one to the samples of some hours.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.averaging.lag_fit import LagFit
from streamid.averaging.lags import guessed_lags, is_confirmed, steps_of
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.averaging.timekeeping import Doubt
from streamid.config.schema import Config
from streamid.estimate import Event, Note
from streamid.tracking.journal import Journal

_TIME_SCALES = {18: "GPS time", 37: "TAI"}
"""By their seconds ahead of UTC."""
_FIRST_LOOK, _LOOK_AGAIN = 34, 16
"""The clocks are first tested after so many samples, and then after at least so many more each time."""
_KEPT = 300
"""A test uses at most so many of the latest samples."""
_RECENT = 60
"""The samples that must show that a clock is right again."""
_MIN_LAG_SAMPLES = 0.15
_MAX_UNCLEAR_METERS = 30
"""With more meters than this, only those for which a lag has been guessed are fitted."""
_READINGS = 5
_GUESS_TOLERANCE = 3.0
"""The offset from the frames is used if the one from the samples agrees with it within this factor."""


@dataclass
class _Offset:
    """A time during which one meter's clock is off. The times are in Unix seconds."""

    meter: int
    ahead: float
    start: float
    end: float = np.inf
    is_rough: bool = False
    """Whether `ahead` comes from the samples alone, so that more of them will give it more exactly."""
    readings: dict[float, float] = field(default_factory=dict)
    """The latest offsets that the frames have shown, by their times."""

    def refine(self, time: float, ahead: float) -> None:
        """Take another reading of the offset from the frames, unless it is far from what is known."""
        if 1 / _GUESS_TOLERANCE < ahead / self.ahead < _GUESS_TOLERANCE:
            self.readings = dict([*(self.readings | {time: ahead}).items()][-_READINGS:])
            self.ahead, self.is_rough = round(float(np.median([*self.readings.values()]))), False


class Offsets:
    """Knows which clocks are seconds off and since when, and reports each change."""

    def __init__(self, config: Config, journal: Journal) -> None:
        self._buses, self._journal = (buses := config.bus_names), journal
        # Beside meters without angles, samples are too long to show seconds.
        self._is_tested = len(buses) > 2 and not config.lacks_angles
        self._offsets: list[_Offset] = []
        self._guesses, self._last_doubt = np.zeros(len(buses)), np.full(len(buses), -np.inf)
        self._recent: list[Samples] = []
        self._total, self.wait = 0, _FIRST_LOOK
        """The number of samples so far, and of those until the next test."""

    @property
    def ahead(self) -> dict[str, float]:
        """The seconds by which each clock that is off now is ahead."""
        return {self._buses[offset.meter]: offset.ahead for offset in self._lasting}

    def note(self, doubt: Doubt) -> None:
        """Record an offset that was found in the frames. Passing the same finding twice does no harm."""
        assert doubt.ahead is not None
        if doubt.is_guess:
            self._guesses[doubt.bus] = doubt.ahead
            for offset in (offset for offset in self._lasting if offset.meter == doubt.bus):
                offset.refine(doubt.time, doubt.ahead)
        elif doubt.time > self._last_doubt[doubt.bus]:
            self._last_doubt[doubt.bus] = doubt.time
            self._set(doubt.bus, doubt.ahead, doubt.time)

    def recall(self, events: Iterable[Event]) -> None:
        """Take over the offsets that an earlier run has reported."""
        for event in (event for event in events if event.bus in self._buses and not self._total):
            meter, time = self._buses.index(event.bus), event.time.timestamp()
            if event.cause == "clock_offset" and (
                found := re.search(r"about (\d+) s (ahead)?", event.message)
            ):
                self._set(meter, float(found[1]) * (1 if found[2] else -1), time)
            elif event.kind == "sensor_recovered":
                self._set(meter, 0, time)

    def cleaned(self, samples: Samples) -> Samples:
        """Return the samples without the values that a wrong clock has stamped."""
        for offset in self._offsets:
            rows = np.flatnonzero((samples.span[:, 1] > offset.start) & (samples.span[:, 0] < offset.end))
            if len(rows):
                samples = samples[np.arange(len(samples))]
                samples[rows] = samples[rows].without(np.arange(len(self._buses)) == offset.meter)
        return samples

    def add(self, samples: Samples) -> Samples | None:
        """Take at most `wait` samples, and test the clocks if that is due.

        If a clock proves to have been off from the very first sample, return all samples so far.
        """
        self._recent.append(samples[np.arange(len(samples))])
        self._total, self.wait = self._total + len(samples), self.wait - len(samples)
        if self.wait > 0:
            return None
        recent = Samples.concatenate(self._recent)[-_KEPT:]
        self._offsets = [offset for offset in self._offsets if offset.end > recent.span[0, 0]]
        is_news = self._is_tested and self._test(recent)
        self._recent = [recent]
        self.wait = _LOOK_AGAIN if self._lasting else int(np.clip(self._total // 3, _LOOK_AGAIN, _KEPT))
        return recent if is_news and self._total == len(recent) else None

    def notes(self) -> Iterator[Note]:
        for bus, ahead in self.ahead.items():
            yield Note(code="clock_offset", subject=bus, message=described(bus, ahead), bus=bus)

    @property
    def _lasting(self) -> list[_Offset]:
        return [offset for offset in self._offsets if offset.end == np.inf]

    def _set(self, meter: int, ahead: float, time: float) -> None:
        """Report that the meter's clock is so many seconds ahead from that time on, unless that is known."""
        bus, known = self._buses[meter], [offset for offset in self._lasting if offset.meter == meter]
        if ahead and not known:
            self._offsets.append(_Offset(meter, ahead, time))
            self._journal.add("sensor_fault", time, described(bus, ahead), bus=bus, cause="clock_offset")
        elif known and not ahead:
            known[0].end = time
            self._journal.add("sensor_recovered", time, f"The clock at bus {bus} is right again.", bus=bus)

    def _test(self, recent: Samples) -> bool:
        """Test the clocks on these latest samples. Return whether one is newly found to be off."""
        spacing, self._journal.now = float(np.diff(recent.span[-1])[0]), float(recent.span[-1, 1])
        for offset in (offset for offset in self._lasting if offset.start < recent.span[-_RECENT:][0, 0]):
            lag = offset.ahead / spacing
            if LagFit.of(*_steps(recent[-_RECENT:]), offset.meter, max(round(abs(lag)), 1)).rules_out(
                lag / 4
            ):
                self._set(offset.meter, 0, self._journal.now)
        for offset in (offset for offset in self._lasting if offset.is_rough):
            powers, voltages = _steps(recent)
            if (lag := guessed_lags(powers.real, voltages, spacing)[offset.meter]) * offset.ahead > 0:
                offset.ahead = round(spacing * lag) or offset.ahead
        powers, voltages = _steps(self.cleaned(recent))
        if not (lags := _confirmed_lags(powers, voltages, spacing, self._guesses / spacing)):
            return False
        # One wrong clock makes its neighbours seem to be off a little too.
        meter = max(lags, key=lambda meter: abs(lags[meter]))
        ahead, guess = round(spacing * lags[meter]), self._guesses[meter]
        if not ahead:  # less than a second is a matter of angles
            return False
        is_guess_right = 1 / _GUESS_TOLERANCE < guess / (spacing * lags[meter]) < _GUESS_TOLERANCE
        start = self._journal.now if self._total > len(recent) else recent.span[0, 0]
        self._set(meter, float(guess if is_guess_right else ahead), float(start))
        for offset in self._lasting[-1:]:
            offset.is_rough = not is_guess_right
        return bool(self._lasting)


def _steps(samples: Samples) -> tuple[Complexes, Floats]:
    """Return [steps, meters] the changes in the power and in the voltage's logarithm, or 0 where unknown."""
    voltage, current = samples.phasor[:, VOLTAGE::2], samples.phasor[:, CURRENT::2]
    is_next = samples.span[1:, 0] == samples.span[:-1, 1]
    return steps_of(np.sum(voltage * current.conj(), axis=1), np.abs(voltage).sum(axis=1), is_next)


def _confirmed_lags(powers: Complexes, voltages: Floats, spacing: float, hints: Floats) -> dict[int, float]:
    """Return by how many samples each meter lags, for the meters for which a fit confirms a lag.

    `hints` [meters] are the lags that the frames have suggested, or 0.
    """
    is_heard = voltages[-_LOOK_AGAIN:].any(axis=0)
    guesses, lags = guessed_lags(powers.real, voltages, spacing), {}
    for meter in np.flatnonzero(is_heard & ((guesses != 0) | (hints != 0))).tolist():
        candidates = (float(lag) for lag in (guesses[meter], hints[meter]) if abs(lag) > 0)
        if lag := next((lag for lag in candidates if is_confirmed(powers, voltages, spacing, meter, lag)), 0):
            lags[meter] = lag
        elif len(guesses) <= _MAX_UNCLEAR_METERS:
            fit = LagFit.of(powers, voltages, meter, 1)
            lags |= {meter: fit.lag} if fit.shows_at_least(np.copysign(_MIN_LAG_SAMPLES, fit.lag)) else {}
    return lags


def described(bus: str, ahead: float) -> str:
    """Return the message about a clock that is so many seconds ahead."""
    scale = next((name for seconds, name in _TIME_SCALES.items() if abs(abs(ahead) - seconds) <= 2), None)
    hint = f" {scale} is that far from UTC." if scale else ""
    way = "ahead of" if ahead > 0 else "behind"
    return (
        f"The clock at bus {bus} is about {abs(ahead):.0f} s {way} the others.{hint} Its values are left out."
    )
