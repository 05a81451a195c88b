"""Fits a proposed circuit, in rounds.

Each round solves the circuit at the present parameters, takes out of each sample what is unknown in it,
learns the noise, and takes one Gauss-Newton step with the weights held. The fit solves for a slope of zero,
and does not descend on the weighted squares. The weights depend on the impedances, and a larger impedance
makes more of the unmetered loads' noise, so it would seem to explain more.

The mean voltages constrain the sensors' gains very tightly, and not linearly. So even a good step leaves the
means with a large misfit, which the next step removes. A step is therefore judged by the fast band alone.
"""

from dataclasses import replace

import numpy as np

from streamid.arrays import CPU, Device, Floats
from streamid.config.schema import Config
from streamid.estimation.fit.epoch import EpochFit, Noise
from streamid.estimation.fit.fitted import FittedCircuit
from streamid.estimation.fit.noise_learning import first_noise, learned_noise
from streamid.estimation.fit.normal import Derivatives
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.posterior import DataTerms, Posterior
from streamid.estimation.fit.records import Vetted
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
_LEARNING_ROUNDS = 5
"""The most rounds near the end in which the noise and the widths are learned again."""
_LAST_IMPROVEMENT, _SMALL_IMPROVEMENT = 0.3, 30
"""For each parameter: the fall in the cost under which a step is the last, and under which it hardly moves
the residuals."""
_EXACT_IMPROVEMENT, _MOST_EXACT = 1e-2, 1000
"""A small fit that starts near its end goes on until the cost falls by less than this, so that
its start leaves no trace."""
_NEAR_MISFIT, _STEPS_TO_NEAR = 1.5, 3
"""A fit is near its end once its misfit is this small, or after so many steps."""
_TURNED_BACK = -0.5
"""The cosine between two steps, under which the first has overshot."""
_WORSE, _MOST_RETREATS = 2.0, 4


