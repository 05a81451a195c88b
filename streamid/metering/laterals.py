"""Moves a one-phase lateral of the records onto another phase, such as the one that a meter on it reads."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from streamid.circuit.circuit import Circuit, Load, Step


class Reading(NamedTuple):
    """A meter with one phase."""

    meter: int
    bus: int
    phase: str
    toward: int | None = None


class Rephased(NamedTuple):
    """A lateral that a meter shows to be on another phase than the records say."""

    element: int
    """The lateral's first element."""
    recorded: str
    meter: int


def on_metered_phases(
    circuit: Circuit, loads: tuple[Load, ...], readings: Collection[Reading]
) -> tuple[Circuit, tuple[Load, ...], tuple[Rephased, ...]]:
    """Return the circuit and its loads with the laterals moved to their meters' phases, and those laterals.

    A lateral stays as it is if its meters disagree, or if the line that feeds it lacks the other phase.
    """
    fed = partial(fed_phases, circuit)
    moved, laterals = dict[int, str](), list[Rephased]()
    for meter, site, phase, toward in readings:
        bus = toward if toward is not None and len(fed(site)) > 1 else site  # it may stand at the tap
        recorded = fed(bus)
        if recorded == phase or bus in moved or not (first := first_step_of_lateral(circuit, bus)):
            continue
        buses = buses_of_lateral(circuit, first)
        is_alone = site in (bus, first.near) and all(fed(each) == recorded for each in buses)
        is_agreed = all(other.phase == phase for other in readings if other.bus in buses)
        is_on_one_phase = circuit.elements[first.element].phases_at(first.near) == recorded
        if is_alone and is_agreed and is_on_one_phase and phase in fed(first.near):
            moved |= dict.fromkeys(buses, phase)
            laterals.append(Rephased(first.element, recorded, meter))
    return *on_other_phases(circuit, loads, moved), tuple(laterals)


def fed_phases(circuit: Circuit, bus: int) -> str:
    """Return the bus's phases, without any that only an open tie has."""
    elements = (circuit.elements[step.element] for step in circuit.neighbours[bus])
    return "".join(sorted({phase for element in elements for phase in element.phases_at(bus)}))


def first_step_of_lateral(circuit: Circuit, bus: int) -> Step | None:
    """Return the step from several phases into the one-phase lateral that the bus is on, if it is on one."""
    first = None
    while len(fed_phases(circuit, bus)) == 1:
        if not (first := circuit.upstream_step.get(bus)):
            return None
        bus = first.near
    return first


def buses_of_lateral(circuit: Circuit, first: Step) -> set[int]:
    """Return the buses that are reached by way of this step."""
    buses = {first.far, *(step.far for step in circuit.walk([first.far], [first.near]))}
    is_closed_loop = sum(step.far in buses for step in circuit.neighbours[first.near]) > 1
    return buses if is_closed_loop else buses - {first.near}


def on_other_phases(
    circuit: Circuit, loads: tuple[Load, ...], moved: Mapping[int, str]
) -> tuple[Circuit, tuple[Load, ...]]:
    """Return the circuit and its loads, with everything at each of the `moved` buses on its new phase."""
    if not moved:
        return circuit, loads
    elements = []
    for element in circuit.elements:
        phases = {moved[bus] for bus in element.ends if bus in moved and len(element.phases) == 1}
        elements.append(replace(element, phases=min(phases)) if phases else element)
    buses = [bus._replace(phases=moved.get(k, bus.phases)) for k, bus in enumerate(circuit.buses)]
    # An open tie brings its phases to the buses at both its ends.
    for element in (element for element in elements if not element.closed):
        for bus in element.ends:
            buses[bus] = buses[bus]._replace(
                phases="".join(sorted({*buses[bus].phases, *element.phases_at(bus)}))
            )
    loads = tuple(load._replace(phases=moved.get(load.bus, load.phases)) for load in loads)
    return Circuit(tuple(buses), tuple(elements), circuit.sources), loads
