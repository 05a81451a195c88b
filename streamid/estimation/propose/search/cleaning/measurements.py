"""Learns what an epoch's samples show of their sensors without a topology, and cleans the samples.

The search for a topology gets the positive sequence, cleaned of all that stands in the way of I = Y V.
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
from streamid.estimation.propose.search.cleaning.allowances import (
    with_channels_out,
    with_drift,
    with_free_clock_angles,
)
from streamid.estimation.propose.search.cleaning.noise import LearnedNoise, learn_noise
from streamid.estimation.propose.search.cleaning.observations import Levels, Observations
from streamid.estimation.propose.search.cleaning.phase_gains import PhaseGains
from streamid.estimation.propose.search.cleaning.regulators import has_taps
from streamid.estimation.propose.search.cleaning.response import MIN_DEGREES_OF_FREEDOM, Gains, Response
from streamid.estimation.propose.search.cleaning.unmetered import (
    buses_near_unmetered_load,
    has_unmetered_load,
    instrumented,
)
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.propose.search.nodal.prior import Prior
from streamid.metering.transformers import USUAL_CLASS
from streamid.window.summary import Summary, tabulate

_MIN_SOURCE_SHARE = 0.2
"""A bus counts as a further source if it feeds in more than this share of the largest active current."""
_SEQUENCE_LEAK_SHARE = 5e-3
"""The share of one sequence that transformers may put into another, once the phases are evened out."""


class Measurements:
    """One epoch's data, which give the observations of each sequence. A single phase counts as positive."""

    def __init__(
        self,
        source: Source,
        config: Config,
        device: Device = CPU,
        adjustments: Adjustments | None = None,
        *,
        is_without_temperature: bool = False,
    ) -> None:
        """`is_without_temperature` says that the lines' warming has been taken out of the samples."""
        self.device, self._is_without_temperature = device, is_without_temperature
        self.adjustments = adjustments or Adjustments.none(len(config.buses))
        self.source, self.summary = source, source.summary(device)
        self._wiring = sequences.wiring(self.summary) if config.feeder.phases == 3 else {}
        self.phase_gains: PhaseGains | None = None
        self.stated = self.channels = _stated_channels(config, self.adjustments)
        self._sequences = self._by_sequence(self.channels)

        stated = [config.bus_names.index(name) for name in dict.fromkeys(config.feeder.sources)]
        self.sources: Integers = np.array(stated) if stated else _guess_sources(self.levels)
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
        return self._sequences[POSITIVE].levels

    @property
    def labels(self) -> tuple[int, ...]:
        """The meters' phases, ordered so that each lags the one before, or () for a single phase."""
        return () if not self._wiring else (0, 2, 1) if self._wiring[POSITIVE] == NEGATIVE else (0, 1, 2)

    @property
    def other_sequences(self) -> list[int]:
        """The sequences other than the positive one in which the loads draw a current.

        Balanced loads draw neither of them, and three wires carry no zero sequence.
        """
        others = [sequence for sequence in self._sequences if sequence != POSITIVE]
        return [s for s in others if len(self._sequences[s].levels.loaded_buses(self.sources))]

    @property
    def drifts(self) -> bool:
        """Whether the data have slow errors that do not average out.

        No two lines warm quite alike, so taking out a temperature leaves a drift, whether that drift shows or
        not.
        """
        return self._is_without_temperature or bool(self.noise and len(self.noise.drift))

    @property
    def drift(self) -> Complexes:
        """[patterns, 2 buses] The channels' drift, each pattern at its root mean square over the samples."""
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
        """Return the observations of a sequence, with no allowance for drift, clocks or unmetered load."""
        observations = self._sequences[sequence]
        return observations.compressed() if self._wiring else observations

    def cleaned(self, sequence: int) -> Observations:
        """Return the observations of a sequence, with allowances for all that the search's model lacks."""
        if self.unmetered and (steps := self._steps(sequence)):
            return self._with_free_clock_angles(instrumented(steps, self.sources))
        observations = self._with_free_clock_angles(
            replace(self._decoupled(self._sequences, sequence), drifts=self.drifts)
        )
        return with_drift(observations, self.drift_in(None)) if sequence == POSITIVE else observations

    def alike(self, epoch: Epoch) -> Observations:
        """Return the observations of another epoch, however short, with the noise learned from this epoch."""
        observations = with_drift(
            self._with_free_clock_angles(self._with_white_noise(epoch)), self.drift_in(epoch)
        )
        return with_channels_out(observations, epoch.blind, self.levels)

    def drift_in(self, epoch: Epoch | None) -> Complexes:
        """Return [patterns, 2 buses] the drift of another epoch, or of this epoch if `epoch` is None.

        The patterns are scaled as in `LearnedNoise`.
        """
        noise = self._plain_noise if epoch else self.noise
        if not noise:
            return np.zeros((0, 2 * len(self.levels.varies)), dtype=np.complex128)
        if not (epoch and epoch.blind is None and (len(noise.drift) or self._is_without_temperature)):
            return noise.drift
        # A drift's patterns follow the flows, which a switch changes.
        steps = epoch.source.summary_of_steps(self.device)
        learned = steps and self._learn(self._with_white_noise(epoch), self._as_steps(steps))
        return np.concatenate([noise.drift, learned[1].drift]) if learned else noise.drift

    @property
    def keeps_samples_apart(self) -> bool:
        """Whether each sample can be weighted by its own noise covariance.

        That needs the single samples, and no correction that mixes them, such as one for unmetered load.
        """
        mixed = self.unmetered or self._coupled or len(self.drift) or self.adjustments.inexact.any()
        return not mixed and bool(self.source.samples(1))

    def sample_by_sample(self, sequence: int) -> Observations:
        """Return the observations of a sequence with a row for each sample, and that sample's noise."""
        samples = self.source.samples()
        assert samples
        if self._wiring:
            samples = sequences.component_of_samples(samples, self._wiring[sequence])
        return self._sequences[sequence].sample_by_sample(samples, self.channels)

    def by_sample(self, samples: Samples, blind: Flags | None = None) -> Observations:
        """Return the samples' positive sequence, with a row for each sample and no allowance for drift."""
        like = with_channels_out(self._with_free_clock_angles(self._sequences[POSITIVE]), blind, self.levels)
        samples = self.phase_gains.of_samples(samples) if self.phase_gains else samples
        samples = sequences.component_of_samples(samples, self._wiring[POSITIVE]) if self._wiring else samples
        return like.with_table(tabulate(samples, self.device), len(samples))

    def near_unmetered_load(self, fitted: Point) -> Integers:
        if not (self.unmetered and (steps := self._steps())):
            return np.arange(0)
        plain, steps = (rows.calibrated(fitted.network.calibration) for rows in (self.plain(POSITIVE), steps))
        return buses_near_unmetered_load(fitted, plain, steps, self.sources)

    def _even_out_phases(self) -> None:
        """Even out the gains of each bus's phases, and then test whether the sequences are coupled.

        Unequal gains couple the sequences, as lines that are not transposed do.
        """
        if not self._wiring:
            return
        if not self.adjustments.inexact.any():  # a winding mixes the phases, and a clock hides their gains
            self.phase_gains = PhaseGains.of(
                self.summary, self.stated.transformer_class, int(self.sources[0])
            )
        self._sequences = self._by_sequence(self.channels) if self.phase_gains else self._sequences
        self._coupled = sequences.is_coupled(
            self._sequences[POSITIVE], self._sequences.values(), self.sources
        )

    def _learn_noise(self) -> None:
        summary = self.summary_of_steps
        steps = (
            self._decoupled({s: self._as_steps(summary, s) for s in self._sequences}, POSITIVE)
            if summary
            else None
        )
        if learned := self._learn(self._decoupled(self._sequences, POSITIVE), steps):
            self.gains, self.noise = learned
            self.channels = replace(self.stated, learned=self.noise.factor)
            self._sequences = self._by_sequence(self.channels)

    def _decoupled(self, components: dict[int, Observations], sequence: int) -> Observations:
        target = components[sequence]
        if not (self._coupled or (self.phase_gains and sequence != POSITIVE)):
            return target.compressed() if self._wiring else target
        line, leak = (
            float(abs(Prior.vague(self.levels).typical_line)),
            _SEQUENCE_LEAK_SHARE * bool(self.phase_gains),
        )
        return sequences.decoupled(target, list(components.values()), self.sources, line, leak)

    def _with_free_clock_angles(self, observations: Observations) -> Observations:
        return with_free_clock_angles(observations, self.adjustments.own_clocks, self.levels.mean)

    def _with_white_noise(self, epoch: Epoch) -> Observations:
        learned = self._plain_noise.factor if self._plain_noise else 1.0
        channels = replace(self.stated, rating=self.levels.rating, learned=learned)
        observations = Observations.of(self._component(epoch.source.summary(self.device), POSITIVE), channels)
        return observations.compressed() if self._wiring else observations

    def _by_sequence(self, channels: Channels) -> dict[int, Observations]:
        aligned = {POSITIVE: Observations.of(self._component(self.summary, POSITIVE), channels)}
        # Ratings that are not stated cannot be guessed from the other sequences, which are small.
        rated = replace(channels, rating=aligned[POSITIVE].levels.rating)
        for sequence in sorted(self._wiring.keys() - {POSITIVE}):
            aligned[sequence] = Observations.of(self._component(self.summary, sequence), rated)
        return aligned

    def _response(self, rows: Observations) -> Response:
        return Response.of(rows.channels, rows.independent_rows, int(self.sources[0]))

    def _learn(self, rows: Observations, steps: Observations | None) -> tuple[Gains, LearnedNoise] | None:
        """Return the gains and the noise that a regression finds in the rows, or None if they are too few."""
        own_clocks = self.adjustments.own_clocks
        # Magnitudes alone have to give both parts of each coefficient.
        rows = replace(rows, independent_rows=rows.independent_rows - int(own_clocks.sum()))
        if rows.independent_rows < rows.buses + MIN_DEGREES_OF_FREEDOM:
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
            # A transformer's ratio moves with its load, which in magnitudes alone looks like its impedance.
            may_hide_drift=bool(own_clocks.any()) and not self.adjustments.is_one_level,
        )
        # A predicted angle has no noise of its own, but the angles between a meter's phases do.
        variance = expected[VOLTAGE, :, :, ::2].sum(axis=2)
        as_magnitude = noise.factor[VOLTAGE, :, MAGNITUDE] * variance[:, MAGNITUDE] / variance[:, ANGLE]
        noise.factor[VOLTAGE, own_clocks, ANGLE] = as_magnitude[own_clocks]
        return response.gains, noise

    @cached_property
    def _plain_noise(self) -> LearnedNoise | None:
        """The noise with the coupling of the sequences left in, for use in other epochs.

        In a short epoch the other sequences cannot be regressed out, so their coupling counts as noise.
        """
        learned = self._learn(self.plain(POSITIVE), self._steps()) if self._coupled else None
        return learned[1] if learned else self.noise

    def _steps(self, sequence: int = POSITIVE) -> Observations | None:
        return self._as_steps(self.summary_of_steps, sequence) if self.summary_of_steps else None

    def _as_steps(self, summary: Summary, sequence: int = POSITIVE) -> Observations:
        steps = self._component(summary, sequence)
        return self._sequences[sequence].with_table(steps.rows, steps.samples)

    def _component(self, summary: Summary, sequence: int) -> Summary:
        summary = self.phase_gains.of_summary(summary) if self.phase_gains else summary
        return sequences.component(summary, self._wiring[sequence]) if self._wiring else summary


def _stated_channels(config: Config, adjustments: Adjustments) -> Channels:
    """Return what the configuration states of the channels, changed to suit the adjusted samples."""
    channels = Channels.of(config)
    channels.rating[CURRENT] *= np.abs(adjustments.referral)
    channels.stated[:, adjustments.own_clocks, ANGLE] = False
    return channels


def _guess_sources(levels: Levels) -> Integers:
    """Return the bus with the most current, and then any other buses that feed in much active current."""
    active = levels.active_current
    # A feeder with one load has the same current at both ends.
    first = int(np.where(levels.rms_current >= 0.9 * levels.rms_current.max(), active, -np.inf).argmax())
    others = np.flatnonzero(active > _MIN_SOURCE_SHARE * np.abs(active).max())
    return np.array([first, *others[others != first]])
