"""Reports the facts stated in the configuration that the data contradict."""

from collections.abc import Iterator

from streamid.errors import line_name
from streamid.estimate import Note
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.unmetered_load import buses_near_unmetered_load
from streamid.estimation.fit.facts import ohms_text


def findings(evidence: Evidence, *, is_in_doubt: bool) -> Iterator[Note]:
    """Yield a note for each stated connection or value that the data contradict.

    `is_in_doubt` says whether the circuit's connections are too uncertain to be held against a record.
    """
    yield from _of_connections(evidence, is_in_doubt=is_in_doubt)
    for claim in (claim for claim in evidence.fit.vetted.rejected if claim.name):
        measured = " and ".join(ohms_text(side.found) for side in claim.sides)
        message = f"{claim.name} has {claim.text}, but the data give {measured}. It is not used."
        yield Note(code="record_contradicted", subject=claim.name or "", message=message)


def _of_connections(evidence: Evidence, *, is_in_doubt: bool) -> Iterator[Note]:
    prior, proposal = evidence.config.prior, evidence.proposal
    if not (prior.present or prior.absent or prior.no_other_lines):
        return
    is_certain = not (is_in_doubt or buses_near_unmetered_load(evidence) or proposal.provenance.has_sections)
    code = "record_contradicted" if is_certain else "record_unconfirmed"
    finder = "the data show" if is_certain else "this estimate, whose topology is not certain, has"
    named = {frozenset(pair): f"{key} {line_name(pair)}" for key, pair in prior.present[::-1]}
    for buses, name in named.items():
        if not proposal.way_between(*buses):
            yield Note(code=code, subject=name, message=f"{name} is on record, but {finder} no such line.")
    ruled_out = [
        f"prior.absent {line_name(ends.pair)}" for ends in prior.absent if proposal.way_between(*ends.pair)
    ]
    if prior.no_other_lines:
        absent = {frozenset(ends.pair) for ends in prior.absent}
        uses_records = evidence.config.records.as_prior
        for (a, b), part in sorted(evidence.model.between.items()):
            pair, section = (proposal.buses[a].name, proposal.buses[b].name), proposal.parts[part].section
            is_listed = frozenset(pair) in named.keys() | absent or (
                uses_records and section and section.element.closed
            )
            ruled_out += [f"prior.no_other_lines {line_name(pair)}"] * (not is_listed and all(pair))
    for name in ruled_out:
        yield Note(code=code, subject=name, message=f"{name} is ruled out, but {finder} that line.")
