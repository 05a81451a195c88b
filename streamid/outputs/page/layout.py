"""Places a feeder's buses as on a single-line diagram: the trunk along the top, and laterals below it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Place(NamedTuple):
    column: int
    lane: int
    parent: int | None


def lay_out(buses: int, lines: Iterable[tuple[int, int]], sources: Iterable[int]) -> dict[int, Place]:
    """Trunk by trunk. A lateral drops from its parent to its own lane, and no two of them cross."""
    neighbours: list[list[int]] = [[] for _ in range(buses)]
    for a, b in lines:
        neighbours[a].append(b)
        neighbours[b].append(a)
    places: dict[int, Place] = {}
    lowest = np.full(buses + 1, -1)
    for root in (*sources, *range(buses)):
        if root in places:
            continue
        children = _tree(root, neighbours)
        pending: list[tuple[int, int | None]] = [(root, None)]
        while pending:  # the lateral farthest out comes first, and the nearer ones pass beneath it
            first, parent = pending.pop()
            trunk = [first]
            while children[trunk[-1]]:
                trunk.append(children[trunk[-1]][0])
            start = 0 if parent is None else places[parent].column + 1
            taken = slice(max(start - 1, 0), start + len(trunk))
            lowest[taken] = lane = int(lowest[taken].max()) + 1
            for column, bus in enumerate(trunk, start):
                places[bus], parent = Place(column, lane, parent), bus
                pending += [(child, bus) for child in children[bus][1:]]
    return places


def _tree(root: int, neighbours: list[list[int]]) -> dict[int, list[int]]:
    """Each bus's children, the one that reaches farthest first."""
    order, children = [root], {root: list[int]()}
    for bus in order:
        for other in (other for other in neighbours[bus] if other not in children):
            children[bus].append(other)
            children[other] = []
            order.append(other)
    reach: dict[int, int] = {}
    for bus in reversed(order):
        children[bus].sort(key=lambda child: -reach[child])
        reach[bus] = 1 + max((reach[child] for child in children[bus]), default=0)
    return children
