"""Infers where two meters are relative to each other, from the changes in their readings.

Only magnitudes and powers are used, so clocks do not matter. A length is a rough voltage drop, per unit, for
each volt-ampere of load. Clouds and habits move all loads together, which would make any two meters seem
related. They move all phases too, while most loads are on a single phase, so the regressions hold the
feeder's other phases fixed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from streamid.arrays import Flags, Floats
from streamid.estimation.prepare import directions
from streamid.estimation.prepare.readings import Readings, spread
from streamid.estimation.solver.algebra import as_real

SHORT_SHARE = 0.02
"""The share of a section's length that cannot be distinguished from zero."""
_SIGNIFICANT_SIGMAS = 5
"""A slope is significant if it is this many standard deviations from zero."""
_TAP_STEP_PU, _LEVEL_OFFSET_PU = 0.002, 0.02
"""A voltage step and a lasting voltage difference that no current explains, and so a regulator must."""
SWITCH_SHARE = 0.003
"""A length under this share of the length from the grid to a bus is a switch, and not a line."""
_MAIN_METER_SHARE = 0.7
"""A meter whose changes exceed this share of the largest meter's has nearly all the load downstream."""
_SPIKE_RATIO = 10
"""A change is a spike if it is more than this many times its channel's usual change."""
_MAX_VARIANCE_INFLATION = 5
"""The factor by which holding the other phases may raise a variance. Beyond that, the loads are balanced."""


class Slopes(NamedTuple):
    """The slopes of a regression on some meters' loads, their standard deviations, and the residuals."""

    slope: Floats
    sigma: Floats
    residual: Floats
    is_held: bool
    """Whether the feeder's other phases could be held fixed."""

    def exceeds(self, minimum: float) -> Flags:
        """Return whether each slope is significant, and also larger than `minimum`."""
        return np.asarray(self.slope > np.maximum(_SIGNIFICANT_SIGMAS * self.sigma, minimum))


class Place(NamedTuple):
    """The meters of one bus."""

    voltage: int
    """The meter whose voltage is used."""
    current: int
    """The meter that reads the most of the current into the bus."""


def _is_no_tap(changes: Floats) -> Flags:
    """Return whether each change is of a usual size, or is too small for a tap step.

    The usual size allows for a regulator that steps in every third sample.
    """
    return np.asarray(np.abs(changes) <= max(_TAP_STEP_PU, 6 * np.quantile(np.abs(changes), 0.6)))


def _is_no_spike(changes: Floats) -> Flags:
    return np.asarray(np.abs(changes) <= _SPIKE_RATIO * spread(changes, 0.99))


