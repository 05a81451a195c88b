"""A real recording: a day of six meters at three voltage levels, which keep their own time.

The data are those of Xie, Werner, Chen, Le, Ortega and Low (arXiv 2504.06588). They have no licence, so this
takes the path of a clone of github.com/caltech-netlab/digital-twin-dataset. See docs/method/real-data.md.
"""

import argparse
import csv
import io
import json
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import streamid
from report import print_table
from streamid.estimate import Estimate

RECORDED_AT, FOLDER = "cbf2cbc8", "temp/state_estimation_BIM"
CIRCUIT = "HEAD:sample_dataset/topology/network_files/circuit3/2023-08-01T00h00m00.000000s.json"
SOURCE, LOADS, JUDGED = "1033", ("1069", "1082", "1097", "1106", "1118"), ("1069", "1082", "1097", "1118")
CABLES = {
    "line_408": ("1034", "1054"),
    "line_409": ("1034", "1115"),
    "line_415": ("1054", "1066"),
    "line_416": ("1054", "1103"),
    "line_417": ("1054", "1091"),
}
TRANSFORMERS = {
    "tr_117": ("1033", "1034"),
    "tr_119": ("1066", "1069"),
    "tr_121": ("1054", "1082"),
    "tr_123": ("1091", "1097"),
    "tr_125": ("1103", "1106"),
    "tr_127": ("1115", "1118"),
}
"""By their names in the data set, between its buses once closed switches have joined them."""
CABLE_OHMS = (0.027 + 0.039j) / 1000
"""For each foot of 500 MCM copper in a duct. The data set gives only sizes and lengths."""
X_OVER_R, WRONG_PERCENT = 6, 3.5
LINE_EVENTS = {"line_opened", "line_closed", "impedance_changed"}
WINDOWS = [(hours, start) for hours in (3, 6, 12, 24) for start in range(0, 25 - hours, 3)]
SINGLE_HOURS = 1, 8, 15, 20


@dataclass(frozen=True)
class Day:
    time: np.ndarray
    phasors: dict[str, np.ndarray]
    """By bus: [2, instants, 3], the voltages and the currents."""
    circuit: dict[str, dict]
    """The data set's elements, by name."""

    @classmethod
    def of(cls, clone: Path) -> "Day":
        def git(*arguments: str) -> str:
            return subprocess.run(
                ["git", "-C", clone, *arguments], capture_output=True, text=True, check=True
            ).stdout

        files, phasors = git("ls-tree", "-r", "--name-only", RECORDED_AT, FOLDER).splitlines(), {}
        for bus in (SOURCE, *LOADS):
            own = (f for f in files if f"bus_{bus}" in f and "-measurement/" in f)
            voltage, current = (
                list(csv.reader(io.StringIO(git("show", f"{RECORDED_AT}:{name}"))))[1:]
                for name in sorted(own, key=lambda name: (name.split("|")[0], "-I-" in name))[:2]
            )
            phasors[bus] = np.array(
                [[list(map(complex, row[1:])) for row in rows] for rows in (voltage, current)]
            )
        circuit = json.loads(git("show", CIRCUIT))
        elements = {own["name"]: own for kind in ("Line", "Transformer") for own in circuit[kind]}
        return cls(np.array([row[0] for row in voltage], dtype="datetime64[s]"), phasors, elements)

    def ohms(self, name: str) -> complex:
        """On the nameplate, or of the cable, referred to 480 V."""
        own = self.circuit[name]
        if name in CABLES:
            return CABLE_OHMS * own["length"] / own["line_rating"]["phase"]["cables"] * (0.48 / 2.4) ** 2
        return own["percent_z"][0] / 100 * 480**2 / 1000 / own["kva"][0] * np.exp(1j * np.arctan(X_OVER_R))

    def path(self, bus: str) -> complex:
        """From the source."""
        name, (parent, _) = next(own for own in (CABLES | TRANSFORMERS).items() if own[1][1] == bus)
        return self.ohms(name) + (self.path(parent) if parent != SOURCE else 0)

    def records(self) -> Iterator[str]:
        """For OpenDSS, with every service transformer wrong."""
        yield f"New Circuit.socal bus1={SOURCE} basekv=16.5"
        for name, (near, far) in CABLES.items():
            r, x = (ohms := self.ohms(name) * (2.4 / 0.48) ** 2).real, ohms.imag
            values = f"r1={r:.5f} x1={x:.5f} r0={3 * r:.5f} x0={3 * x:.5f} c1=0 c0=0 length=1"
            yield f"New Line.{name} bus1={near} bus2={far} {values}"
        for name, (near, far) in TRANSFORMERS.items():
            own = self.circuit[name]
            z = (own["percent_z"][0] if near == SOURCE else WRONG_PERCENT) * np.exp(1j * np.arctan(X_OVER_R))
            yield (
                f"New Transformer.{name} buses=[{near} {far}] conns=[delta wye] kvs={own['kv'][0]} "
                f"kvas={[own['kva'][0]] * 2} xhl={z.imag:.4f} %loadloss={z.real:.4f}"
            )

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "socal.dss").write_text("\n".join([*self.records(), ""]))
        with (folder / "socal.csv").open("w", newline="") as file:
            table = csv.writer(file)
            table.writerow(
                ["time", *(f"{bus}.{kind}{p}" for bus in self.phasors for kind in "vi" for p in "abc")]
            )
            cells = np.hstack([half for own in self.phasors.values() for half in own]).tolist()
            table.writerows([f"{time}Z", *row] for time, row in zip(self.time, cells, strict=True))

    def identify(
        self,
        buses: tuple[str, ...],
        hours: int = 24,
        start: int = 0,
        *,
        referred: bool = False,
        **config: dict,
    ) -> Estimate:
        since = (self.time - self.time[0]) / np.timedelta64(1, "h") - start
        chosen = (since >= 0) & (since < hours)
        voltage, current = np.stack([self.phasors[bus][:, chosen] for bus in buses], axis=2)
        if referred:
            ratio = 16.5 / 0.48 * np.exp(1j * np.pi / 3)
            voltage[:, 0], current[:, 0] = voltage[:, 0] / ratio, current[:, 0] * ratio.conjugate()
            turns = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
            voltage, current = voltage @ turns, current @ turns
        return streamid.identify(self.time[chosen], voltage, current, buses=buses, config=config)


