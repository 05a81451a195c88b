"""Finds the faults of timing that meters without angles have, and mends the samples where that is possible.

All three tests use the steps of the voltages from sample to sample, of which most come from the source and so
reach every meter at once.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from streamid.arrays import Flags, Floats, Integers
from streamid.averaging.merging import merged
from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.errors import listing
from streamid.estimate import Note
from streamid.estimation.check.verdict import Code
from streamid.estimation.prepare.history import HeldSamples, History
from streamid.estimation.prepare.readings import Readings

_MIN_STEPS, _MAX_SAMPLES = 50, 3000
_MAX_LAG_SAMPLES = 8
_SIGMAS = 6
_HOLDS_IN_A_MEAN, _MIN_MEANS = 6, 100
"""How many holding times of a repeated voltage are averaged, and the fewest means that must remain."""
_MIN_FOR_A_HABIT = 3
"""All meters are taken to send voltage snapshots if at least this many are seen to do so."""
_MAX_NEIGHBOURING_SHARE = 0.25
"""The share of a load's effect on its voltage that may show in the sample before or after its own."""


def with_timing_mended(history: History, config: Config) -> History:
    """Return the history with the wrong clocks set right, the held values averaged, and the faults named."""
    for mend in (_with_clocks_set, _with_holds_averaged, _without_snapshots):
        history = mend(history, config)
    return history


def _with_clocks_set(history: History, config: Config) -> History:
    seconds = config.window.average_seconds
    if not (lags := _lags(_Steps(history)) * _lack_angles(config)).any():
        return history
    history = _changed(history, lambda samples: _shifted(samples, lags, seconds))
    return replace(history, notes=(*history.notes, *_lag_notes(config, np.asarray(lags * seconds))))


