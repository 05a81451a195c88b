"""The GPU against the CPU, on the same windows: the time of each kind of estimate, and how far they differ.

It needs CuPy and a device. The times are those of the wall clock. The GPU's host has one thread.
"""

import os
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from msgspec import structs
from threadpoolctl import threadpool_limits

from cost import CLASS, DAY
from meters import SECTIONS
from report import WEEK, arguments, print_table
from streamid import Estimate
from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid_sim.circuits.layouts import on_some_lines
from streamid_sim.circuits.simulation import CircuitSimulation, at_both_ends
from streamid_sim.circuits.town import write_county
from streamid_sim.generated import generate_feeder
from streamid_sim.simulation import Simulation
from warm import SPARE, STEP, following, furthest, prepared


def timed(
    config: Config, samples: Samples, window: int, backend: str, threads: int = 1
) -> tuple[Estimate, list[float]]:
    """Return the cold estimate, its seconds, and those of the next estimate after five more samples."""
    estimator = structs.replace(config.estimator, backend=backend, threads=threads)
    estimates, seconds = [], []
    with threadpool_limits(threads):
        watch = following(structs.replace(config, estimator=estimator), samples, window)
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
    timed(config, samples, window, "gpu")  # CuPy compiles each kernel at its first use
    on_gpu, gpu = timed(config, samples, window, "gpu")
    on_cpu, cpu = timed(config, samples, window, "cpu")
    _, all_cores = timed(config, samples, window, "cpu", os.cpu_count() or 1)
    times = (f"{seconds:.3g}" for seconds in (cpu[0], all_cores[0], gpu[0], cpu[1], gpu[1]))
    return [name, *times, f"{furthest(on_gpu, on_cpu):.3f}", f"`{on_cpu.verdict}`, `{on_gpu.verdict}`"]


if __name__ == "__main__":
    parts = "few", "whole", "many", "large"
    given = arguments(__doc__, parts=parts, case="the folder with OpenDSS's 123Bus")
    master = Path(given.case, "123Bus/IEEE123Master.dss").resolve()

    def rows(folder: Path) -> Iterator[list[object]]:
        minutes = 2 * DAY + SPARE
        if "few" in given.only:
            few = CircuitSimulation(master, minutes, 100, meters=at_both_ends(*SECTIONS), instruments=CLASS)
            yield compared("IEEE 123, 16 line meters", few, master)
        if "whole" in given.only:
            whole = CircuitSimulation(master, minutes, 100, hidden=("300_open", "94_open"), instruments=CLASS)
            yield compared("IEEE 123, every bus", whole, None)
        if "many" in given.only:
            many = CircuitSimulation(write_county(folder / "county.dss"), minutes, 100, instruments=CLASS)
            many = replace(many, meters=on_some_lines(many, 160, 100))
            yield compared("320 buses, 160 line meters", many, many.path)
        if "large" in given.only:
            yield compared("500 buses, a week", Simulation(generate_feeder(500, 0), WEEK + SPARE), None)

    cold, warm = ["cold, one thread, s", "all cores", "GPU"], ["warm, one thread, s", "GPU"]
    try:
        with TemporaryDirectory() as scratch:
            print_table(["case", *cold, *warm, "apart, σ", "verdicts"], rows(Path(scratch)))
    except InputError as error:
        sys.exit(str(error))
