"""A circuit with its fitted values and their covariance, in the present state of the grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.circuit.circuit import Circuit, Pair
from streamid.circuit.elements import Line
from streamid.circuit.modes import POSITIVE_MODE, ZERO_MODE, transposed
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.unknowns.taps import with_taps_moved
from streamid.estimation.propose.proposal import Proposal
from streamid.estimation.propose.recorded import pair_of
from streamid.estimation.solver.algebra import form, invert_blocks, pairs

_MIN_LINE_SIGMAS = 6
"""A switch counts as a line only if its impedance is more than this many standard deviations."""


@dataclass(frozen=True, eq=False)
class FittedCircuit:
    """The fitted parameters of a proposal, from which its values, gains and error bars follow."""

    parameters: Parameters
    point: Floats
    root: Floats
    """R, where R Rᵀ is the covariance of the parameters."""
    prior_sigma: Floats
    """[parameters] The standard deviations before the data, with any records of values that were used."""
    taps: Floats | None = None
    """[taps] How far each tap has moved from its regulator's mean ratio by the last sample."""
    swing: float = 0.0
    """The relative standard deviation of the resistances over time, which temperature causes."""

    @property
    def proposal(self) -> Proposal:
        return self.parameters.proposal

    def moved_by(self, step: Floats, taps: Floats | None) -> "FittedCircuit":
        """Return the circuit after this step, with these last taps and the same covariance."""
        moved = replace(self, point=self.point + step, taps=taps)
        vars(moved).update(value_root=self.value_root, gain_sigmas=self.gain_sigmas, _sigmas=self._sigmas)
        return moved

    @cached_property
    def circuit(self) -> Circuit:
        """The fitted circuit in the present state of the grid, with its regulators at their last taps."""
        values = self.parameters.values(self.point)
        if self.taps is not None:
            values = with_taps_moved(self.proposal, values, self.taps)
        return self.proposal.circuit.with_values(values)

    @cached_property
    def between(self) -> dict[Pair, int]:
        """The part that is in service between each pair of buses that a branch joins."""
        return {pair_of(branch): k for k, branch in self.circuit.branches.items() if branch.closed}

    @cached_property
    def value_root(self) -> Floats:
        """[values, real or imaginary, parameters] A root of the covariance of the circuit's values."""
        return np.asarray(self.parameters.basis @ self.root).reshape(-1, 2, self.root.shape[1])

    def root_of(self, part: int) -> Floats:
        """Return [values, real or imaginary, parameters] a root of the covariance of that part's values."""
        return self.value_root[self._values_of(part)]

    def sigma(self, part: int) -> Floats:
        """Return [values, real or imaginary] the standard deviations of that part's values."""
        return self._sigmas[self._values_of(part)]

    def sigma_before(self, part: int) -> Floats:
        """Return [values, real or imaginary] that part's standard deviations before the data."""
        return self._sigmas_before[self._values_of(part)]

    def shrinkage_of_zero_sequence(self, part: int) -> float:
        """Return the standard deviation of the part's zero-sequence parameter, over that of its prior.

        This parameter holds what the part's length does not explain of its zero-sequence impedance.
        """
        parameter = self.parameters.of_part(part).start + 2 * ZERO_MODE
        return float(np.linalg.norm(self.root[parameter]) / self.prior_sigma[parameter])

    def wald(self, part: int, mode: int = POSITIVE_MODE) -> float:
        """Return the square of that mode's distance from zero, in standard deviations."""
        root, value = self.root_of(part)[mode], pairs(self.circuit.elements[part].values)[mode]
        return float(form(value, invert_blocks(root @ root.T), value))

    def identified_branch(self, part: int) -> Line:
        """Return that branch as the data show it. A switch with a clear impedance is returned as a line."""
        branch = self.circuit.branches[part]
        if branch.kind != "switch":
            return branch
        section = self.proposal.parts[part].section
        on_record = abs(section.element.ohms) if section else 0.0
        if abs(branch.ohms) > max(_MIN_LINE_SIGMAS * self.sigma(part)[POSITIVE_MODE].max(), 2 * on_record):
            return Line(ends=branch.ends, phases=branch.phases, values=branch.values, closed=branch.closed)
        return branch

    @cached_property
    def with_finite_admittances(self) -> Circuit:
        """The circuit, with each switch and regulator given at least the impedance that the data could show.

        Each element's values are also multiplied by its weight in `Proposal.service`, unless that weight is
        0.
        """
        elements = []
        for k, (element, weight) in enumerate(zip(self.circuit.elements, self.proposal.service, strict=True)):
            values = element.values * (weight or 1)
            if isinstance(element, Line) and element.kind in ("switch", "regulator"):
                min_ohms = complex(*self.sigma(k)[POSITIVE_MODE])
                if abs(element.ohms) < abs(min_ohms):
                    values[: len(element.modes)] = transposed(min_ohms, min_ohms, len(element.phases))
            elements.append(replace(element, values=values))
        return self.circuit.with_elements(elements)

    @cached_property
    def gains(self) -> Complexes:
        """[channels] Each channel's reading divided by the true value."""
        return self.parameters.gains(self.point)

    @cached_property
    def gain_sigmas(self) -> Floats:
        """[channels, ratio or phase] The standard deviations of the gains, as a share and in radians."""
        basis = self.parameters.gain_basis
        return np.column_stack(
            [np.linalg.norm(slopes @ self.root, axis=1) for slopes in (basis.real, basis.imag)]
        )

    def _values_of(self, part: int) -> slice:
        return slice(*self.circuit.offsets[part : part + 2])

    @cached_property
    def _sigmas(self) -> Floats:
        return np.asarray(np.sqrt(np.einsum("vap,vap->va", self.value_root, self.value_root)))

    @cached_property
    def _sigmas_before(self) -> Floats:
        return np.asarray(np.sqrt(self.parameters.basis.power(2) @ self.prior_sigma**2)).reshape(-1, 2)
