"""Finds a meter whose values jump as no load can make them, where unmetered load leaves no exact law to test.

A jump is a sensor's fault if all the other meters have stayed as they were, and if it is one of these:

- The voltage has stepped by several times the largest usual drop between this meter and its witness. The
  witness is the nearest meter that no regulator or transformer on record parts from it.
- The voltage has stepped by more than any regulator can move it.
- A steady current has been multiplied by a factor that wrong wiring gives, such as −1.

Each value is compared with the last but one before it, since the fault may have cut the last in two.
"""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, DEAD_VOLTS, VOLTAGE
from streamid.estimation.prepare.readings import Readings, spread
from streamid.metering.siting import Siting
from streamid.tracking.sensors.causes import USUAL_RATIOS, cause_of_ratio

LOOK_BACK = 60
"""The samples within which a meter's last values are sought, if it has been silent."""
_MIN_STEP, _GROSS_STEP, _DROPS = 0.02, 0.25, 3
"""The smallest step of a voltage that counts with a witness, and without one, per unit. It must also be this
many times the largest usual drop to the witness."""
_MAX_GAP = 4
"""The samples between two voltages, beyond which only a gross step counts."""
_QUIET, _CALM = 1 / 3, 8
"""How far the other meters may move: their voltages, as a share of the step; and their currents, in usual
steps."""
_SIGMAS, _MIN_TOLERANCE, _MAX_TOLERANCE = 4, 0.02, 0.35
"""A current's ratio may miss a usual factor by so many usual steps plus a share, up to a larger share."""
_WIDEST_RANGE = 3.0
"""A current that is within this factor of its usual size, and flows the usual way, is taken to be sound."""


