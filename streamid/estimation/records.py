"""What the engineer knows, in ohms and names, as priors on admittances.

Records of which lines there are change each line's toll. Records of values become `Terms`, linear in the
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
from streamid.errors import line_name
from streamid.estimation.algebra import pairs, product_blocks
from streamid.estimation.moves import CERTAIN, Pair
from streamid.estimation.network import Network
from streamid.estimation.prior import Prior
from streamid.estimation.terms import Terms

_LEAST_PART = 0.05
"""The tolerance of an R or X is of that share of the impedance at least, since one may be zero."""


@dataclass(frozen=True)
class Record:
    """Σ over `lines` of block · (g, b) = offset, within one standard deviation of 1."""

    name: str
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


class Knowledge:
    """The table [prior], by the indices of the buses."""

    def __init__(self, stated: schema.Prior, buses: Sequence[str]) -> None:
        self.stated, self.buses = stated, buses
        self._index = {name: k for k, name in enumerate(buses)}
        self.present = {self._ends(pair): f"{key} {line_name(pair)}" for key, pair in stated.present[::-1]}
        """The name of a record of each line."""
        self.absent = {
            self._ends(ends.pair): f"prior.absent {line_name(ends.pair)}" for ends in stated.absent
        }

    @property
    def allowed(self) -> Flags:
        """[buses, buses] The pairs that no record rules out."""
        allowed = np.full((len(self.buses), len(self.buses)), not self.stated.no_other_lines)
        for a, b in [*self.present, *self.absent]:
            allowed[a, b] = allowed[b, a] = (a, b) in self.present
        return allowed

    def informed(self, prior: Prior) -> Prior:
        """A line on record is free, and one that is ruled out is dear. Clear data overrule either."""
        toll = np.where(self.allowed, prior.penalty, prior.penalty + CERTAIN)
        for a, b in self.present:
            toll[a, b] = toll[b, a] = 0
        symmetric = self.stated.structure == "symmetric"
        return replace(
            prior, toll=toll, has_shunts=prior.has_shunts and symmetric, has_signs=self.stated.signs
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
                sigma = line.tolerance * np.maximum([ohms.real, ohms.imag], _LEAST_PART * abs(ohms))
                block = product_blocks(np.array(-(ohms**2))) / sigma[:, None]
                yield Record(
                    name=f"prior.line {line_name(line.pair)}",
                    claim=ohms_text(ohms),
                    lines=(ends,),
                    blocks=(block,),
                    offset=block @ pairs(np.array(1 / ohms)),
                    laplace=line.distribution == "laplace",
                )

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
        spoken_for = {self._ends(line.pair) for line in self.stated.lines if line.ohms}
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


def ohms_text(ohms: complex) -> str:
    return f"{ohms.real:.4g} {'−' if ohms.imag < 0 else '+'} j{abs(ohms.imag):.4g} Ω"
