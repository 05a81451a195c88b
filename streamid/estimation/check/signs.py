"""Checks that no resistance or reactance is clearly negative."""

from collections.abc import Iterator

import numpy as np

from streamid.errors import line_name, listing
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.significance import are_negative
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.sections import FittedSection

_MIN_NEGATIVE_SHARE = 0.05
"""A share of a section's impedance. With load between the section's meters, a smaller negative part may be an
error of the model."""


def findings(evidence: Evidence) -> Iterator[Reason]:
    model, has_sections = evidence.model, evidence.proposal.provenance.has_sections
    sections = (
        evidence.sections
        if has_sections
        else [FittedSection.of_part(model, k) for k in _lines_to_test(evidence)]
    )
    negative = []
    for section in sections:
        impedance = section.impedance()
        margin = _MIN_NEGATIVE_SHARE * has_sections * max(abs(section.ohms), abs(section.on_record))
        ohms, sigma = (
            np.array([section.ohms + margin * (1 + 1j) / 2]),
            np.array([[impedance.r_sigma, impedance.x_sigma]]),
        )
        negative += [line_name(section.names)] * int(
            are_negative(ohms, sigma, evidence.config.prior.signs)[0]
        )
    if negative:
        noun = "section" if has_sections else "line" + "s" * (len(negative) > 1)
        advice = "where its meters stand" if has_sections else "current_direction"
        yield Code.NEGATIVE_IMPEDANCE.because(
            f"R or X is negative for {noun} {listing(negative)}. Check {advice}, and the sign of the angles."
        )


def _lines_to_test(evidence: Evidence) -> list[int]:
    """Return the branches in service, except those that are in a triangle and not on record.

    A triangle of lines may stand for a junction without a PMU, and may then have a negative side.
    """
    neighbours, circuit = evidence.model.circuit.neighbours, evidence.model.circuit

    def is_in_triangle(part: int) -> bool:
        first, second = ({step.far for step in neighbours[bus]} for bus in circuit.elements[part].ends)
        return bool(first & second) and not evidence.proposal.parts[part].section

    return [part for part in evidence.model.between.values() if not is_in_triangle(part)]
