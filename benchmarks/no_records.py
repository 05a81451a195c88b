"""Smart meters on a feeder without records: the groups by phase and transformer, and the loop impedances."""

import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, permutations
from pathlib import Path

import numpy as np

import streamid
from report import arguments, percentages, print_table
from smart_meters import DAY, UTILITY
from streamid.records.opendss.reading import read_case
from streamid_sim.circuits.smart_meters import SmartMeterSimulation

HEADINGS = (
    *("case", "seed", "on the right phase", "in the right group"),
    *("error between two homes: median; 90 %", "verdict", "seconds"),
)
MOST_HOMES = 200
"""The errors are those of all pairs on one phase among so many homes."""
Way = dict[object, complex]
"""The impedance of one conductor and its return, of each element from the source to a home."""


def true_ways(simulation: SmartMeterSimulation) -> Iterator[tuple[str, str, int, Way]]:
    """Yield each home with its phase, its transformer and its way."""
    case = read_case(simulation.path, simulation.names, None, leg_to_leg=True)
    circuit, metered = case.circuit.outward_from(case.circuit.sources), set(simulation.names)
    for load in (load for load in case.loads if load.name in metered):
        bus, way = load.bus, Way()
        while step := circuit.upstream_step.get(bus):
            level = (circuit.buses[load.bus].volts / circuit.buses[bus].volts) ** 2
            way[step.element], bus = level * circuit.branches[step.element].matrix[0, 0], step.near
        yield load.name, load.phases, next(k for k in way if circuit.branches[k].kind == "transformer"), way


def found_way(bus: str, feeding: dict) -> Way:
    way = Way()
    while each := feeding.get(bus):
        ohms = complex(np.trace(each.r_matrix_ohm), np.trace(each.x_matrix_ohm)) / len(each.phases)
        way[bus], bus = ohms, each.from_bus
    return way


def between(first: Way, second: Way) -> complex:
    return sum((first | second)[key] for key in first.keys() ^ second.keys())


def row(simulation: SmartMeterSimulation) -> list[object]:
    columns, began = simulation.columns(), time.perf_counter()
    estimate = streamid.identify_readings(simulation.times, columns)
    seconds, phase, ways, mates = time.perf_counter() - began, {}, {}, defaultdict(set)
    for home, phase[home], transformer, ways[home] in true_ways(simulation):
        mates[transformer, phase[home]].add(home)
    # Nothing shows what the phases are called, so any naming counts.
    right = max(
        sum(named["abc".index(sensor.phase)] == phase[sensor.bus] for sensor in estimate.sensors)
        for named in permutations("abc")
    )
    true_groups = {frozenset(homes) for homes in mates.values()}
    grouped = sum(len(group.meters) for group in estimate.groups if frozenset(group.meters) in true_groups)
    feeding = {each.to_bus: each for each in estimate.elements}
    found = {home: found_way(home, feeding) for home in simulation.names[:MOST_HOMES]}
    errors = [
        abs(between(found[a], found[b]) / true - 1)
        for a, b in combinations(found, 2)
        if phase[a] == phase[b] and (true := between(ways[a], ways[b]))
    ]
    shares = (f"{100 * count / len(phase):.1f} %" for count in (right, grouped))
    sizes = percentages(np.quantile(errors, [0.5, 0.9]), 1)
    return [simulation.seed, *shares, sizes, f"`{estimate.verdict}`", f"{seconds:.0f}"]


def rows(feeders: Path, parts: list[str], seeds: int) -> Iterator[list[object]]:
    for seed in range(seeds if "lv" in parts else 0):
        every = SmartMeterSimulation(feeders / "LVTestCase/Master.dss", 28 * DAY, seed, gaps=0.01)
        for share in 1, 0.6:
            yield [f"European LV, {100 * share:.0f} %", *row(every.measured_otherwise(metered=share))]
    for name in (name for name in UTILITY if name in parts):
        for seed in range(seeds):
            simulation = SmartMeterSimulation(feeders / UTILITY[name], 14 * DAY, seed, noise=5e-4, gaps=0.01)
            yield [name, *row(simulation)]


if __name__ == "__main__":
    given = arguments(__doc__, parts=["lv", *UTILITY], case="the folder of the test feeders")
    print_table(HEADINGS, rows(Path(given.case), given.only, given.seeds))
