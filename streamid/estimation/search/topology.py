"""Runs the searches for one epoch's topology: warm and cold, and under each likely class of transformer."""

from dataclasses import replace
from functools import partial

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.averaging.samples import CURRENT
from streamid.config.schema import Config
from streamid.estimate import Reason
from streamid.estimation.diagnosis import verdict
from streamid.estimation.diagnosis.residuals import exceeds_noise
from streamid.estimation.metering.gains import SensorGains, are_real
from streamid.estimation.metering.measurements import Measurements
from streamid.estimation.metering.sequences import POSITIVE
from streamid.estimation.nodal.classes import first_classes, learned_classes
from streamid.estimation.nodal.fit import fit, polish
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.posterior import Point, Posterior
from streamid.estimation.nodal.prior import Prior
from streamid.estimation.priors.facts import Facts
from streamid.estimation.search.descent import (
    Solution,
    better_of,
    is_premature,
    search_cold,
    search_from,
    sketch,
)

_STALE_MISFIT = 2
_LOOSE_CLASS = 5.0
_SAME_CLASS = 2.0
"""A class within this factor of the one that the search assumed needs only a refit."""
_MOST_SEARCHES = 3


def posterior_of(
    measurements: Measurements, config: Config, sequence: int = POSITIVE, like: Point | Floats | None = None
) -> Posterior:
    """`like` gives the transformers' classes [2, buses], or a point that has them."""
    if isinstance(like, Point):
        gains = like.posterior.prior.gains
    else:
        stated = stated_classes(measurements, config)
        gains = SensorGains(
            first_classes(stated, measurements.gains) if like is None else like, measurements.gains
        )
    observations = measurements.cleaned(sequence)
    if sequence == POSITIVE and len(gains.channels):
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
    """A sequence's error is the mean of those of three transformers."""
    return np.asarray(measurements.stated.transformer_class / np.sqrt(config.feeder.phases))


def find_topology(
    measurements: Measurements, config: Config, loose: Flags | None, start: Network | None
) -> tuple[Solution, list[Reason]]:
    stated = stated_classes(measurements, config)
    if stated.any() or loose is not None or not are_real(measurements.gains):
        return _with_classes(
            measurements, config, stated if loose is None else np.where(loose, _LOOSE_CLASS, stated), start
        )
    # They are stated as ideal and do not look it. Shunts that cancel each other can look the same.
    solution, findings = _with_classes(measurements, config, np.full(stated.shape, np.nan), start)
    ideal = posterior_of(measurements, config)
    point = fit(ideal.with_free_shunts(solution.point.network), most_steps=10).point
    return (
        (solution, findings) if exceeds_noise(point) else _search(ideal, measurements, config, point.network)
    )


def _with_classes(
    measurements: Measurements, config: Config, stated: Floats, start: Network | None
) -> tuple[Solution, list[Reason]]:
    classes = first_classes(stated, measurements.gains, start)
    for searches_left in reversed(range(_MOST_SEARCHES)):
        solution, findings = _search(
            posterior_of(measurements, config, like=classes), measurements, config, start
        )
        assumed, classes, start = classes, learned_classes(solution.point, stated), solution.point.network
        if np.array_equal(assumed, classes):
            break
        if (
            np.all((classes <= _SAME_CLASS * assumed) & (assumed <= _SAME_CLASS * classes))
            or not searches_left
        ):
            refit = polish(fit(solution.point.posterior.with_classes(classes).at(start)))
            solution = replace(solution, fit=refit)
            return solution, verdict.findings(solution, measurements.sources, config.bus_names)
    return solution, findings


def _search(
    posterior: Posterior, measurements: Measurements, config: Config, start: Network | None
) -> tuple[Solution, list[Reason]]:
    sources, names = measurements.sources, config.bus_names
    if is_premature(posterior) or measurements.rounded:
        solution = sketch(posterior, sources)
        return solution, verdict.findings(solution, sources, names)
    searches = [partial(search_cold, posterior, sources)]
    if start is not None:
        # After a change in the grid, the way from the old topology is longer than that from none.
        point = posterior.with_free_shunts(start)
        if point.misfit > _STALE_MISFIT and point.calibrating:  # the least step upsets the means
            point = fit(point, tolerance=1.0, most_steps=2).point
        searches.insert(point.misfit > _STALE_MISFIT, partial(search_from, point))
    # A start from early, poor data must not hold the search in a local minimum for ever.
    solutions = []
    for search in searches:
        solutions.append(search())
        if not verdict.findings(solutions[-1], sources, names):
            return solutions[-1], []
    best = better_of(posterior, *solutions)
    return best, verdict.findings(best, sources, names)
