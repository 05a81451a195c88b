"""A circuit: buses with their phases, and the elements between them."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.circuit.elements import ONE_CONDUCTOR, THREE_PHASES, Element, Line, Transformer
from streamid.circuit.modes import POSITIVE

Pair = tuple[int, int]
"""Two buses, by their numbers."""


class Bus(NamedTuple):
    name: str
    phases: str
    volts: float
    """Nominal, line to neutral."""


class Load(NamedTuple):
    """On record. It is shared evenly among its phases."""

    bus: int
    phases: str
    power: complex
    """Volt-amperes, drawn."""


class Step(NamedTuple):
    """Of a walk through a circuit, by an element from one bus to the next."""

    element: int
    near: int
    far: int


@dataclass(frozen=True, eq=False)
class Circuit:
    buses: tuple[Bus, ...]
    elements: tuple[Element, ...]
    sources: tuple[int, ...] = ()
    """The buses that are fed from outside."""

    @cached_property
    def branches(self) -> dict[int, Line]:
        """The elements that join two buses, by their places among all."""
        return {k: element for k, element in enumerate(self.elements) if isinstance(element, Line)}

    @cached_property
    def has_ratios(self) -> bool:
        return any(isinstance(element, Transformer) for element in self.elements)

    @cached_property
    def offsets(self) -> Integers:
        """[elements + 1] Where each element's values begin among `values`."""
        return np.cumsum([0, *(len(element.values) for element in self.elements)])

    @property
    def values(self) -> Complexes:
        return np.concatenate([np.zeros(0, np.complex128), *(element.values for element in self.elements)])

    def with_values(self, values: Complexes) -> "Circuit":
        parts = (values[start:stop] for start, stop in pairwise(self.offsets.tolist()))
        return self.with_elements(replace(e, values=v) for e, v in zip(self.elements, parts, strict=True))

    def with_elements(self, elements: Iterable[Element]) -> "Circuit":
        return replace(self, elements=tuple(elements))

    @cached_property
    def neighbours(self) -> list[list[Step]]:
        """For each bus, the steps that lead from it through closed elements."""
        steps: list[list[Step]] = [[] for _ in self.buses]
        for k, branch in self.branches.items():
            if branch.closed:
                a, b = branch.ends
                steps[a].append(Step(k, a, b))
                steps[b].append(Step(k, b, a))
        return steps

    @cached_property
    def way_in(self) -> dict[int, Step]:
        """The last step from a source to each bus that one reaches, nearer buses before those beyond them."""
        return {step.far: step for step in self.walk(self.sources)}

    def walk(self, starts: Iterable[int], stops: Collection[int] = ()) -> Iterator[Step]:
        """The step by which each bus is first reached, breadth first. It goes no further than `stops`."""
        queue = list(starts)
        seen = set(queue)
        for bus in queue:
            for step in self.neighbours[bus]:
                if step.far not in seen:
                    seen.add(step.far)
                    queue.extend([step.far] * (step.far not in stops))
                    yield step

    def ohms_beside(self) -> Floats:
        """Return [buses] half of the impedance of the lines that meet at each."""
        ohms = np.zeros(len(self.buses))
        for line in (line for line in self.branches.values() if line.kind == "line"):
            ohms[list(line.ends)] += abs(line.ohms) / 2
        return ohms

    def outward_from(self, starts: Collection[int]) -> "Circuit":
        """With each element's first end on the side of those buses."""
        rank = {bus: k for k, bus in enumerate([*starts, *(step.far for step in self.walk(starts))])}

        def runs_inward(branch: Line) -> bool:
            near, far = (rank.get(bus, len(rank)) for bus in branch.ends)
            return near > far

        return self.with_elements(
            e.reversed() if isinstance(e, Line) and runs_inward(e) else e for e in self.elements
        )

    def no_load_voltages(self, root: int) -> Complexes:
        """[buses] Over that of the root, by the ratios on the way from it. 1 where no way leads."""
        voltages = np.ones(len(self.buses), dtype=np.complex128)
        for element, near, far in self.walk([root] * self.has_ratios):
            branch = self.branches[element]
            ratio = complex(branch.ratios.mean())
            voltages[far] = voltages[near] * (ratio if branch.ends[0] == near else 1 / ratio)
        return voltages

    def as_one_conductor(self, sequence: int = POSITIVE) -> "Circuit":
        """What one symmetrical component sees of it."""
        if all(bus.phases == ONE_CONDUCTOR for bus in self.buses) and sequence == POSITIVE:
            return self
        return Circuit(
            tuple(bus._replace(phases=ONE_CONDUCTOR) for bus in self.buses),
            tuple(element.as_one_conductor(sequence) for element in self.elements),
            self.sources,
        )

    def referred(self, factors: Floats) -> "Circuit":
        """With each bus's voltage multiplied by its factor [buses]."""
        return Circuit(
            tuple(bus._replace(volts=bus.volts * f) for bus, f in zip(self.buses, factors, strict=True)),
            tuple(element.referred(factors[list(element.ends)]) for element in self.elements),
            self.sources,
        )


def floating(circuit: Circuit) -> list[list[int]]:
    """The buses behind each winding that has no way to earth."""
    transformers = [own for own in circuit.elements if isinstance(own, Transformer)]
    starts = [
        own.ends[1] for own in transformers if own.phases == THREE_PHASES and not own.winding.grounded[1]
    ]
    joined = circuit.with_elements(
        own for own in circuit.elements if own not in transformers or own.kind == "regulator"
    )
    return [[start, *(step.far for step in joined.walk([start]))] for start in starts]
