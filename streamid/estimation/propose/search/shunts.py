"""Decides how the shunts enter the model.

The sum of the currents gives the total shunt very precisely, while only the small drops that it causes tell
its place. A shunt left free at every bus takes away all that the mean currents say of the lines. Shunts
pruned one by one bias the lines by several standard deviations on a cable feeder. So:

- Where there is next to no shunt, the model has no shunt, or a single shunt that stands for the total.
- Otherwise topologies are compared with a shunt at every bus, all under one prior, which favours none
  of them. The chosen topology is then fitted under what `spike_slab` has learned of each bus.

The cost is quadratic in the shunts, so the choice is made on the host, with the lines profiled out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from streamid.arrays import Floats, Integers, to_host
from streamid.estimation.check.significance import FALSE_ALARM_OF_A_CHOICE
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

_MAX_LUMPING_COST = 0.2
"""The cost that lumping shunts may add for each line.

The squared bias is then at most a tenth of the variance.
"""
_PLACEMENT_ALLOWANCE = 6.0
"""The difference in cost by which noise may favour another bus as the place of the shunt."""
_SURGE_OHMS, _LOSS_TANGENT = 200.0, 1e-3
"""The surge impedance and the loss tangent of an overhead line.

A line's susceptance is its impedance over the square of the surge impedance, whatever its length. Most
overhead lines have 400 Ω, and less with a piece of cable.
"""
_MAX_RELATIVE_STEP = 0.2
_MIN_PRESENCE = 0.1
"""A shunt is kept if its probability is at least this share of the likeliest shunt's."""


class Start(NamedTuple):
    posterior: Posterior
    network: Network

    def point(self) -> Point:
        return self.posterior.at(self.network)


class ShuntModel(NamedTuple):
    """The same lines twice: with shunts and a prior for comparing topologies, and for the published fit."""

    to_compare: Start
    to_publish: Start | None
    """None if `to_compare` serves both purposes."""


def choose_shunts(point: Point) -> ShuntModel:
    """Return the model of the shunts. The point must have a shunt at every bus, under the vague prior."""
    if not point.posterior.prior.has_shunts:
        return ShuntModel(Start(point.posterior, point.network), None)
    posterior, profile = point.posterior, _Profile(point)
    if (lumped := _lump(profile, posterior.prior.penalty)) is not None:
        return ShuntModel(Start(posterior, lumped), None)

    shunts = propagate(
        profile.information,
        profile.slope,
        _overhead_charging(point.network),
        posterior.prior.device_sigma,
        point.device,
    )
    values = solve(
        profile.information + np.diag(shunts.site_sigma.ravel() ** -2),
        profile.slope + (shunts.site_mean / shunts.site_sigma**2).ravel(),
    ).reshape(-1, 2)
    # Where there is next to no conductance, it seems "present" at every bus, at a size too small to show.
    shown = np.abs(values).sum(axis=0) ** 2 * profile.information.diagonal().reshape(-1, 2).min(axis=0)
    presence = shunts.presence[:, shown >= min(posterior.prior.penalty, shown.max())]
    kept = np.flatnonzero(np.any(presence >= _MIN_PRESENCE * presence.max(axis=0), axis=1))
    dropped = np.where(np.isin(np.arange(len(values)), kept)[:, None], 0, shunts.rms).ravel()
    if dropped @ profile.absorbed @ dropped > _MAX_LUMPING_COST * (len(values) - 1):
        kept = np.arange(len(values))
    alike = posterior.with_shunt_prior(0.0, shunts.rms.max(axis=0))
    learned = posterior.with_shunt_prior(shunts.site_mean, shunts.site_sigma)
    return ShuntModel(
        to_compare=Start(alike, profile.network(np.arange(len(values)), values)),
        to_publish=Start(learned, profile.network(kept, values[kept])),
    )


def _overhead_charging(network: Network) -> Floats:
    """Return [buses, 2] each bus's charging in siemens, if all lines were overhead lines.

    Half of each line's charging stands at each of its ends.
    """
    ohms = np.abs(network.incidence[:-1, network.lines]) @ np.abs(1 / network.admittance[network.lines]) / 2
    return np.outer(ohms / _SURGE_OHMS**2 + 1e-30, [_LOSS_TANGENT, 1])


class _Profile:
    """The cost in the shunts alone, with the lines profiled out: xᵀ information x − 2 slopeᵀ x.

    x holds the conductance and the susceptance of each bus's shunt in turn.
    """

    def __init__(self, point: Point) -> None:
        self._start = network = point.network
        size = 2 * len(network.lines)
        information, slope = point.information, point.slope
        covariance = invert(information[:size, :size])
        response = information[size:, :size] @ covariance
        self._present = pairs(network.admittance[network.shunts]).ravel()
        self._response, self._line_step = to_host(response), to_host(covariance @ slope[:size])
        absorbed = response @ information[:size, size:]
        """A change x in the shunts shifts the lines by √(xᵀ absorbed x) of their standard deviations."""
        self.absorbed = to_host(absorbed)
        """Its form on a change in the shunts is the square of the lines' shift, in their sigmas."""
        self.information = to_host(information[size:, size:] - absorbed)
        self.slope = to_host(slope[size:] - response @ slope[:size]) + self.information @ self._present

    def network(self, buses: Integers, values: Floats) -> Network:
        """Return the network with these shunts, and the lines refitted unless that step is large."""
        shunts = np.zeros((self._start.buses, 2))
        shunts[buses] = values
        lines = self._start.without(self._start.shunts)
        step = complexes(self._line_step - (shunts.ravel() - self._present) @ self._response)
        if np.all(np.abs(step) < _MAX_RELATIVE_STEP * np.abs(lines.admittance)):
            lines = moved(lines, step)
        return lines.with_shunts(buses, complexes(values))


def _lump(profile: _Profile, penalty: float) -> Network | None:
    """Return the network with one shunt or none, or None if the data show more or the place matters."""
    information, slope = profile.information, profile.slope
    buses = len(slope) // 2
    alone = apply(invert_blocks(diagonal_blocks(information)), slope.reshape(-1, 2))
    gain = np.sum(alone * slope.reshape(-1, 2), axis=1)
    if slope @ solve(information, slope) - gain.max() > chdtri(2 * buses, FALSE_ALARM_OF_A_CHOICE / 100):
        return None
    if gain.max() < penalty:
        return profile.network(np.arange(0), alone[:0])
    # What it would cost to gather at each bus a shunt that is in truth spread evenly.
    shifts = ((np.eye(buses) - 1 / buses)[:, :, None] * alone[:, None, :]).reshape(buses, -1)
    cost = np.sum(shifts @ information * shifts, axis=1)
    best = np.argmin(cost - gain, keepdims=True)
    # If the lines can make up for moving the shunt, the move costs little but biases the lines more.
    bias, allowed = shifts[best[0]] @ profile.absorbed @ shifts[best[0]], _MAX_LUMPING_COST * (buses - 1)
    if bias > allowed or cost[best] + gain.max() - gain[best] > allowed + _PLACEMENT_ALLOWANCE:
        return None
    return profile.network(best, alone[best])
