"""Turns the facts about values in the configuration's table [prior] into terms on the parameters of a fit.

The facts are linear in the positive-sequence impedances: z = z₀, or z = ρ z′, or R = ρ X. The last two kinds
give no size in ohms, so their tolerances are scaled by the impedance that the data alone give. A line that
passes through buses without a meter is the sum of the elements on its path.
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

_MIN_COMPONENT_SHARE = 0.05
"""The tolerance of an R or an X applies to at least this share of |Z|, since R or X may be zero."""


class Side(NamedTuple):
    """One of the lines that a claim is about.

    The claim says that the sum over its lines of `block` times (R, X) is what it would be if each line had
    its `ohms`.
    """

    buses: schema.Pair
    block: Floats
    """[rows, 2] The coefficients of the line's R and X in each row of the claim."""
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
    """The fact's configuration key and its line, for messages.

    It is None for a line of the utility's model, since wrong lines of that model are listed separately.
    """
    text: str = ""
    """What the claim says, in words."""
    gives_value: bool = False
    """Whether the claim states an impedance in ohms, and so overrules the utility's model."""


class _Line(NamedTuple):
    """The elements between two buses that a fact names."""

    buses: schema.Pair
    parts: tuple[int, ...]
    slopes: csr_array
    """[2, parameters] The slopes of the line's R and X."""
    constant: Floats
    """[2] The line's R and X where all parameters are zero."""
    found: complex
    """The impedance that the data alone give."""


def stated_claims(parameters: Parameters, unaided: Floats, config: schema.Config) -> list[Claim]:
    """Return the claims of the configured facts whose lines are in the circuit.

    `unaided` are the parameters that the data alone give.
    """
    prior = config.prior
    return (
        list(_ClaimWriter(parameters, unaided).of(prior, config.records.as_prior))
        if prior.present or prior.cables
        else []
    )


def sigmas_of_record(ohms: complex | Complexes, tolerance: float) -> Floats:
    """Return the standard deviations [..., 2] of the R and the X of impedances on record."""
    values = np.asarray(ohms)
    return np.asarray(
        tolerance * np.maximum(np.abs(pairs(values)), _MIN_COMPONENT_SHARE * np.abs(values)[..., None])
    )


def ohms_text(ohms: complex) -> str:
    """Return an impedance as text, such as "0.1 + j0.2 Ω"."""
    return f"{ohms.real:.4g} {'−' if ohms.imag < 0 else '+'} j{abs(ohms.imag):.4g} Ω"


class _ClaimWriter:
    """Writes the configured facts as claims on the parameters of one fit."""

    def __init__(self, parameters: Parameters, unaided: Floats) -> None:
        self._parameters, self._unaided, self._proposal = parameters, unaided, parameters.proposal

    def of(self, prior: schema.Prior, trusts_model: bool) -> Iterator[Claim]:
        """Yield the claims on known impedances, on ratios between lines, and on the R/X of cables.

        A cable that names no lines applies to each line that no impedance and no other cable is stated for.
        With `trusts_model`, the impedances in the utility's model count as stated.
        """
        valued = {k for k, part in enumerate(self._proposal.parts) if part.record_sigma and trusts_model}
        for known in prior.lines:
            if (ohms := known.ohms) is not None and (line := self._line(known.pair)):
                valued |= {*line.parts}
                block = np.diag(1 / sigmas_of_record(ohms, known.tolerance))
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
                rest if cable.lines is None else {frozenset(ends): ends for ends in cable.lines}.values()
            ):
                if line := self._line(pair):
                    ohms = abs(line.found) * complex(cable.r_over_x, 1) / abs(complex(cable.r_over_x, 1))
                    block = np.array([[1, -cable.r_over_x]]) / (cable.tolerance * ohms.real)
                    name, text = f"prior.cable {line_name(pair)}", f"an R/X of {cable.r_over_x:g}"
                    yield _claim(name, text, cable.distribution, (line, block, ohms))

    def _line(self, pair: schema.Pair) -> _Line | None:
        """Return the line between two named buses, or None if the circuit has no such line."""
        if not (parts := self._proposal.way_between(*pair)):
            return None
        rows = 2 * self._proposal.circuit.offsets[list(parts), None] + np.arange(2)
        slopes = csr_array(np.tile(np.eye(2), len(parts))) @ self._parameters.basis[rows.ravel()]
        constant = pairs(np.sum([self._proposal.parts[k].mean[0] for k in parts]))
        return _Line(pair, parts, slopes, constant, complex(*(constant + slopes @ self._unaided)))


def _claim(name: str, text: str, distribution: str, *sides: tuple[_Line, Floats, complex]) -> Claim:
    """Return the claim that the sum of each block times its line's (R, X) is as it would be at those ohms."""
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
