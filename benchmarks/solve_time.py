"""A warm re-estimation over a full window that rolls, with a cold one as the baseline. One thread."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from report import WEEK, arguments, print_table
from streamid.config.loading import parse_config
from streamid.estimation.estimator import estimate
from streamid.pipeline import Pipeline
from streamid_sim.feeder import Feeder
from streamid_sim.networks import load_feeder
from streamid_sim.simulation import Simulation

ROLLS = 48


def measure(feeder: Feeder, seed: int) -> list[object]:
    simulation = Simulation(feeder, WEEK + 5 * ROLLS, seed)
    config = parse_config(simulation.settings(), "benchmark")
    pipeline = Pipeline(config)
    *week, more = simulation.means()
    for rows in week:
        pipeline.add(rows.frames())

    seconds, start = [], None
    for roll in range(ROLLS):
        pipeline.add(more[5 * roll : 5 * roll + 5].frames())
        began = time.perf_counter()
        start = estimate(pipeline.window, config, start).warm_start
        seconds.append(time.perf_counter() - began)
    cold, warm = seconds[0], np.array(seconds[1:])
    return [
        seed,
        f"{cold:.3f}",
        f"{np.median(warm):.3f}",
        f"{warm.max():.3f}",
        f"{cold / np.median(warm):.1f}",
    ]


if __name__ == "__main__":
    given = arguments(__doc__)
    case = load_feeder(given.case)
    with threadpool_limits(1):
        headings = ["seed", "cold, s", "warm median, s", "warm slowest, s", "cold over warm"]
        print_table(headings, (measure(case, seed) for seed in range(given.seeds)))
