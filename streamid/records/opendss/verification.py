"""Checks that the elements, at the voltages which OpenDSS has solved for, draw the currents that it found."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamid.circuit.elements import THREE_PHASES, Element
from streamid.circuit.reduction import primitive_admittances
from streamid.records.opendss.devices import Node
from streamid.records.opendss.elements import Assembly
from streamid.records.opendss.neutrals import Nodal

_MAX_ERROR_OF_TRANSFORMER = 1e-3
"""Per unit. The magnetising current, which is left out, makes somewhat less."""
_MAX_ERROR, _MAX_SHARE = 1e-6, 0.02
"""Any other element's voltage drop may be off by this much per unit, plus this share of the drop."""


def misread(assemblies: Iterable[Assembly], voltages: dict[Node, complex]) -> Iterator[tuple[float, str]]:
    """Yield the error of the voltage per unit, and the name, of each branch that OpenDSS solves otherwise."""
    for assembly in assemblies:
        devices = assembly.devices
        if assembly.refusal or len(devices[0].buses) < 2 or any(device.open_conductors for device in devices):
            continue
        theirs = Nodal.sum_of((device.nodes, device.admittance) for device in devices)
        ours = Nodal.sum_of((_nodes(e), primitive_admittances([e])[0]) for e in assembly.elements)
        inner = [node for node in ours.nodes if node not in voltages]
        ours = ours.reduced([node for node in ours.nodes if node in voltages and node in theirs.nodes], inner)
        volts = np.array([voltages[node] for node in ours.nodes])
        if np.abs(volts).min() < 1:
            continue
        amperes = theirs.matrix @ np.array([voltages[node] for node in theirs.nodes])
        amperes = amperes[[theirs.nodes.index(node) for node in ours.nodes]]
        per_ampere = 1 / np.abs(ours.matrix.diagonal() * volts)
        error = float(np.max(np.abs(ours.matrix @ volts - amperes) * per_ampere))
        limit = _MAX_ERROR + _MAX_SHARE * np.max(np.abs(amperes) * per_ampere)
        if error > (_MAX_ERROR_OF_TRANSFORMER if any(e.has_ratio for e in assembly.elements) else limit):
            yield error, assembly.name


def _nodes(element: Element) -> list[Node]:
    return [(bus, THREE_PHASES.index(phase) + 1) for bus in element.ends for phase in element.phases_at(bus)]
