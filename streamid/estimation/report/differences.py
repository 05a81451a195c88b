"""Finds where the utility's model is wrong, by comparing its elements with a fit to the data alone."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec import structs

from streamid.circuit.circuit import Pair
from streamid.circuit.elements import ONE_CONDUCTOR, Transformer, as_on_record
from streamid.circuit.sections import Section
from streamid.config.schema import Config
from streamid.errors import line_name
from streamid.estimate import Difference, DifferenceKind, Impedance, Line, Note, Ohms, Reason
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.facts import ohms_text
from streamid.estimation.fit.sections import FittedSection
from streamid.estimation.propose.recorded import Recorded
from streamid.estimation.report.suspects import suspects

SIGMAS = 4
"""The standard deviations by which R or X must differ. A right record is listed about once in 10,000
times."""
_REGULATOR_TOLERANCE = 0.3
"""A regulator's impedance may differ by this share, since it moves with the tap position, and its record is
for one position."""
_GROSS_ERROR_SHARE = 0.5
"""An impedance that is off by more than this share may belong to another line or another base voltage."""
LOCAL_DOUBTS = {Code.TOPOLOGY_UNCERTAIN, Code.IMPEDANCE_UNDETERMINED, Code.MODEL_INEXACT}


class Place(NamedTuple):
    """Two buses, with what the records and the data have between them."""

    ends: Pair
    """The two buses as the records number them, with the upstream bus first."""
    record: Recorded | None
    measured: Impedance | None = None
    """The impedance from the data alone, or None if nothing is in service between the buses."""
    kind: str = "line"
    phases: str = ONE_CONDUCTOR
    parts: tuple[int, ...] = ()
    """The parts of the fitted circuit that this place stands for."""
    members: int = 1
    """The number of elements on record that this place includes."""
    is_known_apart: bool = True
    """False if the impedance is known only as part of a sum with other elements."""
    is_sure: bool = True
    """False if the element is taken to have been switched, though another element may have been instead."""
    section: FittedSection | None = None
    """What `measured` is the impedance of."""


@dataclass(frozen=True)
class Comparison:
    """Decides whether and how the records differ from the data at each place."""

    names: Sequence[str]
    """The names of the buses on record."""
    recorded: Mapping[Pair, Recorded]
    config: Config
    tolerance: float
    """The relative tolerance of a line's length on record."""
    sigmas: float = SIGMAS
    has_sections: bool = False

    def differs(self, recorded: complex, measured: Impedance, least: float = 0.0) -> bool:
        """Return whether the impedances differ significantly, and by more than the share `least`.

        The configured `least_difference` applies instead if it is larger.
        """
        error, sigmas = recorded - measured.ohms, self.sigmas
        is_clear = abs(error.real) > sigmas * measured.r_sigma or abs(error.imag) > sigmas * measured.x_sigma
        return is_clear and abs(error) > max(least, self.config.records.least_difference) * abs(measured.ohms)

    def kind(self, place: Place) -> DifferenceKind | None:
        record, measured = place.record, place.measured
        if not (record and record.in_service):
            return "line_missing" if measured else None
        if not measured:
            return "line_not_in_service"
        if record.section and record.section.element.phases != place.phases:
            return "phases_differ"
        is_off = self.differs(
            record.ohms[place.ends[1]], measured, _REGULATOR_TOLERANCE * (place.kind == "regulator")
        )
        return "impedance_differs" if is_off and place.is_known_apart else None

    def listed(
        self, places: Iterable[Place], lines: Sequence[Line], reasons: Collection[Reason]
    ) -> tuple[Difference, ...]:
        """Return the differences at these places: wrong connections first, then impedances, worst first."""
        codes, listed = {reason.code for reason in reasons}, []
        doubtful = {
            bus for line in lines if codes and line.is_doubtful for bus in (line.from_bus, line.to_bus)
        }
        for place in sorted(places, key=lambda place: sorted(place.ends)):
            if not (kind := self.kind(place)):
                continue
            pair = min(place.ends), max(place.ends)
            is_clear = pair[1] >= len(self.config.buses) or doubtful.isdisjoint(
                self.names[bus] for bus in pair
            )
            confirmed = codes <= LOCAL_DOUBTS and is_clear
            if self.has_sections:
                confirmed = not codes if kind == "impedance_differs" else place.is_sure
            elif kind == "line_not_in_service":
                confirmed = confirmed and not _may_be_too_weak(pair, self.recorded)
            shown = _narrowed_to_transformer(place, self.tolerance) if kind == "impedance_differs" else place
            found = _difference(kind, shown, self.names, confirmed=confirmed, has_sections=self.has_sections)
            if kind == "impedance_differs" and shown.section and (baseline := self.config.records.baseline):
                found = structs.replace(found, suspects=suspects(shown.section, baseline))
            listed.append(found)
        return tuple(
            sorted(
                listed,
                key=lambda difference: (difference.kind == "impedance_differs", -(difference.off_by or 0)),
            )
        )