class Survey:
    """Regresses the meters' voltage drops and loads on each other's changes from sample to sample."""

    def __init__(self, readings: Readings, head: int) -> None:
        """`head` is a meter at or near the source."""
        readings = _without_spikes(readings)
        self._readings, self._magnitude_steps = readings, directions.magnitude_steps(readings)
        self.is_live, self.evidence = readings.volts > 0, directions.evidence_of_load(readings, head)
        drawn = readings.local_current.real.mean(axis=0).sum(axis=1)
        found = directions.of_meters(self.evidence)
        self.sign = np.where(found, found, np.where(drawn < 0, -1, 1))
        """[meters] 1 where more load downstream raises the reading, else −1.

        Where the voltages do not show the sign, the direction of the mean power decides.
        """
        signs = directions.signs(self.evidence, self.sign) * self.sign[:, None]
        power = readings.local_current * signs * readings.volts
        self._change, self._usual = readings.steps(power), (power.mean(axis=0) * directions.LINE_ANGLE).real
        self._load = (self._change * directions.LINE_ANGLE).real
        size = np.linalg.norm(spread(self._load, 0.99), axis=1) / np.sqrt(
            np.maximum(self.is_live.sum(axis=1), 1)
        )
        self.size = size * (size > 1e-3 * size.max())
        """[meters] The size of the changes in each meter's load, or 0 for an idle meter."""
        self._largest = int(size.argmax())
        self._distances: dict[tuple[Place, Place], float] = {}
        self._lengths: dict[tuple[Place, Place], tuple[float, float]] = {}

    def shared(self, first: Place, second: Place) -> Flags:
        """Return [phases] whether both buses have a voltage in each phase."""
        return np.asarray(self.is_live[first.voltage] & self.is_live[second.voltage])

    def distance(self, first: Place, second: Place) -> float:
        """Return the variance of the changes in the drop between two buses. It grows along a line."""
        if (first, second) not in self._distances:
            changes = self._drop_changes(first, second)[:, self.shared(first, second)]
            variance = float(spread(changes[_is_no_tap(changes)]) ** 2) if changes.size else np.inf
            self._distances[first, second] = variance
        return self._distances[first, second]

    def length(self, upper: Place, lower: Place) -> tuple[float, float]:
        """Return the length of the line between two buses, with a margin, and its usual drop per unit."""
        if (upper, lower) not in self._lengths:
            meters = [lower.current, upper.current]
            drop, phases = self.drop(upper, lower, meters), self.shared(upper, lower)
            length = drop.slope.clip(0).sum() + 2 * drop.sigma[0] * bool(self.size[lower.current])
            usual = drop.slope @ self._usual[meters] @ phases / max(phases.sum(), 1)
            self._lengths[upper, lower] = float(length), float(usual)
        return self._lengths[upper, lower]

    def min_shared_length(self, upper: Place, lower: Place) -> float:
        """Return the shortest shared line that can be distinguished from no line at all.

        Loads follow their voltage, which mimics a short shared line.
        """
        length, usual = self.length(upper, lower)
        return 2 * (min(abs(usual), 0.05) + 0.005) * self.stiffness(upper) + SHORT_SHARE * length

    def is_on_the_way(self, upper: Place, lower: Place) -> bool:
        """Return whether load at `upper` is known to lower the voltage at `lower` as much as at `upper`."""
        if not self.size[upper.current] or np.any(self.is_live[lower.voltage] > self.is_live[upper.voltage]):
            return False
        spur = self.by_own_load(lower, upper, [upper.current], lower.current)
        tolerated = SHORT_SHARE * self.length(upper, lower)[0] + SWITCH_SHARE * self.stiffness(upper)
        return bool(spur.slope[0] + 3 * spur.sigma[0] < tolerated)

    def stiffness(self, place: Place) -> float:
        """Return the length of the path from the grid to a bus, if a current at that bus shows it."""
        return float(
            abs(
                self._regress(
                    self._magnitude_steps[:, place.voltage], [place.current], self.is_live[place.voltage]
                ).slope[0]
            )
        )

    def passes(self, meter: int, others: Sequence[int], *, unless_ruled_out: bool = False) -> Flags:
        """Return [others] whether the current of each other meter is part of this meter's current."""
        shares = self._on_loads(meter, others)
        is_possible = unless_ruled_out & (shares.slope + _SIGNIFICANT_SIGMAS * shares.sigma > 1)
        is_part = shares.exceeds(0.4 if shares.is_held else 0.8)
        if not shares.is_held and self.size[meter] < _MAIN_METER_SHARE * self.size.max():
            is_part &= self._on_loads(meter, [*others, self._largest]).exceeds(0)[:-1]
        return np.asarray((is_part | is_possible) & (self.size[others] < 1.1 * self.size[meter]))

    def shares(self, meter: int, others: Sequence[int]) -> tuple[Slopes, Floats]:
        """Return the slopes of this meter's load on the other meters' loads, and each slope's possible bias.

        A slope is 1 if this meter's current contains the other meter's. The bias is how much of a slope may
        still be due to what moves all loads together.
        """
        found = self._on_loads(meter, others)
        loads = self._load[:, others][..., self.is_live[meter]].transpose(2, 0, 1).reshape(-1, len(others))
        plain = _inverse(loads) @ (self._load[:, meter, self.is_live[meter]].T.ravel() @ loads)
        return found, np.abs(plain - found.slope) if found.is_held else np.full(len(others), np.inf)

    def steps_alone(self, place: Place, other: Place) -> bool:
        """Return whether the voltage often steps at `place` but not at `other`, as behind a regulator."""
        here, there = (
            np.abs(self._magnitude_steps[:, bus.voltage, self.shared(place, other)]) for bus in (place, other)
        )
        return bool(np.sum(here > there + 2 * _TAP_STEP_PU) > 2 * np.sum(there > here + 2 * _TAP_STEP_PU) + 1)

    def is_regulated(self, upper: Place, lower: Place) -> bool:
        residual = self.drop(upper, lower, [upper.current], lower.current).residual
        taps = np.count_nonzero(
            np.abs(residual) > max(2 * _TAP_STEP_PU, 15 * spread(residual[_is_no_tap(residual)]))
        )
        volts = self._readings.volts[[upper.voltage, lower.voltage]][:, self.shared(upper, lower)]
        usual = self.length(upper, lower)[1]
        return bool(
            taps > 2 or abs(np.log(volts[0] / volts[1]).mean() - usual) > _LEVEL_OFFSET_PU + abs(usual)
        )

    def drop(self, upper: Place, lower: Place, meters: Sequence[int], given: int | None = None) -> Slopes:
        """Regress the voltage drop from `upper` to `lower` on the loads of `meters`.

        The load of the meter `given` may act in any way, so that its coupling is not attributed to `meters`.
        """
        return self._regress(self._drop_changes(upper, lower), meters, self.shared(upper, lower), given)

    def by_own_load(self, upper: Place, lower: Place, meters: Sequence[int], given: int) -> Slopes:
        """Regress as `drop` does, but hold the feeder's whole load fixed if its other phases cannot be."""
        if (found := self.drop(upper, lower, meters, given)).is_held or self._largest in (*meters, given):
            return found
        found = self.drop(upper, lower, [*meters, self._largest], given)
        return found._replace(slope=found.slope[:-1], sigma=found.sigma[:-1])

    def _on_loads(self, meter: int, others: Sequence[int]) -> Slopes:
        return self._regress(self._load[:, meter], others, self.is_live[meter], is_usual=_is_no_spike)

    def _drop_changes(self, first: Place, second: Place) -> Floats:
        return np.asarray(self._magnitude_steps[:, first.voltage] - self._magnitude_steps[:, second.voltage])

    def _regress(
        self,
        values: Floats,
        meters: Sequence[int],
        phases: Flags,
        given: int | None = None,
        *,
        is_usual: Callable[[Floats], Flags] = _is_no_tap,
    ) -> Slopes:
        """Regress `values` [steps, phases] on the loads of `meters`, with one slope for all phases."""
        if not phases.any():
            return Slopes(np.zeros(len(meters)), np.full(len(meters), 1e30), np.zeros(1), False)
        loads = self._load[:, meters] * (self.size[meters] > 0)[:, None]
        y, x = values[:, phases].T.ravel(), loads[..., phases].transpose(2, 0, 1).reshape(-1, len(meters))
        free = as_real(self._change[:, given]) if given is not None and self.size[given] else values[:, :0]
        whole = self._change[:, self._largest]
        others = [as_real(whole.sum(axis=1, keepdims=True) - whole[:, [p]]) for p in np.flatnonzero(phases)]
        plain = np.hstack([x, np.kron(np.eye(len(others)), free)])
        held = np.hstack([plain, block_diag(*others)])
        inflation = np.diag(_inverse(held))[: len(meters)] / np.diag(_inverse(plain))[: len(meters)]
        is_held = whole.shape[1] > 1 and bool(inflation.max() < _MAX_VARIANCE_INFLATION)
        design, residual = held if is_held else plain, y
        for _ in range(3):
            is_kept = is_usual(residual) & _is_no_spike(x).all(axis=1)
            inverse = _inverse(design[is_kept])
            slope = inverse @ (y[is_kept] @ design[is_kept])
            residual = y - design @ slope
        memory = np.clip(_autocorrelation(residual[is_kept, None]) * _autocorrelation(x[is_kept]), 0, 0.99)
        variance = 2 * np.mean(residual[is_kept] ** 2) * (1 + memory) / (1 - memory)
        sigma = np.sqrt(variance * np.diag(inverse)[: len(meters)])
        return Slopes(slope[: len(meters)], sigma, residual, is_held)


def _without_spikes(readings: Readings) -> Readings:
    """Return the readings without the samples in which some channel jumps and comes straight back."""
    steps = np.diff(np.abs(readings.phasor), axis=0)
    leaps = np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) * (steps[1:] * steps[:-1] < 0)
    is_spike = np.pad(np.any(leaps > _SPIKE_RATIO * spread(steps, 0.9), axis=(1, 2)), 1)
    return readings[~is_spike] if is_spike.mean() < 0.2 else readings


def _autocorrelation(columns: Floats) -> Floats:
    """Return each column's correlation with itself a step later. Smooth loads have few independent steps."""
    return np.asarray(np.sum(columns[1:] * columns[:-1], axis=0) / (np.sum(columns**2, axis=0) + 1e-300))


def _inverse(design: Floats) -> Floats:
    """Return the inverse of the normal matrix. A column that is zero, or repeated, gets a large variance."""
    scale = np.linalg.norm(design, axis=0) + 1e-30
    products = design.T @ design / np.outer(scale, scale) + 1e-6 * np.eye(len(scale))
    return np.asarray(np.linalg.inv(products) / np.outer(scale, scale))
