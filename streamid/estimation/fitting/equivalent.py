"""A circuit as its meters see it: one sequence, with the buses between them reduced away.

With U the voltages at all buses for one volt at each meter, Y = Uᵀ Y_all U. So a change δ in an element's
admittance changes Y by δ d dᵀ, where d is the voltage across it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import Line, Switch
from streamid.circuit.modes import POSITIVE_MODE, ZERO, ZERO_MODE, transposed
from streamid.circuit.reduction import at_one_level, reduced
from streamid.estimate import Impedance
from streamid.estimation.diagnosis.residuals import impedance_sigma
from streamid.estimation.fitting.fit import CircuitFit
from streamid.estimation.nodal.network import Network
from streamid.estimation.priors.recorded import pair_of
from streamid.estimation.search.moves import Pair
from streamid.estimation.solver.algebra import form, invert, invert_blocks, pairs, product_blocks

_NO_SWITCH = 6
"""Sigmas of impedance."""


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


def with_sigmas(ohms: complex, sigma: Floats, swing: float) -> Impedance:
    """A resistance is given at its mean temperature, and its sigma includes its swing."""
    r_sigma = float(np.hypot(sigma[0], swing * ohms.real))
    return Impedance(r_ohm=ohms.real, x_ohm=ohms.imag, r_sigma=r_sigma, x_sigma=float(sigma[1]))


@dataclass(frozen=True)
class Model:
    """A fitted circuit in the present state of the grid."""

    fitted: CircuitFit
    service: Floats
    """[parts]"""
    widening: float = 1.0
    """Of every sigma, for what the model has left out."""

    @cached_property
    def root(self) -> Floats:
        """R, where R Rᵀ is the covariance of the parameters."""
        point, prior = self.fitted.point, self.fitted.point.posterior.prior
        if prior.terms and prior.terms.laplace.any():
            point = point.under(replace(prior, terms=prior.terms.as_gaussian()))
        return self.widening * point.root

    @cached_property
    def between(self) -> dict[Pair, int]:
        """The part that is in service between each two buses."""
        return {pair_of(branch): k for k, branch in self.fitted.circuit.branches.items() if self.service[k]}

    def sigma(self, part: int) -> Floats:
        """[values, 2]"""
        return self.sigmas[self.fitted.parameters_of(part)].reshape(-1, 2)

    @cached_property
    def sigmas(self) -> Floats:
        """[parameters]"""
        return np.asarray(np.linalg.norm(self.root, axis=1))

    def wald(self, mode: int) -> Floats:
        """[parts] The square of each one's distance from zero in that mode, in sigmas."""
        first = self.fitted.circuit.offsets[:-1] + mode
        root, values = (
            self.root.reshape(-1, 2, len(self.root))[first],
            self.fitted.point.parameters.reshape(-1, 2)[first],
        )
        return form(values, invert_blocks(root @ root.mT), values)

    def as_seen(self, part: int) -> Line:
        """A switch that shows an impedance is a line."""
        element = self.fitted.circuit.branches[part]
        if (
            isinstance(element, Switch)
            and abs(element.ohms) > _NO_SWITCH * self.sigma(part)[POSITIVE_MODE].max()
        ):
            return Line(ends=element.ends, phases=element.phases, values=element.values)
        return element

    def root_of(self, part: int) -> Floats:
        """[values, 2, any] Its rows of R."""
        return self.root[self.fitted.parameters_of(part)].reshape(-1, 2, len(self.root))

    @cached_property
    def circuit(self) -> Circuit:
        """A switch stands in it as the smallest impedance that the data could have shown."""
        elements = []
        for k, element in enumerate(self.fitted.circuit.elements):
            if isinstance(element, Switch):
                least = complex(*self.sigma(k)[POSITIVE_MODE])
                if abs(element.ohms) < abs(least):
                    element = replace(element, values=transposed(least, least, len(element.phases)))
            if self.service[k] != 1:
                element = replace(
                    element, closed=bool(self.service[k]), values=element.values * (self.service[k] or 1)
                )
            elements.append(element)
        return self.fitted.circuit.with_elements(elements)

    def admittance(self, sequence: int | None = None) -> Complexes:
        """Between the meters, each at its own voltage: of one sequence, or else of all phases."""
        circuit = self.circuit if sequence is None else self.circuit.as_one_conductor(sequence)
        return reduced(circuit, range(self.fitted.metering.meters)).admittance

    def reduced(self, sequence: int) -> "Reduced":
        meters, source = self.fitted.metering.meters, int(self.fitted.metering.sources[0])
        circuit, levels = at_one_level(self.circuit.as_one_conductor(sequence), source)
        admittance, voltages = reduced(circuit, range(meters))
        ends = np.array([(*element.ends, -1)[:2] for element in circuit.elements])
        values, is_line = circuit.values, ends[:, 1] >= 0
        across = np.vstack([voltages, np.zeros(meters)])[ends]
        is_seen = [sequence == ZERO or not part.is_earthing for part in self.fitted.proposal.parts]
        across = (across[:, 0] - across[:, 1]) * ((self.service != 0) & is_seen)[:, None]
        squared = levels[np.where(is_line, ends[:, 1], ends[:, 0])] ** 2
        slope = np.where(is_line, -1 / (np.where(is_line, values, 1) ** 2 * squared), squared * self.service)

        lines, shunted = np.argwhere(np.triu(admittance, 1)), np.flatnonzero(across[~is_line].any(axis=0))
        network = Network(meters, lines, -admittance[*lines.T]).with_shunts(
            shunted, admittance.sum(axis=1)[shunted]
        )
        rates = [
            -across[:, lines[:, 0]] * across[:, lines[:, 1]],
            across[:, shunted] * across.sum(axis=1)[:, None],
        ]
        jacobian = product_blocks(np.hstack(rates).T * slope).swapaxes(1, 2).reshape(2 * len(network), -1)
        first = self.fitted.circuit.offsets[:-1] + (ZERO_MODE if sequence == ZERO else POSITIVE_MODE)
        return Reduced(
            network, levels[:meters], jacobian, (2 * first[:, None] + np.arange(2)).ravel(), self.root
        )


@dataclass(frozen=True)
class Reduced:
    """A network between the meters, and how it depends on the parameters of a circuit."""

    network: Network
    levels: Floats
    jacobian: Floats
    """[2 branches, columns]"""
    columns: Integers
    """Those parameters."""
    parameter_root: Floats

    @cached_property
    def root(self) -> Floats:
        """[2 branches, parameters] R, where R Rᵀ is the covariance of the branches."""
        return self.jacobian @ self.parameter_root[self.columns]

    @property
    def information(self) -> Floats:
        """[2 branches, 2 branches]"""
        return np.asarray(invert(self.root @ self.root.T))

    @cached_property
    def equivalent(self) -> Equivalent:
        by_branch = self.root.reshape(len(self.network), 2, -1)
        return Equivalent(self.network, by_branch @ by_branch.mT, self.levels)