@dataclass(frozen=True, eq=False)
class UsualValues:
    """What the meters have read of late. Arrays are [meters, phases]."""

    volts: Floats
    current: Complexes
    """The mean current, at its angle to the meter's own voltage."""
    step: Floats
    """The usual change of that current from one sample to the next."""
    is_one_way: Flags
    """Whether the current has always flowed the same way."""
    witness: Integers
    limit: Floats
    """The step of the voltage that counts, per unit. It is gross where the meter is its own witness."""

    @classmethod
    def of(cls, recent: Readings, siting: Siting | None) -> "UsualValues":
        """Learn them from samples in which every working meter was heard."""
        is_live, current = recent.volts > DEAD_VOLTS, recent.local_current
        levels = np.log(np.abs(recent.voltage) + 1e-9).transpose(2, 0, 1)
        mean = levels.mean(axis=1)
        products = (levels - mean[:, None]).mT @ (levels - mean[:, None]) / len(recent)
        variance = np.diagonal(products, axis1=1, axis2=2)
        swing = np.sqrt(np.maximum(variance[:, None] + variance[..., None] - 2 * products, 0))
        drops = (np.abs(mean[:, None] - mean[..., None]) + 3 * swing).transpose(1, 2, 0)
        zone, meters = _zones(siting, len(is_live)), np.arange(len(is_live))
        drops[((zone != zone[:, None]) | (meters == meters[:, None]))[..., None] | ~is_live] = np.inf
        limit = np.clip(_DROPS * drops.min(axis=1), _MIN_STEP, _GROSS_STEP)
        return cls(
            recent.volts * is_live,
            current.mean(axis=0),
            spread(np.diff(current, axis=0)) + 1e-9,
            np.all((current * current.mean(axis=0).conj()).real > 0, axis=0),
            np.where(limit < _GROSS_STEP, drops.argmin(axis=1), meters[:, None]),
            limit,
        )

    def causes(self, readings: Readings, is_sound: Flags) -> dict[int, tuple[int, str]]:
        """Return the meter and the cause, for each of these samples that shows a jump.

        Values are compared only with those of earlier samples that are marked as sound.
        """
        is_heard = (np.abs(readings.voltage) > DEAD_VOLTS) & (self.volts > 0)
        before, places = _last_but_one(is_heard & is_sound[:, None, None]), np.arange(len(readings))
        is_known, gap = is_heard & (before >= 0), places[:, None, None] - before
        old_volts, old_current = (
            np.take_along_axis(values, before, axis=0)
            for values in (readings.voltage, readings.local_current)
        )
        turn = np.divide(readings.voltage, old_volts, out=np.ones_like(old_volts), where=is_known)
        rise, usual_step = np.abs(np.log(np.abs(turn))), self.step * np.sqrt(np.abs(gap))
        has_moved = is_known & (np.abs(readings.local_current - old_current) > _CALM * usual_step)

        has_witness = np.take_along_axis(is_known, np.broadcast_to(self.witness, rise.shape), axis=1)
        is_scaled = rise > np.where(has_witness & (gap <= _MAX_GAP), self.limit, _GROSS_STEP)
        ratio = readings.local_current / np.where(old_current == 0, np.inf, old_current)
        factor = USUAL_RATIOS[np.abs(ratio[..., None] / USUAL_RATIOS - 1).argmin(axis=-1)]
        tolerance = _MIN_TOLERANCE + _SIGMAS * usual_step / (np.abs(old_current) + 1e-9)
        is_miswired = has_moved & self.is_one_way & (factor != 1) & (tolerance < _MAX_TOLERANCE)
        is_miswired &= np.abs(ratio / factor - 1) < tolerance

        found = {}
        for sample in np.flatnonzero(np.any(is_scaled | is_miswired, axis=(1, 2))).tolist():
            meter, phase = np.argwhere(is_scaled[sample] | is_miswired[sample])[0].tolist()
            others, here = np.arange(len(self.volts)) != meter, (sample, meter, phase)
            most = _QUIET * max(rise[here], _GROSS_STEP * is_miswired[here])
            if has_moved[sample, others].any() or rise[sample, others].max() > most:
                continue
            if self.are_usual(readings[sample : sample + 1], meter)[0]:
                continue  # it was the earlier value that was odd
            if is_miswired[here]:
                is_turned = np.median((turn[here] * turn[sample, others, phase].conj()).real) < 0
                kind = VOLTAGE if is_turned and factor[here] == -1 else CURRENT
                found[sample] = meter, cause_of_ratio(kind, factor[here])
            elif not has_moved[sample, meter].any():
                found[sample] = meter, cause_of_ratio(VOLTAGE, abs(turn[here]))
        return found

    def are_usual(self, readings: Readings, meter: int) -> Flags:
        """Return [samples] whether this meter reads much as it usually does."""
        levels = np.log((np.abs(readings.voltage) + 1e-9) / (self.volts + 1e-9))
        witness = self.witness[meter]
        beside = levels[:, witness, np.arange(len(witness))] * (witness != meter)
        is_level = np.abs(levels[:, meter] - beside) < self.limit[meter] / 2
        ratio = readings.local_current[:, meter] / (self.current[meter] + 1e-9)
        is_usual = (ratio.real > np.abs(ratio) / 2) & (
            np.abs(np.log(np.abs(ratio) + 1e-9)) < np.log(_WIDEST_RANGE)
        )
        is_steady = self.is_one_way[meter] & (np.abs(self.current[meter]) > _SIGMAS * self.step[meter])
        return np.asarray(np.all((is_level & (is_usual | ~is_steady)) | (self.volts[meter] == 0), axis=1))


def _zones(siting: Siting | None, meters: int) -> Integers:
    """Return [meters] a number that meters share if only lines on record lie between them."""
    zone = -1 - np.arange(meters)
    if siting:
        for site in siting.sites:
            bus = site.bus
            while (step := siting.upstream_step.get(bus)) and not siting.circuit.branches[
                step.element
            ].has_ratio:
                bus = step.near
            zone[site.meter] = bus
    return zone


def _last_but_one(is_known: Flags) -> Integers:
    """Return for each value [samples, ...] the place of the second known value before it, or −1."""
    places = np.arange(len(is_known)).reshape(-1, 1, 1)
    last = np.maximum.accumulate(np.where(is_known, places, -1))
    last = np.concatenate([np.full_like(last[:1], -1), last[:-1]])
    second = np.take_along_axis(last, last.clip(0), axis=0)
    return np.asarray(np.where(places - second <= LOOK_BACK, second, -1))
