"""Records under [prior] that cannot all be true, whatever the data say."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamid.config.schema import Pair, Prior
from streamid.errors import Fault, line_name, listing

_SIGMAS = 5


def named_buses(prior: Prior) -> Iterator[tuple[str, str]]:
    """Each with the key of its record."""
    return ((key, bus) for key, pair in _pairs(prior) for bus in pair)


def contradictions(prior: Prior) -> Iterator[Fault]:
    for key, pair in dict.fromkeys(_pairs(prior)):
        if pair[0] == pair[1]:
            yield Fault(key, f"{line_name(pair)} joins a bus to itself")
    for line in prior.lines:
        if (line.r_ohm is None) != (line.x_ohm is None):
            yield Fault("prior.line", f"{line_name(line.pair)}: give both r_ohm and x_ohm, or neither")
        elif line.ohms == 0:
            yield Fault("prior.line", f"{line_name(line.pair)}: r_ohm and x_ohm cannot both be zero")
    for ratio in prior.ratios:
        if set(ratio.line) == set(ratio.other):
            yield Fault("prior.ratio", f"{line_name(ratio.line)} is compared with itself")
    if sum(cable.lines is None for cable in prior.cables) > 1:
        yield Fault("prior.cable", "two cables without `lines` contradict each other: each claims all lines")
    absent = {frozenset(ends.pair) for ends in prior.absent}
    for key, pair in dict.fromkeys(prior.present):
        if frozenset(pair) in absent:
            yield Fault("prior.absent", f"{line_name(pair)} contradicts {key}, which has that line")
    yield from _inconsistent(list(_statements(prior)))


def cut_off(prior: Prior, buses: Sequence[str]) -> Iterator[Fault]:
    """The buses that the records leave no way to reach."""
    index = {name: k for k, name in enumerate(buses)}
    if not (prior.absent or prior.no_other_lines) or any(bus not in index for _, bus in named_buses(prior)):
        return
    allowed = np.full((len(buses), len(buses)), not prior.no_other_lines)
    for key, (a, b) in _pairs(prior):
        allowed[index[a], index[b]] = allowed[index[b], index[a]] = key != "prior.absent"
    part = connected_components(allowed)[1]
    if apart := [repr(buses[k]) for k in np.flatnonzero(part != np.bincount(part).argmax()).tolist()]:
        key = "prior.no_other_lines" if prior.no_other_lines else "prior.absent"
        yield Fault(key, f"the records leave no line to bus {listing(apart)}")


def _pairs(prior: Prior) -> list[tuple[str, Pair]]:
    return [*prior.present, *(("prior.absent", ends.pair) for ends in prior.absent)]


class _Statement(NamedTuple):
    """That one quantity over another has a value. A quantity is a line's "r" or "x", or None for 1 Ω."""

    record: str
    over: tuple[frozenset[str], str]
    under: tuple[frozenset[str], str] | None
    value: float
    tolerance: float


def _statements(prior: Prior) -> Iterator[_Statement]:
    for line in prior.lines:
        for part, ohms in (("r", line.r_ohm), ("x", line.x_ohm)):
            if ohms:
                name = f"prior.line {line_name(line.pair)} with {part}_ohm = {ohms:g}"
                yield _Statement(name, (frozenset(line.pair), part), None, ohms, line.tolerance)
    for ratio in prior.ratios:
        name = f"prior.ratio {line_name(ratio.line)} at {ratio.times:g} times {line_name(ratio.other)}"
        for part in "rx":
            over, under = (frozenset(ratio.line), part), (frozenset(ratio.other), part)
            yield _Statement(name, over, under, ratio.times, ratio.tolerance)
    for cable in prior.cables:
        for pair in cable.lines or ():
            name = f"prior.cable {line_name(pair)} with r_over_x = {cable.r_over_x:g}"
            ends = frozenset(pair)
            yield _Statement(name, (ends, "r"), (ends, "x"), cable.r_over_x, cable.tolerance)


def _inconsistent(statements: list[_Statement]) -> Iterator[Fault]:
    """In logarithms they are linear, so least squares shows any chain of them that does not close."""
    quantities = dict.fromkeys(q for statement in statements for q in (statement.over, statement.under) if q)
    column = {quantity: k for k, quantity in enumerate(quantities)}
    design = np.zeros((len(statements), len(column)))
    for row, statement in zip(design, statements, strict=True):
        row[column[statement.over]] += 1 / statement.tolerance
        if statement.under:
            row[column[statement.under]] -= 1 / statement.tolerance
    target = np.array([math.log(statement.value) / statement.tolerance for statement in statements])
    while len(statements) > 1:
        unexplained = np.eye(len(statements)) - design @ np.linalg.pinv(design)
        sigmas = np.abs(unexplained @ target) / np.sqrt(np.abs(unexplained.diagonal()) + 1e-12)
        if sigmas[worst := int(sigmas.argmax())] < _SIGMAS:
            return
        share = np.abs(unexplained[worst]) * np.linalg.norm(design, axis=1)
        others = [statements[k].record for k in np.flatnonzero(share > 1e-3 * share.max()) if k != worst]
        yield Fault("prior", f"{statements[worst].record} contradicts {listing(list(dict.fromkeys(others)))}")
        statements = statements[:worst] + statements[worst + 1 :]
        design, target = np.delete(design, worst, axis=0), np.delete(target, worst)
