"""What the engineer knows, in ohms and names, as priors on admittances.

Records of which lines there are change each line's penalty. Records of values become `Terms`, linear in the
admittances y = g + jb:

    a known impedance z₀     −z₀² (y − 1/z₀) is z − z₀, to first order
    z = ρ z′                 y′ − ρ y = 0
    R = ρ X                  g + ρ b = 0

The last two have no scale of their own, and take it from what the data alone give.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.config import schema
from streamid.config.baseline import seen_from
from streamid.errors import line_name
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.prior import Prior
from streamid.estimation.nodal.terms import Terms
from streamid.estimation.search.moves import CERTAIN, Pair
from streamid.estimation.solver.algebra import pairs, product_blocks

_LEAST_PART = 0.05
"""The tolerance of an R or X is of that share of the impedance at least, since one may be zero."""


@dataclass(frozen=True)
class Record:
    """Σ over `lines` of block · (g, b) = offset, within one standard deviation of 1."""

    name: str | None
    """None for a line of the utility's model, whose faults have a list of their own."""
    claim: str
    lines: tuple[Pair, ...]
    blocks: tuple[Floats, ...]
    """[rows, 2] for each line."""
    offset: Floats
    laplace: bool

    def terms(self, network: Network) -> Terms:
        matrix = np.zeros((len(self.offset), len(network), 2))
        for line, block in zip(self.lines, self.blocks, strict=True):
            matrix[:, network.branch_between[line]] = block
        return Terms(matrix.reshape(len(matrix), -1), self.offset, np.full(len(matrix), self.laplace))


def terms_of(records: Sequence[Record], network: Network) -> Terms:
    return Terms.stack([record.terms(network) for record in records], network)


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
        records, valued = config.records, {self._ends(line.pair) for line in stated.lines if line.ohms}
        modelled = seen_from(records.baseline, self.buses) if records.baseline and records.as_prior else {}
        self._modelled = {
            ends: line.ohms
            for ends, line in modelled.items()
            if line.in_service and ends not in self.absent and ends not in valued
        }
        self._tolerance = records.tolerance
        self.present = {*self.named, *self._modelled}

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

    def records(self, found: Network) -> list[Record]:
        """Those that give values, for lines that were found."""
        admittance = {ends: complex(found.admittance[k]) for ends, k in found.branch_between.items()}
        return [*self._values(admittance), *self._ratios(admittance), *self._cables(admittance)]

    def name_of(self, line: Pair) -> str:
        return line_name([self.buses[bus] for bus in line])

    def _ends(self, pair: schema.Pair) -> Pair:
        a, b = sorted(self._index[name] for name in pair)
        return a, b

    def _values(self, found: dict[Pair, complex]) -> Iterator[Record]:
        for line in self.stated.lines:
            if (ohms := line.ohms) is not None and (ends := self._ends(line.pair)) in found:
                name = f"prior.line {line_name(line.pair)}"
                yield _value(name, ends, ohms, line.tolerance, line.distribution == "laplace")
        for ends, ohms in self._modelled.items():
            if ends in found:
                yield _value(None, ends, ohms, self._tolerance, laplace=False)

    def _ratios(self, found: dict[Pair, complex]) -> Iterator[Record]:
        for ratio in self.stated.ratios:
            line, other = self._ends(ratio.line), self._ends(ratio.other)
            if line in found and other in found:
                block = np.eye(2) / (ratio.tolerance * abs(found[other]))
                yield Record(
                    name=f"prior.ratio {line_name(ratio.line)} to {line_name(ratio.other)}",
                    claim=f"a ratio of {ratio.times:g}",
                    lines=(line, other),
                    blocks=(-ratio.times * block, block),
                    offset=np.zeros(2),
                    laplace=ratio.distribution == "laplace",
                )

    def _cables(self, found: dict[Pair, complex]) -> Iterator[Record]:
        spoken_for = {self._ends(line.pair) for line in self.stated.lines if line.ohms} | set(self._modelled)
        spoken_for |= {self._ends(pair) for cable in self.stated.cables for pair in cable.lines or ()}
        rest = [ends for ends in found if ends not in spoken_for and ends[1] < len(self.buses)]
        for cable in self.stated.cables:
            ratio = cable.r_over_x
            for ends in rest if cable.lines is None else dict.fromkeys(map(self._ends, cable.lines)):
                if ends in found:
                    sigma = cable.tolerance * abs(found[ends]) * ratio / np.hypot(1, ratio)
                    yield Record(
                        name=f"prior.cable {self.name_of(ends)}",
                        claim=f"an R/X of {ratio:g}",
                        lines=(ends,),
                        blocks=(np.array([[1, ratio]]) / sigma,),
                        offset=np.zeros(1),
                        laplace=cable.distribution == "laplace",
                    )


def _value(name: str | None, line: Pair, ohms: complex, tolerance: float, laplace: bool) -> Record:
    sigma = tolerance * np.maximum(np.abs([ohms.real, ohms.imag]), _LEAST_PART * abs(ohms))
    block = product_blocks(np.array(-(ohms**2))) / sigma[:, None]
    return Record(name, ohms_text(ohms), (line,), (block,), block @ pairs(np.array(1 / ohms)), laplace)


def ohms_text(ohms: complex) -> str:
    return f"{ohms.real:.4g} {'−' if ohms.imag < 0 else '+'} j{abs(ohms.imag):.4g} Ω"
