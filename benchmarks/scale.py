"""How time and memory grow with the buses and the window, on generated radial feeders. One thread.

Each row is measured in a new process, which reads the simulated minutes day by day.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from live import fill, finish, thin_settings
from memory import peak_megabytes
from report import WEEK, arguments, print_table
from streamid import Estimate
from streamid.averaging.averager import Averager, compile_kernels
from streamid.config.loading import parse_config
from streamid.estimation.updating import LastFit
from streamid.tracking.watch import Watch
from streamid_sim.changes import with_three_phases
from streamid_sim.circuits import scoring
from streamid_sim.circuits.simulation import CircuitSimulation
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.messages import Format
from streamid_sim.replay import replay
from streamid_sim.scoring import score
from streamid_sim.simulation import START, Simulation
from streamid_sim.testbed import mosquitto, running_testbed

ROLLS = 3
HEADINGS = ["checks, s", "cold, s", "warm, s", "slowest warm", "peak, MB", "wrong", "verdict"]
RELEASE = "8e4d395"


def measure(settings: dict, minutes: int, days: list[Path]) -> tuple[list[str], Estimate]:
    hours = (minutes - 5 * ROLLS - 5) / 60
    config = parse_config(settings | {"window": {"length_hours": hours}}, "benchmark")
    compile_kernels()
    threadpool_limits(1)
    patch.object(LastFit, "of", return_value=None).start()  # full fits only: warm.py has the updates
    averager, watch = Averager(config), Watch(config)

    began, last = time.process_time(), START + 3600 * hours
    for day in days:
        rows = pickle.loads(day.read_bytes())
        watch.add(averager.add(rows[rows.time <= last].frames()))
    seconds = [time.process_time() - began]
    for roll in range(ROLLS + 1):
        began = time.process_time()
        estimate = watch.estimate().estimate
        seconds.append(time.process_time() - began)
        watch.add(averager.add(rows[rows.time > last][5 * roll : 5 * roll + 5].frames()))
    times = *seconds[:2], np.median(seconds[2:]), max(seconds[2:])
    return [*(f"{figure:.3g}" for figure in times), f"{peak_megabytes(psutil.Process()):.0f}"], estimate


def measured(simulation: Simulation | CircuitSimulation, settings: dict) -> tuple[list[str], Estimate]:
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as process:
        days = []
        for number, rows in enumerate(simulation.means()):
            days.append(Path(folder, str(number)))
            days[-1].write_bytes(pickle.dumps(rows))
        return process.submit(measure, settings, simulation.minutes, days).result()


def row(buses: int, minutes: int = WEEK, *, phases: int = 1) -> list[object]:
    feeder = generate_feeder(buses, 0)
    simulation = Simulation(with_three_phases(feeder, 0) if phases == 3 else feeder, minutes + 5 * ROLLS + 5)
    figures, estimate = measured(simulation, simulation.settings())
    return [*figures, score(estimate, simulation.feeder).missed, f"`{estimate.verdict}`"]


def whole(data: Path) -> list[object]:
    path, hidden = data / "feeders/123Bus/IEEE123Master.dss", ("300_open", "94_open")
    simulation = CircuitSimulation(
        path, 2880 + 5 * ROLLS + 5, 100, hidden=hidden, instruments=Instruments(0.5)
    )
    figures, estimate = measured(simulation, simulation.settings())
    return [
        "IEEE 123 whole",
        *figures,
        len(scoring.score(estimate, simulation).wrong),
        f"`{estimate.verdict}`",
    ]


def time_the_release(data: Path) -> None:
    """With its own benchmark, from this repository's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        command = [
            sys.executable,
            "benchmarks/solve_time.py",
            (data / "case_ieee123.m").resolve(),
            "--seeds=3",
        ]
        print(f"\nRelease {RELEASE}, on the paper's feeder:", flush=True)
        subprocess.run(
            command, cwd=folder, env=os.environ | {"PYTHONPATH": f"{folder}:{folder}/simulators"}, check=True
        )


def while_ingesting(buses: int, minutes: int = 60) -> Iterator[list[object]]:
    """With a week in its window, the daemon takes packed batches as fast as it can, and solves."""
    week = Simulation(generate_feeder(buses, 0), WEEK)
    live = Simulation(week.feeder, minutes, noise=1e-4 / 3000**0.5, start=START + 60 * WEEK)
    with running_testbed(thin_settings(week), mosquitto) as testbed:
        fill(testbed, week.means())
        before, began, solves = finish(testbed), time.monotonic(), {}
        for _ in replay(live.frames(), testbed.config, None, Format.PACKED):
            metrics = testbed.monitor.metrics()
            solves[metrics["solves_total"]] = metrics["solve_duration_seconds"]
        seconds, after, daemon = time.monotonic() - began, finish(testbed), psutil.Process(testbed.daemon.pid)
        del solves[before["solves_total"]]
        kept = sum(after[name] - before[name] for name in ("frames_used_total", "frames_pending"))
        yield [
            buses,
            f"{3000 * minutes * buses:,}",
            f"{3000 * minutes * buses - kept:.0f}",
            f"{60 * minutes / seconds:.0f}",
            ", ".join(f"{solve:.1f}" for solve in solves.values()),
            f"`{testbed.monitor.estimate().verdict}`",
            ", ".join(f"{peak_megabytes(process):.0f}" for process in (daemon, *daemon.children())),
        ]


if __name__ == "__main__":
    parts = "release", "whole", "window", "buses", "phases", "live"
    given = arguments(__doc__, parts=parts, case="the folder with case_ieee123.m and feeders/123Bus")
    if "release" in given.only:
        time_the_release(Path(given.case))
    if "whole" in given.only:
        print_table(["class 0.5, two days", *HEADINGS], [whole(Path(given.case))])
    if "window" in given.only:
        print_table(["120 buses, days", *HEADINGS], ([d, *row(120, 1440 * d)] for d in (1, 3, 10)))
    if "buses" in given.only:
        print_table(["buses, a week", *HEADINGS], ([n, *row(n)] for n in (100, 200, 500, 1000)))
    if "phases" in given.only:
        print_table(["three phases, a week", *HEADINGS], ([n, *row(n, phases=3)] for n in (100, 300)))
    if "live" in given.only:
        headings = [
            "buses",
            "frames sent",
            "lost",
            "× real time",
            "warm solves, s",
            "verdict",
            "daemon, solver, checker, MB",
        ]
        print_table(headings, while_ingesting(500))
