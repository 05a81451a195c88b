"""What is left of a circuit between a few of its buses.

Dead ends are cut off, and their loads move to where they hung. Each row of lines through buses that are not
kept becomes one line, a chain, with its loads at their shares of the way along it. So the size of a skeleton
depends on the kept buses, and not on the circuit.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.circuit import Circuit, Load, Step
from streamid.circuit.elements import THREE_PHASES, Line, Switch, Transformer

_PARTS = 3
"""Of a chain, in each of which the loads are taken together."""


class Lump(NamedTuple):
    """Loads on one phase that are near each other."""

    bus: int
    """Where it is, or where its chain begins."""
    chain: int | None
    along: float
    """The share of its chain's impedance that lies before it."""
    phase: str
    is_own: bool
    """Whether it is at its bus itself, where an injection meter would read it."""
    power: complex
    largest: float
    """Volt-amperes, of its largest load."""


class Chain(NamedTuple):
    members: tuple[int, ...]
    """Elements of the whole circuit."""
    buses: tuple[int, ...]
    """Of the whole circuit, from end to end."""


@dataclass(frozen=True, eq=False)
class Skeleton:
    whole: Circuit
    circuit: Circuit
    """Each of its elements is the sum of one chain."""
    chains: tuple[Chain, ...]
    numbers: dict[int, int]
    """Its own number for each bus of the whole circuit that it has."""
    lumps: tuple[Lump, ...]
    """Each phase of each bus and of each part of a chain has one, be it empty."""
    hung_from: dict[int, int]
    """For each bus of a dead end, the bus of the whole circuit that the dead end hangs from."""

    @cached_property
    def on_chain(self) -> dict[int, tuple[int, float]]:
        """For each inner bus of a chain: that chain, and the share of its impedance that lies
        before the bus."""
        places: dict[int, tuple[int, float]] = {}
        for k, chain in enumerate(self.chains):
            way = np.cumsum([abs(self.whole.branches[member].ohms) + 1e-12 for member in chain.members])
            places |= {bus: (k, share) for bus, share in zip(chain.buses[1:-1], way / way[-1], strict=False)}
        return places

    @cached_property
    def shunts(self) -> Complexes:
        """[buses, 3, 3] The siemens of the whole circuit's shunts. One on a chain is shared
        between its ends."""
        siemens = np.zeros((len(self.circuit.buses), 3, 3), dtype=np.complex128)
        for shunt in (
            own for own in self.whole.elements if len(own.ends) == 1 and own.closed and own.values.any()
        ):
            bus = self.hung_from.get(shunt.ends[0], shunt.ends[0])
            phases = [*map(THREE_PHASES.index, shunt.phases)]
            shares: Iterable[tuple[int, float]] = [(self.numbers[bus], 1.0)] if bus in self.numbers else []
            if bus in self.on_chain:
                chain, along = self.on_chain[bus]
                shares = zip(self.circuit.elements[chain].ends, (1 - along, along), strict=True)
            level = (self.whole.buses[shunt.ends[0]].volts / self.whole.buses[bus].volts) ** 2
            for end, share in shares:
                siemens[end][np.ix_(phases, phases)] += share * level * shunt.matrix
        return siemens

    @cached_property
    def chain_of(self) -> dict[int, int]:
        return {member: k for k, chain in enumerate(self.chains) for member in chain.members}

    def switched(self, elements: Collection[int]) -> "Skeleton":
        """With those elements of the whole circuit closed if they were open, and open if closed."""
        moved = {self.chain_of[element] for element in elements}
        chains = enumerate(self.circuit.elements)
        circuit = self.circuit.with_elements(replace(e, closed=e.closed != (k in moved)) for k, e in chains)
        return replace(self, circuit=circuit)


def skeleton(
    whole: Circuit,
    loads: Iterable[Load],
    kept: Collection[int],
    reached: Collection[int],
    switches: Collection[int],
) -> Skeleton:
    """Buses in `reached` are in it or on a chain. Each element in `switches` is a chain of its own."""
    kept = {*kept, *whole.sources, *(bus for k in switches for bus in whole.branches[k].ends)}
    steps: dict[int, list[Step]] = defaultdict(list, {bus: [] for bus in kept})
    for k, branch in whole.branches.items():
        for near, far in (branch.ends, branch.ends[::-1]) if branch.closed or k in switches else ():
            steps[near].append(Step(k, near, far))
    hung_from = _prune(steps, {*kept, *reached})

    def is_inner(bus: int) -> bool:
        lines = [whole.branches[step.element] for step in steps[bus]]
        is_plain = not any(isinstance(line, Transformer) for line in lines)
        is_through = len({step.far for step in steps[bus]}) == len(lines) == 2
        return is_through and is_plain and lines[0].phases == lines[1].phases and bus not in kept

    order = dict.fromkeys([*whole.sources, *(step.far for step in whole.walk(whole.sources)), *steps])
    numbers = {bus: k for k, bus in enumerate(b for b in order if b in steps and not is_inner(b))}
    chains = tuple(_chains(whole, steps, numbers))
    circuit = Circuit(
        tuple(whole.buses[bus] for bus in numbers),
        tuple(_summed(whole, chain, numbers) for chain in chains),
        tuple(numbers[bus] for bus in whole.sources),
    )
    bare = Skeleton(whole, circuit, chains, numbers, (), hung_from)
    return replace(bare, lumps=tuple(_lumps(bare, loads)))


