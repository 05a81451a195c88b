"""Every bus's voltage on IEEE 123 from 16 line meters and wrong records, beside power-grid-model. One thread.

It needs `pip install power-grid-model`.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import NamedTuple

import numpy as np
import power_grid_model as pgm
from threadpoolctl import threadpool_limits

from meters import CLASS, DAY, FIRST_SEED, LENGTH, SECTIONS
from report import arguments, percentages, print_table
from streamid.arrays import Floats
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.circuit.elements import THREE_PHASES
from streamid.config.loading import parse_config
from streamid.config.schema import Config
from streamid.metering.siting import on_record
from streamid.offline import watch_rows
from streamid.outputs.files import write_result
from streamid.outputs.voltage_table import voltage_table
from streamid.records.loading import with_records
from streamid_sim.circuits.simulation import CircuitSimulation, at_both_ends
from streamid_sim.circuits.voltages import VoltageScore, score_voltages, with_true_voltages

UNSEEN = {"9r", "14", "10", "11", "25r", "26", "27", "31", "32", "33", "150"}
"""The buses beyond a regulator that has no meter on its far side."""
SENSOR_SIGMA, LOAD_SIGMA = 0.0025, 0.5


class Run(NamedTuple):
    verdict: str
    ours: VoltageScore
    our_seconds: float
    """For each sample, with all that is done once for the window."""
    theirs: Floats
    their_seconds: float


class Rival:
    """The same records and samples in power-grid-model, with each load on record as a pseudo-measurement.

    It has no tap for each phase, so the regulators stay as on record. It has three phases at every bus, so
    those that a lateral lacks are idle wires. The one transformer has no load, and is left out.
    """

    def __init__(self, config: Config) -> None:
        self._siting, self._ids = on_record(config), iter(range(10**6, 2 * 10**6))
        circuit = self._siting.circuit
        self._lines = [
            line for line in circuit.branches.values() if line.closed and line.kind != "transformer"
        ]
        self.buses = sorted({bus for line in self._lines for bus in line.ends})
        self._volts = circuit.buses[circuit.sources[0]].volts

    def voltages(self, samples: Samples) -> tuple[Floats, float]:
        """Return [samples, buses, 3] the magnitudes, and the processor seconds of the batch."""
        circuit, sites = self._siting.circuit, self._siting.sites
        voltage, current = (samples.phasor[:, kind::2].mT for kind in (VOLTAGE, CURRENT))
        power, (loaded, drawn, steady) = voltage * current.conj(), self._loads()
        level = power[:, 0].real.sum(axis=1) / drawn.real.sum()
        lines, loads = (
            self._line_table(),
            self._table("asym_load", len(loaded), node=loaded, status=1, type=0),
        )
        ends = [
            (k, line.ends.index(site.bus))
            for site in sites
            for k, line in enumerate(self._lines)
            if {*line.ends} == {site.bus, site.beside}
        ]
        measured = np.concatenate([power, level[:, None, None] * drawn + steady], axis=1)
        sigma = (
            np.r_[SENSOR_SIGMA * np.abs(power).mean(axis=0), LOAD_SIGMA * level.mean() * np.abs(drawn)] + 1
        )
        sensors = self._table(
            "asym_power_sensor",
            len(sigma),
            measured_object=[*(lines["id"][k] for k, _ in ends), *loads["id"]],
            measured_terminal_type=[*(end for _, end in ends), *[pgm.MeasuredTerminalType.load] * len(loads)],
            p_sigma=sigma,
            q_sigma=sigma,
            p_measured=measured[0].real,
            q_measured=measured[0].imag,
        )
        voltmeters = self._table(
            "asym_voltage_sensor",
            len(sites),
            measured_object=[site.bus for site in sites],
            u_sigma=SENSOR_SIGMA * self._volts,
            u_measured=np.abs(voltage[0]),
            u_angle_measured=np.angle(voltage[0]),
        )
        nodes = self._table("node", len(self.buses), id=self.buses, u_rated=3**0.5 * self._volts)
        source = self._table("source", 1, node=circuit.sources[0], status=1, u_ref=1)
        tables = {"node": nodes, "asym_line": lines, "asym_load": loads, "source": source}
        model = pgm.PowerGridModel(tables | {"asym_power_sensor": sensors, "asym_voltage_sensor": voltmeters})
        powers, volts = (
            pgm.initialize_array("update", kind, (len(samples), count))
            for kind, count in (("asym_power_sensor", len(sensors)), ("asym_voltage_sensor", len(sites)))
        )
        powers["id"], powers["p_measured"], powers["q_measured"] = sensors["id"], measured.real, measured.imag
        volts["id"], volts["u_measured"], volts["u_angle_measured"] = (
            voltmeters["id"],
            np.abs(voltage),
            np.angle(voltage),
        )
        began = process_time()
        solved = model.calculate_state_estimation(
            symmetric=False,
            error_tolerance=1e-6,
            max_iterations=100,
            update_data={"asym_power_sensor": powers, "asym_voltage_sensor": volts},
            output_component_types=["node"],
        )
        return solved["node"]["u"], process_time() - began

    def _table(self, kind: str, count: int, **columns: object) -> np.ndarray:
        table = pgm.initialize_array("input", kind, count)
        for name, values in ({"id": [next(self._ids) for _ in range(count)]} | columns).items():
            table[name] = values
        return table

    def _line_table(self) -> np.ndarray:
        ohms = np.zeros((len(self._lines), 3, 3), dtype=np.complex128)
        for matrix, line in zip(ohms, self._lines, strict=True):
            places = [THREE_PHASES.index(phase) for phase in line.phases]
            np.fill_diagonal(matrix, abs(line.ohms))
            matrix[np.ix_(places, places)] = line.matrix
            matrix += 1e-4 * (1 + 1j) * np.eye(3)
        entries = {
            f"{letter}_{THREE_PHASES[row]}{THREE_PHASES[column]}": part[:, row, column]
            for letter, part in (("r", ohms.real), ("x", ohms.imag))
            for row, column in zip(*np.tril_indices(3), strict=True)
        }
        near, far = np.transpose([line.ends for line in self._lines])
        fixed = {"from_status": 1, "to_status": 1, "c0": 1e-12, "c1": 1e-12, "i_n": 400}
        return self._table("asym_line", len(ohms), from_node=near, to_node=far, **fixed, **entries)

    def _loads(self) -> tuple[list[int], np.ndarray, np.ndarray]:
        """Return the buses that draw power, and [buses, 3] what their loads and their shunts draw."""
        drawn = defaultdict(lambda: np.zeros((2, 3), dtype=np.complex128))
        for load in self._siting.loads:
            drawn[load.bus][0, [*map(THREE_PHASES.index, load.phases)]] += load.power / len(load.phases)
        for shunt in (
            e for e in self._siting.circuit.elements if len(e.ends) == 1 and e.ends[0] in self.buses
        ):
            drawn[shunt.ends[0]][1, [*map(THREE_PHASES.index, shunt.phases)]] += (
                np.conj(shunt.values[0]) * self._volts**2
            )
        return list(drawn), *np.swapaxes(list(drawn.values()), 0, 1)


def runs(master: Path, seeds: int, folder: Path) -> Iterator[Run]:
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        simulation = CircuitSimulation(
            master, 2 * DAY, seed, meters=at_both_ends(*SECTIONS), instruments=CLASS
        )
        (simulation, truth), rng = with_true_voltages(simulation), np.random.default_rng(seed)
        lengths = LENGTH.findall(master.read_text())
        edits = (
            f"line.{name}.length={float(length) * np.exp(0.2 * rng.normal())}" for name, length in lengths
        )
        (records := folder / "records.dss").write_text("\n".join([f'redirect "{master}"', *edits]))
        tables = {
            "feeder": {"phases": 3},
            "meter": simulation.meter_tables(),
            "records": {"file": str(records)},
        }
        config = with_records(parse_config(tables, "benchmark"))
        watch, _ = watch_rows(simulation.means(), config)
        verdict, began = watch.estimate().estimate.verdict, process_time()
        seconds = sum(len(part.times) for part in watch.flows.voltages()) ** -1 * (process_time() - began)
        write_result(folder / "states.csv", voltage_table(watch.flows, has_phases=True), ())

        rival, buses = Rival(config), on_record(config).circuit.buses
        volts, their_seconds = rival.voltages(watch.window.since(0))
        errors = [
            volts[:, k, place] / truth[channel] - 1
            for k, bus in enumerate(rival.buses)
            for place, phase in enumerate(THREE_PHASES)
            if (channel := f"{buses[bus].name}.v{phase}") in truth
        ]
        ours = score_voltages(folder / "states.csv", truth)
        yield Run(verdict, ours, seconds, np.array(errors), their_seconds / len(volts))


if __name__ == "__main__":
    given = arguments(__doc__, case="the folder with OpenDSS's 123Bus")
    with TemporaryDirectory() as scratch, threadpool_limits(1):
        found = list(runs(Path(given.case, "123Bus/IEEE123Master.dss").resolve(), given.seeds, Path(scratch)))

    def row(name: str, scores: list[VoltageScore]) -> list[str]:
        inside = [score.inside for score in scores]
        return [
            name,
            percentages(s.median for s in scores),
            f"{percentages(inside, 0)}; {100 * np.mean(inside):.0f} in all",
        ]

    def microseconds(seconds: Iterator[float]) -> str:
        return ", ".join(f"{1e6 * second:.0f}" for second in seconds)

    print("Verdicts:", ", ".join(run.verdict for run in found))
    print_table(
        ["voltages", "median error by seed, %", "inside 95 %", "µs a sample"],
        [
            [
                *row("streamid, all buses", [run.ours for run in found]),
                microseconds(run.our_seconds for run in found),
            ],
            [*row("streamid, beyond an unseen regulator", [run.ours.at(UNSEEN) for run in found]), ""],
            [
                "power-grid-model, all buses",
                percentages(np.median(np.abs(run.theirs)) for run in found),
                "",
                microseconds(run.their_seconds for run in found),
            ],
        ],
    )
