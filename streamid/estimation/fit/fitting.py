"""Fits a proposed circuit, in rounds.

Each round solves the circuit at the present parameters, takes out of each sample what is unknown in it,
learns the noise, and takes one Gauss-Newton step with the weights held fixed. The fit solves for a slope of
zero, and does not minimise the weighted squares. The reason is that the weights depend on the impedances: a
larger impedance predicts more noise from the unmetered loads, and so would seem to explain more of the
residuals.

The mean voltages constrain the sensors' gains very tightly, and not linearly. So even a good step leaves the
means with a large misfit, which the next step removes. A step is therefore judged by the fast band alone.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from streamid.arrays import CPU, Device, Floats, to_host
from streamid.config.schema import Config
from streamid.estimation.fit.epoch import EpochFit
from streamid.estimation.fit.fitted import FittedCircuit
from streamid.estimation.fit.noise import Noise
from streamid.estimation.fit.noise_learning import first_noise, learned_noise
from streamid.estimation.fit.normal import Derivatives, WeightedRows
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.posterior import DataTerms, Posterior, improvement_from
from streamid.estimation.fit.records import VettedRecords
from streamid.estimation.fit.response import Misplacement
from streamid.estimation.fit.start import FitStart
from streamid.estimation.fit.unknowns.temperature import swing_of_a_day
from streamid.estimation.fit.widths import Widths
from streamid.estimation.prepare.bands import TIME_SCALES, Scale
from streamid.estimation.propose.proposal import Proposal
from streamid.estimation.solver.budget import is_spent
from streamid.estimation.solver.gauss_newton import Stop
from streamid.metering.transformers import SIGMA_OF_CLASS

MAX_ROUNDS = 16
"""The usual limit on the rounds of a fit. Each round takes one step."""
_MAX_LEARNING_ROUNDS = 5
"""Once the fit is near its end, the noise and the priors' widths are learned for at most so many rounds."""
_FINAL_IMPROVEMENT, _SMALL_IMPROVEMENT = 0.3, 30
"""Limits on the fall in the cost that a step promises, for each parameter.

Below the first limit, the step is the last. Below the second, the step hardly moves the residuals, so the
noise need not be learned again.
"""
_EXACT_IMPROVEMENT, _MAX_EXACT_PARAMETERS = 1e-2, 1000
"""A small fit that starts near its end goes on until the cost falls by less than `_EXACT_IMPROVEMENT`.

Its result then does not depend on its start. A fit is small if it has at most `_MAX_EXACT_PARAMETERS`.
"""
_NEAR_MISFIT, _STEPS_TO_NEAR = 1.5, 3
"""A fit is near its end once its misfit is this small, or after so many steps."""
_SAMPLES_AT_FIRST, _MAX_TEMPERED_STEPS = 2880, 6
"""With unmetered load, the first steps count a longer epoch as if it had only so many samples.

Far from its end, such a fit has a false slope in the parameters that the data hardly determine. That slope
grows with the samples, and would carry those parameters so far from their priors that they never return.
"""
_MAX_COUNTED_SAMPLES = 10080
"""With unmetered load, a longer epoch counts as only so many samples, to the end of the fit.

The model of those loads is approximate, so a small false slope remains. More samples do not average it away,
and must not narrow the error bars or outweigh the priors any further.
"""
_OVERSHOOT_COSINE = -0.5
"""If the cosine between two successive steps is below this, the first step has overshot."""
_RETREAT_MISFIT_RATIO, _MAX_STEP_TRIES = 2.0, 4
"""A step that raises the misfit `_RETREAT_MISFIT_RATIO` times is cut to a third of its length.

At most `_MAX_STEP_TRIES` lengths are tried for one step.
"""


