"""The real parameters of a fit, in their order, and how the circuit and the sensors depend on them.

The vector of all parameters is called a point. It holds, in this order:

- the parameters of each part of the circuit;
- the logarithm of each channel's gain;
- the constant offset of each meter's clock;
- the multiples of the taps (see `unknowns/taps.py`);
- the misplacement of the unmetered load in each epoch (see `loads.py`).

Every parameter has a prior with mean zero.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, coo_array, csr_array

from streamid.arrays import Complexes, Floats, Integers
from streamid.estimation.fit.unknowns.taps import IS_RESET_EACH_ROUND, impedance_slopes, multiple_sigmas
from streamid.estimation.propose.parts import Group
from streamid.estimation.propose.proposal import Proposal
from streamid.estimation.solver.algebra import complexes, pairs
from streamid.metering.meters import Metering
from streamid.metering.transformers import SIGMA_OF_CLASS

_OWN_CLOCK_OFFSET_SIGMA_RAD = 0.1
"""The prior's standard deviation for the offset of a meter that keeps its own time.

Such a meter starts at the angle that its voltage would have with no load.
"""
_SOURCE_UNBALANCE_RAD = 0.01
"""How far the angles between a source's phases may be from 120°."""
_GUESSED_CURRENT_SIGMAS = 0.05, 0.3
"""The standard deviations of the size and the angle of a current whose power factor is assumed."""


