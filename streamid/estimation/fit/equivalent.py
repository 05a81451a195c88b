"""A circuit as its meters see it: one sequence, with the unmetered buses removed by Kron reduction.

Let U be the voltages at all buses for one volt at each meter. Then Y = Uᵀ Y_all U. So a change δ in an
element's admittance changes Y by δ d dᵀ, where d is the voltage across that element.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Floats
from streamid.circuit.modes import POSITIVE_MODE, ZERO, ZERO_MODE
from streamid.circuit.reduction import at_one_level, reduced
from streamid.estimate import Impedance
from streamid.estimation.check.significance import impedance_sigma
from streamid.estimation.fit.fitted import FittedCircuit
from streamid.estimation.fit.sections import impedance_with_sigmas
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.solver.algebra import form, invert, invert_blocks, pairs, product_blocks

_ROUNDING_SHARE = 1e-9
"""An entry of a reduced matrix that is below this share of the diagonal is only rounding."""


@dataclass(frozen=True)
class Equivalent:
    """A network of one sequence between the metered buses, with the covariance of each branch by itself."""

    network: Network
    """The network, referred to the voltage of the source."""
    covariance: Floats
    """[branches, 2, 2] The covariance of the real and the imaginary part of each admittance."""
    levels: Floats
    """[buses] Each bus's voltage over that of the source."""

    @property
    def wald(self) -> Floats:
        """[branches] The square of each admittance's distance from zero, in standard deviations."""
        admittance = pairs(self.network.admittance)
        return form(admittance, invert_blocks(self.covariance), admittance)

    def impedance(self, branch: int, at: int, swing: float = 0.0) -> Impedance:
        """Return that branch's impedance, referred to the voltage of the bus `at`.

        `swing` is the relative standard deviation of the resistances over time.
        """
        ohms = complex(self.levels[at] ** 2 / self.network.admittance[branch])
        return impedance_with_sigmas(ohms, self.levels[at] ** 2 * self._sigmas[branch], swing)

    @cached_property
    def _sigmas(self) -> Floats:
        return impedance_sigma(self.network.admittance + 1e-50, self.covariance)


@dataclass(frozen=True)
class ReducedNetwork:
    """A network between the metered buses, with the joint covariance of all its branches."""

    network: Network
    levels: Floats
    """[buses] Each bus's voltage over that of the source."""
    root: Floats
    """[2 branches, parameters] R, where R Rᵀ is the covariance."""

    @property
    def information(self) -> Floats:
        """[2 branches, 2 branches] The inverse of the covariance."""
        return np.asarray(invert(self.root @ self.root.T))

    @cached_property
    def equivalent(self) -> Equivalent:
        """The same network, without the correlations between its branches."""
        by_branch = self.root.reshape(len(self.network), 2, -1)
        return Equivalent(self.network, by_branch @ by_branch.mT, self.levels)


def admittance_between_meters(fitted: FittedCircuit, sequence: int | None = None) -> Complexes:
    """Return Y with each metered bus at its own voltage: of one `sequence`, or else of all phases."""
    circuit = fitted.with_finite_admittances
    circuit = circuit if sequence is None else circuit.as_one_conductor(sequence)
    return _without_rounding(reduced(circuit, fitted.proposal.metered_buses).admittance)


def reduced_to_meters(fitted: FittedCircuit, sequence: int) -> ReducedNetwork:
    """Return one sequence of the circuit, reduced to the metered buses, with its covariance."""
    proposal, buses = fitted.proposal, fitted.proposal.metered_buses
    circuit, levels = at_one_level(
        fitted.with_finite_admittances.as_one_conductor(sequence), proposal.sources[0]
    )
    admittance, voltages = reduced(circuit, buses)
    admittance = _without_rounding(admittance)
    ends = np.array([(*element.ends, -1)[:2] for element in circuit.elements])
    values, is_line = circuit.values, ends[:, 1] >= 0
    across = np.vstack([voltages, np.zeros(len(buses))])[ends]
    is_seen = [len(part.sigma) > 0 and (sequence == ZERO or not part.is_earthing) for part in proposal.parts]
    across = (across[:, 0] - across[:, 1]) * ((proposal.service != 0) & is_seen)[:, None]
    squared = levels[np.where(is_line, ends[:, 1], ends[:, 0])] ** 2
    slope = np.where(is_line, -1 / (np.where(is_line, values, 1) ** 2 * squared), squared * proposal.service)

    lines, shunted = np.argwhere(np.triu(admittance, 1)), np.flatnonzero(across[~is_line].any(axis=0))
    network = Network(len(buses), lines, -admittance[*lines.T]).with_shunts(
        shunted, admittance.sum(axis=1)[shunted]
    )
    rates = [
        -across[:, lines[:, 0]] * across[:, lines[:, 1]],
        across[:, shunted] * across.sum(axis=1)[:, None],
    ]
    jacobian = csr_array(
        product_blocks(np.hstack(rates).T * slope).swapaxes(1, 2).reshape(2 * len(network), -1)
    )
    has_zero = np.array(
        [len(element.phases) > 1 and sequence == ZERO for element in proposal.circuit.elements]
    )
    modes = proposal.circuit.offsets[:-1] + np.where(has_zero, ZERO_MODE, POSITIVE_MODE)
    return ReducedNetwork(
        network, levels[buses], jacobian @ fitted.value_root[modes].reshape(2 * len(modes), -1)
    )


def _without_rounding(matrix: Complexes) -> Complexes:
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    return np.asarray(matrix * (np.abs(matrix) > _ROUNDING_SHARE * np.minimum(sizes[:, None], sizes) ** 2))
