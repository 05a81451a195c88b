"""Builds the tree in which the paths to the meters share the impedances that have been measured.

The two parts that share the most are joined first. A junction is kept only if it is clearly further from the
source than the junction above it, so the tree has just the detail that the data support.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streamid.estimation.propose.customer_tree.sensitivity import Shared

_CHOICE_SIGMAS, _JUNCTION_SIGMAS = 2, 4
_SEEN_SHARE = 0.15
"""A line is ruled out only if its standard deviation is below this share of a typical line."""
_GAIN_SHARE = 0.005
"""The share of an impedance by which losses and gains make it uncertain, however long the recording is."""
_TRANSFORMER_SHARE, _MAX_PRIMARY_SHARE = 0.15, 0.35
"""A service transformer's least impedance, and the most upstream of it, as shares of a meter's path."""
_MIN_TRANSFORMERS, _MIN_SHARING_SHARE = 6, 0.25


@dataclass(eq=False)
class Node:
    """A junction, or the place of one or more meters."""

    depth: float
    """The impedance from the source, per unit of voltage for each watt."""
    weight: float
    """The inverse of the depth's variance."""
    site: int | None = None
    children: list["Node"] = field(default_factory=list)
    is_transformer: bool = False
    """Whether it is fed through a service transformer."""

    def walk(self) -> Iterator[tuple["Node", "Node"]]:
        """Yield each node below this one after its parent, with that parent first."""
        pending = [self]
        while pending:
            yield from ((parent, child) for parent in [pending[-1]] for child in parent.children)
            pending += pending.pop().children

    @property
    def sites(self) -> list[int]:
        """The sites at this node and below it."""
        return [node.site for node in (self, *(child for _, child in self.walk())) if node.site is not None]

    def sigmas_below(self, parent: "Node") -> float:
        """Return by how many standard deviations it is further from the source than that node."""
        variance = 1 / (self.weight + 1e-300) + 1 / (parent.weight + 1e-300) + (_GAIN_SHARE * self.depth) ** 2
        return float((self.depth - parent.depth) / np.sqrt(variance))


def tree_of(shared: Shared, sites: list[int]) -> Node:
    """Return the root of the tree. `sites` gives the number of each row's site, which is a leaf."""
    nodes = [Node(shared.impedance[k, k], shared.weight[k, k], site) for k, site in enumerate(sites)]
    sums, weights, root = shared.impedance * shared.weight, shared.weight + 1e-100, nodes[0]
    scores = sums / weights - _CHOICE_SIGMAS * weights**-0.5
    np.fill_diagonal(scores, -np.inf)
    is_left = np.ones(len(nodes), dtype=np.bool_)
    for _ in nodes[1:]:
        a, b = divmod(int(scores.argmax()), len(nodes))
        root = nodes[a] = Node(sums[a, b] / weights[a, b], weights[a, b], None, [nodes[a], nodes[b]])
        for array in sums, weights:
            array[a] = array[:, a] = array[a] + array[b]
        is_left[b], scores[b], scores[:, b] = False, -np.inf, -np.inf
        scores[a] = scores[:, a] = np.where(
            is_left, sums[a] / weights[a] - _CHOICE_SIGMAS * weights[a] ** -0.5, -np.inf
        )
        scores[a, a] = -np.inf
    _drop_unclear_junctions(root)
    return root


def _drop_unclear_junctions(root: Node) -> None:
    while pairs := [
        (child.sigmas_below(parent), parent, child) for parent, child in root.walk() if child.children
    ]:
        sigmas, parent, child = min(pairs, key=lambda pair: pair[0])
        if sigmas > _JUNCTION_SIGMAS:
            return
        weight = parent.weight + child.weight
        parent.depth, parent.weight = (
            (parent.depth * parent.weight + child.depth * child.weight) / weight,
            weight,
        )
        parent.children = [*(other for other in parent.children if other is not child), *child.children]


def put_meters_at_junctions(root: Node, movable: set[int]) -> None:
    """Move a meter up to its junction if no line between them shows. Only the `movable` sites may move.

    A small load leaves that open. Its meter then moves only if most junctions have proved to have a meter.
    """
    junctions = [root, *(child for _, child in root.walk() if child.children)]
    lengths = [child.depth - parent.depth for parent, child in root.walk() if child.children]
    for max_sigma in _SEEN_SHARE * float(np.median(lengths or [root.depth])), np.inf:
        for parent in (junction for junction in junctions if junction.site is None):
            near = [
                leaf
                for leaf in parent.children
                if leaf.site in movable and not leaf.children and leaf.sigmas_below(parent) < _JUNCTION_SIGMAS
                if not leaf.weight or leaf.weight**-0.5 < max_sigma
            ]
            if near:
                nearest = min(near, key=lambda leaf: (not leaf.weight, leaf.depth))
                parent.site = nearest.site
                parent.children.remove(nearest)
        if 2 * sum(junction.site is not None for junction in junctions[1:]) < len(junctions):
            return


def service_transformers(root: Node) -> list[Node]:
    """Return the nodes that service transformers feed, or none if all meters seem to be behind one.

    Such a transformer is the first large impedance on the way to a few meters, and little lies above it.
    """
    depths = [child.depth for _, child in root.walk() if child.site is not None and child.weight]
    usual, found, pending = float(np.median(depths or [0])), list[tuple[Node, Node]](), [root]
    for parent in pending:
        for child in parent.children:
            if child.depth - parent.depth > _TRANSFORMER_SHARE * usual:
                found.append((parent, child))
            else:
                pending.append(child)
    counts, total = np.array([len(child.sites) for _, child in found]), len(root.sites)
    if len(found) < _MIN_TRANSFORMERS or counts.max() > 2 * total / _MIN_TRANSFORMERS:
        return []
    is_primary_short = np.median([parent.depth for parent, _ in found]) < _MAX_PRIMARY_SHARE * usual
    is_shared = counts[counts > 1].sum() > _MIN_SHARING_SHARE * total
    return [child for _, child in found if is_primary_short and is_shared]