def _prune(steps: dict[int, list[Step]], spared: Collection[int]) -> dict[int, int]:
    """Takes the dead ends out of `steps`, and returns the bus that each of theirs hangs from in the end."""
    hung_from, tips = {}, list(steps)
    for bus in tips:
        if bus in steps and bus not in spared and len(beside := {step.far for step in steps[bus]}) <= 1:
            del steps[bus]
            for other in beside:
                hung_from[bus], steps[other] = other, [step for step in steps[other] if step.far != bus]
                tips.append(other)
    for bus in reversed(hung_from):
        hung_from[bus] = hung_from.get(hung_from[bus], hung_from[bus])
    return hung_from


def _chains(whole: Circuit, steps: dict[int, list[Step]], ends: Collection[int]) -> Iterator[Chain]:
    taken = set[int]()
    for first in (step for bus in ends for step in steps[bus]):
        if first.element in taken:
            continue
        row = [first]
        while row[-1].far not in ends:
            row.append(next(step for step in steps[row[-1].far] if step.element != row[-1].element))
        taken |= {step.element for step in row}
        buses = whole.branches[first.element].ends if len(row) == 1 else (first.near, *(s.far for s in row))
        yield Chain(tuple(step.element for step in row), buses)


def _summed(whole: Circuit, chain: Chain, numbers: dict[int, int]) -> Line:
    members, ends = [whole.branches[k] for k in chain.members], (chain.buses[0], chain.buses[-1])
    like = next((member for member in members if not isinstance(member, Switch)), members[0])
    return replace(
        like, ends=tuple(numbers[bus] for bus in ends), values=np.sum([m.values for m in members], axis=0)
    )


def _lumps(bare: Skeleton, loads: Iterable[Load]) -> Iterator[Lump]:
    circuit, whole, hung_from, on_chain = bare.circuit, bare.whole, bare.hung_from, bare.on_chain
    at_bus, in_part = defaultdict(list), defaultdict(list)
    for load in loads:
        bus = hung_from.get(load.bus, load.bus)
        if bus in bare.numbers:
            for phase, power in _by_phase(load, whole.buses[bus].phases):
                at_bus[bare.numbers[bus], phase, bus == load.bus].append((0.0, power))
        elif bus in on_chain:
            k, share = on_chain[bus]
            for phase, power in _by_phase(load, circuit.elements[k].phases):
                in_part[k, phase, min(int(share * _PARTS), _PARTS - 1)].append((share, power))

    def merged(parts: Sequence[tuple[float, complex]], usual: float) -> tuple[float, complex, float]:
        sizes = [abs(power) for _, power in parts]
        along = sum(own * size for (own, _), size in zip(parts, sizes, strict=True))
        return along / sum(sizes) if any(sizes) else usual, sum(p for _, p in parts), max(sizes, default=0)

    has_dead_end = {bare.numbers.get(bus) for bus in hung_from.values()}
    for bus, own in enumerate(circuit.buses):
        for phase, is_own in ((p, o) for p in own.phases for o in (True, False) if o or bus in has_dead_end):
            yield Lump(bus, None, 0.0, phase, is_own, *merged(at_bus[bus, phase, is_own], 0)[1:])
    for k, line in circuit.branches.items():
        for phase, part in ((phase, part) for phase in line.phases for part in range(_PARTS)):
            if not isinstance(line, Transformer) and len(bare.chains[k].members) > (line.kind == "switch"):
                along, power, largest = merged(in_part[k, phase, part], (part + 0.5) / _PARTS)
                yield Lump(line.ends[0], k, along, phase, False, power, largest)


def _by_phase(load: Load, present: str) -> list[tuple[str, complex]]:
    phases = [phase for phase in load.phases if phase in present] or list(present)
    return [(phase, load.power / len(phases)) for phase in phases]
