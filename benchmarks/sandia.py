"""Sandia's phase identification on the data of smart_meters.py, for comparison.

The tool is the co-association ensemble of github.com/sandialabs/distribution-system-model-calibration, by
Logan Blakely and Matthew Reno, with its default settings. Put a clone's `sdsmc/PhaseIdentification` on
PYTHONPATH, and install scikit-learn and seaborn. It leaves out any window with a gap, so it gets no gaps.
"""

import sys
import time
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

CLUSTERS, FINAL_CLUSTERS, WINDOW = [6, 12, 15, 30], 7, 384


def phases_in(path: Path, names: list[str]) -> np.ndarray:
    loads = {load.name: load.phases for load in read_case(path, names, None, leg_to_leg=True).loads}
    return np.array([["abc".index(loads[name]) + 1 for name in names]])


def row(simulation: SmartMeterSimulation) -> list[object]:
    names, columns = simulation.names, simulation.columns()
    with TemporaryDirectory() as scratch:
        records = write_records(simulation.path, Path(scratch, "records.dss"), 0, simulation.seed)
        add_wrong_phases(records, names, 0.1, simulation.seed)
        recorded = phases_in(records, names)
    volts, began = np.column_stack([columns[f"{name}.v_mag"] for name in names]), time.perf_counter()
    np.random.seed(simulation.seed)  # noqa: NPY002
    with redirect_stdout(sys.stderr):
        steps = utilities.CalcDeltaVoltage(
            utilities.BadDataFiltering(utilities.ConvertToPerUnit_Voltage(volts))[0]
        )
        clusters, unplaced, _, placed, *_ = ensemble.CAEnsemble(
            steps, CLUSTERS, FINAL_CLUSTERS, names, WINDOW, numPhases=np.ones_like(recorded)
        )
        found = utilities.CalcPredictedPhaseNoLabels(clusters, np.delete(recorded, unplaced, axis=1), placed)
    seconds, true = time.perf_counter() - began, phases_in(simulation.path, names)
    right = np.count_nonzero(found == np.delete(true, unplaced, axis=1))
    return [simulation.seed, np.count_nonzero(recorded != true), f"{right} of {len(names)}", f"{seconds:.0f}"]


def rows(feeders: Path, parts: list[str], seeds: int) -> Iterator[list[object]]:
    for name in (name for name in UTILITY if name in parts):
        for seed in range(seeds):
            yield [name, *row(SmartMeterSimulation(feeders / UTILITY[name], 14 * DAY, seed, noise=5e-4))]


if __name__ == "__main__":
    np.in1d = np.isin  # noqa: NPY201 (the tool still calls this, which NumPy 2.4 has removed)
    given = arguments(__doc__, parts=[*UTILITY], case="the folder of the test feeders")
    headings = "case", "seed", "wrong on record", "phases right", "seconds"
    print_table(headings, rows(Path(given.case), given.only, given.seeds))
