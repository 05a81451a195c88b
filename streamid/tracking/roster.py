"""Keeps the list of the buses that the model covers, and decides when a bus that was left out may join it.

A bus that gives no usable samples while the first model is made cannot be covered for. It is then left out
altogether, and the model is the equivalent between the other buses, until it has been back for long enough.
A bus that has been added to the configuration joins in the same way.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamid.arrays import Integers
from streamid.averaging.samples import DEAD_VOLTS, VOLTAGE, Samples
from streamid.config.schema import Config
from streamid.errors import listing
from streamid.estimate import Reason
from streamid.estimation.check.verdict import Code
from streamid.tracking.journal import Journal
from streamid.tracking.references.circuit.founding import samples_to_found
from streamid.tracking.references.linear.founding import SPARE_SAMPLES
from streamid.tracking.sensors.labels import PhaseLabels

_REJOINING = 3
"""The samples for which a bus must be back, while there is no model yet. This wait doubles with each try, and
so does the longer one that holds once there is a model."""


class Progress(NamedTuple):
    """How far tracking has come, and so how much a new start with more buses would lose."""

    has_model: bool
    is_by_phase: bool
    samples: int


class Returning(NamedTuple):
    """Buses that may join the model, with the latest samples of all buses, from which a new model starts."""

    buses: list[int]
    samples: list[Samples]


class Roster:
    """Knows which of the configured buses are in the model. Buses are numbered as in the configuration."""

    def __init__(self, config: Config, journal: Journal) -> None:
        self._config, self._journal = config, journal
        self.kept: Integers = np.arange(len(config.buses))
        self.excluded: dict[int, str | None] = {}
        """The buses that are left out, each with its sensor's fault, or with None if it is merely silent."""
        self._back_for = np.zeros(len(config.buses), dtype=np.int64)
        self._patience, self._enough, self._to_rejoin = 1, len(config.buses) + SPARE_SAMPLES, 0
        self._recent: deque[Samples] = deque(maxlen=self._enough)
        """The latest samples of all buses, while some buses are left out."""

    def faults(self) -> dict[str, str]:
        """Return the fault of each bus that is left out for one, by the bus's name."""
        return {self._config.bus_names[bus]: cause for bus, cause in self.excluded.items() if cause}

    def findings(self) -> Iterator[Reason]:
        if names := [self._config.bus_names[bus] for bus in self.excluded]:
            yield Code.BUS_MISSING.because(
                f"Bus {listing(names)} gave no usable samples to start from, so the lines are the "
                "equivalent between the other buses. Check that PMU."
            )

    def returning(self, sample: Samples, progress: Progress) -> Returning | None:
        """Take note of one more sample, and return the buses that have now been back for long enough."""
        if not (out := list(self.excluded)):
            return None
        volts = np.abs(sample.phasor[0, VOLTAGE::2][:, out]).max(axis=0)
        is_back = (volts > DEAD_VOLTS * progress.is_by_phase) & (sample.count[0, out] > 0)
        self._back_for[out] = (self._back_for[out] + 1) * is_back
        needed = self._patience * self._samples_to_rejoin(int(self._back_for[out].max()), progress)
        returning = None
        if back := [bus for bus in out if self._back_for[bus] >= needed]:
            for name in [self._config.bus_names[bus] for bus in back if self.excluded.pop(bus)]:
                self._journal.add(
                    "sensor_recovered", sample.span[0, 0], f"Bus {name} is tried again.", bus=name
                )
            self._patience, self._back_for[back] = 2 * self._patience, 0
            returning = Returning(back, list(self._recent)[1 - needed :])
        self._recent.append(sample[np.arange(1)])
        return returning

    def _samples_to_rejoin(self, back_for: int, progress: Progress) -> int:
        """Return how many samples a model with all buses needs, judging by the latest `back_for` samples."""
        # Little is lost by starting again while there is no model yet, and there are few samples.
        is_young = not progress.is_by_phase or progress.samples - back_for < self._enough
        if is_young and not progress.has_model:
            return _REJOINING
        if progress.is_by_phase and back_for == self._enough:
            recent = Samples.concatenate(list(self._recent)[1 - back_for :])
            self._to_rejoin = samples_to_found(PhaseLabels(self._config).corrected(recent), self._config)
            self._recent = deque(self._recent, max(self._enough, self._to_rejoin))
        return max(self._enough, self._to_rejoin)
