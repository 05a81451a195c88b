"""Measures how far each meter's load lowers each voltage, and from that the impedance that two meters share.

Impedances here are in per unit of voltage for each watt, so that meters at any voltage level can be compared.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Flags, Floats, Integers
from streamid.estimation.propose.customer_tree.changes import Changes

_STEPS_INFLATION = 1.5
"""A factor on the noise variance, since two consecutive changes share the noise of one sample."""
_REVERSED_SIGMAS, _GAIN_SIGMA = 4, 0.03
_USUAL_COUPLING, _COUPLING_RANGE = -0.2, (-0.45, -0.08)
"""How far a load lowers the voltage of another phase of its line, over its effect on its own phase."""
_COUPLING_TOLERANCE = 0.15
_LINK_SIGMAS, _MIN_LINK_SHARE = 6.5, 0.08
"""Two meters are linked if their loads lower each other's voltage clearly, and by this share of their own."""
_LINK_ROUNDS, _CHANNELS_AT_ONCE = 3, 1000


class Sensitivity(NamedTuple):
    """How far each meter's load lowers each meter's voltage, as arrays [voltages, loads]."""

    fall: Floats
    weight: Floats
    """The inverse of each fall's variance. It is 0 where a channel has no voltage or no load."""
    common: Floats
    """[loads] The fall of the mean voltage, which `fall` lacks. The source's own changes make it noisy."""
    is_balanced: Flags
    """[loads] Whether a column is of a load on all three phases. The meter's other columns are then empty."""

    @classmethod
    def of(cls, changes: Changes, voltages: Floats, others: Floats | None = None) -> "Sensitivity":
        """Regress these steps [steps, channels] on all loads at once, and on any `others` [steps, any]."""
        loads, is_balanced = _distinct_loads(changes)
        sizes = np.linalg.norm(loads, axis=0)
        used = np.flatnonzero(sizes > 1e-3 * np.median(sizes[sizes > 0]) if sizes.any() else sizes)
        causes = np.hstack(
            [loads[:, used] / sizes[used], np.zeros((len(changes), 0)) if others is None else others]
        )
        inverse = np.linalg.inv(causes.T @ causes + 1e-6 * np.eye(causes.shape[1]))
        effects = np.column_stack([voltages, changes.common])
        slopes = inverse @ (causes.T @ effects)
        freedom = max(len(changes) - causes.shape[1], 1)
        noise = np.sum((effects - causes @ slopes) ** 2, axis=0)[:-1] / freedom * _STEPS_INFLATION
        known = changes.is_known.mean(axis=0)
        fall, weight = np.zeros((2, len(sizes), len(sizes)))
        common, slopes = np.zeros(len(sizes)), -slopes[: len(used)].T / sizes[used]
        fall[:, used], common[used] = slopes[:-1] / np.maximum(known, 0.1)[:, None], slopes[-1]
        weight[:, used] = np.outer(
            known**2 / (noise + 1e-24), sizes[used] ** 2 / inverse.diagonal()[: len(used)]
        )
        # A load that raises its own voltage is reversed.
        signs = np.where(fall.diagonal() * np.sqrt(weight.diagonal()) < -_REVERSED_SIGMAS, -1, 1)
        return cls(fall * signs, weight, common * signs, is_balanced)

    def whole_fall(self, phase: Integers) -> Floats:
        """Return the falls with their common part and without the meters' gains, given each channel's phase.

        On one phase, each of two meters lowers the other's voltage alike. That shows the gains, and it fixes
        the differences of the common falls far better than the mean voltage does.
        """
        fall, weight = self.fall + self.common, _of_difference(self.weight, self.weight.T)
        weight *= (phase[:, None] == phase) & ~(self.is_balanced[:, None] | self.is_balanced)
        np.fill_diagonal(weight, 0)
        for members in (np.flatnonzero((phase == each) & weight.any(axis=0)) for each in np.unique(phase)):
            if len(members) > 1:
                pairs, trust = np.ix_(members, members), self.weight[:, members].sum(axis=0)
                for _ in range(2):
                    offsets, gains = _asymmetry(fall[pairs], weight[pairs])
                    fall[:, members] = (
                        fall[:, members] * (1 - gains) - offsets + np.average(offsets, weights=trust)
                    )
        return np.asarray(fall)


