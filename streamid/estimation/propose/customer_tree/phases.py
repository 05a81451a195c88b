"""Sorts the meters of one phase into three phases, by how their voltages move together.

Magnitudes show which phase follows which, but not what the phases are called. So meters that label their
phases name them, and otherwise the first meter is on phase a.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from streamid.arrays import Flags, Floats, Integers
from streamid.estimation.propose.customer_tree.changes import Changes
from streamid.estimation.propose.customer_tree.sensitivity import Sensitivity

_ROUNDS, _FIRST_GUESSES = 20, 24
_CLEAR_SIGMAS = 4


class Phasing(NamedTuple):
    phase: Integers
    """[channels] The phase found for each channel: 0, 1 or 2."""
    is_clear: Flags
    """[channels] Whether the voltage follows that phase clearly better than either other."""


def sorted_by_phase(changes: Changes, group: Integers, is_labelled: Flags) -> Phasing:
    """Return each channel's phase. Channels of one `group` share it, and labelled channels keep theirs."""
    unit = np.unique(np.where(is_labelled, -1 - np.arange(len(group)), group), return_inverse=True)[1]
    series = _without_own_loads(changes, unit)
    if series.shape[1] < 3:
        return Phasing(changes.label * is_labelled, is_labelled)
    phase = _first_guess(series)
    for _ in range(_ROUNDS):
        likeness, before = _likeness(series, phase), phase
        if np.array_equal(phase := likeness.argmax(axis=1), before):
            break
    second, best = np.sort(likeness, axis=1)[:, 1:].T
    is_clear = (best - second) * np.sqrt(len(series) / 3) > _CLEAR_SIGMAS
    phase = _named(phase[unit], changes, is_labelled)
    return Phasing(np.where(is_labelled, changes.label, phase), is_clear[unit] | is_labelled)


def are_coupled(sensitivity: Sensitivity, phase: Integers) -> bool:
    """Return whether the three sets are phases, and not three branches of a feeder with one phase.

    A load raises the voltages of the other phases, and the more so the further out both meters are.
    """
    fall, is_same = sensitivity.whole_fall(phase), phase[:, None] == phase
    along, across = sensitivity.weight * is_same * (1 - np.eye(len(phase))), sensitivity.weight * ~is_same
    if not (along.any() and across.any()):
        return False
    depth = np.sum(fall * along, axis=1) / np.maximum(along.sum(axis=1), 1e-300)
    shared = np.minimum.outer(depth, depth)
    shared, fall = (array - np.average(array, weights=across) for array in (shared, fall))
    return bool(np.sum(across * shared * fall) < -_CLEAR_SIGMAS * np.sqrt(np.sum(across * shared**2)))


def _without_own_loads(changes: Changes, unit: Integers) -> Floats:
    """Return [steps, units] each voltage, less what its own or the total load explains, with a norm of 1."""
    order = np.argsort(unit, kind="stable")
    series, total = [], changes.power.sum(axis=1)
    shared = np.column_stack([total.real, total.imag, changes.common])
    for channels in np.split(order, np.flatnonzero(np.diff(unit[order])) + 1):
        is_known, loads = np.asarray(changes.is_known[:, channels].all(axis=1)), changes.power[:, channels]
        causes = np.hstack([loads.real, loads.imag, shared]) * is_known[:, None]
        causes /= np.linalg.norm(causes, axis=0) + 1e-300
        voltage = changes.apart[:, channels].mean(axis=1) * is_known
        series.append(voltage - causes @ np.linalg.lstsq(causes, voltage)[0])
    return np.asarray(np.array(series).T / (np.linalg.norm(series, axis=1) + 1e-300))


def _first_guess(series: Floats) -> Integers:
    """Return [units] a first guess at the phases, from the principal components of the voltages."""
    patterns = np.linalg.eigh(series @ series.T)[1][:, :-5:-1] if len(series) < series.shape[1] else None
    loadings = series.T @ (
        np.linalg.svd(series, full_matrices=False)[0][:, :4] if patterns is None else patterns
    )
    guesses = [
        (np.floor(np.angle(loadings[:, first] + 1j * loadings[:, second]) * 1.5 / np.pi + turn) % 3).astype(
            np.int64
        )
        for second in range(1, loadings.shape[1])
        for first in range(second)
        for turn in np.arange(_FIRST_GUESSES) / _FIRST_GUESSES
    ]

    def cohesion(phase: Integers) -> float:
        return float(np.linalg.norm(loadings.T @ np.eye(3)[phase], axis=0).sum())

    return np.asarray(max(guesses, key=cohesion))


def _likeness(series: Floats, phase: Integers) -> Floats:
    """Return [units, 3] the correlation of each unit with the sum of the other units on each phase."""
    members = np.eye(3)[phase]
    sums = series @ members
    products, own = series.T @ sums, np.sum(series**2, axis=0)[:, None]
    squares = np.sum(sums**2, axis=0) - members * (2 * products - own)
    return np.asarray((products - members * own) / np.sqrt(np.maximum(squares, 1e-9)))


def _named(phase: Integers, changes: Changes, is_labelled: Flags) -> Integers:
    """Return the phases renumbered to agree with the labels, or else in the order in which they follow."""
    if len(np.unique(changes.label[is_labelled])) > 1:
        orders = (np.array(order)[phase] for order in permutations(range(3)))
        return max(orders, key=lambda named: np.count_nonzero((named == changes.label) & is_labelled))
    members = np.eye(3)[phase]
    power, falls = changes.power @ members, -changes.apart @ members / np.maximum(members.sum(axis=0), 1)
    slopes = np.linalg.lstsq(np.hstack([power.real, power.imag]), falls, rcond=1e-2)[0]
    # Reactive power lowers the next phase more than the one before, and active power lowers it less.
    lagging = slopes[3:] - slopes[:3]
    is_in_order = np.sum(lagging * (np.roll(np.eye(3), 1, axis=1) - np.roll(np.eye(3), -1, axis=1))) >= 0
    first = int(is_labelled.argmax())
    return np.asarray(
        ((phase - phase[first]) * (1 if is_in_order else -1) + changes.label[first] * is_labelled[first]) % 3
    )
