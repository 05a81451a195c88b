"""Topology and error, on the paper's feeder and on generated ones. Every seed is reported."""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from report import FINDINGS, WEEK, arguments, findings, percentages, print_table
from streamid_sim.feeder import Feeder
from streamid_sim.generated import generate_feeder
from streamid_sim.networks import load_feeder
from streamid_sim.simulation import START, Simulation
from streamid_sim.trials import Trial

WINDOWS = [("A week", WEEK, 0), ("A day", 1440, 0)] + [
    (f"Six hours from {hour:02}:00", 360, hour) for hour in (0, 6, 12, 18)
]
KINDS = {
    "Overhead, all loaded": (0, 0),
    "Overhead, unloaded buses": (0.4, 0),
    "A fifth cable": (0, 0.2),
    "Half cable, unloaded buses": (0.4, 0.5),
    "All cable": (0, 1),
}


def windows(feeder: Feeder, seeds: int) -> Iterator[list[str]]:
    for name, minutes, hour in WINDOWS:
        trials = [
            Trial.of(Simulation(feeder, minutes, seed, start=START + 3600 * hour)) for seed in range(seeds)
        ]
        yield [name, *findings(trials), percentages([np.mean([trial.error_bound for trial in trials])])]


def generated(seeds: int) -> Iterator[list[str]]:
    sizes = np.linspace(20, 60, seeds).round().astype(int).tolist()
    for kind, (name, (unloaded, cables)) in enumerate(KINDS.items()):
        trials = [
            Trial.of(Simulation(generate_feeder(size, seed, unloaded=unloaded, cables=cables), 2880, seed))
            for seed, size in enumerate(sizes, 1000 * (kind + 1))
        ]
        ratios = (trial.score.error / trial.informed_error for trial in trials)
        yield [name, *findings(trials), ", ".join(f"{ratio:.2f}" for ratio in ratios)]


if __name__ == "__main__":
    given = arguments(__doc__)
    with threadpool_limits(1):
        print_table(["window", *FINDINGS, "bound, %"], windows(load_feeder(given.case), given.seeds))
        print_table(
            ["20 to 60 buses, two days", *FINDINGS, "over the informed fit's"], generated(given.seeds)
        )
