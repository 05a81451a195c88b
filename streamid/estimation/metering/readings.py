"""The samples of every phase, with their noise, as the fit of a circuit takes them."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from streamid.arrays import Floats, to_host
from streamid.config.sensors import Channels
from streamid.estimation.history import Epoch
from streamid.estimation.metering import sequences
from streamid.estimation.metering.allowances import blinded, drifting, timeless
from streamid.estimation.metering.causes import causes
from streamid.estimation.metering.measurements import Measurements
from streamid.estimation.metering.observations import Observations
from streamid.estimation.metering.unmetered import can_instrument, instrumented
from streamid.estimation.solver.algebra import as_real
from streamid.estimation.solver.likelihood import Likelihood, Readings
from streamid.window.summary import Summary


class Anchor(Protocol):
    """What the checks of a fit ask of the longest epoch. `Dataset` says what each is."""

    drifts: bool
    is_instrumented: bool
    samples: int

    def causes(self, likelihood: Likelihood) -> Floats: ...
    @property
    def steps(self) -> Readings | None: ...
    def first_half(self, *, of_steps: bool) -> Readings | None: ...


class Dataset:
    """Of an anchor. Each phase of a meter is a node, and the channels are laid out as in `Metering`."""

    def __init__(self, measurements: Measurements, doubt_of_means: float, *, centred: bool) -> None:
        self._measurements, self._doubt, self._centred = measurements, doubt_of_means, centred
        self._phases, meters = len(measurements.labels) or 1, len(measurements.levels.varies)
        self._channels = _in_each_phase(measurements, self._phases)
        self._plain = self._observed(measurements.summary)
        self._sources = (meters * np.arange(self._phases) + measurements.sources[:, None]).ravel()
        self.drifts, self.is_instrumented = measurements.drifts, measurements.unmetered
        self.samples = measurements.levels.samples

    def causes(self, likelihood: Likelihood) -> Floats:
        """With the currents that vary, but for those of the first source."""
        return causes(likelihood, self._plain.levels.loaded_buses(self._sources[: self._phases]))

    @cached_property
    def anchor(self) -> Readings:
        measurements = self._measurements
        if not (measurements.unmetered and measurements.summary_of_steps):
            rows = self._plain.centred() if self._centred else self._plain.with_means_unsure(self._doubt)
            return self._readings(drifting(rows, measurements.drift_in(None)))
        steps = self._as_steps(measurements.summary_of_steps)
        enough = can_instrument(steps, self._sources)
        return self._readings(instrumented(steps, self._sources) if enough else steps)

    @cached_property
    def steps(self) -> Readings | None:
        """The changes from each sample to the next, in which a drift hardly shows."""
        summary = None if self._measurements.unmetered else self._measurements.summary_of_steps
        return self._readings(self._as_steps(summary)) if summary else None

    def of(self, epoch: Epoch) -> Readings:
        measurements = self._measurements
        rows = self._observed(epoch.source.summary(measurements.device)).with_means_unsure(self._doubt)
        rows = drifting(rows, measurements.drift_in(epoch))
        return self._readings(blinded(rows, epoch.blind, measurements.levels))

    def first_half(self, *, of_steps: bool) -> Readings | None:
        """Of the anchor's steps, or of its samples, whose means then count from the second half's."""
        device, half = self._measurements.device, self._measurements.source.first_half()
        if self._measurements.unmetered or not half:
            return None
        summary = half.summary_of_steps(device) if of_steps else half.summary(device)
        if not summary:
            return None
        table, whole = self._by_node(summary).rows, self._plain.table
        if not of_steps:
            frames, all_frames = table[0, 0] ** 2, whole[0, 0] ** 2
            contrast = table[0] / table[0, 0] - whole[0] / whole[0, 0]
            table = np.vstack([contrast * np.sqrt(frames * all_frames / (all_frames - frames)), table[1:]])
        return self._readings(self._plain.with_table(table, summary.samples))

    def _by_node(self, summary: Summary) -> Summary:
        labels = self._measurements.labels
        return sequences.by_node(summary, labels) if labels else replace(summary, rows=to_host(summary.rows))

    def _observed(self, summary: Summary) -> Observations:
        return Observations.of(self._by_node(summary), self._channels)

    def _as_steps(self, summary: Summary) -> Observations:
        """With the noise of the anchor's samples."""
        return self._plain.with_table(self._by_node(summary).rows, summary.samples)

    def _readings(self, rows: Observations) -> Readings:
        rows = timeless(rows, self._measurements.adjustments.own_clocks, self._plain.levels.mean)
        constant, device = rows.constant[:, 0].real, self._measurements.device
        return Readings(
            rows.channels, constant, _noise(rows), rows.independent_rows, rows.unknown_angles, device
        )


def _in_each_phase(measurements: Measurements, phases: int) -> Channels:
    channels = measurements.channels
    channels = replace(
        channels, rating=measurements.levels.rating, learned=channels.learned * np.ones(channels.stated.shape)
    )
    return Channels(**{name: np.concatenate([own] * phases, axis=1) for name, own in vars(channels).items()})


def _noise(rows: Observations) -> Floats:
    own, shared, n = rows.noise.own, rows.noise.shared, rows.buses
    kind, pattern, bus = np.nonzero(own)
    patterns, row = np.zeros((len(bus), 4 * n)), np.arange(len(bus))
    patterns[row, kind * n + bus] = own[kind, pattern, bus].real
    patterns[row, (2 + kind) * n + bus] = own[kind, pattern, bus].imag
    return patterns if shared is None else np.vstack([patterns, as_real(shared)])
