"""Utilities' own circuits with seven PMUs: their sections, errors planted in their records, and the cost.

Six meters stand along the trunk and one on a lateral. Every estimate is made through `streamid.identify`.
"""

import time
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby, pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from cost import CLASS, DAY
from report import arguments, percentages, print_table, tally
from streamid import Estimate
from streamid.circuit.modes import as_modes
from streamid.metering.siting import Siting
from streamid.planning.feeder import first_line, load_beyond
from streamid.records.opendss.reading import read_case
from streamid.records.opendss.snapshot import snapshot
from streamid_sim.circuits.simulation import CircuitSimulation, Place
from streamid_sim.circuits.trials import identified

MASTERS = {"ckt5": "ckt5/Master_ckt5.dss", "J1": "J1/Master_noPV.dss", "8500": "8500-Node/Master.dss"}
ON_TRUNK, PLANTED, LEAST_MOVE, TRUNK_SHARE = 6, 20, 0.15, 0.05


class Utility:
    def __init__(self, master: Path, folder: Path) -> None:
        self.master, self.folder, self.case = master, folder, read_case(master, (), None)
        self.circuit = circuit = self.case.circuit.outward_from(self.case.circuit.sources)
        self.siting = Siting(circuit, self.case.loads, ())
        self.load, head = load_beyond(self.siting), first_line(self.siting)
        # The trunk leads to the three-phase bus that is furthest off, of those with some of the load beyond.
        ohms = np.zeros(len(circuit.buses))
        for k, near, far in circuit.upstream_step.values():
            ohms[far] = ohms[near] + abs(circuit.branches[k].ohms) * (circuit.branches[k].kind == "line")
        is_main = [len(bus.phases) == 3 and bus.volts > 2000 for bus in circuit.buses]
        way = self.siting.above(int(np.argmax(ohms * is_main * (self.load > TRUNK_SHARE * self.load.max()))))
        trunk = way[: way.index(head.near) + 1][::-1]
        places = np.searchsorted(ohms[trunk], np.linspace(ohms[trunk[0]], ohms[trunk[-2]], ON_TRUNK))
        self.ways = [trunk[a : b + 1] for a, b in pairwise(places)]
        sites = [(trunk[k], trunk[k + 1]) for k in places]
        self.lateral = max(
            (
                step
                for step in circuit.upstream_step.values()
                if step.near in trunk[:-1] and len(circuit.buses[step.far].phases) == 1
                if circuit.buses[step.far].volts > 2000 and len(circuit.neighbours[step.far]) > 1
            ),
            key=lambda step: self.load[step.far],
        )
        onward = (step.far for step in circuit.neighbours[self.lateral.far] if step.far != self.lateral.near)
        sites.append((self.lateral.far, max(onward, key=self.load.__getitem__)))
        names = [[circuit.buses[bus].name for bus in site] for site in sites]
        meters = tuple(Place(f"m{k}", *site) for k, site in enumerate(names))
        began = time.process_time()
        self.simulation = CircuitSimulation(master, 2 * DAY, meters=meters, instruments=CLASS)
        self.simulation.solved  # noqa: B018
        self.solving = time.process_time() - began

    def estimate(self, edits: list[str], own_clocks: bool = False) -> Estimate:
        (path := self.folder / "records.dss").write_text("\n".join([f'redirect "{self.master}"', *edits]))
        meters = [
            table | ({"angles": "own"} if own_clocks else {}) for table in self.simulation.meter_tables()
        ]
        return identified(self.simulation, records={"file": str(path)}, meter=meters)

    def true_ohms(self, first: str, second: str, phases: str) -> complex:
        """Return the impedance of the simulator's lines between two buses, and of the regulators there."""
        places, numbers = ["abc".index(phase) for phase in phases], [*self.case.numbers]
        way = self.siting.above(numbers.index(second))
        steps = (self.circuit.upstream_step[bus] for bus in way[: way.index(numbers.index(first))])
        devices = (branch for step in steps if (branch := self.circuit.branches[step.element]).has_ratio)
        lines = as_modes(self.simulation.ohms_between(first, second)[np.ix_(places, places)])[0]
        return lines + sum(device.ohms for device in devices)

    def lines_on(self, way: list[int]) -> list[str]:
        names = (self.circuit.branches[self.circuit.upstream_step[bus].element].name for bus in way[1:])
        return [name for name in names if name in self.case.spans]

    def ends_of(self, way: list[int]) -> tuple[str, str]:
        return self.circuit.buses[way[0]].name, self.circuit.buses[way[-1]].name

    def longer(self, name: str, factor: float) -> str:
        return f"edit {name} length={factor * self.case.spans[name].length!r}"

    def on_the_wrong_phase(self) -> list[str]:
        """Return the edits that move the metered lateral, with all that is on it, to the next phase."""
        buses = {
            self.lateral.far,
            *(s.far for s in self.circuit.walk([self.lateral.far], [self.lateral.near])),
        }
        buses -= {self.lateral.near}
        solved, edits = snapshot(self.master, ()), []
        old = "abc".index(self.circuit.buses[self.lateral.far].phases) + 1
        for device in (d for d in solved.devices if d.kind != "vsource" and buses & {*d.buses} and d.closed):
            for k, terminal in enumerate(device.terminals, 1):
                bus = terminal[0][0]
                if bus in buses or bus == self.lateral.near:
                    nodes = ".".join(str(node % 3 + 1 if node == old else node) for _, node in terminal)
                    key = f"wdg={k} bus" if device.is_transformer else f"bus{k}"
                    edits.append(f"edit {device.name} {key}={solved.buses[bus]}.{nodes}")
        return edits

    def planted(self, rng: np.random.Generator) -> Iterator[tuple[list[int], set[str], bool, list[str]]]:
        """Yield errors that move a section enough: its way, the lines, whether of length, and the edits."""
        spans, is_length = self.case.spans, True
        for _ in range(20_000):
            way = self.ways[rng.integers(len(self.ways))]
            lines = self.lines_on(way)
            ohms = {name: as_modes(spans[name].ohms_with(spans[name].conductor))[0] for name in lines}
            if is_length:
                factor = rng.choice([0.3048, 1 / 0.3048, np.exp(rng.normal())])
                names = [lines[rng.integers(len(lines))]]
                change, edits = (factor - 1) * ohms[names[0]], [self.longer(names[0], float(factor))]
            else:
                runs = [[*run] for _, run in groupby(lines, lambda name: spans[name].conductor.name)]
                names = runs[rng.integers(len(runs))]
                other = self.case.conductors[rng.integers(len(self.case.conductors))]
                if (
                    len(other.ohms) != 3
                    or not 1 / 5 < abs(spans[names[0]].ohms_with(other)[0, 0] / ohms[names[0]]) < 10
                ):
                    continue
                change = sum(as_modes(spans[name].ohms_with(other))[0] - ohms[name] for name in names)
                kind = "linecode" if other.name in self.codes else "geometry"
                edits = [f"edit {name} {kind}={other.name}{self.size_of(name)}" for name in names]
            if LEAST_MOVE < abs(change / sum(ohms.values())) < 2:
                yield way, {*names}, is_length, edits
                is_length = not is_length

    @cached_property
    def codes(self) -> set[str]:
        return {code.name for code in snapshot(self.master, ()).line_codes}

    def size_of(self, name: str) -> str:
        metres = self.case.spans[name].length_m
        return f" units=m length={metres!r}" if metres else ""


