"""The model of the longest epoch, at one temperature, and the fit that joins the other epochs to it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid.config.schema import Config
from streamid.estimate import Reason
from streamid.estimation.diagnosis.residuals import epoch_fits
from streamid.estimation.history import Epoch, History
from streamid.estimation.metering.measurements import Measurements
from streamid.estimation.metering.observations import Observations
from streamid.estimation.metering.regulators import regulated_line
from streamid.estimation.metering.sequences import POSITIVE
from streamid.estimation.metering.temperature import Tempered, Warming
from streamid.estimation.nodal.epochs import Union, in_service
from streamid.estimation.nodal.fit import Fit, fit, polish
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.posterior import Point
from streamid.estimation.search.descent import Solution
from streamid.estimation.search.topology import find_topology

_MOST_ROUNDS = 4
_LEAST_SHUNT = 1e-3
"""Of the largest current."""
_SETTLED = 0.05
"""The change of θ from one round to the next, over its swing."""


@dataclass(frozen=True)
class Anchored:
    measurements: Measurements
    solution: Solution
    findings: list[Reason]
    swing: float = 0.0
    """The standard deviation of the resistances over time, as a share."""


class Joined(NamedTuple):
    epochs: list[Epoch]
    """Those beside the anchor that it holds."""
    union: Union
    fit: Fit


def anchored(measurements: Measurements, history: History, config: Config, start: Network | None) -> Anchored:
    """Temperature and lines are fitted in turn. The resistances are those at the epoch's mean temperature."""
    result = Anchored(measurements, *find_topology(measurements, config, history.loose, start))
    if measurements.rounded:
        return result
    network = result.solution.point.network
    misfits = (
        any(reason.code == "model_mismatch" for reason in result.findings) and not measurements.unmetered
    )
    if not (len(measurements.drift) or misfits) or regulated_line(network, measurements.tap_patterns):
        return result
    if not (samples := history.anchor.source.samples()):
        return result
    point, even, before = result.solution.point, measurements, np.zeros(len(samples))
    for _ in range(_MOST_ROUNDS):
        warming = Warming.of(even.by_sample(samples), samples.frames, point.network)
        if not warming.swing:
            return result
        if np.std(warming.share - before) < _SETTLED * warming.swing:
            break
        even, before = (
            Measurements(
                Tempered.of(samples, warming, warming.share.mean()),
                config,
                measurements.device,
                untransposed=even.untransposed,
                tempered=True,
            ),
            warming.share,
        )
        posterior = replace(point.posterior, observations=even.cleaned(POSITIVE))
        point = fit(posterior.at(point.network), tolerance=1.0).point
    return Anchored(even, *find_topology(even, config, history.loose, point.network), warming.swing)


def joined(anchor: Anchored, history: History) -> Joined:
    """An epoch of a past state is left out if it misfits."""
    measurements, point, switches = (
        anchor.measurements,
        _with_open_shunts(anchor.solution.point),
        history.anchor.switches,
    )
    epochs = [] if measurements.unmetered else list(history.others)
    while epochs:
        union = Union(point, switches, tuple((measurements.alike(epoch), epoch.switches) for epoch in epochs))
        if not union.is_consistent:
            break
        best = union.start()
        for _ in range(2 * bool(anchor.swing)):
            states = (in_service(best.network, union.service(epoch.switches))[0] for epoch in epochs)
            others = (
                (tempered(measurements, e, state), e.switches)
                for e, state in zip(epochs, states, strict=True)
            )
            union = replace(union, others=tuple(others))
            best = fit(union.start().posterior.at(best.network), tolerance=1.0).point
        result = fit(best)
        misfits = [e for k, e in enumerate(epochs, 1) if not epoch_fits(result.point, k)]
        if not (
            past := [epoch for epoch in misfits if epoch.switches != history.present or not epoch.checked]
        ):
            return Joined(epochs, union, polish(result))
        epochs = [epoch for epoch in epochs if not any(epoch is other for other in past)]
    return Joined([], Union(point, switches, ()), anchor.solution.fit)


def _with_open_shunts(point: Point) -> Point:
    """In one state the gains can stand in for the shunts' places. In two they cannot."""
    network, levels = point.network, point.posterior.observations.levels
    sizes = np.abs(network.matrix().sum(axis=1))
    if (
        network.calibration is None
        or sizes.sum() * levels.nominal_volts < _LEAST_SHUNT * levels.rms_current.max()
    ):
        return point
    sigma = np.maximum(sizes, sizes.sum() / np.sqrt(network.buses))[:, None]
    return point.posterior.with_shunt_prior(0.0, sigma).with_free_shunts(network)


def tempered(measurements: Measurements, epoch: Epoch, network: Network) -> Observations:
    """An epoch that obeys this network but for its temperature, as it would have been at the network's."""
    if not (samples := epoch.source.samples()):
        return measurements.alike(epoch)
    warming = Warming.of(measurements.by_sample(samples, epoch.blind), samples.frames, network)
    return measurements.alike(replace(epoch, source=Tempered.of(samples, warming, 0.0)))
