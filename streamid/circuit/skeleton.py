"""A circuit reduced to a few of its buses: its skeleton.

Dead ends are cut off, and their loads move to the bus that fed them. Each run of lines in series through
buses that are not kept becomes one line, called a chain, with each load at its fraction of the way along. So
the size of a skeleton depends on the kept buses, and not on the circuit.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.circuit import Circuit, Load, Step
from streamid.circuit.elements import Line, Switch

_SEGMENTS = 3
"""Each chain is divided into this many segments, and the loads within a segment are lumped together."""


class Lump(NamedTuple):
    """Neighbouring loads on one phase, lumped into one load."""

    bus: int
    """The bus of the lump, or the bus at which its chain begins."""
    chain: int | None
    along: float
    """The share of the chain's impedance that lies before the lump."""
    phase: str
    is_own: bool
    """Whether the lump is directly at its bus, where an injection meter would read it."""
    power: complex
    largest: float
    """The volt-amperes of the largest load in the lump."""


class Chain(NamedTuple):
    members: tuple[int, ...]
    """The chain's elements, as the whole circuit numbers them."""
    buses: tuple[int, ...]
    """The chain's buses from end to end, as the whole circuit numbers them."""


@dataclass(frozen=True, eq=False)
class Skeleton:
    whole: Circuit
    circuit: Circuit
    """The reduced circuit. Each of its elements is the sum of one chain."""
    chains: tuple[Chain, ...]
    numbers: dict[int, int]
    """Maps a bus's number in the whole circuit to its number in the skeleton, for the buses that remain."""
    lumps: tuple[Lump, ...]
    """One lump for each phase of each bus and of each segment of a chain, even if it has no load."""
    hung_from: dict[int, int]
    """For each bus of a dead end, the bus of the whole circuit that the dead end hangs from."""

    @cached_property
    def on_chain(self) -> dict[int, tuple[int, float]]:
        """For each inner bus of a chain: that chain, and the share of its impedance before the bus."""
        places: dict[int, tuple[int, float]] = {}
        for k, chain in enumerate(self.chains):
            ohms = np.cumsum([abs(self.whole.branches[member].ohms) + 1e-12 for member in chain.members])
            places |= {
                bus: (k, share) for bus, share in zip(chain.buses[1:-1], ohms / ohms[-1], strict=False)
            }
        return places

    @cached_property
    def shunts(self) -> Complexes:
        """[buses, 3, 3] The admittances of the whole circuit's shunts, in siemens.

        A shunt on a chain is shared between the chain's ends.
        """
        siemens = np.zeros((len(self.circuit.buses), 3, 3), dtype=np.complex128)
        for place, matrix in self.whole.shunts_by_bus.items():
            bus = self.hung_from.get(place, place)
            shares: Iterable[tuple[int, float]] = [(self.numbers[bus], 1.0)] if bus in self.numbers else []
            if bus in self.on_chain:
                chain, along = self.on_chain[bus]
                shares = zip(self.circuit.elements[chain].ends, (1 - along, along), strict=True)
            level = (self.whole.buses[place].volts / self.whole.buses[bus].volts) ** 2
            for end, share in shares:
                siemens[end] += share * level * matrix
        return siemens

    @cached_property
    def chain_of(self) -> dict[int, int]:
        return {member: k for k, chain in enumerate(self.chains) for member in chain.members}

    def switched(self, elements: Collection[int]) -> "Skeleton":
        """Return the skeleton with these elements of the whole circuit toggled between open and closed."""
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
    """Reduce the circuit `whole` to its `kept` buses and the junctions between them.

    Each bus in `reached` stays in the skeleton or on a chain. Each element in `switches` is a separate chain.
    """
    kept = {*kept, *whole.sources, *(bus for k in switches for bus in whole.branches[k].ends)}
    steps: dict[int, list[Step]] = defaultdict(list, {bus: [] for bus in kept})
    for k, branch in whole.branches.items():
        for near, far in (branch.ends, branch.ends[::-1]) if branch.closed or k in switches else ():
            steps[near].append(Step(k, near, far))
    hung_from = _prune_dead_ends(steps, {*kept, *reached})

    def is_inner(bus: int) -> bool:
        lines = [whole.branches[step.element] for step in steps[bus]]
        is_plain = all(line.is_plain for line in lines)
        is_through = len({step.far for step in steps[bus]}) == len(lines) == 2
        return is_through and is_plain and lines[0].phases == lines[1].phases and bus not in kept

    order = dict.fromkeys([*whole.sources, *(step.far for step in whole.walk(whole.sources)), *steps])
    numbers = {bus: k for k, bus in enumerate(b for b in order if b in steps and not is_inner(b))}
    chains = tuple(_chains(whole, steps, numbers))
    circuit = Circuit(
        tuple(whole.buses[bus] for bus in numbers),
        tuple(_chain_equivalent(whole, chain, numbers) for chain in chains),
        tuple(numbers[bus] for bus in whole.sources),
    )
    bare = Skeleton(whole, circuit, chains, numbers, (), hung_from)
    return replace(bare, lumps=tuple(_lumps(bare, loads)))


