"""What an epoch's samples show of their sensors with no topology, and their positive sequence.

The search for a topology gets that sequence cleaned of all that stands in the way of I = Y V.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from streamid.arrays import CPU, Complexes, Device, Flags, Integers
from streamid.averaging.samples import ANGLE, CURRENT, MAGNITUDE, VOLTAGE, Samples
from streamid.circuit.modes import NEGATIVE, POSITIVE
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.estimation.prepare.history import Adjustments, Epoch, Source
from streamid.estimation.prepare.rounding import rounded_parts
from streamid.estimation.propose.search.cleaning import sequences
from streamid.estimation.propose.search.cleaning.allowances import blinded, drifting, timeless
from streamid.estimation.propose.search.cleaning.noise import LearnedNoise, learn_noise
from streamid.estimation.propose.search.cleaning.observations import Levels, Observations
from streamid.estimation.propose.search.cleaning.phase_gains import PhaseGains
from streamid.estimation.propose.search.cleaning.regulators import has_taps
from streamid.estimation.propose.search.cleaning.response import LEAST_FREEDOM, Gains, Response
from streamid.estimation.propose.search.cleaning.unmetered import (
    buses_near_unmetered_load,
    has_unmetered_load,
    instrumented,
)
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.propose.search.nodal.prior import Prior
from streamid.metering.transformers import USUAL_CLASS
from streamid.window.summary import Summary, tabulate

_SECOND_SOURCE = 0.2
"""Of the first one's active current."""
_LEAK = 5e-3
"""The share of one sequence that transformers may put into another, once the phases are evened out."""


