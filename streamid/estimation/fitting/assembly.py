"""Writes a circuit and its meters as a tableau.

The states are each node's voltage, each conductor's current, the injected currents, and what taps add. The
exact rows are Kirchhoff's current law at each node and then each element's law, numbered as the first two.
The parameters are the circuit's values and then the meters' errors.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from streamid.arrays import Complexes, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.circuit import Circuit, floating
from streamid.circuit.elements import DELIVERED, DRAWN, FAR, NEAR, SERIES, THREE_PHASES, Transformer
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


class Numbering:
    """Of the states."""

    def __init__(self, circuit: Circuit, metering: Metering) -> None:
        node: defaultdict[tuple[int, str], int] = defaultdict(lambda: len(node))
        metered = np.array([node[bus, THREE_PHASES[p]] for p, bus in np.argwhere(metering.present).tolist()])
        self.terminals = [[[node[bus, p] for p in e.phases] for bus in e.ends] for e in circuit.elements]
        """The nodes at each end of each element."""
        self.currents: Integers = len(node) + np.cumsum([0, *(len(e.phases) for e in circuit.elements)])
        """[elements + 1] Where each one's begin."""
        self.nodes, self.exact = len(node), int(self.currents[-1])
        first = self.exact + len(metered)
        self.of_taps: Integers = first + np.arange(2 * len(metering.taps)).reshape(2, -1)
        """[2, taps] What each adds to a voltage, and to a current."""
        self.measured: Integers = np.hstack([[metered, self.exact + metered], self.of_taps])
        """As `Metering.channels`."""


def tableau_of(circuit: Circuit, metering: Metering, service: Floats) -> Tableau:
    """`service` [elements] is what each one's current counts for."""
    states, metered = Numbering(circuit, metering), np.arange(np.count_nonzero(metering.present))
    exact = states.exact
    entries = [
        *_laws(circuit, states, service),
        *_taps(circuit, metering, states, service),
        _Entries(np.arange(states.nodes), np.arange(states.nodes), 0, _LEAK),
        _Entries(metered, exact + metered, 0, -1),
        *_channels(metering, states.measured.ravel(), exact, circuit),
    ]
    row, column, parameter, value = (
        np.concatenate([part.ravel() for part in parts])
        for parts in zip(*(np.broadcast_arrays(*own) for own in entries), strict=True)
    )
    width = exact + len(metered) + states.of_taps.size
    places, entry = np.unique(row * width + column, return_inverse=True)
    shape = len(places), 1 + 2 * (int(circuit.offsets[-1]) + metering.sharing.shape[1])

    # A power flow takes one bus's voltage, and the currents of all but the one that feeds the rest.
    is_input = np.zeros(metering.channels.size, dtype=np.bool_)
    at_source = metering.places[:, metering.present[:, metering.sources[0]], metering.sources[0]]
    is_input[metering.channels[CURRENT]] = is_input[metering.of_taps] = is_input[at_source[VOLTAGE]] = True
    is_input[at_source[CURRENT]] = False
    # Behind a winding with no earth the currents sum to zero, and leave the voltage to earth open.
    for buses in floating(circuit):
        if (
            first := min(buses, key=lambda bus: (bus >= metering.meters, -len(circuit.buses[bus].phases)))
        ) < metering.meters:
            is_input[metering.places[:, metering.present[:, first].argmax(), first]] = True, False
    coefficients = coo_array((value, (entry, parameter)), shape).tocsr()
    return Tableau(places // width, places % width, coefficients, exact, is_input)


def _laws(circuit: Circuit, states: Numbering, service: Floats) -> Iterator[_Entries]:
    """Elements of one kind share a law, and are written together."""
    laws, alike = [element.law() for element in circuit.elements], defaultdict(list)
    for k, law in enumerate(laws):
        alike[id(law)].append(k)
    for members in alike.values():
        law, weight = laws[members[0]], service[members, None]
        first, second = (np.array([states.terminals[k][end] for k in members]) for end in (0, -1))
        own = states.currents[members, None] + np.arange(law.shape[-1])
        # An open switch's own law would call for an infinite current.
        is_open = (weight == 0).astype(np.complex128)
        yield _Entries(own, own, 0, is_open)
        for block, rows, columns, factor in (
            (NEAR, own, first, 1 - is_open),
            (FAR, own, second, 1 - is_open),
            (SERIES, own, own, 1 - is_open),
            (DRAWN, first, own, weight),
            (DELIVERED, second, own, -weight),
        ):
            slope, i, j = np.nonzero(law[block])
            parameter = np.where(slope > 0, 2 * circuit.offsets[members, None] + slope, 0)
            yield _Entries(rows[:, i], columns[:, j], parameter, factor * law[block, slope, i, j])


def _taps(circuit: Circuit, metering: Metering, states: Numbering, service: Floats) -> Iterator[_Entries]:
    first = circuit.offsets[-1] + metering.sharing.shape[1] - len(metering.taps)
    for tap, (k, conductor, *_) in enumerate(metering.taps):
        voltage, current = states.of_taps[:, tap]
        element = circuit.elements[k]
        assert isinstance(element, Transformer)
        across = element.winding.across(len(element.phases))[conductor]
        yield _Entries(states.currents[[k]] + conductor, voltage, 0, complex(service[k] != 0))
        yield _Entries(
            states.currents[[k]] + conductor,
            current,
            2 * (first + tap) + np.arange(1, 3),
            -np.array([1, 1j]) * (service[k] != 0),
        )
        yield _Entries(np.array(states.terminals[k][0]), current, 0, service[k] * across.conj())


def _channels(metering: Metering, states: Integers, exact: int, circuit: Circuit) -> Iterator[_Entries]:
    scale = np.hstack([metering.scale[:, metering.present], np.ones(metering.of_taps.shape)]).ravel()
    channel, error = metering.sharing.nonzero()
    yield _Entries(exact + np.arange(len(states)), states, 0, scale)
    for part, unit in ((1, 1), (2, 1j)):
        parameter = 2 * (circuit.offsets[-1] + error) + part
        yield _Entries(exact + channel, states[channel], parameter, unit * scale[channel])
