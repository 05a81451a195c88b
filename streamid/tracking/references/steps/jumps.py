"""Finds a meter whose values jump as a load seldom makes them. Unmetered load leaves no exact law to test.

A jump counts if all the other meters have stayed as they were, and if it is one of these:

- A steady current has been multiplied by a factor that wrong wiring gives, such as −1. The step must be so
  large that any other meter would have shown it, had it been real and passed through that meter.
- The voltage has stepped by more than any regulator can move it.
- The voltage has stepped by several times its largest usual difference from its witness. The witness is the
  meter with the most similar voltage that has no regulator or transformer on record in between.

Each value is compared with the one two samples earlier, since the fault may have begun during the sample in
between.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, DEAD_VOLTS, VOLTAGE
from streamid.estimation.prepare.readings import Readings, spread
from streamid.metering.siting import Siting
from streamid.tracking.sensors.causes import USUAL_RATIOS, cause_of_ratio

LOOK_BACK = 60
"""The samples within which a meter's last values are sought, if it has been silent."""
_MIN_STEP, _GROSS_STEP = 0.02, 0.25
"""The smallest step of a voltage that counts, per unit: with a witness, and without one."""
_DIFFERENCES = 3
"""A step of a voltage must be this many times its largest usual difference from the witness."""
_MAX_GAP = 4
"""If more sample lengths than this lie between two voltages, only a gross step counts."""
_MAX_OTHER_VOLTAGE_SHARE = 1 / 3
"""The share of the step by which the other meters' voltages may move."""
_MAX_CALM_STEPS = 8
"""A current has stayed as it was if it has moved by no more than this many of its usual steps."""
_MIN_VISIBLE_STEPS = 12
"""A change of power is sure to show at a meter if it is this many of that meter's usual steps."""
_SIGMAS, _MIN_TOLERANCE = 4, 0.02
"""A current's ratio may miss a wiring fault's factor by so many usual steps, plus that share of it."""
_MAX_TOLERANCE = 0.35
"""A current whose ratio would need a wider tolerance is not steady, and is not tested."""
_WIDEST_RANGE = 3.0
"""A current that was off by a power of ten is right again within this factor of its earlier mean."""


class Jump(NamedTuple):
    meter: int
    cause: str
    is_repair: bool
    """Whether the records show that it was the earlier values which were wrong."""


class _Changes(NamedTuple):
    """How each value differs from an earlier one of its channel. Arrays are [samples, meters, phases]."""

    is_known: Flags
    gap: Floats
    """The time between the two values, in sample lengths."""
    turn: Complexes
    """The voltage over the earlier voltage."""
    old_current: Complexes
    current: Complexes
    usual_step: Floats
    """The usual change of the current over that gap."""

    @property
    def rise(self) -> Floats:
        """The size of the voltage's step, per unit."""
        return np.asarray(np.abs(np.log(np.abs(self.turn) + 1e-9)))

    @property
    def has_moved(self) -> Flags:
        """Whether the current has changed by more than it usually does."""
        return np.asarray(
            self.is_known & (np.abs(self.current - self.old_current) > _MAX_CALM_STEPS * self.usual_step)
        )


