"""A feeder through time, as its PMUs report it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count, pairwise
from typing import Any

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.errors import InputError, suggestion
from streamid.ingest.frames import Rows
from streamid_sim.faults import BadData
from streamid_sim.feeder import Feeder
from streamid_sim.households import Households
from streamid_sim.instruments import Instruments
from streamid_sim.pmus import Phasors, Pmus
from streamid_sim.switching import Switching, warmed
from streamid_sim.temperature import EXPOSURE, daily_warmth
from streamid_sim.wander import SOURCE_MEMORY, SOURCE_SIGMA, STEP_SECONDS, STEPS_PER_DAY, Wander

START = 1_773_619_200
"""2026-03-16T00:00:00Z, in the paper's week of the year."""

_STEPS_PER_MINUTE = 60 // STEP_SECONDS
_SOURCES_APART = 0.1  # each source's own wander, over that which they share
_BALANCE = 5  # the Dirichlet parameter of the phases' shares of a load: each is a third ± 0.12
_OFFSET_HZ, _OFFSET_SIGMA_HZ, _OFFSET_MEMORY = 0.02, 0.01, 300
_WARMING_STEPS = 5 * _STEPS_PER_MINUTE
_WEATHER_MEMORY, _WEATHER_SHARE = 2 * 86_400, 0.3