class Fit:
    """The fit of one proposal. The constructor sets it up, and `run` takes the rounds."""

    point: Floats
    """[parameters] Where the next round begins."""
    posterior: Posterior
    """The posterior of the last round, with the records of values that the data bear out."""
    unaided: Posterior
    """The posterior of the last round, from the data alone."""
    improvement: float
    """The fall in the cost that the last step promised."""
    _last_point: Floats
    _last_goal: Floats
    """Where the last step began, and where it would have ended at its full length."""
    _steps: int
    """The number of steps so far, with those of earlier fits of the same proposal."""

    def __init__(
        self, proposal: Proposal, config: Config, device: Device = CPU, start: FitStart | None = None
    ):
        self.proposal, self.config, metering = proposal, config, proposal.metering
        has_unknowns = metering.own_clocks.any() or any(part.has_taps for part in proposal.parts)
        is_summarised = proposal.is_white and not (proposal.loads or has_unknowns)
        self.epochs = [
            EpochFit(proposal, k, device, is_summarised=is_summarised) for k in range(len(proposal.epochs))
        ]
        self.anchor = anchor = self.epochs[0]
        """The first and longest epoch, from which the noise is learned."""
        self.sensors = anchor.sensor_noise()
        self.starts_near = is_summarised and metering.is_calibrated
        """Whether the proposer has fitted the same summary already, so that this fit starts near its end."""
        self.rounds, self.stop, self.misfit, self.improvement = 0, Stop.STEP_LIMIT, np.inf, np.inf
        self._is_near, self._rounds_near = self.starts_near, 0
        self._begin(start if start and start.is_usable_for(proposal) else None)

    @property
    def is_sketch(self) -> bool:
        """Whether there are too few samples to test the circuit against."""
        return len(self.anchor.table) < self.proposal.provenance.samples_needed

    @property
    def is_exact(self) -> bool:
        """Whether the fit is so cheap that it goes on until its result no longer depends on its start."""
        return self.starts_near and len(self.point) <= _MAX_EXACT_PARAMETERS

    @property
    def start(self) -> FitStart:
        """The warm start that this fit leaves for a later fit."""
        misplacements = tuple(epoch.misplacement for epoch in self.epochs)
        steps = max(self._steps, _STEPS_TO_NEAR * self._is_near)
        return FitStart.of(self.parameters, self.point, misplacements, self.widths, self.noise, steps=steps)

    @property
    def has_slow_noise(self) -> bool:
        """Whether the slow band has its own sensor noise, and does not share that of the fast band.

        Without unmetered load, this means that the slower changes of the residuals are larger than the fast
        changes allow.
        """
        return self.noise[Scale.SLOW].sensors is not self.noise[Scale.FAST].sensors

    @property
    def drifts(self) -> bool:
        """Whether the residuals drift. Temperature always leaves a drift, since no two lines warm alike."""
        return bool(self.anchor.swing) or (self.has_slow_noise and not self.anchor.has_loads)

    @property
    def cost(self) -> float:
        """The weighted squares of all residuals and of the priors, after the last step."""
        xp, posterior = self.anchor.device.xp, self.posterior
        squares = sum(float(xp.sum(rows.whitened**2)) for bands in self.rows for rows in bands.values())
        return max(
            squares + posterior.prior_cost(posterior.data.point) - self.improvement * bool(self.rounds), 0.0
        )

    @property
    def classes(self) -> Floats:
        """[channels] The class of each instrument transformer, as stated or learned, or 0 if it is ideal."""
        parameters, classes = self.parameters, np.zeros(len(self.proposal.metering))
        ratios = self.widths.sigma(parameters)[parameters.of_gains][::2] / SIGMA_OF_CLASS[0, 0]
        classes[parameters.channels_with_gain] = ratios
        return classes.round(6)

    @property
    def is_last_step_small(self) -> bool:
        """Whether the last step moved the parameters by less than about one standard deviation each.

        Only then do the means' residuals say anything of the circuit, since they are far from linear in it.
        """
        return self.improvement < len(self.point)

    def left_by_taps(self, epoch: int, bands: Collection[WeightedRows]) -> float:
        """Return the part of these rows' weighted squares that stems from the taps' products lagging a round.

        It is what the multiples that are reset in each round could explain (see `unknowns/taps.py`).
        """
        if not len(multiples := self.parameters.reset_each_round):
            return 0.0
        terms = self.derivatives[epoch].among(multiples)
        slope = np.sum([terms.slope(rows) for rows in bands], axis=0)
        return improvement_from(slope, to_host(terms.information(bands)), self.posterior.sigma[multiples])

    def circuits(self, widening: float = 1.0) -> tuple[FittedCircuit, FittedCircuit]:
        """Return two fitted circuits: with the trusted records of values, and from the data alone.

        The data count as if the standard deviation of their noise were `widening` times as large.
        """
        aided, unaided, data = self.posterior, self.unaided, self.posterior.data
        if widening > 1:
            data = DataTerms(data.point, data.slope / widening**2, data.information / widening**2)
            unaided = Posterior(data, aided.sigma)
            aided = Posterior(data, aided.sigma, aided.terms) if aided.terms else unaided
        latest = max(self.epochs, key=lambda epoch: epoch.end)
        swing = swing_of_a_day(self.anchor.swing, self.anchor.end - self.anchor.start)

        def circuit(posterior: Posterior, prior: Floats) -> FittedCircuit:
            point = posterior.mean if self.rounds else self.point
            return FittedCircuit(self.parameters, point, posterior.root, prior, latest.last_taps(), swing)

        model = circuit(aided, aided.sigma_before)
        return model, model if aided is unaided else circuit(unaided, unaided.sigma)

    def run(self, max_rounds: int = MAX_ROUNDS) -> "Fit":
        """Take rounds until the fit converges, has taken `max_rounds`, or runs out of budget. Return the fit.

        With `max_rounds` of 0, the values stay as they are, and only get their error bars.
        """
        is_noise_settled, are_widths_settled = False, False
        while True:
            is_far = self.improvement > _SMALL_IMPROVEMENT * len(self.point)
            if not is_far or self._steps >= _MAX_TEMPERED_STEPS or self.rounds + 1 >= max_rounds:
                self._is_tempered = False
            is_noise_settled, are_widths_settled = (
                is_settled or self._rounds_near >= _MAX_LEARNING_ROUNDS
                for is_settled in (is_noise_settled, are_widths_settled)
            )
            self._update_epochs(learns=not is_noise_settled)
            if not is_noise_settled:
                self._learn_noise()
            self._update_weights()
            data, was_near = self._data_terms(), self._is_near
            self._is_near |= self.misfit < _NEAR_MISFIT and self._steps > 0
            self.unaided = Posterior(data, self.widths.sigma(self.parameters))
            if self._is_near and max_rounds and not are_widths_settled:
                are_widths_settled = self._learn_priors() and not self._is_tempered
            self._update_posterior()
            if not max_rounds:
                return self
            self._step()
            is_noise_settled |= was_near and self.improvement < _SMALL_IMPROVEMENT * len(self.point)
            if self.improvement < self._improvement_tolerance and is_noise_settled and are_widths_settled:
                self.stop = Stop.CONVERGED
                return self
            if self.rounds >= max_rounds or is_spent():
                return self

    def _step(self) -> None:
        """Move the point to the posterior's mean, or short of it if the last step has overshot."""
        end = goal = self.posterior.mean.copy()
        goal[self.parameters.reset_each_round] = 0
        if self.rounds and self._is_near:
            end = _without_overshoot(
                self._last_point, self._last_goal, self.point, goal, self.posterior.sigma
            )
        self._last_point, self._last_goal, self.point = self.point, goal, end
        self.rounds = self.rounds + 1
        self._steps = self._steps + 1
        self._rounds_near = self._rounds_near + (self._is_near and not self._is_tempered)
        self._is_near |= self._steps >= _STEPS_TO_NEAR

    @property
    def _improvement_tolerance(self) -> float:
        """The fall in the cost below which a step is the last."""
        return _EXACT_IMPROVEMENT if self.is_exact else _FINAL_IMPROVEMENT * len(self.point) + 1

    def _begin(self, start: FitStart | None) -> None:
        """Set the first point, noise and priors: from `start` where it applies, or from the proposal."""
        proposal, metering = self.proposal, self.proposal.metering
        values = [part.element.values for part in proposal.parts]
        gains = (
            np.ones(len(metering), np.complex128)
            if metering.gains is None
            else metering.of_channels(metering.gains)
        )
        # With one phase, a search that has just fitted these data gives a better start than the last fit.
        if start and not (self.starts_near and metering.factors.shape[1] == 1):
            values, gains = start.values_for(proposal), start.gains
        self.parameters = Parameters(proposal)
        self.point = self.parameters.point_of(values, gains)
        for epoch in self.epochs:
            epoch.move_to(self.parameters, self.point)
            epoch.split_calibrated()
        has_same_layout = start is not None and start.has_layout_of(proposal)
        self.noise: Noise = (
            start.noise
            if start and has_same_layout and not self.starts_near
            else first_noise(self.anchor, self.sensors)
        )
        self.is_warm = start is not None and not self.starts_near
        """Whether the fit began from an earlier fit, and no proposer has just fitted the same data."""
        self._steps = start.steps if start and has_same_layout else 0
        self._is_near |= self._steps >= _STEPS_TO_NEAR
        is_long = bool(proposal.loads) and len(self.anchor.table) > _SAMPLES_AT_FIRST
        self._is_tempered = is_long and not self._is_near
        self._update_weights()
        if start and has_same_layout:
            self._allow_misplacement(start.misplacements, start.tap_and_load_values)
        elif proposal.loads:
            self._allow_misplacement(
                tuple(epoch.possible_misplacement() for epoch in self.epochs), np.zeros(0)
            )
        self.widths = start.widths_for(self.parameters) if start else Widths.usual(self.parameters)
        self.vetted = VettedRecords.untested(self.parameters, self.config)

    def _allow_misplacement(
        self, misplacements: tuple[Misplacement | None, ...], tap_and_load_values: Floats
    ) -> None:
        """Add the parameters of each epoch's misplacement to the fit.

        `tap_and_load_values` are the starting values of the taps' and the misplacements' parameters. The
        array is empty if no such values are known.
        """
        if not (len(tap_and_load_values) or any(misplacements)):
            return
        self.parameters = Parameters(
            self.proposal, [len(ways.signal) if ways else 0 for ways in misplacements]
        )
        self.point = np.pad(self.point, (0, len(self.parameters) - len(self.point)))
        self.point[len(self.point) - len(tap_and_load_values) :] = tap_and_load_values
        for epoch, misplacement in zip(self.epochs, misplacements, strict=True):
            epoch.misplacement = misplacement
            epoch.move_to(self.parameters, self.point)

    def _update_epochs(self, *, learns: bool) -> None:
        """Solve each epoch at the present point, and split its samples into bands.

        If the point fits far worse than the last point did, the last step is shortened and tried again. With
        `learns`, the wild samples are sought, and near the end of the fit the temperature's swing is learned.
        """
        for retreats_left in reversed(range(_MAX_STEP_TRIES)):
            for epoch in self.epochs:
                if self.rounds:
                    epoch.move_to(self.parameters, self.point)
                epoch.median_squares = self.anchor.median_squares
                swing = None if epoch is self.anchor and learns and self._is_near else self.anchor.swing
                epoch.clean_and_split(finds_wild=learns and not self.is_sketch, swing=swing)
            if not (self.rounds and retreats_left) or self.anchor.misfit() < _RETREAT_MISFIT_RATIO * max(
                self.misfit, 1
            ):
                return
            self.point = self._last_point + (self.point - self._last_point) / 3

    def _learn_noise(self) -> None:
        anchor, excitation = self.anchor, self.anchor.excitation(self.noise[Scale.FAST])
        self.noise = learned_noise(
            anchor, self.noise, self.sensors, excitation, is_first=not self._steps, is_near=self._is_near
        )

    def _learn_priors(self) -> bool:
        """Learn the priors' widths, and test the records. Return whether the widths have settled."""
        widths = self.widths.learned(self.parameters, self.unaided)
        self.vetted = self.vetted.retested(self.parameters, self.unaided, self.config)
        if widths.is_settled_after(self.widths, self.parameters):
            return True
        self.widths, self.unaided = widths, Posterior(self.unaided.data, widths.sigma(self.parameters))
        return False

    def _update_posterior(self) -> None:
        """Add the trusted records to the posterior, and work out what the step to its mean promises."""
        terms = self.vetted.terms()
        self.posterior = replace(self.unaided, terms=terms) if terms else self.unaided
        self.improvement = self.posterior.improvement(apart_from=self.parameters.reset_each_round)

    def _update_weights(self) -> None:
        counts = {scale: band.freedom for scale, band in self.anchor.bands.items() if scale in TIME_SCALES}
        for epoch in self.epochs:
            epoch.update_weights(self.noise, counts, with_mean=not self.config.estimator.centring)

    def _data_terms(self) -> DataTerms:
        """Return the slope and the information of all epochs, divided by the misfit if that exceeds 1."""
        if self.rounds:
            del self.posterior, self.unaided  # each holds matrices as large as the one that is summed here
        self.excitation = [epoch.excitation(self.noise[Scale.FAST]) for epoch in self.epochs]
        self.rows = [
            epoch.weighted(excitation) for epoch, excitation in zip(self.epochs, self.excitation, strict=True)
        ]
        self.derivatives = [
            Derivatives.of(epoch.predictor, self.parameters, epoch.number) for epoch in self.epochs
        ]
        self.misfit, slope, information = self.anchor.misfit(), np.zeros(len(self.point)), None
        for derivatives, bands in zip(self.derivatives, self.rows, strict=True):
            slope += sum(map(derivatives.slope, bands.values()))
            information = derivatives.information(bands.values(), information)
        counted = _SAMPLES_AT_FIRST if self._is_tempered else _MAX_COUNTED_SAMPLES
        surplus = len(self.anchor.table) / counted if self.proposal.loads else 1.0
        self.dispersion = max(self.misfit, 1.0) * max(surplus, 1.0)
        """The divisor of the data's slope and information: the misfit, and any surplus of samples."""
        assert information is not None
        information /= self.dispersion
        return DataTerms(self.point, slope / self.dispersion, information)


def _without_overshoot(
    last_point: Floats, last_goal: Floats, point: Floats, goal: Floats, sigma: Floats
) -> Floats:
    """Return where a step should end: at `goal`, or between the two goals if it turns back on the last step.

    The slopes leave out some effects of the taps, so a step may be twice too long in some direction. The
    remedy is the secant method along that direction, with each parameter in units of its prior's `sigma`.
    """
    before, now = (last_goal - last_point) / sigma, (goal - point) / sigma
    if before @ now >= _OVERSHOOT_COSINE * np.linalg.norm(before) * np.linalg.norm(now):
        return goal
    return np.asarray(goal + (last_goal - goal) * (now @ (now - before)) / np.sum((now - before) ** 2))
