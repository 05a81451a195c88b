"""Picks, among all pairs of buses, the few thousand that are worth the full score test.

That test refits every branch for each pair, which is n⁴ operations in all. The refit mostly takes up what a
pair's drop shares with every other drop: the mean, and the course of the day. With those patterns projected
out of the voltages, a score with the branches held ranks the pairs much as the full score does, in a few
operations for each pair. The ranking fails between near buses, since the lines between them take up much
more, so all pairs of near buses are kept.
"""

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Flags, Floats, Integers, to_host
from streamid.estimation.propose.search.nodal.directions import Branches
from streamid.estimation.propose.search.nodal.likelihood import Likelihood, pull
from streamid.estimation.propose.search.nodal.network import Network

_BEST_PAIRS_KEPT = 2000
_NEAR_LINES = 3
"""Two buses are near if a path of at most this many lines joins them."""
_COMMON_PATTERNS = 4
_SWEEPS = 3


def promising_pairs(likelihood: Likelihood, ends: Integers, *, refitted: bool = True) -> Integers:
    """Return those of the pairs `ends` [pairs, 2] at which a new branch may lower the cost the most.

    `refitted` is False if other rows pin the present branches, so that a refit would not move them.
    """
    if len(ends) <= _BEST_PAIRS_KEPT:
        return ends
    kept = _are_near(likelihood.network)[*ends.T]
    kept[np.argsort(-_scores(likelihood, ends, _COMMON_PATTERNS * refitted))[:_BEST_PAIRS_KEPT]] = True
    return np.asarray(ends[kept])


def _scores(likelihood: Likelihood, ends: Integers, patterns: int) -> Floats:
    """Return [pairs] a rough score of each pair, with that many common `patterns` projected out."""
    device, drops = likelihood.observations.device, likelihood.denoised
    xp, pairs = device.xp, Branches(ends, device)
    if patterns:
        # By subspace iteration: a full SVD would cost more than the rest.
        common = drops[:, :-1][:, :: max((drops.shape[1] - 1) // patterns, 1)][:, :patterns]
        for _ in range(_SWEEPS):
            common = xp.linalg.qr(drops[:, :-1] @ (xp.conj(drops[:, :-1]).T @ xp.linalg.qr(common)[0]))[0]
        drops = drops - common @ (xp.conj(common).T @ drops)
    slope = to_host(pairs.slopes(pull(drops, likelihood.weighted)))
    energy = to_host(pairs.form(xp.conj(drops).T @ drops, hermitian=True))
    weight = to_host(pairs.form(likelihood.weights[0], hermitian=True))
    return np.asarray(np.abs(slope) ** 2 / (np.abs(energy * weight) + 1e-300))


def _are_near(network: Network) -> Flags:
    """Return [buses + 1, buses + 1] whether two buses are near. Ground is near to every bus."""
    reach = step = csr_array(network.joined | np.eye(network.buses, dtype=np.bool_))
    for _ in range(_NEAR_LINES - 1):
        reach = reach @ step
    return np.pad(reach.toarray(), (0, 1), constant_values=True)
