"""The single facts of the table [prior] that give values, as terms on the parameters of a fit.

They are linear in the positive-sequence impedances: z = z₀, or z = ρ z′, or R = ρ X. The last two have no
scale of their own, and take it from what the data alone give. A line that passes through buses without a
meter is the sum of the elements on its way.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Floats
from streamid.config import schema
from streamid.errors import line_name
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.solver.algebra import pairs
from streamid.estimation.solver.terms import Terms

_LEAST_PART = 0.05
"""The tolerance of an R or an X is that of this share of the impedance at least, since one of
them may be zero."""


class Side(NamedTuple):
    """One line of a claim. The claim says that the sum of `block` (R, X) over its lines is as
    at their `ohms`."""

    buses: schema.Pair
    block: Floats
    """[rows, 2]"""
    ohms: complex
    """An impedance that meets the claim exactly."""
    found: complex
    """The impedance that the data alone give."""


class Claim(NamedTuple):
    """What one record says of some parts, in rows that each have a standard deviation of 1."""

    terms: Terms
    parts: tuple[int, ...]
    sides: tuple[Side, ...]
    name: str | None = None
    """Its key and its line. None for a line of the utility's model, whose faults have a list of their own."""
    text: str = ""
    """What it says, in words."""
    gives_value: bool = False


class _Line(NamedTuple):
    """The elements between two buses that a fact names."""

    buses: schema.Pair
    parts: tuple[int, ...]
    slopes: csr_array
    """[2, parameters] Of its R and its X."""
    constant: Floats
    found: complex


def stated_claims(parameters: Parameters, unaided: Floats, config: schema.Config) -> list[Claim]:
    """Return the facts whose lines are in the circuit. `unaided` are the parameters that the
    data alone give."""
    prior = config.prior
    return (
        list(_Claims(parameters, unaided).of(prior, config.records.as_prior))
        if prior.present or prior.cables
        else []
    )


def tolerated(ohms: complex | Complexes, tolerance: float) -> Floats:
    """Return the standard deviations [..., 2] of the R and the X of impedances on record."""
    values = np.asarray(ohms)
    return np.asarray(tolerance * np.maximum(np.abs(pairs(values)), _LEAST_PART * np.abs(values)[..., None]))


def ohms_text(ohms: complex) -> str:
    return f"{ohms.real:.4g} {'−' if ohms.imag < 0 else '+'} j{abs(ohms.imag):.4g} Ω"


class _Claims:
    def __init__(self, parameters: Parameters, unaided: Floats) -> None:
        self._parameters, self._unaided, self._proposal = parameters, unaided, parameters.proposal

    def of(self, prior: schema.Prior, trusts_model: bool) -> Iterator[Claim]:
        valued = {k for k, part in enumerate(self._proposal.parts) if part.record_sigma and trusts_model}
        for known in prior.lines:
            if (ohms := known.ohms) is not None and (line := self._line(known.pair)):
                valued |= {*line.parts}
                block = np.diag(1 / tolerated(ohms, known.tolerance))
                name = f"prior.line {line_name(known.pair)}"
                yield _claim(name, ohms_text(ohms), known.distribution, (line, block, ohms))._replace(
                    gives_value=True
                )
        for ratio in prior.ratios:
            if (line := self._line(ratio.line)) and (other := self._line(ratio.other)):
                block = np.eye(2) / (ratio.tolerance * ratio.times * abs(other.found))
                name = f"prior.ratio {line_name(ratio.line)} to {line_name(ratio.other)}"
                sides = (line, block, ratio.times * other.found), (other, -ratio.times * block, other.found)
                yield _claim(name, f"a ratio of {ratio.times:g}", ratio.distribution, *sides)
        named = [self._line(pair) for cable in prior.cables for pair in cable.lines or ()]
        valued |= {part for line in named if line for part in line.parts}
        names, branches = [bus.name for bus in self._proposal.buses], self._proposal.circuit.branches
        unvalued = (sorted(line.ends) for k, line in branches.items() if k not in valued and line.warms)
        rest = [(names[a], names[b]) for a, b in unvalued if names[a] and names[b]]
        for cable in prior.cables:
            for pair in (
                rest if cable.lines is None else {frozenset(own): own for own in cable.lines}.values()
            ):
                if line := self._line(pair):
                    ohms = abs(line.found) * complex(cable.r_over_x, 1) / abs(complex(cable.r_over_x, 1))
                    block = np.array([[1, -cable.r_over_x]]) / (cable.tolerance * ohms.real)
                    name, text = f"prior.cable {line_name(pair)}", f"an R/X of {cable.r_over_x:g}"
                    yield _claim(name, text, cable.distribution, (line, block, ohms))

    def _line(self, pair: schema.Pair) -> _Line | None:
        if not (parts := self._proposal.way_between(*pair)):
            return None
        rows = 2 * self._proposal.circuit.offsets[list(parts), None] + np.arange(2)
        slopes = csr_array(np.tile(np.eye(2), len(parts))) @ self._parameters.basis[rows.ravel()]
        constant = pairs(np.sum([self._proposal.parts[k].mean[0] for k in parts]))
        return _Line(pair, parts, slopes, constant, complex(*(constant + slopes @ self._unaided)))


def _claim(name: str, text: str, distribution: str, *sides: tuple[_Line, Floats, complex]) -> Claim:
    """It says that the sum of each block times its line's R and X is as it would be at those ohms."""
    matrix = csr_array(sum(csr_array(block) @ line.slopes for line, block, _ in sides))
    offset = np.sum([block @ (pairs(np.array(ohms)) - line.constant) for line, block, ohms in sides], axis=0)
    terms = Terms(matrix, offset, np.full(len(offset), distribution == "laplace"))
    parts = tuple(part for line, _, _ in sides for part in line.parts)
    return Claim(
        terms,
        parts,
        tuple(Side(line.buses, block, ohms, line.found) for line, block, ohms in sides),
        name,
        text,
    )
