"""Writes a circuit and its meters as a tableau.

The states are each node's voltage, each conductor's current, and the currents that are injected. The exact
rows are Kirchhoff's current law at each node and then each element's law, numbered as the first two are. The
parameters are the circuit's values and then the meters' errors.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from streamid.arrays import Complexes, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import DELIVERED, DRAWN, FAR, NEAR, SERIES
from streamid.estimation.metering.meters import Metering
from streamid.estimation.solver.tableau import Tableau

_LEAK = 1e-15
"""Siemens to earth at each node, so that one which is cut off still has a voltage."""


class _Entries(NamedTuple):
    """Of M. They broadcast against each other."""

    row: Integers
    column: Integers
    parameter: Integers | int
    """Counted from 1, with 0 for the constant."""
    value: Complexes | complex


def tableau_of(circuit: Circuit, metering: Metering, service: Floats) -> Tableau:
    """`service` [elements] is what each one's current counts for."""
    node: defaultdict[tuple[int, str], int] = defaultdict(lambda: len(node))
    metered = np.array([[node[bus, p] for bus in range(metering.meters)] for p in circuit.buses[0].phases])
    terminals = [[[node[bus, p] for p in e.phases] for bus in e.ends] for e in circuit.elements]
    exact = len(node) + sum(len(element.phases) for element in circuit.elements)
    injected = metered.ravel()

    entries = [
        *_laws(circuit, terminals, len(node), service),
        _Entries(np.arange(len(node)), np.arange(len(node)), 0, _LEAK),
        _Entries(injected, exact + np.arange(len(injected)), 0, -1),
        *_channels(metering, np.r_[metered.ravel(), exact + np.arange(metered.size)], exact, circuit),
    ]
    row, column, parameter, value = (
        np.concatenate([part.ravel() for part in parts])
        for parts in zip(*(np.broadcast_arrays(*own) for own in entries), strict=True)
    )
    width = exact + len(injected)
    places, entry = np.unique(row * width + column, return_inverse=True)
    shape = len(places), 1 + 2 * (int(circuit.offsets[-1]) + metering.sharing.shape[1])

    # A power flow takes one bus's voltage, and the currents of all but the one that feeds the rest.
    is_input = np.zeros(metering.scale.shape, dtype=np.bool_)
    is_input[CURRENT] = True
    is_input[VOLTAGE, :, metering.sources[0]], is_input[CURRENT, :, metering.sources[0]] = True, False
    coefficients = coo_array((value, (entry, parameter)), shape).tocsr()
    return Tableau(places // width, places % width, coefficients, exact, is_input.ravel())


def _laws(
    circuit: Circuit, terminals: list[list[list[int]]], nodes: int, service: Floats
) -> Iterator[_Entries]:
    """Elements of one kind share a law, and are written together."""
    first_current = nodes + np.cumsum([0, *(len(element.phases) for element in circuit.elements)])
    laws, alike = [element.law() for element in circuit.elements], defaultdict(list)
    for k, law in enumerate(laws):
        alike[id(law)].append(k)
    for members in alike.values():
        law, weight = laws[members[0]], service[members, None]
        first, second = (np.array([terminals[k][end] for k in members]) for end in (0, -1))
        own = first_current[members, None] + np.arange(law.shape[-1])
        for block, rows, columns, factor in (
            (NEAR, own, first, 1),
            (FAR, own, second, 1),
            (SERIES, own, own, 1),
            (DRAWN, first, own, weight),
            (DELIVERED, second, own, -weight),
        ):
            slope, i, j = np.nonzero(law[block])
            parameter = np.where(slope > 0, 2 * circuit.offsets[members, None] + slope, 0)
            yield _Entries(rows[:, i], columns[:, j], parameter, factor * law[block, slope, i, j])


def _channels(metering: Metering, states: Integers, exact: int, circuit: Circuit) -> Iterator[_Entries]:
    scale, (channel, error) = metering.scale.ravel(), metering.sharing.nonzero()
    yield _Entries(exact + np.arange(len(states)), states, 0, scale)
    for part, unit in ((1, 1), (2, 1j)):
        parameter = 2 * (circuit.offsets[-1] + error) + part
        yield _Entries(exact + channel, states[channel], parameter, unit * scale[channel])
