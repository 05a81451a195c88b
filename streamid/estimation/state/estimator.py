"""Turns samples into states with error bars, for one fitted model.

The error bars come from a simulation of all errors: those of the rows of `equations.py`, and those of the
sensors' gains as the fit has left them. The estimate is linear in these, so each draw takes one solve. A draw
has a part that is steady and a part that grows with the load, and each sample gets the second in its own
measure.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, Samples
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.fit.unknowns.clocks import aligned
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.prepare.tables import SampleTable
from streamid.estimation.propose.proposal import ProposedEpoch
from streamid.estimation.state.circuit import StateCircuit
from streamid.estimation.state.equations import StateEquations, Usual, no_load_state
from streamid.estimation.state.gaps import Gaps

_DRAWS = 200
"""The error bars are themselves uncertain by 5 % with so many."""
_PASSES = 3
"""Taps and clocks are not quite linear. Each pass leaves a few per cent of the error before it."""
_USUAL_SAMPLES, _MAX_USUAL_VALUES = 48, 2_000_000
"""The usual state is the mean of so many samples. They are spread over the last 1,440 samples, or over fewer
if those would hold more than so many values."""
_MIN_NOISE = np.array([1e-5, 1e-4])
"""The least share by which a calibrated voltage and current are taken to err in one sample."""
_LOAD_SCATTER_LIMITS = 0.4, 3.0
"""The range of the factor that is learned on `LOAD_SIGMA`."""
_NO_ROWS = np.arange(0)
_MIN_LOAD_SHARE = 0.2
"""However light the load, its errors are taken to be this share of the usual ones at least."""


class States(NamedTuple):
    """The nodes' voltages and then the conductors' currents of some samples, numbered as in the tableau."""

    phasors: Complexes
    """[samples, any] Volts and amperes. The angle of the source's voltage is its nominal angle."""
    sigma: Floats
    """[samples, any] The standard deviation of each magnitude."""


