"""The part of an estimate that other tools can use. What an export can do without is optional."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from streamid.arrays import Complexes
from streamid.estimate import Admittance, Element, Impedance, Reason, Span
from streamid.text import printable

_ROUNDING = 1e-11
"""Of a bus's admittance: what is left in the sum of its row where it has no shunt."""


class ListedLine(Struct, frozen=True, kw_only=True):
    from_bus: str = field(name="from")
    to_bus: str = field(name="to")
    r_ohm: float
    x_ohm: float
    r_sigma: float | None = None
    x_sigma: float | None = None
    certainty: float | None = None
    may_be_equivalent: bool | None = None
    zero: Impedance | None = None


class ListedShunt(Struct, frozen=True, kw_only=True):
    bus: str
    g_siemens: float
    b_siemens: float
    g_sigma: float | None = None
    b_sigma: float | None = None


class Branch(NamedTuple):
    a: int
    b: int
    ohms: complex
    zero_ohms: complex | None
    listed: ListedLine | None


class Model(Struct, frozen=True, kw_only=True, dict=True):
    """Its branches and shunts come from Y, of which the paper's methods list only the clear part."""

    format: int
    feeder: str = "feeder"
    nominal_kv: float
    frequency_hz: float = 50
    verdict: str = "unknown"
    reasons: tuple[Reason, ...] = ()
    window: Span | None = None
    buses: tuple[str, ...]
    sources: tuple[str, ...] = ()
    admittance: Admittance
    admittance_zero: Admittance | None = None
    lines: tuple[ListedLine, ...] = ()
    elements: tuple[Element, ...] = ()
    shunts: tuple[ListedShunt, ...] = ()

    @property
    def source_buses(self) -> list[int]:
        """Lines are listed outwards from the source."""
        names = self.sources or [self.lines[0].from_bus if self.lines else self.buses[0]]
        return list(dict.fromkeys(map(self.buses.index, names)))

    @cached_property
    def branches(self) -> list[Branch]:
        matrix, zero = self._dense(self.admittance), self._dense(self.admittance_zero)
        index = {name: k for k, name in enumerate(self.buses)}
        listed = {(index[line.from_bus], index[line.to_bus]): line for line in self.lines}
        others = ((a, b) for a, b in np.argwhere(np.triu(matrix, 1)).tolist() if (b, a) not in listed)
        return [
            Branch(*ends, complex(-1 / y), complex(-1 / zero[ends]) if zero[ends] else None, listed.get(ends))
            for ends in dict.fromkeys([*listed, *others])
            if (y := matrix[ends])
        ]

    @cached_property
    def shunt_siemens(self) -> dict[int, complex]:
        matrix = self._dense(self.admittance)
        sums = matrix.sum(axis=1)
        return {k: complex(sums[k]) for k in range(len(sums)) if abs(sums[k]) > _ROUNDING * abs(matrix[k, k])}

    @property
    def preamble(self) -> list[str]:
        """Lines for a comment, so that the verdict travels with the numbers."""
        until = f", from data up to {self.window.end:%Y-%m-%d %H:%M} UTC" if self.window else ""
        lines = [f"Feeder {self.feeder}, as streamid estimates it{until}. It has no loads."]
        lines += [f"Verdict: {self.verdict}", *(f"{r.code}: {r.message}" for r in self.reasons)]
        return list(map(printable, lines))

    def _dense(self, given: Admittance | None) -> Complexes:
        """Lines cannot express the slight shift that a regulator may have been fitted with."""
        matrix = given.to_array(len(self.buses)) if given else np.zeros((len(self.buses),) * 2, np.complex128)
        return (matrix + matrix.T) / 2
