"""Gives the residuals of samples against a fitted circuit, in any state of the grid that it knows.

A circuit that was fitted to a few hours errs on other loads, but its errors change slowly. So a sample is
judged by how far its residuals lie from those of the last one that fitted.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import VOLTAGE, Samples
from streamid.estimation.check.regulators import WORST_CLASS
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.fit.residual_model import Calibration, ResidualModel
from streamid.estimation.fit.start import FitStart
from streamid.estimation.prepare.history import History, Switches
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.parts import Group
from streamid.estimation.propose.peeling.layout import Layout
from streamid.estimation.propose.peeling.ratios import changes_level, turns
from streamid.estimation.propose.peeling.regulators import MIN_TAP_STEP_PU
from streamid.estimation.solver.algebra import as_complex
from streamid.estimation.solver.gauss_newton import Stop

LIMIT, PLAIN = 50.0, 2000.0
"""On a variance, over the usual one: of a sample that fits, and of one that no rough fit can account for."""
_MOST_MISFIT = 1.5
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


class CircuitModel:
    def __init__(self, layout: Layout, fit: Fit) -> None:
        self.layout, self.calibration, model = layout, Calibration.of(fit), fit.circuits()[1]
        self.circuit = fit.proposal.circuit.with_values(self.calibration.values)
        self.samples, self.volts = len(fit.anchor.table), np.array([bus.volts for bus in self.circuit.buses])
        self.is_rough = fit.stop is not Stop.CONVERGED
        self.doubts = [
            float(model.sigma(k)[: len(own.modes)].max()) * (model.identified_branch(k).kind != "switch")
            for k, own in self.circuit.branches.items()
        ]
        """[links] The sigma in ohms of what is least known of each. A switch has none to know."""
        self.is_sound = (
            fit.misfit < _MOST_MISFIT and fit.widths.spreads.get(Group.VOLTAGE_CLASS, 0) < WORST_CLASS
        )
        """Whether the fit has ended at values that a feeder and its sensors can have."""
        self._start, self._model = fit.start, lru_cache(maxsize=4)(self._new_model)

    def start_for(self, history: History) -> FitStart | None:
        """The other shunts count from the switched ones of the anchor, so it serves no anchor
        that differs in those."""
        is_alike = switched_shunts(history) == self.layout.anchor.intersection(self.layout.steps)
        return self._start if self.is_sound and is_alike else None

    def model(self, state: Switches, blind: Flags) -> ResidualModel:
        return self._model(state, blind.tobytes())

    def knows(self, state: Switches) -> bool:
        return state.issubset(self.layout.variants)

    def residuals(self, samples: Samples, state: Switches, blind: Flags) -> Floats:
        """[samples, any] Of unit variance, if the circuit is right."""
        return self.model(state, blind).residuals(samples)

    def limits(self, samples: Samples) -> Floats:
        """[samples − 1] On each step. A tap that moves may show what the fit has had no chance to learn."""
        nodes = Nodes(samples, [bus.phases for bus in self.circuit.buses])
        moved = np.zeros(len(samples) - 1)
        for link in (link for link in self.layout.links if link.winding):
            steps = np.diff(np.log(np.abs(turns(nodes, link)) + 1e-9), axis=0)
            moved = np.maximum(
                moved, np.abs(steps).max(axis=1) * (not changes_level(nodes, link) or link.has_taps)
            )
        return np.where(moved > MIN_TAP_STEP_PU, PLAIN, LIMIT)

    def dead(self, samples: Samples) -> Flags:
        """[samples, buses]"""
        volts = np.abs(samples.phasor[:, VOLTAGE::2]).max(axis=1)
        return np.asarray((volts < _DEAD * self.volts) & (samples.count > 0))

    def suspect(self, residuals: Floats, state: Switches, blind: Flags, kinds: list[int]) -> Suspect:
        """The bus whose voltages, currents or both would explain most of these."""
        model, found = self.model(state, blind), []
        for bus in range(len(self.volts)):
            kind, phase, effects = model.effects(bus, kinds)
            sizes = np.linalg.lstsq(effects.T, residuals.T)[0].T
            errors, channels = np.zeros((len(sizes), 2, 3), np.complex128), np.zeros_like(blind)
            channels[kinds, bus], errors[:, kind, phase] = True, as_complex(sizes)
            found.append(Suspect(bus, channels, errors, float(variance(residuals - sizes @ effects).max())))
        return min(found, key=lambda own: own.left)

    def _new_model(self, state: Switches, blind: bytes) -> ResidualModel:
        return ResidualModel(
            self.calibration, self.layout.service(state), np.frombuffer(blind, dtype=np.bool_).reshape(2, -1)
        )


def switched_shunts(history: History) -> Switches:
    """Return those that are in service in the history's anchor."""
    return frozenset(own for own in history.anchor.switches if not own.link)


def variance(residuals: Floats) -> Floats:
    """[samples]"""
    return np.asarray(np.mean(residuals**2, axis=-1))


def apart(residuals: Floats, others: Floats) -> Floats:
    """[samples] The variance of each, counted from the other's or from zero, whichever is nearer."""
    return np.minimum(variance(residuals - others) / 2, variance(residuals))
