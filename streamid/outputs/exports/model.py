"""The part of an estimate that other tools can use. What an export can do without is optional."""

import cmath
import math
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from streamid.arrays import Complexes
from streamid.errors import line_name, listing
from streamid.estimate import (
    OPEN_DELTAS,
    SAME_LEVEL,
    Admittance,
    Difference,
    Element,
    Impedance,
    Matrix,
    Meter,
    Reason,
    Span,
)
from streamid.textual.text import printable

_SAME_TAP = 3e-3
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
    phases: str | None = None
    b_matrix_siemens: Matrix | None = None


class Branch(NamedTuple):
    a: int
    b: int
    ohms: complex
    zero_ohms: complex | None
    listed: ListedLine | None
    element: Element | None = None

    @property
    def ratio(self) -> complex:
        """The voltage at b over that at a, with no load, as the mean over its phases."""
        if not (own := self.element) or not own.ratio:
            return 1
        through = OPEN_DELTAS.index(own.winding) if own.winding in OPEN_DELTAS else None
        return cmath.rect(fmean(ratio for k, ratio in enumerate(own.ratio) if k != through), own.shift or 0)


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
    admittance_negative: Admittance | None = None
    lines: tuple[ListedLine, ...] = ()
    elements: tuple[Element, ...] = ()
    shunts: tuple[ListedShunt, ...] = ()
    meters: tuple[Meter, ...] = ()
    records: str | None = None
    differences: tuple[Difference, ...] | None = None

    @property
    def source_buses(self) -> list[int]:
        """Lines are listed outwards from the source."""
        names = self.sources or [self.lines[0].from_bus if self.lines else self.buses[0]]
        return list(dict.fromkeys(map(self.buses.index, names)))

    @cached_property
    def circuit(self) -> dict[frozenset[str], Element]:
        """By its two buses, the element that each line is. Empty unless all of them are one."""
        own = {frozenset((e.from_bus, e.to_bus)): e for e in self.elements if e.in_service}
        lines = [frozenset((line.from_bus, line.to_bus)) for line in self.lines]
        return {ends: own[ends] for ends in lines} if own.keys() >= {*lines} else {}

    @property
    def has_matrices(self) -> bool:
        """Whether its circuit has been fitted phase by phase, to currents of every sequence."""
        return bool(self.circuit and self.admittance_zero and self.admittance_negative)

    @property
    def has_devices(self) -> bool:
        """Y cannot say what those are, and with them its rows do not sum to the shunts."""
        return any(own.kind != "line" for own in self.circuit.values())

    @cached_property
    def kilovolts(self) -> list[float]:
        """Nominal, of each bus, and line to line."""
        levels = dict.fromkeys(self.source_buses, self.nominal_kv)
        for _ in self.buses:
            for line in (line for line in self.branches if (line.a in levels) != (line.b in levels)):
                ratio = abs(line.ratio) if abs(math.log(abs(line.ratio))) > SAME_LEVEL else 1
                near, far, ratio = (
                    (line.a, line.b, ratio) if line.a in levels else (line.b, line.a, 1 / ratio)
                )
                levels[far] = levels[near] if ratio == 1 else float(f"{levels[near] * ratio:.3g}")
            if len(levels) == len(self.buses):
                break
        return [levels.get(bus, self.nominal_kv) for bus in range(len(self.buses))]

    @property
    def left_out(self) -> list[str]:
        """What a balanced model has no room for."""
        return self.lacking(has_phases=False)

    def lacking(self, *, has_phases: bool) -> list[str]:
        """Likewise, of one that may still say which phases each line has."""
        own = list(self.circuit.values()) if self.has_matrices else []
        laterals = [e for e in own if len(e.phases) < 3]
        uneven = [e for e in own if e.ratio and max(e.ratio) - min(e.ratio) > _SAME_TAP]
        return [
            f"Left out: {what}, of {listing([line_name((e.from_bus, e.to_bus)) for e in chosen])}. {instead}"
            for chosen, what, instead in (
                ([] if has_phases else laterals, "the phases", "They stand as if they had all three."),
                (uneven, "the tap of each phase", "Their mean is given."),
                (own, "the matrices", "Self less mutual impedance is given."),
            )
            if chosen and (laterals or self.has_devices)
        ]

    @cached_property
    def branches(self) -> list[Branch]:
        if self.has_devices or (self.has_matrices and any(len(e.phases) < 3 for e in self.circuit.values())):
            return self.branches_of_circuit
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
    def branches_of_circuit(self) -> list[Branch]:
        elements = (self.circuit[frozenset((line.from_bus, line.to_bus))] for line in self.lines)
        return [
            self.branch_of(own, self.buses.index(own.from_bus), self.buses.index(own.to_bus), line)
            for own, line in zip(elements, self.lines, strict=True)
        ]

    def branch_of(self, own: Element, a: int, b: int, line: ListedLine) -> Branch:
        """A switch stands as the smallest impedance that the data could have shown."""
        ohms, sigma = complex(own.r_ohm, own.x_ohm), complex(own.r_sigma, own.x_sigma)
        ohms = sigma if own.kind == "switch" or (own.kind != "line" and abs(ohms) < abs(sigma)) else ohms
        matrix = np.array(own.r_matrix_ohm) + 1j * np.array(own.x_matrix_ohm)
        zero = complex(matrix.sum() / len(matrix)) if own.kind == "line" else ohms
        return Branch(a, b, ohms, zero if self.has_matrices else None, line, own)

    @cached_property
    def shunt_siemens(self) -> dict[int, complex]:
        if self.has_devices:
            return {self.buses.index(own.bus): complex(own.g_siemens, own.b_siemens) for own in self.shunts}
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
