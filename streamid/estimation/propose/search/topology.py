"""Runs the searches for one epoch's topology: warm and cold, and under each likely class of transformer."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.averaging.samples import CURRENT
from streamid.circuit.modes import POSITIVE
from streamid.config.schema import Config
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.propose.search.adequacy import exceeds_noise, has_negative_line, is_patterned
from streamid.estimation.propose.search.cleaning.gains import SensorGains, shows_gain_errors
from streamid.estimation.propose.search.cleaning.measurements import Measurements
from streamid.estimation.propose.search.cleaning.observations import Levels
from streamid.estimation.propose.search.descent import (
    Solution,
    better_of,
    is_premature,
    search_cold,
    search_from,
    untested_guess,
    with_bounded_shunts,
)
from streamid.estimation.propose.search.facts import LineRecords
from streamid.estimation.propose.search.nodal.classes import first_classes, learned_classes
from streamid.estimation.propose.search.nodal.fit import fit, polish
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Posterior
from streamid.estimation.propose.search.nodal.prior import Prior
from streamid.estimation.solver import budget
from streamid.metering.transformers import LOOSE_CLASS

SPARE_SAMPLES = 15
"""A topology is tested only once the samples outnumber the buses by this many. With fewer samples, some
combinations of loads have not yet occurred."""
_STALE_MISFIT = 2
_SAME_CLASS_RATIO = 2.0
"""A class within this factor of the one that the search assumed needs only a refit."""
_MAX_SEARCHES = 3
_PREDICTED_ANGLE_CLASS = 0.05


class Found(NamedTuple):
    """The solution of a search, with the result of the test of its residuals."""

    solution: Solution
    patterned: bool
    """Whether the solution's residuals follow the loads."""

    @classmethod
    def of(cls, solution: Solution, sources: Integers) -> "Found":
        enough = has_enough_samples(solution.point.posterior.observations.levels)
        return cls(solution, enough and is_patterned(solution.point, sources))

    @property
    def is_beyond_doubt(self) -> bool:
        solution, point = self.solution, self.solution.point
        return (
            has_enough_samples(point.posterior.observations.levels)
            and solution.is_converged
            and bool(np.all(np.minimum(solution.standing.lead, point.wald[point.network.lines]) >= CERTAIN))
            and not (self.patterned or exceeds_noise(point) or has_negative_line(point))
        )


def has_enough_samples(levels: Levels) -> bool:
    return levels.samples >= len(levels.varies) + SPARE_SAMPLES


def samples_needed(measurements: Measurements) -> int:
    """Return the number of samples that the search needs.

    It needs twice as many if ratios or angles are unknown too, since magnitudes then have to give both R and
    X.
    """
    return (len(measurements.levels.varies) + SPARE_SAMPLES) * (
        1 + bool(measurements.adjustments.inexact.any())
    )


def posterior_of(measurements: Measurements, config: Config, classes: Floats | None = None) -> Posterior:
    """Return the cost that the search lowers. `classes` [2, buses] are the channels' accuracy classes."""
    stated = stated_classes(measurements, config)
    gains = SensorGains(
        first_classes(stated, measurements.gains) if classes is None else classes, measurements.gains
    )
    observations = measurements.cleaned(POSITIVE)
    if len(gains.channels):
        # The sum of the mean currents measures the shunts only after the sensors' gains have been taken out.
        levels = replace(observations.levels, mean=gains.start * observations.levels.mean)
        doubt = gains.start_doubt[CURRENT] * np.abs(levels.mean[CURRENT])
        observations = replace(
            observations, levels=replace(levels, unsure_current=float(np.linalg.norm(doubt)))
        )
    # Beside unmetered load the means are left out, and the rest of the data say next to nothing of shunts.
    prior = replace(Prior.vague(observations.levels), has_shunts=not measurements.unmetered, gains=gains)
    prior = LineRecords(config).informed(prior)
    return Posterior(observations.centred() if config.estimator.centring else observations, prior)


