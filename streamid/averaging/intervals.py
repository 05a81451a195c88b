"""Turns the readings of meters without angles into samples, and joins those with the PMUs' samples.

Such a meter becomes one that keeps its own time. Its voltage is given any angle, and its current is then
I = conj(S / V). Three voltages from line to line make a triangle, which gives all but their zero sequence.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.averaging.polar import polar_noise
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.config.schema import Config, Meter
from streamid.config.sensors import Channels
from streamid.ingest.meters.readings import MeterReadings

_TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
_USUAL_TANGENT = 0.3
"""Q over P, for a meter that gives no Q. The fit corrects it by the phase error of that meter's current."""
_MIN_COVERED_SHARE = 0.5
"""A meter counts in a sample only if its readings cover this share of the sample's time."""
_VALUES_AT_ONCE = 250_000
_MIN_METER_SHARE = 0.1
"""An interval is skipped if a smaller share of the meters has a reading in it."""


def sample_numbers(readings: Mapping[str, MeterReadings], seconds: float) -> Floats:
    """Return the samples of this length in which enough meters have a reading, counted from 1970."""
    starts = (meter.series[meter.quantities.voltages[0]].start for meter in readings.values())
    heard = np.concatenate([np.unique(np.floor(start / seconds + 1e-6)) for start in starts])
    numbers, meters = np.unique(heard, return_counts=True)
    return np.asarray(numbers[meters >= min(max(_MIN_METER_SHARE * len(readings), 2), meters.max())])


class IntervalMeans:
    """The mean readings of all meters without angles in each sample of the window, in the order of time."""

    def __init__(self, readings: Mapping[str, MeterReadings], config: Config) -> None:
        self._config, self._seconds = config, config.window.average_seconds
        self._meters = np.array([k for k, bus in enumerate(config.buses) if bus.quantities], dtype=np.int64)
        self.pmus: Integers = np.setdiff1d(np.arange(len(config.buses)), self._meters)
        self._numbers, self._next = sample_numbers(readings, self._seconds)[-config.window.capacity :], 0
        """The samples that have readings, counted from 1970, and how many of them have been given."""
        edges = np.union1d(self._numbers, self._numbers + 1)
        places = np.searchsorted(edges, self._numbers)
        self._phasor = np.zeros((len(places), 2 * config.feeder.phases, len(self._meters)), np.complex64)
        for column, bus in enumerate(config.buses[k] for k in self._meters.tolist()):
            voltage, current = _phasors(readings[bus.name], edges * self._seconds, config.feeder.phases)
            slots = ["abc".index(phase) for phase in bus.phases] if config.feeder.phases == 3 else [0]
            direction = (1 if isinstance(bus, Meter) else -1) * bus.has_current
            self._phasor[:, VOLTAGE::2, column][:, slots] = voltage[places]
            self._phasor[:, CURRENT::2, column][:, slots] = direction * current[places]
        self._noise = polar_noise(Channels.of(config).angle_sigma[:, self._meters])

    @property
    def start(self) -> float:
        """The start of the first sample, in Unix seconds."""
        return float(self._numbers[0] * self._seconds)

    def joined(self, of_pmus: Samples) -> Iterator[Samples]:
        """Yield samples of both the PMUs and the smart meters, up to the end of these PMU samples."""
        for part in (of_pmus[k : k + self._at_once] for k in range(0, len(of_pmus), self._at_once)):
            numbers = np.round(part.span[:, 0] / self._seconds)
            yield from self._until(numbers[0])
            stop = int(np.searchsorted(self._numbers, numbers[-1], "right"))
            samples = self._samples(np.union1d(self._numbers[self._next : stop], numbers))
            rows, self._next = np.searchsorted(samples.span[:, 0], (numbers - 0.5) * self._seconds), stop
            samples.frames[rows] = part.frames
            samples.count[np.ix_(rows, self.pmus)] = part.count
            for wide, narrow in (samples.phasor, part.phasor), (samples.covariance, part.covariance):
                wide.swapaxes(1, 2)[np.ix_(rows, self.pmus)] = narrow.swapaxes(1, 2)
            yield samples

    def rest(self) -> Iterator[Samples]:
        """Yield the smart meters' samples that are later than the last PMU sample."""
        return self._until(np.inf)

    @property
    def _at_once(self) -> int:
        return _VALUES_AT_ONCE // len(self._config.buses) + 1

    def _until(self, number: float) -> Iterator[Samples]:
        stop = int(np.searchsorted(self._numbers, number))
        while self._next < stop:
            first, self._next = self._next, min(self._next + self._at_once, stop)
            yield self._samples(self._numbers[first : self._next])

    def _samples(self, numbers: Floats) -> Samples:
        """Return the smart meters' samples for these intervals, with every PMU marked as missing."""
        phases = self._config.feeder.phases
        samples = Samples.zeros(len(numbers), len(self._meters), phases)
        samples.span[:] = np.add.outer(numbers, [0, 1]) * self._seconds
        samples.frames[:] = round(self._seconds * self._config.frame_rate) if len(self.pmus) else 1
        is_held = np.isin(numbers, self._numbers)
        phasor = self._phasor[np.searchsorted(self._numbers, numbers[is_held])]
        is_heard = np.asarray(np.isfinite(phasor).all(axis=1))
        samples.phasor[is_held] = np.where(is_heard[:, None], phasor, 0)
        samples.count[is_held] = is_heard * samples.frames[is_held, None]
        by_phase = samples.phasor.reshape(len(numbers), phases, 2, -1)
        samples.covariance[:] = self._noise.covariance(by_phase).reshape(samples.covariance.shape)
        return samples.spread(self._meters, len(self._config.buses))


def _phasors(meter: MeterReadings, edges: Floats, phases: int) -> tuple[Complexes, Complexes]:
    """Return [spans, the meter's phases] its voltages, and the currents that it draws. NaN is missing."""

    def means(names: tuple[str, ...]) -> Floats:
        pairs = (meter.series[name].means(edges) for name in names)
        return np.column_stack([np.where(share >= _MIN_COVERED_SHARE, mean, np.nan) for mean, share in pairs])

    quantities, sizes = meter.quantities, means(meter.quantities.voltages)
    voltage = _from_triangle(sizes) if quantities.is_line_to_line else sizes + 0j
    active = means(quantities.active) if quantities.active else np.zeros((len(sizes), 1))
    reactive = means(quantities.reactive) if quantities.reactive else _USUAL_TANGENT * active
    if phases == 1:
        voltage = (voltage * _TURNS.conj() if quantities.is_line_to_line else voltage).mean(1, keepdims=True)

    def by_phase(power: Floats) -> Floats:
        is_each = power.shape == voltage.shape and phases == 3
        return (
            power if is_each else power.sum(axis=1, keepdims=True) / (3 if phases == 1 else voltage.shape[1])
        )

    with np.errstate(invalid="ignore"):
        power = by_phase(active) + 1j * by_phase(reactive)
        return np.asarray(voltage), np.conj(power / np.where(voltage, voltage, 1))


def _from_triangle(sides: Floats) -> Complexes:
    """Return [any, 3] the voltages of a, b and c from their centre, given the sizes of ab, bc and ca."""
    ab, bc, ca = sides.T
    along = (ab**2 + ca**2 - bc**2) / np.maximum(2 * ab, 1e-9)
    corners = np.column_stack([0 * ab, ab, along + 1j * np.sqrt(np.maximum(ca**2 - along**2, 0))])
    corners = (corners - corners.mean(axis=1, keepdims=True)).conj()
    return np.asarray(corners * np.exp(-1j * np.angle(corners @ _TURNS.conj()))[:, None])
