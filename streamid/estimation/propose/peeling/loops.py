"""Finds the links of the loops, which are what is left when a feeder will peel no further.

A bus's voltages follow from those of its neighbours and from its own part's currents. The neighbours are
taken to be the fewest and nearest buses for which that holds, and between which the bus lies.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from streamid.arrays import Complexes, Integers
from streamid.estimation.propose.peeling.links import Link, beyond, groups, shared_phases
from streamid.estimation.propose.peeling.regression import TAP_RESIDUAL_SHARE, Regressions

_NEAREST_CANDIDATES, _MAX_NEIGHBOURS = 8, 4
_MAX_UNEVENNESS = 0.15
"""How much a neighbour's weights may differ between the phases. Lines leave the weights nearly equal."""
_SAME_DISTANCE_RATIO = 1.001
_MIN_WEIGHT = 0.02
"""The smallest weight of a neighbour in a bus's voltage.

A link that is so long that it has less weight is found from its other end.
"""


def loop_links(
    regressions: Regressions,
    links: list[Link],
    parts: Mapping[int, list[int]],
    terms: Mapping[int, Complexes | None],
    limit: float,
) -> list[Link]:
    """Return the links that join the remaining parts into loops.

    `parts` has the buses of each part, and `terms` has the regressors for the part's taps. The keys of both
    are the buses at which a part may meet the rest of the feeder.
    """
    phases, distance = regressions.nodes.phases, regressions.distance
    twins = groups(len(phases), (link for link in links if link.is_stiff))
    by_rank = sorted(parts, key=lambda bus: (len(phases[bus]), regressions.nodes.volts[bus]))
    distinct, options = list({(twins[bus], phases[bus]): bus for bus in by_rank}.values()), []
    for bus in {twins[bus]: bus for bus in by_rank}.values():
        others = np.array([other for other in distinct if other not in parts[bus]], dtype=np.int64)
        others = _candidates(regressions, bus, others, parts[bus], terms[bus])
        options += [
            Link((other, bus), shared)
            for other in _neighbours(regressions, bus, others, parts[bus], terms[bus], limit)
            if (shared := shared_phases(phases[bus], phases[other]))
        ]
    # All buses of a part follow from its neighbours, and the link is at the nearest.
    found: dict[frozenset[int], Link] = {}
    for link in sorted(options, key=lambda link: (len(link.phases), distance[link.ends])):
        rivals = (
            rival
            for rival in options
            if rival.ends[0] == link.ends[0] and rival.ends[1] in parts[link.ends[1]]
        )
        if distance[link.ends] < _SAME_DISTANCE_RATIO * min(distance[rival.ends] for rival in rivals):
            found.setdefault(frozenset(twins[list(link.ends)].tolist()), link)
    all_links = [*links, *found.values()]
    return [link for link in found.values() if link.ends[0] in beyond(all_links, link)]


def _candidates(
    regressions: Regressions, bus: int, others: Integers, part: list[int], terms: Complexes | None
) -> Integers:
    """Return the candidates for a bus's neighbours: the nearest buses, and those that add most to the fit.

    Nearness alone is not enough, since a bus across the loop may happen to have a similar voltage.
    """
    others = others[np.argsort(regressions.distance[bus, others])]
    chosen, rest, picks = others[:1], others[1:], others[:_NEAREST_CANDIDATES]
    for _ in range(min(_MAX_NEIGHBOURS - 1, len(rest))):
        sets = np.column_stack([np.tile(chosen, (len(rest), 1)), rest])
        best = np.argsort(regressions.fits(bus, sets, part, terms, any_phase=True).variance)
        chosen, rest, picks = sets[best[0]], np.delete(rest, best[0]), np.union1d(picks, rest[best[:2]])
    return picks


def _neighbours(
    regressions: Regressions,
    bus: int,
    others: Integers,
    part: list[int],
    terms: Complexes | None,
    limit: float,
) -> list[int]:
    """Return the fewest and nearest buses that explain the bus's voltages, or [] unless there are several."""
    present = regressions.nodes.present
    for count in range(1, min(_MAX_NEIGHBOURS, len(others)) + 1):
        sets = np.array(list(combinations(others, count)))
        excess, variance, coefficients = regressions.fits(bus, sets, part, terms, any_phase=True)
        by_neighbour = coefficients.reshape(len(sets), count, present.shape[1], -1)[:, :, present[bus]]
        weights = np.einsum("fnpp->fnp", by_neighbour).real
        is_between = np.all(
            (weights.sum(axis=2) > _MIN_WEIGHT) & (weights.min(axis=2) > -_MIN_WEIGHT), axis=1
        )
        is_rough = (terms is not None) & (
            variance < TAP_RESIDUAL_SHARE**2 * regressions.distance[bus, sets].min(axis=1)
        )
        if np.any(passing := ((excess < limit) | is_rough) & is_between):
            # On a short loop, a load on some phases can be told from the voltages, and its bus passed over.
            even = (
                np.einsum("fnpp->fn", by_neighbour)[..., None, None]
                * np.eye(weights.shape[2])
                / weights.shape[2]
            )
            unevenness = np.linalg.norm(by_neighbour - even, axis=(2, 3)).max(axis=1)
            passing &= (unevenness < 2 * _MAX_UNEVENNESS) | (unevenness[passing].min() > _MAX_UNEVENNESS)
            reach = np.sum(np.sqrt(regressions.distance[bus, sets]) * (1 + present[sets].sum(axis=2)), axis=1)
            return list(sets[np.where(passing, reach, np.inf).argmin()].tolist()) if count > 1 else []
    return []
