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

from streamid.arrays import Floats, to_host
from streamid.estimation.algebra import apply, complexes, diagonal_blocks, invert, invert_blocks, solve
from streamid.estimation.network import Network
from streamid.estimation.posterior import Point
from streamid.estimation.spike_slab import propagate

_FALSE_ALARM = 1e-6
_LUMPING_COST = 0.2
"""For each line. The squared bias that lumping causes is then a tenth of the variance at most."""
_LEAST_PRESENCE = 0.1
"""Over that of the likeliest shunt."""


class ShuntModel(NamedTuple):
    """The same lines twice, with shunts and a prior for each purpose."""

    to_compare: Point
    to_publish: Point | None
    """None where the first serves for both."""


def with_all_shunts(network: Network) -> Network:
    admittance = np.zeros(network.buses, dtype=np.complex128)
    admittance[network.ends[network.shunts, 0]] = network.admittance[network.shunts]
    return network.with_shunts(np.arange(network.buses), admittance)


def choose_shunts(point: Point) -> ShuntModel:
    """From a point with a shunt at every bus, under the vague prior."""
    posterior, network = point.posterior, point.network
    information, slope = _profile(point)
    if (lumped := _lump(point, information, slope)) is not None:
        return ShuntModel(posterior.at(lumped), None)

    belief = propagate(information, slope, posterior.prior.device_sigma)
    values = solve(
        information + np.diag(belief.site_sigma.ravel() ** -2),
        slope + (belief.site_mean / belief.site_sigma**2).ravel(),
    )
    # Conductance, where there is next to none, is "present" everywhere at a size that nothing could show.
    shown = np.abs(values).reshape(-1, 2).sum(axis=0) ** 2 * information.diagonal().reshape(-1, 2).min(axis=0)
    presence = belief.presence[:, shown >= min(posterior.prior.penalty, shown.max())]
    kept = np.flatnonzero(np.any(presence >= _LEAST_PRESENCE * presence.max(axis=0), axis=1))
    alike = posterior.with_shunt_prior(0.0, belief.rms.max(axis=0))
    learned = posterior.with_shunt_prior(belief.site_mean, belief.site_sigma)
    return ShuntModel(
        to_compare=alike.at(network.with_shunts(np.arange(network.buses), complexes(values))),
        to_publish=learned.at(network.with_shunts(kept, complexes(values)[kept])),
    )


def _profile(point: Point) -> tuple[Floats, Floats]:
    """The cost as xᵀ information x − 2 slopeᵀ x, where x holds the pair of each bus's shunt."""
    lines = 2 * len(point.network.lines)
    information, slope = point.information, point.slope
    response = information[lines:, :lines] @ invert(information[:lines, :lines])
    reduced = to_host(information[lines:, lines:] - response @ information[:lines, lines:])
    present = point.network.admittance[point.network.shunts].view(np.float64)
    return reduced, to_host(slope[lines:] - response @ slope[:lines]) + reduced @ present


def _lump(point: Point, information: Floats, slope: Floats) -> Network | None:
    """The network with one shunt or none, if the data show no more and its place does not matter."""
    buses = point.network.buses
    alone = apply(invert_blocks(diagonal_blocks(information)), slope.reshape(-1, 2))
    gain = np.sum(alone * slope.reshape(-1, 2), axis=1)
    best = int(gain.argmax())
    if slope @ solve(information, slope) - gain[best] > chdtri(2 * buses, _FALSE_ALARM):
        return None
    if gain[best] < point.posterior.prior.penalty:
        return point.network.without(point.network.shunts)
    shift = np.outer(np.eye(buses)[best] - 1 / buses, alone[best]).ravel()
    if shift @ information @ shift > _LUMPING_COST * (buses - 1):
        return None
    return point.network.with_shunts(np.array([best]), complexes(alone[best]))
