"""Takes the neutrals out of primitive admittances, since a circuit has only phases and earth."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes
from streamid.records.opendss.devices import Device, Node


class Nodal(NamedTuple):
    """An admittance matrix with the nodes that its rows stand for."""

    nodes: list[Node]
    matrix: Complexes

    @classmethod
    def sum_of(cls, parts: Iterable[tuple[Sequence[Node], Complexes]]) -> "Nodal":
        """Add up these matrices, each with its nodes. Earth is left out."""
        parts = list(parts)
        nodes = sorted({node for part, _ in parts for node in part if node[1]})
        place, matrix = (
            {node: k for k, node in enumerate(nodes)},
            np.zeros((len(nodes) + 1,) * 2, np.complex128),
        )
        for part, admittance in parts:
            places = np.array([place.get(node, -1) for node in part])
            np.add.at(matrix, (places[:, None], places), admittance)
        return cls(nodes, matrix[:-1, :-1])

    def block(self, row_bus: int, column_bus: int) -> Complexes:
        """Return the admittances between the nodes of two buses."""
        rows, columns = (
            [k for k, node in enumerate(self.nodes) if node[0] == bus] for bus in (row_bus, column_bus)
        )
        return self.matrix[np.ix_(rows, columns)]

    def reduced(self, kept: Sequence[Node], floating: Sequence[Node]) -> "Nodal":
        """Return the matrix of the `kept` nodes. The `floating` take no current, and the rest are earthed."""
        first, second = ([self.nodes.index(node) for node in nodes] for nodes in (kept, floating))
        matrix = self.matrix[np.ix_(first, first)]
        if second:
            inner = np.linalg.pinv(self.matrix[np.ix_(second, second)])
            matrix = matrix - self.matrix[np.ix_(first, second)] @ inner @ self.matrix[np.ix_(second, first)]
        return Nodal(list(kept), matrix)


class Neutrals:
    """Knows how each neutral node is earthed.

    A neutral that a line carries on is taken to be solidly earthed, as a multi-grounded neutral nearly is.
    Any other is earthed only by the devices between it and earth, such as a reactor.
    """

    def __init__(self, devices: Iterable[Device]) -> None:
        self._carried, self._earthing = set[Node](), defaultdict[Node, complex](complex)
        for device in devices:
            nodes = {node for node in device.nodes if node[1]}
            if len(nodes) == 1 and not device.buses and device.closed:
                self._earthing[nodes.pop()] += Nodal.sum_of([(device.nodes, device.admittance)]).matrix.item()
            elif device.kind == "line":
                self._carried |= {node for node in nodes if node[1] > 3}

    def by_phase(self, devices: Iterable[Device]) -> Nodal:
        """Return the admittance of these devices together, between their phases."""
        nodal = Nodal.sum_of((device.nodes, device.admittance) for device in devices)
        phases = [node for node in nodal.nodes if node[1] <= 3]
        if len(phases) == len(nodal.nodes):
            return nodal
        floating = [node for node in nodal.nodes if node[1] > 3 and node not in self._carried]
        earthing = np.diag([self._earthing.get(node, 0) for node in nodal.nodes])
        return nodal._replace(matrix=nodal.matrix + earthing).reduced(phases, floating)
