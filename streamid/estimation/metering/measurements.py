"""Turns an epoch's samples into observations that obey I = Y V, whatever stands in the way.

What stands in the way is found from the data, by tests that need no topology.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from streamid.arrays import CPU, Complexes, Device, Flags, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.estimation.history import Epoch, Source
from streamid.estimation.metering import sequences
from streamid.estimation.metering.gains import USUAL_CLASS
from streamid.estimation.metering.noise import LearnedNoise, learn_noise
from streamid.estimation.metering.observations import Levels, Observations
from streamid.estimation.metering.phase_gains import PhaseGains
from streamid.estimation.metering.regulators import has_taps
from streamid.estimation.metering.response import LEAST_FREEDOM, Gains, Response
from streamid.estimation.metering.rounding import rounded_parts
from streamid.estimation.metering.sequences import NEGATIVE, POSITIVE
from streamid.estimation.metering.unmetered import buses_near_unmetered_load, has_unmetered_load, instrumented
from streamid.estimation.nodal.posterior import Point
from streamid.estimation.nodal.prior import Prior
from streamid.window.summary import Summary, tabulate

_SECOND_SOURCE = 0.2
"""Of the first one's active current."""
_LOOKS = 10
"""A drift counts as if an epoch had seen it only this many times, independently."""
_LEAK = 5e-3
"""The share of one sequence that transformers may put into another, once the phases are evened out."""
_BLIND = np.array([[10.0], [1e4]])
"""The noise of a channel that is out: over the largest voltage, and over the largest current."""


