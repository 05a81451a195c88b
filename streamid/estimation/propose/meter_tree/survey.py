"""What the changes in two meters' readings say of where they stand to each other.

Only magnitudes and powers are used, so clocks do not matter. A length is the drop per unit for a volt-ampere,
and is rough. Clouds and habits move all loads together, which would make any two meters seem related. They
move all phases too, and most loads are on one, so the feeder's other phases are held fixed.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from streamid.arrays import Flags, Floats
from streamid.estimation.prepare import directions
from streamid.estimation.prepare.readings import Readings, spread
from streamid.estimation.solver.algebra import as_real

SHORT = 0.02
"""Of a section: a length that cannot be told from none."""
_CLEAR = 5
"""Sigmas."""
_TAP, _OFF_LEVEL = 0.002, 0.02
"""Per unit: a step, and a lasting difference, that no current explains and so a regulator must."""
SWITCH = 0.003
"""Of the way from the grid: less than this is no line."""
_MUCH = 0.7
"""Of the largest meter's changes: a meter with more has nearly all the load beyond it."""
_SPIKE = 10
"""Times a channel's usual change."""
_MOST_LOST = 5
"""The factor by which holding the other phases may raise a variance. Beyond it, the loads are balanced."""


class Slopes(NamedTuple):
    slope: Floats
    sigma: Floats
    residual: Floats
    is_held: bool
    """Whether the other phases could be held."""

    def exceeds(self, least: float) -> Flags:
        return np.asarray(self.slope > np.maximum(_CLEAR * self.sigma, least))


class Place(NamedTuple):
    """The meters of one bus."""

    voltage: int
    current: int
    """That which reads the most of the current into it."""


def _is_no_tap(changes: Floats) -> Flags:
    """Whether each is of a usual size, or too small for a tap. A regulator may step in every third."""
    return np.asarray(np.abs(changes) <= max(_TAP, 6 * np.quantile(np.abs(changes), 0.6)))


def _is_no_spike(changes: Floats) -> Flags:
    return np.asarray(np.abs(changes) <= _SPIKE * spread(changes, 0.99))


