"""The weighted least squares that give a sample's state, as one sparse system.

Each row of the tableau M s = b (see `fit/tableau.py`) gets a variance: a channel's row that of its noise, an
element's law that of its impedance times its usual current, and an unmetered load's row that of the load
about its share of a common level. With Σ those variances, the best state solves

    [Σ   M] [λ]   [b]
    [Mᵀ  0] [s] = [0],

which is as sparse as the feeder, and allows rows that are exact. The taps, the clocks' angles and the loads'
common level are further states, each with a row for its prior. All of it is written in real numbers, since a
tap and an angle are real.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, coo_array, csr_array, diags_array, eye_array

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.circuit.elements import Regulator
from streamid.compute.linalg import sparse_factors
from streamid.estimate import SAME_LEVEL
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.fit.unknowns.taps import tap_vectors, taps_of
from streamid.estimation.state.circuit import StateCircuit

_SOURCE_SIGMA_PU, _NEUTRAL_SIGMA_PU = 0.03, 0.01
"""The priors of a source's voltage about its nominal value, and of the voltage of an unearthed neutral."""
_TAP_SIGMA, _FIXED_RATIO_SIGMA = 0.06, 0.01
"""The priors of a regulator's ratio, and of a transformer's whose tap is set by hand, as shares."""
_REGULATED_PU, _REGULATED_SIGMA_PU = 1.02, 0.02
"""The voltage that a regulator usually holds. This counts only where no meter is downstream of it."""
_CLOCK_SIGMA_RAD = 0.1
_LEVEL, _LEVEL_SIGMA = 0.6, 0.5
"""The prior of the share of their size on record that the unmetered loads draw together."""
LOAD_SIGMA = 0.5
"""The standard deviation of one unmetered load about its part of that total, as a share of the part."""
_STRAY_LOAD_SHARE = 0.02
"""The share of an average unmetered load that may be at any node, whatever the records say."""
_MAX_DENSE_ROWS = 600
_EXACT_PU, _UNKNOWN_PU = 1e-8, 1e4
"""The standard deviations of a row that is exact, and of a state of which nothing is known."""


class Usual(NamedTuple):
    """The usual state of the circuit, about which the equations are linearised and weighted."""

    state: Complexes
    """[states] The mean."""
    rms: Floats
    """[states]"""
    level: float
    """The rms share of their size on record that the unmetered loads draw."""


class Rows(NamedTuple):
    """Which of the real rows err for which cause."""

    steady: Flags
    """Sensors' noise and priors, which are the same at any load."""
    by_load: Flags
    """Impedances, and the level of the loads. These errors grow with the load."""
    of_loads: Flags
    """The unmetered loads, one by one."""


def no_load_state(tableau: Tableau) -> Complexes:
    """Return [states] the state with the sources at their nominal voltages, and no load."""
    matrix = tableau.matrix(tableau.proposal.circuit.values)[: tableau.states]
    return np.asarray(sparse_factors(matrix).solve(tableau.nominal_forcing()[: tableau.states]))


