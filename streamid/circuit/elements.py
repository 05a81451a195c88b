"""The elements of a circuit. Each kind of element states its own law.

With v the voltages at its two ends and f the currents in its conductors, the law is

    near v₁ + far v₂ + series f = 0,

and the element takes `drawn` f from its first bus and gives `delivered` f to its second. Each of these five
matrices is linear in the element's values, so a law is a constant and a slope for each real parameter. A
switch has an impedance of next to nothing, which an admittance could not express.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamid.arrays import Complexes, Floats
from streamid.circuit.modes import NEGATIVE, POSITIVE, POSITIVE_MODE, ZERO, ZERO_MODE, as_matrix, shapes

Kind = Literal["line", "switch", "regulator", "transformer"]
Rows = tuple[tuple[float, ...], ...]
NEAR, FAR, SERIES, DRAWN, DELIVERED = range(5)
ONE_CONDUCTOR, THREE_PHASES = "a", "abc"
CLOCK_HOUR = np.pi / 6
"""One hour of a vector group, in radians. Windings shift the phases by a whole number of hours."""
JUMPER_OHMS = 1e-6
"""Replaces an impedance of zero, which some records give for a switch and no admittance can express."""
TAP_STEP = 0.00625
"""The ratio step of the usual regulator, which has 16 tap positions up to 10 % either way."""
STRAY_COUPLING = 1e-4
"""The zero-sequence coupling of an ungrounded winding. Without it, the voltages would be undefined."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Element:
    ends: tuple[int, ...]
    """The element's buses: two, or one for a shunt."""
    phases: str
    """The phases of its conductors."""
    values: Complexes
    """The parameters. They begin with the modes of the impedance in ohms, or of a shunt's admittance in
    siemens."""
    closed: bool = True
    name: str = ""
    """The name on record, if the file format gives one."""
    has_ratio: ClassVar[bool] = False
    """Whether it is a transformer or a regulator."""
    warms: ClassVar[bool] = False
    """Whether its resistance follows the temperature of the air and the ground."""

    def law(self) -> Complexes:
        """Return [5, 1 + 2 values, phases, phases] the five matrices of the element's law.

        Each matrix is given as a constant, then its slopes in the real and the imaginary part of each value.
        If the ends have different phases, the matrices are padded with zeros to the size of the largest.
        """
        raise NotImplementedError

    @property
    def terminals(self) -> tuple[str, ...]:
        """The phases that it is connected to at each of its ends."""
        return (self.phases,) * len(self.ends)

    @property
    def has_own_terminals(self) -> bool:
        """Whether it is connected to other phases at one end than at the other."""
        return len({*self.terminals}) > 1

    def phases_at(self, bus: int) -> str:
        """Return the phases that it is connected to at this one of its buses."""
        return self.terminals[self.ends.index(bus)]

    @property
    def modes(self) -> Complexes:
        return self.values[: len(shapes(len(self.phases)))]

    @property
    def matrix(self) -> Complexes:
        """[phases, phases] The impedance matrix, or the admittance matrix of a shunt."""
        return as_matrix(self.modes, len(self.phases))

    def as_one_conductor(self, sequence: int = POSITIVE) -> Self:
        """Return the single-conductor equivalent of the element for one symmetrical component."""
        mode = ZERO_MODE if sequence == ZERO and len(self.phases) > 1 else POSITIVE_MODE
        return replace(self, phases=ONE_CONDUCTOR, values=self.values[[mode]])

    def referred(self, factors: Floats) -> Self:
        """Return the element with the voltages at its ends multiplied by `factors`, at the same power."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class Shunt(Element):
    def law(self) -> Complexes:
        return _shunt_law(len(self.phases))

    def referred(self, factors: Floats) -> Self:
        return replace(self, values=self.values / factors[0] ** 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Line(Element):
    """A series impedance. All other elements that join two buses are subclasses of `Line`."""

    kind: ClassVar[Kind] = "line"
    warms: ClassVar[bool] = True

    def law(self) -> Complexes:
        return _line_law(len(self.phases))

    @property
    def ohms(self) -> complex:
        """The self impedance minus the mutual impedance, referred to the second bus."""
        return complex(self.values[POSITIVE_MODE])

    @property
    def ratios(self) -> Complexes:
        """[phases] The second bus's voltage over the first's, with no load."""
        return np.ones(len(self.phases), dtype=np.complex128)

    @property
    def is_plain(self) -> bool:
        """Whether its law is that of a series impedance, so that it adds up with others in a row."""
        return type(self).law is Line.law

    @property
    def can_merge(self) -> bool:
        """Whether this element and the next in series can be replaced by one equivalent element."""
        return self.is_plain

    @property
    def can_switch(self) -> bool:
        """Whether it is expected to open and close: it is a switch, or it is open on record."""
        return self.kind == "switch" or not self.closed

    def reversed(self) -> Self:
        """The same element, described from its other end."""
        return replace(self, ends=self.ends[::-1])

    def referred(self, factors: Floats) -> Self:
        return replace(self, values=self.values * factors[1] ** 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Switch(Line):
    kind: ClassVar[Kind] = "switch"
    warms: ClassVar[bool] = False


class Winding(NamedTuple):
    """How the three phases of a transformer are connected."""

    hours: int = 0
    """By how many steps of 30° the second side lags."""
    grounded: tuple[bool, bool] = (True, True)
    """Whether a zero-sequence current can flow on each side. A delta-wye has (False, True)."""
    common: int | None = None
    """In an open delta, the phase that runs straight through. A single-phase unit is connected between this
    phase and each of the other two."""
    matrices: tuple[Rows, Rows] | None = None
    """For any other connection, such as an open wye: the matrix that maps each side's voltages to the core.
    The first three fields then only describe it."""
    terminals: tuple[str, str] | None = None
    """With `matrices`: the phases on each side, such as ("ab", "a") for a unit from line to line."""

    def reversed(self) -> "Winding":
        """The same winding, described from its other side."""
        return self._replace(
            hours=-self.hours,
            grounded=self.grounded[::-1],
            matrices=self.matrices and self.matrices[::-1],
            terminals=self.terminals and self.terminals[::-1],
        )

    @property
    def shift(self) -> complex:
        return complex(np.exp(-1j * CLOCK_HOUR * self.hours))

    def across(self, phases: int) -> Complexes:
        """Return the map from the first side's voltages to those that each conductor's ratio acts on."""
        if self.matrices:
            return np.array(self.matrices[0], dtype=np.complex128)
        if phases != 3:
            return self.shift * np.eye(phases, dtype=np.complex128)
        return _winding_matrices(self)[0] - self.through(3)

    def through(self, phases: int) -> Complexes:
        """Return [phases, phases] the map of the voltages that reach the second side whatever the ratios."""
        return np.outer(np.ones(phases), np.arange(phases) == self.common).astype(np.complex128)


@dataclass(frozen=True, eq=False, kw_only=True)
class Transformer(Line):
    """An ideal transformer in series with an impedance on its second side.

    Its values end with the complex ratio, which excludes the winding's phase shift.
    """

    kind: ClassVar[Kind] = "transformer"
    has_ratio: ClassVar[bool] = True
    warms: ClassVar[bool] = False
    winding: Winding = Winding()  # noqa: RUF009 (a tuple)

    @property
    def turns(self) -> Complexes:
        """One ratio for all phases, or one for each."""
        return self.values[len(self.modes) :]

    def law(self) -> Complexes:
        return _transformer_law(len(self.phases), len(self.turns), self.winding)

    @property
    def terminals(self) -> tuple[str, ...]:
        return self.winding.terminals or super().terminals

    @property
    def can_merge(self) -> bool:
        return not self.has_own_terminals

    @property
    def ratios(self) -> Complexes:
        return np.asarray(np.resize(self.turns, len(self.phases)) * self.winding.shift)

    def as_one_conductor(self, sequence: int = POSITIVE) -> Self:
        ohms, turns, hours = self.ohms, self.turns.mean(), self.winding.hours
        if (common := self.winding.common) is not None:
            turns = 1 if sequence == ZERO else np.delete(self.turns, common).mean()
        if sequence == ZERO and self.phases == THREE_PHASES:
            first, second = (side.sum() / 3 for side in _winding_matrices(self.winding))
            ohms, turns, hours = self.modes[ZERO_MODE] / second**2, turns * first / second, 0
        winding = Winding(-hours if sequence == NEGATIVE else hours)
        return replace(self, phases=ONE_CONDUCTOR, values=np.array([ohms, turns]), winding=winding)

    def reversed(self) -> Self:
        values = np.r_[self.modes / np.mean(np.abs(self.turns)) ** 2, 1 / self.turns]
        return replace(self, ends=self.ends[::-1], values=values, winding=self.winding.reversed())

    def referred(self, factors: Floats) -> Self:
        return replace(self, values=np.r_[self.modes * factors[1] ** 2, self.turns * factors[1] / factors[0]])

    def turned(self, factor: complex) -> Self:
        """Return the transformer with its ratios multiplied by `factor`.

        Whole multiples of 30° in the factor's angle go into the winding's phase shift.
        """
        added = Winding(round(-np.angle(factor) / CLOCK_HOUR))
        hours, grounded = self.winding.hours + added.hours, self.winding.grounded
        # Two grounded wyes cannot shift by an odd hour, so one side must be a delta.
        grounded = (False, True) if hours % 2 and all(grounded) else grounded
        winding = self.winding._replace(hours=hours, grounded=grounded)
        return replace(self, values=np.r_[self.modes, self.turns * factor / added.shift], winding=winding)


@dataclass(frozen=True, eq=False, kw_only=True)
class Regulator(Transformer):
    """A transformer with a separate ratio in each phase."""

    kind: ClassVar[Kind] = "regulator"


def _real_and_imaginary_slopes(slopes: NDArray[np.inexact]) -> Complexes:
    """Turn slopes in complex values into slopes in the real and the imaginary part of each value in turn."""
    return np.stack([slopes, 1j * slopes], axis=1).reshape(-1, *slopes.shape[1:])


@cache
def _line_law(phases: int) -> Complexes:
    slopes = _real_and_imaginary_slopes(shapes(phases))
    law = np.zeros((5, 1 + len(slopes), phases, phases), dtype=np.complex128)
    law[[NEAR, DRAWN, DELIVERED], 0], law[FAR, 0], law[SERIES, 1:] = np.eye(phases), -np.eye(phases), -slopes
    return law


@cache
def _shunt_law(phases: int) -> Complexes:
    slopes = _real_and_imaginary_slopes(shapes(phases))
    law = np.zeros((5, 1 + len(slopes), phases, phases), dtype=np.complex128)
    law[NEAR, 1:], law[SERIES, 0], law[DRAWN, 0] = slopes, -np.eye(phases), np.eye(phases)
    return law


@cache
def _transformer_law(phases: int, turns: int, winding: Winding) -> Complexes:
    far = _winding_matrices(winding)[1] if phases == 3 or winding.matrices else np.eye(phases)
    sides = winding.across(phases), far, winding.through(phases)
    size = max(side.shape[1] for side in sides)
    first, second, through = (np.pad(side, ((0, size - phases), (0, size - side.shape[1]))) for side in sides)
    by_turns = first[None] if turns == 1 else np.eye(phases, size)[:, :, None] * first
    ratios = _real_and_imaginary_slopes(by_turns)
    law = np.pad(_line_law(phases), ((0, 0), (0, len(ratios)), (0, size - phases), (0, size - phases)))
    law[NEAR, 0], law[DRAWN, 0], law[FAR, 0], law[DELIVERED, 0] = through, through.T, -second, second.T
    # It loses no power but in its impedance, so currents go back through the conjugate of its ratio.
    law[NEAR, -len(ratios) :], law[DRAWN, -len(ratios) :] = ratios, ratios.conj().mT
    return law


def _winding_matrices(winding: Winding) -> tuple[Floats, Floats]:
    """Return the matrix that maps each side's voltages to the core.

    The negative sequence is shifted the opposite way to the positive sequence.
    """
    if winding.matrices:
        return np.array(winding.matrices[0]), np.array(winding.matrices[1])
    angles = 2 * np.pi / 3 * (np.arange(3) - np.arange(3)[:, None])
    first, second = (
        2 / 3 * np.cos(angles - CLOCK_HOUR * hours) + (1 if grounded else STRAY_COUPLING) / 3 * sign
        for hours, grounded, sign in (
            (winding.hours, winding.grounded[0], -1 if winding.hours % 4 == 2 else 1),
            (0, winding.grounded[1], 1),
        )
    )
    return first, second


def as_on_record(ohms: complex) -> complex:
    """Return `ohms`, or zero if it is only the placeholder impedance of one jumper or a few in series."""
    return 0j if abs(ohms) < 10 * JUMPER_OHMS and abs(ohms.imag) < JUMPER_OHMS / 100 else ohms
