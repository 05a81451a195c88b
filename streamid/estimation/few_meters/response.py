"""How a skeleton's meters and flows respond to each cause: a source's voltage, or a load's current.

The unknowns are the voltage of each node and the current in each conductor. There is one equation for each
node, Kirchhoff's, and one for each conductor, its element's law. Shunts are not in it: to the meters they are
so much unmetered load. A lump that is a share a of the way along a chain acts on the rest of the circuit as
1 − a of it at the first end and a at the second.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.circuit import floating
from streamid.circuit.elements import DELIVERED, DRAWN, FAR, NEAR, SERIES, THREE_PHASES, Transformer
from streamid.circuit.reduction import Nodes
from streamid.circuit.skeleton import Skeleton
from streamid.estimation.few_meters.siting import Site

_TO_EARTH = 1e-2
"""Siemens, that hold the zero sequence behind a winding without an earth."""
_LEAST_OHMS = 1e-9
"""So that a loop of switches has a solution."""


class Channel(NamedTuple):
    site: Site
    kind: int
    """VOLTAGE or CURRENT."""
    phase: str


@dataclass(frozen=True, eq=False)
class Response:
    """The causes are the skeleton's lumps, in amperes drawn, and then the sources' nodes, in volts."""

    skeleton: Skeleton
    sites: Sequence[Site]

    @cached_property
    def channels(self) -> list[Channel]:
        """The voltages, and then the currents."""
        voltages = [Channel(site, VOLTAGE, phase) for site in self.sites for phase in site.phases]
        return voltages + [own._replace(kind=CURRENT) for own in voltages if self._has_current(own)]

    @cached_property
    def is_current(self) -> Flags:
        return np.array([channel.kind == CURRENT for channel in self.channels])

    @cached_property
    def of_channels(self) -> Complexes:
        """[channels, causes]"""
        found = self.of_unknowns(self._reading[0]) + self._reading[1]
        of_sources = found[:, len(self.skeleton.lumps) :]
        of_sources[self.is_current[:, None] & (np.abs(of_sources) < _TO_EARTH / 100)] = 0  # a stray coupling
        return np.asarray(found)

    @cached_property
    def to_series_volts(self) -> Complexes:
        """[channels, conductors] For a drop of one volt in each conductor."""
        found = self._solved(self._reading[0])[:, len(self.nodes) :]
        for line, own in zip(self.skeleton.circuit.elements, self.conductors, strict=True):
            if isinstance(line, Transformer) and not line.winding.grounded[1]:
                found[:, own] -= found[:, own].mean(axis=1, keepdims=True)  # its zero sequence is no drop
        return found

    def of_unknowns(self, weights: Complexes) -> Complexes:
        """[sums, causes] For these sums [sums, nodes + conductors] of voltages and currents."""
        return np.asarray(self._solved(weights) @ self._forcing)

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes(self.skeleton.circuit)

    @cached_property
    def conductors(self) -> list[range]:
        """Of each chain."""
        first = np.cumsum([0, *(len(line.phases) for line in self.skeleton.circuit.elements)]).tolist()
        return [range(start, stop) for start, stop in pairwise(first)]

    @cached_property
    def size(self) -> int:
        return len(self.nodes) + sum(map(len, self.conductors))

    @cached_property
    def no_load(self) -> Complexes:
        """[nodes] The voltages from balanced sources at their nominal voltage."""
        forcing = np.zeros(self.size, dtype=np.complex128)
        forcing[self.source_nodes] = self.source_volts[: len(self.source_nodes)]
        return np.asarray(self._factors.solve(forcing)[: len(self.nodes)])

    @cached_property
    def source_volts(self) -> Complexes:
        """[sources' nodes] Nominal. A zero sequence that a winding sets apart is one more source."""
        circuit = self.skeleton.circuit
        fed = [(circuit.buses[bus].volts, p) for bus in circuit.sources for p in circuit.buses[bus].phases]
        turned = [volts * np.exp(-2j * np.pi / 3 * THREE_PHASES.index(phase)) for volts, phase in fed]
        apart = [
            *(buses[0] for buses in self._floating),
            *(circuit.elements[k].ends[1] for k in self._earthing),
        ]
        return np.array([*turned, *(circuit.buses[bus].volts for bus in apart)])

    @cached_property
    def _earthing(self) -> list[int]:
        """The transformers that have an earth on their second side alone."""
        lines = self.skeleton.circuit.branches.items()
        return [
            k
            for k, own in lines
            if isinstance(own, Transformer) and own.winding.grounded == (False, True) and len(own.phases) == 3
        ]

    @cached_property
    def lump_volts(self) -> Complexes:
        """[lumps] With no load, and 0 where no source reaches."""
        return self.no_load[[self.nodes.of(lump.bus, lump.phase)[0] for lump in self.skeleton.lumps]]

    @cached_property
    def channel_volts(self) -> Floats:
        """[channels] Nominal, at each one's bus."""
        return np.array([self.skeleton.whole.buses[channel.site.bus].volts for channel in self.channels])

    @cached_property
    def node_of_channel(self) -> Integers:
        numbers = self.skeleton.numbers
        return np.array([self.nodes.of(numbers[own.site.bus], own.phase)[0] for own in self.channels])

    @cached_property
    def _floating(self) -> list[list[int]]:
        return floating(self.skeleton.circuit)

    @cached_property
    def source_nodes(self) -> list[int]:
        circuit = self.skeleton.circuit
        return [node for bus in circuit.sources for node in self.nodes.of(bus, circuit.buses[bus].phases)]

    @cached_property
    def _laws(self) -> list[Complexes]:
        """[5, phases, phases] Of each chain."""
        chains = self.skeleton.circuit.elements
        parts = (np.r_[1, own.values.astype(np.complex128).view(np.float64)] for own in chains)
        return [
            np.einsum("s,bsij->bij", values, own.law()) for own, values in zip(chains, parts, strict=True)
        ]

    @cached_property
    def _is_fed(self) -> Flags:
        """[nodes] Whether Kirchhoff's law holds there. The others are sources, or are dead."""
        closed = (line for line in self.skeleton.circuit.branches.values() if line.closed)
        pairs = [np.reshape(self.nodes.of_element(line), (2, -1)) for line in closed]
        ends = np.hstack([np.zeros((2, 0), np.int64), *pairs])
        graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(self.nodes),) * 2)
        parts = connected_components(graph, directed=False)[1]
        is_fed = np.isin(parts, parts[self.source_nodes])
        is_fed[self.source_nodes] = False
        return np.asarray(is_fed)

    @cached_property
    def _factors(self) -> SuperLU:
        count, blocks = len(self.nodes), list[tuple[Sequence[int], Sequence[int], Complexes]]()
        for line, law, own in zip(self.skeleton.circuit.elements, self._laws, self.conductors, strict=True):
            (near, far), flows = (
                (self.nodes.of(bus, line.phases) for bus in line.ends),
                [count + k for k in own],
            )
            blocks.append(
                (flows, flows, law[SERIES] - (_LEAST_OHMS if line.closed else 1e9) * np.eye(len(own)))
            )
            if line.closed:
                blocks += [(flows, near, law[NEAR]), (flows, far, law[FAR])]
                blocks += [(near, flows, law[DRAWN]), (far, flows, -law[DELIVERED])]
        for nodes in (self.nodes.of(buses[0], THREE_PHASES) for buses in self._floating):
            blocks.append((nodes, nodes, np.full((3, 3), _TO_EARTH / 3 + 0j)))
        rows = np.concatenate([np.repeat(own, len(other)) for own, other, _ in blocks])
        columns = np.concatenate([np.tile(other, len(own)) for own, other, _ in blocks])
        matrix = coo_array(
            (np.concatenate([b.ravel() for *_, b in blocks]), (rows, columns)), (self.size,) * 2
        )
        holds = np.r_[self._is_fed, np.ones(self.size - count)]
        return splu(csc_array(diags_array(holds) @ matrix + diags_array(1 - holds)))

    def _solved(self, weights: Complexes) -> Complexes:
        return np.asarray(self._factors.solve(weights.T, trans="T").T)

    @cached_property
    def _drawn(self) -> Floats:
        """[lumps, 3] What each draws from its bus's phases, for an ampere. Three wires carry no sum."""
        lumps, three_wire = self.skeleton.lumps, {bus for buses in self._floating for bus in buses}
        drawn = np.array([[phase == lump.phase for phase in THREE_PHASES] for lump in lumps], np.float64)
        for k, lump in ((k, lump) for k, lump in enumerate(lumps) if lump.bus in three_wire):
            element = (
                self.skeleton.circuit.buses[lump.bus]
                if lump.chain is None
                else self.skeleton.circuit.elements[lump.chain]
            )
            present = np.array([phase in element.phases for phase in THREE_PHASES])
            drawn[k] -= present / present.sum()
        closed = [lump.chain is None or self.skeleton.circuit.elements[lump.chain].closed for lump in lumps]
        return np.asarray(drawn * (np.abs(self.lump_volts) > 0)[:, None] * np.array(closed)[:, None])

    @cached_property
    def _forcing(self) -> csc_array:
        """[nodes + conductors, causes]"""
        circuit, lumps, entries = self.skeleton.circuit, self.skeleton.lumps, list[tuple[int, int, float]]()
        for k, place in np.argwhere(self._drawn).tolist():
            lump = lumps[k]
            ends = (lump.bus,) if lump.chain is None else circuit.elements[lump.chain].ends
            for bus, share in zip(ends, (1 - lump.along, lump.along), strict=False):
                (node,) = self.nodes.of(bus, THREE_PHASES[place])
                entries.append((node, k, -share * self._drawn[k, place] * self._is_fed[node]))
        entries += [(node, k, 1.0) for k, node in enumerate(self.source_nodes, len(lumps))]
        for k, buses in enumerate(self._floating, len(lumps) + len(self.source_nodes)):
            entries += [(node, k, _TO_EARTH) for node in self.nodes.of(buses[0], THREE_PHASES)]
        for k, chain in enumerate(self._earthing, len(lumps) + len(self.source_nodes) + len(self._floating)):
            entries += [(len(self.nodes) + conductor, k, 1.0) for conductor in self.conductors[chain]]
        rows, columns, values = zip(*entries, strict=True)
        return csc_array((values, (rows, columns)), (self.size, len(lumps) + len(self.source_volts)))

    def _ends_read(self, site: Site) -> list[tuple[int, int]]:
        """The chains whose currents a meter adds up, each with its end at the meter."""
        ends = [
            (k, end, beside)
            for k, chain in enumerate(self.skeleton.chains)
            for end, (bus, beside) in enumerate((chain.buses[:2], chain.buses[:-3:-1]))
            if bus == site.bus
        ]
        if site.reads == "feed":
            return [(k, end) for k, end, _ in ends if end == 0]
        return [(k, end) for k, end, beside in ends if beside == site.beside]

    def _has_current(self, channel: Channel) -> bool:
        lines, site = self.skeleton.circuit.elements, channel.site
        if site.reads == "line":
            return any(channel.phase in lines[k].phases for k, _ in self._ends_read(site))
        return site.reads != "nothing"

    @cached_property
    def _reading(self) -> tuple[Complexes, Floats]:
        """Each channel as a sum of the unknowns, and what it reads of the causes directly."""
        lumps, lines = self.skeleton.lumps, self.skeleton.circuit.elements
        weights = np.zeros((len(self.channels), self.size), dtype=np.complex128)
        direct = np.zeros((len(self.channels), len(lumps) + len(self.source_volts)))
        chain = np.array([-1 if lump.chain is None else lump.chain for lump in lumps])
        bus, along, is_own = (
            np.array(own) for own in zip(*((o.bus, o.along, o.is_own) for o in lumps), strict=True)
        )
        for row, (site, kind, phase) in enumerate(self.channels):
            if kind == VOLTAGE:
                weights[row, self.node_of_channel[row]] = 1
                continue
            is_here = (bus == self.skeleton.numbers[site.bus]) & (chain < 0)
            shares = {"injection": -1.0 * is_own, "feed": 1.0 * ~is_own}.get(site.reads, 0.0) * is_here
            for k, end in (own for own in self._ends_read(site) if phase in lines[own[0]].phases):
                law = (self._laws[k][DRAWN], -self._laws[k][DELIVERED])[end]
                weights[row, len(self.nodes) + np.array(self.conductors[k])] += law[
                    lines[k].phases.index(phase)
                ]
                shares = shares + (chain == k) * (1 - along, along)[end]
            direct[row, : len(lumps)] = shares * self._drawn[:, THREE_PHASES.index(phase)]
        return weights, direct
