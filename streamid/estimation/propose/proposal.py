"""What a proposer hands over: a circuit with its priors, its meters and its unmetered loads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.circuit.circuit import Bus, Circuit, Pair, ungrounded_groups
from streamid.circuit.modes import NEGATIVE, ZERO
from streamid.config.schema import Config, Customer
from streamid.estimate import Difference, Note, Reason
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.prepare.history import Source
from streamid.estimation.propose.parts import Group, Part, unearthed
from streamid.estimation.propose.recorded import Recorded
from streamid.metering.laterals import Rephased
from streamid.metering.meters import Metering


class UnmeteredLoad(NamedTuple):
    """A group of nearby loads on one phase that no injection meter reads."""

    bus: int
    """The bus of the loads, or the bus at which their line begins."""
    phase: str
    size: float
    """Volt-amperes. Only the ratios of the sizes matter much."""
    element: int | None = None
    """The line along which the loads lie, if they are not at the bus itself."""
    along: float = 0.0
    """The share of the line's impedance that lies between the bus and the loads."""
    is_free: bool = False
    """Whether the current may be anything, as that of a second source or of a silent meter may."""


class ProposedEpoch(NamedTuple):
    """The samples of one state of the grid, and the state of the proposed circuit at that time."""

    source: Source
    service: Floats
    """[parts] The weight of each part: 1 in service, 0 open, or −1 for a shunt step that was taken back."""
    blind: Flags | None = None
    """[2, PMUs] The voltage and current sensors that were out of service."""


class OnRecord(NamedTuple):
    """The utility's model, for the report to compare with. The parts' sections use its bus numbers."""

    circuit: Circuit
    lines: Mapping[Pair, Recorded] = {}
    """What the records have between pairs of the proposal's buses, whether or not the proposal has it too.

    This is empty if the proposal was made from the records.
    """
    unsure: frozenset[int] = frozenset()
    """The parts that are assumed to have been switched, though other parts may have been switched instead."""
    rephased: tuple[Rephased, ...] = ()
    """The laterals that the circuit has on another phase than the records do."""
    unmetered_laterals: tuple[Difference, ...] = ()
    """The laterals without a meter that may be on another phase too. The circuit has them as on record."""
    customers: tuple[Difference, ...] = ()
    """The customers that smart meters show to be misplaced on record. The circuit is already corrected."""


@dataclass(frozen=True)
class Provenance:
    """How a proposer came by its circuit, and how far it trusts that circuit."""

    proposer: str
    samples_needed: int
    """With fewer samples than this, the circuit is only a sketch, and is not fitted."""
    findings: tuple[Reason | Note, ...] = ()
    """What the proposer has noticed, such as a connection for which another would do as well."""
    certainty: Mapping[Pair, float] = field(default_factory=dict)
    """The probability of each connection that the proposer has found in the data."""
    line_penalty: float = CERTAIN
    """By how much a line must lower the weighted sum of squared residuals to be part of the circuit."""
    has_sections: bool = False
    """Whether the estimate lists sections between meters, since the meters are too few for every line."""
    other_sequences: tuple[int, ...] = (ZERO, NEGATIVE)
    """With three phases, the symmetrical components in which current flows, beside the positive one."""
    saw_one_sequence: bool = False
    """Whether the proposer saw only the positive sequence, and so may have missed a winding or junction."""
    near_unmetered_load: tuple[str, ...] | None = None
    """The buses near which the proposer has found unmetered load, or None if it has not looked."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A circuit to be fitted, with its priors, its meters, its unmetered loads and its epochs."""

    buses: tuple[Bus, ...]
    parts: tuple[Part, ...]
    sources: tuple[int, ...]
    """The source buses. In each island of the circuit, the first source sets the voltage."""
    metering: Metering
    epochs: tuple[ProposedEpoch, ...]
    """The first epoch is the longest, and the noise is learned from it."""
    service: Floats
    """[parts] The weight of each part in the present state of the grid, as in `ProposedEpoch.service`."""
    provenance: Provenance
    records: OnRecord | None = None
    loads: tuple[UnmeteredLoad, ...] = ()
    loads_are_placed: bool = False
    """Whether records say where the unmetered loads are, and how large."""
    junctions_are_guessed: bool = False
    """Whether the paths to two meters may really branch at another place than they do in this circuit."""
    is_white: bool = False
    """Whether the proposer has found no drift, so that the summary of the samples can stand for them."""
    likely_spreads: Mapping[Group, float] = field(default_factory=dict)
    """The spreads of some groups of parameters, as the proposer found them. The fit starts from them."""

    @cached_property
    def circuit(self) -> Circuit:
        """The circuit of all parts, with their starting values, and open or closed as they are now."""
        elements = (
            part.element
            if part.element.closed == bool(weight)
            else replace(part.element, closed=bool(weight))
            for part, weight in zip(self.parts, self.service, strict=True)
        )
        return Circuit(self.buses, tuple(elements), self.sources)

    @cached_property
    def metered_buses(self) -> list[int]:
        """The buses that have a meter, in the order of each bus's first meter."""
        return list(dict.fromkeys(meter.bus for meter in self.metering.meters))

    def site_names(self, config: Config) -> dict[int, str]:
        """Return the name that the configuration gives to each metered bus, or else the records."""
        configured = ((meter.bus, config.buses[meter.pmu]) for meter in self.metering.meters)
        return {
            bus: self.buses[bus].name if isinstance(own, Customer) else own.site for bus, own in configured
        }

    def with_part(self, place: int, part: Part) -> "Proposal":
        """Return the proposal with `part` at index `place`. A part added at the end is always in service."""
        parts = (*self.parts[:place], part, *self.parts[place + 1 :])
        added = np.ones(len(parts) - len(self.parts))
        epochs = tuple(epoch._replace(service=np.r_[epoch.service, added]) for epoch in self.epochs)
        return replace(self, parts=parts, epochs=epochs, service=np.r_[self.service, added])

    def unearthed(self) -> "Proposal":
        """Return the proposal with almost no path to earth in the shunts behind ungrounded windings."""
        if not (buses := {bus for behind in ungrounded_groups(self.circuit) for bus in behind}):
            return self
        parts = (
            unearthed(part) if part.is_shunt and part.element.ends[0] in buses else part
            for part in self.parts
        )
        return replace(self, parts=tuple(parts))

    def way_between(self, first: str, second: str) -> tuple[int, ...]:
        """Return the parts on the path between two buses, or () if there is none that avoids other meters."""
        if first not in self._numbers or second not in self._numbers:
            return ()
        steps = {step.far: step for step in self.circuit.walk([self._numbers[first]], {*self.metered_buses})}
        path, bus = list[int](), self._numbers[second]
        while bus in steps:
            path, bus = [steps[bus].element, *path], steps[bus].near
        return tuple(path)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        # A bus without a meter may have the name of a meter that stands for another bus.
        order = [*range(len(self.buses)), *self.metered_buses]
        return {self.buses[bus].name: bus for bus in order}


class Proposer(Protocol):
    """Anything that puts circuits forward."""

    def proposals(self) -> Iterator[Proposal]:
        """Yield the likeliest proposal first. The next is asked for only if the earlier ones do not fit."""
