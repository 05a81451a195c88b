"""Lists which meters share a phase and a transformer, in a circuit that is drawn from their readings."""

from collections import defaultdict

from streamid.estimate import Estimate, Group


def groups(estimate: Estimate) -> tuple[Group, ...]:
    """Return the meters grouped by transformer and phase. A three-phase meter is in three groups."""
    feeding = {element.to_bus: element for element in estimate.elements}
    bus_of, members = (
        {meter.name: meter.bus for meter in estimate.meters},
        defaultdict[tuple[str, str], list[str]](list),
    )
    for sensor in estimate.sensors:
        bus = bus_of[sensor.bus]
        while bus in feeding and feeding[bus].kind != "transformer":
            bus = feeding[bus].from_bus
        members[bus, sensor.phase or "abc"].append(sensor.bus)
    return tuple(
        Group(transformer=bus, phase=phase, meters=tuple(names)) for (bus, phase), names in members.items()
    )
