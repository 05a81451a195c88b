"""How time and memory grow with the buses and the window, on generated radial feeders. One thread.

Each row is measured in a new process, which reads the simulated minutes day by day.
"""

import cProfile
import pickle
import pstats
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from live import fill, finish, peak_megabytes, thin_settings
from report import WEEK, arguments, print_table
from streamid.averaging.averager import Averager, compile_kernels
from streamid.config.loading import parse_config
from streamid.tracking.watch import Watch
from streamid_sim.changes import with_three_phases
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.messages import Format
from streamid_sim.replay import replay
from streamid_sim.simulation import START, Simulation
from streamid_sim.testbed import mosquitto, running_testbed
from streamid_sim.trials import Trial

ROLLS = 5
HEADINGS = ["checks, s", "cold, s", "warm, s", "slowest warm", "peak, MB", "exact", "verdict", "error, %"]
STAGES = {
    "summary": "blocks.py:summary",
    "noise": "measurements.py:_learn",
    "circuit": "choice.py:best_circuit",
    "shunts": "shunts.py:choose_shunts",
    "rewirings": "rewiring.py:rewirings",
    "new loops": "loops.py:closings",
    "verdict": "estimator.py:_judged",
}


def measure(simulation: Simulation, days: list[Path], shares: bool) -> list[object]:
    hours = (simulation.minutes - 5 * (ROLLS + 1)) / 60
    config = parse_config(simulation.settings() | {"window": {"length_hours": hours}}, "benchmark")
    compile_kernels()
    threadpool_limits(1)
    averager, watch = Averager(config), Watch(config)

    began, last = time.perf_counter(), START + 3600 * hours
    for day in days:
        rows = pickle.loads(day.read_bytes())
        watch.add(averager.add(rows[rows.time <= last].frames()))
    seconds, profile = [time.perf_counter() - began], cProfile.Profile()
    for roll in range(ROLLS + 1):
        began = time.perf_counter()
        watch.estimate()
        seconds.append(time.perf_counter() - began)
        watch.add(averager.add(rows[rows.time > last][5 * roll : 5 * roll + 5].frames()))
    peak, trial = peak_megabytes(psutil.Process()), Trial(simulation.truth, config, watch)
    score = profile.runcall(lambda: trial.score)
    times = *seconds[:2], np.median(seconds[2:]), max(seconds[2:])
    return [
        *(f"{figure:.3g}" for figure in times),
        f"{peak:.0f}",
        "yes" if score.exact else "no",
        f"`{trial.estimate.verdict}`",
        f"{100 * score.error:.2f}",
        where_time_goes(profile) if shares else f"{score.error / trial.informed_error:.2f}",
    ]


def where_time_goes(profile: cProfile.Profile) -> str:
    stats = pstats.Stats(profile).stats
    spent = {f"{Path(file).name}:{name}": entry[3] for (file, _, name), entry in stats.items()}
    return ", ".join(f"{100 * spent.get(key, 0) / spent['watch.py:estimate']:.0f}" for key in STAGES.values())


def row(
    buses: int,
    minutes: int = WEEK,
    seed: int = 0,
    *,
    field: bool = False,
    phases: int = 1,
    shares: bool = False,
) -> list[object]:
    feeder = generate_feeder(buses, seed, cables=0.2 * field, unloaded=0.2 * field)
    feeder = with_three_phases(feeder, seed) if phases == 3 else feeder
    simulation = Simulation(feeder, minutes + 5 * (ROLLS + 1), seed, instruments=Instruments(0.5 * field))
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as process:
        days = []
        for number, rows in enumerate(simulation.means()):
            days.append(Path(folder, str(number)))
            days[-1].write_bytes(pickle.dumps(rows))
        return process.submit(measure, simulation, days, shares).result()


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
    given = arguments(__doc__, parts=["seeds", "buses", "window", "field", "phases", "live"], case=None)
    informed = [*HEADINGS, "over the informed fit's"]
    if "seeds" in given.only:
        print_table(["300 buses, seed", *informed], ([s, *row(300, seed=s)] for s in range(given.seeds)))
    if "buses" in given.only:
        headings = ["buses", *HEADINGS, f"% of a warm estimate: {', '.join(STAGES)}"]
        print_table(headings, ([n, *row(n, shares=True)] for n in (30, 60, 120, 200, 300, 400, 500, 600)))
    if "window" in given.only:
        print_table(["120 buses, days", *informed], ([d, *row(120, 1440 * d)] for d in (1, 7, 28)))
    if "field" in given.only:
        headings = ["class 0.5, cables, unloaded buses", *informed]
        print_table(headings, ([n, *row(n, field=True)] for n in (120, 300)))
    if "phases" in given.only:
        print_table(["three phases", *informed], ([n, *row(n, phases=3)] for n in (120, 300)))
    if "live" in given.only:
        headings = [
            "buses",
            "frames sent",
            "lost",
            "× real time",
            "warm solves, s",
            "verdict",
            "daemon, solver, MB",
        ]
        print_table(headings, while_ingesting(500))
