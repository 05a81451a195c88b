"""A circuit: buses with their phases, and the elements between them."""

from collections import defaultdict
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
    """The nominal voltage, line to neutral."""


class Load(NamedTuple):
    """A load on record. Its power is shared evenly among its phases."""

    bus: int
    phases: str
    power: complex
    """The volt-amperes that the load draws."""
    name: str = ""


class Step(NamedTuple):
    """One step of a walk through a circuit: along an element, from bus `near` to bus `far`."""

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
        """The elements that join two buses, by their indices in `elements`."""
        return {k: element for k, element in enumerate(self.elements) if isinstance(element, Line)}

    @cached_property
    def shunts_by_bus(self) -> dict[int, Complexes]:
        """The total admittance of the shunts in service at each bus, as a 3 × 3 phase matrix in siemens."""
        sums = defaultdict[int, Complexes](lambda: np.zeros((3, 3), dtype=np.complex128))
        for shunt in (e for e in self.elements if len(e.ends) == 1 and e.closed and e.values.any()):
            phases = [*map(THREE_PHASES.index, shunt.phases)]
            sums[shunt.ends[0]][np.ix_(phases, phases)] += shunt.matrix
        return dict(sums)

    @cached_property
    def has_ratios(self) -> bool:
        """Whether some branch may change the voltage at no load."""
        return not all(branch.is_plain for branch in self.branches.values())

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
    def upstream_step(self) -> dict[int, Step]:
        """For each bus that a source feeds, the last step of the path from that source.

        Upstream buses come before the buses downstream of them.
        """
        return {step.far: step for step in self.walk(self.sources)}

    @cached_property
    def loop_count(self) -> int:
        """How many closed branches the live buses have beyond those of a tree from the sources."""
        live = *self.sources, *self.upstream_step
        return sum(len(self.neighbours[bus]) for bus in live) // 2 - len(self.upstream_step)

    def walk(self, starts: Iterable[int], stops: Collection[int] = ()) -> Iterator[Step]:
        """Yield the step that first reaches each bus, breadth first. The walk does not go beyond `stops`."""
        queue = list(starts)
        seen = set(queue)
        for bus in queue:
            for step in self.neighbours[bus]:
                if step.far not in seen:
                    seen.add(step.far)
                    queue.extend([step.far] * (step.far not in stops))
                    yield step

    def ohms_beside(self) -> Floats:
        """Return [buses] half the summed impedance magnitudes of the lines that meet at each bus."""
        ohms = np.zeros(len(self.buses))
        for line in (line for line in self.branches.values() if line.kind == "line"):
            ohms[list(line.ends)] += abs(line.ohms) / 2
        return ohms

    def outward_from(self, starts: Collection[int]) -> "Circuit":
        """Return the circuit with each branch turned so that its first end is nearer to `starts`."""
        rank = {bus: k for k, bus in enumerate([*starts, *(step.far for step in self.walk(starts))])}

        def runs_inward(branch: Line) -> bool:
            near, far = (rank.get(bus, len(rank)) for bus in branch.ends)
            return near > far

        return self.with_elements(
            e.reversed() if isinstance(e, Line) and runs_inward(e) else e for e in self.elements
        )

    def no_load_voltages(self, root: int) -> Complexes:
        """Return [buses] each bus's voltage at no load, as a multiple of the voltage at `root`.

        The multiple is the product of the ratios on the path from `root`, or 1 if there is no path.
        """
        voltages = np.ones(len(self.buses), dtype=np.complex128)
        for element, near, far in self.walk([root] * self.has_ratios):
            branch = self.branches[element]
            ratio = complex(branch.ratios.mean())
            voltages[far] = voltages[near] * (ratio if branch.ends[0] == near else 1 / ratio)
        return voltages

    def as_one_conductor(self, sequence: int = POSITIVE) -> "Circuit":
        """Return the single-conductor equivalent of the circuit for one symmetrical component."""
        if all(bus.phases == ONE_CONDUCTOR for bus in self.buses) and sequence == POSITIVE:
            return self
        return Circuit(
            tuple(bus._replace(phases=ONE_CONDUCTOR) for bus in self.buses),
            tuple(element.as_one_conductor(sequence) for element in self.elements),
            self.sources,
        )

    def referred(self, factors: Floats) -> "Circuit":
        """Return the equivalent circuit in which each bus's voltage is multiplied by its factor [buses]."""
        return Circuit(
            tuple(bus._replace(volts=bus.volts * f) for bus, f in zip(self.buses, factors, strict=True)),
            tuple(element.referred(factors[list(element.ends)]) for element in self.elements),
            self.sources,
        )


def ungrounded_groups(circuit: Circuit) -> list[list[int]]:
    """Return, for each three-phase transformer with an ungrounded second winding, the buses behind it."""
    transformers = [element for element in circuit.elements if isinstance(element, Transformer)]
    starts = [
        transformer.ends[1]
        for transformer in transformers
        if transformer.terminals[1] == THREE_PHASES and not transformer.winding.grounded[1]
    ]
    joined = circuit.with_elements(
        element for element in circuit.elements if element not in transformers or element.kind == "regulator"
    )
    return [[start, *(step.far for step in joined.walk([start]))] for start in starts]
