"""What the search finds: which buses are joined, and by what kind of thing."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid.arrays import Integers
from streamid.circuit.circuit import Pair
from streamid.circuit.elements import Winding


class Link(NamedTuple):
    ends: Pair
    phases: str
    is_stiff: bool = False
    """Whether the voltage at one end follows from that at the other, whatever the loads."""
    winding: Winding | None = None
    """Where it has a ratio."""
    has_taps: bool = False
    """Whether that ratio has been seen to move."""

    @property
    def pair(self) -> Pair:
        return min(self.ends), max(self.ends)

    @property
    def is_tie(self) -> bool:
        """Whether its ends have the same voltage, as those of a switch or an idle spur do."""
        return self.is_stiff and not self.winding

    def starting_at(self, bus: int) -> "Link":
        if self.ends[0] == bus:
            return self
        winding = self.winding and self.winding._replace(hours=-self.winding.hours)
        return self._replace(ends=(self.ends[1], self.ends[0]), winding=winding)


@dataclass(frozen=True)
class Wiring:
    buses: int
    source: int
    links: tuple[Link, ...]
    doubtful: frozenset[Pair] = frozenset()
    """The links for which another would do nearly as well."""
    is_exact: bool = True
    """Whether each link explains its voltages down to their noise."""

    @property
    def pairs(self) -> set[Pair]:
        return {link.pair for link in self.links}

    def outward(self) -> "Wiring":
        """With the links in the order of a walk from the source, and last those that close a loop."""
        tree = list(walk(self.links, self.source))
        rank = {self.source: -1} | {link.ends[1]: k for k, link in enumerate(tree)}
        rest = [link for link in self.links if link.pair not in {own.pair for own in tree}]
        closing = (link.starting_at(min(link.ends, key=lambda bus: rank.get(bus, bus))) for link in rest)
        return replace(self, links=(*tree, *closing))


def walk(links: Iterable[Link], start: int) -> Iterator[Link]:
    """The link by which each bus is first reached, turned to lead there."""
    at: dict[int, list[Link]] = {}
    for link in links:
        for bus in link.ends:
            at.setdefault(bus, []).append(link)
    queue, seen = [start], {start}
    for bus in queue:
        for link in (own.starting_at(bus) for own in at.get(bus, ())):
            if link.ends[1] not in seen:
                seen.add(link.ends[1])
                queue.append(link.ends[1])
                yield link


def beyond(links: Collection[Link], link: Link) -> list[int]:
    """The buses that its second end reaches without it. On a loop, its first end is among them."""
    others = [own for own in links if own.pair != link.pair]
    return [link.ends[1], *(own.ends[1] for own in walk(others, link.ends[1]))]


def groups(buses: int, links: Iterable[Link]) -> Integers:
    """[buses] For each, the first of those to which these links join it."""
    first = np.arange(buses)
    for link in links:
        low, high = sorted(first[list(link.ends)])
        first[first == high] = low
    return first


def shared_phases(first: str, second: str) -> str:
    return "".join(phase for phase in first if phase in second)
