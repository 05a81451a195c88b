"""Puts the buses without load back into a network of the loaded ones.

Such a bus's voltage is a weighted mean of those of the loaded buses around it, which the Kron reduction
joins in a clique. Unloaded buses that share two or more of them form a cluster. A clique and a tree
through its cluster fit alike, and the tree has fewer lines. In it, each loaded bus hangs on the
unloaded one in which it weighs most, and neighbours among the unloaded differ least in their weights.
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

_LEAST_WEIGHT = 0.005
_SIGNIFICANT = 8


def with_junctions(observations: Observations, loaded: Integers, reduced: Network) -> Integers:
    """All lines [k, 2], given the network of the loaded buses."""
    unloaded = np.setdiff1d(np.arange(observations.buses), loaded)
    lines, joined = reduced.ends[reduced.lines], reduced.joined
    if not len(unloaded):
        return lines
    # Each line with the buses joined to both of its ends: a clique, even if a weak side was missed.
    cliques = sorted({tuple(np.union1d([a, b], np.flatnonzero(joined[a] & joined[b]))) for a, b in lines})
    voltage = to_host(observations.centred().potential)
    weights = np.array([_weights(voltage[:, loaded] - voltage[:, [bus]], cliques) for bus in unloaded])
    around = weights > _LEAST_WEIGHT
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
    """[loaded] The sizes of the weights, of sum 1 over one clique, that best cancel the drops to a bus."""
    best = min((_cancel(drops, clique) for clique in cliques), key=lambda fit: fit.squares)
    # A bus that closes a loop beside the clique looks like a part of it, but adds nothing.
    chance = _SIGNIFICANT * best.squares / len(drops)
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
    first, steps = drops[:, buses[0]], drops[:, buses[:1]] - drops[:, buses[1:]]
    shares = np.linalg.lstsq(steps, first)[0]
    squares = float(np.sum(np.abs(first - steps @ shares) ** 2))
    return _Cancellation(buses, np.abs([1 - shares.sum(), *shares]), squares)
