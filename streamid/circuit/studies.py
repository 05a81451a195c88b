"""The planner's two studies of a circuit: its fault currents, and its voltages under load.

Both use the factors of the nodal admittance matrix, in which each supply is a current source beside its
admittance. Taps and capacitors stay as they are in the circuit.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array

from streamid.arrays import Complexes, Floats
from streamid.circuit.circuit import Circuit, Load, ungrounded_groups
from streamid.circuit.elements import JUMPER_OHMS, THREE_PHASES
from streamid.circuit.modes import as_matrix, transposed
from streamid.circuit.reduction import Nodes, nodal_admittance
from streamid.compute.linalg import sparse_factors

_LEAK_SIEMENS = 1e-9
"""From every node to earth, so that a dead node has a voltage of zero and not an undefined one."""
_LIVE_PU, _SETTLED_PU, _MAX_ITERATIONS = 0.3, 1e-7, 200
_VOLTAGES_AT_ONCE = 2_000_000


class Supply(NamedTuple):
    """The grid behind a source bus, as a balanced voltage behind an impedance."""

    bus: int
    volts: complex
    """Of phase a to neutral, with no load."""
    ohms: complex | None = None
    zero_ohms: complex | None = None
    """The positive and the zero sequence. Each is None if the records do not give it."""


class Faults(NamedTuple):
    """The amperes of the bolted faults at one bus, each in its worst phase. None stands for not known."""

    three_phase: float | None
    earth: float | None


class Study:
    """A circuit with its supplies. With `is_balanced`, its one conductor stands for three phases."""

    def __init__(self, circuit: Circuit, supplies: Sequence[Supply], *, is_balanced: bool) -> None:
        circuit = circuit.outward_from(circuit.sources)
        self._circuit, self._supplies, self._is_balanced = circuit, supplies, is_balanced
        self._nodes = nodes = Nodes(circuit)
        matrix = nodal_admittance(circuit) + _LEAK_SIEMENS * eye_array(len(nodes))
        self._fed = np.zeros(len(nodes), dtype=np.complex128)
        for bus, volts, ohms, zero_ohms in supplies:
            phases, ohms = circuit.buses[bus].phases, ohms or JUMPER_OHMS
            places = nodes.of(bus, phases)
            siemens = np.linalg.inv(as_matrix(transposed(ohms, zero_ohms or ohms, len(phases)), len(phases)))
            rows, columns = np.repeat(places, len(places)), np.tile(places, len(places))
            matrix += coo_array((siemens.ravel(), (rows, columns)), matrix.shape)
            turns = np.exp(-2j * np.pi / 3 * np.array([THREE_PHASES.index(phase) for phase in phases]))
            self._fed[places] += siemens @ (volts * turns)
        self._factors = sparse_factors(matrix.tocsr())
        self._unloaded = self._factors.solve(self._fed)
        self._nominal = np.array([bus.volts for bus in circuit.buses for _ in bus.phases])
        self._is_live = np.abs(self._unloaded) > _LIVE_PU * self._nominal
        self._ungrounded = {bus for group in ungrounded_groups(circuit) for bus in group}

    def faults(self, bus: int) -> Faults:
        """Return the fault currents at that bus, from the voltages that it has with no load."""
        places = self._live_nodes(bus)
        if not places or any(supply.ohms is None for supply in self._supplies):
            return Faults(None, None)
        amperes = np.zeros((len(self._nodes), len(places)), dtype=np.complex128)
        amperes[places, np.arange(len(places))] = 1
        ohms, volts = self._factors.solve(amperes)[places], self._unloaded[places]
        has_earth = not self._is_balanced and all(supply.zero_ohms for supply in self._supplies)
        return Faults(
            float(np.abs(np.linalg.solve(ohms, volts)).max())
            if self._is_balanced or len(places) == 3
            else None,
            float(np.abs(volts / ohms.diagonal()).max()) if has_earth else None,
        )

    def lowest_voltages(self, loads: Iterable[Load]) -> dict[int, float]:
        """Return the lowest phase voltage of each live bus, per unit, with these loads of constant power.

        The result is empty if the circuit cannot carry the loads.
        """
        across, power = self._connections(loads)
        floating = [places for bus in self._ungrounded if len(places := self._live_nodes(bus)) == 3]

        def without_zero_sequence(phasors: Complexes) -> Complexes:
            if floating:
                phasors[floating,] -= phasors[floating,].mean(axis=1, keepdims=True)
            return phasors

        volts, live = without_zero_sequence(self._unloaded.copy()), self._is_live
        for _ in range(_MAX_ITERATIONS):
            drawn = without_zero_sequence(np.conj(power / (across @ volts)) @ across)
            before, volts = volts, without_zero_sequence(self._factors.solve(self._fed - drawn))
            if np.all(np.abs(volts - before)[live] <= _SETTLED_PU * self._nominal[live]):
                sizes = (np.abs(volts) / np.where(live, self._nominal, 1)).tolist()
                buses = ((bus, self._live_nodes(bus)) for bus in range(len(self._circuit.buses)))
                return {bus: min(sizes[node] for node in places) for bus, places in buses if places}
        return {}

    def small_drops(
        self, loaded: Sequence[tuple[int, str]], power: Complexes, seen: Sequence[tuple[int, str]]
    ) -> Floats:
        """Return [cases, seen] the per-unit voltage drops that these loads [cases, loaded] cause.

        Both lists have a bus and a phase for each node. The drops are those of the first order in the power.
        """
        drawn, read = ([self._nodes.of(*node)[0] for node in nodes] for nodes in (loaded, seen))
        per_volt = np.where(self._is_live, 1 / np.where(self._is_live, self._unloaded, 1), 0)
        spreading = coo_array(
            (per_volt[drawn].conj(), (drawn, range(len(drawn)))), (len(per_volt), len(drawn))
        )
        parts = np.array_split(power.conj(), len(power) * len(per_volt) // _VOLTAGES_AT_ONCE + 1)
        return np.vstack(
            [(self._factors.solve(spreading @ part.T)[read].T * per_volt[read]).real for part in parts]
        )

    def _connections(self, loads: Iterable[Load]) -> tuple[csr_array, Complexes]:
        """Return [parts of loads, nodes] the voltage that each live part is across, and its power.

        A load on two phases is taken to be between them, and any other to be from each phase to earth.
        """
        parts, power = list[list[int]](), list[complex]()
        for bus, phases, total, _ in loads:
            present = self._circuit.buses[bus].phases
            places = self._nodes.of(bus, "".join(phase for phase in phases if phase in present) or present)
            for part in [places] if len(places) == 2 else [[place] for place in places]:
                if self._is_live[part].all():
                    parts.append(part)
                    power.append(total * len(part) / (3 if self._is_balanced else len(places)))
        signs = [sign for part in parts for sign in (1.0, -1.0)[: len(part)]]
        layout = signs, [node for part in parts for node in part], np.cumsum([0, *map(len, parts)])
        return csr_array(layout, (len(parts), len(self._nodes))), np.array(power, dtype=np.complex128)

    def _live_nodes(self, bus: int) -> list[int]:
        return [node for node in self._nodes.of(bus, self._circuit.buses[bus].phases) if self._is_live[node]]