class StateEquations:
    """The factorised system for one state of the switches. It works in volts and amperes."""

    def __init__(
        self, circuit: StateCircuit, tableau: Tableau, mean: Complexes, noise: Floats, usual: Usual | None
    ) -> None:
        """`mean` and `noise` [channels] are the channels' usual values and their standard deviations.

        Without a `usual` state, the circuit is taken at no load, and its impedances count as exact.
        """
        self._circuit, self._tableau, self._volts = circuit, tableau, tableau.volts
        matrix = tableau.matrix(tableau.proposal.circuit.values)
        forcing = tableau.nominal_forcing()
        self.no_load: Complexes = no_load_state(tableau)
        self.usual = usual or Usual(self.no_load, np.abs(self.no_load), _LEVEL)
        self._channels = np.flatnonzero(tableau.is_used)
        self._channel_rows = tableau.row_of_channel[self._channels]
        is_current = tableau.proposal.metering.kind[self._channels] > 0
        self._power = float(
            np.max(np.abs(mean[self._channels]) * self._volts[self._channel_rows] * is_current)
        )
        self._power = max(self._power, np.abs(circuit.powers).sum() / 30, 1.0)

        self.tap_places, self.tap_signals = tap_vectors(tableau)
        metering = tableau.proposal.metering
        self.clocks: Flags = (metering.pmu == np.flatnonzero(metering.own_clocks)[:, None]) & tableau.is_used
        """[clocks, channels] The channels that each meter with its own clock times."""
        amperes = self._amperes_on_record()
        columns, sigmas = self._real_unknowns(mean)
        held, held_volts = self._regulated_voltages()
        level = csr_array(
            coo_array((-amperes, (tableau.load_rows, 0 * tableau.load_rows)), (tableau.rows, 1))
        )
        whole = block_array([[matrix, level], [None, eye_array(1)]], format="csr")
        columns.resize(whole.shape[0], columns.shape[1])
        self._matrix = block_array(
            [
                [whole.real, -whole.imag, columns.real],
                [whole.imag, whole.real, columns.imag],
                [held.real, held.imag, None],
                [None, None, eye_array(len(sigmas))],
            ],
            format="csr",
        )
        self._rows, self._states = whole.shape
        sigma, causes = self._row_sigmas(noise, amperes)
        self.sigma: Floats = np.r_[sigma, sigma, _REGULATED_SIGMA_PU * held_volts, sigmas]
        """[real rows] The standard deviation of each row's error."""
        extra = len(held_volts) + len(sigmas)
        self.causes = Rows(*(np.r_[flags, flags, [k == 0] * extra] > 0 for k, flags in enumerate(causes)))
        self.prior: Floats = np.r_[
            forcing.real, _LEVEL, forcing.imag, 0, _REGULATED_PU * held_volts, 0 * sigmas
        ]
        """[real rows] The right-hand side, with zeros for the channels."""
        self._factorise()
        self._responses: tuple[Floats, Floats] | None = None

    def real_rows(self, channels: Integers) -> Integers:
        """Return the rows of these channels' real parts, and then those of their imaginary parts."""
        rows = self._tableau.row_of_channel[channels]
        return np.concatenate([rows, self._rows + rows])

    def sides(self, forcing: Complexes, rows: Integers) -> Floats:
        """Return the right-hand sides [real rows, any] with this forcing [any, rows], and zeros elsewhere."""
        sides = np.zeros((len(self.prior), len(forcing)), order="F")
        sides[rows], sides[self._rows + rows] = forcing.real.T, forcing.imag.T
        return sides

    def solve(self, sides: Floats) -> tuple[Floats, Floats]:
        """Return λ [real rows, any], which are the weighted residuals, and the real states [.., any]."""
        padded = np.zeros((self._factors.shape[0], sides.shape[1]), order="F")
        padded[: len(sides)] = sides * self._row_scale[:, None]
        solved = self._factors.solve(padded)
        return solved[: len(sides)] * self._row_scale[:, None], solved[len(sides) :] * self._unit[:, None]

    def solve_many(
        self, forcing: Complexes, rows: Integers, residual_rows: Integers
    ) -> tuple[Floats, Floats]:
        """Return λ at `residual_rows`, and the real states, for the priors and each forcing [any, rows].

        `rows` must be the same in each call. For many forcings, products with the responses to a unit in each
        row are much faster than a solve for each forcing.
        """
        if len(forcing) < len(rows) or len(rows) > _MAX_DENSE_ROWS:
            residuals, solved = self.solve(self.sides(forcing, rows) + self.prior[:, None])
            return residuals[residual_rows], solved
        if self._responses is None:
            units = self.sides(np.vstack([np.eye(len(rows)), 1j * np.eye(len(rows))]), rows)
            self._responses = self.solve(np.column_stack([units, self.prior]))
        amounts = np.column_stack([forcing.real, forcing.imag, np.ones(len(forcing))])
        return self._responses[0][residual_rows] @ amounts.T, (amounts @ self._responses[1].T).T

    def phasors(self, solved: Floats) -> Complexes:
        """Return [any, states + 1] the tableau's states, and then the level of the loads."""
        return np.asarray(solved[: self._states].T + 1j * solved[self._states : 2 * self._states].T)

    def tap_signals_of(self, solved: Floats) -> Complexes:
        """Return [any, 2 taps] the voltage across each tap's winding, and the current through it."""
        used = np.unique(self.tap_signals.indices)
        return np.asarray((self.tap_signals[:, used] @ (solved[used] + 1j * solved[self._states + used])).T)

    def taps_and_angles(self, solved: Floats) -> tuple[Floats, Floats]:
        """Return [any, taps] the moves of the taps, and [any, clocks] the angles to turn the meters by."""
        taps, angles = np.hsplit(solved[2 * self._states :].T, [self.tap_places.shape[0] // 2])
        return taps, angles

    def _amperes_on_record(self) -> Complexes:
        """Return [loads] the current of each unmetered load at its size on record."""
        tableau = self._tableau
        volts = self.no_load[np.array([*map(tableau.node_of_load, tableau.loads)], dtype=np.int64)]
        return np.asarray(np.conj(np.r_[self._circuit.powers, 0][tableau.load_numbers] / (volts + 1e-30)))

    def _real_unknowns(self, mean: Complexes) -> tuple[csr_array, Floats]:
        """Return the columns [rows, taps + clocks] of the taps and the clocks, and their priors' sigmas."""
        tableau, taps = self._tableau, taps_of(self._tableau.proposal)
        products = self.tap_places.T @ diags_array(self.tap_signals @ self.usual.state)
        clock, channel = np.nonzero(self.clocks)
        of_clocks = coo_array(
            (-1j * mean[channel], (tableau.row_of_channel[channel], clock)), (tableau.rows, len(self.clocks))
        )
        elements = (tableau.proposal.circuit.branches[tap.element] for tap in taps)
        sigmas = [
            (_TAP_SIGMA if isinstance(element, Regulator) else _FIXED_RATIO_SIGMA) * abs(element.ratios[0])
            for element in elements
        ]
        columns = block_array([[products[:, ::2] + products[:, 1::2], of_clocks]], format="csr")
        return columns, np.array(sigmas + [_CLOCK_SIGMA_RAD] * len(self.clocks))

    def _regulated_voltages(self) -> tuple[csr_array, Floats]:
        """Return the rows [any, states + 1] of the magnitudes that regulators hold, and their bases."""
        tableau, nodes, bases = self._tableau, list[int](), list[float]()
        for element, ends in zip(tableau.proposal.circuit.elements, tableau.terminals, strict=True):
            if (
                isinstance(element, Regulator)
                and np.abs(self.no_load[ends[1]]).min() > 1e-3 * self._volts[ends[1][0]]
            ):
                near, far = (self._volts[end[0]] for end in ends)
                nodes += ends[1]
                bases += [near if abs(np.log(far / near)) < SAME_LEVEL else far] * len(ends[1])
        units = np.exp(1j * np.angle(self.usual.state[nodes]))
        rows = coo_array((units, (range(len(nodes)), nodes)), (len(nodes), tableau.states + 1))
        return csr_array(rows), np.array(bases)

    def _row_sigmas(self, noise: Floats, amperes: Complexes) -> tuple[Floats, Rows]:
        """Return [rows + 1] the standard deviation of each complex row's two parts, and the rows' causes."""
        tableau, usual = self._tableau, self.usual
        steady, by_load, of_loads = sigmas = np.zeros((3, tableau.rows + 1))
        steady[tableau.voltage_rows] = self._volts[tableau.voltage_rows] * np.where(
            tableau.nominal_forcing()[tableau.voltage_rows], _SOURCE_SIGMA_PU, _NEUTRAL_SIGMA_PU
        )
        steady[self._channel_rows], by_load[-1] = noise[self._channels], _LEVEL_SIGMA
        for k, (sigma, ends) in enumerate(zip(self._circuit.sigmas, tableau.terminals, strict=True)):
            laws, is_shunt = tableau.conductors_of(k), len(ends) == 1
            errors = np.sqrt(sigma**2 @ usual.rms[ends[0] if is_shunt else laws] ** 2) * bool(
                tableau.service[k]
            )
            (steady if is_shunt else by_load)[laws] = errors
        volts, sizes = self._volts[tableau.load_rows], np.array([load.size for load in tableau.loads])
        is_free = np.array([load.is_free for load in tableau.loads], dtype=np.bool_)
        of_loads[tableau.load_rows] = (
            LOAD_SIGMA * np.where(amperes, usual.level, 1) * sizes / volts * ~is_free
        )
        by_load[tableau.load_rows] = self._power / volts * is_free
        if not is_free.all():
            stray = _STRAY_LOAD_SHARE * usual.level * sizes[~is_free].mean()
            of_loads[: tableau.nodes] = (
                stray / self._volts[: tableau.nodes] * (np.abs(self.no_load[: tableau.nodes]) > 1e-3)
            )
        return sigmas.sum(axis=0), Rows(*(sigmas > 0))

    def _factorise(self) -> None:
        """Factorise the system with its states in per unit, and with each row's largest entry at 1."""
        tableau = self._tableau
        volts = self._volts[: tableau.states]
        unit = np.r_[np.where(np.arange(len(volts)) < tableau.nodes, volts, self._power / volts), 1]
        self._unit = np.r_[unit, unit, np.ones(self._matrix.shape[1] - 2 * len(unit))]
        scaled = self._matrix @ diags_array(self._unit)
        self._row_scale = 1 / abs(scaled).max(axis=1).toarray().ravel()
        scaled = diags_array(self._row_scale) @ scaled
        variances = diags_array((self.sigma * self._row_scale) ** 2 + _EXACT_PU**2)
        unknown = -(_UNKNOWN_PU**-2) * eye_array(scaled.shape[1])
        self._factors = sparse_factors(block_array([[variances, scaled], [scaled.T, unknown]]))
