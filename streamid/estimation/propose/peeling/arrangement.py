"""Decides at which bus a line ends, where several buses have the same voltage.

The two ends of a closed switch have the same voltage, and so do the ends of an idle spur. Such buses are
called twins, and no data tell at which twin a line ends. Records or earlier states decide that where they
can. Otherwise one twin, the hub, takes all the lines.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamid.circuit.circuit import Pair
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.links import Link, Wiring, groups, shared_phases


def arranged(wiring: Wiring, nodes: Nodes, known: Sequence[Pair]) -> Wiring:
    """Return the wiring rearranged among twins to have as many `known` pairs as it can, earliest first."""
    twins, phases = groups(wiring.buses, (link for link in wiring.links if link.is_tie)), nodes.phases
    hub = {group: _hub(np.flatnonzero(twins == group).tolist(), nodes, wiring.source) for group in set(twins)}
    between = {(twins[a], twins[b]): (a, b) for pair in reversed(known) for a, b in (pair, pair[::-1])}

    def placed(link: Link) -> Link:
        near, far = twins[list(link.ends)]
        options = between.get((near, far), (hub[near], hub[far])), (hub[near], hub[far]), link.ends
        return link._replace(
            ends=next(ends for ends in options if all({*link.phases} <= {*phases[e]} for e in ends))
        )

    moved = {link.pair: placed(link) for link in wiring.links if not link.is_tie}
    ties, joined = [], np.arange(wiring.buses)
    for a, b in [*known, *((hub[group], bus) for bus, group in enumerate(twins))]:
        shared = shared_phases(phases[a], phases[b])
        if twins[a] == twins[b] and joined[a] != joined[b] and shared in (phases[a], phases[b]):
            ties.append(Link((a, b), shared, is_stiff=True))
            joined[joined == joined[b]] = joined[a]
    doubtful = frozenset(moved[pair].pair for pair in wiring.doubtful if pair in moved)
    return replace(wiring, links=(*moved.values(), *ties), doubtful=doubtful).outward()


def _hub(twins: list[int], nodes: Nodes, source: int) -> int:
    """Return the twin that takes the lines whose end is not known.

    A bus with only a steady current is avoided: it may be on a separate line, which shows only in the means.
    """

    def priority(bus: int) -> tuple[float, ...]:
        power = nodes.power[bus]
        varying, steady = power[nodes.varies[bus]].sum(), power[nodes.loaded[bus]].sum()
        return len(nodes.phases[bus]), bus == source, varying, 0 if varying else -steady, -bus

    return max(twins, key=priority)