def stated_classes(measurements: Measurements, config: Config) -> Floats:
    """Return [2, buses] the accuracy class of each channel of the positive sequence, or NaN if it is unknown.

    With three phases, a sequence's error is the mean of the errors of three instrument transformers.

    The search knows no ratios between voltage levels, and lets the instrument transformers' errors stand in
    for them. Those errors also take up the mean error of a predicted angle.
    """
    adjustments = measurements.adjustments
    stated = measurements.stated.transformer_class / np.sqrt(config.feeder.phases)
    stated = np.where(adjustments.own_clocks, np.maximum(stated, _PREDICTED_ANGLE_CLASS), stated)
    return np.where(adjustments.loose | (adjustments.referral != 1), LOOSE_CLASS, stated)


def find_topology(measurements: Measurements, config: Config, start: Network | None) -> Found:
    """Return the best network that the searches find for one epoch. `start` gives a warm start."""
    stated = stated_classes(measurements, config)
    if stated.any() or not shows_gain_errors(measurements.gains):
        return _search_learning_classes(measurements, config, stated, start)
    # The instrument transformers are stated to be ideal, but seem to have errors. Shunts that cancel each
    # other can look the same, so both explanations are tried.
    found = _search_learning_classes(measurements, config, np.full(stated.shape, np.nan), start)
    ideal = posterior_of(measurements, config)
    point = fit(ideal.with_free_shunts(found.solution.point.network), max_steps=10).point
    return found if exceeds_noise(point) else _search(ideal, measurements, point.network)


def _search_learning_classes(
    measurements: Measurements, config: Config, stated: Floats, start: Network | None
) -> Found:
    """Search, learn the classes that are not stated, and search again if they are far from those assumed."""
    classes = first_classes(stated, measurements.gains, start)
    for searches_left in reversed(range(_MAX_SEARCHES)):
        found = _search(posterior_of(measurements, config, classes), measurements, start)
        point = found.solution.point
        assumed, classes, start = classes, learned_classes(point, stated), point.network
        if np.array_equal(assumed, classes):
            break
        if (
            np.all((classes <= _SAME_CLASS_RATIO * assumed) & (assumed <= _SAME_CLASS_RATIO * classes))
            or not searches_left
            or budget.is_spent()
        ):
            refit = polish(fit(point.posterior.with_classes(classes).at(start)))
            return Found.of(replace(found.solution, fit=refit), measurements.sources)
    return found


def _search(posterior: Posterior, measurements: Measurements, start: Network | None) -> Found:
    """Return the better of a warm and a cold search. The second runs only if the first leaves doubt."""
    sources = measurements.sources
    is_early = measurements.adjustments.inexact.any() and measurements.levels.samples < samples_needed(
        measurements
    )
    if is_early or is_premature(posterior) or measurements.rounded:
        return Found.of(untested_guess(posterior, sources), sources)
    searches = [partial(search_cold, posterior, sources)]
    if start is not None:
        # After a change in the grid, a cold search is shorter than a search from the old topology.
        start, is_stale = _refreshed_start(posterior, start)
        searches.insert(is_stale and not budget.resumes(), partial(search_from, posterior, start))
    # A start from early, poor data must not hold the search in a local minimum for ever.
    first = Found.of(searches[0](), sources)
    if first.is_beyond_doubt or len(searches) == 1 or budget.is_spent():
        return first
    first.solution.point.lighten()
    second = Found.of(searches[1](), sources)
    is_better = (
        second.is_beyond_doubt or better_of(posterior, first.solution, second.solution) is second.solution
    )
    return second if is_better else first


def _refreshed_start(posterior: Posterior, start: Network) -> tuple[Network, bool]:
    """Return the warm start, and whether it fits badly. A bad start with gains is briefly refitted first."""
    point = posterior.with_free_shunts(start)
    if point.misfit > _STALE_MISFIT and point.has_gains:  # a slight error in a gain upsets the means
        point = fit(with_bounded_shunts(point), tolerance=1.0, max_steps=2).point
    return point.network, point.misfit > _STALE_MISFIT
