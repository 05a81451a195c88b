"""Settles the order of buses that read alike.

The two ends of a closed switch have one voltage, and so do those of an idle spur. No data tell which of such
twins a line ends at. Records or earlier states decide that where they can, and otherwise one twin takes all.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamid.circuit.circuit import Pair
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.links import Link, Wiring, groups, shared_phases


def arranged(wiring: Wiring, nodes: Nodes, known: Sequence[Pair]) -> Wiring:
    """With as many as can be of the `known` pairs, of which the first count most."""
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
    """A steady current may have a line of its own to itself, which then shows in the means alone."""

    def claim(bus: int) -> tuple[float, ...]:
        own = nodes.power[bus]
        varying, steady = own[nodes.varies[bus]].sum(), own[nodes.loaded[bus]].sum()
        return len(nodes.phases[bus]), bus == source, varying, 0 if varying else -steady, -bus

    return max(twins, key=claim)
