"""Samples by node, which is one phase of one bus."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.circuit.elements import ONE_CONDUCTOR, THREE_PHASES
from streamid.config.schema import Config

_NEGLIGIBLE_POWER_SHARE, _NOISE_POWER_SHARE = 1e-5, 1e-3
"""Shares of the largest power at any bus. Below the first share a current moves no voltage, and above the
second it is too large to be a sensor's noise."""
_STEADY_LOAD_SHARE = 0.03
"""A load whose admittance varies by less than this share of its mean only follows its voltage."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """A view of the samples as arrays [samples, buses, conductors], with zeros for absent phases."""

    samples: Samples
    phases: Sequence[str]
    """The phases of each bus."""

    @classmethod
    def of(cls, samples: Samples, config: Config) -> "Nodes":
        return cls(
            samples, [bus.phases if config.feeder.phases == 3 else ONE_CONDUCTOR for bus in config.buses]
        )

    def __len__(self) -> int:
        return len(self.samples)

    @cached_property
    def voltage(self) -> Complexes:
        return self.samples.phasor[:, VOLTAGE::2].swapaxes(1, 2) * self.present

    @cached_property
    def current(self) -> Complexes:
        return self.samples.phasor[:, CURRENT::2].swapaxes(1, 2) * self.present

    @property
    def conductors(self) -> str:
        return THREE_PHASES if self.samples.phasor.shape[1] == 6 else ONE_CONDUCTOR

    @cached_property
    def present(self) -> Flags:
        """[buses, conductors] Whether the bus has that phase."""
        return np.array([[phase in bus_phases for phase in self.conductors] for bus_phases in self.phases])

    def places(self, phases: str) -> Integers:
        return np.array([self.conductors.index(phase) for phase in phases])

    @cached_property
    def mean_voltage(self) -> Complexes:
        """[buses, conductors] The mean voltage phasor, or 1 where there is no voltage."""
        mean = self.voltage.mean(axis=0)
        return np.where(mean == 0, 1, mean)

    @cached_property
    def volts(self) -> Floats:
        """[buses] The magnitude of the mean voltage, averaged over the bus's phases."""
        return np.asarray(np.sum(np.abs(self.mean_voltage) * self.present, axis=1) / self.present.sum(axis=1))

    @cached_property
    def power(self) -> Floats:
        """[buses, conductors] The root mean square of the volt-amperes."""
        return np.asarray(np.sqrt(np.mean(np.abs(self.current) ** 2, axis=0)) * self.volts[:, None])

    @cached_property
    def watts(self) -> Floats:
        """[buses] The mean real power that is injected."""
        return np.asarray(np.mean(self.voltage * self.current.conj(), axis=0).real.sum(axis=1))

    @cached_property
    def loaded(self) -> Flags:
        """[buses, conductors] Where a current flows, and not just a sensor's noise."""
        steps = np.mean(np.abs(np.diff(self.current, axis=0)) ** 2, axis=0) if len(self) > 1 else 0
        is_white = np.sqrt(steps) * self.volts[:, None] > 0.7 * self.power
        return np.asarray(
            self.power > np.where(is_white, _NOISE_POWER_SHARE, _NEGLIGIBLE_POWER_SHARE) * self.power.max()
        )

    @cached_property
    def varies(self) -> Flags:
        """[buses, conductors] Where a load varies by itself, and does not just follow its voltage."""
        admittance = self.current / np.where(self.voltage == 0, 1, self.voltage)
        return np.asarray(
            self.loaded & (admittance.std(axis=0) > _STEADY_LOAD_SHARE * np.abs(admittance.mean(axis=0)))
        )
