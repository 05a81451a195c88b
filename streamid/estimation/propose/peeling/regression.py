"""Regressions of one bus's voltages on those of others, and on currents.

If a part of a feeder meets the rest at one bus only, its voltages are linear in that bus's voltages and in
its own currents. That holds whatever its lines, shunts, windings and sensors' gains. So a guess is tested
by a regression: it must leave no more than noise, and the other buses' currents must add nothing.

Where a meter has its own clock, its angle is only a prediction. The real part of that linear relation still
holds, since a small error of angle barely moves the part of a voltage that is in phase with its mean. So only
that part is regressed then, with real coefficients on both parts of each regressor.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import fdtri

from streamid.arrays import Complexes, Floats, Integers
from streamid.estimation.check.significance import FALSE_ALARM_OF_A_CHOICE
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.solver.algebra import as_real

TAP_RESIDUAL_SHARE = 0.01
"""The share of a drop that taps downstream may leave unexplained. A current around a loop leaves far more."""
_MEAN_WEIGHT = 0.03
"""The weight of the means. At full weight, rounding in the sums of products would drown the noise."""
_RIDGE, _MIN_NOISE_PU = 1e-12, 3e-8
_SHUNT_RESIDUAL = 3e-4
"""A current is a shunt's if its voltage leaves less than this share of it unexplained.

Even a load of constant power leaves more.
"""
_NEIGHBOURS = 6
_NOISE_MARGIN = 1.5
"""The noise of a bus is known to about this factor."""


class Fits(NamedTuple):
    """The regressions of one bus's voltages on each of several other buses, or sets of buses."""

    excess: Floats
    """[fits] The residual over what noise and chance allow. It is under 1 where nothing but noise is left."""
    variance: Floats
    """[fits] The variance of the residuals, per unit."""
    coefficients: Complexes
    """[fits, other buses' phases, the bus's phases] The slopes, per unit of the mean voltages."""