class Measurements:
    """Observations are asked for by sequence. One phase counts as the positive sequence."""

    def __init__(
        self,
        source: Source,
        config: Config,
        device: Device = CPU,
        *,
        untransposed: bool = False,
        tempered: bool = False,
    ) -> None:
        """`untransposed` says that the lines are, and `tempered` that a temperature has been taken out."""
        self.device, self._tempered = device, tempered
        self._source, self.summary = source, source.summary(device)
        self._wired = sequences.wiring(self.summary) if config.feeder.phases == 3 else {}
        self.phase_gains: PhaseGains | None = None
        self.stated = self.channels = Channels.of(config)
        self._aligned = self._align(self.channels)

        stated = [config.bus_names.index(name) for name in dict.fromkeys(config.feeder.sources)]
        self.sources: Integers = np.array(stated) if stated else _sources(self.levels)
        self.rounded = rounded_parts(source, int(self.sources[0]))
        classes = np.nan_to_num(self.stated.transformer_class[CURRENT], nan=USUAL_CLASS)
        self.unmetered = has_unmetered_load(self.plain(POSITIVE), self._steps, self.sources, classes)
        self.unmetered = self.unmetered and not has_taps(self._response(self.plain(POSITIVE)))
        self.coupled = self.untransposed = False
        if self._wired:
            self._test_coupling(untransposed)

        self.gains: Gains | None = None
        self.noise: LearnedNoise | None = None
        if not self.unmetered and (
            learned := self._learn(self.cleaned(POSITIVE), None if self.untransposed else self._steps())
        ):
            self.gains, self.noise = learned
            self.channels = replace(self.stated, learned=self.noise.factor)
            self._aligned = self._align(self.channels)

    @property
    def levels(self) -> Levels:
        return self._aligned[POSITIVE].levels

    @property
    def other_sequences(self) -> list[int]:
        """Those in which the loads draw a current. Balanced loads draw neither, and three wires no zero."""
        others = [sequence for sequence in self._aligned if sequence != POSITIVE]
        return [s for s in others if len(self._aligned[s].levels.loaded_buses(self.sources))]

    @property
    def drifts(self) -> bool:
        """No two lines warm quite alike, so a temperature leaves a drift, whether that shows or not."""
        return self._tempered or bool(self.noise and len(self.noise.drift))

    @property
    def drift(self) -> Complexes:
        """[patterns, 2 buses] Of the channels, each at its root mean square over the samples."""
        if self.noise is None:
            return np.zeros((0, 2 * len(self.levels.varies)), dtype=np.complex128)
        return np.asarray(self.noise.drift / np.sqrt(self.levels.frames / self.levels.samples))

    @property
    def tap_patterns(self) -> Complexes:
        """[patterns, buses] The drift of the voltages, per unit, as large as if one sample held all of it."""
        mean = self.levels.mean[VOLTAGE]
        return np.asarray(self.drift[:, : len(mean)] / mean * np.sqrt(self.levels.samples))

    def plain(self, sequence: int) -> Observations:
        """As measured."""
        observations = self._aligned[sequence]
        return observations.compressed() if self._wired else observations

    def cleaned(self, sequence: int) -> Observations:
        if self.unmetered and (steps := self._steps(sequence)):
            return instrumented(steps, self.sources)
        observations = self.plain(sequence)
        if self.untransposed or (self.coupled and sequence != POSITIVE):
            line, components = float(abs(Prior.vague(self.levels).typical_line)), list(self._aligned.values())
            observations = sequences.decoupled(
                self._aligned[sequence], components, self.sources, line, _LEAK * bool(self.phase_gains)
            )
        observations = replace(observations, drifts=self.drifts)
        return _drifting(observations, self.noise if sequence == POSITIVE else None)

    def alike(self, epoch: Epoch, sequence: int = POSITIVE) -> Observations:
        """Of another epoch, however short, with the noise that has been learned from this one."""
        noise = self._plain_noise if sequence == POSITIVE else None
        channels = replace(
            self.stated, rating=self.levels.rating, learned=noise.factor if noise else self.channels.learned
        )
        observations = Observations.of(self._component(epoch.source.summary(self.device), sequence), channels)
        observations = observations.compressed() if self._wired else observations
        if noise and (len(noise.drift) or self._tempered) and epoch.blind is None:
            # A drift's patterns follow the flows, which a switch changes.
            steps = epoch.source.summary_of_steps(self.device)
            own = steps and self._learn(observations, self._as_steps(steps))
            noise = replace(noise, drift=np.concatenate([noise.drift, own[1].drift])) if own else noise
        return self._blinded(_drifting(observations, noise), epoch.blind)

    def _blinded(self, observations: Observations, blind: Flags | None) -> Observations:
        if blind is None:
            return observations
        sizes = _BLIND * np.array([[self.levels.rms_voltage.max()], [self.levels.rms_current.max()]])
        out = np.diag((sizes * blind).ravel())[blind.ravel()]
        return replace(observations, noise=observations.noise.plus(np.concatenate([out, 1j * out])))

    @property
    def keeps_samples_apart(self) -> bool:
        """Cleaning mixes the samples, and none then has a covariance of its own."""
        return not (self.unmetered or self.coupled or len(self.drift)) and bool(self._source.samples())

    def sample_by_sample(self, sequence: int) -> Observations:
        samples = self._source.samples()
        assert samples
        if self._wired:
            samples = sequences.component_of_samples(samples, self._wired[sequence])
        return self._aligned[sequence].sample_by_sample(samples, self.channels)

    def by_sample(self, samples: Samples, blind: Flags | None = None) -> Observations:
        """A row for each, of the positive sequence, with the white noise alone."""
        like = self._blinded(self._aligned[POSITIVE], blind)
        samples = self.phase_gains.of_samples(samples) if self.phase_gains else samples
        samples = sequences.component_of_samples(samples, self._wired[POSITIVE]) if self._wired else samples
        return like.with_table(tabulate(samples, self.device), len(samples))

    def near_unmetered_load(self, fitted: Point) -> Integers:
        if not (self.unmetered and (steps := self._steps())):
            return np.arange(0)
        plain, steps = (rows.calibrated(fitted.network.calibration) for rows in (self.plain(POSITIVE), steps))
        return buses_near_unmetered_load(fitted, plain, steps, self.sources)

    def _test_coupling(self, untransposed: bool) -> None:
        """Transformers couple the sequences, but only the small ones feel it. Untransposed lines do more."""
        stated = self.stated.transformer_class
        self.phase_gains = (
            None if self.unmetered else PhaseGains.of(self.summary, stated, int(self.sources[0]))
        )
        self._aligned = self._align(self.channels) if self.phase_gains else self._aligned
        components = list(self._aligned.values())
        if not self.unmetered and (
            untransposed or self.phase_gains or sequences.are_coupled(components, self.sources)
        ):
            share = sequences.coupling(self._aligned[POSITIVE], self._aligned[NEGATIVE], self.sources)
            self.coupled, self.untransposed = True, untransposed or bool(_LEAK < share < np.inf)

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
        if rows.independent_rows < rows.buses + LEAST_FREEDOM:
            return None
        response = self._response(rows)
        by_cause = self._component(self.summary, POSITIVE).covariance
        expected = self.stated.weights(self.levels.rating)[..., None] * by_cause
        moves = (steps.channels, steps.independent_rows) if steps else None
        return response.gains, learn_noise(response, moves, expected, self.stated.stated, self.device)

    @cached_property
    def _plain_noise(self) -> LearnedNoise | None:
        """In a short epoch the other sequences cannot be regressed out, and their coupling is noise."""
        learned = self._learn(self.plain(POSITIVE), self._steps()) if self.untransposed else None
        return learned[1] if learned else self.noise

    def _steps(self, sequence: int = POSITIVE) -> Observations | None:
        return self._as_steps(self._summary_of_steps, sequence) if self._summary_of_steps else None

    def _as_steps(self, summary: Summary, sequence: int = POSITIVE) -> Observations:
        steps = self._component(summary, sequence)
        return self._aligned[sequence].with_table(steps.rows, steps.samples)

    @cached_property
    def _summary_of_steps(self) -> Summary | None:
        return self._source.summary_of_steps(self.device)

    def _component(self, summary: Summary, sequence: int) -> Summary:
        summary = self.phase_gains.of_summary(summary) if self.phase_gains else summary
        return sequences.component(summary, self._wired[sequence]) if self._wired else summary


def _drifting(observations: Observations, noise: LearnedNoise | None) -> Observations:
    if noise is None or not len(noise.drift):
        return observations
    weight = np.sqrt(1 + observations.independent_rows / _LOOKS)
    return replace(observations, noise=observations.noise.plus(weight * noise.drift), drifts=True)


def _sources(levels: Levels) -> Integers:
    """The bus with the most current, and then any that feed in nearly as much."""
    active = (levels.mean[CURRENT] * np.exp(-1j * np.angle(levels.mean[VOLTAGE]))).real
    # A feeder with one load has the same current at both ends.
    first = int(np.where(levels.rms_current >= 0.9 * levels.rms_current.max(), active, -np.inf).argmax())
    others = np.flatnonzero(active > _SECOND_SOURCE * np.abs(active).max())
    return np.array([first, *others[others != first]])
