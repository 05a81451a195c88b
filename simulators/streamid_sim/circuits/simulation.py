"""An OpenDSS circuit through time, as its PMUs report it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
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
from streamid_sim.temperature import EXPOSURE, PER_KELVIN, daily_warmth
from streamid_sim.wander import SOURCE_MEMORY, SOURCE_SIGMA, STEP_SECONDS, STEPS_PER_DAY, Wander

RIDGEWAY = Path(__file__).with_name("ridgeway.dss")
"""The script of a made-up feeder that comes with the simulator."""
_SOLVES_PER_MINUTE = 2
"""Each power flow holds for its part of the minute, so a tap can move in the middle of a sample."""
_SOLVES_PER_FLOW = 7
"""The lines' currents are recorded once in this many solves."""
_OFFSET_HZ = 0.02
_MIN_LOAD_AMPERES = 1e-3
_SOLVES_PER_WARMING = 4
"""The lines' temperature is changed once in this many solves."""


class Place(NamedTuple):
    """Where a PMU stands, and what it reads."""

    name: str
    bus: str
    toward: str | None = None
    """The bus toward which the PMU reads a line's current. With None, the PMU reads its bus's injection."""
    phases: str = "abc"
    """The PMU reads those of these phases that its bus has."""
    has_current: bool = True


def at_both_ends(*sections: tuple[str, str]) -> tuple[Place, ...]:
    """Return two line meters for each section: one at each end, looking toward the other end."""
    return tuple(Place(f"{a} to {b}", a, b) for ends in sections for a, b in (ends, ends[::-1]))


class Solved(NamedTuple):
    """The true phasors of a simulation, without noise."""

    voltage: Complexes
    """[solves, PMUs, 3]"""
    current: Complexes
    branches: list[Branch]
    """The branches as they are at the end of the simulation."""
    flows: dict[str, Complexes]
    """[some instants, phases] The current in each line, by the line's name."""