class Regressions:
    """Keeps the sums of products of all voltages and load currents, and solves regressions from them."""

    def __init__(self, nodes: Nodes, *, in_phase_only: bool = False) -> None:
        self._equations = 1 if in_phase_only else 2
        """The real equations that one phase gives in one sample."""
        self.nodes, (self._buses, self._width) = nodes, nodes.present.shape
        self._weight = np.sqrt(nodes.samples.frames / nodes.samples.frames.mean())[:, None]
        self._voltage = self._rows((nodes.voltage / nodes.mean_voltage).reshape(len(nodes), -1))
        loads = [_load_currents(nodes, bus) for bus in range(self._buses)]
        self._current = self._rows(np.hstack(loads))
        owner = np.repeat(np.arange(self._buses), [currents.shape[1] for currents in loads])
        self._owner = np.tile(owner, 1 + in_phase_only)
        table = np.hstack([self._voltage, self._current])
        sums, size = table.conj().T @ table, self._voltage.shape[1]
        self._vv, self._iv, self._ii = sums[:size, :size], sums[size:, :size], sums[size:, size:]

    @cached_property
    def distance(self) -> Floats:
        """[buses, buses] The variance of the drop between two buses, per unit, in their shared phases."""
        size = self._buses * self._width
        by_phase = np.einsum("apbp->abp", self._vv[:size, :size].reshape(self.nodes.present.shape * 2)).real
        diagonal, present = np.einsum("aap->ap", by_phase), self.nodes.present
        shared = present[:, None] & present
        squares = np.sum((diagonal[:, None] + diagonal - 2 * by_phase) * shared, axis=2) / len(self.nodes)
        return np.where(shared.any(axis=2), squares / np.maximum(shared.sum(axis=2), 1), np.inf)

    @cached_property
    def noise(self) -> Floats:
        """[buses] The variance, per unit, that neither the currents nor the neighbours' voltages explain."""
        noise = np.zeros(self._buses)
        for bus in range(self._buses):
            others = np.argsort(self.distance[bus])[: _NEIGHBOURS + 1]
            columns = self._columns(bus, others[None, others != bus], np.arange(self._width))
            sums, freedom = self._sums(self._explained_by_all, bus, columns)
            noise[bus] = (_residual_squares(sums, self._coefficients(sums, bus)) / freedom)[0]
        return np.asarray(np.minimum(noise, 100 * np.median(noise)))

    def freedom(self, bus: int) -> int:
        """Return the real degrees of freedom that are left in a regression of that bus's voltages."""
        spare = max(len(self.nodes) - len(self._owner) - self._width, 1)
        return self._equations * len(self.nodes.phases[bus]) * spare

    def fits(
        self,
        bus: int,
        others: Integers,
        part: Sequence[int],
        extra: Complexes | None = None,
        *,
        any_phase: bool = False,
    ) -> Fits:
        """Regress the bus's voltages on those of each row of `others` [fits, buses].

        The currents of the buses in `part`, and `extra` [samples, any], are regressors in every fit. Only the
        phases that `bus` has are taken from the other buses, unless `any_phase` is set.
        """
        phases = np.arange(self._width) if any_phase else np.flatnonzero(self.nodes.present[bus])
        by_part = self._explained(np.flatnonzero(np.isin(self._owner, part)), extra)
        by_all = (
            self._explained_by_all if extra is None else self._explained(np.arange(len(self._owner)), extra)
        )
        columns = self._columns(bus, others, phases)
        (sums, freedom), (sums_all, freedom_all) = (
            self._sums(explained, bus, columns) for explained in (by_part, by_all)
        )
        # The voltages' coefficients are held, or the other currents would gain by averaging out their noise.
        coefficients = self._coefficients(sums, bus)
        squares, squares_all = (_residual_squares(table, coefficients) for table in (sums, sums_all))
        added = np.maximum(freedom - freedom_all, 1)
        chance = 1 + added / freedom_all * fdtri(
            *(self._equations * np.array([added, freedom_all])), 1 - FALSE_ALARM_OF_A_CHOICE
        )
        noise = _NOISE_MARGIN * (self.noise[bus] + self.noise[others].max(axis=1))
        return Fits(
            np.maximum(squares / squares_all / chance, squares / freedom / noise),
            squares / freedom,
            coefficients[:, : others.shape[1] * len(phases)],
        )

    def follows_the_loads(self, bus: int, other: int) -> bool:
        """Return whether the currents explain any of the drop between two buses of nearly equal voltage."""
        columns, other_columns = (
            self._width * end + np.flatnonzero(self.nodes.present[bus]) for end in (bus, other)
        )
        explained, total = (
            np.linalg.norm(table[:, columns] - table[:, other_columns]) ** 2
            for table in (self._explained_by_all, self._voltage)
        )
        spent = self._equations * len(columns) * len(self._owner)
        chance = fdtri(spent, self.freedom(bus), 1 - FALSE_ALARM_OF_A_CHOICE**2) * spent / self.freedom(bus)
        return bool(explained > chance * (total - explained) + _MIN_NOISE_PU**2 * len(self.nodes))

    def _rows(self, columns: Complexes) -> Complexes:
        mean = np.average(columns, axis=0, weights=self._weight[:, 0] ** 2)
        rows = np.vstack([_MEAN_WEIGHT * np.sqrt(len(columns)) * mean, self._weight * (columns - mean)])
        return rows if self._equations == 2 else np.asarray(as_real(rows))

    @cached_property
    def _explained_by_all(self) -> Complexes:
        return self._explained(np.arange(len(self._owner)), None)

    def _explained(self, currents: Integers, extra: Complexes | None) -> Complexes:
        """Return [regressors, voltages] the voltages in an orthonormal basis of `currents` and `extra`."""
        sums, with_voltages = self._ii[np.ix_(currents, currents)], self._iv[currents]
        if extra is not None:
            rows = self._rows(extra).conj().T
            across = (rows @ self._current)[:, currents]
            sums = np.block([[sums, across.conj().T], [across, rows @ rows.conj().T]])
            with_voltages = np.vstack([with_voltages, rows @ self._voltage])
        if not len(sums):
            return with_voltages
        lower = np.linalg.cholesky(sums + np.diag(_RIDGE * sums.diagonal() + 1e-100))
        return np.asarray(solve_triangular(lower, with_voltages, lower=True, check_finite=False))

    def _columns(self, bus: int, others: Integers, phases: Integers) -> Integers:
        """Return [fits, any] columns of the voltages: these phases of `others`, and then those of `bus`."""
        targets = self._width * bus + np.flatnonzero(self.nodes.present[bus])
        regressors = (self._width * others[..., None] + phases).reshape(len(others), -1)
        if self._equations == 1:
            regressors = np.hstack([regressors, regressors + self.nodes.present.size])
        return np.hstack([regressors, np.tile(targets, (len(others), 1))])

    def _sums(self, explained: Complexes, bus: int, columns: Integers) -> tuple[Complexes, Floats]:
        """Return the columns' sums of products less the `explained` part, and each fit's degrees of freedom.

        Each degree of freedom is that of one phase in one sample.
        """
        taken, count, phases = explained.T[columns], len(self.nodes), len(self.nodes.phases[bus])
        sums = self._vv[columns[..., None], columns[:, None]] - taken.conj() @ taken.mT
        spent = len(explained) + self.nodes.present.take(columns, mode="wrap").sum(axis=1) - phases
        return sums + _MIN_NOISE_PU**2 * count * np.eye(columns.shape[1]), phases * np.maximum(
            count - spent, 1.0
        )

    def _coefficients(self, sums: Complexes, bus: int) -> Complexes:
        phases = len(self.nodes.phases[bus])
        return np.asarray(np.linalg.solve(sums[:, :-phases, :-phases], sums[:, :-phases, -phases:]))


def _load_currents(nodes: Nodes, bus: int) -> Complexes:
    """Return [samples, any] the linear combinations of a bus's currents that are not a shunt's current.

    The current of a capacitor behind the meter reveals the bus's voltage, and so would fit any parent. A lone
    load's current correlates with the voltage too, since the load moves the voltage, but only as the current
    of a far larger admittance would.
    """
    current, voltage = nodes.current[:, bus, nodes.loaded[bus]], nodes.voltage[:, bus, nodes.present[bus]]
    amperes, volts = np.linalg.norm(current), np.linalg.norm(voltage[:, 0])
    ridge = (_SHUNT_RESIDUAL / 10 * volts + 1e-9) ** 2 * np.eye(voltage.shape[1])
    siemens = np.linalg.solve(voltage.conj().T @ voltage + ridge, voltage.conj().T @ current)
    _, residuals, mixtures = np.linalg.svd(current - voltage @ siemens, full_matrices=False)
    is_small = np.linalg.norm(siemens @ mixtures.conj().T, axis=0) * volts < 2 * amperes
    return np.asarray(current @ mixtures[~(is_small & (residuals < _SHUNT_RESIDUAL * amperes))].conj().T)


def _residual_squares(sums: Complexes, coefficients: Complexes) -> Floats:
    """Return [fits] the sum of the squared residuals."""
    fits, _, phases = coefficients.shape
    weights = np.concatenate([-coefficients, np.broadcast_to(np.eye(phases), (fits, phases, phases))], axis=1)
    return np.asarray(np.abs(np.sum(weights.conj() * (sums @ weights), axis=(1, 2))))
