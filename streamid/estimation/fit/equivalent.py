"""A circuit as its meters see it: one sequence, with the buses between them reduced away.

With U the voltages at all buses for one volt at each meter, Y = Uᵀ Y_all U. So a change δ in an element's
admittance changes Y by δ d dᵀ, where d is the voltage across it.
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
from streamid.estimation.fit.sections import with_sigmas
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.solver.algebra import form, invert, invert_blocks, pairs, product_blocks

_ROUNDING = 1e-9
"""Of the diagonal. A smaller entry of a reduced matrix is only rounding."""


@dataclass(frozen=True)
class Equivalent:
    network: Network
    """Referred to the voltage of the source."""
    covariance: Floats
    """[branches, 2, 2]"""
    levels: Floats
    """[buses] Each one's voltage over that of the source."""

    @property
    def wald(self) -> Floats:
        """[branches] The square of each admittance's distance from zero, in standard deviations."""
        admittance = pairs(self.network.admittance)
        return form(admittance, invert_blocks(self.covariance), admittance)

    def impedance(self, branch: int, at: int, swing: float = 0.0) -> Impedance:
        """At the voltage of that bus. `swing` is that of the resistances, as a share."""
        ohms = complex(self.levels[at] ** 2 / self.network.admittance[branch])
        return with_sigmas(ohms, self.levels[at] ** 2 * self._sigmas[branch], swing)

    @cached_property
    def _sigmas(self) -> Floats:
        return impedance_sigma(self.network.admittance + 1e-50, self.covariance)


@dataclass(frozen=True)
class Reduced:
    """A network between the metered buses, with the covariance of its branches."""

    network: Network
    levels: Floats
    root: Floats
    """[2 branches, parameters] R, where R Rᵀ is the covariance."""

    @property
    def information(self) -> Floats:
        """[2 branches, 2 branches]"""
        return np.asarray(invert(self.root @ self.root.T))

    @cached_property
    def equivalent(self) -> Equivalent:
        by_branch = self.root.reshape(len(self.network), 2, -1)
        return Equivalent(self.network, by_branch @ by_branch.mT, self.levels)


def admittance_between_meters(fitted: FittedCircuit, sequence: int | None = None) -> Complexes:
    """Return Y with each metered bus at its own voltage: of one sequence, or else of all phases."""
    circuit = fitted.with_finite_admittances
    circuit = circuit if sequence is None else circuit.as_one_conductor(sequence)
    return _without_rounding(reduced(circuit, fitted.proposal.metered_buses).admittance)


def reduced_to_meters(fitted: FittedCircuit, sequence: int) -> Reduced:
    proposal, buses = fitted.proposal, fitted.proposal.metered_buses
    circuit, levels = at_one_level(
        fitted.with_finite_admittances.as_one_conductor(sequence), proposal.sources[0]
    )
    admittance, voltages = reduced(circuit, buses)
    admittance = _without_rounding(admittance)
    ends = np.array([(*own.ends, -1)[:2] for own in circuit.elements])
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
    has_zero = np.array([len(own.phases) > 1 and sequence == ZERO for own in proposal.circuit.elements])
    modes = proposal.circuit.offsets[:-1] + np.where(has_zero, ZERO_MODE, POSITIVE_MODE)
    return Reduced(network, levels[buses], jacobian @ fitted.value_root[modes].reshape(2 * len(modes), -1))


def _without_rounding(matrix: Complexes) -> Complexes:
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    return np.asarray(matrix * (np.abs(matrix) > _ROUNDING * np.minimum(sizes[:, None], sizes) ** 2))