class Survey:
    def __init__(self, readings: Readings, head: int) -> None:
        """`head` is a meter at or near the source."""
        readings = _without_spikes(readings)
        self._readings, self._swings = readings, directions.swings(readings)
        self.is_live, self.evidence = readings.volts > 0, directions.loadlike(readings, head)
        drawn = readings.local_current.real.mean(axis=0).sum(axis=1)
        found = directions.of_meters(self.evidence)
        self.sign = np.where(found, found, np.where(drawn < 0, -1, 1))
        """[meters] 1 where more load beyond raises the reading. Where no voltage shows, the power does."""
        signs = directions.signs(self.evidence, self.sign) * self.sign[:, None]
        power = readings.local_current * signs * readings.volts
        self._change, self._usual = readings.steps(power), (power.mean(axis=0) * directions.LINE_ANGLE).real
        self._load = (self._change * directions.LINE_ANGLE).real
        size = np.linalg.norm(spread(self._load, 0.99), axis=1) / np.sqrt(
            np.maximum(self.is_live.sum(axis=1), 1)
        )
        self.size = size * (size > 1e-3 * size.max())
        """[meters] Of the changes in each one's load. 0 for one that is idle."""
        self._largest = int(size.argmax())
        self.distance, self.length = cache(self._distance), cache(self._length)

    def shared(self, first: Place, second: Place) -> Flags:
        """[phases]"""
        return np.asarray(self.is_live[first.voltage] & self.is_live[second.voltage])

    def _distance(self, first: Place, second: Place) -> float:
        """The variance of the changes between two voltages. It grows along a line."""
        apart = self._apart(first, second)[:, self.shared(first, second)]
        return float(spread(apart[_is_no_tap(apart)]) ** 2) if apart.size else np.inf

    def _length(self, upper: Place, lower: Place) -> tuple[float, float]:
        """Of the line from one to the other, with a margin; and its usual drop per unit."""
        meters = [lower.current, upper.current]
        drop, phases = self.drop(upper, lower, meters), self.shared(upper, lower)
        length = drop.slope.clip(0).sum() + 2 * drop.sigma[0] * bool(self.size[lower.current])
        return float(length), float(drop.slope @ self._usual[meters] @ phases / max(phases.sum(), 1))

    def least_shared(self, upper: Place, lower: Place) -> float:
        """The shortest line that can be told from none. Loads follow their voltage, which mimics one."""
        length, usual = self.length(upper, lower)
        return 2 * (min(abs(usual), 0.05) + 0.005) * self.stiffness(upper) + SHORT * length

    def is_on_the_way(self, upper: Place, lower: Place) -> bool:
        """Whether load at the first is known to lower the other's voltage as much as its own."""
        if not self.size[upper.current] or np.any(self.is_live[lower.voltage] > self.is_live[upper.voltage]):
            return False
        spur = self.by_own_load(lower, upper, [upper.current], lower.current)
        tolerated = SHORT * self.length(upper, lower)[0] + SWITCH * self.stiffness(upper)
        return bool(spur.slope[0] + 3 * spur.sigma[0] < tolerated)

    def stiffness(self, place: Place) -> float:
        """The length of the way from the grid to a bus, if a current there shows it."""
        return float(
            abs(
                self._regress(
                    self._swings[:, place.voltage], [place.current], self.is_live[place.voltage]
                ).slope[0]
            )
        )

    def passes(self, meter: int, others: Sequence[int], *, unless_ruled_out: bool = False) -> Flags:
        """[others] Whether their currents are part of this meter's."""
        shares = self._on_loads(meter, others)
        may = unless_ruled_out & (shares.slope + _CLEAR * shares.sigma > 1)
        is_part = shares.exceeds(0.4 if shares.is_held else 0.8)
        if not shares.is_held and self.size[meter] < _MUCH * self.size.max():
            is_part &= self._on_loads(meter, [*others, self._largest]).exceeds(0)[:-1]
        return np.asarray((is_part | may) & (self.size[others] < 1.1 * self.size[meter]))

    def shares(self, meter: int, others: Sequence[int]) -> tuple[Slopes, Floats]:
        """The slopes of this meter's load on theirs, which are 1 if it contains them.

        And how much of each may still be due to what moves all loads together.
        """
        found = self._on_loads(meter, others)
        loads = self._load[:, others][..., self.is_live[meter]].transpose(2, 0, 1).reshape(-1, len(others))
        plain = _inverse(loads) @ (self._load[:, meter, self.is_live[meter]].T.ravel() @ loads)
        return found, np.abs(plain - found.slope) if found.is_held else np.full(len(others), np.inf)

    def steps_alone(self, place: Place, other: Place) -> bool:
        """Whether the first's voltage often leaps while the other's stays, as behind a regulator."""
        own, others = (
            np.abs(self._swings[:, one.voltage, self.shared(place, other)]) for one in (place, other)
        )
        return bool(np.sum(own > others + 2 * _TAP) > 2 * np.sum(others > own + 2 * _TAP) + 1)

    def is_regulated(self, upper: Place, lower: Place) -> bool:
        left = self.drop(upper, lower, [upper.current], lower.current).residual
        taps = np.count_nonzero(np.abs(left) > max(2 * _TAP, 15 * spread(left[_is_no_tap(left)])))
        volts = self._readings.volts[[upper.voltage, lower.voltage]][:, self.shared(upper, lower)]
        usual = self.length(upper, lower)[1]
        return bool(taps > 2 or abs(np.log(volts[0] / volts[1]).mean() - usual) > _OFF_LEVEL + abs(usual))

    def drop(self, upper: Place, lower: Place, meters: Sequence[int], given: int | None = None) -> Slopes:
        """On these meters' loads. That of `given` may act in any way, so its coupling is not put on them."""
        return self._regress(self._apart(upper, lower), meters, self.shared(upper, lower), given)

    def by_own_load(self, upper: Place, lower: Place, meters: Sequence[int], given: int) -> Slopes:
        """Likewise. Where the other phases cannot be held, the feeder's whole load is."""
        if (found := self.drop(upper, lower, meters, given)).is_held or self._largest in (*meters, given):
            return found
        found = self.drop(upper, lower, [*meters, self._largest], given)
        return found._replace(slope=found.slope[:-1], sigma=found.sigma[:-1])

    def _on_loads(self, meter: int, others: Sequence[int]) -> Slopes:
        return self._regress(self._load[:, meter], others, self.is_live[meter], is_usual=_is_no_spike)

    def _apart(self, first: Place, second: Place) -> Floats:
        return np.asarray(self._swings[:, first.voltage] - self._swings[:, second.voltage])

    def _regress(
        self,
        values: Floats,
        meters: Sequence[int],
        phases: Flags,
        given: int | None = None,
        *,
        is_usual: Callable[[Floats], Flags] = _is_no_tap,
    ) -> Slopes:
        """With one slope for all phases."""
        if not phases.any():
            return Slopes(np.zeros(len(meters)), np.full(len(meters), 1e30), np.zeros(1), False)
        loads = self._load[:, meters] * (self.size[meters] > 0)[:, None]
        y, x = values[:, phases].T.ravel(), loads[..., phases].transpose(2, 0, 1).reshape(-1, len(meters))
        free = as_real(self._change[:, given]) if given is not None and self.size[given] else values[:, :0]
        whole = self._change[:, self._largest]
        others = [as_real(whole.sum(axis=1, keepdims=True) - whole[:, [p]]) for p in np.flatnonzero(phases)]
        plain = np.hstack([x, np.kron(np.eye(len(others)), free)])
        held = np.hstack([plain, block_diag(*others)])
        lost = np.diag(_inverse(held))[: len(meters)] / np.diag(_inverse(plain))[: len(meters)]
        is_held = whole.shape[1] > 1 and bool(lost.max() < _MOST_LOST)
        design, residual = held if is_held else plain, y
        for _ in range(3):
            is_kept = is_usual(residual) & _is_no_spike(x).all(axis=1)
            inverse = _inverse(design[is_kept])
            slope = inverse @ (y[is_kept] @ design[is_kept])
            residual = y - design @ slope
        memory = np.clip(_memory(residual[is_kept, None]) * _memory(x[is_kept]), 0, 0.99)
        variance = 2 * np.mean(residual[is_kept] ** 2) * (1 + memory) / (1 - memory)
        sigma = np.sqrt(variance * np.diag(inverse)[: len(meters)])
        return Slopes(slope[: len(meters)], sigma, residual, is_held)


def _without_spikes(readings: Readings) -> Readings:
    """Without the samples in which some channel leaps away and comes straight back."""
    steps = np.diff(np.abs(readings.phasor), axis=0)
    leaps = np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) * (steps[1:] * steps[:-1] < 0)
    is_spike = np.pad(np.any(leaps > _SPIKE * spread(steps, 0.9), axis=(1, 2)), 1)
    return readings[~is_spike] if is_spike.mean() < 0.2 else readings


def _memory(columns: Floats) -> Floats:
    """The correlation of each with itself a step later. Smooth loads give fewer independent steps."""
    return np.asarray(np.sum(columns[1:] * columns[:-1], axis=0) / (np.sum(columns**2, axis=0) + 1e-300))


def _inverse(design: Floats) -> Floats:
    """Of its columns' products. One that is empty, or repeats another, gets a large variance."""
    scale = np.linalg.norm(design, axis=0) + 1e-30
    products = design.T @ design / np.outer(scale, scale) + 1e-6 * np.eye(len(scale))
    return np.asarray(np.linalg.inv(products) / np.outer(scale, scale))
