"""Learns how wide each prior should be, from the whole feeder: its transformers' class, how far its lines are
from transposed, and which of its buses have a shunt.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.posterior import Posterior
from streamid.estimation.propose.parts import Group
from streamid.estimation.solver.scales import Marginal, Spreads, relevant_scales
from streamid.metering.transformers import USUAL_CLASS

CLASSES = Spreads.usually(USUAL_CLASS, least=1e-4, most=5, otherwise=0.02)
_ASYMMETRIES = Spreads.usually(0.1, least=1e-6, most=1, otherwise=0.3)
_POSSIBLE = {
    Group.RECORDED_ZERO_SEQUENCE: Spreads.usually(0.12, least=0.02, most=3, otherwise=0.01),
    Group.RECORDED_ASYMMETRY: Spreads.usually(0.06, least=0.01, most=1, otherwise=0.01),
    Group.LINE_ASYMMETRY: _ASYMMETRIES,
    Group.SHUNT_ASYMMETRY: _ASYMMETRIES,
    Group.VOLTAGE_CLASS: CLASSES,
    Group.CURRENT_CLASS: CLASSES,
    Group.STATED_IDEAL: Spreads.usually(1e-3, least=1e-4, most=5, otherwise=1e-12)._replace(
        usual=USUAL_CLASS
    ),
    Group.TAP_SLOPE: Spreads.usually(0.01, least=0.003, most=1, otherwise=0.01),
    Group.CLOCK_OFFSET: Spreads.usually(1e-6, least=1e-7, most=0.1, otherwise=1e-7)._replace(usual=3e-3),
}
_CLASSES = Group.VOLTAGE_CLASS, Group.CURRENT_CLASS
_ALIKE, _ALIKE_SHUNT = 1.5, 3.0
"""The factors within which a width that is learned needs no other round."""
_MOST_MEMBERS = 500
"""Of a group, that its width is learned from."""
_BLUNDER = 2.0
"""A line that is so many times as long as it was taken to be may differ from its shape by as much more."""


@dataclass(frozen=True, eq=False)
class Widths:
    spreads: dict[Group, float]
    """The factor on the sigmas of each group."""
    scales: Floats
    """[parts] The factor on all sigmas of each part."""
    charging: float = 1.0
    """The factor on the floors of the possible shunts."""
    stage: int = 0
    """How many times they have been learned."""

    @classmethod
    def usual(cls, parameters: Parameters) -> "Widths":
        spreads = {group: own.usual for group, own in _POSSIBLE.items() if group in parameters.groups}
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
        """Return the widths that this posterior favours. The shunts are placed after the
        classes are known."""
        parts = parameters.proposal.parts
        spreads = {
            group: _spread([group], self.spreads[group], parameters, posterior) for group in self.spreads
        }
        if parameters.proposal.loads and spreads.keys() >= {*_CLASSES}:
            # Unmetered load hides the currents' errors, so they are taken to be no smaller
            # than the voltages'.
            least = min(spreads[Group.VOLTAGE_CLASS], USUAL_CLASS)
            spreads[Group.CURRENT_CLASS] = max(spreads[Group.CURRENT_CLASS], least)
        widths = replace(
            self, spreads=spreads, scales=self._with_blunders(parameters, posterior), stage=self.stage + 1
        )
        possible = np.flatnonzero([part.floor is not None for part in parts])
        if not len(possible):
            return widths
        if not self.stage:
            # While the shunts may be anywhere, only the sums of the two kinds' errors show.
            classes = [group for group in _CLASSES if group in spreads]
            shared = {
                group: _spread(classes, self.spreads[classes[0]], parameters, posterior) for group in classes
            }
            return replace(widths, spreads=spreads | shared)
        members = np.flatnonzero(np.isin(parameters.part, possible))
        floors = self.charging * np.array([parts[k].floor for k in possible]) / self.scales[possible]
        owner = np.searchsorted(possible, parameters.part[members])
        least = np.array([parts[k].least for k in possible]) / self.scales[possible]
        factors, level = relevant_scales(_marginal(posterior, members), owner, floors, least)
        widths.scales[possible] *= factors
        return replace(widths, charging=level * self.charging)

    def is_settled_after(self, before: "Widths", parameters: Parameters) -> bool:
        """Return whether they have been learned in full, and are much as they were `before`."""
        has_stages = any(part.floor is not None for part in parameters.proposal.parts)
        return self.stage > has_stages and before.stage >= has_stages and self._are_like(before)

    def _are_like(self, other: "Widths") -> bool:
        spreads = np.array([own / other.spreads[group] for group, own in self.spreads.items()])
        return bool(
            np.all(np.abs(np.log(spreads)) < np.log(_ALIKE))
            and np.all(np.abs(np.log(self.scales / other.scales)) < np.log(_ALIKE_SHUNT))
        )

    def _with_blunders(self, parameters: Parameters, posterior: Posterior) -> Floats:
        scales = self.scales.copy()
        for k, part in enumerate(parameters.proposal.parts):
            if len(part.element.ends) == 2 and len(part.sigma):
                first = parameters.of_part(k).start
                length = abs(1 + posterior.mean[first]) - 3 * np.linalg.norm(posterior.root[first])
                scales[k] = length if length > _BLUNDER else 1
        return scales


def _spread(groups: list[Group], present: float, parameters: Parameters, posterior: Posterior) -> float:
    members = np.flatnonzero(np.isin(parameters.groups, groups))
    if len(members) > _MOST_MEMBERS:
        members = np.sort(np.random.default_rng(0).choice(members, _MOST_MEMBERS, replace=False))
    marginal = _marginal(posterior, members)
    return _POSSIBLE[groups[0]].learned(marginal.curvature / present**2, marginal.pull / present)


def _marginal(posterior: Posterior, members: Integers) -> Marginal:
    sigma = posterior.sigma[members]
    return Marginal.of(posterior.mean[members] / sigma, posterior.root[members] / sigma[:, None])
