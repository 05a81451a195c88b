"""Puts the buses without load back into a network of the loaded buses.

An unloaded bus's voltage is a weighted mean of the voltages of the loaded buses around it, which the Kron
reduction joins in a clique. Unloaded buses that share two or more of those loaded buses form a cluster. A
clique and a tree through its cluster fit alike, and the tree has fewer lines. In that tree, each loaded bus
hangs on the unloaded bus in whose voltage it has the most weight, and two unloaded buses are neighbours if
their weights differ least.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist

from streamid.arrays import Complexes, Floats, Integers, to_host
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.cold_start import spanning_tree
from streamid.estimation.propose.search.nodal.network import Network

_MIN_WEIGHT = 0.005
_SIGNIFICANT_VARIANCES = 8


def with_junctions(observations: Observations, loaded: Integers, reduced: Network) -> Integers:
    """Return [lines, 2] the ends of all lines, given the `reduced` network of the loaded buses."""
    unloaded = np.setdiff1d(np.arange(observations.buses), loaded)
    lines, joined = reduced.ends[reduced.lines], reduced.joined
    if not len(unloaded):
        return lines
    # A line and the buses that are joined to both of its ends count as a clique, even if a weak side of the
    # clique was missed.
    cliques = sorted({tuple(np.union1d([a, b], np.flatnonzero(joined[a] & joined[b]))) for a, b in lines})
    voltage = to_host(observations.centred().potential)
    weights = np.array([_weights(voltage[:, loaded] - voltage[:, [bus]], cliques) for bus in unloaded])
    around = weights > _MIN_WEIGHT
    count, cluster = connected_components(around.astype(int) @ around.T >= 2)
    added = []
    for members in (np.flatnonzero(cluster == k) for k in range(count)):
        boundary = np.flatnonzero(around[members].any(axis=0))
        lines = lines[~np.isin(lines, boundary).all(axis=1)]
        nearest = members[weights[np.ix_(members, boundary)].argmax(axis=0)]
        added.append(np.column_stack([loaded[boundary], unloaded[nearest]]))
        if len(members) > 1:
            added.append(unloaded[members][spanning_tree(pdist(weights[members], "cityblock"))])
    return np.sort(np.concatenate([loaded[lines], *added]), axis=1)


def _weights(drops: Complexes, cliques: list[tuple[int, ...]]) -> Floats:
    """Return [loaded] the size of each loaded bus's weight in the voltage of one unloaded bus.

    `drops` [rows, loaded] are the drops to the unloaded bus. The weights sum to 1 over one clique, and are
    chosen to cancel the drops as well as possible.
    """
    best = min((_cancel(drops, clique) for clique in cliques), key=lambda fit: fit.squares)
    # A bus that closes a loop beside the clique looks like a part of it, but adds nothing.
    chance = _SIGNIFICANT_VARIANCES * best.squares / len(drops)
    while len(best.buses) > 1:
        fewer = min(
            (_cancel(drops, c) for c in combinations(best.buses, len(best.buses) - 1)),
            key=lambda fit: fit.squares,
        )
        if fewer.squares > best.squares + chance:
            break
        best = fewer
    weights = np.zeros(drops.shape[1])
    weights[list(best.buses)] = best.sizes
    return weights


class _Cancellation(NamedTuple):
    buses: tuple[int, ...]
    sizes: Floats
    squares: float


def _cancel(drops: Complexes, buses: tuple[int, ...]) -> _Cancellation:
    """Return the least-squares weights of sum 1 that cancel the drops from these buses."""
    first, steps = drops[:, buses[0]], drops[:, buses[:1]] - drops[:, buses[1:]]
    shares = np.linalg.lstsq(steps, first)[0]
    squares = float(np.sum(np.abs(first - steps @ shares) ** 2))
    return _Cancellation(buses, np.abs([1 - shares.sum(), *shares]), squares)
