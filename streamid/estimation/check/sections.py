"""Names the meters that no section leads to, so that no part of the feeder goes missing in silence."""

from collections.abc import Iterator

from streamid.estimate import Note
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.fit.sections import sections_left_out


def findings(evidence: Evidence) -> Iterator[Note]:
    if evidence.proposal.provenance.has_sections:
        yield from sections_left_out(evidence.proposal, evidence.proposal.site_names(evidence.config))
