"""Processor time of the whole `identify`, on one thread, over that of `numpy.loadtxt` on the same file."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from report import WEEK, arguments, print_table
from streamid import Estimate
from streamid.config.loading import for_recording
from streamid.config.schema import Config
from streamid.ingest.recording import Recording
from streamid_sim.changes import with_ties
from streamid_sim.circuits import scoring
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation
from streamid_sim.files import write_recording
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.networks import load_feeder
from streamid_sim.scoring import score
from streamid_sim.simulation import Simulation

DAY, CLASS = 1440, Instruments(0.5)
DIGITS = 12
"""As historians write. With all 17, `loadtxt` would take twice as long, and flatter every ratio."""
HEADINGS = (
    "case",
    "seed",
    "identify, s",
    "loadtxt, s",
    "ratio",
    "reading alone",
    "peak, MB",
    "wrong",
    "verdict",
)
# The peak is read from within: that of `wait4` would include what the child had before its `exec`.
IDENTIFY = """
import atexit, pathlib
from streamid.cli import main
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))
main()
"""


class Identified(NamedTuple):
    estimate: Estimate
    seconds: float
    megabytes: float


class Case(NamedTuple):
    name: str
    seeds: int
    make: Callable[[int], Simulation | CircuitSimulation]


def cases(data: Path) -> dict[str, Case]:
    paper, whole = data / "case_ieee123.m", data / "feeders/123Bus/IEEE123Master.dss"

    def field(seed: int) -> Simulation:
        return Simulation(generate_feeder(500, seed, cables=0.2, unloaded=0.2), WEEK, seed, instruments=CLASS)

    return {
        "small": Case(
            "The paper's feeder, 200 minutes", 1, lambda s: Simulation(load_feeder(str(paper)), 200, s)
        ),
        "paper": Case(
            "The paper's feeder, a week", 3, lambda s: Simulation(load_feeder(str(paper)), WEEK, s)
        ),
        "whole": Case(
            "IEEE 123 whole, class 0.5, two days",
            5,
            lambda s: CircuitSimulation(
                whole, 2 * DAY, 100 + s, hidden=("300_open", "94_open"), instruments=CLASS
            ),
        ),
        "mesh": Case(
            "120 buses, 6 loops, three days",
            10,
            lambda s: Simulation(with_ties(generate_feeder(120, s), 6, s), 3 * DAY, s),
        ),
        "field": Case("500 buses, class 0.5, cables, a week", 2, field),
        "radial": Case(
            "1,000 radial buses, a week", 1, lambda s: Simulation(generate_feeder(1000, s), WEEK, s)
        ),
    }


def identify(path: Path, *flags: str) -> Identified:
    """With no configuration, and with Python's bytecode cached as in any installation."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", IDENTIFY, "identify", "--json", os.fspath(path), *flags]
    before = os.times()
    printed = subprocess.run(command, capture_output=True, check=True, env=environment).stdout.splitlines()
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return Identified(msgspec.json.decode(printed[0], type=Estimate), seconds, int(printed[-1]) * 1024 / 1e6)


def record(simulation: Simulation | CircuitSimulation, path: Path) -> Path:
    if not path.exists():
        if isinstance(simulation, Simulation):
            feeder = simulation.feeder
            write_recording(
                path, feeder.buses, simulation.means(), averaged=True, phases=feeder.phases, digits=DIGITS
            )
        else:
            write_recording(
                path,
                simulation.buses,
                simulation.means(),
                averaged=True,
                phases=3,
                letters=simulation.phases,
                digits=DIGITS,
            )
    return path


def seconds_of(work: Callable[[Path], object], path: Path) -> float:
    began = time.process_time()
    work(path)
    return time.process_time() - began


def loadtxt(path: Path) -> None:
    with path.open() as file:
        np.loadtxt(file, delimiter=",", usecols=range(1, file.readline().count(",") + 1))


def read(path: Path) -> None:
    """As far as the frames, with every check, and in the order of time."""
    recording = Recording([path], Config())
    with recording.read(for_recording(Config(), recording.buses, recording.phases, "")) as (_, rows):
        for _ in rows:
            pass


def rows(key: str, case: Case, seeds: int, folder: Path) -> Iterator[list[object]]:
    for seed in range(min(case.seeds, seeds)):
        path = record(simulation := case.make(seed), folder / f"{key}_{seed}.csv")
        before, (estimate, seconds, megabytes) = seconds_of(loadtxt, path), identify(path)
        baseline, reading = (before + seconds_of(loadtxt, path)) / 2, seconds_of(read, path)
        if isinstance(simulation, Simulation):
            wrong = max((found := score(estimate, simulation.feeder)).missed, found.invented)
        else:
            wrong = len(scoring.score(estimate, simulation).wrong)
        figures = (
            f"{seconds:.1f}",
            f"{baseline:.2f}",
            f"{seconds / baseline:.1f}",
            f"{reading / baseline:.2f}",
        )
        yield [case.name, seed, *figures, f"{megabytes:.0f}", wrong, f"`{estimate.verdict}`"]


if __name__ == "__main__":
    given = arguments(__doc__, 10, list(cases(Path())), "the folder with case_ieee123.m and feeders/123Bus")
    with tempfile.TemporaryDirectory() as scratch:
        # These two compile every kernel.
        identify(
            record(Simulation(generate_feeder(80, 0), 300, instruments=CLASS), Path(scratch, "tree.csv"))
        )
        identify(record(CircuitSimulation(RIDGEWAY, 300), Path(scratch, "circuit.csv")))
        folder, chosen = Path(os.environ.get("RECORDINGS", scratch)), cases(Path(given.case))
        print_table(
            HEADINGS, (row for key in given.only for row in rows(key, chosen[key], given.seeds, folder))
        )
