"""What happens to the grid itself while it is watched: switches, taps and temperature."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import shortest_path

from streamid.arrays import Complexes, Floats
from streamid.errors import InputError, line_name, suggestion
from streamid_sim.feeder import Feeder
from streamid_sim.temperature import PER_KELVIN

Kind = Literal["open", "close", "impedance", "capacitor", "tap", "regulator"]

_LINE = np.array([[1.0, -1.0], [-1.0, 1.0]])
_TIE_OVER_MEDIAN, _TIE_SPAN = 2, 4
_ZERO_OVER_POSITIVE = 3


@dataclass(frozen=True)
class Switching:
    """A change that holds from `minute` on.

    `value` is a factor on the line's impedance for "impedance", and on that of a usual tie for "close";
    kvar of all three phases, of either sign, for "capacitor"; and a factor on the voltage for "tap", which
    is at the source, and for "regulator", which is at the first end of its line.
    """

    minute: float
    kind: Kind
    buses: tuple[str, ...] = ()
    value: float = 1.0

    def applied(self, feeder: Feeder) -> Feeder:
        ends = [_index(feeder, bus) for bus in self.buses]
        if len(set(ends)) != len(ends) or len(ends) != {"tap": 0, "capacitor": 1}.get(self.kind, 2):
            raise InputError(f"{self.kind}: expected other buses than {list(self.buses)}")
        if self.kind == "tap":
            return replace(feeder, source_voltage=self.value * feeder.source_voltage)
        if self.kind == "capacitor":
            siemens = 1j * self.value / 1000 / feeder.nominal_kv**2
            return _stamped(feeder, ends, np.ones((1, 1)), (siemens, siemens, siemens * np.eye(3)))
        if bool(feeder.admittance[*ends]) == (self.kind == "close"):
            state = "is closed already" if self.kind == "close" else "is no closed line"
            raise InputError(f"{self.kind}: {line_name((self.buses[0], self.buses[1]))} {state}")
        if self.kind == "close":
            median = np.median([[z.real, z.imag] for z in feeder.lines.values()], axis=0) @ np.array([1, 1j])
            y = 1 / (self.value * _TIE_OVER_MEDIAN * median)
            zero = y / _ZERO_OVER_POSITIVE
            return _stamped(feeder, ends, _LINE, (y, zero, y * np.eye(3) + (zero - y) / 3))
        return _stamped(feeder, ends, self._stamp(feeder, ends), _line(feeder, *ends))

    def _stamp(self, feeder: Feeder, ends: list[int]) -> Floats:
        """What is added to Y, over what the line now has between its ends."""
        if self.kind != "regulator":
            return np.asarray(_LINE * (-1 if self.kind == "open" else 1 / self.value - 1))
        # The far end's row sums to y (1 − ratio), and the entry between the ends is −y ratio.
        ratio = 1 / (1 - (feeder.admittance[ends[1]].sum() / feeder.admittance[*ends]).real)
        return np.array([[ratio * (self.value**2 - 1), 1 - self.value], [1 - self.value, 0]])


def transfer(feeder: Feeder, minute: float, seed: int, pause: float = 0.0) -> tuple[Switching, Switching]:
    """A tie closes between random buses, and after the pause a random line of its loop opens."""
    rng = np.random.default_rng([seed, 11])
    hops, before = shortest_path(feeder.admittance != 0, unweighted=True, return_predecessors=True)
    if not len(far := np.argwhere(hops >= min(_TIE_SPAN, max(hops.max(), 2)))):
        raise InputError(f"{feeder.name}: the feeder is too small for a tie")
    a, b = rng.choice(far)
    path = [b]
    while path[-1] != a:
        path.append(before[a, path[-1]])
    k, name = rng.integers(len(path) - 1), feeder.buses
    opened = Switching(minute + pause, "open", (name[path[k]], name[path[k + 1]]))
    return Switching(minute, "close", (name[a], name[b])), opened


def _index(feeder: Feeder, bus: str) -> int:
    if bus not in feeder.buses:
        raise InputError(f"{feeder.name}: there is no bus {bus!r}{suggestion(bus, feeder.buses)}")
    return feeder.buses.index(bus)


def _line(feeder: Feeder, a: int, b: int) -> tuple[complex, complex, Complexes]:
    if feeder.phase_admittance is None or feeder.zero_admittance is None:
        return -feeder.admittance[a, b], 0j, np.zeros((3, 3), dtype=np.complex128)
    block = feeder.phase_admittance[3 * a : 3 * a + 3, 3 * b : 3 * b + 3]
    return -feeder.admittance[a, b], -feeder.zero_admittance[a, b], -block


def _stamped(feeder: Feeder, ends: list[int], stamp: Floats, y: tuple[complex, complex, ArrayLike]) -> Feeder:
    """`y` is of the positive sequence, of the zero sequence and of the phases."""
    pattern = np.zeros(feeder.admittance.shape)
    pattern[np.ix_(ends, ends)] = stamp
    zero, phases = feeder.zero_admittance, feeder.phase_admittance
    return replace(
        feeder,
        admittance=feeder.admittance + y[0] * pattern,
        zero_admittance=None if zero is None else zero + y[1] * pattern,
        phase_admittance=None if phases is None else phases + np.kron(pattern, np.asarray(y[2])),
    )


def warmed(admittance: Complexes, phases: int, kelvin: Floats) -> Complexes:
    """Y of nodes, with the line between each two buses warmer by `kelvin` [buses, buses]."""
    buses = len(kelvin)
    blocks = admittance.reshape(buses, phases, buses, phases).swapaxes(1, 2).copy()
    a, b = np.nonzero(np.triu(blocks[..., 0, 0], 1))
    ohms = np.linalg.inv(-blocks[a, b])
    change = np.linalg.inv(ohms + PER_KELVIN * kelvin[a, b, None, None] * ohms.real) + blocks[a, b]
    for rows, columns, sign in ((a, a, 1), (b, b, 1), (a, b, -1), (b, a, -1)):
        np.add.at(blocks, (rows, columns), sign * change)
    return blocks.swapaxes(1, 2).reshape(admittance.shape)
