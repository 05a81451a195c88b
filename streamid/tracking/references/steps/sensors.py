"""Follows the sensors where load has no meter: which have jumped, and when they may be used again."""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Flags
from streamid.averaging.samples import Samples
from streamid.estimation.prepare.readings import Readings
from streamid.tracking.context import Context
from streamid.tracking.references.steps.jumps import LOOK_BACK, Jump, UsualValues

_AT_ONCE = 500


class _Fault(NamedTuple):
    before: UsualValues
    found_at: int
    """The number of the sample after the one with which the fault was found."""


class SensorWatch:
    """The window holds a faulty meter's samples as if that meter had been silent."""

    def __init__(self, context: Context) -> None:
        self._context, self._faults = context, dict[int, _Fault]()
        self.usual: UsualValues | None = None

    def without_faulty(self, samples: Samples) -> Samples:
        is_faulty = self._context.blind_buses
        return samples.without(is_faulty) if is_faulty.any() else samples

    def count_routine(self, samples: Samples) -> int:
        """Return how many of these new samples come before the first that shows a jump or a recovery."""
        context = self._context
        is_unusual = np.isin(context.window.total + np.arange(len(samples)), [*self.jumps(samples)])
        for meter, exclusion in context.faults.excluded.items():
            is_unusual |= self.are_restored(samples, meter) | (exclusion.fitting > 0)
            is_unusual[max(self._samples_until_expiry(meter), 0) :] = True
        return int(np.r_[is_unusual, True].argmax())

    def jumps(self, coming: Samples | None = None) -> dict[int, Jump]:
        """Return the jumps by the numbers of their samples: the `coming` ones, or else the window's last."""
        window, is_faulty = self._context.window, self._context.blind_buses
        # Most meters must remain, or nothing could tell that the faulty ones are right again.
        if not self.usual or 2 * (is_faulty.sum() + 1) >= len(is_faulty):
            return {}
        samples = window.since(window.total - LOOK_BACK - 1)
        first = window.total - len(samples)
        is_sound = window.labels[first - window.oldest :] >= 0
        if coming:
            samples, is_sound = (
                Samples.concatenate([samples, coming]),
                np.pad(is_sound, (0, len(coming)), constant_values=True),
            )
        found = self.usual.jumps(Readings.of(samples, ~is_faulty), is_sound)
        return {first + place: jump for place, jump in found.items()}

    def has_lasted(self, jump: Jump, samples: Samples) -> bool:
        """Return whether the meter that has jumped reads as usual in none of these samples."""
        assert self.usual
        return not self.usual.are_usual(_readings(samples), jump.meter, jump.cause).any()

    def are_restored(self, samples: Samples, meter: int) -> Flags:
        """Return [samples] whether this faulty meter reads as it did before its fault."""
        cause = self._context.faults.excluded[meter].cause
        return self._faults[meter].before.are_usual(_readings(samples), meter, cause)

    def forget_past(self, meter: int, until: int) -> None:
        """Take this meter's values out of the samples before that number, and stop testing by them."""
        window, is_meter = self._context.window, np.arange(len(self._context.buses)) == meter
        for first in range(window.oldest, until, _AT_ONCE):
            numbers = np.arange(first, min(first + _AT_ONCE, until))
            window[numbers] = window[numbers].without(is_meter)
        self.usual = None

    def keep_up(self) -> bool:
        """Take note of the meters that have failed or are back, and return whether there are any.

        A meter is tried again once the samples from before its fault have left the window. Its values are
        then all alike, and the estimator judges them as it would after a restart.
        """
        context, known = self._context, {*self._faults}
        for meter in known.intersection(context.faults.excluded):
            if self._samples_until_expiry(meter) <= 0:
                context.faults.try_again(meter, context.journal.now)
        self._faults = {
            meter: fault for meter, fault in self._faults.items() if meter in context.faults.excluded
        }
        for meter in context.faults.excluded.keys() - known:
            assert self.usual
            self._faults[meter] = _Fault(self.usual, context.window.total)
        return self._faults.keys() != known

    def _samples_until_expiry(self, meter: int) -> int:
        window = self._context.window
        return self._faults[meter].found_at + window.capacity - window.total


def _readings(samples: Samples) -> Readings:
    return Readings.of(samples, np.ones(samples.count.shape[1], dtype=np.bool_))
