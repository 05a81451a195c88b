"""The meters of a circuit, and the numbering of their channels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.elements import THREE_PHASES
from streamid.config.sensors import Channels

Reads = Literal["injection", "supply", "flow", "nothing"]
"""Which current a meter reads: the injection of the load at its bus, the supply from a source to its bus, the
flow into some elements at its bus, or none."""


class PlacedMeter(NamedTuple):
    """A PMU at a bus of a circuit. It reads that bus's voltage, and perhaps a current."""

    pmu: int
    """The meter's index among the configured PMUs, which is its column in the samples."""
    bus: int
    phases: str
    reads: Reads = "injection"
    ends: tuple[tuple[int, int], ...] = ()
    """For a flow: each element whose current the meter reads, with the end (0 or 1) that is at the meter."""
    idle: str = ""
    """The phases in which no current flows. Their current channels are not used."""
    labels: str = ""
    """The phase letters in the column names of a smart meter or SCADA point.

    They may differ from its true phases. A meter with only `v_mag` has the letter a. A PMU has an empty
    string.
    """
    lacks_reactive: bool = False
    """Whether the angle of its current is a guess, since the meter gives no reactive power."""
    lacks_zero_sequence: bool = False
    """Whether it reads from line to line, so that what its three voltages have in common is not known."""


@dataclass(frozen=True, eq=False)
class Metering:
    """The meters of a circuit, with what is known of their sensors before the fit.

    A channel is one voltage or one current of one phase. The voltages are numbered first.
    """

    meters: tuple[PlacedMeter, ...]
    sensors: Channels
    """The noise, ratings and transformer classes of all PMUs. A class that is NaN is learned."""
    factors: Complexes
    """[2, phases, PMUs] The factors that convert the samples to the circuit's volts and amperes."""
    own_clocks: Flags
    """[PMUs] Whether the PMU keeps its own time.

    The angle between such a PMU and the others is unknown in each sample.
    """
    labels: tuple[int, ...] = (0, 1, 2)
    """For each phase of the circuit, the phase of the samples that holds it."""
    gains: Complexes | None = None
    """[2, phases, PMUs] A first guess at each channel's gain: its reading divided by the true value."""
    is_calibrated: bool = False
    """Whether the proposer has learned the noise and the classes already, so that the fit need not."""

    @cached_property
    def _channels(self) -> Integers:
        voltages = [(VOLTAGE, k, phase) for k, meter in enumerate(self.meters) for phase in meter.phases]
        currents = [
            (CURRENT, k, phase)
            for _, k, phase in voltages
            if self.meters[k].reads != "nothing" and phase not in self.meters[k].idle
        ]
        return np.array([(kind, k, THREE_PHASES.index(phase)) for kind, k, phase in voltages + currents]).T

    def __len__(self) -> int:
        return int(self._channels.shape[1])

    @property
    def has_no_angle(self) -> Flags:
        """[channels] Whether each belongs to a smart meter or a SCADA point."""
        return np.array([bool(meter.labels) for meter in self.meters])[self.meter]

    @property
    def is_guessed(self) -> Flags:
        """[channels] Whether each is the current of a meter that gives no reactive power."""
        lacks_reactive = np.array([meter.lacks_reactive for meter in self.meters])
        return np.asarray(lacks_reactive[self.meter] & (self.kind == CURRENT))

    @property
    def kind(self) -> Integers:
        """[channels] VOLTAGE or CURRENT."""
        return np.asarray(self._channels[0])

    @property
    def meter(self) -> Integers:
        """[channels] The index of each channel's meter in `meters`."""
        return np.asarray(self._channels[1])

    @property
    def phase(self) -> Integers:
        """[channels] The phase of the circuit: 0, 1 or 2."""
        return np.asarray(self._channels[2])

    @cached_property
    def pmu(self) -> Integers:
        """[channels] The index of each channel's meter among the configured PMUs."""
        return np.array([meter.pmu for meter in self.meters])[self.meter]

    @cached_property
    def bus(self) -> Integers:
        """[channels] The bus of each channel's meter."""
        return np.array([meter.bus for meter in self.meters])[self.meter]

    @cached_property
    def sample_row(self) -> Integers:
        """[channels] The row that holds each channel in `Samples.phasor`."""
        slots = np.tile(self.labels, (len(self.meters), 1))
        for of_meter, meter in zip(slots, self.meters, strict=True):
            for phase, label in zip(meter.phases, meter.labels, strict=False):
                of_meter[THREE_PHASES.index(phase)] = THREE_PHASES.index(label)
        return np.asarray(2 * slots[self.meter, self.phase] + self.kind)

    @property
    def classes(self) -> Floats:
        """[channels] The class of each channel's transformer, or NaN where it is not known."""
        return np.asarray(self.sensors.transformer_class[self.kind, self.pmu])

    def of_channels(self, values: Complexes) -> Complexes:
        """Pick each channel's value from an array [2, phases, PMUs]."""
        return np.asarray(values[self.kind, self.phase, self.pmu])
