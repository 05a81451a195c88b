"""Gives the meters that keep their own time the angles that the loads predict.

If a clock errs, all phasors of its meter turn together, and its magnitudes and power angle stay exact. A real
regression of the magnitudes on both parts of each current gives Re(Z I), and so all of Z. Then Im(Z I) is the
angle. The prediction need only be rough, since the fit gives those angles no weight.

Rows are the n voltages and then the n currents, times the root of their frames.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.compute.linalg import invert_triangular, triangular_factor
from streamid.estimation.solver.algebra import as_complex, as_real

_ROUNDS = 3
"""The currents turn with the angles that they predict."""
_RIDGE = 2e-4
"""Of one row of each current: a noise of 10⁻⁵ in the voltage, over a drop of 5 %."""


@dataclass(frozen=True)
class Timing:
    own: Flags
    """[buses] The meters that keep their own time."""
    datum: int
    """The meter whose voltage's angle is taken as zero."""
    ohms: Complexes
    """[buses, buses] Of each voltage, on each current."""
    influence: Floats
    """[1 + 2 buses, any] The regressors times these have a squared norm that is their leverage."""
    usual: Complexes
    """[buses] The currents over their voltages, to stand in for one that is out."""

    @classmethod
    def flat(cls, own: Flags) -> "Timing":
        """For want of samples: all angles alike."""
        zeros = np.zeros((len(own), len(own)), dtype=np.complex128)
        return cls(own, int(own.argmin()), zeros, np.zeros((1 + 2 * len(own), 0)), zeros[0])

    @classmethod
    def of(cls, rows: Complexes, own: Flags, source: int) -> "Timing":
        timing, n = cls.flat(own), len(own)
        timing = replace(timing, datum=source if own.all() or not own[source] else timing.datum)
        used = np.r_[True, np.tile(np.arange(n) != source, 2)]
        for _ in range(_ROUNDS):
            turned = rows * np.tile(timing._turns(rows, None), 2)
            regressors, volts = timing._regressors(turned)[:, used], turned[:, :n].real
            sizes = np.sqrt(np.mean(np.abs(rows[:, n:]) ** 2, axis=0))
            ridge = _RIDGE * np.r_[0, np.tile(sizes + 1e-3 * np.median(sizes) + 1e-100, 2)][used]
            table = np.block(
                [[regressors, volts - regressors[:, :1]], [np.diag(ridge), np.zeros((len(ridge), n))]]
            )
            factor, influence = triangular_factor(table)[: len(ridge)], np.zeros((len(used), len(ridge)))
            influence[used] = invert_triangular(factor[:, : len(ridge)])
            ohms = as_complex((influence @ factor[:, len(ridge) :])[1:].T).conj().T
            timing = replace(
                timing, ohms=ohms, influence=influence, usual=np.mean(rows[:, n:] / rows[:, :n], axis=0)
            )
        return timing

    def turns(self, rows: Complexes, blind: Flags | None = None) -> Complexes:
        """[rows, buses] What each meter's phasors are to be multiplied by. `blind` is [2, buses]."""
        turns = self._turns(rows, blind)
        voltages = _unit(rows[:, : len(self.own)] * turns) * (True if blind is None else ~blind[0])
        return np.asarray(turns * _unit(voltages.sum(axis=1, keepdims=True)).conj())

    def retimed(self, rows: Complexes, blind: Flags | None = None) -> Complexes:
        return rows * np.tile(self.turns(rows, blind), 2)

    def leverage(self, rows: Complexes) -> Floats:
        """[rows]"""
        turned = rows * np.tile(self._turns(rows, None), 2)
        return np.asarray(np.sum((self._regressors(turned) @ self.influence) ** 2, axis=1))

    def _regressors(self, turned: Complexes) -> Floats:
        return np.column_stack([turned[:, self.datum].real, as_real(turned[:, len(self.own) :])])

    def _turns(self, rows: Complexes, blind: Flags | None) -> Complexes:
        """With the datum's angle at zero. The synchronised meters turn as one."""
        volts, amperes = np.hsplit(rows, 2)
        out = np.zeros(len(self.own), dtype=np.bool_) if blind is None else blind[0] | blind[1]
        leader = self.datum if not out[self.datum] else int((self.own | out).argmin())
        follows, size = np.where(self.own, np.arange(len(out)), leader), np.abs(volts[:, [leader]])
        turns = back = _unit(volts[:, follows]).conj()
        for _ in range(_ROUNDS):
            across = (np.where(out, self.usual * size, amperes * turns) @ self.ohms).imag
            turns = (
                back
                * np.exp(
                    1j * np.arcsin(np.clip(across / (np.where(out, size, np.abs(volts)) + 1e-100), -1, 1))
                )[:, follows]
            )
        return np.asarray(turns)


def _unit(values: Complexes) -> Complexes:
    return np.asarray(np.exp(1j * np.angle(values)))