class Measurements:
    """Observations are asked for by sequence. One phase counts as the positive sequence."""

    def __init__(
        self,
        source: Source,
        config: Config,
        device: Device = CPU,
        adjustments: Adjustments | None = None,
        *,
        tempered: bool = False,
    ) -> None:
        """`tempered` says that a temperature has been taken out."""
        self.device, self._tempered = device, tempered
        self.adjustments = adjustments or Adjustments.none(len(config.buses))
        self.source, self.summary = source, source.summary(device)
        self._wired = sequences.wiring(self.summary) if config.feeder.phases == 3 else {}
        self.phase_gains: PhaseGains | None = None
        self.stated = self.channels = _stated(config, self.adjustments)
        self._aligned = self._align(self.channels)

        stated = [config.bus_names.index(name) for name in dict.fromkeys(config.feeder.sources)]
        self.sources: Integers = np.array(stated) if stated else _sources(self.levels)
        rounded = rounded_parts(source, int(self.sources[0]))
        self.rounded = [part for part in rounded if part != "angles" or not self.adjustments.own_clocks.any()]
        classes = np.nan_to_num(self.stated.transformer_class[CURRENT], nan=USUAL_CLASS)
        self.unmetered = has_unmetered_load(self.plain(POSITIVE), self._steps, self.sources, classes)
        self.unmetered = self.unmetered and not has_taps(self._response(self.plain(POSITIVE)))
        self._coupled = False
        self.gains: Gains | None = None
        self.noise: LearnedNoise | None = None
        if not self.unmetered:
            self._even_out_phases()
            self._learn_noise()

    @property
    def levels(self) -> Levels:
        return self._aligned[POSITIVE].levels

    @property
    def labels(self) -> tuple[int, ...]:
        """The meters' phases, in the order in which each lags the one before."""
        return () if not self._wired else (0, 2, 1) if self._wired[POSITIVE] == NEGATIVE else (0, 1, 2)

    @property
    def other_sequences(self) -> list[int]:
        """Those in which the loads draw a current. Balanced loads draw neither, and three wires no zero."""
        others = [sequence for sequence in self._aligned if sequence != POSITIVE]
        return [s for s in others if len(self._aligned[s].levels.loaded_buses(self.sources))]

    @property
    def drifts(self) -> bool:
        """No two lines warm quite alike, so a temperature leaves a drift, whether that shows or not."""
        # A ratio moves with a transformer's load, and in magnitudes alone that looks like its impedance.
        may_hide_drift = bool(self.adjustments.own_clocks.any()) and not self.adjustments.is_one_level
        return self._tempered or bool(self.noise and (len(self.noise.drift) or may_hide_drift))

    @property
    def drift(self) -> Complexes:
        """[patterns, 2 buses] Of the channels, each at its root mean square over the samples."""
        return np.asarray(self.drift_in(None) / np.sqrt(self.levels.frames / self.levels.samples))

    @property
    def tap_patterns(self) -> Complexes:
        """[patterns, buses] The drift of the voltages, per unit, as large as if one sample held all of it."""
        mean = self.levels.mean[VOLTAGE]
        return np.asarray(self.drift[:, : len(mean)] / mean * np.sqrt(self.levels.samples))

    @cached_property
    def summary_of_steps(self) -> Summary | None:
        return self.source.summary_of_steps(self.device)

    def plain(self, sequence: int) -> Observations:
        """As measured."""
        observations = self._aligned[sequence]
        return observations.compressed() if self._wired else observations

    def cleaned(self, sequence: int) -> Observations:
        if self.unmetered and (steps := self._steps(sequence)):
            return self._timeless(instrumented(steps, self.sources))
        observations = self._timeless(replace(self._decoupled(self._aligned, sequence), drifts=self.drifts))
        return drifting(observations, self.drift_in(None)) if sequence == POSITIVE else observations

    def alike(self, epoch: Epoch) -> Observations:
        """Of another epoch, however short, with the noise that has been learned from this one."""
        observations = drifting(self._timeless(self._white(epoch)), self.drift_in(epoch))
        return blinded(observations, epoch.blind, self.levels)

    def drift_in(self, epoch: Epoch | None) -> Complexes:
        """[patterns, 2 buses] As `LearnedNoise` has them: of this epoch, or of another."""
        noise = self._plain_noise if epoch else self.noise
        if not noise:
            return np.zeros((0, 2 * len(self.levels.varies)), dtype=np.complex128)
        if not (epoch and epoch.blind is None and (len(noise.drift) or self._tempered)):
            return noise.drift
        # A drift's patterns follow the flows, which a switch changes.
        steps = epoch.source.summary_of_steps(self.device)
        own = steps and self._learn(self._white(epoch), self._as_steps(steps))
        return np.concatenate([noise.drift, own[1].drift]) if own else noise.drift

    @property
    def keeps_samples_apart(self) -> bool:
        """Cleaning mixes the samples, and none then has a covariance of its own."""
        mixed = self.unmetered or self._coupled or len(self.drift) or self.adjustments.inexact.any()
        return not mixed and bool(self.source.samples(1))

    def sample_by_sample(self, sequence: int) -> Observations:
        samples = self.source.samples()
        assert samples
        if self._wired:
            samples = sequences.component_of_samples(samples, self._wired[sequence])
        return self._aligned[sequence].sample_by_sample(samples, self.channels)

    def by_sample(self, samples: Samples, blind: Flags | None = None) -> Observations:
        """A row for each, of the positive sequence, with the white noise alone."""
        like = blinded(self._timeless(self._aligned[POSITIVE]), blind, self.levels)
        samples = self.phase_gains.of_samples(samples) if self.phase_gains else samples
        samples = sequences.component_of_samples(samples, self._wired[POSITIVE]) if self._wired else samples
        return like.with_table(tabulate(samples, self.device), len(samples))

    def near_unmetered_load(self, fitted: Point) -> Integers:
        if not (self.unmetered and (steps := self._steps())):
            return np.arange(0)
        plain, steps = (rows.calibrated(fitted.network.calibration) for rows in (self.plain(POSITIVE), steps))
        return buses_near_unmetered_load(fitted, plain, steps, self.sources)

    def _even_out_phases(self) -> None:
        """Sensors' gains couple the sequences, as lines that are not transposed do."""
        if not self._wired:
            return
        if not self.adjustments.inexact.any():  # a winding mixes the phases, and a clock hides their gains
            self.phase_gains = PhaseGains.of(
                self.summary, self.stated.transformer_class, int(self.sources[0])
            )
        self._aligned = self._align(self.channels) if self.phase_gains else self._aligned
        self._coupled = sequences.is_coupled(self._aligned[POSITIVE], self._aligned.values(), self.sources)

    def _learn_noise(self) -> None:
        summary = self.summary_of_steps
        steps = (
            self._decoupled({s: self._as_steps(summary, s) for s in self._aligned}, POSITIVE)
            if summary
            else None
        )
        if learned := self._learn(self._decoupled(self._aligned, POSITIVE), steps):
            self.gains, self.noise = learned
            self.channels = replace(self.stated, learned=self.noise.factor)
            self._aligned = self._align(self.channels)

    def _decoupled(self, components: dict[int, Observations], sequence: int) -> Observations:
        own = components[sequence]
        if not (self._coupled or (self.phase_gains and sequence != POSITIVE)):
            return own.compressed() if self._wired else own
        line, leak = float(abs(Prior.vague(self.levels).typical_line)), _LEAK * bool(self.phase_gains)
        return sequences.decoupled(own, list(components.values()), self.sources, line, leak)

    def _timeless(self, observations: Observations) -> Observations:
        return timeless(observations, self.adjustments.own_clocks, self.levels.mean)

    def _white(self, epoch: Epoch) -> Observations:
        learned = self._plain_noise.factor if self._plain_noise else 1.0
        channels = replace(self.stated, rating=self.levels.rating, learned=learned)
        observations = Observations.of(self._component(epoch.source.summary(self.device), POSITIVE), channels)
        return observations.compressed() if self._wired else observations

    def _align(self, channels: Channels) -> dict[int, Observations]:
        aligned = {POSITIVE: Observations.of(self._component(self.summary, POSITIVE), channels)}
        # Ratings that are not stated cannot be guessed from the other sequences, which are small.
        rated = replace(channels, rating=aligned[POSITIVE].levels.rating)
        for sequence in sorted(self._wired.keys() - {POSITIVE}):
            aligned[sequence] = Observations.of(self._component(self.summary, sequence), rated)
        return aligned

    def _response(self, rows: Observations) -> Response:
        return Response.of(rows.channels, rows.independent_rows, int(self.sources[0]))

    def _learn(self, rows: Observations, steps: Observations | None) -> tuple[Gains, LearnedNoise] | None:
        own_clocks = self.adjustments.own_clocks
        # Magnitudes alone have to give both parts of each coefficient.
        rows = replace(rows, independent_rows=rows.independent_rows - int(own_clocks.sum()))
        if rows.independent_rows < rows.buses + LEAST_FREEDOM:
            return None
        response = self._response(rows)
        by_cause = self._component(self.summary, POSITIVE).covariance
        expected = self.stated.weights(self.levels.rating)[..., None] * by_cause
        moves = (steps.channels, steps.independent_rows) if steps else None
        noise = learn_noise(
            response,
            moves,
            expected.sum(axis=2),
            self.stated.stated,
            self.levels.mean,
            own_clocks,
            self.device,
        )
        # A predicted angle has no noise of its own, but the angles between a meter's phases do.
        variance = expected[VOLTAGE, :, :, ::2].sum(axis=2)
        as_magnitude = noise.factor[VOLTAGE, :, MAGNITUDE] * variance[:, MAGNITUDE] / variance[:, ANGLE]
        noise.factor[VOLTAGE, own_clocks, ANGLE] = as_magnitude[own_clocks]
        return response.gains, noise

    @cached_property
    def _plain_noise(self) -> LearnedNoise | None:
        """In a short epoch the other sequences cannot be regressed out, and their coupling is noise."""
        learned = self._learn(self.plain(POSITIVE), self._steps()) if self._coupled else None
        return learned[1] if learned else self.noise

    def _steps(self, sequence: int = POSITIVE) -> Observations | None:
        return self._as_steps(self.summary_of_steps, sequence) if self.summary_of_steps else None

    def _as_steps(self, summary: Summary, sequence: int = POSITIVE) -> Observations:
        steps = self._component(summary, sequence)
        return self._aligned[sequence].with_table(steps.rows, steps.samples)

    def _component(self, summary: Summary, sequence: int) -> Summary:
        summary = self.phase_gains.of_summary(summary) if self.phase_gains else summary
        return sequences.component(summary, self._wired[sequence]) if self._wired else summary


def _stated(config: Config, adjustments: Adjustments) -> Channels:
    """Of the samples as they have been adjusted."""
    channels = Channels.of(config)
    channels.rating[CURRENT] *= np.abs(adjustments.referral)
    channels.stated[:, adjustments.own_clocks, ANGLE] = False
    return channels


def _sources(levels: Levels) -> Integers:
    """The bus with the most current, and then any that feed in nearly as much."""
    active = levels.active_current
    # A feeder with one load has the same current at both ends.
    first = int(np.where(levels.rms_current >= 0.9 * levels.rms_current.max(), active, -np.inf).argmax())
    others = np.flatnonzero(active > _SECOND_SOURCE * np.abs(active).max())
    return np.array([first, *others[others != first]])
