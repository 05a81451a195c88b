"""Finds the meters whose clocks jitter, drift or jump."""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import VOLTAGE, Samples
from streamid.config.schema import Config
from streamid.estimate import Note
from streamid.estimation.prepare.clocks import own_clock_note
from streamid.estimation.propose.search.cleaning.response import Response
from streamid.estimation.solver.algebra import as_real
from streamid.tracking.journal import Journal
from streamid.tracking.sensors.health import report_fault

_GROSS = 0.25
"""Radians. No drop along a feeder makes such an angle."""
_WIRING = np.exp(2j * np.pi * np.array([1 / 3, 1 / 2, 2 / 3]))
"""What swapped or reversed leads make."""
_EXCESS = 10
"""Of the noise in the angle over that in the magnitude. Good PMUs have up to 4."""
_LEAST = 2e-5
"""Radians in a sample, that are no reason to give up an angle."""
_LEAST_FREEDOM = 12
"""With these, chance gives that excess to about one meter in 10⁹."""


class Clocks:
    """What is found of a meter's clock stands for as long as the program runs."""

    def __init__(self, config: Config, journal: Journal, found: set[str]) -> None:
        """`found` names those that are known to be off already, and is kept up to date."""
        self._names, self._journal, self._found = config.bus_names, journal, found
        self.own = np.array([bus.angles == "own" or bus.name in found for bus in config.buses])
        self._trusted = np.array([bus.angles == "synchronised" for bus in config.buses])

    @property
    def may_be_off(self) -> Flags:
        """[buses] Those that are trusted so far, but not by the configuration."""
        return np.asarray(~(self.own | self._trusted))

    def distrust(self, meters: Flags, time: float) -> bool:
        """Returns whether that is news. There is an event for each, unless they are most of the meters."""
        new = np.flatnonzero(meters & self.may_be_off).tolist()
        self.own = self.own | (meters & ~self._trusted)
        for name in (self._names[bus] for bus in new):
            self._found.add(name)
            if 2 * len(new) < len(self._names):
                report_fault(self._journal, name, "clock_drift", time)
        return bool(new)

    def notes(self) -> Iterator[Note]:
        return map(own_clock_note, filter(self._found.__contains__, self._names))


def far_off(samples: Samples) -> Flags:
    """[buses] Whose angles are often far from the others', and not as wrong leads would have them."""
    volts = samples.phasor[:, VOLTAGE]
    against_first = volts * volts[:, :1].conj()
    if np.all(np.abs(against_first.imag) < _GROSS / 2 * against_first.real):
        return np.zeros(volts.shape[1], dtype=np.bool_)
    turns = np.exp(1j * np.angle(volts * volts[:, [_middle(volts)]].conj()))
    return np.asarray(
        np.quantile(np.abs(turns[..., None] - np.r_[1, _WIRING]), 0.75, axis=0).min(axis=1) > _GROSS
    )


def are_miswired(angles: Floats) -> Flags:
    """[buses] Whether these errors [rows, buses] are all as wrong leads would make them."""
    return np.asarray(np.abs(np.exp(1j * angles)[..., None] - _WIRING).max(axis=0).min(axis=1) < _GROSS / 5)


def unsteady(rows: Complexes, source: int, noise: Floats) -> Flags:
    """[buses] Whose angles wander as no load explains, while their magnitudes do not.

    `noise` [buses] is the sigma that each angle is stated to have in one row.
    """
    volts, amperes = np.hsplit(rows, 2)
    n = volts.shape[1]
    found = np.zeros(n, dtype=np.bool_)
    if len(rows) < 2 * n + 2 + _LEAST_FREEDOM:
        return found
    left = Response.of(rows, len(rows), source).left[:, :-1]
    if np.abs(left).std(axis=0).max() < _LEAST / 4 * np.abs(volts).mean():
        return found
    # Each current against its own voltage is free of every clock.
    size = np.abs(volts[:, [middle := _middle(volts)]])
    causes = np.column_stack([np.ones(len(rows)), size / np.abs(volts).mean(), as_real(amperes / volts)])
    logs = np.log(volts / volts[:, [middle]] / np.mean(volts / volts[:, [middle]], axis=0))
    for x, y in ((causes, logs), (np.diff(causes[:, 1:], axis=0), np.diff(logs, axis=0))):
        basis = np.linalg.qr(x)[0]
        left = as_real(y - basis @ (basis.T @ y)).reshape(len(y), 2, n)
        left -= np.median(left, axis=2, keepdims=True)
        magnitude, angle = np.sqrt(np.sum(left**2, axis=0) / (len(y) - x.shape[1]))
        magnitude = np.maximum(magnitude, np.median(magnitude))
        found = found | (angle > np.maximum(_EXCESS * magnitude, np.maximum(_LEAST, _EXCESS / 2 * noise)))
    return np.asarray(found | (2 * found.sum() > n))


def _middle(volts: Complexes) -> int:
    """The meter whose angle is nearest to all others'."""
    units = np.exp(1j * np.angle(volts))
    return int(np.abs(units - np.exp(1j * np.angle(units.sum(axis=1, keepdims=True)))).mean(axis=0).argmin())
