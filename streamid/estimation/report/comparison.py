"""Compares a fitted circuit with the utility's model, in as much detail as the meters allow."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamid.errors import line_name
from streamid.estimate import Difference, Line, Ohms, Reason, Suspect
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.sections import FittedSection
from streamid.estimation.propose.recorded import Recorded, pair_of
from streamid.estimation.report.differences import LOCAL_DOUBTS, SIGMAS, Comparison, Place

_MAX_RELATIVE_SIGMA = 0.1
"""A part is known separately from the rest of its section if its standard deviation is below this share of
its impedance."""


class Compared(NamedTuple):
    differences: tuple[Difference, ...] | None
    """None if there are no records, or if it is too early to say."""
    parts: frozenset[int] = frozenset()
    """The parts of the fitted circuit that the differences concern."""


def compared_with_records(evidence: Evidence, lines: Sequence[Line], reasons: Collection[Reason]) -> Compared:
    records, has_sections = evidence.proposal.records, evidence.proposal.provenance.has_sections
    if (
        not records
        or evidence.config.records.is_drawn
        or any(reason.code == Code.TOO_FEW_SAMPLES for reason in reasons)
    ):
        return Compared(None)
    names = [bus.name for bus in records.circuit.buses]
    if not has_sections:
        names[: len(evidence.config.buses)] = evidence.config.bus_names
    # The error bars are less exact where some load has no meter, and smart meters then make many sections.
    sigmas = SIGMAS + (1 + evidence.config.lacks_angles if evidence.fit.anchor.has_loads else 0)
    tolerance = evidence.fit.vetted.tolerance.length
    comparison = Comparison(names, records.lines, evidence.config, tolerance, sigmas, has_sections)
    wrong = [place for place in _places(evidence) if comparison.kind(place)]
    if has_sections:
        wrong += _wrong_sections(evidence, comparison, {part for place in wrong for part in place.parts})
        wrong = _joined(wrong, evidence, comparison)
    laterals = *_rephased(evidence, names), *records.unmetered_laterals, *records.customers
    is_sound = all(reason.code in LOCAL_DOUBTS for reason in reasons)
    listed = (
        *(replace(lateral, confirmed=lateral.confirmed and not reasons) for lateral in laterals),
        *(_ratio_difference(evidence, part, names, confirmed=is_sound) for part in evidence.wrong_ratios),
        *comparison.listed(wrong, lines, reasons),
    )
    return Compared(listed, frozenset([*evidence.wrong_ratios, *(k for place in wrong for k in place.parts)]))


def _rephased(evidence: Evidence, names: Sequence[str]) -> Iterator[Difference]:
    """Yield the laterals on another phase. Only a synchronised angle shows that a label is right."""
    records, metering = evidence.proposal.records, evidence.proposal.metering
    assert records
    for element, recorded, meter in records.rephased:
        line = records.circuit.branches[element]
        first, second = (names[bus] for bus in line.ends)
        message = (
            f"The lateral {line_name((first, second))} is on phase {recorded} on record, but meter "
            f"{evidence.config.bus_names[meter]} shows it on phase {line.phases}."
        )
        yield Difference(
            kind="phases_differ",
            from_bus=first,
            to_bus=second,
            confirmed=not metering.own_clocks[meter],
            phases=line.phases,
            message=message,
        )


def _ratio_difference(evidence: Evidence, part: int, names: Sequence[str], *, confirmed: bool) -> Difference:
    section, (factor, sigma) = evidence.proposal.parts[part].section, evidence.wrong_ratios[part]
    assert section
    recorded, measured = section.element, FittedSection.of_part(evidence.unaided, part).impedance()
    (first, second), ratio = (names[bus] for bus in recorded.ends), float(np.abs(recorded.ratios).mean())
    message = (
        f"Transformer {line_name((first, second))} has a ratio of {ratio:.4g} on record, but the data give "
        f"{factor * ratio:.4g}: its voltage is {100 * abs(factor - 1):.1f} % "
        f"{'higher' if factor > 1 else 'lower'}."
    )
    check = "It is on another tap, or has another rated voltage. A wrong meter behind it would do the same."
    return Difference(
        kind="ratio_differs",
        from_bus=first,
        to_bus=second,
        confirmed=confirmed,
        recorded=Ohms(r_ohm=recorded.ohms.real, x_ohm=recorded.ohms.imag, ratio=ratio),
        measured=replace(measured, ratio=factor * ratio, ratio_sigma=factor * ratio * sigma),
        message=message,
        suspects=(Suspect(names=tuple(recorded.name.split()), message=check, probability=1.0),),
    )


def _places(evidence: Evidence) -> Iterator[Place]:
    """Yield a place for each fitted branch, and then for each line on record that has not been fitted."""
    unaided = evidence.unaided
    proposal = evidence.proposal
    has_sections = evidence.proposal.provenance.has_sections
    assert proposal.records
    recorded = proposal.records.lines
    alone = {section.path.parts[0] for section in evidence.sections if len(section.path.parts) == 1}
    for k, line in unaided.circuit.branches.items():
        section = proposal.parts[k].section
        # A line that has changed its impedance is two parts, of which one is in service.
        if not line.closed and pair_of(line) in unaided.between and not has_sections:
            continue
        first, second = (section.element if section else line).ends
        measured = FittedSection.of_part(unaided, k).impedance() if line.closed else None
        is_uncertain = measured is not None and np.hypot(
            measured.r_sigma, measured.x_sigma
        ) > _MAX_RELATIVE_SIGMA * abs(measured.ohms)
        yield Place(
            ends=(first, second),
            record=Recorded.of(section) if section else recorded.get(pair_of(line)),
            measured=measured,
            kind=unaided.identified_branch(k).kind,
            phases=line.phases,
            parts=(k,),
            members=len(section.members) if section else 1,
            is_known_apart=not (has_sections and is_uncertain) or k in alone,
            is_sure=k not in proposal.records.unsure,
            section=FittedSection.of_part(unaided, k),
        )
    fitted = {pair_of(line) for line in unaided.circuit.branches.values()}
    yield from (Place(pair, record) for pair, record in recorded.items() if pair not in fitted)


def _wrong_sections(evidence: Evidence, comparison: Comparison, named: Collection[int]) -> Iterator[Place]:
    """Yield the sections between meters that are wrong by more than their `named` parts account for."""
    for path in (section.path for section in evidence.sections if len(section.path.parts) > 1):
        rest = tuple(k for k in path.parts if k not in named)
        whole, remainder = (
            FittedSection(evidence.unaided, path) for path in (path, path._replace(parts=rest))
        )
        if rest and all(
            comparison.differs(section.on_record, section.impedance()) for section in (whole, remainder)
        ):
            yield _place_of(whole, comparison)._replace(parts=rest)


def _joined(wrong: list[Place], evidence: Evidence, comparison: Comparison) -> list[Place]:
    """Return the places, with any that one error of scale in a section between meters explains made one.

    A junction would otherwise cut one wrong section in two, or make a branch seem wrong too.
    """
    sections = (FittedSection(evidence.unaided, section.path) for section in evidence.sections)
    for whole in sorted(sections, key=lambda section: -abs(section.ohms - section.on_record)):
        if not (whole.on_record and comparison.differs(whole.on_record, whole.impedance())):
            continue
        explained = [place for place in wrong if _is_explained(place, whole, comparison)]
        if len(explained) > 1:
            wrong = [place for place in wrong if place not in explained] + [_place_of(whole, comparison)]
    return wrong


def _is_explained(place: Place, whole: FittedSection, comparison: Comparison) -> bool:
    """Return whether the lines of a place would be right if all of `whole` were scaled to its measurement."""
    if not (place.section and place.kind == "line" and comparison.kind(place) == "impedance_differs"):
        return False
    path = place.section.path
    if not (shared := [part for part in path.parts if part in whole.path.parts]):
        return False
    change = (whole.ohms / whole.on_record - 1) * FittedSection(
        whole.fitted, path._replace(parts=shared)
    ).on_record
    return not comparison.differs(place.section.on_record + change, place.section.impedance())


def _place_of(section: FittedSection, comparison: Comparison) -> Place:
    """Return the place of a whole section between meters."""
    (first, second), parts = map(comparison.names.index, section.names), section.fitted.proposal.parts
    return Place(
        (first, second),
        Recorded({second: section.on_record}),
        section.impedance(),
        parts=tuple(section.path.parts),
        members=sum(len(merged.members) for k in section.path.parts if (merged := parts[k].section)),
        section=section,
    )
