"""An OpenDSS circuit through time, as the smart meters at its loads report it: with no angles."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.errors import InputError
from streamid_sim.circuits.engine import Customer, Engine
from streamid_sim.households import Households
from streamid_sim.simulation import START
from streamid_sim.wander import SOURCE_MEMORY, SOURCE_SIGMA, STEP_SECONDS, STEPS_PER_DAY, Wander

WILLOW = Path(__file__).with_name("willow.dss")
"""Our own low-voltage circuit, with 24 homes."""
_VOLTAGE_COLUMNS = {1: ("v_mag",), 3: ("vab_mag", "vbc_mag", "vca_mag")}


class Means(NamedTuple):
    """The true means over each interval, without the meters' errors."""

    volts: Floats
    """[intervals, loads, 3] Across the meter. A meter with one voltage has NaN in the other two places."""
    power: Complexes
    """[intervals, loads] The complex power that each load draws from the grid."""


@dataclass(frozen=True)
class SmartMeterSimulation:
    """A circuit whose loads change by the minute, and whose meters report a mean for each interval."""

    path: Path
    minutes: int
    seed: int = 0
    interval_minutes: int = 15
    noise: float = 1e-3
    """The standard deviation of each reading of a voltage, per unit, before it is rounded."""
    meter_class: float = 1.0
    """A meter's power is off by up to this many per cent, and its voltage by up to half as many."""
    volt_step: float = 0.1
    gaps: float = 0.0
    """The share of the intervals for which each meter sends nothing."""
    metered: float = 1.0
    """The share of the loads that have a meter."""
    start: int = START

    def __post_init__(self) -> None:
        if len(self.meters) < 2:
            raise InputError(f"{self.path}: two loads at least need a meter")

    @cached_property
    def customers(self) -> list[Customer]:
        """All loads of the circuit, metered or not."""
        return Engine(self.path, (), metered_capacitors=False).customers()

    @cached_property
    def meters(self) -> list[int]:
        """The loads that have a meter."""
        order = np.random.default_rng([self.seed, 30]).permutation(len(self.customers))
        return sorted(order[: round(self.metered * len(order))].tolist())

    @property
    def names(self) -> list[str]:
        """The names of the meters, which are those of their loads."""
        return [self.customers[load].name for load in self.meters]

    @cached_property
    def means(self) -> Means:
        engine, rng = Engine(self.path, (), metered_capacitors=False), np.random.default_rng([self.seed, 0])
        households, source = Households(engine.demand / 3, rng), Wander(rng, SOURCE_MEMORY)
        read, steps = engine.voltmeters(), 60 // STEP_SECONDS
        count, first = self.minutes // self.interval_minutes, self.start // STEP_SECONDS % STEPS_PER_DAY
        volts = np.zeros((count, len(engine.demand), 3))
        power, minute = np.zeros(volts.shape[:2], dtype=np.complex128), 0
        while minute < count * self.interval_minutes:
            demands = 3 * households.next_day()[first:].reshape(-1, steps, len(engine.demand)).mean(axis=1)
            levels, first = 1 + SOURCE_SIGMA * source.next_day()[first::steps, 0], 0
            for demand, level in zip(demands[: count * self.interval_minutes - minute], levels, strict=False):
                volts[minute // self.interval_minutes] += read(demand, level)
                power[minute // self.interval_minutes] += demand
                minute += 1
        return Means(volts / self.interval_minutes, np.asarray(power / self.interval_minutes))

    def measured_otherwise(self, **changes: Any) -> "SmartMeterSimulation":
        """Return the simulation with other meters, without solving the circuit again."""
        other = replace(self, **changes)
        vars(other)["means"] = self.means
        return other

    @property
    def times(self) -> Floats:
        """[intervals] The start of each interval, in Unix seconds."""
        return self.start + 60.0 * self.interval_minutes * np.arange(self.minutes // self.interval_minutes)

    def columns(self) -> dict[str, Floats]:
        """Return the readings [intervals] under each heading, with NaN where a meter has sent nothing."""
        rng, (volts, power) = np.random.default_rng([self.seed, 31]), self.means
        error = self.meter_class / 100
        volts = volts * (1 + rng.uniform(-error / 2, error / 2, volts.shape[1:]))
        volts *= 1 + self.noise * rng.standard_normal(volts.shape)
        volts = np.round(volts / self.volt_step) * self.volt_step if self.volt_step else volts
        power = np.round(power * (1 + rng.uniform(-error, error, power.shape[1])))
        is_sent, columns = rng.random(power.shape) >= self.gaps, {}
        for load in self.meters:
            customer = self.customers[load]
            readings = dict(zip(_VOLTAGE_COLUMNS[customer.voltages], volts[:, load].T, strict=False))
            readings |= {"p": power[:, load].real, "q": power[:, load].imag}
            for quantity, values in readings.items():
                columns[f"{customer.name}.{quantity}"] = np.where(is_sent[:, load], values, np.nan)
        return columns
