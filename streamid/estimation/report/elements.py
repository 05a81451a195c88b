"""The estimate's list of elements: the fitted elements, and the remaining elements on record."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
from msgspec import structs

from streamid.circuit.circuit import Circuit, Pair
from streamid.circuit.elements import Line, Switch, Transformer, as_on_record
from streamid.estimate import Element, Ohms
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.hubs import hidden_spurs
from streamid.estimation.fit.facts import sigmas_of_record
from streamid.estimation.fit.sections import FittedSection
from streamid.estimation.report.corrected import corrected_elements, key_on_record
from streamid.estimation.report.listing import as_listed, matrix_sigma
from streamid.estimation.report.standing import standing_of_member, standing_of_part, standing_of_section

_MAX_SPUR_SHARE = 0.25
"""If a hidden spur may exceed this share of a meter's path from the source, the lines that meet at the meter
are known only in their sums."""
_SWITCH_SIGMAS = 4
"""A section that is within so many standard deviations of zero impedance is a switch."""


def elements(evidence: Evidence, wrong: Collection[int], *, only_fitted: bool = False) -> tuple[Element, ...]:
    """Return the estimate's elements. `wrong` holds the parts that differ from the records."""
    listed = (
        [element for _, element in _fitted(evidence, wrong)] if only_fitted else _elements(evidence, wrong)
    )
    spans = baseline.spans if (baseline := evidence.config.records.baseline) else {}
    return tuple(
        structs.replace(element, length_m=span.length_m, conductor=span.conductor.name or None)
        if (span := spans.get(element.name or ""))
        else element
        for element in listed
    )


def _elements(evidence: Evidence, wrong: Collection[int]) -> tuple[Element, ...]:
    proposal, records = evidence.proposal, evidence.proposal.records
    if proposal.provenance.has_sections and not records:
        return tuple(_of_section(section) for section in evidence.sections)
    fitted = dict(_fitted(evidence, wrong))
    if not records:
        return tuple(fitted.values())
    on_record = _elements_on_record(
        records.circuit, evidence.fit.vetted.tolerance.length, proposal.metering.labels
    )
    if proposal.provenance.has_sections:
        return tuple((on_record | fitted).values())
    # What is on record between two meters, and was not found there, is open.
    opened = {
        pair for pair, line in records.lines.items() if line.section and pair not in evidence.model.between
    }
    rest = (
        structs.replace(element, in_service=False) if key[0] in opened else element
        for key, element in on_record.items()
        if key not in fitted
    )
    return (*fitted.values(), *rest)


def _fitted(evidence: Evidence, wrong: Collection[int]) -> Iterator[tuple[Hashable, Element]]:
    """Yield each element that is in a fitted part, under the key that it has on record."""
    model, proposal, spurs = evidence.model, evidence.proposal, hidden_spurs(evidence)
    buses = (proposal.records.circuit if proposal.records else model.circuit).buses
    labels = proposal.metering.labels
    has_sections = proposal.provenance.has_sections
    ways = [
        section.path.parts
        for section in evidence.sections
        if has_sections and (section.is_determined() or len(section.path.parts) == 1)
    ]
    order = [step.element for step in model.circuit.walk(proposal.sources[:1])]
    for part in dict.fromkeys(
        [*order, *(model.circuit.branches if has_sections else model.between.values())]
    ):
        standing = standing_of_part(evidence, part, [parts for parts in ways if part in parts])
        is_beside_spur = spurs[list(model.circuit.branches[part].ends)].max() > _MAX_SPUR_SHARE
        if standing == "measured" and not proposal.parts[part].section and is_beside_spur:
            standing = "partly_measured"
        swing = model.swing * model.identified_branch(part).warms
        for element, sigma, member in corrected_elements(evidence, part):
            of_element = standing_of_member(standing, member.share) if member else standing
            listed = as_listed(element, sigma, of_element, buses, labels, swing)
            recorded = as_on_record(member.element.ohms) if member else 0j
            listed = structs.replace(
                listed,
                differs=part in wrong,
                recorded=Ohms(r_ohm=recorded.real, x_ohm=recorded.imag)
                if member and not evidence.config.records.is_drawn
                else None,
            )
            yield key_on_record(member.element) if member else part, listed


@lru_cache(maxsize=2)
def _elements_on_record(
    circuit: Circuit, tolerance: float, labels: tuple[int, ...]
) -> dict[tuple[Pair, str, bool, str], Element]:
    """Return every element as it is on record."""

    def listed(element: Line) -> Element:
        sigma = sigmas_of_record(np.r_[element.ohms, element.matrix.ravel()], tolerance)
        return as_listed(element, sigma, "unmeasured", circuit.buses, labels, 0.0)

    return {key_on_record(element): listed(element) for element in circuit.branches.values()}


def _of_section(section: FittedSection) -> Element:
    """Return a section between two meters as one element, for a feeder without records."""
    circuit, path = section.fitted.circuit, section.path
    line = Line(ends=path.ends, phases=path.phases, values=section.modes)
    standing = standing_of_section(section)
    if devices := [device for k in path.parts if isinstance(device := circuit.elements[k], Transformer)]:
        places = [devices[0].phases.index(phase) for phase in path.phases]
        turns = np.prod([np.resize(device.turns, len(device.phases))[places] for device in devices], axis=0)
        template = next((device for device in devices if device.kind == "transformer"), devices[0])
        line = replace(template, ends=line.ends, phases=line.phases, values=np.r_[line.modes, turns])
    elif section.is_determined() and section.distance_from(0) < _SWITCH_SIGMAS:
        line, standing = Switch(ends=line.ends, phases=line.phases, values=line.values), "measured"
    return as_listed(
        line, matrix_sigma(section.root, line), standing, circuit.buses, (), section.fitted.swing
    )
