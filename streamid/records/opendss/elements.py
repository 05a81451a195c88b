"""Turns OpenDSS's devices into the elements of a circuit, from their primitive admittances.

All the devices between the same buses make one element where they can: three one-phase lines side by side,
two lines in parallel, a bank of single units, or a regulator with jumpers on its other phases. A section
between two meters is a path of elements, and would otherwise count only one of them.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.elements import JUMPER_OHMS, THREE_PHASES, Element, Line, Shunt, Switch
from streamid.circuit.modes import as_modes
from streamid.records.opendss.devices import Device, Node, Snapshot
from streamid.records.opendss.neutrals import Neutrals, Nodal
from streamid.records.opendss.transformers import NoLawError, stray_earths, transformer_elements

_SWITCH_OHMS = 2 * JUMPER_OHMS
"""Below this a line stands for a switch, whether or not it is marked as one."""
_IMPEDANCES = {"line", "reactor", "capacitor"}


class Assembly(NamedTuple):
    """Some devices between the same buses, and the elements that stand for them."""

    devices: Sequence[Device]
    elements: Sequence[Element]
    refusal: str = ""
    """A description of these devices if they are better treated as load, or else an empty string."""

    @property
    def name(self) -> str:
        return " ".join(device.name for device in self.devices)

    @property
    def irregularity(self) -> str:
        """What kind of thing they are, if the circuit is simpler without them. Otherwise it is empty."""
        is_uneven = any(element.has_own_terminals for element in self.elements)
        return self.refusal or "a transformer with other phases on one side than on the other" * is_uneven


def assemblies(snapshot: Snapshot, buses: list[str]) -> Iterator[Assembly]:
    """Yield the assemblies of all devices but the sources. Any new bus is appended to `buses`."""
    neutrals, groups = Neutrals(snapshot.devices), defaultdict[object, list[Device]](list)
    for device in (device for device in snapshot.devices if device.buses and device.kind != "vsource"):
        groups[(frozenset(device.buses), device.closed) if len(device.buses) > 1 else device].append(device)
    nodes = {node for device in snapshot.devices for node in device.nodes}
    for group in groups.values():
        # Open devices stay apart if they overlap, since each may be closed alone.
        phases = "".join(device.phases(group[0].buses[0]) for device in group if not device.is_transformer)
        is_apart = not group[0].closed and len(set(phases)) < len(phases)
        for devices in [[device] for device in group] if is_apart else [group]:
            try:
                yield Assembly(devices, list(_elements(devices, neutrals, buses, nodes)))
            except NoLawError as error:
                yield Assembly(devices, (), str(error))


def series_ohms(device: Device) -> tuple[list[int], Complexes]:
    """Return the conductors of a line that are its phases, in the order a, b, c, and their impedances.

    Its other conductors are taken to be earthed at both ends.
    """
    first, count = device.terminals[0], len(device.terminals[0])
    conductors = sorted((k for k, node in enumerate(first) if 1 <= node[1] <= 3), key=first.__getitem__)
    if any(a[1] != b[1] for a, b in zip(*device.terminals, strict=True) if {a[1], b[1]} & {1, 2, 3}):
        raise NoLawError("a line that changes phases between its ends")
    try:
        ohms = np.linalg.inv(-device.admittance[:count, count:][np.ix_(conductors, conductors)])
    except np.linalg.LinAlgError:
        raise NoLawError("an element in series that lets no current through") from None
    kept = [
        k
        for k, conductor in enumerate(conductors)
        if conductor not in device.open_conductors or not device.closed
    ]
    return [conductors[k] for k in kept], np.asarray(ohms[np.ix_(kept, kept)])


def _elements(
    devices: Sequence[Device], neutrals: Neutrals, buses: list[str], nodes: Collection[Node]
) -> Iterator[Element]:
    first = devices[0]
    if other := next((d for d in devices if d.kind not in _IMPEDANCES and not d.is_transformer), None):
        raise NoLawError(f"of the class {other.name.partition('.')[0]}")
    if len(first.buses) == 1:
        yield _shunt(first, neutrals.by_phase(devices))
        return
    lines = [device for device in devices if not device.is_transformer]
    line = _in_parallel(lines, first.buses) if lines else None
    if units := [device for device in devices if device.is_transformer]:
        for branch in transformer_elements(units, line, neutrals, buses, nodes):
            yield from (branch, *stray_earths(branch))
    elif line:
        yield line
    for device in lines:
        yield from _charging(device)


def _shunt(device: Device, nodal: Nodal) -> Shunt:
    (bus,), matrix = device.buses, nodal.matrix
    if device.closed and device.open_conductors:
        is_closed = [
            node not in [device.terminals[0][k] for k in device.open_conductors] for node in nodal.nodes
        ]
        matrix = matrix * np.outer(is_closed, is_closed)
    return Shunt(ends=(bus,), phases=device.phases(bus), values=as_modes(matrix), closed=device.closed)


def _in_parallel(devices: Sequence[Device], ends: tuple[int, ...]) -> Line:
    """Return the one line that these lines, reactors or capacitors make together."""
    siemens, has_phase = np.zeros((3, 3), dtype=np.complex128), np.zeros(3, dtype=np.bool_)
    for device in devices:
        conductors, ohms = series_ohms(device)
        places = [device.terminals[0][k][1] - 1 for k in conductors]
        siemens[np.ix_(places, places)] += np.linalg.inv(ohms)
        has_phase[places] = True
    modes = as_modes(np.linalg.inv(siemens[np.ix_(has_phase, has_phase)]))
    is_switch = all(device.properties.get("switch") == "Yes" for device in devices)
    return (Switch if is_switch or abs(modes[0]) < _SWITCH_OHMS else Line)(
        ends=ends,
        phases="".join(THREE_PHASES[place] for place in np.flatnonzero(has_phase)),
        values=modes,
        closed=devices[0].closed,
        name=" ".join(device.name for device in devices),
    )


def _charging(device: Device) -> Iterator[Shunt]:
    conductors, count = series_ohms(device)[0], len(device.terminals[0])
    phases = "".join(THREE_PHASES[device.terminals[0][k][1] - 1] for k in conductors)
    blocks = device.admittance.reshape(2, count, 2, count)
    for end, bus in enumerate(device.buses):
        matrix = blocks[end].sum(axis=1)[np.ix_(conductors, conductors)]
        yield Shunt(ends=(bus,), phases=phases, values=as_modes(matrix), closed=device.closed)
