"""The model of the longest epoch, at one temperature, and the fit that joins the other epochs to it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamid.averaging.samples import VOLTAGE
from streamid.circuit.modes import POSITIVE
from streamid.config.schema import Config
from streamid.estimation.prepare.history import Epoch, History, Switches
from streamid.estimation.propose.search.adequacy import epoch_fits
from streamid.estimation.propose.search.cleaning.measurements import Measurements
from streamid.estimation.propose.search.cleaning.regulators import regulated_line
from streamid.estimation.propose.search.cleaning.temperature import WarmedSamples
from streamid.estimation.propose.search.nodal.epochs import Union, in_service
from streamid.estimation.propose.search.nodal.fit import fit, polish
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.propose.search.topology import Found, find_topology

_MOST_ROUNDS = 4
_SPOILT = 3
_LEFT_OF_DRIFT = 0.4
"""Of its variance. Among few meters, any drift has a part that looks like a temperature."""
_LEAST_SHUNT = 1e-3
"""Of the largest current."""
_SETTLED = 0.05
"""The change of θ from one round to the next, over its swing."""


@dataclass(frozen=True)
class Topology:
    """What the search has found, in the positive sequence."""

    measurements: Measurements
    """Of the anchor, at one temperature."""
    found: Found
    swing: float
    """The standard deviation of the resistances over time, as a share."""
    epochs: list[Epoch]
    """Those beside the anchor that fit it."""
    union: Union
    point: Point
    """Of that union."""
    present: Switches
    """The state of the grid to publish: the history's, unless no epoch of it fits."""

    @cached_property
    def extensible(self) -> Union:
        """The union, ready for an epoch of yet another state."""
        return self.union if self.epochs else replace(self.union, anchor=_with_open_shunts(self.point))

    @property
    def extensible_network(self) -> Network:
        return self.point.network if self.epochs else self.extensible.anchor.network

    def network(self, state: Switches) -> Network:
        return in_service(self.point.network, self.union.service(state))[0]


def search(measurements: Measurements, history: History, config: Config, start: Network | None) -> Topology:
    measurements, found, swing = _anchored(measurements, config, start)
    epochs, union, point = _joined(measurements, found.solution.point, swing, history)
    present = history.present if any(e.switches == history.present for e in epochs) else union.switches
    for own in (point, found.solution.point):
        own.lighten()
    return Topology(measurements, found, swing, epochs, union, point, present)


def _anchored(
    measurements: Measurements, config: Config, start: Network | None
) -> tuple[Measurements, Found, float]:
    """Temperature and lines are fitted in turn. The resistances are those at the epoch's mean temperature."""
    found = find_topology(measurements, config, start)
    point, unchanged = found.solution.point, (measurements, found, 0.0)
    # A fit that stopped short leaves a pattern too, which a temperature would hide.
    is_patterned = found.patterned and found.solution.fit.gain_left <= 1
    misfits = len(measurements.drift) or (is_patterned and not measurements.unmetered)
    if measurements.rounded or not misfits or regulated_line(point.network, measurements.tap_patterns):
        return unchanged
    # A transformer warms with its load, and not with the lines.
    if not (measurements.adjustments.is_one_level and (samples := measurements.source.samples())):
        return unchanged
    even, before = measurements, np.zeros(len(samples))
    for _ in range(_MOST_ROUNDS):
        warmed = WarmedSamples.of(samples, even.by_sample(samples), point.network)
        if not (swing := warmed.warming.swing()):
            return unchanged
        if np.std((shares := warmed.warming.shares(swing)) - before) < _SETTLED * swing:
            break
        source, before = warmed.without(shares - shares.mean()), shares
        even = Measurements(source, config, even.device, even.adjustments, tempered=True)
        posterior = replace(point.posterior, observations=even.cleaned(POSITIVE))
        point = fit(posterior.at(point.network), tolerance=1.0).point
    if len(measurements.drift) and _drift_of(even) > _LEFT_OF_DRIFT * _drift_of(measurements):
        return unchanged
    return even, find_topology(even, config, point.network), swing


def _drift_of(measurements: Measurements) -> float:
    return float(np.sum(np.abs(np.hsplit(measurements.drift, 2)[VOLTAGE]) ** 2))


def _joined(
    measurements: Measurements, anchor: Point, swing: float, history: History
) -> tuple[list[Epoch], Union, Point]:
    """An epoch of a past state is left out if it misfits."""
    opened, switches = _with_open_shunts(anchor), history.anchor.switches
    epochs = [] if measurements.unmetered else list(history.others)

    def union_of(epochs: list[Epoch]) -> Union:
        return Union(opened, switches, tuple((measurements.alike(epoch), epoch.switches) for epoch in epochs))

    while epochs and (union := union_of(epochs)).is_consistent:
        best = union.start()
        for _ in range(2 * bool(swing)):
            states = (in_service(best.network, union.service(epoch.switches))[0] for epoch in epochs)
            even = [
                tempered(measurements, epoch, state, swing)
                for epoch, state in zip(epochs, states, strict=True)
            ]
            union = union_of(even)
            best = fit(union.start().posterior.at(best.network), tolerance=1.0).point
        result = fit(best)
        # A long epoch of another state fits well enough, at the anchor's cost.
        spoils = result.point.likelihood.value > _SPOILT * max(
            anchor.likelihood.value, anchor.posterior.equations
        )
        misfits = [e for k, e in enumerate(epochs, 1) if spoils or not epoch_fits(result.point, k)]
        if not (past := [e for e in misfits if e.switches != history.present or not e.checked]):
            return epochs, union, polish(result).point
        epochs = [epoch for epoch in epochs if not any(epoch is other for other in past)]
    return [], Union(anchor, switches, ()), anchor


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


def tempered(measurements: Measurements, epoch: Epoch, network: Network, swing: float) -> Epoch:
    """An epoch that obeys this network but for its temperature, as it would have been at the network's."""
    if not (samples := epoch.source.samples()):
        return epoch
    warmed = WarmedSamples.of(samples, measurements.by_sample(samples, epoch.blind), network)
    return replace(epoch, source=warmed.without(warmed.warming.shares(swing)))