def verdict(estimate: Estimate) -> str:
    return " ".join([f"`{estimate.verdict}`", *(reason.code for reason in estimate.reasons)])


def line_events(estimate: Estimate) -> int:
    return sum(event.kind in LINE_EVENTS for event in estimate.events)


def with_records(
    day: Day, records: Path, label: str, buses: tuple[str, ...], hours: int = 24, start: int = 0
) -> list[object]:
    estimate, cells = day.identify(buses, hours, start, records={"file": str(records)}), []
    for bus in JUDGED:
        name = next(name for name, ends in TRANSFORMERS.items() if ends[1] == bus)
        own = next((e for e in estimate.elements if (e.from_bus, e.to_bus) == TRANSFORMERS[name]), None)
        if not own or own.standing == "unmeasured":
            cells.append("unmeasured")
            continue
        size, sigma = np.hypot(own.r_ohm, own.x_ohm), max(own.r_sigma, own.x_sigma)
        listed = any(d.to_bus == bus and d.kind == "impedance_differs" for d in estimate.differences or ())
        error = f"{100 * (size / abs(day.ohms(name)) - 1):+.1f} ± {100 * sigma / size:.1f}"
        cells.append(error if listed else f"{error}, not listed")
    return [label, verdict(estimate), *cells, line_events(estimate)]


def without_records(day: Day, hours: int, start: int, *, referred: bool) -> list[object]:
    estimate = day.identify((SOURCE, *LOADS), hours, start, referred=referred)
    paths, measured = {SOURCE: 0j}, {SOURCE: True}
    for _ in estimate.buses:
        for own in (own for own in estimate.elements if own.from_bus in paths and own.to_bus not in paths):
            paths[own.to_bus] = paths[own.from_bus] + complex(own.r_ohm, own.x_ohm)
            measured[own.to_bus] = measured[own.from_bus] and own.standing == "measured"
    errors = {bus: abs(paths[bus]) / abs(day.path(bus)) - 1 for bus in LOADS if bus in paths}
    cells = (
        f"{100 * errors[bus]:+.0f}{'' if measured[bus] else '?'}" if bus in errors else "" for bus in LOADS
    )
    return [f"{start}–{start + hours} h", verdict(estimate), *cells, line_events(estimate)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone", type=Path)
    parser.add_argument("--write", type=Path, help="only write socal.csv and socal.dss into this folder")
    given = parser.parse_args()
    day, everything = Day.of(given.clone), (SOURCE, *LOADS)
    if given.write:
        day.write(given.write)
        return
    with TemporaryDirectory() as folder:
        day.write(Path(folder))
        cases = [
            *((f"{start}–{start + hours} h", everything, hours, start) for hours, start in WINDOWS[::-1]),
            *(
                (f"without {(set(everything) - set(kept)).pop()}", kept)
                for kept in combinations(everything, 5)
            ),
        ]
        headings = ["with records", "verdict", *(f"{bus}, %" for bus in JUDGED), "line events"]
        cases += [(f"{start}–{start + 1} h", everything, 1, start) for start in SINGLE_HOURS]
        print_table(headings, (with_records(day, Path(folder, "socal.dss"), *case) for case in cases))
    for referred, title in ((True, "no records, at 480 V"), (False, "no records, as it is")):
        rows = (without_records(day, *window, referred=referred) for window in WINDOWS[::-1])
        print_table([title, "verdict", *(f"to {bus}, %" for bus in LOADS), "line events"], rows)


if __name__ == "__main__":
    main()
