"""The utility's model, as the estimator gets it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from streamid.circuit.circuit import Circuit, Load
from streamid.circuit.conductors import Conductor, Span
from streamid.circuit.studies import Supply


@dataclass(frozen=True, eq=False)
class Baseline:
    """Equal to itself alone, so that what is derived from it can be cached."""

    circuit: Circuit
    places: Mapping[str, int]
    """Among its buses, of those that the configuration names and that are on record."""
    loads: tuple[Load, ...] = ()
    positions: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    """Of the buses that it has on a map or a drawing: east, and north."""
    ratings: Mapping[str, float] = field(default_factory=dict)
    """By the elements' names: a line's amperes, or the volt-amperes of one phase of a transformer."""
    spans: Mapping[str, Span] = field(default_factory=dict)
    """The lengths and the conductors of the lines, by their names."""
    conductors: tuple[Conductor, ...] = ()
    """The records' library."""
    supplies: tuple[Supply, ...] = ()
    """What the records say of the grid behind the sources."""
    bases: Mapping[int, float] = field(default_factory=dict)
    """The volts of one per unit, where the records state them apart from the transformers' ratios."""
    node_phases: Mapping[int, str] = field(default_factory=dict)
    """For each bus whose nodes 1, 2 and 3 are not on phases a, b and c: the phases that they are on."""
    is_drawn: bool = False
    """Whether there are no records, and the circuit has been drawn from the meters' readings instead."""

    @property
    def names(self) -> list[str]:
        """The names of its loads and buses. A smart meter that has one of them needs no configuration."""
        return [
            each
            for each in (*(load.name for load in self.loads), *(bus.name for bus in self.circuit.buses))
            if each
        ]

    @cached_property
    def base_factors(self) -> dict[str, float]:
        """For the names of those buses: the stated base, over the voltage that the ratios give the bus."""
        buses = self.circuit.buses
        return {buses[bus].name: volts / buses[bus].volts for bus, volts in self.bases.items()}
