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
    """Return the number of samples for a regression on the real and imaginary part of every load's current.

    Twice as many are needed if angles have to be predicted.
    """
    return (2 * int(np.count_nonzero(nodes.loaded)) + _SPARE_SAMPLES) * (1 + has_own_clocks)


def find_wiring(
    nodes: Nodes, config: Config, known: Sequence[Pair] = (), *, has_own_clocks: bool = False
) -> Wiring:
    """Return the feeder's wiring. The `known` pairs of buses are preferred where the data cannot decide."""
    regressions = Regressions(nodes)
    tested = Regressions(nodes, in_phase_only=True) if has_own_clocks else regressions
    wiring = peeled(tested, _source(nodes, config))
    return arranged(with_ratios(wiring, regressions, known, has_own_clocks=has_own_clocks), nodes, known)


def sketch(nodes: Nodes, config: Config, known: Sequence[Pair] = ()) -> Wiring:
    """Return a rough tree, for when the samples are too few for `find_wiring`.

    Each bus is joined to a bus with which it forms a `known` pair, or else to the bus nearest in voltage.
    """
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
        is_candidate = reached[:, None] & ~reached & (present @ present.T)
        if not is_candidate.any():
            break
        near, far = divmod(int(np.where(is_candidate, distance, np.inf).argmin()), len(present))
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
