"""The GPU against the CPU, on the same windows: the time of each kind of estimate, and how far they differ.

It needs CuPy and a device. The times are those of the wall clock, and the CPU may use all its cores.
"""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec import structs

from cost import CLASS, DAY
from meters import SECTIONS
from report import WEEK, arguments, print_table
from streamid import Estimate
from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid_sim.circuits.simulation import CircuitSimulation, at_both_ends
from streamid_sim.generated import generate_feeder
from streamid_sim.simulation import Simulation
from warm import SPARE, STEP, following, furthest, prepared


def timed(config: Config, samples: Samples, window: int, backend: str) -> tuple[Estimate, list[float]]:
    """Return the cold estimate, its seconds, and those of the next estimate after five more samples."""
    estimator = structs.replace(config.estimator, backend=backend, threads=os.cpu_count() or 1)
    watch = following(structs.replace(config, estimator=estimator), samples, window)
    estimates, seconds = [], []
    for first in (window, window + STEP):
        began = time.perf_counter()
        estimates.append(watch.estimate().estimate)
        seconds.append(time.perf_counter() - began)
        watch.add(samples[np.arange(first, first + STEP)])
    if any(estimate.solve.backend != backend for estimate in estimates):
        sys.exit("The GPU failed, and the CPU took over. The log says why.")
    return estimates[0], seconds


def compared(name: str, simulation: Simulation | CircuitSimulation, records: Path | None) -> list[object]:
    config, samples = prepared(simulation, window := simulation.minutes - SPARE, records)
    timed(config, samples, min(window, 300), "gpu")  # CuPy compiles its kernels at their first use
    (on_gpu, gpu), (on_cpu, cpu) = (timed(config, samples, window, backend) for backend in ("gpu", "cpu"))
    times = (f"{seconds:.3g}" for pair in zip(cpu, gpu, strict=True) for seconds in pair)
    return [name, *times, f"{furthest(on_gpu, on_cpu):.3f}", f"`{on_cpu.verdict}`, `{on_gpu.verdict}`"]


if __name__ == "__main__":
    given = arguments(__doc__, parts=("few", "whole", "large"), case="the folder with OpenDSS's 123Bus")
    master = Path(given.case, "123Bus/IEEE123Master.dss").resolve()

    def rows() -> Iterator[list[object]]:
        minutes = 2 * DAY + SPARE
        if "few" in given.only:
            few = CircuitSimulation(master, minutes, 100, meters=at_both_ends(*SECTIONS), instruments=CLASS)
            yield compared("IEEE 123, 16 line meters", few, master)
        if "whole" in given.only:
            whole = CircuitSimulation(master, minutes, 100, hidden=("300_open", "94_open"), instruments=CLASS)
            yield compared("IEEE 123, every bus", whole, None)
        if "large" in given.only:
            yield compared("500 buses, a week", Simulation(generate_feeder(500, 0), WEEK + SPARE), None)

    headings = [
        "cold on the CPU, s",
        "on the GPU",
        "warm on the CPU, s",
        "on the GPU",
        "apart, σ",
        "verdicts",
    ]
    try:
        print_table(["case", *headings], rows())
    except InputError as error:
        sys.exit(str(error))
