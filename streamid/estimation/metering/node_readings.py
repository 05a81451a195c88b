"""Samples by node, as the fit of a whole feeder takes them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import CPU, Complexes, Device, Floats, Integers, to_host
from streamid.averaging.samples import CURRENT, Samples
from streamid.estimation.metering.causes import excited_causes
from streamid.estimation.metering.meters import Metering
from streamid.estimation.solver.algebra import as_complex, as_real
from streamid.estimation.solver.likelihood import Likelihood, Readings
from streamid.linalg import triangular_factor

_MEAN_WEIGHT = 0.01
"""So the means count as much as a voltage's variation does. At full weight they would pin the gains to a
valley too narrow to follow, and add little else."""


def channels_of(samples: Samples, metering: Metering) -> Complexes:
    """[samples, channels] With nothing yet in those of the taps."""
    by_node = samples.phasor.reshape(len(samples), -1, 2, metering.meters).swapaxes(1, 2) * metering.scale
    by_node[:, CURRENT] *= metering.carrying
    channels = np.zeros((len(samples), metering.channels.size), dtype=np.complex128)
    channels[:, metering.places[:, metering.present]] = by_node[:, :, metering.present]
    return channels


@dataclass(eq=False)
class NodeReadings:
    """Of one epoch. It serves as an `Anchor`."""

    source: Samples
    channels: Complexes
    """[samples, channels] The taps' included."""
    noise: Floats
    taps: int
    loaded: Integers
    longest: int
    """Samples in the longest epoch. The means of a short one count as much as the means of that."""
    device: Device = CPU
    drifts = is_instrumented = False

    def __post_init__(self) -> None:
        self.samples = len(self.source)

    def causes(self, likelihood: Likelihood) -> Floats:
        return excited_causes(likelihood, self.loaded)

    @cached_property
    def whole(self) -> Readings:
        weight = np.sqrt(self.source.frames[:, None])
        readings = self._readings(np.hstack([weight, weight * as_real(self.channels)]))
        readings.channels[0] *= min(_MEAN_WEIGHT * np.sqrt(self.longest / self.samples), 1)
        return readings

    @cached_property
    def steps(self) -> Readings | None:
        return self._steps(self.samples)

    def first_half(self, *, of_steps: bool) -> Readings | None:
        """The means count from those of the second half."""
        if of_steps or self.samples < 2:
            return self._steps(self.samples // 2)
        half, frames = self.samples // 2, self.source.frames
        first, second = (
            np.average(self.channels[own], 0, frames[own]) for own in (slice(half), slice(half, None))
        )
        contrast = (first - second) * np.sqrt(frames[:half].sum() * frames[half:].sum() / frames.sum())
        rows = np.vstack([contrast, np.sqrt(frames[:half, None]) * (self.channels[:half] - first)])
        return self._readings(np.column_stack([np.zeros(len(rows)), as_real(rows)]), half)

    def _steps(self, stop: int) -> Readings | None:
        span, frames = self.source.span[:stop], self.source.frames
        if not len(before := np.flatnonzero(span[1:, 0] == span[:-1, 1])):
            return None
        weight = (1 / frames[before] + 1 / frames[before + 1])[:, None] ** -0.5
        return self._readings(
            weight * np.hstack([0 * weight, as_real(np.diff(self.channels, axis=0)[before])])
        )

    def _readings(self, table: Floats, samples: int | None = None) -> Readings:
        rows, count = to_host(triangular_factor(self.device.put(table))), samples or len(table)
        return Readings(as_complex(rows[:, 1:]), rows[:, 0], self.noise, count, self.taps, self.device)
