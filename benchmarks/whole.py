"""Whole feeders, with a PMU at every bus and no configuration. Every seed is reported."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import NamedTuple

import msgspec
from threadpoolctl import threadpool_limits

from report import arguments, percentages, print_table, tally
from streamid.estimate import Estimate
from streamid.outputs.exports import opendss
from streamid.outputs.exports.model import Model
from streamid_sim.circuits.scoring import CircuitScore, score
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation
from streamid_sim.circuits.trials import identified, voltage_error
from streamid_sim.instruments import Instruments
from streamid_sim.switching import Switching

FIRST_SEED, DAY = 100, 1440
CIRCUITS = Path(__file__).parent.parent / "tests" / "circuits"
WINDOWS = 45, 120, 270, 480
HEADINGS = "case", "all connections", "verdict", "median, %", "worst, %", "inside 95 %", "as asked", "seconds"


class Run(NamedTuple):
    case: str
    verdict: str
    score: CircuitScore
    as_asked: bool
    """Whether its events, notes and differences are the right ones, and no sample is lost without cause."""
    seconds: float
    remark: str = ""


def run(
    case: str, simulation: CircuitSimulation, check: Callable[[Estimate], bool], **options
) -> tuple[Run, Estimate]:
    simulation.solved  # noqa: B018 (so that it is not timed)
    began = process_time()
    estimate = identified(simulation, **options)
    seconds = process_time() - began
    return Run(case, estimate.verdict, score(estimate, simulation), check(estimate), seconds), estimate


def is_quiet(estimate: Estimate) -> bool:
    return not (estimate.events or any(estimate.left_out.values()))


def in_both_classes(name: str, simulation: CircuitSimulation) -> Iterator[Run]:
    """The controls rest for three more hours, on which the export is tried."""
    simulation = replace(simulation, minutes=2 * DAY + 180, held_from=2 * DAY)
    ideal, estimate = run(name, simulation, is_quiet, minutes=slice(2 * DAY))
    with TemporaryDirectory() as folder:
        path = Path(folder, "export.dss")
        path.write_bytes(opendss.encode(msgspec.json.decode(estimate.to_json(), type=Model), path))
        error = voltage_error(path, estimate.sources[0], simulation)
    yield ideal._replace(remark=f"{error:.1e}, {ideal.score.worst_ratio:.1e}")
    rough = simulation.measured_otherwise(instruments=Instruments(transformer_class=0.5))
    yield run(f"{name}, class 0.5", rough, is_quiet, minutes=slice(2 * DAY))[0]


def windows(name: str, simulation: CircuitSimulation) -> Iterator[Run]:
    """Each seed starts at another hour, and the odd ones have class 0.5."""
    seed = simulation.seed
    simulation = replace(
        simulation, start=simulation.start + seed % 5 * 5 * 3600, instruments=Instruments(seed % 2 / 2)
    )
    for minutes in WINDOWS:
        yield run(
            f"{name}, {minutes} minutes", replace(simulation, minutes=minutes), lambda own: not own.events
        )[0]


def transfer(simulation: CircuitSimulation) -> Iterator[Run]:
    minute = 700.3 + 290 * (simulation.seed % 5)
    switchings = Switching(minute, "close", ("151", "300")), Switching(minute + 0.4, "open", ("97", "197"))

    def is_named(estimate: Estimate) -> bool:
        named = [(own.kind, {own.from_bus, own.to_bus}) for own in estimate.events if own.from_bus]
        is_soon = all(
            own.detected.timestamp() < simulation.start + 60 * (minute + 15) for own in estimate.events
        )
        wanted = [("line_closed", {"151", "300"}), ("line_opened", {"97", "197"})]
        return named == wanted and is_soon and len(estimate.events) == 3

    found, estimate = run("IEEE 123, a transfer", replace(simulation, switchings=switchings), is_named)
    yield found._replace(
        remark=" ".join(str((own.detected - own.time).seconds // 60) for own in estimate.events[-1:])
    )


def wrong_labels(simulation: CircuitSimulation) -> Iterator[Run]:
    def are_named(estimate: Estimate) -> bool:
        named = {note.bus for note in estimate.notes if note.code == "phases_relabelled"}
        return named == {"633", "611"} and is_quiet(estimate)

    labels = {"633": "acb", "611": "cba"}
    yield run("IEEE 13, wrong labels", replace(simulation, minutes=DAY), are_named, labels=labels)[0]


def wrong_records(simulation: CircuitSimulation) -> Iterator[Run]:
    def are_named(estimate: Estimate) -> bool:
        listed = [(own.kind, own.from_bus, own.to_bus) for own in estimate.differences or ()]
        return listed == [("phases_differ", "23", "24"), ("impedance_differs", "57", "60")]

    with TemporaryDirectory() as folder:
        edits = "line.l58.length=0.975", "edit line.l23 bus1=23.2 bus2=24.2"
        (path := Path(folder, "wrong.dss")).write_text(
            "\n".join([f'redirect "{simulation.path.resolve()}"', *edits])
        )
        day = replace(simulation, minutes=DAY)
        yield run("IEEE 123, wrong records", day, are_named, records={"file": str(path)})[0]


def jobs(feeders: Path, seed: int) -> dict[str, list[Callable[[], Iterator[Run]]]]:
    small = CircuitSimulation(feeders / "13Bus/IEEE13Nodeckt.dss", 2 * DAY, seed, hidden=("sourcebus",))
    large = CircuitSimulation(
        feeders / "123Bus/IEEE123Master.dss", 2 * DAY, seed, hidden=("300_open", "94_open")
    )
    own = {
        "Ridgeway": CircuitSimulation(RIDGEWAY, 2 * DAY, seed),
        "Rural": CircuitSimulation(CIRCUITS / "rural.dss", 2 * DAY, seed),
        "Three-wire": CircuitSimulation(CIRCUITS / "delta.dss", 2 * DAY, seed, hidden=("grid",)),
    }
    return {
        "13": [
            partial(in_both_classes, "IEEE 13", small),
            partial(wrong_labels, small),
            partial(windows, "IEEE 13", small),
        ],
        "own": [partial(in_both_classes, *item) for item in own.items()],
        "123": [partial(in_both_classes, "IEEE 123", large)],
        "transfer": [partial(transfer, large)],
        "records": [partial(wrong_records, large)],
        "windows": [partial(windows, "IEEE 123", large)],
    }


def done(feeders: Path, seed: int, part: str, job: int) -> list[Run]:
    with threadpool_limits(1):
        return list(jobs(feeders, seed)[part][job]())


def row(runs: Sequence[Run]) -> list[str]:
    verdicts, scores = Counter(own.verdict for own in runs), [own.score for own in runs]
    misleading = sum(own.verdict == "good" and bool(own.score.wrong) for own in runs)
    return [
        runs[0].case,
        tally(not own.wrong for own in scores) + f", and {misleading} wrong and `good`" * bool(misleading),
        ", ".join(f"{count} `{verdict}`" for verdict, count in sorted(verdicts.items())),
        percentages(own.median for own in scores),
        percentages((own.worst for own in scores), 2),
        percentages((own.covered for own in scores), 0),
        tally(own.as_asked for own in runs),
        f"{max(own.seconds for own in runs):.0f}",
        "; ".join(own.remark for own in runs if own.remark),
    ]


def rows(feeders: Path, parts: Sequence[str], seeds: int) -> Iterator[list[str]]:
    with ProcessPoolExecutor() as pool:
        started = [
            [pool.submit(done, feeders, FIRST_SEED + seed, part, job) for seed in range(seeds)]
            for part in parts
            for job in range(len(jobs(feeders, 0)[part]))
        ]
        for alike in started:
            yield from map(row, zip(*(own.result() for own in alike), strict=True))


if __name__ == "__main__":
    parts = "13", "own", "123", "transfer", "records", "windows"
    given = arguments(__doc__, parts=parts, case="the folder with OpenDSS's 13Bus and 123Bus")
    remarks = "errors of the export and of the taps, or minutes to name"
    print_table([*HEADINGS, remarks], rows(Path(given.case), given.only, given.seeds))
