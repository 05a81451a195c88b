"""Voltages with too few digits, as they come by MQTT or from Python, where no reader sees their text."""

from dataclasses import replace

import numpy as np
import pytest

from streamid.averaging.samples import ANGLE, MAGNITUDE
from streamid.estimation.prepare.rounding import rounded_parts
from streamid.window.rolling import Window
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation, Place
from streamid_sim.circuits.trials import identified
from streamid_sim.generated import generate_feeder
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial
from support import assert_right, codes

MEANS = Simulation(generate_feeder(8, 1), 300, 1)
FRAMES = replace(MEANS, minutes=200, frames_per_second=10)


def rounded(simulation, pieces, part, step, **tables):
    step *= simulation.feeder.nominal_volts if part == MAGNITUDE else 1
    pieces = list(pieces)
    for rows in pieces:
        rows.polar[..., part] = step * np.round(rows.polar[..., part] / step)
    return Trial.of(simulation, pieces, sensors={}, **tables)


@pytest.mark.parametrize(("part", "step"), [(ANGLE, 1e-2), (ANGLE, 1e-4), (MAGNITUDE, 1e-2)])
def test_coarse_means_are_named(part, step):
    """Without the check, both of the angles' cases are `good`, and the first is wrong by 77 %."""
    estimate = rounded(MEANS, MEANS.means(), part, step).estimate
    assert (estimate.verdict, estimate.reasons[0].code) == ("poor_fit", "voltages_rounded")
    assert ("magnitudes differ", "angles differ")[part] in estimate.reasons[0].message


def test_records_do_not_clear_the_reason():
    (a, b), ohms = next(iter(MEANS.feeder.lines.items()))
    ends = {"from": MEANS.feeder.buses[a], "to": MEANS.feeder.buses[b]}
    line = ends | {"r_ohm": ohms.real, "x_ohm": ohms.imag, "tolerance": 0.9}
    assert "voltages_rounded" in codes(
        rounded(MEANS, MEANS.means(), ANGLE, 1e-2, prior={"line": [line]}).estimate
    )


def test_coarse_frames_are_named():
    assert "voltages_rounded" in codes(rounded(FRAMES, FRAMES.frames(), MAGNITUDE, 1e-2).estimate)


def test_rounding_that_acts_as_noise_is_let_be():
    assert_right(rounded(MEANS, MEANS.means(), ANGLE, 1e-5))
    assert_right(rounded(FRAMES, FRAMES.frames(), ANGLE, 1e-4))  # as C37.118's integers have them


def test_drops_may_stand_still_while_the_loads_do():
    samples, window = Trial.of(MEANS).window.since(0), Window(300, 8)
    window.append(samples[np.arange(300) // 10 * 10])
    assert rounded_parts(window.part(), 0) == []


def test_meters_on_other_phases_do_not_pass_for_rounded_voltages():
    homes = (Place(bus, bus, phases=phase) for bus in ("mill", "square", "school") for phase in "bc")
    meters = (
        Place("head", "station", "mill"),
        *(own._replace(name=own.bus + own.phases, has_current=False) for own in homes),
    )
    found = identified(CircuitSimulation(RIDGEWAY, 100, meters=meters), records={"file": str(RIDGEWAY)})
    assert "voltages_rounded" not in codes(found)
