"""The result of peeling: which buses are joined, and by what kind of element."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.circuit.circuit import Pair
from streamid.circuit.elements import Winding


class Link(NamedTuple):
    """A connection between two buses: a line, a switch, a regulator or a transformer."""

    ends: Pair
    phases: str
    is_stiff: bool = False
    """Whether the voltage at one end follows from that at the other, whatever the loads."""
    winding: Winding | None = None
    """The winding of a transformer or regulator, or None if the link has no ratio."""
    has_taps: bool = False
    """Whether the link's ratio has been seen to move."""

    @property
    def pair(self) -> Pair:
        return min(self.ends), max(self.ends)

    @property
    def is_tie(self) -> bool:
        """Whether both ends have the same voltage, as the ends of a switch or an idle spur do."""
        return self.is_stiff and not self.winding

    def starting_at(self, bus: int) -> "Link":
        if self.ends[0] == bus:
            return self
        winding = self.winding and self.winding._replace(hours=-self.winding.hours)
        return self._replace(ends=(self.ends[1], self.ends[0]), winding=winding)


@dataclass(frozen=True)
class Wiring:
    """The topology of a feeder: its number of buses, its source and its links."""

    buses: int
    source: int
    links: tuple[Link, ...]
    doubtful: frozenset[Pair] = frozenset()
    """The links for which another link would do nearly as well."""
    is_exact: bool = True
    """Whether each link explains its voltages down to their noise."""

    @property
    def pairs(self) -> set[Pair]:
        return {link.pair for link in self.links}

    def without_loops(self, distance: Floats) -> "Wiring":
        """Return the wiring with each loop cut at its line of the largest `distance` [buses, buses]."""
        kept, parts = list[Link](), np.arange(self.buses)
        for link in sorted(self.links, key=lambda link: 0 if link.winding else distance[link.ends]):
            if parts[link.ends[0]] != parts[link.ends[1]]:
                kept.append(link)
                parts[parts == parts[link.ends[1]]] = parts[link.ends[0]]
        return replace(
            self, links=tuple(kept), doubtful=self.doubtful & {link.pair for link in kept}
        ).outward()

    def outward(self) -> "Wiring":
        """Return the wiring with its links ordered outward from the source. Loop-closing links are last."""
        tree = list(walk(self.links, self.source))
        rank = {self.source: -1} | {link.ends[1]: k for k, link in enumerate(tree)}
        rest = [link for link in self.links if link.pair not in {tree_link.pair for tree_link in tree}]
        closing = (link.starting_at(min(link.ends, key=lambda bus: rank.get(bus, bus))) for link in rest)
        return replace(self, links=(*tree, *closing))


def walk(links: Iterable[Link], start: int) -> Iterator[Link]:
    """Yield the link by which each bus is first reached from `start`, oriented toward that bus."""
    links_at: dict[int, list[Link]] = {}
    for link in links:
        for bus in link.ends:
            links_at.setdefault(bus, []).append(link)
    queue, seen = [start], {start}
    for bus in queue:
        for link in (attached.starting_at(bus) for attached in links_at.get(bus, ())):
            if link.ends[1] not in seen:
                seen.add(link.ends[1])
                queue.append(link.ends[1])
                yield link


def beyond(links: Collection[Link], link: Link) -> list[int]:
    """Return the buses that can be reached from the link's second end without crossing the link.

    If the link is on a loop, its first end is among those buses.
    """
    others = [other for other in links if other.pair != link.pair]
    return [link.ends[1], *(step.ends[1] for step in walk(others, link.ends[1]))]


def groups(buses: int, links: Iterable[Link]) -> Integers:
    """Return [buses] for each bus the lowest number among the buses to which these links connect it."""
    first = np.arange(buses)
    for link in links:
        low, high = sorted(first[list(link.ends)])
        first[first == high] = low
    return first


def shared_phases(first: str, second: str) -> str:
    return "".join(phase for phase in first if phase in second)
