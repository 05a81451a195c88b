"""Finds the network of the anchor (the longest epoch) at one temperature, and fits the other epochs to it."""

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
from streamid.estimation.propose.search.nodal.epochs import BranchUnion, in_service
from streamid.estimation.propose.search.nodal.fit import fit, polish
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.propose.search.topology import Found, find_topology

_MAX_TEMPERATURE_ROUNDS = 4
_MAX_ANCHOR_MISFIT_RATIO = 3
"""The other epochs may raise the anchor's weighted squares by this factor at most."""
_MAX_DRIFT_LEFT = 0.4
"""A temperature is accepted only if it leaves at most this share of the drift's variance.

Among few meters, any drift has a part that looks like a temperature.
"""
_MIN_SHUNT_SHARE = 1e-3
"""The shunts are negligible if together they draw less than this share of the largest current."""
_TEMPERATURE_TOLERANCE = 0.05
"""The rounds end once θ (the resistances' relative change) moves by less than this share of its swing."""


@dataclass(frozen=True)
class Topology:
    """What the search has found, in the positive sequence."""

    measurements: Measurements
    """The anchor's measurements, brought to one temperature."""
    found: Found
    """The result of the search on the anchor alone."""
    swing: float
    """The relative standard deviation of the resistances over time."""
    epochs: list[Epoch]
    """The other epochs that are fitted together with the anchor."""
    union: BranchUnion
    point: Point
    """The fit of the `union` to the anchor and the `epochs`."""
    present: Switches
    """The state of the grid to publish: the present one, or the anchor's if no epoch of that state fits."""

    @cached_property
    def extensible(self) -> BranchUnion:
        """The union, prepared so that an epoch of yet another state of the grid can be added."""
        return self.union if self.epochs else replace(self.union, anchor=_with_unplaced_shunts(self.point))

    @property
    def extensible_network(self) -> Network:
        return self.point.network if self.epochs else self.extensible.anchor.network

    def network(self, state: Switches) -> Network:
        """Return the network of the branches that are in service in that state of the grid."""
        return in_service(self.point.network, self.union.service(state))[0]


def search(measurements: Measurements, history: History, config: Config, start: Network | None) -> Topology:
    """Return the topology of a history. `measurements` are the anchor's, and `start` is a warm start."""
    measurements, found, swing = _search_anchor(measurements, config, start)
    epochs, union, point = _fit_all_epochs(measurements, found.solution.point, swing, history)
    present = history.present if any(e.switches == history.present for e in epochs) else union.switches
    for fitted in (point, found.solution.point):
        fitted.lighten()
    return Topology(measurements, found, swing, epochs, union, point, present)


def _search_anchor(
    measurements: Measurements, config: Config, start: Network | None
) -> tuple[Measurements, Found, float]:
    """Return the measurements at one temperature, the search's result, and the swing of the resistances.

    The temperature and the lines are fitted in turn. The resistances are those at the epoch's mean
    temperature. If the data show no temperature, the measurements are unchanged and the swing is 0.
    """
    found = find_topology(measurements, config, start)
    point, unchanged = found.solution.point, (measurements, found, 0.0)
    # A fit that has not converged leaves a pattern in the residuals too, which a temperature would hide.
    is_patterned = found.patterned and found.solution.fit.gain_left <= 1
    misfits = len(measurements.drift) or (is_patterned and not measurements.unmetered)
    if measurements.rounded or not misfits or regulated_line(point.network, measurements.tap_patterns):
        return unchanged
    # A transformer warms with its load, and not with the lines.
    if not (measurements.adjustments.is_one_level and (samples := measurements.source.samples())):
        return unchanged
    corrected, before = measurements, np.zeros(len(samples))
    for _ in range(_MAX_TEMPERATURE_ROUNDS):
        warmed = WarmedSamples.of(samples, corrected.by_sample(samples), point.network)
        if not (swing := warmed.warming.swing()):
            return unchanged
        if (
            np.std((shares := warmed.warming.resistance_changes(swing)) - before)
            < _TEMPERATURE_TOLERANCE * swing
        ):
            break
        source, before = warmed.without(shares - shares.mean()), shares
        corrected = Measurements(
            source, config, corrected.device, corrected.adjustments, is_without_temperature=True
        )
        posterior = replace(point.posterior, observations=corrected.cleaned(POSITIVE))
        point = fit(posterior.at(point.network), tolerance=1.0).point
    if len(measurements.drift) and _voltage_drift_variance(
        corrected
    ) > _MAX_DRIFT_LEFT * _voltage_drift_variance(measurements):
        return unchanged
    return corrected, find_topology(corrected, config, point.network), swing


