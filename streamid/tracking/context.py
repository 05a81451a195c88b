"""What the tracker knows at one moment: the samples, the grid's states and the sensors."""

from dataclasses import dataclass, field

import numpy as np

from streamid.arrays import Flags, Integers
from streamid.averaging.samples import Samples
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.tracking.detectors.cuts import Cuts
from streamid.tracking.journal import Journal
from streamid.tracking.sensors.clocks import Clocks
from streamid.tracking.sensors.health import SensorFaults
from streamid.tracking.states import States
from streamid.window.rolling import Window


@dataclass(eq=False)
class Context:
    """The part of tracking that the tracker, its reference and its detectors share."""

    config: Config
    backend: Backend
    journal: Journal
    bad_clocks: set[str] = field(default_factory=set)
    """The meters whose clocks are known to be poor. Later findings are added to this set."""

    def __post_init__(self) -> None:
        self.buses, self.window = self.config.bus_names, Window.of(self.config)
        self.states = States(self.window)
        self.state = self.states.new()
        """The present state of the grid."""
        self.faults, self.cuts = SensorFaults(self.buses, self.journal), Cuts(self.buses, self.journal)
        self.clocks = Clocks(self.config, self.journal, self.bad_clocks)
        self.silent = np.zeros(len(self.buses), dtype=np.bool_)
        self.unusable: dict[int, str | None] = {}
        """The buses that the watch is asked to drop, each with its fault, or with None if it is silent."""

    @property
    def blind(self) -> Flags:
        """[2, buses] The channels that are out of service."""
        return np.asarray(self.faults.blind | self.silent)

    @property
    def blind_buses(self) -> Flags:
        """[buses] The buses that have a channel out of service."""
        return np.asarray(self.blind.any(axis=0))

    @property
    def sees_too_little(self) -> bool:
        return bool(self.blind_buses.mean() >= 0.5)

    def append(self, samples: Samples) -> None:
        """Add these samples to the window, as evidence for the present state."""
        self.window.append(samples, self.states.label(self.state, self.blind))
        self.state.accepted += len(samples) * (not self.blind.any())

    def accept(self, numbers: Integers) -> None:
        """Make these samples of the window evidence for the present state."""
        self.window.relabel(numbers, self.states.label(self.state, self.blind))
        self.state.accepted += len(numbers) * (not self.blind.any())

    def give_up_on_blind_buses(self) -> None:
        """Ask for a model without the buses that are silent or faulty."""
        for bus in np.flatnonzero(self.blind_buses).tolist():
            self.unusable[bus] = self.faults.excluded[bus].cause if bus in self.faults.excluded else None
