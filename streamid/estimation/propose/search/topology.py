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
from streamid.estimation.propose.search.cleaning.gains import SensorGains, are_real
from streamid.estimation.propose.search.cleaning.measurements import Measurements
from streamid.estimation.propose.search.cleaning.observations import Levels
from streamid.estimation.propose.search.descent import (
    Solution,
    better_of,
    held,
    is_premature,
    search_cold,
    search_from,
    sketch,
)
from streamid.estimation.propose.search.facts import Facts
from streamid.estimation.propose.search.nodal.classes import first_classes, learned_classes
from streamid.estimation.propose.search.nodal.fit import fit, polish
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Posterior
from streamid.estimation.propose.search.nodal.prior import Prior
from streamid.estimation.solver import budget
from streamid.metering.transformers import LOOSE_CLASS

SPARE_SAMPLES = 15
"""Beyond one for each bus, without which some patterns of load have never been seen."""
_STALE_MISFIT = 2
_SAME_CLASS = 2.0
"""A class within this factor of the one that the search assumed needs only a refit."""
_MOST_SEARCHES = 3
_CLASS_OF_PREDICTION = 0.05


class Found(NamedTuple):
    solution: Solution
    patterned: bool
    """Whether its residuals follow the loads."""

    @classmethod
    def of(cls, solution: Solution, sources: Integers) -> "Found":
        enough = has_enough(solution.point.posterior.observations.levels)
        return cls(solution, enough and is_patterned(solution.point, sources))

    @property
    def is_beyond_doubt(self) -> bool:
        solution, point = self.solution, self.solution.point
        return (
            has_enough(point.posterior.observations.levels)
            and solution.is_converged
            and bool(np.all(np.minimum(solution.standing.lead, point.wald[point.network.lines]) >= CERTAIN))
            and not (self.patterned or exceeds_noise(point) or has_negative_line(point))
        )


def has_enough(levels: Levels) -> bool:
    return levels.samples >= len(levels.varies) + SPARE_SAMPLES


def samples_needed(measurements: Measurements) -> int:
    """Twice as many where ratios or angles are unknown too, since magnitudes then have to give R and X."""
    return (len(measurements.levels.varies) + SPARE_SAMPLES) * (
        1 + bool(measurements.adjustments.inexact.any())
    )


def posterior_of(measurements: Measurements, config: Config, classes: Floats | None = None) -> Posterior:
    """`classes` [2, buses] are those of the transformers."""
    stated = stated_classes(measurements, config)
    gains = SensorGains(
        first_classes(stated, measurements.gains) if classes is None else classes, measurements.gains
    )
    observations = measurements.cleaned(POSITIVE)
    if len(gains.channels):
        # The sum of the mean currents is a measure of the shunts only once the gains are out of it.
        levels = replace(observations.levels, mean=gains.start * observations.levels.mean)
        doubt = gains.start_doubt[CURRENT] * np.abs(levels.mean[CURRENT])
        observations = replace(
            observations, levels=replace(levels, unsure_current=float(np.linalg.norm(doubt)))
        )
    # Without the means, the data say next to nothing of shunts.
    prior = replace(Prior.vague(observations.levels), has_shunts=not measurements.unmetered, gains=gains)
    prior = Facts(config).informed(prior)
    return Posterior(observations.centred() if config.estimator.centring else observations, prior)


def stated_classes(measurements: Measurements, config: Config) -> Floats:
    """A sequence's error is the mean of those of three transformers.

    The search knows no ratios, and lets the transformers' errors stand in for them. They also take up what
    a predicted angle errs by on average.
    """
    adjustments = measurements.adjustments
    stated = measurements.stated.transformer_class / np.sqrt(config.feeder.phases)
    stated = np.where(adjustments.own_clocks, np.maximum(stated, _CLASS_OF_PREDICTION), stated)
    return np.where(adjustments.loose | (adjustments.referral != 1), LOOSE_CLASS, stated)


def find_topology(measurements: Measurements, config: Config, start: Network | None) -> Found:
    stated = stated_classes(measurements, config)
    if stated.any() or not are_real(measurements.gains):
        return _with_classes(measurements, config, stated, start)
    # They are stated as ideal and do not look it. Shunts that cancel each other can look the same.
    found = _with_classes(measurements, config, np.full(stated.shape, np.nan), start)
    ideal = posterior_of(measurements, config)
    point = fit(ideal.with_free_shunts(found.solution.point.network), most_steps=10).point
    return found if exceeds_noise(point) else _search(ideal, measurements, point.network)


def _with_classes(measurements: Measurements, config: Config, stated: Floats, start: Network | None) -> Found:
    classes = first_classes(stated, measurements.gains, start)
    for searches_left in reversed(range(_MOST_SEARCHES)):
        found = _search(posterior_of(measurements, config, classes), measurements, start)
        point = found.solution.point
        assumed, classes, start = classes, learned_classes(point, stated), point.network
        if np.array_equal(assumed, classes):
            break
        if (
            np.all((classes <= _SAME_CLASS * assumed) & (assumed <= _SAME_CLASS * classes))
            or not searches_left
            or budget.is_spent()
        ):
            refit = polish(fit(point.posterior.with_classes(classes).at(start)))
            return Found.of(replace(found.solution, fit=refit), measurements.sources)
    return found


def _search(posterior: Posterior, measurements: Measurements, start: Network | None) -> Found:
    sources = measurements.sources
    is_early = measurements.adjustments.inexact.any() and measurements.levels.samples < samples_needed(
        measurements
    )
    if is_early or is_premature(posterior) or measurements.rounded:
        return Found.of(sketch(posterior, sources), sources)
    searches = [partial(search_cold, posterior, sources)]
    if start is not None:
        # After a change in the grid, the way from the old topology is longer than that from none.
        start, is_stale = _caught_up(posterior, start)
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


def _caught_up(posterior: Posterior, start: Network) -> tuple[Network, bool]:
    """With whether it still misfits."""
    point = posterior.with_free_shunts(start)
    if point.misfit > _STALE_MISFIT and point.has_gains:  # the least step upsets the means
        point = fit(held(point), tolerance=1.0, most_steps=2).point
    return point.network, point.misfit > _STALE_MISFIT
