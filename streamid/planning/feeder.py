"""Tells the feeder from the grid and the substation above it, by where the load on record flows."""

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.circuit import Step
from streamid.estimate import SAME_LEVEL
from streamid.metering.siting import Siting

_MAIN_SHARE = 0.02
"""A main line carries at least this share of the load."""


def load_beyond(siting: Siting) -> Floats:
    """Return [buses] the volt-amperes at each bus and below it. With none unmetered, all count alike."""
    load = np.zeros(len(siting.circuit.buses)) + (not siting.loads)
    np.add.at(load, [each.bus for each in siting.loads], np.abs([each.power for each in siting.loads]))
    for step in reversed(siting.upstream_step.values()):
        load[step.near] += load[step.far]
    return load


def first_line(siting: Siting) -> Step:
    """Return the feeder's first line: the most loaded one at the voltage that most main lines have."""
    circuit, load = siting.circuit, load_beyond(siting)
    steps = list(circuit.walk(circuit.sources[:1]))
    lines = [step for step in steps if circuit.branches[step.element].kind == "line"]
    main = [step for step in lines if load[step.far] >= _MAIN_SHARE * load[circuit.sources[0]] > 0]
    if not main:
        return (lines or steps)[0]
    volts = sorted(circuit.buses[step.far].volts for step in main)[(len(main) - 1) // 2]
    at_level = (step for step in main if abs(np.log(circuit.buses[step.far].volts / volts)) < SAME_LEVEL)
    return max(at_level, key=lambda step: round(load[step.far] / load.max(), 6))


def above_the_feeder(siting: Siting) -> list[Step]:
    """Return the steps from the feeder's first line up to the source."""
    return [siting.upstream_step[bus] for bus in siting.above(first_line(siting).near)[:-1]]
