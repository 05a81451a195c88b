"""An OpenDSS circuit as plain values: its devices, its loads and its solved voltages."""

from dataclasses import dataclass, field
from pathlib import Path

from streamid.arrays import Complexes
from streamid.circuit.circuit import Load
from streamid.circuit.conductors import Conductor
from streamid.circuit.elements import THREE_PHASES

Node = tuple[int, int]
"""A bus by its number, and one of its nodes: 1 to 3 are the phases, and the rest are neutrals."""
EARTH: Node = -1, 0


@dataclass(frozen=True, eq=False)
class Device:
    """One element as OpenDSS has it: a line, a capacitor, one unit of a transformer, and so on."""

    name: str
    kind: str
    """Its class, in lower case."""
    terminals: tuple[tuple[Node, ...], ...]
    """The node of each conductor at each terminal."""
    admittance: Complexes
    """[conductors of all terminals, the same] Its primitive admittance, with all its conductors closed."""
    open_conductors: frozenset[int]
    """The conductors that are open at some terminal. All are, if the device is disabled."""
    properties: dict[str, str]
    is_regulated: bool = False
    has_merged_legs: bool = False
    """Whether one of its conductors stands for the two legs of a split-phase service."""

    @property
    def nodes(self) -> list[Node]:
        return [node for terminal in self.terminals for node in terminal]

    @property
    def buses(self) -> tuple[int, ...]:
        """The buses at which it touches a phase, in the order of its terminals."""
        return tuple(dict.fromkeys(bus for bus, node in self.nodes if 1 <= node <= 3))

    @property
    def closed(self) -> bool:
        """Whether it is closed in some phase."""
        conductors = [k for k, (_, node) in enumerate(self.terminals[0]) if 1 <= node <= 3] or [0]
        if len(conductors) == len(self.terminals[0]) == 2 and self.is_transformer:
            return not self.open_conductors
        return not self.open_conductors.issuperset(conductors)

    @property
    def is_transformer(self) -> bool:
        return self.kind in ("transformer", "autotrans")

    @property
    def is_centre_tapped(self) -> bool:
        return self.is_transformer and (len(self.terminals), len(self.terminals[0]), len(self.buses)) == (
            3,
            2,
            2,
        )

    def phases(self, bus: int) -> str:
        return "".join(phase for node, phase in enumerate(THREE_PHASES, 1) if (bus, node) in self.nodes)

    def numbers(self, name: str) -> list[float]:
        """Return the numbers in one of the device's OpenDSS properties, such as a transformer's `taps`."""
        return [float(word) for word in self.properties[name].strip("[] ").replace(",", " ").split()]


@dataclass(frozen=True)
class Snapshot:
    buses: list[str]
    devices: list[Device]
    loads: list[Load]
    line_codes: list[Conductor]
    voltages: dict[Node, complex]
    """The solved voltage of each node. It is empty if the engine has found no solution."""
    hertz: float
    coordinates: list[Path]
    """The files that place the buses."""
    bases: list[float]
    """The base voltage of each bus, from phase to neutral, or 0 if the script sets none."""
    node_phases: dict[int, str] = field(default_factory=dict)
    """For each bus whose nodes have been renumbered: the phases of the script's nodes 1, 2 and 3."""
