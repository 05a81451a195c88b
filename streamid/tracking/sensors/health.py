"""Which sensors are silent, faulty or mended, and the events of their coming and going."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Flags
from streamid.averaging.samples import Samples
from streamid.config.schema import Bus
from streamid.errors import listing
from streamid.estimate import Note, Reason
from streamid.estimation.check.verdict import Code
from streamid.tracking.journal import Journal
from streamid.tracking.sensors.causes import ADVICE
from streamid.tracking.sensors.repairs import Repair

PERSISTENT = 3
"""Samples in a row, after which a sensor's trouble, or its end, is no accident."""
_SILENT = "Bus {} sends no usable frames. Check its PMU, its clock's lock and its link."
_BACK = "Bus {} sends frames again."


class Attendance:
    """A bus is silent once it has missed some samples in a row, and back once it has joined as many."""

    def __init__(self, buses: Sequence[Bus], journal: Journal) -> None:
        self._buses, self._journal = buses, journal
        self.silent = np.zeros(len(buses), dtype=np.bool_)
        self._streak = np.zeros(len(buses), dtype=np.int64)
        self._since = np.zeros(len(buses))

    def usual(self, samples: Samples) -> int:
        """How many of the leading samples change nothing."""
        unusual = np.any((samples.count == 0) != self.silent, axis=1)
        return 0 if self._streak.any() else int(np.r_[unusual, True].argmax())

    def note(self, sample: Samples) -> None:
        contrary = (sample.count[0] == 0) != self.silent
        self._since[contrary & (self._streak == 0)] = sample.span[0, 0]
        self._streak = (self._streak + 1) * contrary
        for bus in np.flatnonzero(self._streak >= PERSISTENT).tolist():
            meter, self._streak[bus], self.silent[bus] = self._buses[bus], 0, not self.silent[bus]
            if not meter.is_pmu:  # there are thousands, and their readings are often late
                continue
            if self.silent[bus]:
                self._journal.add("bus_silent", self._since[bus], _SILENT.format(meter.name), bus=meter.name)
            else:
                self._journal.add("bus_back", self._since[bus], _BACK.format(meter.name), bus=meter.name)

    def notes(self) -> Iterator[Note]:
        silent = [self._buses[bus] for bus in np.flatnonzero(self.silent).tolist()]
        if meters := [meter.name for meter in silent if meter.quantities]:
            message = f"Meter {listing(meters)} has no readings at the end. Its earlier readings are used."
            yield Note(code="bus_silent", subject="meters", message=message)
        for name in (pmu.name for pmu in silent if not pmu.quantities):
            message = f"Bus {name} is silent. The values of its lines come from earlier samples."
            yield Note(code="bus_silent", subject=name, message=message)


@dataclass
class Exclusion:
    """A sensor whose values are left out until they fit again."""

    cause: str
    channels: Flags
    """[2, buses]"""
    fitting: int = 0
    """How many samples in a row have."""
    since: float = 0.0


class SensorFaults:
    def __init__(self, buses: Sequence[str], journal: Journal) -> None:
        self._buses, self._journal = buses, journal
        self.excluded: dict[int, Exclusion] = {}
        self.repairs: list[Repair] = []

    @property
    def blind(self) -> Flags:
        """[2, buses]"""
        return np.asarray(
            np.any([np.zeros((2, len(self._buses))), *(o.channels for o in self.excluded.values())], axis=0)
        )

    @property
    def loose(self) -> Flags:
        """[2, buses] Those that are mended by a factor which is not known exactly."""
        loose = np.zeros((2, len(self._buses)), dtype=np.bool_)
        for repair in (repair for repair in self.repairs if not repair.exact):
            loose[:, repair.bus] |= np.array(repair.factor) != 1
        return loose

    def mended(self, samples: Samples) -> Samples:
        for repair in self.repairs:
            samples = repair.applied(samples)
        return samples

    def as_sent(self, samples: Samples, bus: int) -> Samples:
        for repair in reversed([repair for repair in self.repairs if repair.bus == bus]):
            samples = repair.applied(samples, undo=True)
        return samples

    def report(self, bus: int, cause: str, time: float) -> None:
        report_fault(self._journal, self._buses[bus], cause, time)

    def recover(self, bus: int, time: float, *, repaired: bool = False) -> None:
        self.excluded.pop(bus, None)
        self.repairs = [repair for repair in self.repairs if not (repaired and repair.bus == bus)]
        name = self._buses[bus]
        self._journal.add("sensor_recovered", time, f"The sensors at bus {name} fit again.", bus=name)

    def try_again(self, bus: int, time: float) -> None:
        """Use a faulty sensor's values again, though nothing has shown that they fit."""
        del self.excluded[bus]
        self._journal.add(
            "sensor_recovered", time, f"Bus {self._buses[bus]} is tried again.", bus=self._buses[bus]
        )

    def causes(self) -> dict[str, str]:
        """By the name of each bus at fault. Labels that have been put in order leave no doubt."""
        causes = {repair.bus: repair.cause for repair in self.repairs if not repair.order} | {
            b: o.cause for b, o in self.excluded.items()
        }
        return {self._buses[bus]: cause for bus, cause in causes.items()}


def report_fault(journal: Journal, bus: str, cause: str, time: float) -> None:
    journal.add("sensor_fault", time, f"Bus {bus}: {ADVICE[cause]}", bus=bus, cause=cause)


def fault_reason(causes: dict[str, str]) -> Reason:
    faults = listing([f"Bus {bus}: {ADVICE[cause].removesuffix('.')}" for bus, cause in causes.items()])
    return Code.SENSOR_FAULT.because(f"{faults}. Until then its values are corrected or left out.")
