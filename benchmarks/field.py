"""The faults of a real feeder, one at a time and then together, on the 56-bus case with the paper's noise."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from report import FINDINGS, WEEK, arguments, findings, percentages, print_table, tally
from streamid.estimate import Estimate
from streamid_sim.faults import BadData, SensorFault
from streamid_sim.feeder import Feeder
from streamid_sim.instruments import Instruments
from streamid_sim.networks import load_feeder
from streamid_sim.scoring import Score
from streamid_sim.simulation import START, Simulation
from streamid_sim.switching import transfer
from streamid_sim.trials import Trial

DAY = 1440
CLASS = Instruments(0.5)
FIELD = Instruments(0.5, load_dependent=True, correlation=0.7, field_noise=True)


@dataclass(frozen=True)
class Result:
    """Without the window, of which fifty would not fit in memory."""

    simulation: Simulation
    estimate: Estimate
    score: Score

    @property
    def events_are_right(self) -> bool:
        """Every switching and fault is named, and nothing else is."""
        simulation, kinds = (
            self.simulation,
            {"open": "line_opened", "close": "line_closed", "silent": "bus_silent"},
        )
        true = Counter((kinds[s.kind], frozenset(s.buses)) for s in simulation.switchings)
        true.update(
            (kinds.get(f.kind, "sensor_fault"), frozenset([f.bus])) for f in simulation.bad_data.faults
        )
        true["change_detected", frozenset()] = bool(simulation.switchings)
        names = (
            (e.kind, frozenset(filter(None, (e.from_bus, e.to_bus, e.bus)))) for e in self.estimate.events
        )
        return Counter(names) == +true


def run(simulation: Simulation, *, bare: bool = False, frames: bool = False) -> Result:
    tables = (
        {"feeder": {}, "sensors": {}, "bus": [{"name": name} for name in simulation.feeder.buses]}
        if bare
        else {}
    )
    trial = Trial.of(simulation, simulation.frames() if frames else None, **tables)
    return Result(simulation, trial.outcome.estimate, trial.score)


def row(name: str, results: Iterable[Result]) -> list[str]:
    results = list(results)
    return [name, *findings(results), tally(result.events_are_right for result in results)]


def a_load(feeder: Feeder, seed: int) -> str:
    return str(np.random.default_rng(seed).choice(np.array(feeder.buses)[feeder.demand != 0]))


def faults(case: Feeder, seeds: range) -> None:
    def spoiled(minutes: int, kind: str, start: int) -> Callable[[int], Result]:
        return lambda s: run(
            Simulation(
                case, minutes, s, bad_data=BadData(faults=(SensorFault(kind, a_load(case, s), start),))
            )
        )

    unknown = Instruments(0.2, spread=(0.5, 3))
    cases: dict[str, Callable[[int], Result]] = {
        "Class 0.5, a week": lambda s: run(Simulation(case, WEEK, s, instruments=CLASS)),
        "No configuration, class 0.2, uneven noise, a week": lambda s: run(
            Simulation(case, WEEK, s, instruments=unknown), bare=True
        ),
        "A week with no change": lambda s: run(Simulation(case, WEEK, s)),
        "Spikes and missing values, two days": lambda s: run(
            Simulation(case, 2 * DAY, s, bad_data=BadData(0.02, missing=0.05))
        ),
        "A PMU silent for the second of two days": spoiled(2 * DAY, "silent", DAY),
        "A current reversed from the start, a day": spoiled(DAY, "reversed", 0),
    }
    print_table(
        ["case", *FINDINGS, "events right"], (row(name, map(make, seeds)) for name, make in cases.items())
    )


def switching(case: Feeder, seeds: range) -> None:
    def measure(name: str, instruments: Instruments) -> list[str]:
        minutes = [DAY + seed % 6 / 6 for seed in seeds]
        results = [
            run(
                Simulation(
                    case, DAY + 10, seed, instruments=instruments, switchings=transfer(case, minute, seed)
                )
            )
            for seed, minute in zip(seeds, minutes, strict=True)
        ]
        delays = [
            [(event.detected.timestamp() - START) / 60 - minute for event in result.estimate.events]
            or [np.inf]
            for result, minute in zip(results, minutes, strict=True)
        ]
        return [*row(name, results), *(f"{max(map(pick, delays)):.1f}" for pick in (min, max))]

    headings = ["ten minutes on", *FINDINGS, "events right", "first event, min", "both named, min"]
    print_table(headings, (measure(*given) for given in (("Ideal", Instruments()), ("Class 0.5", CLASS))))


def loss(case: Feeder, seeds: range) -> None:
    clean = [Simulation(case, 180, seed, start=START + 16 * 3600) for seed in seeds]
    whole = [run(simulation, frames=True) for simulation in clean]
    lossy = [run(replace(simulation, bad_data=BadData(loss=0.25)), frames=True) for simulation in clean]
    ratios = ", ".join(f"{a.score.error / b.score.error:.2f}" for a, b in zip(lossy, whole, strict=True))
    rows = [["All frames", *findings(whole), ""], ["A quarter lost", *findings(lossy), ratios]]
    print_table(["three hours of frames", *FINDINGS, "over the clean error"], rows)


def coverage(case: Feeder, seeds: range) -> None:
    def measure(name: str, instruments: Instruments) -> list[str]:
        results = [
            run(Simulation(case, DAY, seed, instruments=instruments)) for seed in range(5 * len(seeds))
        ]
        covered = np.array([result.score.covered for result in results])
        return [
            name,
            *findings(results)[:2],
            f"{100 * covered.mean():.1f} %",
            percentages([covered.min()], 0),
        ]

    kinds = {
        "White noise": Instruments(),
        "Lag-1 correlation 0.9": Instruments(correlation=0.9),
        "Class 0.5": CLASS,
    }
    print_table(["a day", *FINDINGS[:3], "worst seed, %"], (measure(*kind) for kind in kinds.items()))


def short(case: Feeder, seeds: range) -> None:
    def rows() -> Iterator[list[str]]:
        for noise in (1e-4, 1e-3, 1e-2):
            results = [
                run(
                    Simulation(
                        case,
                        minutes,
                        seed,
                        noise,
                        start=START + 7200 * seed,
                        instruments=Instruments(seed % 2 / 2),
                    ),
                    bare=seed % 4 > 1,
                )
                for minutes in (20, 45, 75, 90)
                for seed in seeds
            ]
            wrong = tally(result.estimate.verdict == "good" and not result.score.exact for result in results)
            yield [f"{noise:g}", *findings(results)[:2], wrong]

    print_table(["noise; 20, 45, 75 and 90 minutes", *FINDINGS[:2], "wrong and `good`"], rows())


def together(case: Feeder, seeds: range) -> None:
    def made(seed: int, minutes: int, **fields: object) -> Simulation:
        switchings = transfer(case, 0.6 * minutes + 0.5, seed)
        return Simulation(
            case, minutes, seed, instruments=FIELD, switchings=switchings, temperature=10, **fields
        )

    days = (run(made(s, 4 * DAY, bad_data=BadData(0.02, missing=0.05)), bare=True) for s in seeds)
    lossy = {"bad_data": BadData(0.02, loss=0.25), "frames_per_second": 10}
    frames = (run(made(s, DAY // 2, start=START + 8 * 3600, **lossy), frames=True) for s in seeds)
    rows = (
        row(*given)
        for given in (("Four days of minutes", days), ("Twelve hours of frames, ten a second", frames))
    )
    print_table(["all together", *FINDINGS, "events right"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (faults, switching, loss, coverage, short, together)}
    given = arguments(__doc__, seeds=10, parts=list(parts))
    with threadpool_limits(1):
        for name in given.only:
            parts[name](load_feeder(given.case), range(given.seeds))
