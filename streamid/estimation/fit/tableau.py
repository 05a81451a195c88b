"""Writes a circuit and its meters, in one state of the grid, as the sparse equations M s = b.

The state s of a sample holds each node's voltage, each conductor's current, and the currents that enter or
leave the circuit. The first rows of M make a square system, which is a power flow:

- Kirchhoff's current law at each node, and each element's own law, with b = 0;
- one row for each metered injection, with b the measured current;
- one row for each cause that no channel reads directly, with b its unknown value. The causes are the
  voltages of the source and the currents of the unmetered loads.

Each further row is a channel that the power flow predicts, with b the measured value. Every entry of M is a
constant plus a linear function of the elements' values.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.circuit import ungrounded_groups
from streamid.circuit.elements import DELIVERED, DRAWN, FAR, NEAR, SERIES, THREE_PHASES
from streamid.estimation.propose.proposal import Proposal, UnmeteredLoad
from streamid.estimation.solver.algebra import pairs

_LEAK_SIEMENS = 1e-15
"""The admittance to earth at each node, so that a node which is cut off still has a voltage."""


class _Entries(NamedTuple):
    """Entries of M. The four fields broadcast against each other."""

    row: Integers | int
    column: Integers | int
    value: Complexes | Floats | complex
    factor: Integers | int = 0
    """The real or imaginary part of a value of the circuit by which `value` is multiplied.

    These parts are counted from 1, and 0 stands for a constant entry.
    """


class Tableau:
    """The structure of M for one state of the grid and one set of working channels.

    M has `rows` rows and `states` columns. A node is one phase of one bus.
    """

    def __init__(
        self, proposal: Proposal, service: Floats, is_heard: Flags, *, has_stiff_sources: bool = False
    ) -> None:
        """Number the nodes, the states and the rows, and collect the entries of M.

        `service` [parts] is the weight of each element, as in `ProposedEpoch.service`, and `is_heard`
        [channels] says which channels work. With `has_stiff_sources`, every source sets its voltage.
        Otherwise only the first source in each island does.
        """
        self.proposal, self.service, self._has_stiff_sources = proposal, service, has_stiff_sources
        circuit, metering = proposal.circuit, proposal.metering
        self._node: dict[tuple[int, str], int] = defaultdict(lambda: len(self._node))
        self.node_of_channel = np.array(
            [
                self._node[bus, THREE_PHASES[p]]
                for bus, p in zip(metering.bus.tolist(), metering.phase, strict=True)
            ]
        )
        self.terminals = [
            [[self._node[bus, p] for p in e.phases_at(bus)] for bus in e.ends] for e in circuit.elements
        ]
        """For each element, the nodes at each of its ends."""
        self.conductor_ends = [
            [[self._node[bus, p if p in at else at[0]] for p in e.phases] for bus, at in ends]
            for e in circuit.elements
            for ends in [zip(e.ends, e.terminals, strict=True)]
        ]
        """For each element and each of its ends, a node for each conductor: that of its phase, if any is."""
        self._node = dict(self._node)
        self.nodes = len(self._node)
        self.conductors: Integers = self.nodes + np.cumsum([0, *(len(e.phases) for e in circuit.elements)])
        """[elements + 1] Where each element's currents begin among the states.

        Its laws have the same rows.
        """

        self._is_live, self.source_nodes = self._energised()
        self.is_used: Flags = is_heard & self._is_live[self.node_of_channel]
        """[channels] Whether the channel works, and is at a node that some source reaches."""
        reads = np.array([meter.reads for meter in metering.meters])[metering.meter]
        self.is_at_source: Flags = np.isin(self.node_of_channel, self.source_nodes)
        """[channels] Whether the channel is at a node whose source sets the voltage."""
        self._is_supply = (metering.kind == CURRENT) & (reads == "supply") & self.is_at_source
        is_injection = (metering.kind == CURRENT) & np.isin(reads, ["injection", "supply"]) & ~self._is_supply
        self.injections: Integers = np.flatnonzero(is_injection & self.is_used)
        """The channels that enter the power flow directly."""
        self.predicted: Integers = np.flatnonzero(~is_injection & self.is_used)
        """The channels that the power flow predicts."""
        self.load_numbers, self.loads = self._live_loads(np.flatnonzero(is_injection & ~is_heard))
        self._ungrounded_nodes = [
            nodes
            for buses in ungrounded_groups(circuit)
            if self._is_live[nodes := [self._node[buses[0], phase] for phase in THREE_PHASES]].all()
        ]

        counts = [
            len(members)
            for members in (self.injections, self.loads, self.source_nodes, self._ungrounded_nodes)
        ]
        bounds = self.conductors[-1] + np.cumsum(
            [0, *counts, len(self.predicted), len(self._ungrounded_nodes)]
        )
        self._injection_rows, self.load_rows, self._source_rows, self._earth_rows, predicted_rows, _ = map(
            np.arange, bounds[:-1], bounds[1:]
        )
        self.states, self.rows = int(bounds[4]), int(bounds[6])
        self.voltage_rows: Integers = np.r_[self._source_rows, self._earth_rows]
        """The rows of the causes that are voltages.

        These are the voltages of the sources, and the voltage to earth behind each ungrounded winding.
        """
        self.row_of_channel: Integers = np.full(len(metering), -1)
        """[channels] The row of each channel, or −1 if the channel is not used."""
        self.row_of_channel[self.injections] = self._injection_rows
        self.row_of_channel[self.predicted] = predicted_rows

        row, column, value, factor = (
            np.concatenate([part.ravel() for part in parts])
            for parts in zip(*(np.broadcast_arrays(*entries) for entries in self._entries()), strict=True)
        )
        places, entry = np.unique(row * self.states + column, return_inverse=True)
        self._row, self._column = np.divmod(places, self.states)
        shape = len(places), 1 + 2 * int(circuit.offsets[-1])
        self._coefficients = coo_array((value.astype(np.complex128), (entry, factor)), shape).tocsr()

    def matrix(self, values: Complexes) -> csr_array:
        """Return M [rows, states] at these values of the circuit."""
        entries = self._coefficients @ np.r_[1.0, pairs(values).ravel()]
        return csr_array((entries, (self._row, self._column)), (self.rows, self.states))

    def slopes(self, basis: csr_array) -> tuple[Integers, Integers, csr_array]:
        """Return the row, the column and the slopes of each entry that depends on these parameters.

        `basis` [2 values, parameters] says how the circuit's values depend on them.
        """
        slopes = self._coefficients[:, 1:] @ basis
        slopes.eliminate_zeros()
        varying = np.flatnonzero(np.diff(slopes.indptr))
        return self._row[varying], self._column[varying], slopes[varying]

    def conductors_of(self, element: int) -> Integers:
        """Return the states of that element's currents, which are also the rows of its law."""
        return np.arange(self.conductors[element], self.conductors[element + 1])

    def is_of_shunt(self, rows: Integers) -> Flags:
        """Return whether each of these rows is the law of a shunt."""
        is_shunt = np.array([False, *(part.is_shunt for part in self.proposal.parts), False])
        return np.asarray(is_shunt[np.searchsorted(self.conductors, rows, "right")])

    @property
    def node_names(self) -> list[tuple[int, str]]:
        """The bus and the phase of each node."""
        return list(self._node)

    def node_of_load(self, load: UnmeteredLoad) -> int:
        """Return the node of that load, or the node at which the load's line begins."""
        return self._node[load.bus, load.phase]

    @property
    def source_currents(self) -> list[tuple[str, int]]:
        """The phase and the state of each current that a source supplies."""
        phases = [phase for _, phase in self._node]
        return [
            (phases[node], int(row)) for node, row in zip(self.source_nodes, self._source_rows, strict=True)
        ]

    def nominal_forcing(self) -> Complexes:
        """Return [rows] the right-hand side with balanced sources at their nominal voltage, and no load."""
        forcing = np.zeros(self.rows, dtype=np.complex128)
        for phase, row in self.source_currents:
            forcing[row] = self.volts[row] * np.exp(-2j * np.pi / 3 * THREE_PHASES.index(phase))
        return forcing

    @cached_property
    def is_voltage(self) -> Flags:
        """[rows − states] Whether each predicted row is a voltage. The other rows are currents."""
        return np.pad(
            self.proposal.metering.kind[self.predicted] == VOLTAGE, (0, len(self._ungrounded_nodes))
        )

    @cached_property
    def volts(self) -> Floats:
        """[rows] The nominal voltage at the bus of each row."""
        by_node = np.array([self.proposal.buses[bus].volts for bus, _ in self._node])
        earths = [nodes[0] for nodes in self._ungrounded_nodes]
        nodes: list[ArrayLike] = [
            range(self.nodes),
            [node for ends in self.conductor_ends for node in ends[-1]],
            self.node_of_channel[self.injections],
            [self.node_of_load(load) for load in self.loads],
            self.source_nodes,
            earths,
            self.node_of_channel[self.predicted],
            earths,
        ]
        return np.asarray(by_node[np.concatenate(nodes).astype(np.int64)])

    def _energised(self) -> tuple[Flags, list[int]]:
        """Return whether a source reaches each node, and the nodes of the sources that set the voltage."""
        closed = [
            ends
            for ends, weight in zip(self.conductor_ends, self.service, strict=True)
            if weight and ends[1:]
        ]
        node_pairs = np.hstack([np.zeros((2, 0), np.int64), *map(np.array, closed)])
        graph = coo_array((np.ones(node_pairs.shape[1]), tuple(node_pairs)), (self.nodes,) * 2)
        island = connected_components(graph, directed=False)[1]
        fed = [
            self._node[bus, p]
            for bus in self.proposal.sources
            for p in THREE_PHASES
            if (bus, p) in self._node
        ]
        firsts = [node for k, node in enumerate(fed) if island[node] not in island[fed[:k]]]
        return np.isin(island, island[fed]), fed if self._has_stiff_sources else firsts

    def _live_loads(self, silent: Integers) -> tuple[Integers, list[UnmeteredLoad]]:
        """Return the index of each energised unmetered load in the proposal, and the loads themselves.

        Each `silent` injection channel adds a load whose current may be anything. Its index is −1.
        """
        metering = self.proposal.metering
        size = max((load.size for load in self.proposal.loads), default=1.0)
        behind_silent_meters = [
            (-1, UnmeteredLoad(int(metering.bus[k]), THREE_PHASES[metering.phase[k]], size, is_free=True))
            for k in silent
        ]
        live = [
            (number, load)
            for number, load in [*enumerate(self.proposal.loads), *behind_silent_meters]
            if (load.bus, load.phase) in self._node
            and self._is_live[self.node_of_load(load)]
            and (load.element is None or self.service[load.element])
        ]
        return np.array([number for number, _ in live], dtype=np.int64), [load for _, load in live]

    def _entries(self) -> Iterator[_Entries]:
        """Yield all entries of M. Entries at the same row and column add up."""
        yield _Entries(np.arange(self.nodes), np.arange(self.nodes), _LEAK_SIEMENS)
        yield from self._law_entries()
        yield _Entries(self.node_of_channel[self.injections], self._injection_rows, -1)
        for rows in (self._injection_rows, self.load_rows):
            yield _Entries(rows, rows, 1)
        loads = zip(self.loads, self.load_rows.tolist(), strict=True)
        if drawn := [entry for load, state in loads for entry in self._load_entries(load, state)]:
            yield _Entries(*map(np.array, zip(*drawn, strict=True)))
        yield _Entries(np.array(self.source_nodes), self._source_rows, -1)
        yield _Entries(self._source_rows, np.array(self.source_nodes), 1)
        # Behind a winding with no earth, the voltage to earth is a cause, and the current to earth is zero.
        for k, (nodes, row) in enumerate(zip(self._ungrounded_nodes, self._earth_rows.tolist(), strict=True)):
            yield _Entries(np.array(nodes), row, -1)
            yield _Entries(row, np.array(nodes), 1 / 3)
            yield _Entries(self.rows - len(self._ungrounded_nodes) + k, row, 1)
        yield from self._channel_entries()

    def _load_entries(self, load: UnmeteredLoad, state: int) -> list[tuple[int, int, float]]:
        """Return the row, the column and the value of each entry by which a load draws its current.

        A load at the share a of a line's length draws 1 − a of its current at the first end, and a at the
        second.
        """
        if load.element is None:
            return [(self.node_of_load(load), state, 1.0)]
        ends = self.proposal.circuit.elements[load.element].ends
        shares = zip(ends, (1 - load.along, load.along), strict=True)
        return [(self._node[bus, load.phase], state, share) for bus, share in shares]

    def _law_entries(self) -> Iterator[_Entries]:
        """Yield the entries of the elements' laws. Elements that share a law are written together."""
        circuit = self.proposal.circuit
        laws, by_law = [element.law() for element in circuit.elements], defaultdict(list)
        for k, law in enumerate(laws):
            by_law[id(law)].append(k)
        for members in by_law.values():
            law, weight = laws[members[0]], self.service[members, None]
            first, second = (np.array([self.terminals[k][end] for k in members]) for end in (0, -1))
            conductors = self.conductors[members, None] + np.arange(len(circuit.elements[members[0]].phases))
            # An open switch's own law would call for an infinite current.
            is_open = (weight == 0).astype(np.float64)
            yield _Entries(conductors, conductors, is_open)
            for block, rows, columns, multiplier in (
                (NEAR, conductors, first, 1 - is_open),
                (FAR, conductors, second, 1 - is_open),
                (SERIES, conductors, conductors, 1 - is_open),
                (DRAWN, first, conductors, weight),
                (DELIVERED, second, conductors, -weight),
            ):
                slope, i, j = np.nonzero(law[block])
                factor = np.where(slope > 0, 2 * circuit.offsets[members, None] + slope, 0)
                yield _Entries(rows[:, i], columns[:, j], multiplier * law[block, slope, i, j], factor)

    def _channel_entries(self) -> Iterator[_Entries]:
        """Yield the entries of the channels that the power flow predicts."""
        metering, rows = self.proposal.metering, self.row_of_channel
        voltages = self.predicted[metering.kind[self.predicted] == VOLTAGE]
        yield _Entries(rows[voltages], self.node_of_channel[voltages], 1)
        along = defaultdict(list)
        for load, state in zip(self.loads, self.load_rows.tolist(), strict=True):
            along[load.element, load.phase].append((state, load.along))
        for k in np.setdiff1d(self.predicted, voltages):
            if self._is_supply[k]:
                yield _Entries(
                    rows[k], self._source_rows[self.source_nodes.index(self.node_of_channel[k])], 1
                )
            phase = THREE_PHASES[metering.phase[k]]
            for element, end in metering.meters[metering.meter[k]].ends:
                yield from self._flow_entries(int(rows[k]), element, end, phase)
                for state, share in along[element, phase]:
                    yield _Entries(rows[k], state, (1 - share, share)[end])

    def _flow_entries(self, row: int, number: int, end: int, phase: str) -> Iterator[_Entries]:
        """Yield the entries of a channel that reads the current into one end of an element."""
        circuit = self.proposal.circuit
        if phase in (phases := (element := circuit.elements[number]).terminals[end]):
            law = element.law()[(DRAWN, DELIVERED)[end], :, phases.index(phase)] * (1, -1)[end]
            slope, conductor = np.nonzero(law)
            factor = np.where(slope > 0, 2 * circuit.offsets[number] + slope, 0)
            yield _Entries(
                row, self.conductors[number] + conductor, self.service[number] * law[slope, conductor], factor
            )
