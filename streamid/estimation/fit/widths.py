"""Learns how wide each prior should be, from the whole feeder.

The widths say what class the instrument transformers have, how far the lines are from transposed, and which
buses have a shunt.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Device, Floats, Integers
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.posterior import Posterior
from streamid.estimation.propose.parts import Group
from streamid.estimation.solver.scales import Marginal, SpreadPrior, relevant_scales
from streamid.metering.transformers import USUAL_CLASS

CLASS_PRIOR = SpreadPrior.around(USUAL_CLASS, minimum=1e-4, maximum=5, outlier_density=0.02)
"""The prior on the accuracy class of a feeder's instrument transformers."""
_ASYMMETRY_PRIOR = SpreadPrior.around(0.1, minimum=1e-6, maximum=1, outlier_density=0.3)
_SPREAD_PRIORS = {
    Group.RECORDED_ZERO_SEQUENCE: SpreadPrior.around(0.12, minimum=0.02, maximum=3, outlier_density=0.01),
    Group.RECORDED_ASYMMETRY: SpreadPrior.around(0.06, minimum=0.01, maximum=1, outlier_density=0.01),
    Group.LINE_ASYMMETRY: _ASYMMETRY_PRIOR,
    Group.SHUNT_ASYMMETRY: _ASYMMETRY_PRIOR,
    Group.VOLTAGE_CLASS: CLASS_PRIOR,
    Group.CURRENT_CLASS: CLASS_PRIOR,
    Group.STATED_IDEAL: SpreadPrior.around(1e-3, minimum=1e-4, maximum=5, outlier_density=1e-12)._replace(
        usual=USUAL_CLASS
    ),
    Group.TAP_SLOPE: SpreadPrior.around(0.01, minimum=0.003, maximum=1, outlier_density=0.01),
    Group.CLOCK_OFFSET: SpreadPrior.around(1e-6, minimum=1e-7, maximum=0.1, outlier_density=1e-7)._replace(
        usual=3e-3
    ),
}
"""The prior on the spread of each group of parameters."""
_CLASS_GROUPS = Group.VOLTAGE_CLASS, Group.CURRENT_CLASS
_SETTLED_SPREAD_RATIO, _SETTLED_SCALE_RATIO = 1.5, 3.0
"""The widths have settled if no group's spread and no part's scale has changed by these factors."""
_MAX_MEMBERS = 500
"""A group's spread is learned from at most this many of its members, chosen at random with a fixed seed."""
_GROSS_LENGTH_RATIO = 2.0
"""If a line is clearly over this many times as long as proposed, its priors widen in proportion."""