class Parameters:
    """The layout and the priors of a proposal's parameters. Each `of_…` member is a slice of a point."""

    def __init__(self, proposal: Proposal, misplacement_counts: Sequence[int] = ()) -> None:
        """`misplacement_counts` [epochs] says in how many ways each epoch's load may be misplaced."""
        self.proposal, metering, parts = proposal, proposal.metering, proposal.parts
        classes = metering.classes
        self.channels_with_gain: Integers = np.flatnonzero((classes != 0) | (not metering.is_calibrated))
        """The channels whose gain is fitted."""
        has_gains = np.isin(np.arange(len(metering.meters)), metering.meter[self.channels_with_gain])
        has_own_clock = metering.own_clocks[[meter.pmu for meter in metering.meters]]
        # With one phase, an offset cannot be told from the phase errors of the two transformers.
        self._meters_with_offset = np.flatnonzero(
            has_own_clock | (has_gains & (metering.factors.shape[1] == 3))
        )

        by_kind = np.array([Group.VOLTAGE_CLASS, Group.CURRENT_CLASS])[metering.kind]
        gain_groups = np.where(
            np.isnan(classes), by_kind, np.where(classes == 0, Group.STATED_IDEAL, Group.NONE)
        )
        gain_sigmas = np.where(classes > 0, classes, 1)[:, None] * SIGMA_OF_CLASS[metering.kind]
        is_own_clock = has_own_clock[self._meters_with_offset]
        gain_sigmas[metering.is_guessed] = _GUESSED_CURRENT_SIGMAS
        sigmas = [
            *(part.sigma for part in parts),
            gain_sigmas[self.channels_with_gain].ravel(),
            np.where(is_own_clock, _own_offset_sigmas(metering)[self._meters_with_offset], 1),
            multiple_sigmas(proposal).ravel(),
            *(np.full(2 * count, 0.5**0.5) for count in misplacement_counts),
        ]
        self.sigma: Floats = np.concatenate(sigmas)
        """[parameters] The priors' standard deviations, before the factors that `Widths` learns."""
        self._block_starts = np.cumsum([0, *map(len, sigmas)]).tolist()
        of_gains = np.where(metering.is_guessed, Group.NONE, gain_groups)
        groups = [group for part in parts for group in part.groups]
        groups += np.repeat(of_gains[self.channels_with_gain], 2).tolist()
        """[parameters] The group whose learned factor multiplies each parameter's `sigma`."""
        groups += np.where(is_own_clock, Group.NONE, Group.CLOCK_OFFSET).tolist()
        is_reset = np.resize(IS_RESET_EACH_ROUND, multiple_sigmas(proposal).size)
        groups += np.where(is_reset, Group.NONE, Group.TAP_SLOPE).tolist()
        self.groups = np.array(groups + [Group.NONE] * (len(self.sigma) - len(groups)))

    def __len__(self) -> int:
        return len(self.sigma)

    def of_part(self, part: int) -> slice:
        """Return the slice of that part's parameters.

        The numbers after the last part are the later blocks.
        """
        return slice(*self._block_starts[part : part + 2])

    @property
    def of_parts(self) -> slice:
        return slice(self._block_starts[len(self.proposal.parts)])

    @property
    def of_gains(self) -> slice:
        return self.of_part(len(self.proposal.parts))

    @property
    def of_offsets(self) -> slice:
        return self.of_part(len(self.proposal.parts) + 1)

    @property
    def of_taps(self) -> slice:
        return self.of_part(len(self.proposal.parts) + 2)

    def of_misplacement(self, epoch: int) -> slice:
        """Return the slice of that epoch's misplacement. It is empty if the epoch has none."""
        block = len(self.proposal.parts) + 3 + epoch
        return self.of_part(block) if block + 1 < len(self._block_starts) else slice(len(self), len(self))

    @cached_property
    def reset_each_round(self) -> Integers:
        """The indices of the taps' multiples that are free in each step, and are then set back to zero."""
        taps = self.of_taps
        return int(taps.start) + np.flatnonzero(np.resize(IS_RESET_EACH_ROUND, taps.stop - taps.start))

    @cached_property
    def part(self) -> Integers:
        """[parameters of parts] The part to which each parameter belongs."""
        return np.repeat(
            np.arange(len(self.proposal.parts)), [len(part.sigma) for part in self.proposal.parts]
        )

    @cached_property
    def basis(self) -> csr_array:
        """[2 values, parameters] The slopes of the real and the imaginary part of the circuit's values."""
        basis = csr_array(block_diag([coo_array(part.basis) for part in self.proposal.parts]))
        basis.eliminate_zeros()
        basis.resize(basis.shape[0], len(self))
        return basis

    @cached_property
    def gain_basis(self) -> csr_array:
        """[channels, parameters] The slopes of the logarithms of the gains.

        A clock's offset turns all channels of its meter.
        """
        metering = self.proposal.metering
        turned, offset = np.nonzero(metering.meter[:, None] == self._meters_with_offset)
        rows = np.r_[np.repeat(self.channels_with_gain, 2), turned]
        columns = np.r_[
            self.of_gains.start + np.arange(2 * len(self.channels_with_gain)), self.of_offsets.start + offset
        ]
        slopes = np.r_[np.tile([1, 1j], len(self.channels_with_gain)), np.full(len(turned), 1j)]
        return coo_array((slopes, (rows, columns)), (len(metering), len(self))).tocsr()

    @cached_property
    def mean_values(self) -> Complexes:
        """The circuit's values on which the prior is centred."""
        return np.concatenate([part.mean for part in self.proposal.parts]).astype(np.complex128)

    def values(self, point: Floats) -> Complexes:
        """Return the circuit's values at these parameters."""
        return self.mean_values + complexes(self.basis @ point)

    def gains(self, point: Floats) -> Complexes:
        """Return [channels] each channel's reading divided by the true value, at these parameters."""
        return np.asarray(np.exp(self.gain_basis @ point))

    def multiples(self, point: Floats) -> Complexes:
        """Return the taps' multiples [taps, place, product] at these parameters."""
        multiples = complexes(point[self.of_taps]).reshape(-1, 2, 2).copy()
        if len(multiples):
            multiples[:, 0, 1] -= impedance_slopes(self.proposal, self.values(point))
        return multiples

    def point_of(self, values: Sequence[Complexes], gains: Complexes) -> Floats:
        """Return the parameters that give the parts these values, and the channels these gains."""
        point, metering = np.zeros(len(self)), self.proposal.metering
        for k, (part, part_values) in enumerate(zip(self.proposal.parts, values, strict=True)):
            if len(part.sigma) and (change := pairs(part_values - part.mean).ravel()).any():
                is_square = part.basis.shape[0] == part.basis.shape[1]
                solved = (
                    np.linalg.solve(part.basis, change)
                    if is_square
                    else np.linalg.lstsq(part.basis, change)[0]
                )
                point[self.of_part(k)] = solved
        logs = np.log(gains)
        mean_angle = np.bincount(metering.meter, logs.imag) / np.bincount(metering.meter)
        offsets = mean_angle[self._meters_with_offset] * (self.groups[self.of_offsets] == Group.NONE)
        point[self.of_offsets] = offsets
        point[self.of_gains] = pairs((logs - self.gain_basis @ point)[self.channels_with_gain]).ravel()
        return point


def _own_offset_sigmas(metering: Metering) -> Floats:
    """Return [meters] the prior's standard deviation of each one's offset, if it keeps its own time.

    If no meter has angles, nothing else holds the phases 120° apart, so the first meter of each phase does.
    """
    sigmas = np.full(len(metering.meters), _OWN_CLOCK_OFFSET_SIGMA_RAD)
    if all(meter.labels for meter in metering.meters):
        order = sorted(range(len(sigmas)), key=lambda k: -metering.meters[k].bus)
        sigmas[[*{metering.meters[k].phases: k for k in order}.values()]] = _SOURCE_UNBALANCE_RAD
    return sigmas
