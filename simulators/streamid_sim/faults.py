"""What goes wrong with the measurements."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamid.arrays import Floats
from streamid.errors import InputError, suggestion
from streamid.ingest.frames import Rows

Kind = Literal["silent", "frozen", "reversed", "current_scale", "voltage_scale", "swapped", "clock", "jump"]

_SYSTEM_HZ = 50


@dataclass(frozen=True)
class SensorFault:
    """Of one PMU, between two minutes of the simulation."""

    kind: Kind
    bus: str
    start: float = 0.0
    end: float = np.inf
    value: float = 10.0
    """The factor of a scale, the drift of a clock in microseconds a minute, or its jump in milliradians."""

    def spoil(self, polar: Floats, minutes: Floats, last: Floats) -> None:
        """In `polar` [rows, 4 phases]. `last` is the row before these."""
        rows = np.flatnonzero((minutes >= self.start) & (minutes < self.end))
        if not len(rows):
            return
        part = polar[rows[0] : rows[-1] + 1]
        match self.kind:
            case "silent":
                part[:] = np.nan
            case "frozen":
                part[:] = polar[rows[0] - 1] if rows[0] else last
            case "reversed":
                part[:, 3::4] += np.pi
            case "voltage_scale":
                part[:, 0::4] *= self.value
            case "current_scale":
                part[:, 2::4] *= self.value
            case "swapped" if part.shape[1] == 4:  # the PMU is on another phase than the rest
                part[:, 1::2] += 2 * np.pi / 3
            case "swapped":
                part[:] = part[:, np.r_[0:4, 8:12, 4:8]]
            case "jump":
                part[:, 1::2] += self.value / 1000
            case "clock":
                part[:, 1::2] += 2e-6 * np.pi * _SYSTEM_HZ * self.value * (minutes[rows, None] - self.start)


@dataclass(frozen=True)
class BadData:
    spikes: float = 0.0
    """The share of minutes in which one value of one row is off, by 1 to 20 % of the minute's mean."""
    sags: float = 0.0
    """The share of minutes with a short circuit, whose current one PMU alone measures."""
    missing: float = 0.0
    """The share of minutes in which one value is missing."""
    loss: float = 0.0
    """The share of its frames that each PMU loses. Rows that are means lose none."""
    faults: tuple[SensorFault, ...] = ()
    gaps: float = 0.0
    """The share of minutes in which each PMU sends nothing, independently of the others."""

    def check(self, buses: Sequence[str]) -> None:
        for fault in self.faults:
            if fault.bus not in buses:
                raise InputError(f"{fault.kind}: bus {fault.bus!r} has no PMU{suggestion(fault.bus, buses)}")

    def spoiled(self, pieces: Iterable[Rows], buses: Sequence[str], start: int, seed: int) -> Iterator[Rows]:
        """Each piece holds whole minutes."""
        rng, last = np.random.default_rng([seed, 8]), None
        for rows in pieces:
            polar, minutes = rows.polar, (rows.time - start) / 60
            last = polar[0].copy() if last is None else last
            for fault in self.faults:
                fault.spoil(polar[:, buses.index(fault.bus)], minutes, last[buses.index(fault.bus)])
            last = polar[-1].copy()
            self._strike(polar.reshape(len(np.unique(minutes // 1)), -1, *polar.shape[1:]), rng)
            if self.loss:
                polar[(rng.random(polar.shape[:2]) < self.loss) & (rows.weight[:, None] == 1)] = np.nan
            yield rows

    def _strike(self, polar: Floats, rng: np.random.Generator) -> None:
        """In `polar` [minutes, rows, buses, 4 phases]."""
        count, rows, buses, width = polar.shape
        for minute in np.flatnonzero(rng.random(count) < self.spikes):
            row, bus, value = rng.integers((rows, buses, width))
            size = rng.choice([-1, 1]) * rng.uniform(0.01, 0.2)
            polar[minute, row, bus, value] += (
                size if value % 2 else abs(size) * rows * polar[minute, row, bus, value]
            )
        for minute in np.flatnonzero(rng.random(count) < self.sags):
            during = polar[minute, : max(rows // 100, 1)]
            share = rows / 100 / len(during)  # a hundredth of the minute
            during[..., 0::4] *= 1 - share * rng.uniform(0.2, 0.5, (buses, 1))
            during[:, 0, 2::4] *= 1 + 10 * share
        for minute in np.flatnonzero(rng.random(count) < self.missing):
            polar[minute, *rng.integers((rows, buses, width))] = np.nan
        if self.gaps:
            polar.swapaxes(1, 2)[rng.random((count, buses)) < self.gaps] = np.nan
