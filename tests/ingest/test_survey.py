"""Each fault of a PMU is put to that PMU, and to no other."""

import numpy as np
import pytest

from streamid.config.loading import parse_config
from streamid.ingest.survey import survey
from streamid_sim.changes import with_three_phases
from streamid_sim.generated import generate_feeder
from streamid_sim.simulation import Simulation

FEEDER = generate_feeder(5, 0)


def scaled(columns, factor):
    def spoil(frames, own):
        frames.polar[np.ix_(own, columns)] *= factor

    return spoil


def ahead(frames, own):
    frames.time[own] += 1800


def slow(frames, own):
    frames.time[own] = frames.time[own] // 0.1 * 0.1


def flagged(frames, own):
    frames.status[own] = 0x2000


def frozen(frames, own):
    frames.polar[own] = frames.polar[own][0]


def other_phase(frames, own):
    frames.polar[own, 1] += 2 * np.pi / 3


def swapped(frames, own):
    frames.polar[own, 4:] = np.roll(frames.polar[own, 4:], 4, axis=1)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (ahead, "clock 1,800 s ahead of the others"),
        (slow, "feeder.frames_per_second is 50"),
        (flagged, "250 frames flagged"),
        (frozen, "frozen"),
        (other_phase, "voltage angle"),
        (swapped, "phases in the order a, c, b"),
        (scaled([0], 3**0.5), "volts line to neutral?"),
        (scaled([0], np.nan), "250 frames invalid"),
        (scaled([1], 180 / np.pi), "degrees"),
        (scaled([2], 1000), "times rated_current"),
    ],
)
def test_a_fault_is_put_to_its_own_bus(spoil, fault):
    simulation = Simulation(with_three_phases(FEEDER, 0) if spoil is swapped else FEEDER, 1)
    frames = next(simulation.frames())[500:750].frames()
    arrival = frames.time + 0.03
    spoil(frames, frames.bus == 2)
    devices = survey(frames, arrival, parse_config(simulation.settings(), "test"))
    assert [bool(device.faults) for device in devices] == [False, False, True, False, False]
    assert fault in "; ".join(devices[2].faults)
    assert (devices[0].frames, devices[0].rate, devices[0].offset) == pytest.approx(
        (250, 50, -0.03), rel=1e-4
    )


def test_an_unlocked_clock_is_no_fault_of_a_pmu_that_keeps_its_own_time():
    simulation = Simulation(FEEDER, 1)
    frames, config = next(simulation.frames())[:250].frames(), parse_config(simulation.settings(), "test")
    flagged(frames, frames.bus == 2)
    devices = survey(frames, frames.time, config.with_own_clocks({config.bus_names[2]}))
    assert [(device.frames, device.faults) for device in devices] == [(250, ())] * 5
