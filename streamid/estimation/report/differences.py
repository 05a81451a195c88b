"""Where the utility's model is wrong: its elements against those of a fit to the data alone."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamid.circuit.circuit import Pair
from streamid.circuit.elements import ONE_CONDUCTOR, Transformer, as_on_record
from streamid.circuit.sections import Section
from streamid.config.schema import Config
from streamid.errors import line_name
from streamid.estimate import Difference, DifferenceKind, Impedance, Line, Note, Ohms, Reason
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.facts import ohms_text
from streamid.estimation.propose.recorded import Recorded

SIGMAS = 4
"""Of R or of X. A right record is then listed about once in 10,000 times."""
_BY_TAPS = 0.3
"""A regulator's impedance moves with its taps, and its record is for one position."""
_GROSS = 0.5
"""The share by which an impedance is off, if it is that of another line or another base voltage."""
_LOCAL_DOUBTS = {Code.TOPOLOGY_UNCERTAIN, Code.IMPEDANCE_UNDETERMINED, Code.MODEL_INEXACT}


class Place(NamedTuple):
    """Two buses, with what the records and the data have between them."""

    ends: Pair
    """As the records number them, running away from the source."""
    record: Recorded | None
    measured: Impedance | None = None
    """From the data alone. None if nothing is in service there."""
    kind: str = "line"
    phases: str = ONE_CONDUCTOR
    parts: tuple[int, ...] = ()
    """Those of the fitted circuit that it stands for."""
    members: int = 1
    """How many elements on record it takes in."""
    is_known_apart: bool = True
    """False if its impedance is known only in a sum with others."""
    is_sure: bool = True
    """False if it is taken to have been switched, though it may have been another."""


@dataclass(frozen=True)
class Comparison:
    names: Sequence[str]
    """Of the buses on record."""
    recorded: Mapping[Pair, Recorded]
    config: Config
    tolerance: float
    """Of a length on record."""
    sigmas: float = SIGMAS
    has_sections: bool = False

    def differs(self, recorded: complex, measured: Impedance, least: float = 0.0) -> bool:
        """Return whether the two are clearly apart, and by more than that share."""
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
        is_off = self.differs(record.ohms[place.ends[1]], measured, _BY_TAPS * (place.kind == "regulator"))
        return "impedance_differs" if is_off and place.is_known_apart else None

    def listed(
        self, places: Iterable[Place], lines: Sequence[Line], reasons: Collection[Reason]
    ) -> tuple[Difference, ...]:
        """Return the differences at these places: wrong connections first, and then
        impedances, the worst first."""
        codes, listed = {reason.code for reason in reasons}, []
        doubtful = {
            bus for line in lines if codes and line.is_doubtful for bus in (line.from_bus, line.to_bus)
        }
        for place in sorted(places, key=lambda own: sorted(own.ends)):
            if not (kind := self.kind(place)):
                continue
            pair = min(place.ends), max(place.ends)
            is_clear = pair[1] >= len(self.config.buses) or doubtful.isdisjoint(
                self.names[bus] for bus in pair
            )
            confirmed = codes <= _LOCAL_DOUBTS and is_clear
            if self.has_sections:
                confirmed = not codes if kind == "impedance_differs" else place.is_sure
            elif kind == "line_not_in_service":
                confirmed = confirmed and not _may_be_faint(pair, self.recorded)
            shown = _narrowed(place, self.tolerance) if kind == "impedance_differs" else place
            listed.append(
                _difference(kind, shown, self.names, confirmed=confirmed, has_sections=self.has_sections)
            )
        return tuple(sorted(listed, key=lambda own: (own.kind == "impedance_differs", -(own.off_by or 0))))


def doubts_of_the_file(listed: Collection[Difference] | None, config: Config) -> Iterator[Note]:
    """Lengths that are all a little off are no sign of the wrong file."""
    gross = [own for own in listed or () if own.off_by is None or own.off_by > _GROSS]
    if len(gross) > max(len(config.buses) / 2, 3):
        message = (
            "Most lines differ from the records. Check that those are of this feeder, that they number "
            "the buses alike, and their base voltage."
        )
        yield Note(code="records_mismatched", subject="records.file", message=message)


def _may_be_faint(pair: Pair, recorded: Mapping[Pair, Recorded]) -> bool:
    """A side of the triangle that stands for an unmetered junction can be too weak for the data to show."""
    near, far = ({bus for other in recorded if end in other for bus in other} - set(pair) for end in pair)
    return pair in recorded and recorded[pair].is_equivalent and bool(near & far)


def _narrowed(place: Place, tolerance: float) -> Place:
    """Return the transformer in a section, if the cables beside it are too short to be at fault."""
    section, measured = place.record and place.record.section, place.measured
    if not (section and measured and section.is_a_row):
        return place
    section = section.starting_at(place.ends[0])
    if not ((member := section.main_member) and isinstance(member.element, Transformer)):
        return place
    ohms = member.element.ohms + member.slope * (measured.ohms - section.element.ohms)
    sigma = abs(member.slope) * np.array([measured.r_sigma, measured.x_sigma])
    r_sigma, x_sigma = np.hypot(sigma, section.doubt_of_share(member, measured.ohms, tolerance)).tolist()
    own = Impedance(r_ohm=ohms.real, x_ohm=ohms.imag, r_sigma=r_sigma, x_sigma=x_sigma)
    first, second = member.element.ends
    return Place((first, second), Recorded.of(Section.of(member.element)), own, parts=place.parts)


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
        message=f"{noun} {line_name(pair)}{through} {what}.",
    )
