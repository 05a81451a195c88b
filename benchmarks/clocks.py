"""Meters that keep their own time: a day of 20 buses, with no configuration. Every seed is reported."""

from collections.abc import Iterator

from threadpoolctl import threadpool_limits

from report import FINDINGS, arguments, findings, percentages, print_table, tally
from streamid_sim.changes import with_three_phases
from streamid_sim.faults import BadData, SensorFault
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial

OWN = {"clock_offset": 0.01, "clock_jitter": 0.002}
CASES = {
    "Every clock off": (Instruments(**OWN), 1, {}),
    "Likewise, class 0.5": (Instruments(0.5, **OWN), 1, {}),
    "Likewise, cables and unloaded buses": (Instruments(**OWN), 1, {"cables": 0.3, "unloaded": 0.3}),
    "Likewise, three phases": (Instruments(**OWN), 3, {}),
    "The jump alone": (Instruments(), 1, {}),
}


def trial(seed: int, instruments: Instruments, phases: int, kind: dict[str, float]) -> Trial:
    feeder = generate_feeder(20, seed, **kind)
    jump = SensorFault("jump", feeder.buses[(7 * seed) % 20], 700, 715, 130)
    simulation = Simulation(
        with_three_phases(feeder, seed) if phases == 3 else feeder,
        1440,
        seed,
        instruments=instruments,
        bad_data=BadData(faults=(jump,)),
    )
    return Trial.of(
        simulation, feeder={"phases": phases}, sensors={}, bus=[{"name": name} for name in feeder.buses]
    )


def rows(seeds: int) -> Iterator[list[str]]:
    for name, case in CASES.items():
        trials = [trial(seed, *case) for seed in range(seeds)]
        yield [
            name,
            *findings(trials)[:3],
            percentages((own.score.median_line for own in trials), 2),
            tally(own.estimate.verdict == "good" and not own.score.exact for own in trials),
            str(sum(bool(event.from_bus) for own in trials for event in own.estimate.events)),
        ]


if __name__ == "__main__":
    given = arguments(__doc__, seeds=10, case=None)
    with threadpool_limits(1):
        print_table(
            ["case", *FINDINGS[:3], "median line by seed, %", "wrong and `good`", "line events"],
            rows(given.seeds),
        )
