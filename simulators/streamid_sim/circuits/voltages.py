"""The true voltage of every bus of a simulated circuit, and the score of estimated voltages against it."""

import csv
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid_sim.circuits.simulation import CircuitSimulation, Place

_PROBE = "probe of "


class VoltageScore(NamedTuple):
    """The errors in the voltages' magnitudes. Each array is [minutes, channels], with NaN for empty cells."""

    channels: list[str]
    """Such as "650.va"."""
    errors: Floats
    """As shares of the true magnitudes."""
    sigmas: Floats
    """The stated standard deviations, as the same shares."""

    @property
    def median(self) -> float:
        return float(np.nanmedian(np.abs(self.errors)))

    @property
    def inside(self) -> float:
        """The share of the errors that lie inside their 95 % intervals."""
        return float(np.mean((np.abs(self.errors) < 1.96 * self.sigmas)[~np.isnan(self.errors)]))

    def at(self, buses: set[str]) -> "VoltageScore":
        kept = [k for k, channel in enumerate(self.channels) if channel.rpartition(".")[0] in buses]
        return VoltageScore([self.channels[k] for k in kept], self.errors[:, kept], self.sigmas[:, kept])


def with_true_voltages(simulation: CircuitSimulation) -> tuple[CircuitSimulation, dict[str, Floats]]:
    """Return the simulation, solved, and [minutes] the true volts of each phase of every bus, by channel."""
    buses = replace(simulation, meters=(), hidden=()).buses
    meters = simulation.meters or tuple(Place(bus, bus) for bus in simulation.buses)
    probes = tuple(Place(_PROBE + bus, bus, has_current=False) for bus in buses)
    probed = replace(simulation, meters=meters + probes)
    volts = np.abs(probed.solved.voltage.reshape(simulation.minutes, -1, len(probed.buses), 3).mean(axis=1))
    truth = {
        f"{name.removeprefix(_PROBE)}.v{phase}": volts[:, k, "abc".index(phase)]
        for k, name in enumerate(probed.buses)
        for phase in probed.phases[k] * name.startswith(_PROBE)
    }
    return probed.among([meter.name for meter in meters]), truth


def score_voltages(path: Path, truth: dict[str, Floats]) -> VoltageScore:
    """Score a file that `identify --states` has written, on the live channels that it and the truth share."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        heading, *rows = csv.reader(file)
    columns = {name.lower(): k for k, name in enumerate(heading)}
    table = np.array([[float(cell or "nan") for cell in ["", *row[1:]]] for row in rows])
    channels = [channel for channel in truth if f"{channel}_mag" in columns]
    true = np.column_stack([truth[channel][-len(table) :] for channel in channels])
    size, sigma = (
        table[:, [columns[f"{channel}_{part}"] for channel in channels]] for part in ("mag", "sigma")
    )
    true = np.where(true > 1e-2 * true.max(axis=0), true, np.nan)
    return VoltageScore(channels, size / true - 1, sigma / true)
