"""Does without the irregular devices, where the meters' places allow that.

They are those that no element has a law for, and transformers whose two sides have different phases. Such a
device, with all that is behind it, counts as load if no meter is behind it. If all the meters are behind it,
the bus that it feeds counts as the source. Between meters it cannot be done without, so it needs a law.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from streamid.circuit.circuit import Load
from streamid.errors import InputError, listing
from streamid.records.opendss.elements import Assembly
from streamid.records.opendss.transformers import CENTRE_TAPPED

log = logging.getLogger(__name__)


class Remainder(NamedTuple):
    """What is left of the circuit."""

    dropped: set[int]
    """The buses whose elements are left out."""
    loads: list[Load]
    sources: list[int]


def without_lawless(
    assemblies: Sequence[Assembly],
    loads: Iterable[Load],
    sources: list[int],
    metered: Collection[int],
    path: Path,
) -> Remainder:
    """Return what remains without those devices. Raises InputError for any that is needed and has no law."""
    at_bus = defaultdict[int, list[Assembly]](list)
    for assembly in (assembly for assembly in assemblies if assembly.devices[0].closed):
        for bus in assembly.devices[0].buses:
            at_bus[bus].append(assembly)

    def reached(starts: Iterable[int], without: Assembly | None = None) -> dict[int, None]:
        order = list(found := dict.fromkeys(starts))
        for bus in order:
            beside = (far for each in at_bus[bus] if each is not without for far in each.devices[0].buses)
            for far in (far for far in beside if far not in found):
                found[far] = None
                order.append(far)
        return found

    rank = {bus: k for k, bus in enumerate(reached(sources))}
    lawless = [assembly for assembly in assemblies if assembly.irregularity]
    fed = [each for each in lawless if each.devices[0].closed and each.devices[0].buses[0] in rank]
    moved, above, faults, kinds = dict[int, tuple[int, str]](), set[int](), list[str](), Counter[str]()
    for assembly in sorted(fed, key=lambda each: min(rank[bus] for bus in each.devices[0].buses)):
        near, *ends = sorted(assembly.devices[0].buses, key=rank.__getitem__)
        if near in moved or near in above:
            continue
        behind = reached(ends, assembly)
        is_radial = near not in behind and behind.keys().isdisjoint(sources)
        inside = {bus for bus in metered if bus in behind}
        if is_radial and (not inside or assembly.refusal == CENTRE_TAPPED):
            phases = "".join(sorted({phase for device in assembly.devices for phase in device.phases(near)}))
            moved |= dict.fromkeys(behind, (near, phases))
            kinds[assembly.irregularity] += 1
        elif is_radial and inside == {*metered}:
            above, sources = rank.keys() - behind.keys(), ends
            log.warning(
                "%s: %s is %s, so the circuit begins behind it", path, assembly.name, assembly.irregularity
            )
        elif assembly.refusal == CENTRE_TAPPED:
            kinds[assembly.refusal] += 1
        elif assembly.refusal:
            faults.append(f"{assembly.name} ({assembly.refusal})")
    if faults:
        raise InputError(
            f"{path}: cannot model {listing(faults)}, which is between meters or in a loop; "
            "replace it in the records by a line or a transformer"
        )
    for kind, count in kinds.items():
        log.warning("%s: %s counts as load, with all that is behind it (%d in all)", path, kind, count)
    if names := [each.name for each in lawless if each.refusal and not each.devices[0].closed]:
        log.warning(
            "%s: %s is open, and of a kind that cannot be modelled, so it is left out", path, listing(names)
        )
    kept = (Load(*moved[load.bus], *load[2:]) if load.bus in moved else load for load in loads)
    return Remainder(above | moved.keys(), [load for load in kept if load.bus not in above], sources)
