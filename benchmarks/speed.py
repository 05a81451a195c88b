"""A cold estimate against the paper's TLS, and memory on long runs."""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from cost import identify
from live import fill, finish, thin_settings
from report import WEEK, arguments, print_table
from streamid.arrays import Complexes
from streamid.averaging.averager import compile_kernels
from streamid.estimation.estimator import estimate
from streamid.window.rolling import Window
from streamid_sim.feeder import Feeder
from streamid_sim.files import write_recording
from streamid_sim.networks import load_feeder
from streamid_sim.scoring import relative_error
from streamid_sim.simulation import Simulation
from streamid_sim.testbed import mosquitto, running_testbed
from streamid_sim.trials import Trial


def papers_tls(voltage: Complexes, current: Complexes) -> Complexes:
    """Each column of Y from the last right singular vector of the centred [V, i]."""
    voltage, current = voltage - voltage.mean(axis=0), current - current.mean(axis=0)
    last = (
        np.linalg.svd(np.column_stack([voltage, i]), full_matrices=False)[2][-1].conj() for i in current.T
    )
    return np.array([-vector[:-1] / vector[-1] for vector in last]).T


def against_tls(feeder: Feeder, seed: int) -> list[object]:
    trial = Trial.of(Simulation(feeder, WEEK, seed))
    samples, window = trial.window.since(0), Window.of(trial.config)
    window.append(samples)  # a new window has no summary yet
    # As in the paper, TLS is spared the buses without load, which would make it singular.
    loaded = np.union1d(np.flatnonzero(feeder.demand), feeder.sources)
    voltage, current = samples.phasor[:, :, loaded].swapaxes(0, 1)
    began = time.perf_counter()
    ours = estimate(window, trial.config).estimate.admittance.to_array()
    between = time.perf_counter()
    theirs = papers_tls(voltage, current)
    seconds = between - began, time.perf_counter() - between
    errors = [
        100 * relative_error(ours, feeder.admittance),
        100 * relative_error(theirs, feeder.seen_from(loaded).admittance),
    ]
    return [
        seed,
        *(f"{s:.2f}" for s in seconds),
        *(f"{e:.3g}" for e in errors),
        f"{errors[1] / errors[0]:.0f}",
    ]


def raw_frames(feeder: Feeder, minutes: int, path: Path) -> list[object]:
    write_recording(path, feeder.buses, Simulation(feeder, minutes).frames(), averaged=False)
    _, seconds, megabytes = identify(path)
    return [minutes, f"{path.stat().st_size / 1e6:.0f}", f"{seconds:.1f}", f"{megabytes:.0f}"]


def ten_weeks(feeder: Feeder) -> None:
    simulation = Simulation(feeder, 10 * WEEK)
    with running_testbed(thin_settings(simulation), mosquitto) as testbed:
        daemon, days, resident = psutil.Process(testbed.daemon.pid), simulation.means(), []
        for _ in range(10):
            fill(testbed, (next(days) for _ in range(7)))
            metrics = finish(testbed)
            resident.append([p.memory_info().rss / 1e6 for p in (daemon, *daemon.children())])
        estimate = testbed.monitor.estimate()
    rows = zip(("Daemon, MB", "Solver, MB"), zip(*resident, strict=True), strict=True)
    print_table(
        ["after week", *map(str, range(1, 11))], ([name, *(f"{mb:.0f}" for mb in by)] for name, by in rows)
    )
    samples, solves = metrics["samples_total"], metrics["solves_total"]
    print(f"\n{samples:.0f} samples, {solves:.0f} solves, `{estimate.verdict}`")


if __name__ == "__main__":
    given = arguments(__doc__, parts=["tls", "frames", "weeks"])
    compile_kernels()
    case, seeds = load_feeder(given.case), range(given.seeds)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        file = Path(folder, "recording.csv")
        if "tls" in given.only:
            headings = ["seed", "MAP, s", "TLS, s", "MAP error, %", "TLS error, %", "TLS over MAP"]
            print_table(headings, (against_tls(case, seed) for seed in seeds))
        if "frames" in given.only:
            headings = ["minutes of frames", "file, MB", "seconds", "peak, MB"]
            print_table(headings, (raw_frames(case, minutes, file) for minutes in (10, 100)))
        if "weeks" in given.only:
            ten_weeks(case)
