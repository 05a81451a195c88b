"""One fit to all epochs, in which each epoch sees only the branches that were then in service.

The lines that did not change, and the instrument transformers, are common to all epochs. So the past stays
evidence for them, and no line is ever fitted to a blend of two states.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Floats
from streamid.estimation.prepare.history import Switches, Variant
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point

ObservedEpoch = tuple[Observations, Switches]


@dataclass(frozen=True)
class BranchUnion:
    """Every branch that any epoch had: the anchor's, and then the other variants."""

    anchor: Point
    switches: Switches
    """The state of the grid in the anchor epoch."""
    others: tuple[ObservedEpoch, ...]

    @property
    def is_consistent(self) -> bool:
        """Whether the anchor's network has exactly those switched lines that are in service in its state."""
        network, ours = self.anchor.network, {variant.ends for variant in self.switches}
        switched = {variant.ends for _, state in self.others for variant in state} | ours
        return all(network.joined[ends] == (ends in ours) for ends in switched if ends[1] < network.buses)

    def variants(self) -> list[Variant]:
        """Return the variants that are added to the anchor's network as further branches.

        A step of a shunt is added even if the anchor has it, so that a weight of −1 can take the step back.
        """
        ground, states = self.anchor.network.buses, [state for _, state in self.others]
        differing = frozenset().union(*(state ^ self.switches for state in states))
        added = (v for v in differing if v.ends[1] == ground or v not in self.switches)
        return sorted(added, key=lambda variant: (variant.ends, abs(variant.admittance)))

    def service(self, state: Switches) -> Floats:
        """Return [branches] the weight of each branch in that state of the grid: 1, 0 or −1."""
        network = self.anchor.network
        common = np.ones(len(network))
        for variant in self.switches - state:
            if variant.ends[1] < network.buses:
                common[network.branch_between[variant.ends]] = 0
        return np.asarray(np.r_[common, [(v in state) - (v in self.switches) for v in self.variants()]])

    def start(self, near: Network | None = None) -> Point:
        """Return the point from which the fit to all epochs starts.

        `near` is the network of another union of the same anchor, whose common branches are a better start.
        """
        posterior, network, variants = self.anchor.posterior, self.anchor.network, self.variants()
        if near is not None:
            network = replace(near, ends=network.ends, admittance=near.admittance[: len(network)])
        epochs: Sequence[ObservedEpoch] = [(posterior.observations, self.switches), *self.others]
        plain = not any(state ^ self.switches for _, state in self.others)
        first, *others = (
            rows if plain else replace(rows, service=self.service(state)) for rows, state in epochs
        )
        prior = replace(posterior.prior, first_device=len(network))
        ends = np.array([variant.ends for variant in variants], dtype=np.int64).reshape(-1, 2)
        network = network.plus(ends, np.array([v.admittance for v in variants], dtype=np.complex128))
        return replace(posterior, observations=first, prior=prior, others=tuple(others)).at(network)


def in_service(network: Network, service: Floats) -> tuple[Network, Floats]:
    """Return one state's network, with parallel shunts added up, and the matrix that gives its admittances.

    The state's admittances are that matrix times the admittances of `network`.
    """
    used = np.flatnonzero(service)
    ends, place = np.unique(network.ends[used], axis=0, return_inverse=True)
    matrix = np.zeros((len(ends), len(network)))
    matrix[place.ravel(), used] = service[used]
    return replace(network, ends=ends, admittance=matrix @ network.admittance), matrix
