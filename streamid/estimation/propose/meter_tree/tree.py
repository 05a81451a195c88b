"""Joins the metered buses into a tree, nearest first, from the steadiest outward.

A bus is put downstream of another only if a meter there points at it, reads its current, or makes its voltage
drop. Otherwise it is joined to a bus further upstream, which makes a longer section but no wrong one. Where
its way shares line with another's, they part at a junction without a meter.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations, starmap, takewhile

import numpy as np

from streamid.estimate import SAME_LEVEL
from streamid.estimation.propose.meter_tree.survey import SHORT, SWITCH, Place, Survey

_TIED = 0.01
"""Of the distance to a third: two buses that are nearer than this are as one to it."""
_NOISE = 5e-6
"""Per unit: two voltages whose changes differ by less are the same but for their noise."""
_SHOWS = 0.1
"""Of a meter's load: a part of it that is smaller may not show."""


@dataclass(eq=False, repr=False)
class Node:
    name: str
    """Empty where it has no meter."""
    level: complex
    """Volts, at the angle of phase a."""
    meters: list[int] = field(default_factory=list)
    """That with the most phases comes first."""
    parent: "Node | None" = None
    length: float | None = 0.0
    """Of the line from its parent. None where no current shows it."""
    is_regulated: bool = False

    def way_up(self) -> Iterator["Node"]:
        """Itself first."""
        node: Node | None = self
        while node:
            yield node
            node = node.parent

    @property
    def upper(self) -> "Node | None":
        """The next one above it that has a meter."""
        return next((own for own in self.way_up() if own.name and own is not self), None)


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
        """`toward` is what each line meter points at. A root that is not stated may give way."""
        self._survey, self._toward, self.nodes = survey, toward, list[Node]()
        self._noise = min(2 * min(starmap(self._distance, combinations(metered, 2))), _NOISE**2)
        usual = np.median([self._distance(root, own) for own in metered if own is not root])
        self.root = root if is_stated else self._first(root, metered, min(usual, 1))
        self.nodes.append(self.root)
        nearest = {node: self.root for node in metered if node is not self.root}
        while nearest:
            # A bus without a current can only be placed by those of the others.
            node = min(nearest, key=lambda own: (not self._size(own), self._distance(nearest[own], own)))
            node = self._first(node, [*nearest], self._distance(nearest[node], node))
            self._attach(node, nearest.pop(node))
            self.nodes.append(node)
            nearest = {own: min(old, node, key=partial(self._distance, own)) for own, old in nearest.items()}
        self.alongside: dict[str, list[str]] = {}
        """For a metered bus, those whose ways pass it, or leave its own way just before it. No
        data tell which."""
        # From the far end, since a bus that is set aside is then held against the next one upstream.
        for upper in [own for own in self.nodes[::-1] if own.name and own is not self.root]:
            self._set_aside_if_unproven(upper)

    def place(self, node: Node) -> Place:
        return Place(node.meters[0], max(node.meters, key=lambda k: self._survey.size[k]))

    def below(self, node: Node) -> list[Node]:
        """The metered buses that are next below it."""
        return [own for own in self.nodes if own.name and own.upper is node]

    def _size(self, node: Node) -> float:
        return float(self._survey.size[self.place(node).current])

    def _distance(self, first: Node, second: Node) -> float:
        return self._survey.distance(self.place(first), self.place(second))

    def _points(self, upper: Node, lower: Node) -> bool:
        """Whether a meter at either, with load the way that it reads, says that the first feeds the other."""
        ways = ((upper, lower.name, 1), (lower, upper.name, -1))
        return any(
            self._toward.get(k) == name and self._survey.sign[k] == sign
            for node, name, sign in ways
            for k in node.meters
        )

    def _carrier(self, upper: Node, lower: Node) -> float:
        """The size of the smallest current in a line at the first that has the other's in it, or infinity."""
        survey, own = self._survey, [self.place(lower).current]
        return min(
            (survey.size[k] for k in upper.meters if k in self._toward and survey.passes(k, own)[0]),
            default=np.inf,
        )

    def _tied(self, node: Node, others: Sequence[Node], distance: float) -> list[Node]:
        return [
            own
            for own in others
            if own.name
            and (own is node or self._distance(node, own) < max(_TIED * distance, self._noise) < np.inf)
        ]

    def _first(self, node: Node, others: Sequence[Node], distance: float) -> Node:
        """Of the buses that are tied with this one, that which the power reaches first."""
        tied = self._tied(node, others, distance)

        def lead(upper: Node, lower: Node) -> int:
            places = self.place(upper), self.place(lower)
            meter = min((own.current for own in places), key=lambda k: self._survey.size[k] or np.inf)
            falls = self._survey.drop(*places, [meter]).exceeds(SWITCH * self._survey.stiffness(places[0]))
            return self._points(upper, lower) + int(falls[0]) + 2 * self._survey.steps_alone(*places[::-1])

        def rank(own: Node) -> tuple[int, bool, float]:
            ahead = sum(lead(own, other) - lead(other, own) for other in tied if other is not own)
            is_fed = any(self._points(other, own) for other in self.nodes if other.name)
            return ahead, is_fed, self._size(own) * (1 + 0.05 * self._arrives(own))

        return max(tied, key=rank)

    def _is_below(self, node: Node, other: Node) -> bool:
        if self._points(other, node) or self._carrier(other, node) < np.inf:
            return True
        # A meter on the way in would have had its current.
        is_ruled_out = self._arrives(other) and self._size(node) > _SHOWS * self._size(other)
        return not is_ruled_out and self._survey.is_on_the_way(self.place(other), self.place(node))

    def _arrives(self, node: Node) -> bool:
        return any(k in self._toward and self._survey.sign[k] < 0 for k in node.meters)

    def _feeding(self, node: Node, upper: Node) -> Node:
        """Of the buses that are tied with that one, the one whose meter leads to this."""
        tied = self._tied(upper, self.nodes, self._distance(node, upper))
        return min(
            tied, key=lambda own: (not self._points(own, node), self._carrier(own, node), own is not upper)
        )

    def _turns_off(self, upper: Node, node: Node, other: Node) -> bool:
        """Whether a meter at the first points at the second, and the third's current does not pass it."""
        pointing = (k for k in upper.meters if self._toward.get(k) == node.name)
        is_loaded, current = self._size(other) > 0, [self.place(other).current]
        return is_loaded and any(
            not self._survey.passes(k, current, unless_ruled_out=True)[0] for k in pointing
        )

    def _upper_of(self, node: Node, nearest: Node) -> Node:
        """Climbs from the nearest bus until it is above this one, and then descends while it stays so."""

        def is_above(own: Node) -> bool:
            return self._is_below(node, own) and not any(
                self._turns_off(higher, node, own) for higher in [*own.way_up()][1:]
            )

        upper = self._feeding(node, nearest)
        while not is_above(upper) and upper.upper:
            upper = upper.upper
        upper = self._feeding(node, upper)
        while lower := [
            own
            for own in self.below(upper)
            if self._distance(own, upper) > _TIED * self._distance(node, upper) and is_above(own)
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
        node.length = max(length - shared, SHORT * length) if self._size(node) else None
        node.parent = self._fork(upper, other, shared, node) if other else upper

    def is_proven_above(self, upper: Node, lower: Node) -> bool:
        """Whether a meter at the first bus points at the second, reads its current, or makes
        its voltage drop."""
        if self._points(upper, lower) or self._carrier(upper, lower) < np.inf:
            return True
        survey, places = self._survey, (self.place(upper), self.place(lower))
        if not (on_lines := [k for k in upper.meters if k in self._toward and survey.size[k]]):
            return False
        drop = survey.by_own_load(*places, on_lines, places[1].current)
        return bool(drop.exceeds(survey.least_shared(*places)).any())

    def _set_aside_if_unproven(self, upper: Node) -> None:
        """Put that bus on a stub, beside the ways that only its voltage ties to it. A switch has no drop."""
        lower = self.below(upper)
        proven = {own for bus in lower if self.is_proven_above(upper, bus) for own in bus.way_up()}
        if not (children := [own for own in self.nodes if own.parent is upper and own not in proven]):
            return
        fork = Node("", upper.level, [], upper.parent, upper.length, upper.is_regulated)
        upper.parent, upper.length, upper.is_regulated = fork, 0.0, False
        for child in children:
            child.parent = fork
        self.nodes.append(fork)
        self.alongside[upper.name] = [own.name for own in lower if own.upper is not upper]

    def _most_shared(self, upper: Node, node: Node) -> tuple[Node | None, float]:
        """Of the buses next below that one, the one whose way runs furthest with this one's, and how far."""
        places = self.place(upper), self.place(node)
        if not (others := [own for own in self.below(upper) if not self._turns_off(upper, node, own)]):
            return None, 0
        drop = self._survey.by_own_load(
            *places, [self.place(own).current for own in others], places[1].current
        )
        shared = drop.slope * drop.exceeds(self._survey.least_shared(*places))
        return (others[shared.argmax()], shared.max()) if shared.any() else (None, 0)

    def _fork(self, upper: Node, lower: Node, distance: float, node: Node) -> Node:
        """A new junction for this node, that far from one bus toward another."""
        way = [*takewhile(lambda own: own is not upper, lower.way_up())]
        while len(way) > 1 and distance > (way[-1].length or 0):
            distance -= way.pop().length or 0
        below, whole = way[-1], way[-1].length
        assert below.parent
        length = distance if whole is None else min(distance, (1 - SHORT) * whole)
        is_alike = abs(np.log(node.level / below.level)) < SAME_LEVEL
        fork = Node("", (below if is_alike else below.parent).level, [], below.parent, length)
        if node.is_regulated and below.is_regulated:
            fork.is_regulated, below.is_regulated = True, False
        node.is_regulated &= not any(
            own.is_regulated for own in takewhile(lambda own: own is not upper, fork.way_up())
        )
        below.parent, below.length = fork, None if whole is None else whole - length
        self.nodes.append(fork)
        return fork