def _asymmetry(fall: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Return the offset and the gain of each column that best explain why the falls are not symmetric."""
    unit = float(np.abs(fall).max()) or 1.0
    size, excess, weight = (fall + fall.T) / (2 * unit), (fall - fall.T) / unit, weight * unit**2

    def laplacian(power: int) -> Floats:
        return np.asarray(np.diag(np.sum(weight * size**power, axis=0)) - weight * size**power)

    prior = np.diag(np.repeat([1e-9 * weight.max(), _GAIN_SIGMA**-2], len(fall)))
    information = np.block([[laplacian(0), laplacian(1)], [laplacian(1), laplacian(2)]]) + prior
    slope = np.concatenate([np.sum(weight * size**power * excess, axis=0) for power in (0, 1)])
    offsets, gains = np.linalg.solve(information, slope).reshape(2, -1)
    return unit * offsets, gains


class Shared(NamedTuple):
    """Arrays are [sites, sites]: the impedance that two sites' paths share, and its inverse variance."""

    impedance: Floats
    weight: Floats

    @classmethod
    def of(cls, sensitivity: Sensitivity, phase: Integers, site: Integers, group: Integers) -> "Shared":
        """Average the voltage drops of each pair of sites, given each channel's phase and transformer."""
        fall, weight = sensitivity.whole_fall(phase), sensitivity.weight.copy()
        is_across = (phase[:, None] != phase) & ~sensitivity.is_balanced
        is_along = (phase[:, None] == phase) & ~sensitivity.is_balanced & (group[:, None] != group)
        if np.any(weight * is_across) and np.any(weight * is_along):
            fall, weight = _as_on_one_phase(
                fall, weight, is_along, is_across & (group[:, None] != group), is_across
            )
        else:
            weight *= ~is_across
        # The mutual impedances take some of a balanced load's drop away.
        share = np.where(
            sensitivity.is_balanced & ~sensitivity.is_balanced.all(where=weight.any(axis=0)),
            1 + 2 * _USUAL_COUPLING,
            1,
        )
        fall, weight = fall / share, weight * share**2
        members = np.eye(site.max() + 1)[site]
        sums, weights = (
            members.T @ (array + array.T - np.diag(array.diagonal())) @ members
            for array in (fall * weight, weight)
        )
        return cls(sums / np.maximum(weights, 1e-300), weights)


def _as_on_one_phase(
    fall: Floats, weight: Floats, is_along: Flags, is_like: Flags, is_across: Flags
) -> tuple[Floats, Floats]:
    """Return the falls and their weights, with those across two phases converted to falls on one phase.

    The phases are taken to be mixed along the feeder, so that the pairs of both kinds share the same paths.
    """
    both = weight + weight.T
    mean = (fall * weight + (fall * weight).T) / np.maximum(both, 1e-300)

    def moments(is_chosen: Flags) -> tuple[float, float]:
        weights = np.minimum(both, np.median(both[is_chosen]))[is_chosen] + 1e-300
        level = np.average(mean[is_chosen], weights=weights)
        squares = (mean[is_chosen] - level) ** 2 - 1 / np.maximum(both[is_chosen], 1e-300) * (
            both[is_chosen] > 0
        )
        return float(level), float(np.sqrt(max(np.average(squares, weights=weights), 1e-60)))

    (level, size), (level_across, size_across) = (
        moments(is_along),
        moments(is_like if is_like.any() else is_across),
    )
    coupling = float(np.clip(-size_across / size, *_COUPLING_RANGE))
    variance = 1 / np.maximum(weight * coupling**2, 1e-300) + 2 * (_COUPLING_TOLERANCE * size) ** 2
    converted = level + (mean - level_across) / coupling
    return np.where(is_across, converted, fall), np.where(is_across, (weight > 0) / variance, weight)


def linked_groups(changes: Changes, voltages: Floats) -> Integers:
    """Return [channels] a number that is the same for meters which share a transformer or a service line.

    `voltages` are the steps without all that many meters have in common. This is for more meters than one
    regression can take, so it tests each pair by itself.
    """
    group = np.unique(changes.meter, return_inverse=True)[1]
    loads = changes.load * np.where(np.sum(voltages * changes.load, axis=0) > 0, -1, 1)
    for _ in range(_LINK_ROUNDS):  # a group's total load shows a link that no single load does
        members = coo_array((np.ones(len(group)), (np.arange(len(group)), group))).tocsr()
        rest = voltages.copy()
        for channels in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
            rest[:, channels] -= (
                loads[:, channels] @ np.linalg.lstsq(loads[:, channels], rest[:, channels])[0]
            )
        group = _linked(
            voltages @ members / np.bincount(group), rest @ members / np.bincount(group), loads @ members
        )[group]
    return np.asarray(group)


def _linked(voltages: Floats, rest: Floats, loads: Floats) -> Integers:
    """Return a number for each group that is the same for linked groups. The arrays are [steps, groups].

    `rest` is what a group's own loads do not explain of its voltage.
    """
    sizes = np.linalg.norm(loads, axis=0)
    loads = loads / np.maximum(sizes, 1e-300)
    own = -np.sum(voltages * loads, axis=0)
    noise = np.linalg.norm(rest, axis=0) * np.sqrt(_STEPS_INFLATION / len(rest)) + 1e-300
    pairs = []
    for first in range(0, len(sizes), _CHANNELS_AT_ONCE):
        some = slice(first, first + _CHANNELS_AT_ONCE)
        falls = -rest[:, some].T @ loads
        row, column = np.nonzero(
            (falls > _LINK_SIGMAS / 2 * noise[some, None]) & (falls > _MIN_LINK_SHARE * own)
        )
        pairs.append(np.array([first + row, column, falls[row, column] / noise[first + row]]))
    *ends, sigmas = np.hstack(pairs)
    links = coo_array((sigmas**2, tuple(np.array(ends, np.int64))), (len(sizes),) * 2).tocsr()
    return np.asarray(connected_components(links + links.T > _LINK_SIGMAS**2)[1])


def _distinct_loads(changes: Changes) -> tuple[Floats, Flags]:
    """Return the loads' steps, with one column for a meter that gives only the total of its three phases."""
    loads, is_balanced = changes.load.copy(), np.zeros(len(changes.meter), dtype=np.bool_)
    for first in np.flatnonzero(changes.meter[:-2] == changes.meter[2:]).tolist():
        three = loads[:, first : first + 3]
        if three.any() and np.linalg.norm(three - three.mean(axis=1, keepdims=True)) < 0.05 * np.linalg.norm(
            three
        ):
            loads[:, first], is_balanced[first] = three.mean(axis=1), True
            loads[:, first + 1 : first + 3] = 0
    return loads, is_balanced


def _of_difference(first: Floats, second: Floats) -> Floats:
    """Return the inverse variance of a difference, given the inverse variances of its two terms."""
    return np.asarray(first * second / np.maximum(first + second, 1e-300))
