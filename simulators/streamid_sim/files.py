"""Writes a recording, and beside it the true model and a configuration."""

import cmath
import csv
import gzip
import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np
import tomli_w

from streamid.arrays import Complexes, Floats
from streamid.estimate import Admittance
from streamid.ingest.frames import Rows
from streamid.ingest.tables.native import CHANNELS, channels_of
from streamid.textual.times import iso_8601
from streamid_sim.circuits.simulation import CircuitSimulation
from streamid_sim.feeder import Feeder


def beside(recording: Path, ending: str) -> Path:
    """week.csv.gz and ".toml" give week.toml."""
    return recording.with_name(recording.name.removesuffix(".gz").removesuffix(".csv") + ending)


def write_recording(
    path: Path,
    buses: Sequence[str],
    pieces: Iterable[Rows],
    *,
    averaged: bool,
    phases: int = 1,
    letters: Sequence[str] = (),
    digits: int | None = None,
) -> None:
    """Write a CSV file. `letters` are each bus's phases.

    Numbers have so many significant `digits`, or else are written in full and read back to the last bit.
    """
    has = [
        channel in channels_of(phases, own)
        for own in letters or ["abc"] * len(buses)
        for channel in CHANNELS[phases]
    ]
    with _created(path) as file:
        columns = compress((f"{bus}.{channel}" for bus in buses for channel in CHANNELS[phases]), has)
        csv.writer(file, lineterminator="\n").writerow(["time", *(["frames"] if averaged else []), *columns])
        for rows in pieces:
            table = rows.polar.reshape(len(rows.time), -1)[:, has]
            if digits:
                scale = 10.0 ** np.minimum(digits - 1 - np.floor(np.log10(np.abs(table) + 1e-300)), 22)
                table = np.round(table * scale) / scale
            for time, weight, values in zip(rows.time.tolist(), rows.weight, table.tolist(), strict=True):
                # msgspec prints numbers ten times as fast as the csv module.
                numbers = msgspec.json.encode(values)[1:-1].decode().replace("null", "")
                file.write(f"{iso_8601(time)},{f'{weight:.0f},' if averaged else ''}{numbers}\n")


def write_readings(path: Path, times: Floats, columns: Mapping[str, Floats]) -> None:
    """Write a CSV file of meters without angles, with an empty cell for each NaN."""
    with _created(path) as file:
        csv.writer(file, lineterminator="\n").writerow(["time", *columns])
        for time, values in zip(times.tolist(), np.column_stack([*columns.values()]).round(6), strict=True):
            numbers = msgspec.json.encode(values.tolist())[1:-1].decode().replace("null", "")
            file.write(f"{iso_8601(time)},{numbers}\n")


def _created(path: Path) -> IO[str]:
    if path.suffix == ".gz":
        return gzip.open(path, "wt", compresslevel=1, encoding="utf-8", newline="")
    return path.open("w", encoding="utf-8", newline="")


def write_config(path: Path, settings: dict[str, Any]) -> None:
    path.write_text(tomli_w.dumps(settings), encoding="utf-8")


def write_truth(path: Path, feeder: Feeder, gains: Complexes) -> None:
    """In the estimate's own terms. `gains` [2, buses, phases] are the transformers'."""
    names = feeder.buses
    document = {
        "format": 1,
        "feeder": feeder.name,
        "nominal_kv": feeder.nominal_kv,
        "buses": names,
        "sources": np.take(names, feeder.sources).tolist(),
        "admittance": msgspec.to_builtins(Admittance.from_array(feeder.admittance)),
        "lines": [
            {"from": names[a], "to": names[b], "r_ohm": ohms.real, "x_ohm": ohms.imag}
            for (a, b), ohms in feeder.lines.items()
        ],
        "shunts": [
            {"bus": names[bus], "g_siemens": siemens.real, "b_siemens": siemens.imag}
            for bus, siemens in feeder.shunts.items()
        ],
    }
    document["sensors"] = _sensors(names, ["abc" if feeder.phases == 3 else ""] * len(names), gains)
    for key, matrix in (("zero", feeder.zero_admittance), ("phase", feeder.phase_admittance)):
        if matrix is not None:
            document[f"admittance_{key}"] = msgspec.to_builtins(Admittance.from_array(matrix))
    path.write_text(json.dumps(document, ensure_ascii=False) + "\n", encoding="utf-8")


def write_circuit(path: Path, simulation: CircuitSimulation) -> None:
    """The true elements as they are at the end, with one for each unit of a regulator."""
    elements = [
        {
            "kind": own.kind,
            "from": own.ends[0],
            "to": own.ends[1],
            "phases": own.phases,
            "in_service": own.closed,
        }
        | (
            {}
            if own.ohms is None
            else {"r_matrix_ohm": own.ohms.real.tolist(), "x_matrix_ohm": own.ohms.imag.tolist()}
        )
        | ({} if own.tap is None else {"tap": own.tap})
        for own in simulation.solved.branches
    ]
    document = {"format": 1, "feeder": simulation.path.stem, "buses": simulation.buses, "elements": elements}
    document["sensors"] = _sensors(simulation.buses, simulation.phases, simulation.pmus.gains)
    path.write_text(json.dumps(document, ensure_ascii=False) + "\n", encoding="utf-8")


def _sensors(buses: Sequence[str], letters: Sequence[str], gains: Complexes) -> list[dict[str, Any]]:
    """`letters` are each bus's phases, or empty where there is one conductor."""
    return [
        {"bus": name}
        | ({"phase": phase} if phase else {})
        | {
            kind: {"ratio_error": abs(gain) - 1, "phase_error": cmath.phase(gain)}
            for kind, gain in zip(
                ("voltage", "current"), gains[:, bus, "abc".index(phase)].tolist(), strict=True
            )
        }
        for bus, (name, phases) in enumerate(zip(buses, letters, strict=True))
        for phase in phases or [""]
    ]
