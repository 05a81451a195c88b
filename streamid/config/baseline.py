"""The utility's model, as the estimator gets it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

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
