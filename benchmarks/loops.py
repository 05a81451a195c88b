"""Meshed feeders, and feeders with several sources, from a week of data. Every seed is reported."""

from collections.abc import Iterator

from threadpoolctl import threadpool_limits

from report import FINDINGS, WEEK, arguments, findings, print_table
from streamid_sim.changes import with_sources, with_ties
from streamid_sim.feeder import Feeder
from streamid_sim.generated import generate_feeder
from streamid_sim.networks import load_feeder
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial

FIRST_SEED = 700


def rows(case: Feeder, seeds: int) -> Iterator[list[str]]:
    kinds = {
        "Three loops": (seeds, lambda seed: with_ties(case, 3, seed)),
        "Three sources": (seeds, lambda _: with_sources(case, 3)),
        "Two sources, two loops": (seeds, lambda seed: with_sources(with_ties(case, 2, seed), 2)),
        "Generated: 60 buses, four loops, unloaded buses": (
            4 * seeds,
            lambda seed: with_ties(generate_feeder(60, seed, unloaded=0.3), 4, seed),
        ),
    }
    for name, (count, make) in kinds.items():
        trials = [
            Trial.of(Simulation(make(seed), WEEK, seed)) for seed in range(FIRST_SEED, FIRST_SEED + count)
        ]
        worst = max(trial.score.error / trial.informed_error for trial in trials)
        yield [name, *findings(trials), f"{worst:.2f}"]


if __name__ == "__main__":
    given = arguments(__doc__)
    with threadpool_limits(1):
        print_table(
            ["feeder", *FINDINGS, "worst over the informed fit's"], rows(load_feeder(given.case), given.seeds)
        )
