"""Checks that no resistance or reactance is clearly negative."""

from collections.abc import Iterator

import numpy as np

from streamid.errors import line_name, listing
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.significance import are_negative
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.sections import FittedSection

_LEAST_SHARE = 0.05
"""Of a section's impedance. With load between its meters, a smaller negative part may be an
error of the model."""


def findings(evidence: Evidence) -> Iterator[Reason]:
    model, has_sections = evidence.model, evidence.proposal.provenance.has_sections
    sections = (
        evidence.sections
        if has_sections
        else [FittedSection.of_part(model, k) for k in _plain_lines(evidence)]
    )
    below = []
    for section in sections:
        own = section.impedance()
        least = _LEAST_SHARE * has_sections * max(abs(section.ohms), abs(section.on_record))
        ohms, sigma = np.array([section.ohms + least * (1 + 1j) / 2]), np.array([[own.r_sigma, own.x_sigma]])
        below += [line_name(section.names)] * int(are_negative(ohms, sigma, evidence.config.prior.signs)[0])
    if below:
        noun = "section" if has_sections else "line" + "s" * (len(below) > 1)
        advice = "where its meters stand" if has_sections else "current_direction"
        yield Code.NEGATIVE_IMPEDANCE.because(
            f"R or X is negative for {noun} {listing(below)}. Check {advice}, and the sign of the angles."
        )


def _plain_lines(evidence: Evidence) -> list[int]:
    """A triangle of lines may stand for a junction without a PMU, and may then have a negative side."""
    beside, circuit = evidence.model.circuit.neighbours, evidence.model.circuit

    def is_in_triangle(part: int) -> bool:
        first, second = ({step.far for step in beside[bus]} for bus in circuit.elements[part].ends)
        return bool(first & second) and not evidence.proposal.parts[part].section

    return [part for part in evidence.model.between.values() if not is_in_triangle(part)]
