"""Holds samples against a fitted circuit, in any state of the grid that it knows.

A circuit that was fitted to a few hours errs on other loads, but its errors change slowly. So a sample is
judged by how far its residuals lie from those of the last one that fitted.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import VOLTAGE, Samples
from streamid.estimation.fitting.equivalent import Model
from streamid.estimation.fitting.whole import Sight
from streamid.estimation.history import Switches
from streamid.estimation.metering.nodes import Nodes
from streamid.estimation.search.by_phase.feeder import FittedFeeder
from streamid.estimation.search.by_phase.ratios import changes_level, turns
from streamid.estimation.search.by_phase.regulators import LEAST_STEP
from streamid.estimation.solver.algebra import as_complex, real_form

LIMIT, PLAIN = 50.0, 2000.0
"""On a variance, over the usual one: of a sample that fits, and of one that no rough fit can account for."""
_DEAD = 0.3
"""Of the usual voltage. The live phases beside a dead line induce some."""


class Suspect(NamedTuple):
    """The sensors of one bus, as the cause of some residuals."""

    bus: int
    channels: Flags
    """[2, buses]"""
    errors: Complexes
    """[samples, 2, phases] By which they would read too much."""
    left: float
    """The largest variance that this leaves in a sample."""


class CircuitReference:
    def __init__(self, feeder: FittedFeeder) -> None:
        self.layout, self.belief, self.warm_start = feeder.layout, feeder.fit.belief, feeder.warm_start
        self.samples, self.volts = len(feeder.nodes), feeder.nodes.volts
        fitted = feeder.fit.fitted
        model = Model(fitted, self.layout.service(self.layout.anchor))
        self.doubts = [
            float(model.sigma(k)[: len(own.modes)].max()) * (model.as_seen(k).kind != "switch")
            for k, own in fitted.circuit.branches.items()
        ]
        """[links] The sigma in ohms of what is least known of each. A switch has none to know."""
        self._sight = lru_cache(maxsize=4)(self._new_sight)

    def knows(self, state: Switches) -> bool:
        return state.issubset(self.layout.variants)

    def residuals(self, samples: Samples, state: Switches, blind: Flags) -> Floats:
        """[samples, any] Of unit variance, if the circuit is right."""
        return self._sight(state, blind.tobytes()).residuals(samples)

    def limits(self, samples: Samples) -> Floats:
        """[samples − 1] On each step. A tap that moves may show what the fit has had no chance to learn."""
        nodes, moved = (
            Nodes(samples, [bus.phases for bus in self.belief.proposal.buses]),
            np.zeros(len(samples) - 1),
        )
        for link in (link for link in self.layout.links if link.winding):
            steps = np.diff(np.log(np.abs(turns(nodes, link)) + 1e-9), axis=0)
            moved = np.maximum(
                moved, np.abs(steps).max(axis=1) * (not changes_level(nodes, link) or link.has_taps)
            )
        return np.where(moved > LEAST_STEP, PLAIN, LIMIT)

    def dead(self, samples: Samples) -> Flags:
        """[samples, buses]"""
        volts = np.abs(samples.phasor[:, VOLTAGE::2]).max(axis=1)
        return np.asarray((volts < _DEAD * self.volts) & (samples.count > 0))

    def suspect(self, residuals: Floats, state: Switches, blind: Flags, kinds: list[int]) -> Suspect:
        """The bus whose voltages, currents or both would explain most of these."""
        sight, metering = self._sight(state, blind.tobytes()), self.belief.metering
        ways, found = real_form(sight.solved.relations) @ sight.weighting.whitener, []
        for bus in range(metering.meters):
            places = metering.places[kinds, :, bus]
            own = ways[np.r_[places[places >= 0], metering.channels.size + places[places >= 0]]]
            sizes = np.linalg.lstsq(own.T, residuals.T)[0].T
            errors, channels = np.zeros((len(sizes), 2, 3), np.complex128), np.zeros_like(blind)
            channels[kinds, bus] = True
            errors[:, channels[:, [bus]] & metering.present[:, bus]] = as_complex(sizes)
            left = float(variance(residuals - sizes @ own).max())
            found.append(Suspect(bus, channels, errors / metering.scale[..., bus], left))
        return min(found, key=lambda own: own.left)

    def _new_sight(self, state: Switches, blind: bytes) -> Sight:
        out = self.layout.unheard(state, np.frombuffer(blind, dtype=np.bool_).reshape(2, -1))
        return Sight(self.belief, self.layout.service(state, to_fit=True), out if out.any() else None)


def variance(residuals: Floats) -> Floats:
    """[samples]"""
    return np.asarray(np.mean(residuals**2, axis=-1))


def apart(residuals: Floats, others: Floats) -> Floats:
    """[samples] The variance of each, counted from the other's or from zero, whichever is nearer."""
    return np.minimum(variance(residuals - others) / 2, variance(residuals))
