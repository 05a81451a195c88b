"""Solves a tableau at given values: what the currents predict for the other channels, and for every state.

The causes are the source's voltages and the unmetered loads' currents. No channel reads them directly, so
they are worked out from a few channels, the inputs. The source's voltage comes from one voltage in each
phase. The unmetered loads come from the metered currents alone: what is tapped off between meters is shared
out by the loads' sizes. Every other channel is an output, and its residual is the measured value less the
prediction.

It matters that the voltage drops have no say in the unmetered loads. A fit that let them would explain part
of each residual twice, and would overstate the impedances by up to a fifth. Statisticians call this method
regression calibration. With a meter at every bus nothing is unmetered, and the method is the
error-in-variables fit.

A forcing is a change in the right-hand side b of the tableau. Everything that is computed here is linear in
the forcing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Floats, Integers
from streamid.compute.linalg import sparse_factors
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.solver.budget import spend

_MIN_NEW_VOLTAGE_SHARE, _MIN_NEW_CURRENT_SHARE = 0.3, 0.05
"""A channel becomes an input only if it reads this much of the causes, beyond what the other inputs read."""
_OPERATIONS_PER_SOLVED_ENTRY = 400
"""The operations that a sparse solve takes for each row and each right-hand side."""


@dataclass(frozen=True, eq=False)
class Misplacement:
    """The ways in which the unmetered load may lie elsewhere than the proposal says.

    Each way is a forcing in proportion to some current, its signal, and has one complex parameter.
    """

    forcing: csr_array
    """[ways, rows] The forcing of each way, for one ampere of its signal."""
    signal: Integers
    """[ways] The index of each way's signal among the states of the tableau."""


