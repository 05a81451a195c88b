"""The daemon behind Mosquitto, against `identify` on the same frames."""

import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from report import arguments, print_table
from streamid.ingest.frames import Rows
from streamid.offline import estimate_from_rows
from streamid_sim.feeder import Feeder
from streamid_sim.messages import Format
from streamid_sim.monitor import wait_until
from streamid_sim.networks import load_feeder
from streamid_sim.replay import replay
from streamid_sim.simulation import START, Simulation
from streamid_sim.testbed import Testbed, mosquitto, running_testbed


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


if __name__ == "__main__":
    given = arguments(__doc__)
    case, seeds = load_feeder(given.case), range(given.seeds)
    runs = [*((seed, Format.PACKED, 120) for seed in seeds), (0, Format.ARRAY, 30), (0, Format.SINGLE, 5)]
    headings = ["messages", "seed", "frames sent", "lost", "taken during solves", "× real time"]
    print_table([*headings, "same lines", "difference in Y"], (against_identify(case, *run) for run in runs))
