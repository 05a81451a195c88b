"""What a proposer hands over: a circuit with its priors, its meters and its unmetered loads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.circuit.circuit import Bus, Circuit, Pair, floating
from streamid.circuit.modes import NEGATIVE, ZERO
from streamid.config.schema import Config
from streamid.estimate import Note, Reason
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.prepare.history import Source
from streamid.estimation.propose.parts import Part, unearthed
from streamid.estimation.propose.recorded import Recorded
from streamid.metering.meters import Metering


class UnmeteredLoad(NamedTuple):
    """Loads on one phase that are near each other, and that no meter of an injection reads."""

    bus: int
    """Where they are, or where their element begins."""
    phase: str
    size: float
    """Volt-amperes. Only the ratios of the sizes matter much."""
    element: int | None = None
    """The line along which they lie, if they are not at the bus itself."""
    along: float = 0.0
    """The share of that line's impedance that lies before them."""
    is_free: bool = False
    """Whether the current may be anything, as that of a second source or of a silent meter may."""


class ProposedEpoch(NamedTuple):
    """The samples of one state of the grid, and the state of the proposed circuit at that time."""

    source: Source
    service: Floats
    """[parts] What each counts for: 1, 0 if it was open, or −1 for a step of a shunt that was taken back."""
    blind: Flags | None = None
    """[2, PMUs] The voltage and current sensors that were out."""


class OnRecord(NamedTuple):
    """The utility's model, for the report to compare with. The parts' sections number their
    buses as it does."""

    circuit: Circuit
    lines: Mapping[Pair, Recorded] = {}
    """What it has between two of the proposal's buses, whether the proposal has that or not. This is empty
    if the proposal was made from the records."""
    unsure: frozenset[int] = frozenset()
    """The parts that are taken to have been switched, though it may have been others."""


@dataclass(frozen=True)
class Provenance:
    """How a proposer came by its circuit, and how far it trusts that circuit."""

    proposer: str
    samples_needed: int
    """With fewer, the circuit is only a sketch, and is not fitted."""
    findings: tuple[Reason | Note, ...] = ()
    """What the proposer has noticed, such as a connection for which another would do as well."""
    certainty: Mapping[Pair, float] = field(default_factory=dict)
    """The probability of each connection that it has found in the data."""
    line_penalty: float = CERTAIN
    """What a line must gain in the weighted squares to be part of the circuit."""
    has_sections: bool = False
    """Whether the meters are too few to tell every line, so that the estimate lists the
    sections between them."""
    other_sequences: tuple[int, ...] = (ZERO, NEGATIVE)
    """With three phases, the symmetrical components in which current flows, beside the positive one."""
    saw_one_sequence: bool = False
    """Whether it looked at the positive sequence alone, and so may have missed a winding or a junction."""
    near_unmetered_load: tuple[str, ...] | None = None
    """The buses near which it has found load without a meter, if it has looked."""


@dataclass(frozen=True, eq=False)
class Proposal:
    buses: tuple[Bus, ...]
    parts: tuple[Part, ...]
    sources: tuple[int, ...]
    """The first of them in each connected part of the circuit sets its voltage."""
    metering: Metering
    epochs: tuple[ProposedEpoch, ...]
    """The first is the longest, from which the noise is learned."""
    service: Floats
    """[parts] What each counts for in the present state of the grid."""
    provenance: Provenance
    records: OnRecord | None = None
    loads: tuple[UnmeteredLoad, ...] = ()
    loads_are_placed: bool = False
    """Whether records say where the unmetered loads are, and how large."""
    junctions_are_guessed: bool = False
    """Whether the ways to two meters may part elsewhere than they do in this circuit."""
    is_white: bool = False
    """Whether the proposer has found no drift, so that the summary of the samples can stand for them."""

    @cached_property
    def circuit(self) -> Circuit:
        """All parts, at the values from which a fit starts, and open or closed as they are now."""
        elements = (
            part.element
            if part.element.closed == bool(weight)
            else replace(part.element, closed=bool(weight))
            for part, weight in zip(self.parts, self.service, strict=True)
        )
        return Circuit(self.buses, tuple(elements), self.sources)

    @cached_property
    def metered_buses(self) -> list[int]:
        """In the order of their first meters."""
        return list(dict.fromkeys(meter.bus for meter in self.metering.meters))

    def site_names(self, config: Config) -> dict[int, str]:
        """Return the name that the configuration gives to each metered bus."""
        return {meter.bus: config.buses[meter.pmu].site for meter in self.metering.meters}

    def with_part(self, place: int, part: Part) -> "Proposal":
        """Return it with this part in that place. A part that is added at the end is always in service."""
        parts = (*self.parts[:place], part, *self.parts[place + 1 :])
        added = np.ones(len(parts) - len(self.parts))
        epochs = tuple(epoch._replace(service=np.r_[epoch.service, added]) for epoch in self.epochs)
        return replace(self, parts=parts, epochs=epochs, service=np.r_[self.service, added])

    def unearthed(self) -> "Proposal":
        """Return it with next to no way to earth behind each winding that has none."""
        if not (buses := {bus for behind in floating(self.circuit) for bus in behind}):
            return self
        parts = (
            unearthed(part) if part.is_shunt and part.element.ends[0] in buses else part
            for part in self.parts
        )
        return replace(self, parts=tuple(parts))

    def way_between(self, first: str, second: str) -> tuple[int, ...]:
        """Return the parts on the way between two buses, if a way leads there that passes no other meter."""
        if first not in self._numbers or second not in self._numbers:
            return ()
        steps = {step.far: step for step in self.circuit.walk([self._numbers[first]], {*self.metered_buses})}
        way, bus = list[int](), self._numbers[second]
        while bus in steps:
            way, bus = [steps[bus].element, *way], steps[bus].near
        return tuple(way)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        # A bus without a meter may have the name of a meter that stands for another bus.
        order = [*range(len(self.buses)), *self.metered_buses]
        return {self.buses[bus].name: bus for bus in order}


class Proposer(Protocol):
    """Anything that puts circuits forward."""

    def proposals(self) -> Iterator[Proposal]:
        """Yield the likeliest first. A later one is asked for only if those before it do not fit."""