def _voltage_drift_variance(measurements: Measurements) -> float:
    return float(np.sum(np.abs(np.hsplit(measurements.drift, 2)[VOLTAGE]) ** 2))


def _fit_all_epochs(
    measurements: Measurements, anchor: Point, swing: float, history: History
) -> tuple[list[Epoch], BranchUnion, Point]:
    """Fit one network to the samples from before and after each switching.

    An epoch holds the samples of one state of the grid, and `anchor` is the fit to the main epoch. Return the
    other epochs that were used, the branches that are in service in any epoch, and the joint fit.

    An epoch that fits badly is left out if its state is a past one, or has not been confirmed.
    """
    opened, switches = _with_unplaced_shunts(anchor), history.anchor.switches
    epochs = [] if measurements.unmetered else list(history.others)

    def union_of(epochs: list[Epoch]) -> BranchUnion:
        return BranchUnion(
            opened, switches, tuple((measurements.alike(epoch), epoch.switches) for epoch in epochs)
        )

    while epochs and (union := union_of(epochs)).is_consistent:
        best = union.start()
        for _ in range(2 * bool(swing)):
            states = (in_service(best.network, union.service(epoch.switches))[0] for epoch in epochs)
            corrected = [
                at_anchor_temperature(measurements, epoch, state, swing)
                for epoch, state in zip(epochs, states, strict=True)
            ]
            union = union_of(corrected)
            best = fit(union.start().posterior.at(best.network), tolerance=1.0).point
        result = fit(best)
        # A long epoch in a wrong state can fit well enough, by making the anchor fit worse.
        spoils_anchor = result.point.likelihood.value > _MAX_ANCHOR_MISFIT_RATIO * max(
            anchor.likelihood.value, anchor.posterior.equations
        )
        misfits = [e for k, e in enumerate(epochs, 1) if spoils_anchor or not epoch_fits(result.point, k)]
        if not (dropped := [e for e in misfits if e.switches != history.present or not e.checked]):
            return epochs, union, polish(result).point
        epochs = [epoch for epoch in epochs if not any(epoch is other for other in dropped)]
    return [], BranchUnion(anchor, switches, ()), anchor


def _with_unplaced_shunts(point: Point) -> Point:
    """Return the point with a shunt at every bus under a wide prior, if it has both gains and shunts.

    In one state of the grid, the sensors' gains can make up for shunts at the wrong buses. In two states the
    gains cannot, so the shunts must be free to move.
    """
    network, levels = point.network, point.posterior.observations.levels
    sizes = np.abs(network.matrix().sum(axis=1))
    if (
        network.calibration is None
        or sizes.sum() * levels.nominal_volts < _MIN_SHUNT_SHARE * levels.rms_current.max()
    ):
        return point
    sigma = np.maximum(sizes, sizes.sum() / np.sqrt(network.buses))[:, None]
    return point.posterior.with_shunt_prior(0.0, sigma).with_free_shunts(network)


def at_anchor_temperature(measurements: Measurements, epoch: Epoch, network: Network, swing: float) -> Epoch:
    """Return the epoch as it would have been at the network's temperature.

    The epoch must obey the network apart from the temperature.
    """
    if not (samples := epoch.source.samples()):
        return epoch
    warmed = WarmedSamples.of(samples, measurements.by_sample(samples, epoch.blind), network)
    return replace(epoch, source=warmed.without(warmed.warming.resistance_changes(swing)))
