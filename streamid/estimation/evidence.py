"""Turns the window into observations that obey I = Y V, whatever stands in the way.

What stands in the way is found from the data, by tests that need no topology.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from streamid.arrays import Integers, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.estimation import sequences
from streamid.estimation.observations import Levels, Observations
from streamid.estimation.posterior import Point
from streamid.estimation.prior import Prior
from streamid.estimation.sequences import NEGATIVE, POSITIVE, ZERO
from streamid.estimation.unmetered import buses_near_unmetered_load, has_unmetered_load, instrumented
from streamid.window.rolling import Window
from streamid.window.summary import Summary

_SECOND_SOURCE = 0.2
"""Of the first one's active current."""


class Evidence:
    """Observations are asked for by sequence. One phase counts as the positive sequence."""

    def __init__(self, window: Window, config: Config) -> None:
        self._window, self._config = window, config
        self._channels = Channels.of(config)
        self.summary = window.summary()
        self._wired = _wiring(self.summary) if config.feeder.phases == 3 else {}
        self._aligned = {POSITIVE: Observations.of(self._component(self.summary, POSITIVE), self._channels)}
        # Ratings that are not stated cannot be guessed from the other sequences, which are small.
        rated = replace(self._channels, rating=self.levels.rating)
        for sequence in sorted(self._wired.keys() - {POSITIVE}):
            self._aligned[sequence] = Observations.of(self._component(self.summary, sequence), rated)

        stated = [config.bus_names.index(name) for name in dict.fromkeys(config.feeder.sources)]
        self.sources: Integers = np.array(stated) if stated else _sources(self.levels)
        self.unmetered = has_unmetered_load(self.plain(POSITIVE), lambda: self._steps(POSITIVE), self.sources)
        self.untransposed = (
            bool(self._wired)
            and not self.unmetered
            and sequences.are_coupled(list(self._aligned.values()), self.sources)
        )

    @property
    def levels(self) -> Levels:
        return self._aligned[POSITIVE].levels

    @property
    def other_sequences(self) -> list[int]:
        """Those in which the loads draw a current. Balanced loads draw neither, and three wires no zero."""
        others = [sequence for sequence in self._aligned if sequence != POSITIVE]
        return [s for s in others if len(self._aligned[s].levels.loaded_buses(self.sources))]

    def plain(self, sequence: int) -> Observations:
        """As measured."""
        observations = self._aligned[sequence]
        return observations.compressed() if self._wired else observations

    def cleaned(self, sequence: int) -> Observations:
        if self.unmetered:
            return instrumented(self._steps(sequence), self.sources)
        if self.untransposed:
            own, components = self._aligned[sequence], list(self._aligned.values())
            return sequences.decoupled(
                own, components, self.sources, abs(Prior.vague(self.levels).typical_line)
            )
        return self.plain(sequence)

    @property
    def keeps_samples_apart(self) -> bool:
        """Cleaning mixes the samples, and none then has a covariance of its own."""
        return not (self.unmetered or self.untransposed)

    def sample_by_sample(self, sequence: int) -> Observations:
        samples = self._window.since(0)
        if self._wired:
            samples = sequences.component_of_samples(samples, self._wired[sequence])
        return self._aligned[sequence].sample_by_sample(samples, self._channels)

    def near_unmetered_load(self, fitted: Point) -> Integers:
        if not self.unmetered:
            return np.arange(0)
        return buses_near_unmetered_load(fitted, self.plain(POSITIVE), self._steps(POSITIVE), self.sources)

    def _steps(self, sequence: int) -> Observations:
        steps = self._component(self._summary_of_steps, sequence)
        return self._aligned[sequence].with_table(steps.rows, steps.samples)

    @cached_property
    def _summary_of_steps(self) -> Summary:
        return self._window.summary_of_steps()

    def _component(self, summary: Summary, sequence: int) -> Summary:
        return sequences.component(summary, self._wired[sequence]) if self._wired else summary


def _wiring(summary: Summary) -> dict[int, int]:
    """The component that plays each part. Where the phases turn as a, c, b, two of them change places."""
    means, buses = replace(summary, rows=summary.rows[:1, :]), summary.covariance.shape[1]
    forward, backward = (
        np.abs(to_host(sequences.component(means, sequence).rows)[0, 1 : 2 * buses + 1]).sum()
        for sequence in (POSITIVE, NEGATIVE)
    )
    first, second = (POSITIVE, NEGATIVE) if forward >= backward else (NEGATIVE, POSITIVE)
    return {POSITIVE: first, ZERO: ZERO, NEGATIVE: second}


def _sources(levels: Levels) -> Integers:
    """The bus with the most current, and then any that feed in nearly as much."""
    active = (levels.mean[CURRENT] * np.exp(-1j * np.angle(levels.mean[VOLTAGE]))).real
    # A feeder with one load has the same current at both ends.
    first = int(np.where(levels.rms_current >= 0.9 * levels.rms_current.max(), active, -np.inf).argmax())
    others = np.flatnonzero(active > _SECOND_SOURCE * np.abs(active).max())
    return np.array([first, *others[others != first]])