def wrong_file_notes(listed: Collection[Difference] | None, config: Config) -> Iterator[Note]:
    """Yield a note if so many lines differ grossly that the file of records may be the wrong one.

    Lengths that are all a little off are no sign of a wrong file.
    """
    gross = [
        difference
        for difference in listed or ()
        if (difference.off_by is None or difference.off_by > _GROSS_ERROR_SHARE)
        and difference.kind != "ratio_differs"
        and not difference.load
    ]
    if len(gross) > max(len(config.buses) / 2, 3):
        message = (
            "Most lines differ from the records. Check that those are of this feeder, that they number "
            "the buses alike, and their base voltage."
        )
        yield Note(code="records_mismatched", subject="records.file", message=message)


def _may_be_too_weak(pair: Pair, recorded: Mapping[Pair, Recorded]) -> bool:
    """Return whether `pair` is a side of a triangle that stands for an unmetered junction.

    Such a side can be too weak for the data to show.
    """
    near, far = ({bus for other in recorded if end in other for bus in other} - set(pair) for end in pair)
    return pair in recorded and recorded[pair].is_equivalent and bool(near & far)


def _narrowed_to_transformer(place: Place, tolerance: float) -> Place:
    """Narrow a section's place to its transformer, if the cables beside that are too short to be at fault."""
    section, measured = place.record and place.record.section, place.measured
    if not (section and measured and section.is_a_row):
        return place
    section = section.starting_at(place.ends[0])
    if not ((member := section.main_member) and isinstance(member.element, Transformer)):
        return place
    ohms = member.element.ohms + member.slope * (measured.ohms - section.element.ohms)
    sigma = abs(member.slope) * np.array([measured.r_sigma, measured.x_sigma])
    r_sigma, x_sigma = np.hypot(sigma, section.doubt_of_share(member, measured.ohms, tolerance)).tolist()
    impedance = Impedance(r_ohm=ohms.real, x_ohm=ohms.imag, r_sigma=r_sigma, x_sigma=x_sigma)
    first, second = member.element.ends
    return Place((first, second), Recorded.of(Section.of(member.element)), impedance, parts=place.parts)


def _difference(
    kind: DifferenceKind, place: Place, names: Sequence[str], *, confirmed: bool, has_sections: bool
) -> Difference:
    record, measured, off_by = place.record, place.measured, None
    pair = (names[place.ends[0]], names[place.ends[1]])
    ohms = as_on_record(record.ohms[place.ends[1]] if record else 0j)
    if not measured:
        what = (
            "is closed on record, but the data show it open"
            if place.parts
            else "is in service on record, but the data show no such line"
        )
    elif not record:
        what = f"is missing from the records. The data give {ohms_text(measured.ohms)}"
    elif not record.in_service and record.section and record.section.element.kind == "switch":
        what = "is open on record, but the data show it closed"
    elif not record.in_service:
        what = f"is out of service on record, but the data show it closed, with {ohms_text(measured.ohms)}"
    elif record.section and kind == "phases_differ":
        on_record = record.section.element.phases
        what = (
            f"is on phase{'s' * (len(on_record) > 1)} {on_record} on record, but the data show {place.phases}"
        )
    else:
        off_by = abs(ohms / measured.ohms - 1)
        what = (
            f"has {ohms_text(ohms)} on record, but the data give {ohms_text(measured.ohms)}: "
            f"the record is off by {100 * off_by:.3g} %"
        )
        what += f". The meters cannot tell which of its {place.members} elements is at fault" * (
            place.members > 1
        )
    noun, through = record.section.element.kind.capitalize() if record and record.section else "Line", ""
    if record and record.is_equivalent:
        noun, through = "Section", ", through buses without a PMU," * (not has_sections)
    return Difference(
        kind=kind,
        from_bus=pair[0],
        to_bus=pair[1],
        confirmed=confirmed,
        recorded=Ohms(r_ohm=ohms.real, x_ohm=ohms.imag) if record else None,
        measured=measured,
        off_by=off_by,
        phases=place.phases if kind == "phases_differ" else None,
        message=f"{noun} {line_name(pair)}{through} {what}.",
    )
