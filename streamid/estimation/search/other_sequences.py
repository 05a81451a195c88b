"""Fits the zero or the negative sequence on the lines of the positive one.

A stiff source has no voltage in these sequences, so free shunts could be tuned to its noise, for a gain of
some √N in cost. Shunts are therefore no larger than the positive sequence's, unless the data insist: an
earthing transformer, which only the zero sequence sees, gains a multiple of N.
"""

import numpy as np
from scipy.special import chdtri

from streamid.arrays import Complexes, to_host
from streamid.estimation.diagnosis.residuals import FALSE_ALARM, exceeds_noise
from streamid.estimation.metering.observations import Observations
from streamid.estimation.nodal.fit import Fit, fit, polish
from streamid.estimation.nodal.posterior import LINEAR_WALD, Point, Posterior
from streamid.estimation.search.meshed_start import linear_fit
from streamid.estimation.solver.algebra import pairs, solve

_MOST_EARTHINGS = 4


def fit_other_sequence(posterior: Posterior, positive: Point) -> Fit:
    network, observations = positive.network, posterior.observations
    least = positive.posterior.observations.levels.total_shunt
    sigma = np.full((network.buses, 1), np.abs(network.admittance[network.shunts]).max(initial=least))
    modest = posterior.with_shunt_prior(0.0, sigma.copy())
    if network.on_loop.any():  # from values three times too large, a loop's fit can go astray
        linear = linear_fit(observations.projected_on_currents(), network)
        network = min(network, linear.without(linear.shunts), key=lambda start: modest.at(start).cost)
    best = fit(modest.with_free_shunts(network))
    earthed: list[int] = []
    while posterior.prior.has_shunts and exceeds_noise(best.point) and len(earthed) < _MOST_EARTHINGS:
        earthed, siemens = _one_more(observations, earthed)
        sigma[earthed] = abs(posterior.prior.typical_line)
        start = network.with_shunts(np.array(earthed), siemens)
        freed = fit(posterior.with_shunt_prior(0.0, sigma.copy()).with_free_shunts(start))
        if freed.point.cost > best.point.cost - observations.independent_rows:
            break
        best = freed
    return polish(best)


def lines_differ(positive: Point, negative: Point) -> bool:
    """Transposed lines are the same to both sequences.

    A weak coupling shows here first, since the positive sequence's mean current is many times the negative's.
    """
    lines = positive.network.lines
    lines = lines[np.minimum(positive.wald[lines], negative.wald[lines]) > LINEAR_WALD]
    if not len(lines):
        return False
    parts = (2 * lines[:, None] + np.arange(2)).ravel()
    covariance = sum(to_host(point.covariance)[np.ix_(parts, parts)] for point in (positive, negative))
    difference = pairs(positive.network.admittance[lines] - negative.network.admittance[lines]).ravel()
    return bool(difference @ solve(covariance, difference) > chdtri(len(parts), FALSE_ALARM))


def _one_more(observations: Observations, earthed: list[int]) -> tuple[list[int], Complexes]:
    """The buses whose shunts best explain the sum of the currents, in which the lines play no part."""
    voltage, total = to_host(observations.voltage), to_host(observations.current).sum(axis=1)
    options = [list(dict.fromkeys([*earthed, bus])) for bus in range(observations.buses)]
    fits = [(buses, np.linalg.lstsq(voltage[:, buses], total)[0]) for buses in options]
    return min(fits, key=lambda option: np.linalg.norm(total - voltage[:, option[0]] @ option[1]))
