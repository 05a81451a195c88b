"""The admittance matrix of a circuit, and its Kron reduction to some of the buses."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from streamid.arrays import Complexes, Floats, Integers
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import DELIVERED, DRAWN, FAR, NEAR, SERIES, Element, Line
from streamid.compute.linalg import sparse_factors


class Nodes:
    """Numbers the phases of all buses."""

    def __init__(self, circuit: Circuit) -> None:
        self._buses = circuit.buses
        self._first = np.cumsum([0, *(len(bus.phases) for bus in circuit.buses)]).tolist()

    def __len__(self) -> int:
        return int(self._first[-1])

    def of(self, bus: int, phases: str) -> list[int]:
        return [self._first[bus] + self._buses[bus].phases.index(phase) for phase in phases]

    def of_element(self, element: Element) -> list[int]:
        return [node for bus in element.ends for node in self.of(bus, element.phases_at(bus))]


class Reduction(NamedTuple):
    admittance: Complexes
    """[kept, kept] The Y of I = Y V, if no current is injected at the other nodes."""
    voltages: Complexes
    """[nodes, kept] The voltage at each node for one volt at each kept node, or 0 if no path joins them."""


def primitive_admittances(elements: Sequence[Element]) -> Complexes:
    """Return the primitive admittance matrix of each of these elements, which must share one law.

    The matrix gives the currents that an element draws at its end nodes, for one volt at each of them.
    """
    law, conductors = elements[0].law(), len(elements[0].phases)
    values = np.array([element.values for element in elements], dtype=np.complex128).view(np.float64)
    blocks = law[:, None, 0] + np.einsum("es,bsij->beij", values, law[:, 1:])
    ends = list(zip(map(len, elements[0].terminals), (NEAR, FAR), (DRAWN, DELIVERED), (1, -1), strict=False))
    volts = np.concatenate([blocks[side, :, :conductors, :nodes] for nodes, side, _, _ in ends], axis=2)
    drawn = np.concatenate([sign * blocks[flow, :, :nodes, :conductors] for nodes, _, flow, sign in ends], 1)
    return np.asarray(-drawn @ np.linalg.solve(blocks[SERIES, :, :conductors, :conductors], volts))


def nodal_admittance(circuit: Circuit) -> csr_array:
    """Return [nodes, nodes] the admittance matrix of the closed elements."""
    nodes, by_law = Nodes(circuit), defaultdict(list)
    for element in (element for element in circuit.elements if element.closed):
        by_law[id(element.law())].append(element)
    matrix = csr_array((len(nodes), len(nodes)), dtype=np.complex128)
    for elements in by_law.values():
        indices = np.array([nodes.of_element(element) for element in elements])
        values, rows, columns = map(
            np.ravel,
            np.broadcast_arrays(primitive_admittances(elements), indices[:, :, None], indices[:, None]),
        )
        matrix += coo_array((values, (rows, columns)), matrix.shape).tocsr()
    return matrix


def reduced(circuit: Circuit, buses: Sequence[int]) -> Reduction:
    """Kron-reduce the circuit to all phases of `buses`, in that order.

    Raises RuntimeError if the rest of the circuit resonates.
    """
    nodes, matrix = Nodes(circuit), nodal_admittance(circuit)

    def nodes_of(chosen: Sequence[int]) -> Integers:
        return np.array([n for bus in chosen for n in nodes.of(bus, circuit.buses[bus].phases)], np.int64)

    kept, inner = nodes_of(buses), nodes_of([step.far for step in circuit.walk(buses)])
    inner = inner[matrix.diagonal()[inner] != 0]
    voltages = np.zeros((len(nodes), len(kept)), dtype=np.complex128)
    voltages[kept, np.arange(len(kept))] = 1
    if len(inner):
        voltages[inner] = -sparse_factors(matrix[inner][:, inner]).solve(matrix[inner][:, kept].toarray())
    return Reduction(matrix[kept] @ voltages, voltages)


def at_one_level(circuit: Circuit, root: int) -> tuple[Circuit, Floats]:
    """Refer the circuit to the voltage level of `root`, and replace each transformer by a line.

    Return that circuit, and [buses] each bus's no-load voltage as a multiple of the root's.
    """
    if not circuit.has_ratios:
        return circuit, np.ones(len(circuit.buses))
    levels = np.abs(circuit.no_load_voltages(root))

    def without_ratio(element: Element) -> Element:
        level = levels[element.ends[-1]] ** 2
        if not isinstance(element, Line):
            return replace(element, values=element.values * level)
        return Line(
            ends=element.ends, phases=element.phases, values=element.modes / level, closed=element.closed
        )

    return circuit.with_elements(map(without_ratio, circuit.elements)), levels
