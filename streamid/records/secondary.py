"""Lets a meshed secondary network that has no meter count as load at the transformers which feed it.

Meters on the primary feeders see only what flows into those transformers. The network's hundreds of loops
would otherwise all be fitted, to no gain.
"""

import logging
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from streamid.circuit.circuit import Load
from streamid.config.baseline import Baseline
from streamid.estimate import SAME_LEVEL

log = logging.getLogger(__name__)

_MAX_LOOPS = 20
"""A circuit with no more loops than this is left as it is."""


def without_secondary_networks(baseline: Baseline, metered: Collection[int], path: Path) -> Baseline:
    """Return the records with each such network's load shared among its transformers by their sizes."""
    circuit = baseline.circuit
    closed = {k: branch for k, branch in circuit.branches.items() if branch.closed}
    if circuit.loop_count <= _MAX_LOOPS:
        return baseline
    feeds = {}
    for k, branch in closed.items():
        low, high = sorted(branch.ends, key=lambda bus: circuit.buses[bus].volts)
        if circuit.buses[high].volts > (1 + SAME_LEVEL) * circuit.buses[low].volts:
            feeds[k] = high, low
    levels = circuit.with_elements(branch for k, branch in closed.items() if k not in feeds)
    dropped, moved = set[int](), list[Load]()
    for _, start in feeds.values():
        if start in dropped:
            continue
        network = {start, *(step.far for step in levels.walk([start]))}
        if not network.isdisjoint([*metered, *circuit.sources, *(high for high, _ in feeds.values())]):
            continue
        siemens = defaultdict[int, float](float)
        for k, (high, low) in feeds.items():
            if low in network:
                siemens[high] += circuit.buses[closed[k].ends[1]].volts ** 2 / abs(closed[k].ohms)
        if len(siemens) > 1:
            power = sum(load.power for load in baseline.loads if load.bus in network)
            total = sum(siemens.values())
            moved += [Load(bus, circuit.buses[bus].phases, power * y / total) for bus, y in siemens.items()]
            dropped |= network
    if not dropped:
        return baseline
    log.warning("%s: secondary networks with no meter count as load (%d buses in all)", path, len(dropped))
    return replace(
        baseline,
        circuit=circuit.with_elements(e for e in circuit.elements if dropped.isdisjoint(e.ends)),
        loads=(*(load for load in baseline.loads if load.bus not in dropped), *moved),
    )
