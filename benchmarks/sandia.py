"""Sandia's phase identification on the data of smart_meters.py, for comparison.

The tool is the co-association ensemble of github.com/sandialabs/distribution-system-model-calibration, by
Logan Blakely and Matthew Reno, with its default settings. Put a clone's `sdsmc/PhaseIdentification` on
PYTHONPATH, and install scikit-learn and seaborn. It leaves out any window with a gap, so it gets no gaps.
"""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import CA_Ensemble_Funcs as ensemble
import numpy as np
import PhaseIdent_Utils as utilities

from report import arguments, print_table
from smart_meters import DAY, UTILITY
from streamid.records.opendss.reading import read_case
from streamid_sim.circuits.misrecording import add_wrong_phases, write_records
from streamid_sim.circuits.smart_meters import SmartMeterSimulation

CLUSTERS, FINAL_CLUSTERS = [6, 12, 15, 30], 7
WINDOWS = 384, 96
"""Readings in one window: the tool's default, of which two weeks hold only three, and a day."""


def phases_in(path: Path, names: list[str]) -> np.ndarray:
    loads = {load.name: load.phases for load in read_case(path, names, None, leg_to_leg=True).loads}
    return np.array([["abc".index(loads[name]) + 1 for name in names]])


def row(simulation: SmartMeterSimulation) -> list[object]:
    names, columns = simulation.names, simulation.columns()
    with TemporaryDirectory() as scratch:
        records = write_records(simulation.path, Path(scratch, "records.dss"), 0, simulation.seed)
        add_wrong_phases(records, names, 0.1, simulation.seed)
        recorded = phases_in(records, names)
    volts, true = (
        np.column_stack([columns[f"{name}.v_mag"] for name in names]),
        phases_in(simulation.path, names),
    )
    right = (
        np.count_nonzero(found(volts, names, recorded, window, simulation.seed) == true) for window in WINDOWS
    )
    return [
        simulation.seed,
        np.count_nonzero(recorded != true),
        *(f"{count} of {len(names)}" for count in right),
    ]


def found(volts: np.ndarray, names: list[str], recorded: np.ndarray, window: int, seed: int) -> np.ndarray:
    """Return each meter's phase, which is the commonest one on record in its cluster."""
    np.random.seed(seed)  # noqa: NPY002
    with redirect_stdout(io.StringIO()):
        per_unit = utilities.BadDataFiltering(utilities.ConvertToPerUnit_Voltage(volts))[0]
        clusters, unplaced, *_ = ensemble.CAEnsemble(
            utilities.CalcDeltaVoltage(per_unit),
            CLUSTERS,
            FINAL_CLUSTERS,
            names,
            window,
            numPhases=np.ones_like(recorded),
        )
    placed, phases = np.delete(np.arange(len(names)), unplaced), recorded[0].copy()
    for cluster in np.unique(clusters):
        members = placed[np.ravel(clusters) == cluster]
        phases[members] = np.bincount(recorded[0, members]).argmax()
    return phases


def rows(feeders: Path, parts: list[str], seeds: int) -> Iterator[list[object]]:
    for name in (name for name in UTILITY if name in parts):
        for seed in range(seeds):
            yield [name, *row(SmartMeterSimulation(feeders / UTILITY[name], 14 * DAY, seed, noise=5e-4))]


if __name__ == "__main__":
    np.in1d = np.isin  # noqa: NPY201 (the tool still calls this, which NumPy 2.4 has removed)
    given = arguments(__doc__, parts=[*UTILITY], case="the folder of the test feeders")
    headings = "case", "seed", "wrong on record", *(f"right, windows of {window}" for window in WINDOWS)
    print_table(headings, rows(Path(given.case), given.only, given.seeds))
