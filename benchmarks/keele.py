"""Real telemetry without angles: the taps and reactances of the transformers at Keele University.

The data and the model are by M. Deakin, M. Vanin, Z. Fan and D. Van Hertem (arXiv 2311.11997), under
CC BY 4.0, at https://github.com/deakinmt/DSSE_SEND. The records are given with the taps as first recorded,
and with five reactances doubled. The authors' corrected model is the reference.
"""

import csv
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from report import arguments, print_table
from streamid import Estimate
from streamid.circuit.elements import Line
from streamid.records.opendss.reading import read_case

COMMIT = "4d9b6cd9"
DOUBLED = "ss03", "ss04", "ss05", "ss15", "ss25"
IN_KILOWATTS = {"ss13_1": "ss13_1", "solar": "rmu2", "wt": "tx3", "storage": "tx5"}
"""The supply and the three plants, with their buses. What they feed in counts as positive."""
QUANTITIES = {"v1": "vab_mag", "v2": "vbc_mag", "v3": "vca_mag", "p": "p", "q": "q"}


def unpack(clone: str, folder: Path) -> None:
    def git(*words: str) -> bytes:
        return subprocess.run(["git", "-C", clone, *words], capture_output=True, check=True).stdout

    wanted = "twin_data/telemetry", "twin_data/send_network_model"
    for name in git("ls-tree", "-r", "--name-only", COMMIT, *wanted).decode().splitlines():
        if "all_measurements" not in name:
            (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(git("show", f"{COMMIT}:{name}"))


def write_readings(telemetry: Path, path: Path, days: str) -> None:
    """Put the meters' files side by side, in streamid's own columns."""
    rows: dict[str, dict[str, object]] = {}
    for file in sorted(telemetry.glob(f"{days}/*.csv")):
        factor = -1000 if file.stem in IN_KILOWATTS else 1
        for row in csv.DictReader(file.read_text().splitlines()):
            rows.setdefault(row["IsoDatetime"], {"time": row["IsoDatetime"]}).update(
                (f"{IN_KILOWATTS.get(file.stem, file.stem)}.{name}", float(row[column] or "nan") * scale)
                for column, name in QUANTITIES.items()
                for scale in [1 if column[0] == "v" else factor]
            )
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list({key: None for row in rows.values() for key in row}))
        writer.writeheader()
        writer.writerows(rows[time] for time in sorted(rows))


def write_wrong_records(model: Path) -> Path:
    def doubled(found: re.Match[str]) -> str:
        return f"{found[1]}{2 * float(found[2])}"

    pattern = rf"(?i)(buses=\[(?:{'|'.join(DOUBLED)}) .*xhl=)([\d.]+)"
    (model / "wrong.dss").write_text(re.sub(pattern, doubled, (model / "xfmrs_pre_update.dss").read_text()))
    master = (model / "master_dsse.dss").read_text().replace("xfmrs_dsse.dss", "wrong.dss")
    (path := model / "records.dss").write_text(master)
    return path


def identified(folder: Path, days: str) -> Estimate:
    write_readings(folder / "twin_data/telemetry", folder / "readings.csv", days)
    records = write_wrong_records(folder / "twin_data/send_network_model")
    (folder / "config.toml").write_text("[window]\nlength_hours = 400\n")
    command = "identify", "readings.csv", "-c", "config.toml", "--records", records, "--json"
    done = subprocess.run([sys.executable, "-m", "streamid", *command], cwd=folder, capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return msgspec.json.decode(done.stdout, type=Estimate)


def transformers(master: Path) -> dict[str, Line]:
    circuit = read_case(master, (), None).circuit
    return {circuit.buses[e.ends[0]].name: e for e in circuit.branches.values() if e.has_ratio}


def rows(estimate: Estimate, model: Path) -> Iterator[list[str]]:
    recorded, true = transformers(model / "records.dss"), transformers(model / "master_dsse.dss")
    listed = {(d.kind, d.from_bus.lower()): d for d in estimate.differences or ()}
    for element in sorted(estimate.elements, key=lambda element: element.from_bus):
        name = element.from_bus.lower()
        if element.ratio and element.to_bus in estimate.buses:
            ratio, reactance = abs(true[name].ratios[0]), true[name].ohms.imag
            found = (listed.get((kind, name)) for kind in ("ratio_differs", "impedance_differs"))
            said = [("confirmed" if each.confirmed else "unconfirmed") if each else "" for each in found]
            yield [
                name,
                f"{100 * (abs(recorded[name].ratios[0]) / ratio - 1):+.1f}",
                f"{100 * (element.ratio[0] / ratio - 1):+.1f}",
                said[0],
                f"{100 * (recorded[name].ohms.imag / reactance - 1):+.0f}",
                f"{100 * (element.x_ohm / reactance - 1):+.0f} ± {100 * element.x_sigma / reactance:.0f}",
                said[1],
            ]


if __name__ == "__main__":
    given = arguments(__doc__, case="a clone of DSSE_SEND")
    with TemporaryDirectory() as scratch:
        unpack(given.case, Path(scratch))
        found = identified(Path(scratch), "*")
        print(f"`{found.verdict}`", *(reason.code for reason in found.reasons))
        ratios, reactances = (
            [f"{what} on record, %", "found, %", "listed"] for what in ("ratio", "reactance")
        )
        print_table(
            ["transformer", *ratios, *reactances], rows(found, Path(scratch, "twin_data/send_network_model"))
        )
