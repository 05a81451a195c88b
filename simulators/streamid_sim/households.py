"""The demand of each bus, as a sum of households.

Appliances and cars switch on at random, at a rate that follows the day, so buses rise and fall
together while each has changes of its own. Solar panels share the sun and most of the clouds.
"""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid_sim.wander import STEP_SECONDS, STEPS_PER_DAY, Wander

_HOUSEHOLD_WATTS = 1500  # its share of the evening peak, which is a bus's nominal load
_MOST_HOUSEHOLDS = 400  # at one bus; a larger load has larger customers
_STANDBY_WATTS = 150
_SOLAR_SHARE, _SOLAR_WATTS = 0.35, 2500
_CAR_SHARE = 0.4

_HOUR = np.arange(STEPS_PER_DAY) * STEP_SECONDS / 3600


def _peak(hour: float, width: float) -> Floats:
    return np.exp(-0.5 * (((_HOUR - hour + 12) % 24 - 12) / width) ** 2)


_AWAKE = 0.15 + 0.8 * _peak(7.5, 1.2) + 0.5 * _peak(13, 3) + 1.4 * _peak(18.5, 2)
_SUN = np.clip(np.cos((_HOUR - 12.5) * np.pi / 12), 0, None) ** 1.5


class _Appliance(NamedTuple):
    starts_per_day: float
    minutes: float
    watts: float
    reactive: float
    """Q/P, as a multiple of the bus's nominal Q/P."""
    when: Floats


_APPLIANCES = (
    _Appliance(30, 15, 120, 1.8, np.ones(STEPS_PER_DAY)),  # fridges and pumps
    _Appliance(12, 60, 200, 1.0, _AWAKE),  # lights and screens
    _Appliance(8, 3, 1800, 0.2, _AWAKE),  # kettles
    _Appliance(2.5, 30, 2000, 0.6, _AWAKE),  # ovens and washing
    _Appliance(6, 25, 1200, 1.6, 1 + _AWAKE),  # heat pumps
    _Appliance(0.7 * _CAR_SHARE, 130, 5500, 0.2, 0.03 + _peak(18.5, 2)),  # cars
)


class Households:
    """The loads of a feeder, day after day. A bus with negative nominal demand is a solar plant."""

    def __init__(self, nominal: Complexes, rng: np.random.Generator) -> None:
        self._rng = rng
        watts = np.maximum(nominal.real, 0)
        self._count = np.minimum(np.ceil(3 * watts / _HOUSEHOLD_WATTS), _MOST_HOUSEHOLDS)
        self._scale = watts / (np.maximum(self._count, 1) * _HOUSEHOLD_WATTS)
        self._tangent = np.divide(nominal.imag, watts, out=np.zeros(len(watts)), where=watts > 0)
        panels = rng.binomial(self._count.astype(int), _SOLAR_SHARE) * _SOLAR_WATTS * self._scale
        self._solar = panels - np.where(nominal.real < 0, nominal, 0)
        self._steady = np.where(nominal.real == 0, nominal, 0)
        self._clouds = Wander(rng, 1800)
        self._local_clouds = Wander(rng, 300, len(nominal))
        self._still_on = np.zeros((STEPS_PER_DAY, len(nominal)), dtype=np.complex128)
        self._appliances()  # yesterday's, some of which run past midnight

    def next_day(self) -> Complexes:
        """[steps, buses] Volt-amperes drawn from one phase, from midnight to midnight."""
        sky = 1 / (1 + np.exp(-1.5 * self._clouds.next_day() - 0.4 * self._local_clouds.next_day()))
        standby = self._count * _STANDBY_WATTS * (1 + 1j * self._tangent)
        drawn = self._scale * (standby + self._appliances()) + self._steady
        return np.asarray(drawn - self._solar * _SUN[:, None] * sky)

    def _appliances(self) -> Complexes:
        rng, buses = self._rng, len(self._count)
        switched = np.zeros((2 * STEPS_PER_DAY, buses), dtype=np.complex128)
        for appliance in _APPLIANCES:
            bus = np.repeat(np.arange(buses), rng.poisson(appliance.starts_per_day * self._count))
            on = rng.choice(STEPS_PER_DAY, len(bus), p=appliance.when / appliance.when.sum())
            steps = np.ceil(rng.gamma(3, appliance.minutes * 20 / STEP_SECONDS, len(bus))).astype(int)
            reactive = appliance.reactive * self._tangent[bus]
            power = appliance.watts * rng.uniform(0.6, 1.4, len(bus)) * (1 + 1j * reactive)
            np.add.at(switched, (on, bus), power)
            np.add.at(switched, (on + np.minimum(steps, STEPS_PER_DAY), bus), -power)
        running = np.cumsum(switched, axis=0)
        today = running[:STEPS_PER_DAY] + self._still_on
        self._still_on = running[STEPS_PER_DAY:]
        return today