def _prune_dead_ends(steps: dict[int, list[Step]], spared: Collection[int]) -> dict[int, int]:
    """Remove the dead ends from `steps`. Return, for each removed bus, the remaining bus that feeds it."""
    hung_from, tips = {}, list(steps)
    for bus in tips:
        if bus in steps and bus not in spared and len(neighbours := {step.far for step in steps[bus]}) <= 1:
            del steps[bus]
            for other in neighbours:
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
        path = [first]
        while path[-1].far not in ends:
            path.append(next(step for step in steps[path[-1].far] if step.element != path[-1].element))
        taken |= {step.element for step in path}
        buses = whole.branches[first.element].ends if len(path) == 1 else (first.near, *(s.far for s in path))
        yield Chain(tuple(step.element for step in path), buses)


def _chain_equivalent(whole: Circuit, chain: Chain, numbers: dict[int, int]) -> Line:
    members, ends = [whole.branches[k] for k in chain.members], (chain.buses[0], chain.buses[-1])
    template = next((member for member in members if not isinstance(member, Switch)), members[0])
    return replace(
        template, ends=tuple(numbers[bus] for bus in ends), values=np.sum([m.values for m in members], axis=0)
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
                in_part[k, phase, min(int(share * _SEGMENTS), _SEGMENTS - 1)].append((share, power))

    def merged(parts: Sequence[tuple[float, complex]], default: float) -> tuple[float, complex, float]:
        sizes = [abs(power) for _, power in parts]
        along = sum(position * size for (position, _), size in zip(parts, sizes, strict=True))
        return along / sum(sizes) if any(sizes) else default, sum(p for _, p in parts), max(sizes, default=0)

    has_dead_end = {bare.numbers.get(bus) for bus in hung_from.values()}
    for bus, skeleton_bus in enumerate(circuit.buses):
        for phase, is_own in (
            (p, o) for p in skeleton_bus.phases for o in (True, False) if o or bus in has_dead_end
        ):
            yield Lump(bus, None, 0.0, phase, is_own, *merged(at_bus[bus, phase, is_own], 0)[1:])
    for k, line in circuit.branches.items():
        for phase, part in ((phase, part) for phase in line.phases for part in range(_SEGMENTS)):
            if line.is_plain and len(bare.chains[k].members) > (line.kind == "switch"):
                along, power, largest = merged(in_part[k, phase, part], (part + 0.5) / _SEGMENTS)
                yield Lump(line.ends[0], k, along, phase, False, power, largest)


def _by_phase(load: Load, present: str) -> list[tuple[str, complex]]:
    phases = [phase for phase in load.phases if phase in present] or list(present)
    return [(phase, load.power / len(phases)) for phase in phases]
