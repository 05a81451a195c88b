"""A circuit that is put forward for a fit, with what is believed of each element."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array

from streamid.arrays import Complexes, Floats
from streamid.circuit.circuit import Bus, Circuit, floating
from streamid.circuit.elements import Element, Shunt
from streamid.circuit.modes import POSITIVE_MODE, ZERO_MODE
from streamid.circuit.sections import Section
from streamid.estimation.priors.recorded import Cluster
from streamid.estimation.solver.algebra import pairs, product_blocks

_STRAY_SHARE = 0.003
"""Of what a shunt may be. Only the lines' capacitance is left."""


@dataclass(frozen=True, eq=False)
class Part:
    element: Element
    """At the values from which a fit starts."""
    mean: Complexes
    sigma: Floats
    """[values, 2] Of the prior. For the modes of asymmetry, if it were as large as the element itself."""
    branch: int | None = None
    """Of the network that the search found, whose switching it follows."""
    section: Section | None = None
    """What it is on record, running the same way."""
    seen: Complexes | None = None
    """[modes, modes] What is left of a departure from the mean, if the data can see only some of it."""
    is_scaled: bool = False
    """Whether its sigmas stand as they are, asymmetry and all."""

    @property
    def is_earthing(self) -> bool:
        """Whether it is a shunt that the zero sequence alone sees."""
        return (
            len(self.mean) > 1
            and not self.mean[POSITIVE_MODE]
            and bool(self.mean[ZERO_MODE])
            and self.branch is None
        )


@dataclass(frozen=True, eq=False)
class Proposal:
    buses: tuple[Bus, ...]
    """The meters' come first."""
    parts: tuple[Part, ...]
    clusters: tuple[Cluster, ...] = ()
    """Those on record whose junctions it has."""

    @cached_property
    def circuit(self) -> Circuit:
        return Circuit(self.buses, tuple(part.element for part in self.parts))

    def service(self, of_branches: Floats) -> Floats:
        """[parts] What each counts for, in a state of the grid in which the search's branches count so."""
        return np.array([1.0 if part.branch is None else of_branches[part.branch] for part in self.parts])

    def hiding(self, parameters: int) -> csr_array | None:
        """For `Tableau.through`: holds at its mean what no current excites, or noise would tell of it."""
        if all(part.seen is None for part in self.parts):
            return None
        mapping = eye_array(1 + parameters, format="lil")
        for first, part in zip(1 + 2 * self.circuit.offsets, self.parts, strict=False):
            if part.seen is not None:
                mean, own = part.mean[: len(part.seen)], slice(first, first + 2 * len(part.seen))
                mapping[own, own] = np.block([list(row) for row in product_blocks(part.seen)])
                mapping[own, 0] = pairs(mean - part.seen @ mean).reshape(-1, 1)
        return mapping.tocsr()

    def with_part(self, place: int, part: Part) -> "Proposal":
        """In place of the one there, or at the end."""
        return replace(self, parts=(*self.parts[:place], part, *self.parts[place + 1 :]))

    def unearthed(self) -> "Proposal":
        """With next to no way to earth behind a winding that has none, or the fit would invent one."""
        unearthed = {bus for buses in floating(self.circuit) for bus in buses}

        def faint(part: Part) -> Part:
            share = np.where(np.arange(len(part.mean)) == POSITIVE_MODE, 1, _STRAY_SHARE)
            element = replace(part.element, values=share * part.element.values)
            return replace(part, element=element, mean=share * part.mean, sigma=share[:, None] * part.sigma)

        parts = (
            faint(p) if isinstance(p.element, Shunt) and p.element.ends[0] in unearthed else p
            for p in self.parts
        )
        return replace(self, parts=tuple(parts)) if unearthed else self

    def is_on_record(self, pair: tuple[int, int]) -> bool:
        """Whether the way between these two meters is taken from the records."""
        return any(cluster.meters.issuperset(pair) for cluster in self.clusters)
