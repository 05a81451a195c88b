"""Finds the transformers without a regulator that are on another tap than the records say."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.averaging.samples import VOLTAGE
from streamid.estimate import SAME_LEVEL
from streamid.estimation.fit.fitted import FittedCircuit

_LEAST_SHARE, _SIGMAS = 0.015, 4
"""Fixed taps are usually 2.5 % apart, and a voltmeter of class 1 may be off by 0.5 % or more."""
_LEAST_SHARE_IF_UNREAD = 0.02
"""The smallest ratio error that is reported if no meter reads the primary voltage."""
_MAX_SIGMA = 0.02
"""A ratio that is known less well than this has not been measured."""
_MIN_PEERS, _MIN_KEPT_SHARE = 5, 0.5
_NEIGHBOURS, _MIN_SHOWN_SHARE = 6, 0.4
"""How many nearby meters are compared, and the share of a ratio error that mean voltages must show."""


class WrongRatio(NamedTuple):
    factor: float
    """The measured ratio over that on record."""
    sigma: float


def wrong_ratios(model: FittedCircuit) -> dict[int, WrongRatio]:
    """Return the parts whose fixed ratio clearly differs from its record.

    If no meter reads the voltage that feeds them, the ratios show only against each other. Most of them are
    then taken to be right.
    """
    parts, branches = model.proposal.parts, model.circuit.branches
    fixed = [
        k for k, line in branches.items() if line.kind == "transformer" and line.closed and parts[k].section
    ]
    if not fixed:
        return {}
    errors, roots, priors = [], [], []
    for k in fixed:
        turns = np.arange(len(branches[k].modes), len(branches[k].values))
        recorded = np.abs(parts[k].mean[turns]).mean()
        errors.append(np.log(np.abs(branches[k].values[turns]).mean() / recorded))
        roots.append(model.value_root[model.circuit.offsets[k] + turns, 0].mean(axis=0) / recorded)
        priors.append(model.sigma_before(k)[turns].max() / recorded)
    error, root = np.array(errors), np.array(roots)
    volts = np.log([bus.volts for bus in model.circuit.buses])
    feeding, metered = volts[[branches[k].ends[0] for k in fixed]], volts[model.proposal.metered_buses]
    is_unread = np.abs(feeding[:, None] - metered).min(axis=1) > SAME_LEVEL
    is_seen = np.linalg.norm(root - root.mean(axis=0), axis=1) < _MAX_SIGMA
    if np.count_nonzero(peers := is_unread & is_seen) >= _MIN_PEERS:
        error[peers] -= np.median(error[peers])
        root[peers] -= root[peers].mean(axis=0)
    sigma = np.linalg.norm(root, axis=1)
    least = np.where(is_unread, _LEAST_SHARE_IF_UNREAD, _LEAST_SHARE)
    is_wrong = (np.abs(error) > np.maximum(_SIGMAS * sigma, least)) & (sigma < _MAX_SIGMA)
    # The prior has pulled each ratio toward its record, which is now known to be wrong.
    kept = np.maximum(1 - (sigma / priors) ** 2, _MIN_KEPT_SHARE)
    factor, sigma = np.exp(error / kept), sigma / np.sqrt(kept)
    return {fixed[k]: WrongRatio(float(factor[k]), float(sigma[k])) for k in np.flatnonzero(is_wrong)}


def shown_by_levels(wrong: dict[int, WrongRatio], model: FittedCircuit, rms: Floats) -> dict[int, WrongRatio]:
    """Return only the ratio errors that also show in the meters' mean voltages `rms` [channels].

    The fit also reads a ratio from how much the voltage behind it changes. Unmetered load further along the
    feeder makes those changes larger too, but only another tap raises or lowers the voltage for good.
    """
    circuit, metering = model.circuit, model.proposal.metering
    levels = defaultdict[int, list[float]](list)
    for channel in np.flatnonzero((metering.kind == VOLTAGE) & (rms > 0)).tolist():
        bus = int(metering.bus[channel])
        levels[bus].append(np.log(rms[channel] / circuit.buses[bus].volts))
    rest = circuit.with_elements(
        branch for k, branch in circuit.branches.items() if k not in wrong and branch.kind != "regulator"
    )

    def nearest(start: int) -> list[float]:
        buses = start, *(step.far for step in rest.walk([start]))
        return [level for bus in buses for level in levels[bus]][:_NEIGHBOURS]

    def is_shown(part: int) -> bool:
        before, behind = map(nearest, circuit.branches[part].ends)
        if not (before and behind):
            return True
        return bool((np.median(behind) - np.median(before)) / np.log(wrong[part].factor) > _MIN_SHOWN_SHARE)

    return {part: ratio for part, ratio in wrong.items() if is_shown(part)}
