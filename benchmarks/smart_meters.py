"""Smart meters of class 1 with quarter-hour means: the phases, the loop impedances and the cost."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from cost import identify, loadtxt, seconds_of
from report import arguments, percentages, print_table
from streamid.records.opendss.reading import read_case
from streamid_sim.circuits.customer_scoring import score
from streamid_sim.circuits.misrecording import add_wrong_phases, write_records
from streamid_sim.circuits.smart_meters import SmartMeterSimulation
from streamid_sim.circuits.suburb import write_suburb
from streamid_sim.files import write_readings

DAY = 1440
UTILITY = {"ckt5": "utility/ckt5/Master_ckt5.dss", "8500": "utility/8500-Node/Master.dss"}
HEADINGS = (
    *("case", "seed", "wrong on record", "phases right", "other differences"),
    *("loop error, %", "inside 95 %", "verdict", "identify, s", "over loadtxt", "peak, MB"),
)


def row(simulation: SmartMeterSimulation, wrong_lengths: float, wrong_phases: float) -> list[object]:
    names, seed = simulation.names, simulation.seed
    with TemporaryDirectory() as scratch:
        readings, records, filled = (Path(scratch, name) for name in ("m.csv", "records.dss", "filled.csv"))
        write_records(simulation.path, records, wrong_lengths, seed)
        moved = add_wrong_phases(records, names, wrong_phases, seed)
        write_readings(readings, simulation.times, simulation.columns())
        write_readings(filled, simulation.times, simulation.measured_otherwise(gaps=0).columns())
        estimate, seconds, megabytes = identify(readings, "--records", str(records))
        baseline = seconds_of(loadtxt, filled)  # it takes no empty cell
    true = {load.name: load.phases for load in read_case(simulation.path, names, None, leg_to_leg=True).loads}
    found, right = score(estimate, simulation), sum(s.phase == true[s.bus] for s in estimate.sensors)
    others = Counter(each.kind for each in estimate.differences or () if each.kind != "phases_differ")
    return [
        seed,
        len(moved),
        f"{right} of {len(names)}",
        ", ".join(f"{count} `{kind}`" for kind, count in others.items()),
        percentages([np.median(found.loop_errors)], 2) if len(found.loop_errors) else "",
        f"{100 * found.covered:.0f} %",
        f"`{estimate.verdict}`",
        *(f"{figure:.0f}" for figure in (seconds, seconds / baseline, megabytes)),
    ]


def rows(feeders: Path, parts: list[str], seeds: int) -> Iterator[list[object]]:
    for seed in range(seeds if "lv" in parts else 0):
        every = SmartMeterSimulation(feeders / "LVTestCase/Master.dss", 28 * DAY, seed, gaps=0.01)
        for share in 1, 0.6:
            simulation = every.measured_otherwise(metered=share)
            yield [f"European LV, {100 * share:.0f} %", *row(simulation, 0.3, 8 / len(simulation.meters))]
    for name in (name for name in UTILITY if name in parts):
        for seed in range(seeds):
            simulation = SmartMeterSimulation(feeders / UTILITY[name], 14 * DAY, seed, noise=5e-4, gaps=0.01)
            yield [name, *row(simulation, 0, 0.1)]
    if "city" in parts:
        with TemporaryDirectory() as scratch:
            city = write_suburb(Path(scratch, "city.dss"), 84, feeders=10, span_km=0.08, kw=3)
            simulation = SmartMeterSimulation(city, 2 * DAY, interval_minutes=5, noise=5e-4, gaps=0.01)
            yield ["City", *row(simulation, 0, 0.1)]


if __name__ == "__main__":
    given = arguments(__doc__, parts=["lv", *UTILITY, "city"], case="the folder of the test feeders")
    print_table(HEADINGS, rows(Path(given.case), given.only, given.seeds))