class Response:
    """The factorised tableau, with the linear maps from a forcing to the residuals and to the states."""

    def __init__(
        self,
        tableau: Tableau,
        values: Complexes,
        inputs: Integers | None = None,
        misplacement: Misplacement | None = None,
        amounts: Complexes | None = None,
    ) -> None:
        """Solve the tableau at these `values` of the circuit.

        `inputs` keeps the inputs of an earlier response of the same tableau. Without it, they are chosen
        afresh. `amounts` [ways] are the parameters of the `misplacement`.
        """
        self.tableau, self.matrix, size = tableau, tableau.matrix(values), tableau.states
        self._factors = sparse_factors(self.matrix[:size])
        predicting = self._solve(self.matrix[size:].toarray().T, "T")
        self.imbalance: Complexes = np.vstack([-predicting, np.eye(tableau.rows - size)])
        """[rows, predicted rows] Each measured value less its prediction, for a unit of forcing in each row.

        The prediction is made with all causes at zero.
        """
        self.inputs: Integers = self._chosen_inputs() if inputs is None else inputs
        self.outputs: Integers = np.setdiff1d(np.arange(tableau.rows - size), self.inputs)
        """The inputs and the outputs are both indices among the predicted rows."""
        self._of_inputs, of_outputs = self.imbalance[:, self.inputs], self.imbalance[:, self.outputs]
        self._causes = np.r_[tableau.voltage_rows, tableau.load_rows]
        self.shares: Complexes = self._shares()
        """[causes, inputs] The value of each cause, for a unit of imbalance at each input."""

        spend(8 * of_outputs.size * len(self.inputs))
        self.residuals: Complexes = of_outputs + self._of_inputs @ (self.shares.T @ of_outputs[self._causes])
        """[rows, outputs] The residuals, for a unit of forcing in each row."""

        self.misplacement = misplacement or Misplacement(csr_array((0, tableau.rows)), np.arange(0))
        self.misplacement_effects: Complexes = self.misplacement.forcing @ self.residuals
        """[ways, outputs] What each way of misplacement does to the residuals."""
        signals, self.signal_of_way = np.unique(self.misplacement.signal, return_inverse=True)
        self.to_signals: Complexes = self.to_states(signals)
        """[rows, signals] The currents that the misplacement follows, for a unit of forcing in each row."""
        ways = np.arange(len(self.signal_of_way))
        amounts = np.zeros(len(ways), np.complex128) if amounts is None else amounts
        self._amounts = csr_array((amounts, (self.signal_of_way, ways)), (len(signals), len(ways)))
        if len(ways):
            self.residuals = self.residuals - self.to_signals @ (self._amounts @ self.misplacement_effects)

    @property
    def load_shares(self) -> Complexes:
        """[loads, inputs] The current of each unmetered load, for a unit of imbalance at each input."""
        return self.shares[len(self.tableau.voltage_rows) :]

    @cached_property
    def of_loads(self) -> Complexes:
        """[loads, outputs] The residuals, for an ampere more of each unmetered load."""
        return np.asarray(-self.residuals[self.tableau.load_rows])

    @cached_property
    def read_of_loads(self) -> Complexes:
        """[loads, inputs] What each input reads of an ampere of each unmetered load."""
        return np.asarray(-self._of_inputs[self.tableau.load_rows])

    def at_inputs(self, forcing: csr_array) -> Complexes:
        """Return the imbalance [any, inputs] that these forcings [any, rows] leave at the inputs."""
        return np.asarray(forcing @ self._of_inputs)

    def states(self, forcing: csr_array) -> Complexes:
        """Return the states [any, states] that these forcings [any, rows] give."""
        sides, at_inputs = forcing[:, : self.tableau.states].toarray(), self.at_inputs(forcing)
        if self._amounts.nnz:
            moved, signals = self._amounts @ self.misplacement.forcing, forcing @ self.to_signals
            sides = sides - signals @ moved[:, : self.tableau.states]
            at_inputs = at_inputs - signals @ self.at_inputs(moved)
        sides[:, self._causes] += at_inputs @ self.shares.T
        return self._solve(sides.T, "N").T

    def power_flow(self, forcing: Complexes) -> Complexes:
        """Return the state for one right-hand side [rows], which gives the values of the causes too."""
        return self._solve(forcing[: self.tableau.states], "N")

    def to_states(self, states: Integers) -> Complexes:
        """Return [rows, these states] the states for a unit of forcing in each row, without misplacement."""
        size, picking = self.tableau.states, np.zeros((self.tableau.rows, len(states)), dtype=np.complex128)
        picking[states, np.arange(len(states))] = 1
        picking[:size] = self._solve(picking[:size], "T")
        return np.asarray(picking + self._of_inputs @ (self.shares.T @ picking[self._causes]))

    def _solve(self, sides: Complexes, transposed: str) -> Complexes:
        spend(_OPERATIONS_PER_SOLVED_ENTRY * sides.size)
        if not sides.size:
            return sides
        return np.asarray(self._factors.solve(np.asarray(sides, dtype=np.complex128), trans=transposed))

    def _chosen_inputs(self) -> Integers:
        """Return the inputs: voltages that give the sources' voltages, then currents that give the loads."""
        tableau, volts = self.tableau, self.tableau.volts
        predicted, is_voltage = volts[tableau.states :], tableau.is_voltage
        # Per unit, with a preference for a meter at the source, and a slight one for earlier channels.
        of_voltages = self.imbalance[tableau.voltage_rows] * volts[tableau.voltage_rows, None] / predicted
        is_direct = np.pad(
            tableau.is_at_source[tableau.predicted], (0, len(predicted) - len(tableau.predicted))
        )
        of_voltages *= is_voltage * (1 + is_direct - 1e-9 * np.arange(len(predicted)))
        of_loads = (
            self.imbalance[tableau.load_rows] / volts[tableau.load_rows, None] * predicted * ~is_voltage
        )
        return np.concatenate(
            [
                _independent_columns(of_voltages, _MIN_NEW_VOLTAGE_SHARE),
                _independent_columns(of_loads, _MIN_NEW_CURRENT_SHARE),
            ]
        )

    def _shares(self) -> Complexes:
        """Return [causes, inputs] the likeliest causes that match the inputs exactly.

        Each load's variance is taken to be in proportion to its size.
        """
        tableau = self.tableau
        read, is_voltage = -self._of_inputs[self._causes], tableau.is_voltage[self.inputs]
        sizes = np.array([load.size for load in tableau.loads])
        variance: Floats = np.r_[
            tableau.volts[tableau.voltage_rows] ** 2, sizes / tableau.volts[tableau.load_rows] ** 2
        ]
        is_same_kind = (np.arange(len(read)) < len(tableau.voltage_rows))[:, None] == is_voltage
        weighted = variance[:, None] * read.conj() * is_same_kind
        weighted /= np.abs(weighted).max(axis=0, initial=1e-300)
        spend(16 * read.size * len(self.inputs))
        return np.asarray(np.linalg.solve(weighted.T @ read, weighted.T).T)


def _independent_columns(columns: Complexes, min_size: float) -> Integers:
    """Return the indices of independent columns. Each has a part above `min_size` that the others lack.

    The columns are chosen by a QR factorisation with pivoting.
    """
    if not columns.size:
        return np.arange(0)
    upper, order = qr(columns, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(upper.diagonal()) > min_size)]).astype(np.int64)
