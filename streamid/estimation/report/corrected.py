"""Shares the fitted values out among the elements on record that each fitted part stands for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.circuit import Pair
from streamid.circuit.elements import Line
from streamid.circuit.sections import Member, Section
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.propose.recorded import pair_of
from streamid.estimation.report.listing import matrix_sigma


class Corrected(NamedTuple):
    """An element with its fitted values."""

    element: Line
    sigma: Floats
    """[1 + phases², 2] The standard deviations of R and X, as `matrix_sigma` lays them out."""
    member: Member | None
    """The element on record that this corrects, or None if the element is only in the fitted circuit."""


def key_on_record(element: Line) -> tuple[Pair, str, bool, str]:
    """Return what identifies an element on record, whichever way it runs."""
    return pair_of(element), element.phases, element.closed, element.name


def corrected_elements(evidence: Evidence, part: int) -> Iterator[Corrected]:
    """Yield the elements of that fitted branch: those on record that it stands for, or else itself."""
    element, section = _with_ratio_on_record(evidence, part), evidence.proposal.parts[part].section
    sigma, tolerance = (
        matrix_sigma(evidence.model.root_of(part), element),
        evidence.fit.vetted.tolerance.length,
    )
    if not (section and _can_be_shared_out(section, element)):
        yield Corrected(element, sigma, None)
        return
    for member in section.members:
        # In an open section of several elements, only the elements that are open on record are open.
        closed = element.closed if len(section.members) == 1 else member.element.closed
        corrected = replace(
            section.corrected(member, element),
            ends=member.element.ends,
            name=member.element.name,
            closed=closed,
        )
        doubt = section.doubt_of_share(member, element.ohms, tolerance)
        yield Corrected(corrected, np.hypot(abs(member.slope) * sigma, doubt), member)


def _with_ratio_on_record(evidence: Evidence, part: int) -> Line:
    """Return the part's element.

    With few meters, a transformer's fixed ratio is reset to its record, unless the ratio is further off than
    the sensors' errors could explain.
    """
    element, section = evidence.model.identified_branch(part), evidence.proposal.parts[part].section
    if not (evidence.proposal.provenance.has_sections and section and element.kind == "transformer"):
        return element
    factor = evidence.wrong_ratios[part].factor if part in evidence.wrong_ratios else 1.0
    return replace(
        element, values=np.r_[element.modes, factor * section.element.values[len(element.modes) :]]
    )


def _can_be_shared_out(section: Section, element: Line) -> bool:
    """Return whether the fitted element can be shared out among the section's members.

    That is impossible if the data show a transformer where the records have only lines in series.
    """
    return len(section.members) == 1 or section.element.has_ratio or not element.has_ratio
