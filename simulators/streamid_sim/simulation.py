"""A feeder through time, as its PMUs report it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.errors import InputError, suggestion
from streamid.ingest.frames import Rows
from streamid_sim.feeder import Feeder
from streamid_sim.households import Households
from streamid_sim.wander import STEP_SECONDS, STEPS_PER_DAY, Wander

START = 1_773_619_200
"""2026-03-16T00:00:00Z, in the paper's week of the year."""

_STEPS_PER_MINUTE = 60 // STEP_SECONDS
_SOURCE_SIGMA, _SOURCE_MEMORY = 4e-3, 3000  # per unit and seconds: steps of 8e-4 from minute to minute
_SOURCES_APART = 0.1  # each source's own wander, over that which they share
_BALANCE = 5  # the Dirichlet parameter of the phases' shares of a load: each is a third ± 0.12
_OFFSET_HZ, _OFFSET_SIGMA_HZ, _OFFSET_MEMORY = 0.02, 0.01, 300


class _Truth(NamedTuple):
    """At each step of a stretch of time, both of its ends included."""

    time: Floats
    voltage: Complexes
    """[steps, metered buses, phases]"""
    current: Complexes
    turn: Floats
    """The angle that all phasors have gained through the frequency being off nominal."""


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

    def __post_init__(self) -> None:
        buses = self.feeder.buses
        for name in self.hidden:
            if name not in buses:
                raise InputError(f"{self.feeder.name}: there is no bus {name!r}{suggestion(name, buses)}")
            if buses.index(name) in self.feeder.sources:
                raise InputError(f"{self.feeder.name}: bus {name!r} is a source, and needs a PMU")
        if len(self._metered) < 2:
            raise InputError(f"{self.feeder.name}: two buses at least need a PMU")

    @cached_property
    def truth(self) -> Feeder:
        """What the PMUs can know of the feeder."""
        return self.feeder.seen_from(self._metered)

    @cached_property
    def _metered(self) -> Integers:
        return np.flatnonzero(~np.isin(self.feeder.buses, self.hidden))

    def frames(self) -> Iterator[Rows]:
        """Every frame, a minute at a time."""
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
                yield self._measure(_Truth(day.time[first] + seconds, voltage, current, turn), 1, rng)

    def means(self) -> Iterator[Rows]:
        """The mean of each minute's frames, a day at a time, drawn without making the frames."""
        rng = np.random.default_rng([self.seed, 2])
        for day in self._days():
            voltage, current = (
                ((values[:-1] + values[1:]) / 2)
                .reshape(-1, _STEPS_PER_MINUTE, *values.shape[1:])
                .mean(axis=1)
                for values in (day.voltage, day.current)
            )
            starts = slice(0, -1, _STEPS_PER_MINUTE)
            truth = _Truth(day.time[starts], voltage, current, day.turn[starts])
            yield self._measure(truth, 60 * self.frames_per_second, rng)

    def settings(self) -> dict[str, Any]:
        """What the feeder's owner would put in the configuration: the sensors, and nothing of the lines."""
        sensor = {"magnitude_sigma": self.noise, "angle_sigma": self.noise, "transformer_class": 0}
        return {
            "feeder": {
                "name": self.feeder.name,
                "nominal_kv": self.feeder.nominal_kv,
                "frames_per_second": self.frames_per_second,
                "phases": self.feeder.phases,
            },
            "sensors": {"voltage": dict(sensor), "current": dict(sensor)},
            "bus": [
                {"name": name, "rated_current": rating}
                for name, rating in zip(self.feeder.buses, self.feeder.rated_current.tolist(), strict=True)
                if name not in self.hidden
            ],
        }

    def _days(self) -> Iterator[_Truth]:
        rng = np.random.default_rng([self.seed, 0])
        own = np.random.default_rng([self.seed, 5])
        buses, phases, sources = len(self.feeder.buses), self.feeder.phases, len(self.feeder.sources)
        nodes = self.feeder.by_phase(3 * own.dirichlet([_BALANCE] * 3, buses))
        steady = self.steady * np.repeat(np.isin(self.feeder.buses, self.hidden), phases)
        apart = Wander(own, _SOURCE_MEMORY, sources)
        households = Households(nodes.demand, rng)
        source, frequency = Wander(rng, _SOURCE_MEMORY), Wander(rng, _OFFSET_MEMORY)
        first = self.start // STEP_SECONDS
        last = first + self.minutes * _STEPS_PER_MINUTE

        def next_day() -> tuple[np.ndarray, ...]:
            demand = (1 - steady) * households.next_day() + steady * nodes.demand
            level = source.next_day() + _SOURCES_APART * (sources > 1) * apart.next_day()
            return demand, np.repeat(level, phases, axis=1), frequency.next_day()[:, 0]

        tomorrow, turned = next_day(), 0.0
        for midnight in count(first - first % STEPS_PER_DAY, STEPS_PER_DAY):
            if midnight >= last:
                return
            today, tomorrow = tomorrow, next_day()
            steps = np.arange(max(first, midnight), min(last, midnight + STEPS_PER_DAY) + 1)
            demand, level, offset = (
                np.concatenate([now, later[:1]])[steps - midnight]
                for now, later in zip(today, tomorrow, strict=True)
            )
            held = nodes.source_voltage * (1 + _SOURCE_SIGMA * level)
            gained = 2 * np.pi * STEP_SECONDS * (_OFFSET_HZ + _OFFSET_SIGMA_HZ * offset)
            turn = turned + np.cumsum(gained) - gained
            turned = turn[-1] % (2 * np.pi)
            voltage, current = (
                values.reshape(-1, buses, phases)[:, self._metered]
                for values in nodes.power_flow(demand, held)
            )
            yield _Truth(STEP_SECONDS * steps.astype(float), voltage, current, turn)

    def _measure(self, truth: _Truth, frames: int, rng: np.random.Generator) -> Rows:
        """Add the paper's noise: Gaussian and white, in magnitude and in angle."""
        rows = Rows.of_phasors(
            truth.time, truth.voltage, truth.current, np.full(len(truth.time), frames * 1.0)
        )
        polar = rows.polar
        idle = polar[..., 2::4] == 0
        polar[..., 3::4][idle] = rng.uniform(-np.pi, np.pi, np.count_nonzero(idle))
        scale = np.ones((len(self.feeder.buses), 4))
        scale[:, 0], scale[:, 2] = self.feeder.nominal_volts, self.feeder.rated_current
        scale = np.tile(scale[self._metered], self.feeder.phases)
        polar += self.noise / np.sqrt(frames) * scale * rng.standard_normal(polar.shape)

        magnitude, angle = polar[..., 0::2], polar[..., 1::2]
        angle += truth.turn[:, None, None] + np.pi * (magnitude < 0)
        angle -= 2 * np.pi * np.round(angle / (2 * np.pi))
        np.abs(magnitude, out=magnitude)
        return rows
