"""What the engineer knows, in ohms and names, as priors.

Records of which lines there are change each line's penalty in the search. Records of values are linear in
the impedances, z = z₀ or z = ρ z′ or R = ρ X, and become `Terms`. The last two have no scale of their own,
and take it from what the data alone give.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.config import schema
from streamid.errors import line_name
from streamid.estimation.nodal.prior import Prior
from streamid.estimation.priors.recorded import placed
from streamid.estimation.search.moves import CERTAIN, Pair
from streamid.estimation.solver.algebra import pairs
from streamid.estimation.solver.terms import Terms

_LEAST_PART = 0.05
"""The tolerance of an R or X is of that share of the impedance at least, since one may be zero."""


@dataclass(frozen=True)
class Record:
    """Σ over `lines` of block · (R, X) is as at `obeying`, within one standard deviation of 1."""

    name: str | None
    """None for a line of the utility's model, whose faults have a list of their own."""
    claim: str
    lines: tuple[Pair, ...]
    blocks: tuple[Floats, ...]
    """[rows, 2] For each line."""
    obeying: tuple[complex, ...]
    """Impedances that meet it exactly."""
    laplace: bool = False

    @property
    def rows(self) -> int:
        return len(self.blocks[0])


class Parameter(NamedTuple):
    """The complex parameter of a model that sets a line's impedance."""

    first: int
    """Where its real part stands."""
    value: complex
    slope: Floats
    """[2, 2] Of R and X, at that value."""


def terms_of(records: Sequence[Record], size: int, parameter: Callable[[Pair, complex], Parameter]) -> Terms:
    """For a model of `size` real parameters. `parameter` says how it gives a line an impedance."""
    parts = []
    for record in records:
        matrix, offset = np.zeros((record.rows, size)), np.zeros(record.rows)
        for line, block, ohms in zip(record.lines, record.blocks, record.obeying, strict=True):
            first, value, slope = parameter(line, ohms)
            matrix[:, first : first + 2] = block @ slope
            offset += block @ slope @ pairs(np.array(value))
        parts.append(Terms(matrix, offset, np.full(record.rows, record.laplace)))
    return Terms.stack(parts, size)


class Facts:
    """The table [prior], and the utility's model where that table is silent, by the indices of the buses."""

    def __init__(self, config: schema.Config) -> None:
        self.stated = stated = config.prior
        self.buses, self._index = config.bus_names, {name: k for k, name in enumerate(config.bus_names)}
        self.named = {self._ends(pair): f"{key} {line_name(pair)}" for key, pair in stated.present[::-1]}
        """The name of a record in [prior] of each line."""
        self.absent = {
            self._ends(ends.pair): f"prior.absent {line_name(ends.pair)}" for ends in stated.absent
        }
        self.stated_ohms = {self._ends(line.pair): line.ohms for line in stated.lines if line.ohms}
        self._records, baseline = config.records, config.records.baseline
        modelled = placed(baseline, self.buses).lines() if baseline and config.records.as_prior else {}
        in_service = {ends for ends, line in modelled.items() if line.in_service}
        self.present = {*self.named, *in_service - self.absent.keys()}

    @property
    def allowed(self) -> Flags:
        """[buses, buses] The pairs that no record rules out."""
        allowed = np.full((len(self.buses), len(self.buses)), not self.stated.no_other_lines)
        for a, b in [*self.present, *self.absent]:
            allowed[a, b] = allowed[b, a] = (a, b) in self.present
        return allowed

    def informed(self, prior: Prior) -> Prior:
        """A line on record is free, and one that is ruled out is dear. Clear data overrule either."""
        line_penalty = np.where(self.allowed, prior.penalty, prior.penalty + CERTAIN)
        for a, b in self.present:
            line_penalty[a, b] = line_penalty[b, a] = 0
        symmetric = self.stated.structure == "symmetric"
        return replace(
            prior,
            line_penalty=line_penalty,
            has_shunts=prior.has_shunts and symmetric,
            has_signs=self.stated.signs,
        )

    def records(self, found: Mapping[Pair, complex], modelled: Mapping[Pair, complex]) -> list[Record]:
        """Those that give values. The impedances `found` are the data's, and `modelled` the utility's."""
        overruled = self.absent.keys() | self.stated_ohms.keys()
        usable = [ends for ends in modelled if self._records.as_prior and ends not in overruled]
        return [
            *self._values(found),
            *(_value(None, ends, modelled[ends], self._records.tolerance) for ends in usable),
            *self._ratios(found),
            *self._cables(found, {*usable, *self.stated_ohms}),
        ]

    def name_of(self, line: Pair) -> str:
        return line_name([self.buses[bus] for bus in line])

    def _ends(self, pair: schema.Pair) -> Pair:
        a, b = sorted(self._index[name] for name in pair)
        return a, b

    def _values(self, found: Mapping[Pair, complex]) -> Iterator[Record]:
        for line in self.stated.lines:
            if (ohms := line.ohms) is not None and (ends := self._ends(line.pair)) in found:
                name = f"prior.line {line_name(line.pair)}"
                yield _value(name, ends, ohms, line.tolerance, laplace=line.distribution == "laplace")

    def _ratios(self, found: Mapping[Pair, complex]) -> Iterator[Record]:
        for ratio in self.stated.ratios:
            line, other = self._ends(ratio.line), self._ends(ratio.other)
            if line in found and other in found:
                block = np.eye(2) / (ratio.tolerance * ratio.times * abs(found[other]))
                yield Record(
                    name=f"prior.ratio {line_name(ratio.line)} to {line_name(ratio.other)}",
                    claim=f"a ratio of {ratio.times:g}",
                    lines=(line, other),
                    blocks=(block, -ratio.times * block),
                    obeying=(ratio.times * found[other], found[other]),
                    laplace=ratio.distribution == "laplace",
                )

    def _cables(self, found: Mapping[Pair, complex], valued: set[Pair]) -> Iterator[Record]:
        spoken_for = valued | {self._ends(pair) for cable in self.stated.cables for pair in cable.lines or ()}
        rest = [ends for ends in found if ends not in spoken_for and ends[1] < len(self.buses)]
        for cable in self.stated.cables:
            ratio = cable.r_over_x
            for ends in rest if cable.lines is None else dict.fromkeys(map(self._ends, cable.lines)):
                if ends in found:
                    ohms = abs(found[ends]) * complex(ratio, 1) / abs(complex(ratio, 1))
                    yield Record(
                        name=f"prior.cable {self.name_of(ends)}",
                        claim=f"an R/X of {ratio:g}",
                        lines=(ends,),
                        blocks=(np.array([[1, -ratio]]) / (cable.tolerance * ohms.real),),
                        obeying=(ohms,),
                        laplace=cable.distribution == "laplace",
                    )


def tolerated(ohms: complex, tolerance: float) -> Floats:
    """[2] The sigmas of R and X on record."""
    return np.asarray(tolerance * np.maximum(np.abs([ohms.real, ohms.imag]), _LEAST_PART * abs(ohms)))


def _value(name: str | None, line: Pair, ohms: complex, tolerance: float, *, laplace: bool = False) -> Record:
    return Record(
        name, ohms_text(ohms), (line,), (np.diag(1 / tolerated(ohms, tolerance)),), (ohms,), laplace
    )


def ohms_text(ohms: complex) -> str:
    return f"{ohms.real:.4g} {'−' if ohms.imag < 0 else '+'} j{abs(ohms.imag):.4g} Ω"