@dataclass(frozen=True, eq=False)
class UsualValues:
    """What the meters have read of late. Arrays are [meters, phases]."""

    volts: Floats
    """The median voltage, or 0 where a meter lacks the phase or was not heard."""
    current: Complexes
    """The mean current, at its angle to the meter's own voltage."""
    step: Floats
    """The usual change of that current from one sample to the next."""
    is_one_way: Flags
    """Whether the current has always flowed the same way."""
    witness: Integers
    limit: Floats
    """The step of the voltage that counts, per unit. It is gross where the meter is its own witness."""
    is_reversed: Flags
    """Whether the current points against the direction on record."""
    nominal_volts: Floats
    """[meters] The voltage on record, or NaN."""

    @classmethod
    def of(cls, recent: Readings, siting: Siting | None, is_reversed: Flags) -> "UsualValues":
        """Learn them from samples in which every working meter was heard."""
        is_live, current = recent.volts > DEAD_VOLTS, recent.local_current
        levels = np.log(np.abs(recent.voltage) + 1e-9).transpose(2, 0, 1)
        mean = levels.mean(axis=1)
        products = (levels - mean[:, None]).mT @ (levels - mean[:, None]) / len(recent)
        variance = np.diagonal(products, axis1=1, axis2=2)
        swing = np.sqrt(np.maximum(variance[:, None] + variance[..., None] - 2 * products, 0))
        differences = (np.abs(mean[:, None] - mean[..., None]) + 3 * swing).transpose(1, 2, 0)
        (zone, nominal_volts), meters = _on_record(siting, len(is_live)), np.arange(len(is_live))
        differences[((zone != zone[:, None]) | (meters == meters[:, None]))[..., None] | ~is_live] = np.inf
        limit = np.clip(_DIFFERENCES * differences.min(axis=1), _MIN_STEP, _GROSS_STEP)
        return cls(
            recent.volts * is_live,
            current.mean(axis=0),
            spread(np.diff(current, axis=0)) + 1e-9,
            np.all((current * current.mean(axis=0).conj()).real > 0, axis=0),
            np.where(limit < _GROSS_STEP, differences.argmin(axis=1), meters[:, None]),
            limit,
            is_reversed,
            nominal_volts,
        )

    def jumps(self, readings: Readings, is_sound: Flags) -> dict[int, Jump]:
        """Return the jump of each of these samples that has one, against earlier samples that are sound."""
        changes = self._changes(readings, is_sound)
        factors, rise = self._wiring_factors(changes), changes.rise
        has_witness = np.take_along_axis(changes.is_known, np.broadcast_to(self.witness, rise.shape), axis=1)
        is_scaled = rise > np.where(has_witness & (changes.gap <= _MAX_GAP), self.limit, _GROSS_STEP)
        is_odd, found = is_scaled | (factors != 1), {}
        for sample in np.flatnonzero(is_odd.any(axis=(1, 2))).tolist():
            meter, phase = np.argwhere(is_odd[sample])[0].tolist()
            reading, change = readings[sample : sample + 1], _Changes._make(part[sample] for part in changes)
            jump = self._jump(change, (meter, phase), factors[sample, meter, phase], reading)
            # If the new value is usual, it was the earlier one that was odd.
            if jump and not self.are_usual(reading, meter, jump.cause)[0]:
                found[sample] = jump
        return found

    def _changes(self, readings: Readings, is_sound: Flags) -> _Changes:
        is_live = (np.abs(readings.voltage) > DEAD_VOLTS) & (self.volts > 0)
        before, starts = _last_but_one(is_live & is_sound[:, None, None]), readings.span[:, 0]
        gap = np.abs(starts[:, None, None] - starts[before]) / np.median(np.diff(readings.span))
        is_known = is_live.any(axis=2, keepdims=True) & (self.volts > 0) & (before >= 0) & (gap <= LOOK_BACK)
        old_volts = np.take_along_axis(readings.voltage, before, axis=0)
        old_current = np.take_along_axis(readings.local_current, before, axis=0)
        # A voltage that has gone to zero leaves its current without an angle.
        current = np.where(is_live, readings.local_current, np.abs(readings.current) * np.sign(old_current))
        turn = np.divide(readings.voltage, old_volts, out=np.ones_like(old_volts), where=is_known)
        return _Changes(is_known, gap, turn, old_current, current, self.step * np.sqrt(gap))

    def _wiring_factors(self, changes: _Changes) -> Complexes:
        """Return the factor of a wiring fault by which each current has been multiplied, or else 1."""
        old, new = changes.old_current, changes.current
        ratio = new / np.where(old == 0, np.inf, old)
        factor = USUAL_RATIOS[np.abs(ratio[..., None] / USUAL_RATIOS - 1).argmin(axis=-1)]
        tolerance = _MIN_TOLERANCE + _SIGMAS * changes.usual_step / (np.abs(old) + 1e-9)
        most_restless = (changes.usual_step * self.volts * changes.is_known).max(axis=(1, 2), keepdims=True)
        is_visible = changes.is_known & (np.abs(new - old) * self.volts > _MIN_VISIBLE_STEPS * most_restless)
        is_steady = self.is_one_way & (tolerance < _MAX_TOLERANCE)
        return np.where(is_visible & is_steady & (np.abs(ratio / factor - 1) < tolerance), factor, 1)

    def _jump(
        self, change: _Changes, channel: tuple[int, int], factor: complex, reading: Readings
    ) -> Jump | None:
        """Return the jump of this meter and phase in one sample, unless other values have moved as well."""
        meter, phase = channel
        others = change.is_known.any(axis=1) & (np.arange(len(self.volts)) != meter)
        if 2 * others.sum() < len(others) - 1 or change.has_moved[others].any():
            return None
        step = min(change.rise[channel], _GROSS_STEP) if factor == 1 else _GROSS_STEP
        if change.rise[others].max() > _MAX_OTHER_VOLTAGE_SHARE * step:
            return None
        if factor != 1:
            # A reversed voltage reverses the current's angle to it too.
            is_turned = np.median((change.turn[channel] * change.turn[others, phase].conj()).real) < 0
            cause = cause_of_ratio(VOLTAGE if is_turned and factor == -1 else CURRENT, factor)
            return Jump(meter, cause, bool(factor == -1 and self.is_reversed[channel]))
        if change.has_moved[meter].any():
            return None
        volts = np.array([self.volts[channel], abs(reading.voltage[0, meter, phase]) + 1e-9])
        old, new = np.abs(np.log(volts / self.nominal_volts[meter]))
        return Jump(meter, "voltage_scale", bool(new < _GROSS_STEP / 2 < old))

    def are_usual(self, readings: Readings, meter: int, cause: str) -> Flags:
        """Return [samples] whether this meter reads as it usually does, in what that fault would change."""
        is_live, has_phase = np.abs(readings.voltage) > DEAD_VOLTS, self.volts[meter] > 0
        if cause == "voltage_scale":
            levels = np.log((np.abs(readings.voltage) + 1e-9) / (self.volts + 1e-9))
            witness = np.s_[:, self.witness[meter], np.arange(len(has_phase))]
            has_witness = is_live[witness] & (self.witness[meter] != meter)
            limit = np.where(has_witness, self.limit[meter], _GROSS_STEP)
            is_usual = np.abs(levels[:, meter] - levels[witness] * has_witness) < limit / 2
        else:
            ratio = readings.local_current[:, meter] / (self.current[meter] + 1e-9)
            if cause == "current_scale":
                is_usual = np.abs(np.log(np.abs(ratio) + 1e-9)) < np.log(_WIDEST_RANGE)
            else:
                is_usual = ratio.real > np.abs(ratio) / 2
            is_usual |= ~self.is_one_way[meter] | (np.abs(self.current[meter]) < _SIGMAS * self.step[meter])
        return np.asarray(np.all((is_usual & is_live[:, meter]) | ~has_phase, axis=1))


def _on_record(siting: Siting | None, meters: int) -> tuple[Integers, Floats]:
    """Return [meters] a number that meters share if only lines lie between them, and their nominal volts."""
    zone, volts = -1 - np.arange(meters), np.full(meters, np.nan)
    for site in siting.sites if siting else ():
        assert siting
        bus, circuit = site.bus, siting.circuit
        while (step := siting.upstream_step.get(bus)) and not circuit.branches[step.element].has_ratio:
            bus = step.near
        zone[site.meter], volts[site.meter] = bus, circuit.buses[site.bus].volts or np.nan
    return zone, volts


def _last_but_one(is_known: Flags) -> Integers:
    """Return for each value [samples, ...] the place of the second known value before it, or −1."""
    places = np.arange(len(is_known)).reshape(-1, 1, 1)
    last = np.maximum.accumulate(np.where(is_known, places, -1))
    last = np.concatenate([np.full_like(last[:1], -1), last[:-1]])
    return np.take_along_axis(last, last.clip(0), axis=0)