class Fit:
    """A fit of one proposal, from its start to where it has got."""

    point: Floats
    """[parameters] Where the next round begins."""
    posterior: Posterior
    """Of the last round, with the records of values that the data bear out."""
    unaided: Posterior
    """Likewise, from the data alone."""
    improvement: float
    """The fall in the cost that the last step promised."""
    left_by_taps: float
    """The further fall in the cost from those coefficients of the taps that are set back to
    zero in each round."""
    _last_point: Floats
    _last_goal: Floats
    """Where the last step began, and where its whole length would have ended."""
    _steps: int
    """All that have led here, with those of the earlier fits of the same proposal."""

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
        self.sensors = anchor.sensor_noise()
        self.starts_near = is_summarised and metering.is_calibrated
        """Whether the proposer has fitted the same summary already, so that this fit starts near its end."""
        self.rounds, self.stop, self.misfit, self.improvement = 0, Stop.STEP_LIMIT, np.inf, np.inf
        self._is_near, self._learned = self.starts_near, 0
        self._begin(start if start and start.serves(proposal) else None)

    @property
    def is_sketch(self) -> bool:
        """Whether there are too few samples to test the circuit against."""
        return len(self.anchor.table) < self.proposal.provenance.samples_needed

    @property
    def start(self) -> FitStart:
        """What a later fit may start from."""
        misplacements = tuple(epoch.misplacement for epoch in self.epochs)
        steps = max(self._steps, _STEPS_TO_NEAR * self._is_near)
        return FitStart.of(self.parameters, self.point, misplacements, self.widths, self.noise, steps=steps)

    @property
    def has_slow_noise(self) -> bool:
        """Whether the slower changes of the residuals are larger than their fast ones allow."""
        return self.noise[Scale.SLOW].sensors is not self.noise[Scale.FAST].sensors

    @property
    def drifts(self) -> bool:
        """Whether something drifts. No two lines warm quite alike, so a temperature always leaves a drift."""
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
        """[channels] The class of each transformer, as stated or as learned. It is 0 for an ideal one."""
        parameters, classes = self.parameters, np.zeros(len(self.proposal.metering))
        ratios = self.widths.sigma(parameters)[parameters.of_gains][::2] / SIGMA_OF_CLASS[0, 0]
        classes[parameters.erring] = ratios
        return classes.round(6)

    def circuits(self, widening: float = 1.0) -> tuple[FittedCircuit, FittedCircuit]:
        """Return the circuit with the records of values that stand, and from the data alone.

        The data count as if their noise were that many times as large.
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
        """Take up to so many steps. With none, the values stay as they are, and only get their error bars."""
        has_noise, has_widths = False, False
        while True:
            has_noise, has_widths = (
                own or self._learned >= _LEARNING_ROUNDS for own in (has_noise, has_widths)
            )
            self._read(learns=not has_noise)
            if not has_noise:
                self._learn_noise()
            self._weigh()
            data, has_slow_noise = self._summed(), self._is_near
            self._is_near |= self.misfit < _NEAR_MISFIT and self._steps > 0
            self.unaided = Posterior(data, self.widths.sigma(self.parameters))
            if self._is_near and max_rounds and not has_widths:
                has_widths = self._learn_priors()
            self._solve()
            if not max_rounds:
                return self
            self._step()
            has_noise |= has_slow_noise and self.improvement < _SMALL_IMPROVEMENT * len(self.point)
            if self.improvement < self._last_improvement and has_noise and has_widths:
                self.stop = Stop.CONVERGED
                return self
            if self.rounds >= max_rounds or is_spent():
                return self

    def _step(self) -> None:
        end = goal = self.posterior.mean.copy()
        goal[self.parameters.for_one_step] = 0
        if self.rounds and self._is_near:
            end = _without_overshoot(
                self._last_point, self._last_goal, self.point, goal, self.posterior.sigma
            )
        self._last_point, self._last_goal, self.point = self.point, goal, end
        self.rounds = self.rounds + 1
        self._steps = self._steps + 1
        self._learned = self._learned + self._is_near
        self._is_near |= self._steps >= _STEPS_TO_NEAR

    @property
    def _last_improvement(self) -> float:
        count = len(self.point)
        return (
            _EXACT_IMPROVEMENT if self.starts_near and count <= _MOST_EXACT else _LAST_IMPROVEMENT * count + 1
        )

    def _begin(self, start: FitStart | None) -> None:
        proposal, metering = self.proposal, self.proposal.metering
        values = [part.element.values for part in proposal.parts]
        gains = (
            np.ones(len(metering), np.complex128)
            if metering.gains is None
            else metering.of_channels(metering.gains)
        )
        # A search that has fitted the only phase has left a better start than the last fit has.
        if start and not (self.starts_near and metering.factors.shape[1] == 1):
            values, gains = start.values_for(proposal), start.gains
        self.parameters = Parameters(proposal)
        self.point = self.parameters.point_of(values, gains)
        for epoch in self.epochs:
            epoch.move_to(self.parameters, self.point)
            epoch.read_plainly()
        is_alike = start is not None and start.has_layout_of(proposal)
        self.noise: Noise = (
            start.noise
            if start and is_alike and not self.starts_near
            else first_noise(self.anchor, self.sensors)
        )
        self.is_warm = start is not None and not self.starts_near
        self._steps = start.steps if start and is_alike else 0
        self._is_near |= self._steps >= _STEPS_TO_NEAR
        self._weigh()
        if start and is_alike:
            self._allow_misplacement(start.misplacements, start.rest)
        elif proposal.loads:
            self._allow_misplacement(
                tuple(epoch.possible_misplacement() for epoch in self.epochs), np.zeros(0)
            )
        self.widths = start.widths_for(self.parameters) if start else Widths.usual(self.parameters)
        self.vetted = Vetted.untested(self.parameters, self.config)

    def _allow_misplacement(self, misplacements: tuple[Misplacement | None, ...], rest: Floats) -> None:
        """Add their parameters. `rest` are the values of all parameters from the taps' on, if
        any are known."""
        if not (len(rest) or any(misplacements)):
            return
        self.parameters = Parameters(self.proposal, [len(own.signal) if own else 0 for own in misplacements])
        self.point = np.pad(self.point, (0, len(self.parameters) - len(self.point)))
        self.point[len(self.point) - len(rest) :] = rest
        for epoch, misplacement in zip(self.epochs, misplacements, strict=True):
            epoch.misplacement = misplacement
            epoch.move_to(self.parameters, self.point)

    def _read(self, *, learns: bool) -> None:
        """Read all epochs at the present point. If that fits far worse than the last, go only
        part of the way."""
        for retreats_left in reversed(range(_MOST_RETREATS)):
            for epoch in self.epochs:
                if self.rounds:
                    epoch.move_to(self.parameters, self.point)
                epoch.usual_squares = self.anchor.usual_squares
                swing = None if epoch is self.anchor and learns and self._is_near else self.anchor.swing
                epoch.read(finds_wild=learns and not self.is_sketch, swing=swing)
            if not (self.rounds and retreats_left) or self.anchor.misfit() < _WORSE * max(self.misfit, 1):
                return
            self.point = self._last_point + (self.point - self._last_point) / 3

    def _learn_noise(self) -> None:
        anchor, excitation = self.anchor, self.anchor.excitation(self.noise[Scale.FAST])
        self.noise = learned_noise(
            anchor, self.noise, self.sensors, excitation, is_first=not self._steps, is_near=self._is_near
        )

    def _learn_priors(self) -> bool:
        """Learn the widths, and vet the records. Return whether the widths are much as they were before."""
        widths = self.widths.learned(self.parameters, self.unaided)
        self.vetted = self.vetted.again(self.parameters, self.unaided, self.config)
        if widths.is_settled_after(self.widths, self.parameters):
            return True
        self.widths, self.unaided = widths, Posterior(self.unaided.data, widths.sigma(self.parameters))
        return False

    def _solve(self) -> None:
        terms = self.vetted.terms()
        self.posterior = replace(self.unaided, terms=terms) if terms else self.unaided
        self.improvement, self.left_by_taps = self.posterior.improvements(self.parameters.for_one_step)

    def _weigh(self) -> None:
        counts = {scale: band.freedom for scale, band in self.anchor.bands.items() if scale in TIME_SCALES}
        for epoch in self.epochs:
            epoch.weigh(self.noise, counts, with_mean=not self.config.estimator.centring)

    def _summed(self) -> DataTerms:
        """Return the slope and the information of all epochs. Where the misfit exceeds 1, they
        count that much less."""
        if self.rounds:
            del self.posterior, self.unaided  # each holds matrices as large as the one that is summed here
        self.excitation = [epoch.excitation(self.noise[Scale.FAST]) for epoch in self.epochs]
        self.rows = [epoch.weighted(own) for epoch, own in zip(self.epochs, self.excitation, strict=True)]
        self.derivatives = [
            Derivatives(epoch.predictor, self.parameters, epoch.number) for epoch in self.epochs
        ]
        self.misfit, slope, information = self.anchor.misfit(), np.zeros(len(self.point)), None
        for terms, bands in zip(self.derivatives, self.rows, strict=True):
            slope += sum(map(terms.slope, bands.values()))
            information = terms.information(bands.values(), information)
        self.dispersion = max(self.misfit, 1.0)
        assert information is not None
        information /= self.dispersion
        return DataTerms(self.point, slope / self.dispersion, information)


def _without_overshoot(
    last_point: Floats, last_goal: Floats, point: Floats, goal: Floats, sigma: Floats
) -> Floats:
    """Return where a step should end. If it turns back on the last one, that is between their two goals.

    The slopes leave out some effects of the taps, so a step may be twice too long in some direction. This is
    the secant method along that direction, with each parameter in units of its prior's `sigma`.
    """
    before, now = (last_goal - last_point) / sigma, (goal - point) / sigma
    if before @ now >= _TURNED_BACK * np.linalg.norm(before) * np.linalg.norm(now):
        return goal
    return np.asarray(goal + (last_goal - goal) * (now @ (now - before)) / np.sum((now - before) ** 2))
