"""Remembers which meters keep their own time, and tells a clock's large offset from wrong leads.

Jitter and drift are found by `estimation/prepare/clocks.py`.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import VOLTAGE, Samples
from streamid.config.schema import Config
from streamid.estimate import Note
from streamid.estimation.prepare.clocks import find_own_clocks, own_clock_note, samples_to_explain
from streamid.estimation.prepare.nodes import Nodes
from streamid.tracking.journal import Journal
from streamid.tracking.sensors.health import report_fault

_GROSS = 0.25
"""Radians. No drop along a feeder makes such an angle."""
_WIRING = np.exp(2j * np.pi * np.array([1 / 3, 1 / 2, 2 / 3]))
"""What swapped or reversed leads make."""


class Clocks:
    """What is found of a meter's clock stands for as long as the program runs."""

    def __init__(self, config: Config, journal: Journal, found: set[str]) -> None:
        """`found` names those that are known to be off already, and is kept up to date."""
        self._names, self._journal, self._found = config.bus_names, journal, found
        self.own = np.array(config.with_own_clocks(found).own_clocks)
        self._trusted = np.array([bus.angles == "synchronised" for bus in config.buses])

    @property
    def may_be_off(self) -> Flags:
        """[buses] Those that are trusted so far, but not by the configuration."""
        return np.asarray(~(self.own | self._trusted))

    def find_own(self, nodes: Nodes) -> Flags:
        """Return [buses] the meters that keep their own time, with those that these samples show to do so.

        A finding is never taken back, so none is made before the loads' effects can be told apart.
        """
        if len(nodes) < samples_to_explain(len(self.own)):
            return self.own
        return find_own_clocks(nodes, self._trusted, self.own)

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
        return map(own_clock_note, filter(self._found.__contains__, compress(self._names, self.own)))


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


def _middle(volts: Complexes) -> int:
    """The meter whose angle is nearest to all others'."""
    units = np.exp(1j * np.angle(volts))
    return int(np.abs(units - np.exp(1j * np.angle(units.sum(axis=1, keepdims=True)))).mean(axis=0).argmin())
