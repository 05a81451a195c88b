"""What a warm estimate costs, over `numpy.loadtxt` on the window's file, and how near it stays to a cold one.

The files have 12 significant digits. One thread.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from cost import CLASS, DAY, loadtxt, record, seconds_of
from meters import SECTIONS
from report import WEEK, arguments, print_table
from streamid import Estimate
from streamid.averaging.averager import Averager
from streamid.averaging.samples import Samples
from streamid.config.loading import parse_config
from streamid.config.schema import Config
from streamid.records.loading import with_records
from streamid.tracking.watch import Watch
from streamid_sim.changes import with_three_phases
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation, at_both_ends
from streamid_sim.generated import generate_feeder
from streamid_sim.options import parse_switching
from streamid_sim.simulation import Simulation

STEP, ROLLS, IN_A_ROW = 5, 5, 1000
SPARE = STEP * ROLLS + 2


def prepared(
    simulation: Simulation | CircuitSimulation, window: int, records: Path | None = None
) -> tuple[Config, Samples]:
    tables = simulation.settings() | {"window": {"length_hours": window / 60}}
    config = with_records(parse_config(tables, "benchmark"), records)
    averager = Averager(config)
    return config, Samples.concatenate([averager.add(rows.frames()) for rows in simulation.means()])


def following(config: Config, samples: Samples, stop: int) -> Watch:
    watch = Watch(config)
    for first in range(0, stop, 500):
        watch.add(samples[np.arange(first, min(first + 500, stop))])
    return watch


def rolled(watch: Watch, samples: Samples, first: int, count: int) -> Iterator[tuple[Estimate, float]]:
    """Yield each estimate, with the seconds that it and the check of its five new samples took."""
    for start in range(first, first + STEP * count, STEP):
        began = time.process_time()
        watch.add(samples[np.arange(start, start + STEP)])
        yield watch.estimate().estimate, time.process_time() - began


def furthest(estimate: Estimate, other: Estimate) -> float:
    """Return the largest difference of any line's R or X, in the other estimate's standard deviations."""
    return max(
        max(abs(a.r_ohm - b.r_ohm) / b.r_sigma, abs(a.x_ohm - b.x_ohm) / b.x_sigma)
        for a, b in zip(estimate.lines, other.lines, strict=True)
    )


def cost(name: str, simulation: Simulation | CircuitSimulation, records: Path | None = None) -> list[object]:
    config, samples = prepared(simulation, window := simulation.minutes - SPARE, records)
    with TemporaryDirectory() as folder:
        baseline = seconds_of(loadtxt, record(simulation, Path(folder, "window.csv")))
    watch, began = following(config, samples, window), time.process_time()
    verdict, cold = watch.estimate().estimate.verdict, time.process_time() - began
    estimates, seconds = zip(*rolled(watch, samples, window, ROLLS), strict=True)
    updates, warm = sum(bool(estimate.solve.last_full_fit) for estimate in estimates), np.median(seconds)
    figures = (f"{figure:.3g}" for figure in (baseline, cold, warm, warm / baseline))
    return [name, *figures, f"{updates} of {ROLLS}", f"`{verdict}`"]


def in_a_row(
    name: str, simulation: Simulation | CircuitSimulation, window: int, records: Path | None = None
) -> list[object]:
    """Every 97th estimate is held against a cold one, which a new watch makes from all samples so far."""
    (config, samples), seconds, distances, updates = prepared(simulation, window, records), [], [], 0
    for k, (warm, took) in enumerate(
        rolled(following(config, samples, window), samples, window, IN_A_ROW), 1
    ):
        seconds.append(took)
        updates += bool(warm.solve.last_full_fit)
        if k % 97 == 0:
            cold = following(config, samples, window + STEP * k).estimate().estimate
            distances.append(furthest(warm, cold))
    named = sum(event.kind.startswith("line_") for event in warm.events)
    times = (f"{figure:.2f}" for figure in (np.median(seconds), np.mean(seconds), max(seconds[1:])))
    return [name, updates, *times, f"{max(distances):.2f}", named, f"`{warm.verdict}`"]


if __name__ == "__main__":
    given = arguments(__doc__, parts=("small", "large", "row"), case="the folder with OpenDSS's 123Bus")
    master, meters = Path(given.case, "123Bus/IEEE123Master.dss").resolve(), at_both_ends(*SECTIONS)

    def costs() -> Iterator[list[object]]:
        if "small" in given.only:
            hidden = "300_open", "94_open"
            yield cost(
                "IEEE 123, every bus, two days",
                CircuitSimulation(master, 2 * DAY + SPARE, 100, hidden=hidden, instruments=CLASS),
            )
            for days in (2, 20):
                few = CircuitSimulation(master, days * DAY + SPARE, 100, meters=meters, instruments=CLASS)
                yield cost(f"IEEE 123, 16 line meters, {days} days", few, master)
            for days in (2, 20):
                yield cost(
                    f"200 buses, class 0.5, {days} days",
                    Simulation(generate_feeder(200, 0), days * DAY + SPARE, instruments=CLASS),
                )
        if "large" in given.only:
            yield cost("500 buses, a week", Simulation(generate_feeder(500, 0), WEEK + SPARE))
            yield cost(
                "300 buses of three phases, a week",
                Simulation(with_three_phases(generate_feeder(300, 0), 0), WEEK + SPARE),
            )
            yield cost("1,000 buses, a week", Simulation(generate_feeder(1000, 0), WEEK + SPARE))

    def rows() -> Iterator[list[object]]:
        minutes, transfer = (
            2 * DAY + STEP * IN_A_ROW + 2,
            ("5500.3 close spare school", "5500.6 open square market"),
        )
        switchings = tuple(map(parse_switching, transfer))
        yield in_a_row(
            "Ridgeway, every bus",
            CircuitSimulation(RIDGEWAY, minutes, switchings=switchings, instruments=CLASS),
            2 * DAY,
        )
        switchings = tuple(map(parse_switching, ("5500.3 close 151 300", "5500.6 open 97 197")))
        with TemporaryDirectory() as folder:
            # Few meters can name only a switch that is on record, and the published tie ends at a dummy bus.
            (tied := Path(folder, "tied.dss")).write_text(
                f'redirect "{master}"\nline.sw7.bus2=300\nopen line.sw7 1'
            )
            few = CircuitSimulation(
                tied, minutes, 100, meters=meters, switchings=switchings, instruments=CLASS
            )
            yield in_a_row("IEEE 123, 16 line meters", few, 2 * DAY, tied)

    with threadpool_limits(1):
        print_table(
            [
                "five new samples",
                "loadtxt, s",
                "cold, s",
                "warm, s",
                "warm over loadtxt",
                "updates",
                "verdict",
            ],
            costs(),
        )
        if "row" in given.only:
            headings = [
                "1,000 in a row",
                "updates",
                "median, s",
                "mean, s",
                "slowest, s",
                "furthest from cold, σ",
                "lines named",
                "verdict",
            ]
            print_table(headings, rows())
