"""The daemon behind Mosquitto: against `identify` on the same frames, and its memory with a full window."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from report import WEEK, arguments, print_table
from streamid.ingest.frames import Rows
from streamid.offline import estimate_from_rows
from streamid_sim.feeder import Feeder
from streamid_sim.files import write_config, write_recording
from streamid_sim.messages import Format
from streamid_sim.monitor import wait_until
from streamid_sim.networks import load_feeder
from streamid_sim.replay import replay
from streamid_sim.simulation import START, Simulation
from streamid_sim.testbed import Testbed, free_ports, mosquitto, running_daemon, running_testbed


def finish(testbed: Testbed) -> dict[str, float]:
    wait_until(lambda: not testbed.monitor.metrics()["solving"], "the last solve", 900)
    return testbed.monitor.metrics()


def against_identify(feeder: Feeder, seed: int, form: Format, minutes: int) -> list[object]:
    simulation = Simulation(feeder, minutes + 1, seed)  # the last minute only closes the one before
    with running_testbed(simulation.settings(), mosquitto) as testbed:
        began, during_solves, last, looked = time.monotonic(), 0.0, testbed.monitor.metrics(), 0.0
        for _ in replay(simulation.frames(), testbed.config, None, form):
            if time.monotonic() > looked + 0.1:
                now, looked = testbed.monitor.metrics(), time.monotonic()
                if last["solving"] and now["solves_total"] == last["solves_total"]:
                    during_solves += now["frames_total"] - last["frames_total"]
                last = now
        seconds = time.monotonic() - began
        counted, live = finish(testbed), testbed.monitor.estimate()

    closed = (rows for rows in simulation.frames() if rows.time[0] < START + 60 * minutes)
    offline = estimate_from_rows(closed, testbed.config, "benchmark").estimate
    y_live, y_offline = live.admittance.to_array(), offline.admittance.to_array()
    same = (live.window, live.verdict, live.admittance.col) == (
        offline.window,
        offline.verdict,
        offline.admittance.col,
    )
    sent = simulation.minutes * 3000 * len(feeder.buses)
    return [
        f"{form}, {minutes} min",
        seed,
        f"{sent:,}",
        f"{sent - counted['frames_used_total'] - counted['frames_pending']:.0f}",
        f"{during_solves:,.0f}",
        f"{60 * simulation.minutes / seconds:.0f}",
        "yes" if same else "NO",
        f"{np.linalg.norm(y_live - y_offline) / np.linalg.norm(y_offline):.0e}",
    ]


def thin_settings(simulation: Simulation) -> dict[str, object]:
    """For `fill`: each frame has the noise of a minute's mean, and batches may be ten minutes long."""
    quiet = replace(simulation, noise=simulation.noise / 3000**0.5)
    return quiet.settings() | {"window": {"wait_seconds": 600}}


def fill(testbed: Testbed, days: Iterable[Rows]) -> None:
    """With one frame a minute, which fills a sample just as 3,000 do. A week of those would take an hour."""
    thin = (replace(rows, weight=np.ones(len(rows.time))) for rows in days)
    for _ in replay(thin, testbed.config, None, Format.PACKED, batch_seconds=600):
        pass


def memory(feeder: Feeder, seed: int) -> list[object]:
    """A start on an imported week, and then an hour at 50 frames a second."""
    hour, (port,) = Simulation(feeder, 60, seed, start=START + 60 * WEEK), free_ports(1)
    with tempfile.TemporaryDirectory() as name, mosquitto(port):
        folder = Path(name)
        write_config(folder / "config.toml", hour.settings())
        write_recording(
            folder / "week.csv", feeder.buses, Simulation(feeder, WEEK, seed).means(), averaged=True
        )
        command = [sys.executable, "-m", "streamid", "import", "week.csv"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        began = time.monotonic()
        with running_daemon(hour.settings(), port, folder) as testbed:
            wait_until(testbed.monitor.estimate, "an estimate")
            seconds = time.monotonic() - began
            for _ in replay(hour.frames(), testbed.config, None, Format.PACKED):
                pass
            counted, daemon = finish(testbed), psutil.Process(testbed.daemon.pid)
            peaks = [peak_megabytes(process) for process in (daemon, *daemon.children(recursive=True))]
            verdict = testbed.monitor.estimate().verdict
    return [
        seed,
        f"{seconds:.1f}",
        f"{counted['window_samples']:.0f}",
        verdict,
        *(f"{mb:.0f}" for mb in (*peaks, sum(peaks))),
    ]


def peak_megabytes(process: psutil.Process) -> float:
    """The kernel's own high-water mark of resident memory, so that no peak falls between two looks."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


if __name__ == "__main__":
    given = arguments(__doc__, parts=["identify", "memory"])
    case, seeds = load_feeder(given.case), range(given.seeds)
    if "identify" in given.only:
        runs = [*((seed, Format.PACKED, 120) for seed in seeds), (0, Format.ARRAY, 30), (0, Format.SINGLE, 5)]
        headings = ["messages", "seed", "frames sent", "lost", "taken during solves", "× real time"]
        print_table(
            [*headings, "same lines", "difference in Y"], (against_identify(case, *run) for run in runs)
        )
    if "memory" in given.only:
        headings = [
            "seed",
            "first estimate, s",
            "samples",
            "verdict",
            "daemon, MB",
            "solver, MB",
            "together, MB",
        ]
        print_table(headings, (memory(case, seed) for seed in seeds))
