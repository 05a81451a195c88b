"""Any mix of meters, with wrong records and no configuration. Every seed is reported.

Each estimate is made in a process of its own, so that its time and its peak memory are its own.
"""

import pickle
import subprocess
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import msgspec
import numpy as np
from threadpoolctl import threadpool_limits

from report import arguments, percentages, print_table, tally
from streamid.circuit.modes import POSITIVE_MODE, as_modes
from streamid.estimate import Estimate
from streamid_sim.circuits import town
from streamid_sim.circuits.layouts import on_some_lines, some_buses
from streamid_sim.circuits.misrecording import write_records
from streamid_sim.circuits.scoring import score
from streamid_sim.circuits.section_scoring import SectionScore, score_sections
from streamid_sim.circuits.simulation import CircuitSimulation
from streamid_sim.circuits.trials import arguments_of, identified
from streamid_sim.faults import BadData
from streamid_sim.instruments import Instruments

FIRST_SEED, MINUTES, LENGTH_SIGMA = 100, 2880, 0.2
CLASS = Instruments(0.5)
POOR_CLOCKS = replace(CLASS, clock_offset=0.01, clock_jitter=0.005)
HEADINGS = "case", "verdict", "median error, %", "inside 95 %", "all connections", "seconds", "peak, MB"
IN_A_PROCESS = """
import pickle, resource, sys, time, streamid, streamid.offline
from threadpoolctl import threadpool_limits
positional, named = pickle.loads(open(sys.argv[1], "rb").read())
with threadpool_limits(1):
    began = time.process_time()
    estimate = streamid.identify(*positional, **named)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(time.process_time() - began, int(peak) / 1024)
print(estimate.to_json())
"""


class Run(NamedTuple):
    case: str
    verdict: str
    score: SectionScore
    connected: bool
    seconds: float
    megabytes: float


def run(case: str, simulation: CircuitSimulation, folder: Path, *, records: bool = True) -> Run:
    path = write_records(simulation.path, folder / "records.dss", LENGTH_SIGMA, simulation.seed)
    tables = {"records": {"file": str(path)}} if records else {}
    (job := folder / "job").write_bytes(pickle.dumps(arguments_of(simulation, **tables)))
    done = subprocess.run([sys.executable, "-c", IN_A_PROCESS, job], capture_output=True, text=True)
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        return Run(case, "failed", SectionScore({}, (), ()), False, np.nan, np.nan)
    cost, document = done.stdout.splitlines()
    estimate = msgspec.json.decode(document, type=Estimate)
    found = score_sections(estimate, simulation)
    connected = not (found.misplaced if estimate.meters else score(estimate, simulation).wrong)
    verdict = " ".join([f"`{estimate.verdict}`", *(reason.code for reason in estimate.reasons)])
    return Run(case, verdict, found, connected, *map(float, cost.split()))


def ieee_123(feeders: Path, seed: int, folder: Path) -> Iterator[Run]:
    master, hidden = feeders / "123Bus/IEEE123Master.dss", ("300_open", "94_open")
    whole = CircuitSimulation(master, MINUTES, seed, hidden=hidden, instruments=CLASS)
    count = len(whole.buses)
    for name, share in (
        ("all", 1),
        ("all but one", 1 - 1 / count),
        ("90 %", 0.9),
        ("50 %", 0.5),
        ("20 %", 0.2),
    ):
        yield run(f"IEEE 123, {name}", whole.among(some_buses(whole, share, seed)), folder)
    mixed = whole.among(some_buses(whole, 0.7, seed)).measured_otherwise(
        instruments=replace(POOR_CLOCKS, poor_clocks=1 / 3), bad_data=BadData(gaps=0.02)
    )
    yield run("IEEE 123, 70 %, own clocks and gaps", mixed, folder)


