"""The utility's circuit as the meters see it.

Its buses are renumbered so that the meters' come first. Dead ends and the grid above the feeder are cut off,
and what the meters cannot tell apart is merged. That leaves sections between two meters, and clusters of
sections around junctions without one.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamid.circuit.circuit import Bus, Circuit, Pair
from streamid.circuit.elements import ONE_CONDUCTOR, THREE_PHASES, Element, Shunt
from streamid.circuit.reduction import at_one_level, reduced
from streamid.circuit.sections import Section, merged
from streamid.config.baseline import Baseline
from streamid.estimate import SAME_LEVEL

NEGLIGIBLE_ADMITTANCE_SHARE = 1e-3
"""An equivalent line is dropped if its admittance is less than this share of the median admittance.

A reduction joins every pair of meters around an unmetered part of the circuit, however weakly.
"""


@dataclass(frozen=True, eq=False)
class Cluster:
    """Connected sections that meet at junctions without a meter."""

    sections: tuple[Section, ...]
    meters: frozenset[int]
    """The metered buses at the edge of the cluster."""
    junctions: frozenset[int]


class Recorded(NamedTuple):
    """What the records have between two buses."""

    ohms: dict[int, complex]
    """The impedance, referred to the voltage level of each of the two buses."""
    in_service: bool = True
    section: Section | None = None
    """None for the equivalent of a cluster."""

    @property
    def is_equivalent(self) -> bool:
        """Whether the connection passes through other buses."""
        return not self.section or self.section.is_a_row

    @classmethod
    def of(cls, section: Section) -> "Recorded":
        ohms = {element.ends[1]: element.ohms for element in (section.element, section.element.reversed())}
        return cls(ohms, section.element.closed, section)


@dataclass(frozen=True, eq=False)
class Placed:
    """The circuit on record, with its metered buses numbered first and its lines merged into sections."""

    circuit: Circuit
    """The whole circuit, with each element oriented away from the source."""
    meters: int
    sections: dict[Pair, Section]
    """The sections that join two meters. An open section is listed only if no closed one joins them."""
    clusters: tuple[Cluster, ...]

    def lines(self, whole: Collection[Cluster] = ()) -> dict[Pair, Recorded]:
        """Return the recorded connections, by their pairs of buses.

        The clusters in `whole` keep their sections. The others are reduced to lines between their meters.
        """
        lines = {ends: Recorded.of(section) for ends, section in self.sections.items()}
        for section in (section for cluster in whole for section in cluster.sections):
            lines[pair_of(section.element)] = Recorded.of(section)
        if rest := [s for cluster in self.clusters if cluster not in whole for s in cluster.sections]:
            lines |= self._reduced(rest)
        return lines

    @property
    def shunt_power(self) -> float:
        """The total power of the shunts at buses without a meter, in volt-amperes per phase."""
        shunts = (e for e in self.circuit.elements if isinstance(e, Shunt) and e.ends[0] >= self.meters)
        return float(sum(abs(e.values[0]) * self.circuit.buses[e.ends[0]].volts ** 2 for e in shunts))

    def _reduced(self, sections: list[Section]) -> Iterator[tuple[Pair, Recorded]]:
        circuit = self.circuit.with_elements(s.element for s in [*self.sections.values(), *sections])
        flat, levels = at_one_level(circuit.as_one_conductor(), sections[0].element.ends[0])
        whole, through = (
            reduced(flat.with_elements(flat.elements[first:]), range(self.meters)).admittance
            for first in (0, len(self.sections))
        )
        min_siemens = NEGLIGIBLE_ADMITTANCE_SHARE * np.median(
            [abs(1 / element.values[0]) for element in flat.elements]
        )
        for a, b in np.argwhere(np.triu(np.abs(through), 1) > min_siemens).tolist():
            yield (a, b), Recorded({bus: complex(-(levels[bus] ** 2) / whole[a, b]) for bus in (a, b)})


def pair_of(element: Element) -> Pair:
    return min(element.ends), max(element.ends)


@lru_cache(maxsize=8)
def placed(
    baseline: Baseline,
    names: tuple[str, ...],
    phases: int = 1,
    *,
    one_level: bool = True,
    laterals: bool = False,
) -> Placed:
    """Return the circuit on record as the meters at the buses in `names` see it.

    `one_level` says that the data are all at one voltage level. Unless `laterals` is set, branches with fewer
    phases than the feeder are left out of the sections.
    """
    circuit, meters = _meters_first(baseline, names), len(names)
    circuit = circuit.as_one_conductor() if phases == 1 else circuit
    on_record = [k for k, name in enumerate(names) if name in baseline.places]
    circuit = _referred(circuit, on_record) if one_level else circuit
    circuit = circuit.outward_from(circuit.sources or on_record[:1])

    unmetered = [bus for bus in circuit.sources if bus >= meters]
    upstream = {*unmetered, *(step.far for step in circuit.walk(unmetered, range(meters)))} - {*range(meters)}
    conductors = ONE_CONDUCTOR if phases == 1 else THREE_PHASES
    usable = [
        branch
        for branch in circuit.branches.values()
        if (laterals or branch.phases == conductors) and upstream.isdisjoint(branch.ends)
    ]
    sections = merged((branch for branch in usable if branch.closed), range(meters))
    direct = [Section.of(branch) for branch in usable if not branch.closed] + sections
    between = {pair_of(s.element): s for s in direct if max(s.element.ends) < meters}
    inner = [section for section in sections if max(section.element.ends) >= meters]
    return Placed(circuit, meters, between, tuple(_clusters(circuit, inner, meters)))


def _meters_first(baseline: Baseline, names: tuple[str, ...]) -> Circuit:
    circuit = baseline.circuit
    number = {baseline.places[name]: k for k, name in enumerate(names) if name in baseline.places}
    others = [bus for bus in range(len(circuit.buses)) if bus not in number]
    number |= {bus: k for k, bus in enumerate(others, len(names))}
    buses = [Bus(name, THREE_PHASES, 0.0) for name in names] + [circuit.buses[bus] for bus in others]
    for bus, k in number.items():
        buses[k] = circuit.buses[bus]
    elements = (replace(e, ends=tuple(number[bus] for bus in e.ends)) for e in circuit.elements)
    return Circuit(tuple(buses), tuple(elements), tuple(number[bus] for bus in circuit.sources))


def _referred(circuit: Circuit, meters: list[int]) -> Circuit:
    """Return the circuit referred to the voltage level of most meters, if the meters are at several levels.

    In that case the meters' data have been referred to one level too.
    """
    volts = np.array([bus.volts for bus in circuit.buses])
    usual = Counter(volts[meters].tolist()).most_common(1)[0][0]
    ratios = usual / np.where(volts > 0, volts, usual)
    is_other = np.abs(np.log(ratios)) > SAME_LEVEL
    return circuit.referred(np.where(is_other, ratios, 1)) if is_other[meters].any() else circuit


def _clusters(circuit: Circuit, sections: list[Section], meters: int) -> Iterator[Cluster]:
    while sections:
        inner, start = circuit.with_elements(s.element for s in sections), max(sections[0].element.ends)
        reached = {start, *(step.far for step in inner.walk([start], range(meters)))}
        members = tuple(section for section in sections if max(section.element.ends) in reached)
        sections = [section for section in sections if section not in members]
        if edge := frozenset(bus for bus in reached if bus < meters):
            yield Cluster(members, edge, frozenset(reached - edge))
