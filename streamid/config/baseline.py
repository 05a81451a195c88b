"""The utility's model as the estimator gets it, and what the PMUs would see of it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

_FAINT = 1e-3
"""Of the median admittance. A reduction joins every pair around an unmetered part, however weakly."""


class Branch(NamedTuple):
    a: int
    b: int
    ohms: complex
    in_service: bool = True


class Baseline(Struct, frozen=True, eq=False):
    """Series impedances between numbered nodes, at the voltage level of the PMUs."""

    branches: tuple[Branch, ...]
    slack: frozenset[int]
    nodes: dict[str, int]
    """Of the buses that are on record."""


class Recorded(NamedTuple):
    ohms: complex
    in_service: bool = True
    is_equivalent: bool = False
    """It passes through buses without a PMU."""


@lru_cache(maxsize=4)
def seen_from(baseline: Baseline, buses: tuple[str, ...]) -> dict[tuple[int, int], Recorded]:
    """The lines between these buses, by their indices, the lower first."""
    place = {baseline.nodes[name]: k for k, name in enumerate(buses) if name in baseline.nodes}
    closed = [branch for branch in baseline.branches if branch.in_service]
    direct: dict[tuple[int, int], list[Branch]] = {}
    for branch in baseline.branches:
        if branch.a in place and branch.b in place:
            a, b = sorted((place[branch.a], place[branch.b]))
            direct.setdefault((a, b), []).append(branch)
    through = _through_unmetered(closed, place, baseline.slack)
    lines = {ends: Recorded(own[0].ohms, in_service=False) for ends, own in direct.items()}
    for ends in sorted({*direct, *through}):
        siemens = sum(1 / branch.ohms for branch in direct.get(ends, ()) if branch.in_service)
        if total := siemens + through.get(ends, 0):
            lines[ends] = Recorded(1 / total, is_equivalent=ends in through)
    return lines


def _through_unmetered(
    branches: Sequence[Branch], place: dict[int, int], slack: frozenset[int]
) -> dict[tuple[int, int], complex]:
    """The admittances that a Kron reduction adds."""
    if not branches:
        return {}
    a, b, ohms, _ = map(np.array, zip(*branches, strict=True))
    size, y = max(a.max(), b.max(), *place, *slack) + 1, 1 / ohms
    matrix = coo_array((np.r_[y, y, -y, -y], (np.r_[a, b, a, b], np.r_[a, b, b, a])), (size, size)).tocsr()
    metered = np.array(sorted(place, key=place.__getitem__))
    hidden = np.setdiff1d(np.arange(size), metered)
    part = connected_components(matrix[hidden][:, hidden] != 0)[1]
    # What comes from the grid above is part of a source's measured current, and no line of the feeder.
    inside = np.setdiff1d(part[matrix[metered][:, hidden].nonzero()[1]], part[np.isin(hidden, list(slack))])
    if not len(hidden := hidden[np.isin(part, inside)]):
        return {}
    border = matrix[hidden][:, metered].toarray()
    added = border.T @ splu(matrix[hidden][:, hidden].tocsc()).solve(border)
    strong = np.argwhere(np.triu(np.abs(added), 1) > _FAINT * np.median(np.abs(y)))
    return {(place[metered[j]], place[metered[k]]): complex(added[j, k]) for j, k in strong.tolist()}
