"""Renumbers the nodes of each bus by the phases that feed them.

OpenDSS's node numbers are only names. A service transformer on phase b often feeds node 1 of its secondary,
and a transposed line may join node 1 to node 2. A meter's phase is known by the angle of its voltage, so the
circuit needs the phase and not the name.
"""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from streamid.circuit.elements import THREE_PHASES
from streamid.errors import listing
from streamid.records.opendss.devices import Device, Node, Snapshot

log = logging.getLogger(__name__)

Numbering = dict[int, int]
"""The true phase, from 1 to 3, of each of a bus's nodes 1 to 3."""
_AS_WRITTEN: Numbering = {1: 1, 2: 2, 3: 3}


def by_true_phase(solved: Snapshot, path: Path) -> Snapshot:
    """Return the snapshot in which nodes 1, 2 and 3 of every bus are fed by phases a, b and c."""
    changed = {bus: numbering for bus, numbering in _numberings(solved).items() if numbering != _AS_WRITTEN}

    def true(node: Node) -> Node:
        return node[0], changed.get(node[0], _AS_WRITTEN).get(node[1], node[1])

    moved = {node[0] for device in solved.devices for node in device.nodes if true(node) != node}
    if not moved:
        return solved
    log.warning(
        "%s: these buses have their phases named by what feeds them, and not by their nodes' numbers: %s",
        path,
        listing([solved.buses[bus] for bus in sorted(moved)]),
    )
    devices = [
        replace(device, terminals=tuple(tuple(map(true, terminal)) for terminal in device.terminals))
        for device in solved.devices
    ]
    loads = [
        load._replace(phases="".join(sorted(THREE_PHASES[true((load.bus, node))[1] - 1] for node in nodes)))
        for load in solved.loads
        for nodes in [[THREE_PHASES.index(phase) + 1 for phase in load.phases]]
    ]
    voltages = {true(node): volts for node, volts in solved.voltages.items()}
    node_phases = {bus: "".join(THREE_PHASES[changed[bus][node] - 1] for node in (1, 2, 3)) for bus in moved}
    return replace(solved, devices=devices, loads=loads, voltages=voltages, node_phases=node_phases)


def _numberings(solved: Snapshot) -> dict[int, Numbering]:
    """Return the numbering of each bus that a source feeds."""
    between = defaultdict[int, defaultdict[int, list[Device]]](lambda: defaultdict(list))
    for device in (device for device in solved.devices if device.closed):
        for near, far in ((near, far) for near in device.buses for far in device.buses if near != far):
            between[near][far].append(device)
    queue = [d.buses[0] for d in solved.devices if d.kind == "vsource" and d.closed and d.buses]
    numberings = dict.fromkeys(queue, _AS_WRITTEN)
    for near in queue:
        for far, devices in between[near].items():
            if far not in numberings:
                numberings[far] = _passed_on(numberings[near], near, far, devices)
                queue.append(far)
    return numberings


def _passed_on(numbering: Numbering, near: int, far: int, devices: Sequence[Device]) -> Numbering:
    """Return the numbering of bus `far`, which these devices feed from the bus `near` with that numbering.

    Each conductor keeps its phase. A unit from line to line counts as on the phase of its first conductor,
    which is 30° from its voltage. A transformer's three phases stay in their order, whatever it shifts.
    """
    wound = {phase for device in devices if device.is_transformer for phase in device.phases(far)}
    if len(wound) == 3 or any(len(device.terminals) != 2 for device in devices):
        return numbering
    fed = {
        (nodes[far], numbering[nodes[near]])
        for device in devices
        for nodes in map(dict, zip(*device.terminals, strict=True))
        if nodes.get(near) in numbering and nodes.get(far) in numbering
    }
    passed = dict(fed)
    if len({*passed.values()}) < len(fed):  # one phase feeds two nodes, or two phases feed one
        return numbering
    spare = [phase for phase in numbering.values() if phase not in passed.values()]
    return {node: passed.get(node) or spare.pop(0) for node in numbering}
