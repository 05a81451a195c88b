"""Joins the metered buses into a tree, nearest first, outward from the bus with the steadiest voltage.

A bus is put downstream of another bus only if a meter at that other bus points at it, reads its current, or
makes its voltage drop. Otherwise the bus is joined further upstream, which makes a section longer but not
wrong. Where the paths to two buses share some line, they branch at a junction without a meter.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations, starmap, takewhile

import numpy as np

from streamid.estimate import SAME_LEVEL
from streamid.estimation.propose.meter_tree.survey import SHORT_SHARE, SWITCH_SHARE, Place, Survey

_TIED_SHARE = 0.01
"""Two buses are tied if their distance is less than this share of the distance to a third bus."""
_NOISE_PU = 5e-6
"""Two voltages whose changes differ by less than this are the same, apart from their noise."""
_VISIBLE_SHARE = 0.1
"""A load that is smaller than this share of a meter's load may not show in that meter's current."""


@dataclass(eq=False, repr=False)
class Node:
    """A bus of the tree: a metered bus, or a junction without a meter."""

    name: str
    """The name of the bus, or an empty string if the bus has no meter."""
    level: complex
    """The voltage level in volts, at the angle of phase a."""
    meters: list[int] = field(default_factory=list)
    """The meters at the bus. The meter with the most phases comes first."""
    parent: "Node | None" = None
    length: float | None = 0.0
    """The length of the line from the parent, or None where no current shows that length."""
    is_regulated: bool = False

    def way_up(self) -> Iterator["Node"]:
        """Yield this node, and then each node upstream of it."""
        node: Node | None = self
        while node:
            yield node
            node = node.parent

    @property
    def upper(self) -> "Node | None":
        """The next node upstream that has a meter."""
        return next((node for node in self.way_up() if node.name and node is not self), None)


class Tree:
    def __init__(
        self,
        survey: Survey,
        metered: Sequence[Node],
        toward: Mapping[int, str],
        root: Node,
        *,
        is_stated: bool,
    ) -> None:
        """Build the tree. `toward` has the name of the bus at which each line meter points.

        Unless `is_stated` is set, a bus that is tied with `root` may become the root instead.
        """
        self._survey, self._toward, self.nodes = survey, toward, list[Node]()
        self._noise = min(2 * min(starmap(self._distance, combinations(metered, 2))), _NOISE_PU**2)
        usual = np.median([self._distance(root, bus) for bus in metered if bus is not root])
        self.root = root if is_stated else self._most_upstream(root, metered, min(usual, 1))
        self.nodes.append(self.root)
        nearest = {node: self.root for node in metered if node is not self.root}
        while nearest:
            # A bus without a current can only be placed by those of the others.
            node = min(nearest, key=lambda bus: (not self._size(bus), self._distance(nearest[bus], bus)))
            node = self._most_upstream(node, [*nearest], self._distance(nearest[node], node))
            self._attach(node, nearest.pop(node))
            self.nodes.append(node)
            nearest = {bus: min(old, node, key=partial(self._distance, bus)) for bus, old in nearest.items()}
        self.alongside: dict[str, list[str]] = {}
        """For a metered bus, the buses whose paths either pass it or branch off just upstream of it.

        The data cannot tell which of the two is true.
        """
        # From the far end, since a bus that is set aside is then held against the next one upstream.
        for upper in [bus for bus in self.nodes[::-1] if bus.name and bus is not self.root]:
            self._set_aside_if_unproven(upper)

    def place(self, node: Node) -> Place:
        return Place(node.meters[0], max(node.meters, key=lambda k: self._survey.size[k]))

    def below(self, node: Node) -> list[Node]:
        """Return the metered buses that are directly downstream of the node."""
        return [bus for bus in self.nodes if bus.name and bus.upper is node]

    def _size(self, node: Node) -> float:
        return float(self._survey.size[self.place(node).current])

    def _distance(self, first: Node, second: Node) -> float:
        return self._survey.distance(self.place(first), self.place(second))

    def _points(self, upper: Node, lower: Node) -> bool:
        """Return whether the direction of a line meter says that `upper` feeds `lower`.

        The meter is at either bus and points at the other, and the sign of its load agrees.
        """
        ways = ((upper, lower.name, 1), (lower, upper.name, -1))
        return any(
            self._toward.get(k) == name and self._survey.sign[k] == sign
            for node, name, sign in ways
            for k in node.meters
        )

    def _carrier_size(self, upper: Node, lower: Node) -> float:
        """Return the size of the smallest line current at `upper` that contains the current of `lower`.

        The size is infinite if no line meter at `upper` carries that current.
        """
        survey, current = self._survey, [self.place(lower).current]
        return min(
            (survey.size[k] for k in upper.meters if k in self._toward and survey.passes(k, current)[0]),
            default=np.inf,
        )

    def _tied(self, node: Node, others: Sequence[Node], distance: float) -> list[Node]:
        """Return the metered buses among `others` that are tied with `node`, as seen from `distance` away."""
        return [
            other
            for other in others
            if other.name
            and (
                other is node
                or self._distance(node, other) < max(_TIED_SHARE * distance, self._noise) < np.inf
            )
        ]

    def _most_upstream(self, node: Node, others: Sequence[Node], distance: float) -> Node:
        """Return the bus that the power reaches first, among the buses that are tied with `node`."""
        tied = self._tied(node, others, distance)

        def lead(upper: Node, lower: Node) -> int:
            places = self.place(upper), self.place(lower)
            meter = min((place.current for place in places), key=lambda k: self._survey.size[k] or np.inf)
            falls = self._survey.drop(*places, [meter]).exceeds(
                SWITCH_SHARE * self._survey.stiffness(places[0])
            )
            return self._points(upper, lower) + int(falls[0]) + 2 * self._survey.steps_alone(*places[::-1])

        def rank(bus: Node) -> tuple[int, bool, float]:
            ahead = sum(lead(bus, other) - lead(other, bus) for other in tied if other is not bus)
            is_fed = any(self._points(other, bus) for other in self.nodes if other.name)
            return ahead, is_fed, self._size(bus) * (1 + 0.05 * self._meters_inflow(bus))

        return max(tied, key=rank)

    def _is_below(self, node: Node, other: Node) -> bool:
        if self._points(other, node) or self._carrier_size(other, node) < np.inf:
            return True
        # A meter on the way in would have had its current.
        is_ruled_out = self._meters_inflow(other) and self._size(node) > _VISIBLE_SHARE * self._size(other)
        return not is_ruled_out and self._survey.is_on_the_way(self.place(other), self.place(node))

    def _meters_inflow(self, node: Node) -> bool:
        """Return whether a line meter at the bus is on the incoming line, judging by its sign."""
        return any(k in self._toward and self._survey.sign[k] < 0 for k in node.meters)

    def _feeding(self, node: Node, upper: Node) -> Node:
        """Return the bus whose meter leads to `node`, among the buses that are tied with `upper`."""
        tied = self._tied(upper, self.nodes, self._distance(node, upper))
        return min(
            tied,
            key=lambda bus: (not self._points(bus, node), self._carrier_size(bus, node), bus is not upper),
        )

    def _turns_off(self, upper: Node, node: Node, other: Node) -> bool:
        """Return whether a meter at `upper` points at `node`, and does not carry the current of `other`."""
        pointing = (k for k in upper.meters if self._toward.get(k) == node.name)
        is_loaded, current = self._size(other) > 0, [self.place(other).current]
        return is_loaded and any(
            not self._survey.passes(k, current, unless_ruled_out=True)[0] for k in pointing
        )

    def _upper_of(self, node: Node, nearest: Node) -> Node:
        """Return the metered bus that is directly upstream of `node`.

        Climb from `nearest` to a bus that is upstream of `node`, and then descend for as long as that holds.
        """

        def is_above(bus: Node) -> bool:
            return self._is_below(node, bus) and not any(
                self._turns_off(higher, node, bus) for higher in [*bus.way_up()][1:]
            )

        upper = self._feeding(node, nearest)
        while not is_above(upper) and upper.upper:
            upper = upper.upper
        upper = self._feeding(node, upper)
        while lower := [
            bus
            for bus in self.below(upper)
            if self._distance(bus, upper) > _TIED_SHARE * self._distance(node, upper) and is_above(bus)
        ]:
            nearest = min(lower, key=partial(self._distance, node))
            upper = nearest if (tied := self._feeding(node, nearest)) in upper.way_up() else tied
        return upper

    def _attach(self, node: Node, nearest: Node) -> None:
        upper = self._upper_of(node, nearest)
        survey, places = self._survey, (self.place(upper), self.place(node))
        if not survey.shared(*places).any():
            node.parent, node.length = upper, None
            return
        other, shared = self._most_shared(upper, node)
        node.is_regulated, length = survey.is_regulated(*places), survey.length(*places)[0]
        node.length = max(length - shared, SHORT_SHARE * length) if self._size(node) else None
        node.parent = self._fork(upper, other, shared, node) if other else upper

    def is_proven_above(self, upper: Node, lower: Node) -> bool:
        """Return whether a meter at `upper` points at `lower`, reads its current, or lowers its voltage."""
        if self._points(upper, lower) or self._carrier_size(upper, lower) < np.inf:
            return True
        survey, places = self._survey, (self.place(upper), self.place(lower))
        if not (on_lines := [k for k in upper.meters if k in self._toward and survey.size[k]]):
            return False
        drop = survey.by_own_load(*places, on_lines, places[1].current)
        return bool(drop.exceeds(survey.min_shared_length(*places)).any())

    def _set_aside_if_unproven(self, upper: Node) -> None:
        """Move `upper` onto a stub, off the paths to the buses that only its voltage puts downstream of it.

        The voltage is no proof, since a switch has no drop.
        """
        lower = self.below(upper)
        proven = {node for bus in lower if self.is_proven_above(upper, bus) for node in bus.way_up()}
        if not (children := [node for node in self.nodes if node.parent is upper and node not in proven]):
            return
        fork = Node("", upper.level, [], upper.parent, upper.length, upper.is_regulated)
        upper.parent, upper.length, upper.is_regulated = fork, 0.0, False
        for child in children:
            child.parent = fork
        self.nodes.append(fork)
        self.alongside[upper.name] = [bus.name for bus in lower if bus.upper is not upper]

    def _most_shared(self, upper: Node, node: Node) -> tuple[Node | None, float]:
        """Return the bus whose path shares the most line with the path to `node`, and the shared length.

        The candidates are the metered buses directly downstream of `upper`.
        """
        places = self.place(upper), self.place(node)
        if not (others := [bus for bus in self.below(upper) if not self._turns_off(upper, node, bus)]):
            return None, 0
        drop = self._survey.by_own_load(
            *places, [self.place(bus).current for bus in others], places[1].current
        )
        shared = drop.slope * drop.exceeds(self._survey.min_shared_length(*places))
        return (others[shared.argmax()], shared.max()) if shared.any() else (None, 0)

    def _fork(self, upper: Node, lower: Node, distance: float, node: Node) -> Node:
        """Insert and return a junction for `node`, at `distance` along the path from `upper` to `lower`."""
        path = [*takewhile(lambda step: step is not upper, lower.way_up())]
        while len(path) > 1 and distance > (path[-1].length or 0):
            distance -= path.pop().length or 0
        below, whole = path[-1], path[-1].length
        assert below.parent
        length = distance if whole is None else min(distance, (1 - SHORT_SHARE) * whole)
        is_alike = abs(np.log(node.level / below.level)) < SAME_LEVEL
        fork = Node("", (below if is_alike else below.parent).level, [], below.parent, length)
        if node.is_regulated and below.is_regulated:
            fork.is_regulated, below.is_regulated = True, False
        node.is_regulated &= not any(
            step.is_regulated for step in takewhile(lambda step: step is not upper, fork.way_up())
        )
        below.parent, below.length = fork, None if whole is None else whole - length
        self.nodes.append(fork)
        return fork
