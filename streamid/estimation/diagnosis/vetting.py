"""Holds the records against the data, so that a wrong one is named and does not spoil the other lines."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from streamid.arrays import to_host
from streamid.estimate import Note
from streamid.estimation.nodal.fit import fit
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.posterior import LINEAR_WALD, Point
from streamid.estimation.priors.facts import Facts, Record, ohms_text, terms_of

_FALSE_ALARM = 1e-4
"""For each record, if its tolerance is right."""


class Vetted(NamedTuple):
    trusted: list[Record]
    notes: list[Note]


def vet(facts: Facts, point: Point, *, certain: bool) -> Vetted:
    """Against a fit to the data alone. `certain` says whether its topology can be held against a record."""
    network, trusted = point.network, facts.records(point.network)
    rejected = [suspect for suspect in _suspects(trusted, point) if _is_contradicted(suspect, point)]
    notes = list(_of_topology(facts, network, certain))
    for name, record in ((record.name, record) for record in rejected if record.name):
        ohms = (
            ohms_text(complex(1 / network.admittance[network.branch_between[line]])) for line in record.lines
        )
        message = f"{name} has {record.claim}, but the data give {' and '.join(ohms)}. It is not used."
        notes.append(Note(code="record_contradicted", subject=name, message=message))
    return Vetted([record for record in trusted if not any(record is other for other in rejected)], notes)


def _suspects(records: list[Record], point: Point) -> Iterator[Record]:
    """Worst first, each against the data and the records that are left."""
    if not records:
        return
    terms = terms_of(records, point.network)
    residual = terms.residual(point.network)
    owner = np.repeat(np.arange(len(records)), [len(record.offset) for record in records])
    precision = np.linalg.inv(np.eye(len(terms)) + terms.matrix @ to_host(point.covariance) @ terms.matrix.T)
    left = {k: np.flatnonzero(owner == k) for k in range(len(records))}
    while left:
        pull = precision @ residual
        excess = {
            k: pull[rows] @ np.linalg.solve(precision[np.ix_(rows, rows)], pull[rows]) / _limit(records[k])
            for k, rows in left.items()
        }
        worst = max(excess, key=excess.__getitem__)
        if excess[worst] < 1:
            return
        yield records[worst]
        rows = left.pop(worst)
        precision -= precision[:, rows] @ np.linalg.solve(precision[np.ix_(rows, rows)], precision[rows])


def _is_contradicted(record: Record, point: Point) -> bool:
    network = point.network
    if all(point.wald[network.branch_between[line]] > LINEAR_WALD for line in record.lines):
        return True
    obliged = fit(point.posterior.with_terms(record.terms(network).as_gaussian()).at(network))
    return obliged.point.cost - point.cost > _limit(record)


def _limit(record: Record) -> float:
    return float(chdtri(len(record.offset), _FALSE_ALARM))


def _of_topology(facts: Facts, network: Network, certain: bool) -> Iterator[Note]:
    code = "record_contradicted" if certain else "record_unconfirmed"
    finder = "the data show" if certain else "this estimate, whose topology is not certain, has"
    for line, name in facts.named.items():
        if not network.joined[line]:
            yield Note(code=code, subject=name, message=f"{name} is on record, but {finder} no such line.")
    for a, b in np.argwhere(np.triu(network.joined & ~facts.allowed)).tolist():
        name = facts.absent.get((a, b), f"prior.no_other_lines {facts.name_of((a, b))}")
        yield Note(code=code, subject=name, message=f"{name} is ruled out, but {finder} that line.")
