"""Decides how the shunts enter the model.

The sum of the currents gives the total shunt very precisely, while only the small drops that it causes
tell its place. A shunt left free at every bus costs the lines all that the mean currents say of them.
Shunts pruned one by one bias the lines by several standard deviations on a cable feeder. So:

- Where there is next to no shunt, there is none in the model, or one that stands for the total.
- Otherwise topologies are compared with a shunt at every bus, all under one prior, which favours none
  of them. The chosen topology is then fitted under what `spike_slab` has learned of each bus.

The cost is quadratic in the shunts, so this happens on the host, with the lines profiled out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from streamid.arrays import Floats, Integers, to_host
from streamid.estimation.propose.search.nodal.fit import moved
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point, Posterior
from streamid.estimation.propose.search.spike_slab import propagate
from streamid.estimation.solver.algebra import (
    apply,
    complexes,
    diagonal_blocks,
    invert,
    invert_blocks,
    pairs,
    solve,
)

_FALSE_ALARM = 1e-6
_LUMPING_COST = 0.2
"""For each line. The squared bias that lumping causes is then a tenth of the variance at most."""
_CHANCE = 6.0
"""By how much noise may favour another bus."""
_SURGE_OHMS, _LOSS_TANGENT = 200.0, 1e-3
"""An overhead line's susceptance is its impedance over the square of the first, whatever its length.

Most have 400 Ω, and less with a piece of cable.
"""
_FAR = 0.2
_LEAST_PRESENCE = 0.1
"""Over that of the likeliest shunt."""


class Start(NamedTuple):
    posterior: Posterior
    network: Network

    def point(self) -> Point:
        return self.posterior.at(self.network)


class ShuntModel(NamedTuple):
    """The same lines twice, with shunts and a prior for each purpose."""

    to_compare: Start
    to_publish: Start | None
    """None where the first serves for both."""


def choose_shunts(point: Point) -> ShuntModel:
    """From a point with a shunt at every bus, under the vague prior."""
    if not point.posterior.prior.has_shunts:
        return ShuntModel(Start(point.posterior, point.network), None)
    posterior, profile = point.posterior, _Profile(point)
    if (lumped := _lump(profile, posterior.prior.penalty)) is not None:
        return ShuntModel(Start(posterior, lumped), None)

    belief = propagate(
        profile.information,
        profile.slope,
        _overhead_charging(point.network),
        posterior.prior.device_sigma,
        point.device,
    )
    values = solve(
        profile.information + np.diag(belief.site_sigma.ravel() ** -2),
        profile.slope + (belief.site_mean / belief.site_sigma**2).ravel(),
    ).reshape(-1, 2)
    # Conductance, where there is next to none, is "present" everywhere at a size that nothing could show.
    shown = np.abs(values).sum(axis=0) ** 2 * profile.information.diagonal().reshape(-1, 2).min(axis=0)
    presence = belief.presence[:, shown >= min(posterior.prior.penalty, shown.max())]
    kept = np.flatnonzero(np.any(presence >= _LEAST_PRESENCE * presence.max(axis=0), axis=1))
    dropped = np.where(np.isin(np.arange(len(values)), kept)[:, None], 0, belief.rms).ravel()
    if dropped @ profile.absorbed @ dropped > _LUMPING_COST * (len(values) - 1):
        kept = np.arange(len(values))
    alike = posterior.with_shunt_prior(0.0, belief.rms.max(axis=0))
    learned = posterior.with_shunt_prior(belief.site_mean, belief.site_sigma)
    return ShuntModel(
        to_compare=Start(alike, profile.network(np.arange(len(values)), values)),
        to_publish=Start(learned, profile.network(kept, values[kept])),
    )


def _overhead_charging(network: Network) -> Floats:
    """[buses, 2] Siemens. Half of each line's stands at each end."""
    ohms = np.abs(network.incidence[:-1, network.lines]) @ np.abs(1 / network.admittance[network.lines]) / 2
    return np.outer(ohms / _SURGE_OHMS**2 + 1e-30, [_LOSS_TANGENT, 1])


class _Profile:
    """The cost as xᵀ information x − 2 slopeᵀ x, where x holds the pair of each bus's shunt."""

    def __init__(self, point: Point) -> None:
        self._start = network = point.network
        size = 2 * len(network.lines)
        information, slope = point.information, point.slope
        covariance = invert(information[:size, :size])
        response = information[size:, :size] @ covariance
        self._present = pairs(network.admittance[network.shunts]).ravel()
        self._response, self._line_step = to_host(response), to_host(covariance @ slope[:size])
        absorbed = response @ information[:size, size:]
        self.absorbed = to_host(absorbed)
        """Its form on a change in the shunts is the square of the lines' shift, in their sigmas."""
        self.information = to_host(information[size:, size:] - absorbed)
        self.slope = to_host(slope[size:] - response @ slope[:size]) + self.information @ self._present

    def network(self, buses: Integers, values: Floats) -> Network:
        """With these shunts, and with the lines that are best for them unless that is far to go."""
        shunts = np.zeros((self._start.buses, 2))
        shunts[buses] = values
        lines = self._start.without(self._start.shunts)
        step = complexes(self._line_step - (shunts.ravel() - self._present) @ self._response)
        if np.all(np.abs(step) < _FAR * np.abs(lines.admittance)):
            lines = moved(lines, step)
        return lines.with_shunts(buses, complexes(values))


def _lump(profile: _Profile, penalty: float) -> Network | None:
    """The network with one shunt or none, if the data show no more and its place does not matter."""
    information, slope = profile.information, profile.slope
    buses = len(slope) // 2
    alone = apply(invert_blocks(diagonal_blocks(information)), slope.reshape(-1, 2))
    gain = np.sum(alone * slope.reshape(-1, 2), axis=1)
    if slope @ solve(information, slope) - gain.max() > chdtri(2 * buses, _FALSE_ALARM):
        return None
    if gain.max() < penalty:
        return profile.network(np.arange(0), alone[:0])
    # What it would cost to gather at each bus a shunt that is in truth spread evenly.
    shifts = ((np.eye(buses) - 1 / buses)[:, :, None] * alone[:, None, :]).reshape(buses, -1)
    cost = np.sum(shifts @ information * shifts, axis=1)
    best = np.argmin(cost - gain, keepdims=True)
    # Where the lines can make up for the shift, it costs little and biases them all the more.
    bias, allowed = shifts[best[0]] @ profile.absorbed @ shifts[best[0]], _LUMPING_COST * (buses - 1)
    if bias > allowed or cost[best] + gain.max() - gain[best] > allowed + _CHANCE:
        return None
    return profile.network(best, alone[best])
