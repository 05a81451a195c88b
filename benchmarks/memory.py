"""The daemon's peak memory with a full window, from which the limits in deploy/ are derived.

Each case imports a simulated week, starts the daemon behind Mosquitto, waits for its first estimate, and then
sends it a quarter of an hour of frames.
"""

import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import psutil

from report import WEEK, arguments, print_table
from streamid_sim.monitor import wait_until
from streamid_sim.testbed import free_ports, mosquitto, running_daemon

_LIVE_MINUTES = 15


def cases(feeders: Path) -> dict[str, list[object]]:
    """Return the arguments of `streamid-sim simulate` for each case."""
    ieee123 = [feeders.absolute() / "123Bus/IEEE123Master.dss", "--class", 0.5]
    return {
        "IEEE 123, 16 line meters and records": [*ieee123, "--line-meters", 16, "--wrong-lengths", 0.2],
        "100 buses, balanced": [100],
        "100 buses, three phases": [100, "--phases", 3],
        "IEEE 123, a PMU at every bus": ieee123,
        "500 buses, balanced": [500],
    }


def run(folder: Path, program: str, *given: object) -> None:
    subprocess.run(
        [sys.executable, "-m", program, *map(str, given)], cwd=folder, check=True, capture_output=True
    )


def peak_megabytes(process: psutil.Process) -> float:
    """Return the kernel's high-water mark of resident memory, so that no peak falls between two looks."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def memory(simulated: list[object], seed: int) -> list[object]:
    (port,) = free_ports(1)
    with tempfile.TemporaryDirectory() as name, mosquitto(port):
        folder, hours = Path(name), (WEEK + _LIVE_MINUTES) / 60
        run(folder, "streamid_sim", "simulate", *simulated, "--seed", seed, "--hours", hours, "-o", "all.csv")
        header, *rows = (folder / "all.csv").read_text().splitlines(keepends=True)
        (folder / "week.csv").write_text("".join([header, *rows[:WEEK]]))
        (folder / "live.csv").write_text("".join([header, *rows[WEEK:]]))
        run(folder, "streamid", "import", "week.csv", "-c", "all.toml")
        began = time.monotonic()
        with running_daemon(tomllib.loads((folder / "all.toml").read_text()), port, folder) as testbed:
            monitor = testbed.monitor
            wait_until(lambda: monitor.metrics()["solves_total"] or time.sleep(0.5), "an estimate", 1800)
            seconds = time.monotonic() - began
            run(folder, "streamid_sim", "replay", "live.csv", "-c", testbed.config_path, "--speed", "max")
            wait_until(lambda: not monitor.metrics()["solving"] or time.sleep(0.5), "the last solve", 1800)
            daemon = psutil.Process(testbed.daemon.pid)
            own, *helpers = map(peak_megabytes, (daemon, *daemon.children(recursive=True)))
            verdict = monitor.estimate().verdict
        megabytes = (
            own,
            sum(helpers),
            own + sum(helpers),
            (folder / "state/state.sqlite3").stat().st_size / 1e6,
        )
    return [seed, f"{seconds:.0f}", f"`{verdict}`", *(f"{each:.0f}" for each in megabytes)]


if __name__ == "__main__":
    given = arguments(__doc__, seeds=1, case="a folder with OpenDSS's 123Bus")
    sizes = [f"{part}, MB" for part in ("daemon", "solver and checker", "together", "state on disk")]
    print_table(
        ["case", "seed", "first estimate, s", "verdict", *sizes],
        (
            [name, *memory(simulated, seed)]
            for name, simulated in cases(Path(given.case)).items()
            for seed in range(given.seeds)
        ),
    )
