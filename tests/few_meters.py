"""The town feeder with few meters, solved once for all the tests that use it."""

import atexit
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import streamid
from streamid.circuit.modes import as_modes
from streamid_sim.circuits.simulation import CircuitSimulation
from streamid_sim.circuits.town import METERS, write_town
from streamid_sim.instruments import Instruments

FOLDER = Path(tempfile.mkdtemp())
atexit.register(shutil.rmtree, FOLDER)
TRUE = write_town(FOLDER / "town.dss")
WRONG = write_town(FOLDER / "wrong.dss", {"a2": 1.6, "a3": 1.6})


@cache
def town(meters=METERS, switchings=(), minutes=600):
    simulation = CircuitSimulation(
        TRUE, minutes, 3, meters=meters, switchings=switchings, instruments=Instruments(0.5)
    )
    simulation.solved  # noqa: B018 (so that its variants share it)
    return simulation


def phasors(simulation):
    """The rows, and their voltages and currents [minutes, meters, 3]."""
    rows = next(simulation.means())
    both = rows.polar[..., 0::2] * np.exp(1j * rows.polar[..., 1::2])
    return rows, both[..., 0::2], both[..., 1::2]


def estimate(simulation, records=None, spoil=None, **tables):
    """`spoil` changes the voltages and the currents, each a mapping from a meter's name to [minutes, 3]."""
    rows, voltage, current = phasors(simulation)
    if spoil:
        spoil(*(dict(zip(simulation.buses, own.swapaxes(0, 1), strict=True)) for own in (voltage, current)))
    config = (
        {"meter": simulation.meter_tables()}
        | ({"records": {"file": str(records)}} if records else {})
        | tables
    )
    return streamid.identify(
        rows.time, voltage, current, frames=rows.weight, buses=simulation.buses, config=config
    )


def assert_sections(found, simulation, sections, within):
    lines = {(line.from_bus, line.to_bus): line for line in found.lines}
    for ends in sections:
        line, true = lines[ends], as_modes(simulation.ohms_between(*ends))[0]
        error = complex(line.r_ohm, line.x_ohm) - true
        assert abs(error) < within * abs(true), ends
        assert abs(error.real) < 4 * line.r_sigma, ends
        assert abs(error.imag) < 4 * line.x_sigma, ends
