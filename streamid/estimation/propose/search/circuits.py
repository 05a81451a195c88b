"""Turns the network that the search found, and the utility's records, into circuits to fit.

The search sees a cluster of junctions without a meter as lines between all meters around it. Where records
have such a cluster, and the search has joined its meters, the cluster takes the place of those lines.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Floats
from streamid.circuit.circuit import Bus, Circuit
from streamid.circuit.elements import ONE_CONDUCTOR, THREE_PHASES, Line, Shunt, Switch, Transformer
from streamid.circuit.modes import POSITIVE_MODE, transposed
from streamid.circuit.sections import Section
from streamid.config.schema import Config
from streamid.estimate import SAME_LEVEL
from streamid.estimation.propose.parts import (
    CHARGING,
    CHARGING_OF_ZERO,
    DEVICE_SHARE,
    MIN_CAPACITOR_SHARE,
    ZERO_OVER_POSITIVE,
    Group,
    Part,
    branch_part,
    possible_shunt,
    shunt_part,
)
from streamid.estimation.propose.recorded import Cluster, Placed, pair_of
from streamid.estimation.propose.search.anchoring import Topology
from streamid.estimation.propose.search.facts import LineRecords
from streamid.estimation.propose.search.topology import SPARE_SAMPLES

_Branch = tuple[Line, int | None, Section | None]
"""An element, the index of its branch in the search's network, and its section on record."""


class Sketch(NamedTuple):
    """The parts of a circuit, before its meters and epochs are added."""

    buses: tuple[Bus, ...]
    parts: tuple[Part, ...]
    branches: tuple[int | None, ...]
    """For each part, the branch of the search's network whose switching it follows."""
    clusters: tuple[Cluster, ...]
    """The clusters on record whose junctions the circuit includes."""

    def service(self, of_branches: Floats) -> Floats:
        """Return [parts] the weight of each part in a state, given the weights of the search's branches."""
        return np.array([1.0 if branch is None else of_branches[branch] for branch in self.branches])


def circuits(topology: Topology, records: Placed | None, config: Config) -> Iterator[Sketch]:
    """Yield the circuits that are worth a fit, beginning with the circuit that relies most on the records."""
    builder, spare = _Builder(topology, records, config), topology.measurements.levels.samples - SPARE_SAMPLES
    network, switched = topology.point.network, builder.switched
    known_lines = [*switched, *LineRecords(config).named]
    clusters = [
        c for c in (records.clusters if records else ()) if not any(map(c.meters.issuperset, known_lines))
    ]
    # Junctions are taken on trust, so there must be samples enough to test the residuals against every load.
    clusters *= spare >= 2 * config.feeder.phases * len(config.buses)
    joined = [
        c for c in clusters if connected_components(network.joined[np.ix_(*[list(c.meters)] * 2)])[0] == 1
    ]
    found = list(builder.found(joined))
    if records and clusters and not (switched or topology.found.is_beyond_doubt):
        recorded = [(s.element, None, s) for s in records.sections.values() if s.element.closed]
        is_found = joined == clusters and {pair_of(branch[0]) for branch in found} == {
            pair_of(branch[0]) for branch in recorded
        }
        if not is_found and (whole := builder.sketch(recorded, clusters)):
            yield whole
    if joined and (grafted := builder.sketch(found, joined)):
        yield grafted
    plain = builder.sketch(list(builder.found([])), [], is_last_resort=True)
    assert plain
    yield plain


