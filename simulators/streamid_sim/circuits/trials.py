"""Takes a simulated circuit through streamid's public functions, for tests and benchmarks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import dss as engine

import streamid
from streamid.arrays import Complexes
from streamid.estimate import Estimate
from streamid_sim.circuits.simulation import CircuitSimulation


def identified(
    simulation: CircuitSimulation,
    minutes: slice = slice(None),
    labels: Mapping[str, str] | None = None,
    **tables: Any,
) -> Estimate:
    """Return the estimate for a simulation, configured by its meters and these `tables` alone.

    `labels` gives, for some buses, the labels that their phases a, b and c are reported under.
    """
    positional, named = arguments_of(simulation, minutes, labels, **tables)
    return streamid.identify(*positional, **named)


def arguments_of(
    simulation: CircuitSimulation,
    minutes: slice = slice(None),
    labels: Mapping[str, str] | None = None,
    **tables: Any,
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the positional and the named arguments with which `identified` calls `streamid.identify`."""
    rows = next(simulation.means())[minutes]
    phasors = rows.polar[..., 0::2] * np.exp(1j * rows.polar[..., 1::2])
    voltage, current = phasors[..., 0::2], phasors[..., 1::2]
    for bus, called in (labels or {}).items():
        for values in (channels[:, simulation.buses.index(bus)] for channels in (voltage, current)):
            values[:, ["abc".index(label) for label in called]] = values.copy()
    tables = ({"meter": meters} if (meters := simulation.meter_tables()) else {}) | tables
    return (rows.time, voltage, current), {"frames": rows.weight, "buses": simulation.buses, "config": tables}


def voltage_error(script: Path, source: str, simulation: CircuitSimulation, instants: int = 12) -> float:
    """Return the largest voltage error, per unit, when OpenDSS solves the `script` for the true currents.

    The instants are taken from the time in which the simulation's controls are held.
    """
    voltage, current = simulation.solved[:2]
    first = round(simulation.held_from / simulation.minutes * len(voltage))
    chosen = np.linspace(first, len(voltage) - 1, instants).astype(np.int64)
    found = np.array([_solved(script, source, simulation, voltage[k], current[k]) for k in chosen])
    return float(np.max(np.abs(found - voltage[chosen]) / np.abs(voltage[0]).max(axis=1, keepdims=True)))


def _solved(
    script: Path, source: str, simulation: CircuitSimulation, volts: Complexes, amperes: Complexes
) -> Complexes:
    dss = engine.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Commands([*script.read_text(encoding="utf-8").splitlines(), "vsource.source.enabled=no"])
    for bus, (name, phases) in enumerate(zip(simulation.buses, simulation.phases, strict=True)):
        for node in ("abc".index(phase) for phase in phases):
            place = f"n{bus}_{node} phases=1 bus1={name}.{node + 1}"
            if name == source:
                size, angle = abs(volts[bus, node]) / 1000, np.degrees(np.angle(volts[bus, node]))
                dss.Command(f"new vsource.{place} basekv={size} angle={angle} z1=[0 1e-7] z0=[0 1e-7]")
            else:
                size, angle = abs(amperes[bus, node]), np.degrees(np.angle(amperes[bus, node]))
                dss.Command(f"new isource.{place} amps={size} angle={angle}")
    dss.Command("solve")
    solved = np.zeros_like(volts)
    phasors = np.array(dss.Circuit.AllBusVolts()).view(np.complex128)
    for (name, _, node), phasor in zip(
        (node_name.rpartition(".") for node_name in dss.Circuit.AllNodeNames()), phasors, strict=True
    ):
        if int(node) <= 3:
            solved[simulation.buses.index(name), int(node) - 1] = phasor
    return solved
