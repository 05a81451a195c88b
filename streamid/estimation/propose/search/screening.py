"""Picks, among all pairs of buses, the few thousand that are worth the full score test.

That test refits every branch for each pair, which is n⁴ operations in all. The refit takes up mostly what a
pair's drop shares with every other: the mean, and the course of the day. With those patterns projected out of
the voltages, the score of a pair with the branches held ranks the pairs much as the full one does, in a few
operations each. Between near buses it does not, since the lines between them take up much more, so those
pairs are all kept.
"""

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Flags, Floats, Integers, to_host
from streamid.estimation.propose.search.nodal.directions import Branches
from streamid.estimation.propose.search.nodal.likelihood import Likelihood, pull
from streamid.estimation.propose.search.nodal.network import Network

_KEPT = 2000
_NEAR = 3
"""Lines."""
_COMMON_PATTERNS = 4
_SWEEPS = 3


def promising(likelihood: Likelihood, ends: Integers, *, refitted: bool = True) -> Integers:
    """Those of these pairs that may gain the most. `refitted` is False where other rows pin the branches."""
    if len(ends) <= _KEPT:
        return ends
    kept = _near(likelihood.network)[*ends.T]
    kept[np.argsort(-_scores(likelihood, ends, _COMMON_PATTERNS * refitted))[:_KEPT]] = True
    return np.asarray(ends[kept])


def _scores(likelihood: Likelihood, ends: Integers, patterns: int) -> Floats:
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


def _near(network: Network) -> Flags:
    """[buses + 1, buses + 1] With ground near to all."""
    reach = step = csr_array(network.joined | np.eye(network.buses, dtype=np.bool_))
    for _ in range(_NEAR - 1):
        reach = reach @ step
    return np.pad(reach.toarray(), (0, 1), constant_values=True)