class _Builder:
    """Builds sketches from the search's network and the records."""

    def __init__(self, topology: Topology, records: Placed | None, config: Config) -> None:
        self._topology, self._records, self._stated = topology, records, LineRecords(config).stated_ohms
        self._network, measurements = topology.point.network, topology.measurements
        self._referral, self._source = measurements.adjustments.referral, int(measurements.sources[0])
        self._phases = THREE_PHASES if config.feeder.phases == 3 else ONE_CONDUCTOR
        self._volts = measurements.levels.nominal_volts
        self._has_shunts = config.prior.structure == "symmetric"
        meters = (
            Bus(n, self._phases, self._volts * abs(k))
            for n, k in zip(config.bus_names, self._referral, strict=True)
        )
        self._buses = (*meters, *(records.circuit.buses[len(config.buses) :] if records else ()))
        states = [topology.union.switches, *(epoch.switches for epoch in topology.epochs)]
        changing = np.ptp([topology.union.service(state) for state in states], axis=0) > 0
        self.switched = self._network.ends[changing & self._network.is_line].tolist()

    def found(self, clusters: Sequence[Cluster]) -> Iterator[_Branch]:
        """Yield the search's lines, except those within the `clusters`. The records give each line's kind."""
        for k in self._network.lines.tolist():
            a, b = ends = tuple(self._network.ends[k].tolist())
            if any(cluster.meters.issuperset(ends) for cluster in clusters):
                continue
            a, b = sorted(ends, key=lambda bus: (-abs(self._referral[bus]), bus != self._source))
            ohms = complex(abs(self._referral[b]) ** 2 / self._network.admittance[k])
            ratio = (
                1
                if self._referral[a] == self._referral[b]
                else complex(self._referral[b] / self._referral[a])
            )
            section = self._records.sections.get(ends) if self._records else None
            section = section.starting_at(a) if section else None
            yield self._element((a, b), ohms, ratio, section.element if section else None), k, section

    def sketch(
        self, branches: Sequence[_Branch], clusters: Sequence[Cluster], *, is_last_resort: bool = False
    ) -> Sketch | None:
        """Return the sketch of the branches and the clusters.

        Return None if the sketch would leave a meter cut off from the source, unless it is the last resort.
        """
        branches = [*branches, *((s.element, None, s) for cluster in clusters for s in cluster.sections)]
        circuit = self._circuit(branches)
        reached = {self._source, *(step.far for step in circuit.walk([self._source]))}
        if not (is_last_resort or reached.issuperset(range(len(self._referral)))):
            return None
        circuit = self._at_measured_levels(circuit.outward_from([self._source]))
        parts = [
            self._part(element, section.starting_at(element.ends[0]) if section else None)
            for element, (_, _, section) in zip(circuit.branches.values(), branches, strict=True)
        ]
        shunts = list(self._shunts(circuit, clusters))
        followed = (*(branch for _, branch, _ in branches), *(branch for _, branch in shunts))
        return Sketch(self._buses, (*parts, *(part for part, _ in shunts)), followed, tuple(clusters))

    def _element(self, ends: tuple[int, int], ohms: complex, ratio: complex, recorded: Line | None) -> Line:
        phases = len(self._phases)
        if isinstance(recorded, Transformer):
            return replace(
                recorded, values=np.r_[transposed(ohms, ohms, phases), recorded.turns], closed=True
            )
        if ratio != 1:
            values = np.r_[transposed(ohms, ohms, phases), 1]
            return Transformer(ends=ends, phases=self._phases, values=values).turned(ratio)
        kind = Switch if isinstance(recorded, Switch) else Line
        return kind(
            ends=ends, phases=self._phases, values=transposed(ohms, ZERO_OVER_POSITIVE * ohms, phases)
        )

    def _circuit(self, branches: Sequence[_Branch]) -> Circuit:
        """Return the circuit of the branches, in which the branches that are out of service now are open."""
        service = self._topology.union.service(self._topology.present)
        elements = (e if k is None or service[k] else replace(e, closed=False) for e, k, _ in branches)
        return Circuit(self._buses, tuple(elements))

    def _at_measured_levels(self, circuit: Circuit) -> Circuit:
        """Return the circuit with its transformers adjusted to the voltage levels that the meters show.

        Where a meter's ratio or phase shift is not as on record, the last transformer upstream of the meter
        takes up the difference.
        """
        steps = {step.far: step for step in circuit.walk([self._source])}
        if not circuit.has_ratios:
            return circuit
        for bus in (bus for bus in steps if bus < len(self._referral)):
            measured = self._referral[bus] / self._referral[self._source]
            factor, step = complex(measured / circuit.no_load_voltages(self._source)[bus]), steps[bus]
            while step.near >= len(self._referral) and not isinstance(
                circuit.elements[step.element], Transformer
            ):
                step = steps[step.near]
            if (
                isinstance(last := circuit.elements[step.element], Transformer)
                and abs(np.log(factor)) > SAME_LEVEL
            ):
                elements = list(circuit.elements)
                elements[step.element] = last.turned(factor if last.ends[0] == step.near else 1 / factor)
                circuit = circuit.with_elements(elements)
        return circuit

    def _part(self, element: Line, section: Section | None) -> Part:
        """Return the element with a prior that is wide enough not to contradict any value on record."""
        return branch_part(
            element, max(abs(element.ohms), abs(self._stated.get(pair_of(element), 0))), section
        )

    def _capacitors_on_record(self, circuit: Circuit) -> Iterator[Part]:
        """Yield the larger shunts on record that are in service.

        Beside unmetered load the data say little of shunts, so the search's network has none.
        """
        reached = {bus for element in circuit.elements for bus in element.ends}
        min_power = MIN_CAPACITOR_SHARE * self._volts * self._topology.measurements.levels.rms_current.max()
        elements = self._records.circuit.elements if self._records else ()
        for shunt in (element for element in elements if isinstance(element, Shunt) and element.closed):
            if shunt.ends[0] in reached and shunt.phases == self._phases:
                size = float(np.abs(shunt.values).max())
                if size * self._buses[shunt.ends[0]].volts ** 2 > min_power:
                    yield possible_shunt(shunt, size, size)

    def _shunts(self, circuit: Circuit, clusters: Sequence[Cluster]) -> Iterator[tuple[Part, int | None]]:
        """Yield each shunt, with the branch of the search's network whose switching it follows, if any."""
        network, posterior = self._network, self._topology.point.posterior
        mean, sigma = posterior.prior.of_shunts(network)
        total = posterior.observations.levels.total_shunt
        max_siemens = float(np.abs(network.admittance[network.shunts]).max(initial=total))
        levels = np.abs(circuit.no_load_voltages(self._source) * self._referral[self._source])

        def part(bus: int, siemens: complex, mean: complex, sigma: Floats) -> Part:
            """Return a shunt with the prior `mean` and `sigma` in the positive sequence.

            The other modes have a bounded prior too. A stiff source has no voltage in those modes, so a shunt
            that was free in them could fit noise.
            """
            values = transposed(siemens, CHARGING_OF_ZERO * siemens, len(self._phases))
            level = levels[bus] ** 2
            sigmas = np.full((len(values), 2), np.hypot(abs(siemens), min(sigma.max(), max_siemens)))
            sigmas[POSITIVE_MODE] = sigma
            shunt = Shunt(ends=(bus,), phases=self._phases, values=values / level)
            return shunt_part(shunt, np.r_[mean, values[1:]] / level, sigmas / level, Group.SHUNT_ASYMMETRY)

        # The search's places for the shunts hold only if its network is exactly the circuit.
        inexact = bool(clusters) or self._topology.measurements.adjustments.inexact.any()
        first_device = posterior.prior.first_device or len(network)
        # With three phases, the fit can tell a shunt from the instrument transformers' errors better than the
        # search could.
        is_undecided = (
            len(self._phases) == 3 and len(posterior.prior.gains.channels) > 0 and len(network.shunts) > 0
        )
        for k in network.shunts.tolist():
            if not (inexact or is_undecided) or k >= first_device:
                yield part(int(network.ends[k, 0]), network.admittance[k], complex(*mean[k]), sigma[k]), k
        if self._topology.measurements.unmetered and self._has_shunts:
            yield from ((part, None) for part in self._capacitors_on_record(circuit))
        if not ((inexact or is_undecided) and posterior.prior.has_shunts):
            return
        found = np.zeros(len(self._buses), dtype=np.complex128)
        lasting = network.shunts[network.shunts < first_device]
        found[network.ends[lasting, 0]] = network.admittance[lasting]
        if not inexact:
            device = max(
                max_siemens, DEVICE_SHARE * posterior.observations.levels.rms_current.max() / self._volts
            )
            for bus, ohms in enumerate(circuit.ohms_beside()[: network.buses]):
                shunt = part(bus, complex(found[bus]), 0, np.ones(2)).element
                yield possible_shunt(shunt, device, CHARGING * ohms + 1e-12, is_on_record=False), None
            return
        min_sigma = total / np.sqrt(network.buses) + 1e-12
        widths = dict.fromkeys(range(network.buses), min_sigma)
        for cluster in clusters:
            assert self._records
            within = np.abs(found[list(cluster.meters)]).sum() + self._records.shunt_power / self._volts**2
            widths |= dict.fromkeys(cluster.junctions, total + within)
        # What the search took for a shunt may have stood in for a ratio or a junction, so the fit decides
        # anew.
        for bus, width in widths.items():
            widest = float(np.hypot(width, abs(found[bus])))
            yield replace(part(bus, 0j, 0, np.full(2, widest)), floor=min(min_sigma / widest, 1)), None