def sections(name: str, utility: Utility, own_clocks: bool = False) -> list[object]:
    began = time.process_time()
    estimate = utility.estimate([], own_clocks)
    seconds, errors, sigmas = time.process_time() - began, [], []
    for line in estimate.lines:
        true = utility.true_ohms(line.from_bus, line.to_bus, line.phases)
        errors.append(abs(complex(line.r_ohm, line.x_ohm) / true - 1))
        sigmas += [abs(line.r_ohm - true.real) / line.r_sigma, abs(line.x_ohm - true.imag) / line.x_sigma]
    found = " ".join(line.phases or "" for line in estimate.lines)
    figures = percentages(errors, 1), f"{max(sigmas):.1f}", len(estimate.differences or ())
    return [
        name + ", own clocks" * own_clocks,
        f"`{estimate.verdict}`",
        found,
        *figures,
        f"{seconds:.0f}",
        f"{seconds / utility.solving:.2f}",
    ]


def two_errors(name: str, utility: Utility) -> list[object]:
    way = utility.ways[1]
    edits = [utility.longer(line, 1.3) for line in utility.lines_on(way)]
    estimate = utility.estimate([*edits, *utility.on_the_wrong_phase()])
    buses = {utility.circuit.buses[bus].name for bus in way}
    lateral = utility.circuit.buses[utility.lateral.far].name
    found = [difference for difference in estimate.differences or () if difference.confirmed]
    long = [d for d in found if d.kind == "impedance_differs" and {d.from_bus, d.to_bus} <= buses]
    moved = [d for d in found if (d.kind, d.to_bus) == ("phases_differ", lateral)]
    others = len(estimate.differences or ()) - len(long) - len(moved)
    return [name, f"`{estimate.verdict}`", *("yes" if each else "no" for each in (long, moved)), others]


def suspects(name: str, utility: Utility, count: int) -> list[object]:
    among_three, listed, firsts = [], [], []
    for (_, names, is_length, edits), _ in zip(
        utility.planted(np.random.default_rng(0)), range(count), strict=False
    ):
        found = [d for d in utility.estimate(edits).differences or () if d.suspects]
        ranked = sorted((s for d in found for s in d.suspects), key=lambda suspect: -suspect.probability)
        is_true = [
            bool(names & {*s.names}) and ("have the conductor" not in s.message) == is_length for s in ranked
        ]
        listed.append(bool(found))
        among_three.append(any(is_true[:3]))
        firsts += [(suspect.probability, right) for suspect, right in zip(ranked[:1], is_true, strict=False)]
    stated, right = np.mean(firsts or [(np.nan, np.nan)], axis=0)
    return [name, tally(listed), tally(among_three), f"{100 * stated:.0f}", f"{100 * right:.0f}"]


if __name__ == "__main__":
    given = arguments(
        __doc__, seeds=PLANTED, parts=list(MASTERS), case="the folder with ckt5, J1 and 8500-Node"
    )
    with TemporaryDirectory() as scratch, threadpool_limits(1):
        utilities = {
            name: Utility(Path(given.case, MASTERS[name]).resolve(), Path(scratch)) for name in given.only
        }
        headings = ["right records", "verdict", "phases", "error by section, %", "worst, σ", "differences"]
        print_table(
            [*headings, "seconds", "over the simulation's"],
            (sections(*pair, own) for own in (False, True) for pair in utilities.items()),
        )
        headings = ["two errors", "verdict", "section confirmed", "lateral confirmed", "other differences"]
        print_table(headings, (two_errors(*pair) for pair in utilities.items()))
        headings = [
            "planted errors",
            "section listed",
            "among three suspects",
            "first's probability, %",
            "first right, %",
        ]
        print_table(headings, (suspects(*pair, given.seeds) for pair in utilities.items()))