@dataclass(frozen=True)
class Simulation:
    """The same seed gives the same loads, whether they are seen as frames or as minutes."""

    feeder: Feeder
    minutes: int
    seed: int = 0
    noise: float = 1e-4
    """Of one frame: on magnitudes as a share of the rating, and on angles in radians."""
    frames_per_second: int = 50
    start: int = START
    """Unix seconds, on a whole minute."""
    hidden: tuple[str, ...] = ()
    """The buses that have no PMU."""
    steady: float = 0.0
    """The share of their load that is constant, at its nominal value."""
    instruments: Instruments = field(default_factory=Instruments)
    switchings: tuple[Switching, ...] = ()
    temperature: float = 0.0
    """Kelvin, by which the lines swing either way through the day."""
    bad_data: BadData = field(default_factory=BadData)

    def __post_init__(self) -> None:
        buses = self.feeder.buses
        for name in self.hidden:
            if name not in buses:
                raise InputError(f"{self.feeder.name}: there is no bus {name!r}{suggestion(name, buses)}")
            if buses.index(name) in self.feeder.sources:
                raise InputError(f"{self.feeder.name}: bus {name!r} is a source, and needs a PMU")
        if len(self._metered) < 2:
            raise InputError(f"{self.feeder.name}: two buses at least need a PMU")
        self.bad_data.check(self.truth.buses)

    @cached_property
    def truth(self) -> Feeder:
        """What the PMUs can know of the feeder, as it is at the end."""
        return self.truth_at(self.minutes)

    def truth_at(self, minute: float) -> Feeder:
        return [feeder for since, feeder in self._states if since < minute][-1].seen_from(self._metered)

    @property
    def gains(self) -> Complexes:
        """[2, metered buses, phases]"""
        return self.pmus.gains

    @cached_property
    def pmus(self) -> Pmus:
        feeder = self.feeder
        ratings = feeder.nominal_volts, feeder.rated_current[self._metered]
        return Pmus(self.instruments, self.seed, self.noise, feeder.phases, *ratings)

    @cached_property
    def _states(self) -> list[tuple[float, Feeder]]:
        """The feeder from each of these minutes on."""
        states = {-np.inf: (feeder := self.feeder)}
        for switching in sorted(self.switchings, key=lambda switching: switching.minute):
            states[switching.minute] = feeder = switching.applied(feeder)
        for minute, feeder in states.items():
            if not feeder.is_connected:
                raise InputError(
                    f"{feeder.name}: a part is cut off from minute {minute:g} on; close a tie first"
                )
        return list(states.items())

    @cached_property
    def _metered(self) -> Integers:
        return np.flatnonzero(~np.isin(self.feeder.buses, self.hidden))

    def frames(self) -> Iterator[Rows]:
        """Every frame, a minute at a time."""
        return self.bad_data.spoiled(self._frames(), self.truth.buses, self.start, self.seed)

    def means(self) -> Iterator[Rows]:
        """The mean of each minute's frames, a day at a time, drawn without making the frames."""
        return self.bad_data.spoiled(self._means(), self.truth.buses, self.start, self.seed)

    def _frames(self) -> Iterator[Rows]:
        rng = np.random.default_rng([self.seed, 1])
        seconds = np.arange(60 * self.frames_per_second) / self.frames_per_second
        step, part = np.divmod(seconds / STEP_SECONDS, 1)
        for day in self._days():
            for first in range(0, len(day.time) - 1, _STEPS_PER_MINUTE):
                at = first + step.astype(int)
                # Interpolating voltage and current alike keeps I = Y V exact.
                voltage, current, turn = (
                    (values[at].T * (1 - part) + values[at + 1].T * part).T for values in day[1:]
                )
                yield self.pmus.read(Phasors(day.time[first] + seconds, voltage, current, turn), 1, rng)

    def _means(self) -> Iterator[Rows]:
        rng = np.random.default_rng([self.seed, 2])
        for day in self._days():
            voltage, current = (
                ((values[:-1] + values[1:]) / 2)
                .reshape(-1, _STEPS_PER_MINUTE, *values.shape[1:])
                .mean(axis=1)
                for values in (day.voltage, day.current)
            )
            starts = slice(0, -1, _STEPS_PER_MINUTE)
            truth = Phasors(day.time[starts], voltage, current, day.turn[starts])
            yield self.pmus.read(truth, 60 * self.frames_per_second, rng)

    def settings(self) -> dict[str, Any]:
        """What the feeder's owner would put in the configuration: the sensors, and nothing of the lines."""
        return {
            "feeder": {
                "name": self.feeder.name,
                "nominal_kv": self.feeder.nominal_kv,
                "frames_per_second": self.frames_per_second,
                "phases": self.feeder.phases,
            },
            **self.pmus.tables(self.truth.buses),
        }

    def _days(self) -> Iterator[Phasors]:
        """At each step of a day, both of its ends included."""
        rng = np.random.default_rng([self.seed, 0])
        own = np.random.default_rng([self.seed, 5])
        buses, phases, sources = len(self.feeder.buses), self.feeder.phases, len(self.feeder.sources)
        nodes = self.feeder.by_phase(shares := 3 * own.dirichlet([_BALANCE] * 3, buses))
        weather = Wander(np.random.default_rng([self.seed, 9]), _WEATHER_MEMORY)
        steady = self.steady * np.repeat(np.isin(self.feeder.buses, self.hidden), phases)
        apart = Wander(own, SOURCE_MEMORY, sources)
        households = Households(nodes.demand, rng)
        source, frequency = Wander(rng, SOURCE_MEMORY), Wander(rng, _OFFSET_MEMORY)
        first = self.start // STEP_SECONDS
        last = first + self.minutes * _STEPS_PER_MINUTE

        def next_day() -> tuple[np.ndarray, ...]:
            demand = (1 - steady) * households.next_day() + steady * nodes.demand
            level = source.next_day() + _SOURCES_APART * (sources > 1) * apart.next_day()
            sun = daily_warmth(24 * np.arange(STEPS_PER_DAY) / STEPS_PER_DAY)
            kelvin = self.temperature * (sun + _WEATHER_SHARE * weather.next_day()[:, 0])
            return demand, np.repeat(level, phases, axis=1), frequency.next_day()[:, 0], kelvin

        tomorrow, turned = next_day(), 0.0
        for midnight in count(first - first % STEPS_PER_DAY, STEPS_PER_DAY):
            if midnight >= last:
                return
            today, tomorrow = tomorrow, next_day()
            steps = np.arange(max(first, midnight), min(last, midnight + STEPS_PER_DAY) + 1)
            demand, level, offset, kelvin = (
                np.concatenate([now, later[:1]])[steps - midnight]
                for now, later in zip(today, tomorrow, strict=True)
            )
            gained = 2 * np.pi * STEP_SECONDS * (_OFFSET_HZ + _OFFSET_SIGMA_HZ * offset)
            turn = turned + np.cumsum(gained) - gained
            turned = turn[-1] % (2 * np.pi)
            flows = [
                grid.power_flow(demand[part], grid.source_voltage * (1 + SOURCE_SIGMA * level[part]))
                for part, grid in self._stretches(steps - first, kelvin, shares)
            ]
            voltage, current = (
                np.concatenate(values).reshape(-1, buses, phases)[:, self._metered]
                for values in zip(*flows, strict=True)
            )
            yield Phasors(STEP_SECONDS * steps.astype(float), voltage, current, turn)

    def _stretches(self, steps: Integers, kelvin: Floats, shares: Floats) -> Iterator[tuple[slice, Feeder]]:
        """Those of the steps over which the grid stays the same, and its nodes then."""
        state = np.searchsorted([minute for minute, _ in self._states], steps / _STEPS_PER_MINUTE) - 1
        changed = (np.diff(state) > 0) | (bool(self.temperature) & (steps[:-1] % _WARMING_STEPS == 0))
        exposure = np.random.default_rng([self.seed, 10]).uniform(*EXPOSURE, self.feeder.admittance.shape)
        for start, stop in pairwise([0, *(np.flatnonzero(changed) + 1).tolist(), len(steps)]):
            nodes = self._states[state[start]][1].by_phase(shares)
            if self.temperature:
                warm = warmed(nodes.admittance, self.feeder.phases, kelvin[start] * exposure)
                nodes = replace(nodes, admittance=warm)
            yield slice(start, stop), nodes