def ieee_13(feeders: Path, seed: int, folder: Path) -> Iterator[Run]:
    master = feeders / "13Bus/IEEE13Nodeckt.dss"
    whole = CircuitSimulation(master, MINUTES, seed, hidden=("sourcebus",), instruments=CLASS)
    for name, share in ("one own clock", 1 / len(whole.buses)), ("all clocks their own", 1):
        simulation = whole.measured_otherwise(instruments=replace(POOR_CLOCKS, poor_clocks=share))
        yield run(f"IEEE 13, {name}", simulation, folder)
        yield run(f"IEEE 13, {name}, no records", simulation, folder, records=False)
    for absent in ("684", "646"):
        yield run(f"IEEE 13 without {absent}", whole.among({*whole.buses} - {absent}), folder)


def line_meters(feeders: Path, seed: int, folder: Path) -> Iterator[Run]:
    feeder = CircuitSimulation(town.write_county(folder / "county.dss"), MINUTES, seed, instruments=CLASS)
    for count in (16, 160):
        yield run(f"{count} line meters", replace(feeder, meters=on_some_lines(feeder, count, seed)), folder)


def row(runs: Sequence[Run]) -> list[str]:
    return [
        runs[0].case,
        ", ".join(f"{count} {own}" for own, count in sorted(Counter(own.verdict for own in runs).items())),
        percentages((own.score.median for own in runs), 2),
        percentages([np.mean([inside for own in runs for inside in own.score.inside] or np.nan)], 0),
        tally(own.connected for own in runs),
        ", ".join(f"{own.seconds:.1f}" for own in runs),
        f"{max(own.megabytes for own in runs):.0f}",
    ]


def without_records(feeders: Path, folder: Path, layouts: int = 60) -> list[list[str]]:
    """Half of the layouts are on IEEE 123 and half on our own town, each with 4 to 12 line meters."""
    found = defaultdict(list)
    for seed in range(FIRST_SEED, FIRST_SEED + layouts):
        master = feeders / "123Bus/IEEE123Master.dss" if seed % 2 else town.write_town(folder / "town.dss")
        simulation = CircuitSimulation(master, MINUTES, seed, instruments=CLASS)
        simulation = replace(simulation, meters=on_some_lines(simulation, 4 + seed % 9, seed))
        estimate = identified(simulation)
        misplaced = score_sections(estimate, simulation).misplaced
        found[estimate.verdict].append((seed, bool(misplaced), errors_in_sigmas(estimate, simulation)))
    rows = []
    for verdict, runs in sorted(found.items()):
        sigmas = np.concatenate([own for _, _, own in runs])
        wrong = ", ".join(str(seed) for seed, is_misplaced, _ in runs if is_misplaced) or "none"
        rows.append(
            [
                f"`{verdict}`",
                str(len(runs)),
                wrong,
                percentages([np.mean(sigmas < 1.96)], 0),
                f"{sigmas.max():.1f}",
            ]
        )
    return rows


def errors_in_sigmas(estimate: Estimate, simulation: CircuitSimulation) -> list[float]:
    """Return the size of the error in the R and the X of each section that has all three phases."""
    sections = (own for own in estimate.lines if own.phases == "abc")
    return [
        abs(error) / sigma
        for own in sections
        for true in [as_modes(simulation.ohms_between(own.from_bus, own.to_bus))[POSITIVE_MODE]]
        for error, sigma in ((own.r_ohm - true.real, own.r_sigma), (own.x_ohm - true.imag, own.x_sigma))
    ]


if __name__ == "__main__":
    cases = {"123": ieee_123, "13": ieee_13, "lines": line_meters}
    given = arguments(__doc__, parts=[*cases, "placing"], case="the folder with OpenDSS's 13Bus and 123Bus")
    with TemporaryDirectory() as scratch, threadpool_limits(1):
        for part in given.only:
            if part == "placing":
                rows = without_records(Path(given.case), Path(scratch))
                print_table(
                    ["no records", "layouts", "seeds with a bus misplaced", "inside 95 %", "worst, σ"], rows
                )
                continue
            seeds = range(FIRST_SEED, FIRST_SEED + given.seeds)
            by_seed = [list(cases[part](Path(given.case), seed, Path(scratch))) for seed in seeds]
            print_table(HEADINGS, map(row, zip(*by_seed, strict=True)))
