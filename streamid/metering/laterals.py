"""Moves a one-phase lateral of the records onto the phase that a meter on it reads."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from streamid.circuit.circuit import Circuit, Load


class Reading(NamedTuple):
    """A meter with one phase."""

    meter: int
    bus: int
    phase: str


class Rephased(NamedTuple):
    """A lateral that is on another phase than the records say."""

    element: int
    """The lateral's first element."""
    recorded: str
    meter: int
    """A meter that shows it."""


def on_metered_phases(
    circuit: Circuit, loads: tuple[Load, ...], readings: Collection[Reading]
) -> tuple[Circuit, tuple[Load, ...], tuple[Rephased, ...]]:
    """Return the circuit and its loads with those laterals moved, and the laterals.

    A lateral stays as it is if its meters disagree, or if the line that feeds it lacks the other phase.
    """
    moved, laterals = dict[int, str](), list[Rephased]()
    # The phases of an open tie count among its buses' phases, but say nothing of the lateral.
    fed = (
        [
            "".join(sorted({p for step in steps for p in circuit.elements[step.element].phases}))
            for steps in circuit.neighbours
        ]
        if readings
        else []
    )
    for meter, bus, phase in readings:
        recorded = fed[bus]
        if len(recorded) != 1 or recorded == phase or bus in moved or bus not in circuit.upstream_step:
            continue
        first = circuit.upstream_step[bus]
        while fed[first.near] == recorded and first.near in circuit.upstream_step:
            first = circuit.upstream_step[first.near]
        rest = circuit.with_elements(e for k, e in enumerate(circuit.elements) if k != first.element)
        buses = {first.far, *(step.far for step in rest.walk([first.far]))}
        is_alone = all(fed[each] == recorded for each in buses)
        is_agreed = all(other.phase == phase for other in readings if other.bus in buses)
        if is_alone and is_agreed and phase in fed[first.near]:
            moved |= dict.fromkeys(buses, phase)
            laterals.append(Rephased(first.element, recorded, meter))
    if not moved:
        return circuit, loads, ()
    elements = []
    for element in circuit.elements:
        phases = {moved[bus] for bus in element.ends if bus in moved and len(element.phases) == 1}
        elements.append(replace(element, phases=min(phases)) if phases else element)
    buses_moved = [bus._replace(phases=moved.get(k, bus.phases)) for k, bus in enumerate(circuit.buses)]
    # An open tie to another lateral brings its phase to the bus at its other end.
    for element in (element for element in elements if not element.closed):
        for bus in element.ends:
            present = "".join(sorted({*buses_moved[bus].phases, *element.phases}))
            buses_moved[bus] = buses_moved[bus]._replace(phases=present)
    loads = tuple(load._replace(phases=moved.get(load.bus, load.phases)) for load in loads)
    return Circuit(tuple(buses_moved), tuple(elements), circuit.sources), loads, tuple(laterals)
