"""Turns the two legs of a split-phase service into one conductor, at the voltage from leg to leg.

That voltage is what the service's meter reads. If the two legs are alike, it depends only on the current that
goes out on one leg and back on the other, and not on how the load is shared between them.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from streamid.circuit.elements import THREE_PHASES
from streamid.records.opendss.devices import EARTH, Device, Node, Snapshot

_SHARE_OF_LEG = {1: 0.5, 2: -0.5}


def with_legs_merged(solved: Snapshot, metered: Collection[int]) -> Snapshot:
    """Return the circuit with each metered split-phase service as one conductor on its primary's phase."""
    at_bus, phase_of = defaultdict[int, list[Device]](list), dict[int, int]()
    for device in solved.devices:
        for bus in device.buses:
            at_bus[bus].append(device)
    for unit in (device for device in solved.devices if device.is_centre_tapped and device.closed):
        primary, service = unit.buses[0], [unit.buses[1]]
        for bus in service:
            service += {far for each in at_bus[bus] if each is not unit for far in each.buses} - {*service}
        devices = [each for bus in service for each in at_bus[bus] if each is not unit]
        has_two_legs = all(each.phases(bus) == "ab" for each in devices for bus in each.buses)
        is_plain = (
            has_two_legs and primary not in service and not any(each.is_transformer for each in devices)
        )
        if is_plain and not {*service}.isdisjoint(metered):
            phase_of |= dict.fromkeys(service, next(node for _, node in unit.terminals[0] if node))
    if not phase_of:
        return solved
    voltages = {node: volts for node, volts in solved.voltages.items() if node[0] not in phase_of}
    if solved.voltages:
        voltages |= {
            (bus, p): solved.voltages[bus, 1] - solved.voltages[bus, 2] for bus, p in phase_of.items()
        }
    return replace(
        solved,
        devices=[
            each if phase_of.keys().isdisjoint(each.buses) else _merged(each, phase_of)
            for each in solved.devices
        ],
        loads=[
            load._replace(phases=THREE_PHASES[phase_of[load.bus] - 1]) if load.bus in phase_of else load
            for load in solved.loads
        ],
        voltages=voltages,
        bases=[volts * (2 if bus in phase_of else 1) for bus, volts in enumerate(solved.bases)],
    )


def _merged(device: Device, phase_of: dict[int, int]) -> Device:
    """Return the device with one conductor at each bus of a service. Its neutrals are taken to be earthed."""
    terminals: list[tuple[Node, ...]] = [((bus, phase_of[bus]),) for bus in device.buses if bus in phase_of]
    kept = len(device.terminals[0]) if device.is_transformer else 0
    if device.is_transformer:
        terminals = [device.terminals[0], (*terminals[0], EARTH)]
    nodes = [node for terminal in terminals for node in terminal]
    volts = np.eye(len(device.nodes), len(nodes)) * (np.arange(len(nodes)) < kept)
    for conductor, (bus, node) in enumerate(device.nodes):
        if bus in phase_of:
            volts[conductor, nodes.index((bus, phase_of[bus]))] = _SHARE_OF_LEG.get(node, 0)
    return replace(
        device,
        terminals=tuple(terminals),
        admittance=volts.T @ device.admittance @ volts,
        open_conductors=frozenset([0] * bool(device.open_conductors)),
        has_merged_legs=True,
    )