def _with_holds_averaged(history: History, config: Config) -> History:
    """Return the history in means that are long enough to follow voltages which are reported by exception.

    If only a minority of the meters report like that, their voltages are left out instead.
    """
    holds = np.array([bus.quantities.hold_seconds if bus.quantities else 0 for bus in config.buses])
    if 2 * np.count_nonzero(holds) <= np.count_nonzero(_lack_angles(config)):
        message = (
            f"Meter {_named(config, holds > 0)} repeats its voltage until that has changed by some margin."
        )
        return _without_voltages(history, holds > 0, "voltage_held", message)
    seconds = config.window.average_seconds
    wanted = np.ceil(_HOLDS_IN_A_MEAN * np.median(holds[holds > 0]) / seconds)
    count = int(np.clip(wanted, 1, max(len(history.anchor.source.starts()) // _MIN_MEANS, 1)))
    message = (
        f"Meter {_named(config, holds > 0)} repeats its voltage until that has changed by some margin. So "
        f"the fit uses means over {count * seconds / 60:g} minutes. Ratios are not affected, but an "
        "impedance whose voltage drop changes by less than that margin can be far off."
    )
    history = _changed(history, lambda samples: merged(samples, count * seconds))
    history = replace(history, findings=(*history.findings, Code.MODEL_INEXACT.because(message)))
    is_too_slow = holds > max(count, wanted) * seconds / 2
    message = f"Meter {_named(config, is_too_slow)} holds its voltage for too long to follow it."
    return _without_voltages(history, is_too_slow, "voltage_held", message)


def _without_snapshots(history: History, config: Config) -> History:
    """Return the history without the voltages that are out of step with their powers, if those are few."""
    is_off, is_clear = (flags & _lack_angles(config) for flags in _are_out_of_step(_Steps(history)))
    message = (
        f"At meter {_named(config, is_off)}, the voltage is not of the same interval as the power, as "
        "when it is a snapshot and the power is a mean."
    )
    if is_off.sum() < _MIN_FOR_A_HABIT or 2 * is_off.sum() <= is_clear.sum():
        return _without_voltages(history, is_off, "voltage_out_of_step", message)
    advice = "That makes the impedances too small. Export mean voltages, or lengthen window.average_seconds."
    return replace(history, findings=(*history.findings, Code.SENSOR_FAULT.because(f"{message} {advice}")))


def unlike_voltages(history: History, config: Config) -> frozenset[int]:
    """Return the meters whose voltages cannot be compared with their neighbours' voltages to neutral."""
    is_line = (bool(bus.quantities and bus.quantities.is_line_to_line) for bus in config.buses)
    return history.unfit_voltages | {k for k, own in enumerate(is_line) if own and config.feeder.phases == 3}


def _without_voltages(history: History, is_unfit: Flags, code: str, message: str) -> History:
    if not is_unfit.any():
        return history
    note = Note(code=code, subject="meters", message=f"{message} Only its power is fitted.")
    unfit = history.unfit_voltages | {*np.flatnonzero(is_unfit).tolist()}
    return replace(history, notes=(*history.notes, note), unfit_voltages=unfit)


def _lack_angles(config: Config) -> Flags:
    return np.array([bool(bus.quantities) for bus in config.buses])


def _named(config: Config, is_chosen: Flags) -> str:
    return listing(list(compress(config.bus_names, is_chosen)))


class _Steps:
    """The changes from each sample to the next, as arrays [steps, meters], with 0 where unknown."""

    def __init__(self, history: History) -> None:
        readings = Readings.of_epoch(history.anchor)[-_MAX_SAMPLES:]
        is_followed = np.isin(np.arange(len(readings) - 1), readings.followed)[:, None]
        self.is_known = readings.is_known[1:] & readings.is_known[:-1] & is_followed
        self.is_known[:, [*history.unfit_voltages]] = False
        sizes = np.abs(readings.voltage).sum(axis=2) / np.maximum(readings.volts.sum(axis=1), 1e-9)
        self.voltage = _clipped(np.diff(sizes, axis=0) * self.is_known)
        watts = (readings.voltage * readings.current.conj()).real.sum(axis=2)
        self.power: Floats = np.diff(watts, axis=0) * self.is_known
        count = self.is_known.sum(axis=1, keepdims=True) - self.is_known
        self.others: Floats = (self.voltage.sum(axis=1, keepdims=True) - self.voltage) / np.maximum(count, 1)
        """The mean step of the other meters' voltages."""


def _clipped(steps: Floats) -> Floats:
    limit = _SIGMAS * np.sqrt(np.sum(steps**2, axis=0) / max(len(steps), 1))
    return np.clip(steps, -limit, limit)


def _lags(steps: _Steps) -> Integers:
    """Return each meter's clock error in whole samples. It is positive if the timestamps are too late."""
    count, lags = steps.is_known.sum(axis=0), np.arange(-_MAX_LAG_SAMPLES, _MAX_LAG_SAMPLES + 1)
    scale = np.linalg.norm(steps.voltage, axis=0) * np.linalg.norm(steps.others, axis=0) + 1e-300
    likeness = (
        np.array([np.sum(steps.voltage * np.roll(steps.others, lag, axis=0), axis=0) for lag in lags]) / scale
    )
    best, on_time = likeness.max(axis=0), np.maximum(likeness[_MAX_LAG_SAMPLES], 0)
    is_off = (best > 3 * on_time) & ((best - on_time) * np.sqrt(count) > _SIGMAS) & (count >= _MIN_STEPS)
    # Of two meters, or two equal camps, nothing shows which is right.
    return np.asarray(lags[likeness.argmax(axis=0)] * is_off * (2 * is_off.sum() < np.count_nonzero(count)))


def _lag_notes(config: Config, seconds: Floats) -> Iterator[Note]:
    for lag in np.unique(seconds[seconds != 0]).tolist():
        meters = list(compress(config.bus_names, seconds == lag))
        message = (
            f"The readings of meter {listing(meters)} are stamped {abs(lag) / 60:g} minutes too "
            f"{'late' if lag > 0 else 'early'}. The estimate has moved them. Check that clock, and whether "
            "its times are those of an interval's start or of its end."
        )
        yield Note(code="clock_offset", subject=meters[0], message=message, bus=meters[0])


def _are_out_of_step(steps: _Steps) -> tuple[Flags, Flags]:
    """Find the meters whose voltage and power cover different intervals, as with a voltage snapshot.

    Return two flags for each meter: whether it has that fault, and whether its load moves its voltage enough
    to tell.
    """
    causes = np.stack([*(np.roll(steps.power, lag, axis=0) for lag in (-1, 0, 1)), steps.others], axis=-1)
    causes = causes * steps.is_known[..., None]
    causes /= np.linalg.norm(causes, axis=0) + 1e-300
    inverse = np.linalg.inv(np.einsum("tmi,tmj->mij", causes, causes) + 1e-9 * np.eye(4))
    slopes = np.einsum("mij,mj->mi", inverse, np.einsum("tmj,tm->mj", causes, steps.voltage))
    count = steps.is_known.sum(axis=0)
    noise = np.linalg.norm(steps.voltage - np.einsum("tmi,mi->tm", causes, slopes), axis=0) / np.sqrt(
        count + 1
    )
    sigmas, slopes = noise[:, None] * np.sqrt(inverse.diagonal(axis1=1, axis2=2)[:, :3]), slopes[:, :3]
    is_clear = np.any(np.abs(slopes) > 2 * _SIGMAS * sigmas, axis=1) & (count >= _MIN_STEPS)
    # A lasting load shows equally in the samples before and after. With a snapshot it does not.
    lopsided = np.abs(slopes[:, 0] - slopes[:, 2])
    is_lopsided = lopsided > np.maximum(
        _MAX_NEIGHBOURING_SHARE * np.abs(slopes.sum(axis=1)), _SIGMAS * np.hypot(sigmas[:, 0], sigmas[:, 2])
    )
    return is_lopsided & is_clear, is_clear


def _changed(history: History, change: Callable[[Samples], Samples]) -> History:
    anchor, *others = (
        replace(epoch, source=HeldSamples(change(epoch.held_samples()))) for epoch in history.epochs
    )
    return replace(
        history, anchor=anchor, others=tuple(each for each in others if len(each.source.starts()) > 3)
    )


def _shifted(samples: Samples, lags: Integers, seconds: float) -> Samples:
    """Return the samples with each meter's values moved earlier by its lag."""
    moved, numbers = samples[np.arange(len(samples))], np.round(samples.span[:, 0] / seconds)
    for meter in np.flatnonzero(lags).tolist():
        later = np.minimum(np.searchsorted(numbers, numbers + lags[meter]), len(numbers) - 1)
        moved.count[:, meter] = samples.count[later, meter] * (numbers[later] == numbers + lags[meter])
        moved.phasor[..., meter] = samples.phasor[later, :, meter] * (moved.count[:, [meter]] > 0)
        moved.covariance[:, :, meter] = samples.covariance[later, :, meter]
    return moved
