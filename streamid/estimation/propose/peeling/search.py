"""The steps of the search, in their order."""

from collections.abc import Sequence

import numpy as np

from streamid.circuit.circuit import Pair
from streamid.config.schema import Config
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.arrangement import arranged
from streamid.estimation.propose.peeling.fixed_ratios import with_ratios
from streamid.estimation.propose.peeling.links import Link, Wiring, shared_phases
from streamid.estimation.propose.peeling.peeling import peeled
from streamid.estimation.propose.peeling.ratios import changes_level, windings
from streamid.estimation.propose.peeling.regression import Regressions
from streamid.estimation.propose.peeling.regulators import step_distances

_SPARE_SAMPLES = 40


def samples_needed(nodes: Nodes, *, has_own_clocks: bool = False) -> int:
    """Return enough to hold the residuals against both parts of every load's current.

    Angles that have to be predicted take twice as many.
    """
    return (2 * int(np.count_nonzero(nodes.loaded)) + _SPARE_SAMPLES) * (1 + has_own_clocks)


def find_wiring(nodes: Nodes, config: Config, known: Sequence[Pair] = ()) -> Wiring:
    """The `known` pairs of buses are taken where the data cannot tell them from others."""
    regressions = Regressions(nodes)
    return arranged(
        with_ratios(peeled(regressions, _source(nodes, config)), regressions, known), nodes, known
    )


def sketch(nodes: Nodes, config: Config, known: Sequence[Pair] = ()) -> Wiring:
    """For too few samples: each bus hangs on the nearest in voltage, or on one that it is known to."""
    source, present = _source(nodes, config), nodes.present
    units = nodes.mean_voltage / nodes.volts[:, None]
    distance = (
        step_distances(nodes) if len(nodes) > 2 else np.abs((units[:, None] - units) * present).sum(axis=2)
    )
    distance += 100 * np.any(present & ~present[:, None], axis=2)
    for a, b in known:
        distance[a, b] = distance[b, a] = 0
    links, reached = [], np.arange(len(present)) == source
    while not reached.all():
        open_ways = reached[:, None] & ~reached & (present @ present.T)
        if not open_ways.any():
            break
        near, far = divmod(int(np.where(open_ways, distance, np.inf).argmin()), len(present))
        link = Link((near, far), shared_phases(nodes.phases[near], nodes.phases[far]))
        links.append(
            link._replace(winding=next(windings(nodes, link)) if changes_level(nodes, link) else None)
        )
        reached[far] = True
    return Wiring(len(present), source, tuple(links), frozenset(link.pair for link in links), is_exact=False)


def _source(nodes: Nodes, config: Config) -> int:
    if config.feeder.sources:
        return config.bus_names.index(config.feeder.sources[0])
    # By day a feeder may send power back, so it is the largest current that tells.
    power = nodes.power.sum(axis=1)
    return int(np.where(power >= 0.9 * power.max(), nodes.watts, -np.inf).argmax())