@dataclass(frozen=True, eq=False)
class Widths:
    """The learned factors on the standard deviations of the priors."""

    spreads: dict[Group, float]
    """The factor on the standard deviations of each group of parameters."""
    scales: Floats
    """[parts] The factor on all standard deviations of each part."""
    charging: float = 1.0
    """The factor on `Part.floor`, the width of a possible shunt that is only the lines' charging."""
    times_learned: int = 0
    """How many times the widths have been learned."""

    @classmethod
    def usual(cls, parameters: Parameters) -> "Widths":
        """Return the widths from which a cold fit starts."""
        spreads = {
            group: prior.usual for group, prior in _SPREAD_PRIORS.items() if group in parameters.groups
        }
        return cls(spreads, np.ones(len(parameters.proposal.parts))).as_proposed(parameters)

    def as_proposed(self, parameters: Parameters) -> "Widths":
        """Return these widths with the spreads that the proposer has found likely, where it has any."""
        likely = parameters.proposal.likely_spreads
        return replace(
            self, spreads={group: likely.get(group, value) for group, value in self.spreads.items()}
        )

    def sigma(self, parameters: Parameters) -> Floats:
        """Return [parameters] the standard deviations of the prior."""
        sigma = parameters.sigma.copy()
        sigma[parameters.of_parts] *= self.scales[parameters.part]
        for group, spread in self.spreads.items():
            sigma[parameters.groups == group] *= spread
        return sigma

    def learned(self, parameters: Parameters, posterior: Posterior) -> "Widths":
        """Return the widths that this posterior favours.

        Which buses have a shunt is learned only from the second call on, when the transformers' classes are
        known.
        """
        parts = parameters.proposal.parts
        spreads = {
            group: _learned_spread([group], self.spreads[group], parameters, posterior)
            for group in self.spreads
        }
        if parameters.proposal.loads and spreads.keys() >= {*_CLASS_GROUPS}:
            # Unmetered load hides the currents' errors, so the voltages' class sets a floor on theirs.
            minimum = min(spreads[Group.VOLTAGE_CLASS], USUAL_CLASS)
            spreads[Group.CURRENT_CLASS] = max(spreads[Group.CURRENT_CLASS], minimum)
        widths = replace(
            self,
            spreads=spreads,
            scales=self._scales_for_gross_errors(parameters, posterior),
            times_learned=self.times_learned + 1,
        )
        possible_shunts = np.flatnonzero([part.floor is not None for part in parts])
        if not len(possible_shunts):
            return widths
        if not self.times_learned:
            # While the shunts may be anywhere, only the sum of a voltage's and a current's error shows.
            classes = [group for group in _CLASS_GROUPS if group in spreads]
            shared = {
                group: _learned_spread(classes, self.spreads[classes[0]], parameters, posterior)
                for group in classes
            }
            return replace(widths, spreads=spreads | shared)
        members = np.flatnonzero(np.isin(parameters.part, possible_shunts))
        floors = (
            self.charging * np.array([parts[k].floor for k in possible_shunts]) / self.scales[possible_shunts]
        )
        owner = np.searchsorted(possible_shunts, parameters.part[members])
        minimum = np.array([parts[k].least for k in possible_shunts]) / self.scales[possible_shunts]
        factors, level = relevant_scales(_marginal(posterior, members), owner, floors, minimum)
        widths.scales[possible_shunts] *= factors
        return replace(widths, charging=level * self.charging)

    def is_settled_after(self, before: "Widths", parameters: Parameters) -> bool:
        """Return whether the widths have been learned in full, and are much as they were `before`."""
        has_stages = any(part.floor is not None for part in parameters.proposal.parts)
        return (
            self.times_learned > has_stages and before.times_learned >= has_stages and self._are_like(before)
        )

    def _are_like(self, other: "Widths") -> bool:
        spreads = np.array([spread / other.spreads[group] for group, spread in self.spreads.items()])
        return bool(
            np.all(np.abs(np.log(spreads)) < np.log(_SETTLED_SPREAD_RATIO))
            and np.all(np.abs(np.log(self.scales / other.scales)) < np.log(_SETTLED_SCALE_RATIO))
        )

    def _scales_for_gross_errors(self, parameters: Parameters, posterior: Posterior) -> Floats:
        """Return [parts] the scales, with wider priors for each line that is far longer than was proposed."""
        scales = self.scales.copy()
        for k, part in enumerate(parameters.proposal.parts):
            if len(part.element.ends) == 2 and len(part.sigma):
                first = parameters.of_part(k).start
                length = abs(1 + posterior.mean[first]) - 3 * np.linalg.norm(posterior.root[first])
                scales[k] = length if length > _GROSS_LENGTH_RATIO else 1
        return scales


def _learned_spread(
    groups: list[Group], present: float, parameters: Parameters, posterior: Posterior
) -> float:
    """Return the spread that the posterior favours for these groups together.

    `present` is their spread now.
    """
    members = np.flatnonzero(np.isin(parameters.groups, groups))
    if len(members) > _MAX_MEMBERS:
        members = np.sort(np.random.default_rng(0).choice(members, _MAX_MEMBERS, replace=False))
    marginal = _marginal(posterior, members)
    curvature, pull = marginal.curvature / present**2, marginal.pull / present
    proposal, prior = parameters.proposal, _SPREAD_PRIORS[groups[0]]
    is_weak = groups[0] in _CLASS_GROUPS or proposal.metering.has_no_angle.any()
    if proposal.loads and is_weak and not proposal.junctions_are_guessed:
        # Unmetered load leaves a false slope where the data say less than the usual spread does: for the
        # ratio that all meters behind a regulator share, and for a line's shape if meters have no angles. A
        # wider spread would let the fit run away with it. In a guessed tree, the gains must stay free to run,
        # since that is how a wrong junction shows.
        is_determined = curvature * prior.usual**2 > 1
        curvature, pull = curvature[is_determined], pull[is_determined]
    return prior.learned(curvature, pull)


def _marginal(posterior: Posterior, members: Integers) -> Marginal:
    sigma, device = posterior.sigma[members], Device.of(posterior.data.information)
    return Marginal.of(posterior.mean[members] / sigma, device.put(posterior.root[members] / sigma[:, None]))
