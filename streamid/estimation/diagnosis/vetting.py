"""Holds the records against the data, so that a wrong one is named and does not spoil the other lines."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from streamid.arrays import Flags
from streamid.circuit.elements import Switch
from streamid.estimate import Note
from streamid.estimation.fitting.equivalent import Model
from streamid.estimation.fitting.fit import CircuitFit
from streamid.estimation.priors.facts import Facts, Parameter, Record, ohms_text, terms_of
from streamid.estimation.search.moves import Pair
from streamid.estimation.solver.terms import Terms

_FALSE_ALARM = 1e-4
"""For each record, if its tolerance is right."""


class Vetted(NamedTuple):
    trusted: list[Record]
    notes: list[Note]
    fitted: CircuitFit
    """With the trusted records in its prior, to within a sigma."""


def vet(facts: Facts, unaided: Model) -> Vetted:
    """Of the records of values, against a fit to the data alone."""
    fitted, parts = unaided.fitted, unaided.fitted.proposal.parts
    found = {pair: fitted.circuit.branches[k].ohms for pair, k in unaided.between.items()}
    sections = {pair: section for pair, k in unaided.between.items() if (section := parts[k].section)}
    modelled = {
        pair: section.element.ohms
        for pair, section in sections.items()
        if section.element.closed and not isinstance(section.element, Switch)
    }

    def parameter(line: Pair, ohms: complex) -> Parameter:
        return Parameter(fitted.parameters_of(unaided.between[line]).start, ohms, np.eye(2))

    def terms(records: list[Record]) -> Terms:
        return terms_of(records, len(fitted.point.parameters), parameter)

    records = facts.records(found, modelled)
    rejected = [records[k] for k in _contradicted(records, terms(records), unaided)]
    notes = []
    for name, record in ((record.name, record) for record in rejected if record.name):
        measured = " and ".join(ohms_text(found[line]) for line in record.lines)
        message = f"{name} has {record.claim}, but the data give {measured}. It is not used."
        notes.append(Note(code="record_contradicted", subject=name, message=message))
    if not (trusted := [record for record in records if not any(record is other for other in rejected)]):
        return Vetted([], notes, fitted)
    informed = fitted.point.under(replace(fitted.point.posterior.prior, terms=terms(trusted)))
    return Vetted(trusted, notes, fitted.refitted(informed))


def _contradicted(records: list[Record], terms: Terms, unaided: Model) -> Iterator[int]:
    """Worst first, each against the data and the records that are left."""
    residual, spread = terms.residual(unaided.fitted.point.parameters), terms.matrix @ unaided.root
    owner = np.repeat(np.arange(len(records)), [record.rows for record in records])
    precision = np.linalg.inv(np.eye(len(terms)) + spread @ spread.T)
    left = {k: np.flatnonzero(owner == k) for k in range(len(records))}
    while left:
        pull = precision @ residual
        excess = {
            k: pull[rows]
            @ np.linalg.solve(precision[np.ix_(rows, rows)], pull[rows])
            / chdtri(len(rows), _FALSE_ALARM)
            for k, rows in left.items()
        }
        worst = max(excess, key=excess.__getitem__)
        if excess[worst] < 1:
            return
        yield worst
        rows = left.pop(worst)
        precision -= precision[:, rows] @ np.linalg.solve(precision[np.ix_(rows, rows)], precision[rows])


def notes_on_topology(facts: Facts, joined: Flags, *, certain: bool) -> Iterator[Note]:
    """`certain` says whether these connections [buses, buses] can be held against a record."""
    code = "record_contradicted" if certain else "record_unconfirmed"
    finder = "the data show" if certain else "this estimate, whose topology is not certain, has"
    for line, name in facts.named.items():
        if not joined[line]:
            yield Note(code=code, subject=name, message=f"{name} is on record, but {finder} no such line.")
    for a, b in np.argwhere(np.triu(joined & ~facts.allowed)).tolist():
        name = facts.absent.get((a, b), f"prior.no_other_lines {facts.name_of((a, b))}")
        yield Note(code=code, subject=name, message=f"{name} is ruled out, but {finder} that line.")
