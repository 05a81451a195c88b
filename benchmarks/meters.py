"""Feeders with few meters, and most of their load unmetered. Every seed is reported."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

from report import arguments, percentages, print_table, tally
from streamid.circuit.modes import as_modes
from streamid.config.loading import parse_config
from streamid.estimate import Estimate
from streamid.offline import watch_rows
from streamid.planning.plan import plan
from streamid.records.loading import with_records
from streamid_sim.circuits import town
from streamid_sim.circuits.simulation import CircuitSimulation, Place, at_both_ends
from streamid_sim.circuits.trials import identified
from streamid_sim.instruments import Instruments
from streamid_sim.switching import Switching

FIRST_SEED, DAY = 100, 1440
SECTIONS = [
    tuple(own.split("-"))
    for own in ["149-13", "13-18", "152-60", "135-47", "160r-76", "76-91", "18-25", "76-81"]
]
CLASS = Instruments(0.5)
LENGTH = re.compile(r"^New Line\.(\w+)\s.*Length=([\d.]+)", re.I | re.M)


def verdicts(estimates: Sequence[Estimate]) -> str:
    return ", ".join(
        f"{count} `{own}`" for own, count in sorted(Counter(e.verdict for e in estimates).items())
    )


def errors(estimate: Estimate, simulation: CircuitSimulation) -> np.ndarray:
    """[sections, 3] Of R + jX over its size, and of R and of X in their sigmas."""
    lines, found = {(own.from_bus, own.to_bus): own for own in estimate.lines}, []
    for ends in SECTIONS:
        line, true = lines[ends], as_modes(simulation.ohms_between(*ends))[0]
        error = complex(line.r_ohm, line.x_ohm) - true
        found.append([abs(error / true), abs(error.real) / line.r_sigma, abs(error.imag) / line.x_sigma])
    return np.array(found)


def summed(estimate: Estimate, first: str, last: str) -> np.ndarray:
    """[3, 3] Of the elements from one bus down to another."""
    upstream_step, total = (
        {own.to_bus: own for own in estimate.elements if own.in_service},
        np.zeros((3, 3), complex),
    )
    while last != first:
        own, places = upstream_step[last], ["abc".index(phase) for phase in upstream_step[last].phases]
        total[np.ix_(places, places)] += np.array(own.r_matrix_ohm) + 1j * np.array(own.x_matrix_ohm)
        last = own.from_bus
    return total


class Experiments:
    def __init__(self, feeders: Path, seeds: int, folder: Path) -> None:
        self.feeders, self.folder, self.seeds = (
            feeders.resolve(),
            folder,
            range(FIRST_SEED, FIRST_SEED + seeds),
        )
        self.master = self.feeders / "123Bus/IEEE123Master.dss"
        self.simulations = [
            CircuitSimulation(self.master, 2 * DAY, seed, meters=at_both_ends(*SECTIONS), instruments=CLASS)
            for seed in self.seeds
        ]

    def edited(self, master: Path, commands: Sequence[str]) -> Path:
        (path := self.folder / "edited.dss").write_text("\n".join([f'redirect "{master}"', *commands]))
        return path

    def with_lengths(self, master: Path, lines: Path, factor) -> dict[str, str]:
        """The table of records in which each line's length is multiplied by a function of its name."""
        edits = [
            f"line.{name}.length={float(own) * factor(name)}"
            for name, own in LENGTH.findall(lines.read_text())
        ]
        return {"file": str(self.edited(master, edits))}

    def sections(self) -> None:
        def rows() -> Iterator[list[str]]:
            restless = Instruments(0.5, clock_offset=0.01, clock_jitter=0.005)
            for name, instruments in (("one clock", CLASS), ("own clocks", restless)):
                simulations = [own.measured_otherwise(instruments=instruments) for own in self.simulations]
                estimates = list(map(identified, simulations))
                found = np.array(list(map(errors, estimates, simulations)))
                yield [
                    name,
                    verdicts(estimates),
                    *(
                        percentages(own, 2)
                        for own in (np.median(found[:, :6, 0], axis=1), found[:, :6, 0].max(axis=1))
                    ),
                    percentages(found[:, 6:, 0].max(axis=1), 1),
                    f"{100 * np.mean(found[..., 1:] < 1.96):.0f} %, at most {found[..., 1:].max():.1f} σ",
                ]

        print_table(
            [
                "no records",
                "verdict",
                "median of six, %",
                "worst of six, %",
                "worst of two, %",
                "inside 95 %",
            ],
            rows(),
        )

    def records(self) -> None:
        longer = {f"L{k}" for k in range(52, 59)}
        records = self.with_lengths(self.master, self.master, lambda name: 1.3 if name in longer else 1)
        estimates = [identified(own, records=records) for own in self.simulations]
        true = self.simulations[0].ohms_between("152", "60")
        off = [np.linalg.norm(summed(own, "152", "60") - true) / np.linalg.norm(true) for own in estimates]
        named = [[(own.from_bus, own.to_bus) for own in e.differences] == [("152", "60")] for e in estimates]
        row = ["L52 to L58 too long", verdicts(estimates), percentages(off, 2), tally(named)]
        print_table(["records", "verdict", "error of the summed matrix, %", "that difference alone"], [row])

    def transfer(self) -> None:
        path, estimates, minutes = self.edited(self.master, ["line.sw7.bus2=300", "open line.sw7 1"]), [], []
        for simulation in self.simulations:
            minute = 700.3 + 290 * (simulation.seed % 5)
            moves = Switching(minute, "close", ("151", "300")), Switching(minute + 0.4, "open", ("97", "197"))
            estimates.append(
                identified(replace(simulation, path=path, switchings=moves), records={"file": str(path)})
            )
            minutes += [
                f"{(own.detected.timestamp() - simulation.start) / 60 - minute:.0f}"
                for own in estimates[-1].events[-1:]
            ]
        wanted = [("change_detected", None), ("line_closed", "151"), ("line_opened", "97")]
        named = [[(own.kind, own.from_bus) for own in estimate.events] == wanted for estimate in estimates]
        row = ["151–300 closes, 97–197 opens", verdicts(estimates), tally(named), ", ".join(minutes)]
        print_table(["switching", "verdict", "both named, and no other", "minutes"], [row])

    def homes(self) -> None:
        folder = self.feeders / "LVTestCase"
        homes = [
            (bus, int(node) - 1)
            for bus, node in re.findall(r"Bus1=(\d+)\.(\d)", (folder / "Loads.txt").read_text())
        ]
        profiles = np.array(
            [
                np.loadtxt(folder / f"Daily_1min_100profiles/load_profile_{k + 1}.txt")
                for k in range(len(homes))
            ]
        ).T
        meters = (Place("1", "1"), *(Place(bus, bus, phases="abc"[phase]) for bus, phase in homes))
        estimates, found, master = [], [], folder / "Master.dss"
        for seed in self.seeds:
            simulation = CircuitSimulation(
                master, DAY, seed, hidden=("sourcebus",), meters=meters, profiles=profiles
            )
            rng = np.random.default_rng(seed)
            records = self.with_lengths(
                master, folder / "Lines.txt", lambda _, rng=rng: max(rng.normal(1, 0.3), 0.1)
            )
            estimates.append(own := identified(simulation, records=records))
            found.append(
                [
                    abs(summed(own, "1", bus)[p, p] / simulation.ohms_between("1", bus)[p, p] - 1)
                    for bus, p in homes
                ]
            )
        row = [
            "55 homes",
            verdicts(estimates),
            percentages(np.median(found, axis=1)),
            percentages(np.max(found, axis=1), 2),
        ]
        print_table(["European LV", "verdict", "median, %", "worst, %"], [row])

    def planning(self) -> None:
        first = self.simulations[0]
        tables = {"feeder": {"phases": 3}, "meter": first.meter_tables()}
        planned = plan(with_records(parse_config(tables, "plan"), self.master), 5)
        found = np.array([errors(identified(own), own)[:, 0] for own in self.simulations])
        by_ends = {(own.from_bus, own.to_bus): own for own in planned.now.sections}
        rows = (
            [
                "–".join(ends),
                *(
                    percentages([own], 2)
                    for own in (by_ends[ends].error_after_a_day, by_ends[ends].error_after_a_week, rms)
                ),
            ]
            for ends, rms in zip(SECTIONS, np.sqrt(np.mean(found**2, axis=0)), strict=True)
        )
        print_table(["section", "planned for a day, %", "for a week, %", "found in two days, %"], rows)

        lines = [own.ends for own in first.solved.branches if own.kind == "line"]
        proposed = [Place(own.added.name, own.added.bus, own.added.toward) for own in planned.proposed]

        def at_random(seed: int) -> list[Place]:
            chosen = np.random.default_rng(seed).choice(len(lines), 5, replace=False)
            return [Place(f"random {k}", *lines[k][::-1]) for k in chosen]

        choices = {"none": lambda _: [], "planned": lambda _: proposed, "at random": at_random}
        rows = ([name, *self._with_more(more)] for name, more in choices.items())
        print_table(["five more meters", "verdict", "lines seen", "error of the way to a bus, %"], rows)

    def _with_more(self, more) -> list[str]:
        """With every length on record off by 30 % at random. The error is the mean over all buses."""
        estimates, found = [], []
        for simulation in self.simulations:
            rng = np.random.default_rng(simulation.seed)
            records = self.with_lengths(
                self.master, self.master, lambda _, rng=rng: max(rng.normal(1, 0.3), 0.1)
            )
            own = replace(simulation, minutes=DAY, meters=(*simulation.meters, *more(simulation.seed)))
            estimates.append(estimate := identified(own, records=records))
            buses = [e.to_bus for e in estimate.elements if e.kind == "line"]
            ways = [(summed(estimate, "149", bus), own.ohms_between("149", bus)) for bus in buses]
            found.append(np.mean([np.linalg.norm(ours - true) / np.linalg.norm(true) for ours, true in ways]))
        seen = (
            sum(own.kind == "line" and own.standing != "unmeasured" for own in e.elements) for e in estimates
        )
        return [verdicts(estimates), ", ".join(map(str, seen)), percentages(found, 2)]

    def size(self) -> None:
        simulation = CircuitSimulation(
            town.write_town(self.folder / "town.dss"),
            2 * DAY,
            FIRST_SEED,
            meters=town.METERS,
            instruments=CLASS,
        )
        identified(simulation)

        def row(spans: int) -> list[str]:
            tables = simulation.settings() | {
                "records": {"file": str(town.write_town(self.folder / "poles.dss", spans=spans))}
            }
            began = process_time()
            config = with_records(parse_config(tables, "town"))
            times = [process_time() - began]
            watch = watch_rows(simulation.means(), config)[0]
            for _ in range(2):
                began = process_time()
                watch.estimate()
                times.append(process_time() - began)
            return [str(len(config.records.baseline.circuit.buses)), *(f"{own:.1f}" for own in times)]

        print_table(
            ["buses on record", "reading them, s", "first estimate, s", "later ones, s"],
            map(row, (1, 40, 385)),
        )


if __name__ == "__main__":
    parts = "sections", "records", "transfer", "homes", "planning", "size"
    given = arguments(__doc__, parts=parts, case="the folder with OpenDSS's 123Bus and LVTestCase")
    with TemporaryDirectory() as scratch, threadpool_limits(1):
        experiments = Experiments(Path(given.case), given.seeds, Path(scratch))
        for part in given.only:
            getattr(experiments, part)()
