"""Circuits of our own that OpenDSS solves, each solved once for all tests of a process."""

from functools import cache
from pathlib import Path

from streamid_sim.circuits.scoring import score
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation
from streamid_sim.circuits.trials import identified
from streamid_sim.instruments import Instruments
from streamid_sim.options import parse_switching

FOLDER = Path(__file__).with_name("circuits")
CLASS_05 = Instruments(transformer_class=0.5)


@cache
def ridgeway(*switchings, minutes=400, seed=0):
    return CircuitSimulation(RIDGEWAY, minutes, seed, switchings=tuple(map(parse_switching, switchings)))


@cache
def ridgeway_day():
    """Its estimate, and the simulation, whose controls rest for an hour after that day."""
    simulation = CircuitSimulation(RIDGEWAY, 1500, held_from=1440)
    return identified(simulation, slice(1440)), simulation


def assert_right(estimate, simulation, median=0.01):
    result = score(estimate, simulation)
    assert (estimate.verdict, estimate.reasons, result.wrong) == ("good", (), ())
    assert result.median < median
    assert result.covered > 0.7
    return result


def named(estimate):
    """Its events, but for the one that heralds each change."""
    events = (own for own in estimate.events if own.kind != "change_detected")
    return [(own.kind, *sorted(filter(None, (own.from_bus, own.to_bus, own.bus)))) for own in events]