@dataclass(frozen=True)
class CircuitSimulation:
    """A simulation of an OpenDSS circuit, in which each load is a sum of households.

    The fields that `Simulation` has too mean the same as they do there.
    """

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
    """The minute from which the taps and the controlled capacitors no longer move."""
    meters: tuple[Place, ...] = ()
    """The places of the PMUs. If there are none, each energised bus that is not hidden has a PMU."""
    profiles: Complexes | None = field(default=None, compare=False)
    """[minutes, loads] Each load's share of its nominal demand. If given, it replaces the households."""
    temperature: float = 0.0
    """The kelvins by which the lines' temperature swings either way through the day."""

    def __post_init__(self) -> None:
        if len(self.buses) < 2:
            raise InputError(f"{self.path}: two buses at least need a PMU")
        self.bad_data.check(self.buses)

    @cached_property
    def _nominal(self) -> tuple[Engine, Complexes, Complexes]:
        engine = self._engine()
        return engine, *engine.solve(engine.demand, 1.0)

    @cached_property
    def _places(self) -> tuple[Place, ...]:
        """The places of the PMUs. The meters of injections come first, as in a configuration."""
        engine, voltage, _ = self._nominal
        live = compress(engine.buses, np.any(np.abs(voltage) > 1, axis=1))
        meters = sorted(self.meters, key=lambda place: bool(place.toward) or not place.has_current)
        return tuple(meters) or tuple(Place(bus, bus) for bus in live if bus not in engine.hidden)

    @cached_property
    def _sites(self) -> list[int]:
        """The engine's bus of each PMU."""
        engine = self._nominal[0]
        return [engine.buses.index(engine.bus(place.bus)) for place in self._places]

    @cached_property
    def _has_phase(self) -> Flags:
        """[PMUs, 3] Whether each PMU reads each phase."""
        read = [[phase in place.phases for phase in "abc"] for place in self._places]
        return np.asarray(self._nominal[0].has_phase[self._sites] & read)

    @cached_property
    def buses(self) -> tuple[str, ...]:
        """The names of the PMUs."""
        return tuple(place.name for place in self._places)

    @cached_property
    def phases(self) -> tuple[str, ...]:
        """The phases that each PMU reads."""
        return tuple("".join(compress("abc", has_phase)) for has_phase in self._has_phase)

    @cached_property
    def pmus(self) -> Pmus:
        """The PMUs, rated at four times the nominal current as in the paper.

        An unloaded bus gets the smallest sensor.
        """
        engine, *phasors = self._nominal
        volts, amperes = (np.abs(values).max(axis=1) for values in self._reader(engine)(*phasors))
        power = np.maximum(volts * amperes, min((volts * amperes)[amperes > 1e-6 * amperes.max()], default=1))
        return Pmus(self.instruments, self.seed, self.noise, 3, volts, 4 * power / volts)

    def settings(self) -> dict[str, Any]:
        """Return the configuration that the feeder's owner would write, with the sensors but no lines."""
        tables = self.pmus.tables(self.buses)
        for table, phases in zip(tables["bus"], self.phases, strict=True):
            table |= {"phases": phases} if len(phases) < 3 else {}
        by_name = {table["name"]: table for table in tables["bus"]}
        meters = [by_name.pop(table["name"]) | table for table in self.meter_tables()]
        feeder = {"name": self.path.stem, "frames_per_second": self.frames_per_second, "phases": 3}
        return {"feeder": feeder, **tables, "bus": [*by_name.values()]} | (
            {"meter": meters} if meters else {}
        )

    def meter_tables(self) -> list[dict[str, str]]:
        """Return the shortest configuration table for each PMU that reads no injection."""
        return [
            {"name": place.name, "bus": place.bus} | ({"toward": place.toward} if place.toward else {})
            for place in self.meters
            if place.toward or not place.has_current
        ]

    def ohms_between(self, first: str, second: str) -> Complexes:
        """Return [3, 3] the total impedance of the lines between two buses, as they are at the start."""
        total = np.zeros((3, 3), dtype=np.complex128)
        for branch in (
            branch
            for branch in self._nominal[0].way(first, second, self._branches)
            if branch.ohms is not None
        ):
            places = ["abc".index(phase) for phase in branch.phases]
            total[np.ix_(places, places)] += np.asarray(branch.ohms)
        return total

    def way_up(self, bus: str) -> list[str]:
        """Return that bus and those on its way to the source, as the circuit is at the start."""
        way = [bus.lower()]
        while way[-1] in self._upstream:
            way.append(self._upstream[way[-1]])
        return way

    def volts_at(self, bus: str) -> float:
        """Return the voltage of that bus under the nominal load, line to neutral."""
        engine, voltage, _ = self._nominal
        return float(np.abs(voltage[engine.buses.index(bus.lower())]).max())

    @cached_property
    def loaded_lines(self) -> list[tuple[str, str]]:
        """The upstream and the downstream bus of each line that feeds some load, nearest the source first."""
        engine, _, injected = self._nominal
        loaded = compress(engine.buses, np.abs(injected).max(axis=1) > _MIN_LOAD_AMPERES)
        feeding = {bus for loaded_bus in loaded for bus in self.way_up(loaded_bus)}
        lines = {frozenset(branch.ends) for branch in self._branches if branch.kind == "line"}
        return [
            (near, far) for far, near in self._upstream.items() if far in feeding and {near, far} in lines
        ]

    @cached_property
    def _upstream(self) -> dict[str, str]:
        """The next bus toward the source, for each bus in the order of a walk from the source."""
        neighbours, queue, upstream = defaultdict(list), [self._nominal[0].source], dict[str, str]()
        joined = [*(each.ends for each in self._branches if each.closed), *self._nominal[0].series_reactors()]
        for near, far in (ends for pair in joined for ends in (pair, pair[::-1])):
            neighbours[near].append(far)
        for near in queue:
            for far in neighbours[near]:
                if far not in upstream and far != queue[0]:
                    upstream[far] = near
                    queue.append(far)
        return upstream

    @cached_property
    def _branches(self) -> list[Branch]:
        return list(self._nominal[0].branches())

    def _reader(self, engine: Engine) -> Callable[[Complexes, Complexes], tuple[Complexes, Complexes]]:
        """Return a function that turns the engine's latest voltages and injections into the PMUs' phasors."""
        clamps = {
            k: engine.clamp(place.bus, place.toward) for k, place in enumerate(self._places) if place.toward
        }
        has_current = np.array([[place.has_current] for place in self._places])

        def read(voltage: Complexes, injected: Complexes) -> tuple[Complexes, Complexes]:
            current = injected[self._sites] * has_current
            for k, clamp in clamps.items():
                current[k] = clamp()
            return voltage[self._sites], current

        return read

    @cached_property
    def solved(self) -> Solved:
        engine, pending = self._engine(), sorted(self.switchings, key=lambda switching: switching.minute)
        lines = [branch for branch in engine.branches() if branch.kind == "line"]
        exposure = np.random.default_rng([self.seed, 10]).uniform(*EXPOSURE, len(self._branches))
        read, phasors, flows = self._reader(engine), [], list[list[Complexes]]()
        for k, (demand, level) in zip(
            range(_SOLVES_PER_MINUTE * self.minutes), self._loads(engine), strict=False
        ):
            while pending and pending[0].minute * _SOLVES_PER_MINUTE <= k:
                engine.switch(pending.pop(0))
            if k == np.ceil(self.held_from * _SOLVES_PER_MINUTE):
                engine.hold_taps()
            if self.temperature and k % _SOLVES_PER_WARMING == 0:
                hour = (self.start / 3600 + k / _SOLVES_PER_MINUTE / 60) % 24
                engine.warm(1 + PER_KELVIN * self.temperature * daily_warmth(hour) * exposure)
            phasors.append(read(*engine.solve(demand, level)))
            if k % _SOLVES_PER_FLOW == 0:
                flows.append([engine.flow(line) for line in lines])
        if self.temperature:
            engine.warm(np.ones(len(exposure)))
        by_line = {line.name: np.array([instant[k] for instant in flows]) for k, line in enumerate(lines)}
        voltage, current = np.swapaxes(phasors, 0, 1)
        return Solved(voltage, current, list(engine.branches()), by_line)

    def measured_otherwise(self, **changes: Any) -> "CircuitSimulation":
        """Return the simulation with other sensors or other bad data, without solving the circuit again."""
        other = replace(self, **changes)
        vars(other)["solved"] = self.solved
        return other

    def among(self, names: Collection[str]) -> "CircuitSimulation":
        """Return the simulation with only the named PMUs, without solving the circuit again."""
        kept = [k for k, name in enumerate(self.buses) if name in names]
        other, solved = replace(self, meters=tuple(self._places[k] for k in kept)), self.solved
        vars(other)["solved"] = solved._replace(
            voltage=solved.voltage[:, kept], current=solved.current[:, kept]
        )
        return other

    @property
    def metered_buses(self) -> tuple[str, ...]:
        """The buses that have a PMU, as OpenDSS spells them."""
        return tuple(dict.fromkeys(place.bus.lower() for place in self._places))

    def frames(self) -> Iterator[Rows]:
        """Yield every frame, a minute at a time."""
        rng, slots = np.random.default_rng([self.seed, 1]), np.arange(60 * self.frames_per_second)
        seconds, solves = slots / self.frames_per_second, slots * _SOLVES_PER_MINUTE // len(slots)
        voltage, current = self.solved[:2]
        pieces = (
            self._read(60 * minute + seconds, voltage[at], current[at], 1, rng)
            for minute in range(self.minutes)
            for at in [_SOLVES_PER_MINUTE * minute + solves]
        )
        return self.bad_data.spoiled(pieces, self.buses, self.start, self.seed)

    def means(self) -> Iterator[Rows]:
        """Yield the mean of each minute's frames, which is drawn without making the frames."""
        voltage, current = (
            phasors.reshape(self.minutes, _SOLVES_PER_MINUTE, -1, 3).mean(axis=1)
            for phasors in self.solved[:2]
        )
        rng, frames = np.random.default_rng([self.seed, 2]), 60 * self.frames_per_second
        rows = self._read(60 * np.arange(self.minutes, dtype=np.float64), voltage, current, frames, rng)
        return self.bad_data.spoiled([rows], self.buses, self.start, self.seed)

    def _read(
        self, seconds: Floats, voltage: Complexes, current: Complexes, frames: int, rng: np.random.Generator
    ) -> Rows:
        truth = Phasors(self.start + seconds, voltage, current, 2 * np.pi * _OFFSET_HZ * seconds)
        rows = self.pmus.read(truth, frames, rng)
        rows.polar[:, ~np.repeat(self._has_phase, 4, axis=1)] = 0
        return rows

    def _engine(self) -> Engine:
        return Engine(self.path, self.hidden, metered_capacitors=self.metered_capacitors)

    def _loads(self, engine: Engine) -> Iterator[tuple[Complexes, float]]:
        """Yield the loads' demand and the factor on the source's voltage, for one solve after another."""
        rng, steps = np.random.default_rng([self.seed, 0]), 60 // _SOLVES_PER_MINUTE // STEP_SECONDS
        households, source = Households(engine.demand / 3, rng), Wander(rng, SOURCE_MEMORY)
        if self.profiles is not None:
            levels = np.concatenate([source.next_day()[::steps, 0] for _ in range(self.minutes // 1440 + 1)])
            demands = np.repeat(self.profiles, _SOLVES_PER_MINUTE, axis=0) * engine.demand
            yield from zip(demands, (1 + SOURCE_SIGMA * levels).tolist(), strict=False)
        first = self.start // STEP_SECONDS % STEPS_PER_DAY
        while True:
            demand = 3 * households.next_day()[first:].reshape(-1, steps, len(engine.demand)).mean(axis=1)
            levels = 1 + SOURCE_SIGMA * source.next_day()[first::steps, 0]
            yield from zip(demand, levels.tolist(), strict=True)
            first = 0
