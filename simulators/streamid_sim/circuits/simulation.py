"""An OpenDSS circuit through time, as its PMUs report it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.errors import InputError
from streamid.ingest.frames import Rows
from streamid_sim.circuits.engine import Branch, Engine
from streamid_sim.faults import BadData
from streamid_sim.households import Households
from streamid_sim.instruments import Instruments
from streamid_sim.pmus import Phasors, Pmus
from streamid_sim.simulation import START
from streamid_sim.switching import Switching
from streamid_sim.wander import SOURCE_MEMORY, SOURCE_SIGMA, STEP_SECONDS, STEPS_PER_DAY, Wander

RIDGEWAY = Path(__file__).with_name("ridgeway.dss")
"""A feeder of our own."""
_SOLVES = 2
"""In a minute. Each holds for its part of it, so a tap can move in the middle of a sample."""
_FLOWS_EVERY = 7
"""Solves, between two looks at the lines' currents."""
_OFFSET_HZ = 0.02


class Solved(NamedTuple):
    voltage: Complexes
    """[solves, metered buses, 3]"""
    current: Complexes
    branches: list[Branch]
    """As they are at the end."""
    flows: dict[str, Complexes]
    """[some instants, phases] In each line."""


@dataclass(frozen=True)
class CircuitSimulation:
    """Its fields are as in `Simulation`. Each of the circuit's loads is a sum of households."""

    path: Path
    minutes: int
    seed: int = 0
    noise: float = 1e-4
    frames_per_second: int = 50
    start: int = START
    hidden: tuple[str, ...] = ()
    instruments: Instruments = field(default_factory=Instruments)
    switchings: tuple[Switching, ...] = ()
    bad_data: BadData = field(default_factory=BadData)
    metered_capacitors: bool = False
    """Whether the capacitors are behind the PMUs, as the loads are."""
    held_from: float = np.inf
    """The minute from which the controls rest."""

    def __post_init__(self) -> None:
        if len(self.buses) < 2:
            raise InputError(f"{self.path}: two buses at least need a PMU")
        self.bad_data.check(self.buses)

    @cached_property
    def _nominal(self) -> tuple[Engine, Complexes, Complexes]:
        engine = self._engine()
        return engine, *engine.solve(engine.demand, 1.0)

    @cached_property
    def _is_metered(self) -> Flags:
        engine, voltage, _ = self._nominal
        return np.asarray(~np.isin(engine.buses, list(engine.hidden)) & np.any(np.abs(voltage) > 1, axis=1))

    @cached_property
    def buses(self) -> tuple[str, ...]:
        """Those with a PMU."""
        return tuple(compress(self._nominal[0].buses, self._is_metered))

    @cached_property
    def phases(self) -> tuple[str, ...]:
        """Of each of them."""
        return tuple("".join(compress("abc", own)) for own in self._nominal[0].has_phase[self._is_metered])

    @cached_property
    def pmus(self) -> Pmus:
        """Rated at four times nominal current, as in the paper. An unloaded bus gets the smallest sensor."""
        volts, amperes = (np.abs(own[self._is_metered]).max(axis=1) for own in self._nominal[1:])
        power = np.maximum(volts * amperes, (volts * amperes)[amperes > 1e-6 * amperes.max()].min())
        return Pmus(self.instruments, self.seed, self.noise, 3, volts, 4 * power / volts)

    def settings(self) -> dict[str, Any]:
        """What the feeder's owner would put in the configuration: the sensors, and nothing of the lines."""
        tables = self.pmus.tables(self.buses)
        for table, phases in zip(tables["bus"], self.phases, strict=True):
            table |= {"phases": phases} if len(phases) < 3 else {}
        feeder = {"name": self.path.stem, "frames_per_second": self.frames_per_second, "phases": 3}
        return {"feeder": feeder, **tables}

    @cached_property
    def solved(self) -> Solved:
        engine, pending = self._engine(), sorted(self.switchings, key=lambda own: own.minute)
        lines = [own for own in engine.branches() if own.kind == "line"]
        phasors, flows = [], list[list[Complexes]]()
        for k, (demand, level) in zip(range(_SOLVES * self.minutes), self._loads(engine), strict=False):
            while pending and pending[0].minute * _SOLVES <= k:
                engine.switch(pending.pop(0))
            if k == self.held_from * _SOLVES:
                engine.hold_taps()
            phasors.append([own[self._is_metered] for own in engine.solve(demand, level)])
            if k % _FLOWS_EVERY == 0:
                flows.append([engine.flow(line) for line in lines])
        by_line = {line.name: np.array([own[k] for own in flows]) for k, line in enumerate(lines)}
        voltage, current = np.swapaxes(phasors, 0, 1)
        return Solved(voltage, current, list(engine.branches()), by_line)

    def measured_otherwise(self, **changes: Any) -> "CircuitSimulation":
        """With other sensors or other bad data, and without solving the circuit again."""
        other = replace(self, **changes)
        vars(other)["solved"] = self.solved
        return other

    def until(self, minute: int) -> "CircuitSimulation":
        """The same, ending at that minute."""
        return replace(self, minutes=minute)

    def frames(self) -> Iterator[Rows]:
        """Every frame, a minute at a time."""
        rng, slots = np.random.default_rng([self.seed, 1]), np.arange(60 * self.frames_per_second)
        seconds, solves = slots / self.frames_per_second, slots * _SOLVES // len(slots)
        voltage, current = self.solved[:2]
        pieces = (
            self._read(60 * minute + seconds, voltage[at], current[at], 1, rng)
            for minute in range(self.minutes)
            for at in [_SOLVES * minute + solves]
        )
        return self.bad_data.spoiled(pieces, self.buses, self.start, self.seed)

    def means(self) -> Iterator[Rows]:
        """The mean of each minute's frames, drawn without making the frames."""
        voltage, current = (own.reshape(self.minutes, _SOLVES, -1, 3).mean(axis=1) for own in self.solved[:2])
        rng, frames = np.random.default_rng([self.seed, 2]), 60 * self.frames_per_second
        rows = self._read(60 * np.arange(self.minutes, dtype=np.float64), voltage, current, frames, rng)
        return self.bad_data.spoiled([rows], self.buses, self.start, self.seed)

    def _read(
        self, seconds: Floats, voltage: Complexes, current: Complexes, frames: int, rng: np.random.Generator
    ) -> Rows:
        truth = Phasors(self.start + seconds, voltage, current, 2 * np.pi * _OFFSET_HZ * seconds)
        rows = self.pmus.read(truth, frames, rng)
        rows.polar[:, ~np.repeat(self._nominal[0].has_phase[self._is_metered], 4, axis=1)] = 0
        return rows

    def _engine(self) -> Engine:
        return Engine(self.path, self.hidden, metered_capacitors=self.metered_capacitors)

    def _loads(self, engine: Engine) -> Iterator[tuple[Complexes, float]]:
        """The demand and the source's level, for one solve after another."""
        rng, steps = np.random.default_rng([self.seed, 0]), 60 // _SOLVES // STEP_SECONDS
        households, source = Households(engine.demand / 3, rng), Wander(rng, SOURCE_MEMORY)
        first = self.start // STEP_SECONDS % STEPS_PER_DAY
        while True:
            demand = 3 * households.next_day()[first:].reshape(-1, steps, len(engine.demand)).mean(axis=1)
            levels = 1 + SOURCE_SIGMA * source.next_day()[first::steps, 0]
            yield from zip(demand, levels.tolist(), strict=True)
            first = 0
