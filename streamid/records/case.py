"""What each reader gives, and the circuit of MATPOWER's tables, which pandapower uses too."""

import cmath
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.circuit import Bus, Circuit, Load
from streamid.circuit.conductors import Conductor, Span
from streamid.circuit.elements import (
    JUMPER_OHMS,
    THREE_PHASES,
    Element,
    Line,
    Shunt,
    Switch,
    Transformer,
    Winding,
)
from streamid.circuit.modes import transposed
from streamid.circuit.studies import Supply
from streamid.errors import InputError

BUS_NUMBER, BUS_TYPE, BUS_P, BUS_Q, BUS_G, BUS_B, BASE_KV = 0, 1, 2, 3, 4, 5, 9
FROM, TO, R, X, CHARGING, TAP, SHIFT, STATUS = 0, 1, 2, 3, 4, 8, 9, 10
"""Columns of the tables."""
SLACK, ISOLATED = 3, 4
_ZERO_OVER_POSITIVE = 3
"""The tables have no zero sequence. This is usual for a line, and only the start of a fit."""

Kind = Winding | Literal["switch"]
"""A transformer is given by its winding, without the shift that the tables have."""


class Case(NamedTuple):
    circuit: Circuit
    """A bus's name is empty if it has none."""
    numbers: Sequence[str]
    """By which the buses are known too."""
    loads: tuple[Load, ...] = ()
    positions: Mapping[int, tuple[float, float]] = {}
    ratings: Mapping[str, float] = {}
    spans: Mapping[str, Span] = {}
    conductors: tuple[Conductor, ...] = ()
    supplies: tuple[Supply, ...] = ()
    bases: Mapping[int, float] = {}
    node_phases: Mapping[int, str] = {}
    """The fields from `loads` on are those of `Baseline`. They are pickled for the solver's process."""

    @property
    def bus_names(self) -> list[str]:
        """Every number and name by which a bus can be found."""
        return [*self.numbers, *(bus.name for bus in self.circuit.buses)]


class Tables(NamedTuple):
    """In per unit. A branch's ends are rows of `bus`."""

    base_mva: float
    bus: Floats
    branch: Floats
    branch_names: Mapping[int, str] = {}

    def circuit(
        self, names: Sequence[str], path: Path, nominal_kv: float | None, kinds: Mapping[int, Kind]
    ) -> Circuit:
        """`kinds` speaks of the rows of `branch` that are known to be no lines."""
        if not self.base_mva > 0 or not np.isfinite(self.branch[:, [R, X]]).all():
            raise InputError(f"{path}: the base power must be above zero, and each R and X a finite number")
        kv = self.bus[:, BASE_KV]
        if not (usual := np.median(kv[kv > 0]) if (kv > 0).any() else nominal_kv):
            raise InputError(f"{path}: its buses have no base voltage; set feeder.nominal_kv")
        kv = np.where(kv > 0, kv, usual)
        named = (
            (self._branch(row, kv, kinds.get(k)), self.branch_names.get(k))
            for k, row in enumerate(self.branch)
        )
        branches = (replace(branch, name=name) if name else branch for branch, name in named)
        return Circuit(
            tuple(Bus(name, THREE_PHASES, 1000 * own / 3**0.5) for name, own in zip(names, kv, strict=True)),
            (*(branch for branch in branches if len(set(branch.ends)) == 2), *self._shunts(kv)),
            tuple(np.flatnonzero(self.bus[:, BUS_TYPE] == SLACK).tolist()),
        )

    def loads(self) -> tuple[Load, ...]:
        power = 1e6 * np.nan_to_num(self.bus[:, BUS_P] + 1j * self.bus[:, BUS_Q])
        return tuple(Load(bus, THREE_PHASES, complex(power[bus])) for bus in np.flatnonzero(power).tolist())

    def _branch(self, row: Floats, kv: Floats, kind: Kind | None) -> Line:
        ends = a, b = int(row[FROM]), int(row[TO])
        ohms = complex(row[R], row[X]) * kv[b] ** 2 / self.base_mva
        closed = bool(row[STATUS]) and ISOLATED not in self.bus[[a, b], BUS_TYPE]
        ratio = cmath.rect(kv[b] / kv[a] / (row[TAP] or 1), -np.radians(row[SHIFT]))
        if kind == "switch":
            ohms = 0 if abs(ohms) < JUMPER_OHMS else ohms
        if ratio == 1 and not isinstance(kind, Winding):
            values = transposed(ohms or JUMPER_OHMS, _ZERO_OVER_POSITIVE * ohms or JUMPER_OHMS, 3)
            return (Line if ohms and kind is None else Switch)(
                ends=ends, phases=THREE_PHASES, values=values, closed=closed
            )
        values = np.r_[transposed(ohms or JUMPER_OHMS, ohms or JUMPER_OHMS, 3), 1]
        winding = kind if isinstance(kind, Winding) else Winding()
        return Transformer(
            ends=ends, phases=THREE_PHASES, values=values, closed=closed, winding=winding
        ).turned(ratio)

    def _shunts(self, kv: Floats) -> Iterator[Element]:
        """One for each bus that has any, with the charging of its lines."""
        megavars = np.nan_to_num(self.bus[:, BUS_G] + 1j * self.bus[:, BUS_B])
        charging = (
            0.5j * self.base_mva * np.nan_to_num(self.branch[:, CHARGING]) * (self.branch[:, STATUS] != 0)
        )
        np.add.at(megavars, self.branch[:, [FROM, TO]].astype(int), charging[:, None])
        for bus in np.flatnonzero(megavars).tolist():
            siemens = megavars[bus] / kv[bus] ** 2
            yield Shunt(ends=(bus,), phases=THREE_PHASES, values=transposed(siemens, siemens, 3))
