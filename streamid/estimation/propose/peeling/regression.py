"""Regressions of one bus's voltages on those of others, and on currents.

If a part of a feeder meets the rest at one bus only, its voltages are linear in that bus's voltages and in
its own currents. That holds whatever its lines, shunts, windings and sensors' gains. So a guess is tested
by a regression: it must leave no more than noise, and the other buses' currents must add nothing.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import fdtri

from streamid.arrays import Complexes, Floats, Integers
from streamid.estimation.prepare.nodes import Nodes

ROUGHLY = 0.01
"""Of a drop: what the taps beyond it may leave unexplained. A current around a loop leaves far more."""
_MEAN_WEIGHT = 0.03
"""At full weight, the means would drown the noise in the rounding of the sums of products."""
_RIDGE, _LEAST_NOISE = 1e-12, 3e-8
_FALSE_ALARM = 1e-4
_OF_A_SHUNT = 3e-4
"""Of a current, what its voltage leaves unexplained. Even a load of constant power leaves more."""
_NEIGHBOURS = 6
_ABOVE_NOISE = 1.5
"""The noise of a bus is known to about this factor."""


class Fits(NamedTuple):
    """Of one bus on each of several others, or on each of several sets of them."""

    excess: Floats
    """Under 1 where nothing but noise is left."""
    variance: Floats
    """Per unit."""
    coefficients: Complexes
    """[fits, others' phases, its phases] Per unit of their mean voltages."""


class Regressions:
    def __init__(self, nodes: Nodes) -> None:
        self.nodes, (self._buses, self._width) = nodes, nodes.present.shape
        self._weight = np.sqrt(nodes.samples.frames / nodes.samples.frames.mean())[:, None]
        self._voltage = self._rows((nodes.voltage / nodes.mean_voltage).reshape(len(nodes), -1))
        loads = [_of_loads(nodes, bus) for bus in range(self._buses)]
        self._current = self._rows(np.hstack(loads))
        self._owner = np.repeat(np.arange(self._buses), [own.shape[1] for own in loads])
        table = np.hstack([self._voltage, self._current])
        sums, size = table.conj().T @ table, self._voltage.shape[1]
        self._vv, self._iv, self._ii = sums[:size, :size], sums[size:, :size], sums[size:, size:]

    @cached_property
    def distance(self) -> Floats:
        """[buses, buses] The variance of the drop between two, per unit and in the phases that they share."""
        by_phase = np.einsum("apbp->abp", self._vv.reshape(self._buses, self._width, self._buses, -1)).real
        own, present = np.einsum("aap->ap", by_phase), self.nodes.present
        shared = present[:, None] & present
        squares = np.sum((own[:, None] + own - 2 * by_phase) * shared, axis=2) / len(self.nodes)
        return np.where(shared.any(axis=2), squares / np.maximum(shared.sum(axis=2), 1), np.inf)

    @cached_property
    def noise(self) -> Floats:
        """[buses] A variance per unit: what neither the currents nor the neighbours' voltages explain."""
        noise = np.zeros(self._buses)
        for bus in range(self._buses):
            others = np.argsort(self.distance[bus])[: _NEIGHBOURS + 1]
            columns = self._columns(bus, others[None, others != bus], np.arange(self._width))
            sums, freedom = self._sums(self._explained_by_all, bus, columns)
            noise[bus] = (_left(sums, self._coefficients(sums, bus)) / freedom)[0]
        return np.asarray(np.minimum(noise, 100 * np.median(noise)))

    def freedom(self, bus: int) -> int:
        """Real equations that are left over in a regression of that bus."""
        return 2 * len(self.nodes.phases[bus]) * max(len(self.nodes) - len(self._owner) - self._width, 1)

    def fits(
        self,
        bus: int,
        others: Integers,
        part: Sequence[int],
        more: Complexes | None = None,
        *,
        any_phase: bool = False,
    ) -> Fits:
        """On each row of `others` [fits, buses], the currents of the `part`, and `more` [samples, any].

        Of the others, only the bus's own phases count, unless `any_phase` is set.
        """
        phases = np.arange(self._width) if any_phase else np.flatnonzero(self.nodes.present[bus])
        own = self._explained(np.flatnonzero(np.isin(self._owner, part)), more)
        every = self._explained_by_all if more is None else self._explained(np.arange(len(self._owner)), more)
        columns = self._columns(bus, others, phases)
        (sums, freedom), (fewer, spare) = (self._sums(explained, bus, columns) for explained in (own, every))
        # The voltages' coefficients are held, or the other currents would gain by averaging out their noise.
        coefficients = self._coefficients(sums, bus)
        left, least = (_left(table, coefficients) for table in (sums, fewer))
        added = np.maximum(freedom - spare, 1)
        chance = 1 + added / spare * fdtri(2 * added, 2 * spare, 1 - _FALSE_ALARM)
        noise = _ABOVE_NOISE * (self.noise[bus] + self.noise[others].max(axis=1))
        return Fits(np.maximum(left / least / chance, left / freedom / noise), left / freedom, coefficients)

    def follows_the_loads(self, bus: int, other: int) -> bool:
        """Whether the currents explain any of the drop between two buses that read nearly alike."""
        own, others = (self._width * end + np.flatnonzero(self.nodes.present[bus]) for end in (bus, other))
        explained, total = (
            np.linalg.norm(table[:, own] - table[:, others]) ** 2
            for table in (self._explained_by_all, self._voltage)
        )
        inside = 2 * len(own) * len(self._owner)
        chance = fdtri(inside, self.freedom(bus), 1 - _FALSE_ALARM**2) * inside / self.freedom(bus)
        return bool(explained > chance * (total - explained) + _LEAST_NOISE**2 * len(self.nodes))

    def _rows(self, columns: Complexes) -> Complexes:
        mean = np.average(columns, axis=0, weights=self._weight[:, 0] ** 2)
        return np.vstack([_MEAN_WEIGHT * np.sqrt(len(columns)) * mean, self._weight * (columns - mean)])

    @cached_property
    def _explained_by_all(self) -> Complexes:
        return self._explained(np.arange(len(self._owner)), None)

    def _explained(self, currents: Integers, more: Complexes | None) -> Complexes:
        """[regressors, voltages] The voltages, in an orthonormal basis of those regressors."""
        sums, with_voltages = self._ii[np.ix_(currents, currents)], self._iv[currents]
        if more is not None:
            rows = self._rows(more).conj().T
            across = (rows @ self._current)[:, currents]
            sums = np.block([[sums, across.conj().T], [across, rows @ rows.conj().T]])
            with_voltages = np.vstack([with_voltages, rows @ self._voltage])
        if not len(sums):
            return with_voltages
        lower = np.linalg.cholesky(sums + np.diag(_RIDGE * sums.diagonal() + 1e-100))
        return np.asarray(solve_triangular(lower, with_voltages, lower=True, check_finite=False))

    def _columns(self, bus: int, others: Integers, phases: Integers) -> Integers:
        """[fits, any] Among the voltages: these phases of the others, and then the bus's own."""
        own = self._width * bus + np.flatnonzero(self.nodes.present[bus])
        regressors = (self._width * others[..., None] + phases).reshape(len(others), -1)
        return np.hstack([regressors, np.tile(own, (len(others), 1))])

    def _sums(self, explained: Complexes, bus: int, columns: Integers) -> tuple[Complexes, Floats]:
        """Of the products of what is left of those columns, and each fit's complex degrees of freedom."""
        taken, count, phases = explained.T[columns], len(self.nodes), len(self.nodes.phases[bus])
        sums = self._vv[columns[..., None], columns[:, None]] - taken.conj() @ taken.mT
        spent = len(explained) + self.nodes.present.ravel()[columns].sum(axis=1) - phases
        return sums + _LEAST_NOISE**2 * count * np.eye(columns.shape[1]), phases * np.maximum(
            count - spent, 1.0
        )

    def _coefficients(self, sums: Complexes, bus: int) -> Complexes:
        own = len(self.nodes.phases[bus])
        return np.asarray(np.linalg.solve(sums[:, :-own, :-own], sums[:, :-own, -own:]), np.complex128)


def _of_loads(nodes: Nodes, bus: int) -> Complexes:
    """[samples, any] The mixtures of its currents that are not a shunt's.

    The current of a capacitor behind the meter gives the voltage away, and so would fit any parent. A lone
    load follows its voltage too, since it moves that, but only as a far larger admittance would.
    """
    current, voltage = nodes.current[:, bus, nodes.loaded[bus]], nodes.voltage[:, bus, nodes.present[bus]]
    amperes, volts = np.linalg.norm(current), np.linalg.norm(voltage[:, 0])
    ridge = (_OF_A_SHUNT / 10 * volts + 1e-9) ** 2 * np.eye(voltage.shape[1])
    siemens = np.linalg.solve(voltage.conj().T @ voltage + ridge, voltage.conj().T @ current)
    _, left, mixtures = np.linalg.svd(current - voltage @ siemens, full_matrices=False)
    is_small = np.linalg.norm(siemens @ mixtures.conj().T, axis=0) * volts < 2 * amperes
    return np.asarray(current @ mixtures[~(is_small & (left < _OF_A_SHUNT * amperes))].conj().T)


def _left(sums: Complexes, coefficients: Complexes) -> Floats:
    """[fits] The sum of the squared residuals."""
    fits, _, own = coefficients.shape
    weights = np.concatenate([-coefficients, np.broadcast_to(np.eye(own), (fits, own, own))], axis=1)
    return np.asarray(np.abs(np.sum(weights.conj() * (sums @ weights), axis=(1, 2))))