@dataclass(frozen=True, eq=False)
class StateModel:
    """All that a fit leaves for the estimation of states. It holds none of the fit's large matrices."""

    circuit: StateCircuit
    gains: Complexes
    """[channels] Each channel's reading divided by the true value."""
    gain_errors: Complexes
    """[draws, channels] Errors in the logarithms of those gains, drawn from the fit's posterior."""
    noise: Floats
    """[channels] The standard deviation of one sample along the phasor, and across it."""
    usual_samples: Samples
    """A few samples from the fit's longest epoch."""
    epochs: tuple[ProposedEpoch, ...]
    service: Floats
    """The weights of the fitted parts in the present state of the grid."""

    @classmethod
    def of(cls, evidence: Evidence, earlier: "StateModel | None" = None) -> "StateModel | None":
        """Return None if the circuit has not been fitted, or if its samples are no longer at hand.

        An `earlier` model with the same covariance lends its draws of the gains' errors.
        """
        fit, model, proposal = evidence.fit, evidence.model, evidence.proposal
        most = int(np.clip(_MAX_USUAL_VALUES // len(proposal.metering), _USUAL_SAMPLES, 1440))
        samples = next(filter(None, (epoch.source.samples(most) for epoch in proposal.epochs)), None)
        if fit.is_sketch or not samples:
            return None
        if earlier:
            gain_errors = earlier.gain_errors
        else:
            draws = model.root @ np.random.default_rng(0).standard_normal((model.root.shape[1], _DRAWS))
            gain_errors = (model.parameters.gain_basis @ draws).T
        variances = np.maximum(*(fit.noise[scale].sensors.max(axis=1) for scale in (Scale.FAST, Scale.SLOW)))
        floor = _MIN_NOISE[proposal.metering.kind] * fit.anchor.rms
        return cls(
            StateCircuit.of(evidence),
            model.gains,
            gain_errors,
            np.hypot(np.sqrt(variances / fit.anchor.frames), floor),
            samples[np.unique(np.linspace(0, len(samples) - 1, _USUAL_SAMPLES).astype(np.int64))],
            proposal.epochs,
            proposal.service,
        )


class StateEstimator:
    """Estimates states for one state of the switches, whichever meters are missing."""

    def __init__(self, model: StateModel, service: Floats) -> None:
        """`service` holds the weights of the fitted circuit's parts."""
        self._model, proposal = model, model.circuit.proposal
        self._metering = metering = proposal.metering
        self.tableau = tableau = Tableau(
            proposal, model.circuit.service(service), np.ones(len(metering), np.bool_)
        )
        self._channels, self._count = np.flatnonzero(tableau.is_used), int(tableau.conductors[-1])
        self._mean = np.zeros(len(metering), dtype=np.complex128)
        no_load = no_load_state(tableau)
        self._nominal = no_load[tableau.node_of_channel] * tableau.is_used
        values, is_missing = self._values(model.usual_samples, model.epochs[0].blind)
        self._mean = np.sum(values * ~is_missing, axis=0) / np.maximum(np.sum(~is_missing, axis=0), 1)
        self._mean = np.where(is_missing.all(axis=0), self._nominal * (metering.kind != CURRENT), self._mean)
        self._equations = StateEquations(model.circuit, tableau, self._mean, model.noise, None)
        for _ in range(2):
            phasors = self._solved(values, is_missing)[0]
            rms = np.sqrt(np.mean(np.abs(phasors) ** 2, axis=0))
            usual = Usual(phasors[:, :-1].mean(axis=0), rms[:-1], max(float(rms[-1]), 0.05))
            self._equations = StateEquations(model.circuit, tableau, self._mean, model.noise, usual)
        self._usual_values = values, is_missing
        self._usual_load = float(np.sqrt(np.mean(self._load_of(values, is_missing) ** 2)))

    def states(self, samples: Samples, blind: Flags | None = None) -> States:
        """Return the states of these samples. `blind` [2, PMUs] marks the sensors that are out of service."""
        values, is_missing = self._values(samples, blind)
        phasors, _, by_gaps = self._solved(values, is_missing)
        share = np.maximum(self._load_of(values, is_missing) / (self._usual_load + 1e-30), _MIN_LOAD_SHARE)
        variance = share[:, None] ** np.arange(3) @ self._moments + by_gaps
        source = self.tableau.source_nodes[0]
        turn = np.exp(1j * np.angle(self._equations.no_load[source] * phasors[:, [source]].conj()))
        is_live = self._equations.usual.rms[: self._count] > 1e-6
        return States(phasors[:, : self._count] * turn * is_live, np.sqrt(variance.clip(0)) * is_live)

    def _values(self, samples: Samples, blind: Flags | None) -> tuple[Complexes, Flags]:
        """Return [samples, channels] the calibrated values at their nominal angles, and the missing ones."""
        metering = self._metering
        is_missing = ((samples.count == 0) | samples.dead)[:, metering.pmu]
        if blind is not None:
            is_missing = is_missing | blind[metering.kind, metering.pmu]
        values = SampleTable.values_of(samples, metering) / self._model.gains * ~is_missing
        values = aligned(values, metering, self._nominal)
        return np.where(
            is_missing, self._mean, values
        ) * self.tableau.is_used, is_missing & self.tableau.is_used

    def _load_of(self, values: Complexes, is_missing: Flags) -> Floats:
        """Return [samples] the sum of the volt-amperes that the meters read."""
        return np.asarray(
            np.abs(np.where(is_missing, self._mean, values)) @ np.abs(self._nominal * self._metering.kind)
        )

    def _solved(
        self, values: Complexes, is_missing: Flags, residual_rows: Integers = _NO_ROWS
    ) -> tuple[Complexes, Floats, Floats]:
        """Return [samples, any] the states, the weighted residuals of some rows, and the gaps' variances."""
        equations, gaps = self._equations, Gaps(self._equations, is_missing, self._mean, self._radial)
        of_taps = np.unique(equations.tap_places.indices)
        rows, wanted = (
            np.r_[self.tableau.row_of_channel[self._channels], of_taps],
            np.r_[gaps.rows, residual_rows],
        )
        by_taps = np.zeros((len(values), len(of_taps)), dtype=np.complex128)
        for _ in range(_PASSES if len(of_taps) or len(equations.clocks) else 1):
            forcing = np.hstack([values[:, self._channels], by_taps])
            residuals, solved = gaps.filled(*equations.solve_many(forcing, rows, wanted), wanted)
            taps, angles = equations.taps_and_angles(solved)
            values = values * np.exp(1j * (angles @ equations.clocks)) if len(equations.clocks) else values
            # A tap acts on the sample's own voltage and current, and its column has only the usual ones.
            beyond_usual = equations.tap_signals_of(solved) - equations.tap_signals @ equations.usual.state
            by_taps = -(np.repeat(taps, 2, axis=1) * beyond_usual) @ equations.tap_places[:, of_taps]
        return equations.phasors(solved), residuals[len(gaps.rows) :].T, gaps.variances

    def _radial(self, solved: Floats) -> Floats:
        """Return [any, voltages and currents] what these changes of the real states do to the magnitudes."""
        usual = self._equations.usual.state[: self._count]
        return np.asarray(
            (self._equations.phasors(solved)[:, : self._count] * np.exp(-1j * np.angle(usual))).real
        )

    @cached_property
    def _moments(self) -> Floats:
        """[3, voltages and currents] Each magnitude's variance, as a polynomial in the share of the load."""
        equations, rng = self._equations, np.random.default_rng(1)
        draws = equations.sigma[:, None] * rng.standard_normal((len(equations.sigma), _DRAWS))
        by_gains = (self._model.gain_errors * self._mean)[:, self._channels]
        rows, is_current = (
            self.tableau.row_of_channel[self._channels],
            self._metering.kind[self._channels] == CURRENT,
        )
        steady, by_load = (
            self._radial(equations.solve(draws * flags[:, None] + equations.sides(by_gains * kind, rows))[1])
            for flags, kind in (
                (equations.causes.steady, ~is_current),
                (equations.causes.by_load, is_current),
            )
        )
        if (of_loads := equations.causes.of_loads).any():
            expected, solved = equations.solve(draws * of_loads[:, None])
            by_load += self._load_scatter(expected.T) * self._radial(solved)
        return np.asarray(np.mean([steady**2, 2 * steady * by_load, by_load**2], axis=1))

    def _load_scatter(self, expected: Floats) -> float:
        """Return how many times as widely as assumed the unmetered loads scatter, by what the meters read.

        `expected` [draws, real rows] are the weighted residuals of loads that scatter as assumed.
        """
        rows = np.flatnonzero(self._equations.causes.of_loads)
        found, assumed = (
            np.mean(np.sum((residuals * self._equations.sigma[rows]) ** 2, axis=1))
            for residuals in (self._solved(*self._usual_values, rows)[1], expected[:, rows])
        )
        # With few zones between meters, the assumption keeps some weight.
        return float(np.clip(np.sqrt((found + 2) / (assumed + 2)), *_LOAD_SCATTER_LIMITS))
