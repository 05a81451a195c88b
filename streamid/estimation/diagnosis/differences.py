"""Where the utility's model is wrong: its elements against those of a fit to the data alone."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamid.circuit.elements import ONE_CONDUCTOR, Transformer, as_on_record
from streamid.circuit.sections import Section
from streamid.config.schema import Config
from streamid.errors import line_name
from streamid.estimate import Difference, DifferenceKind, Impedance, Line, Note, Ohms, Reason
from streamid.estimation.diagnosis.reasons import Code
from streamid.estimation.priors.facts import ohms_text
from streamid.estimation.priors.recorded import Cluster, Placed, Recorded
from streamid.estimation.search.moves import Pair

_SIGMAS = 4
"""Of R or of X. A right record is then listed about once in 10,000 times."""
_BY_TAPS = 0.3
"""A regulator's impedance moves with its taps, and its record is for one position."""
_LOCAL_DOUBTS = {Code.TOPOLOGY_UNCERTAIN, Code.IMPEDANCE_UNDETERMINED, Code.MODEL_INEXACT}


class Found(NamedTuple):
    """What the data alone have between two buses."""

    impedance: Impedance
    kind: str = "line"
    phases: str = ONE_CONDUCTOR


def differences(
    found: Mapping[Pair, Found],
    records: Placed,
    whole: Collection[Cluster],
    lines: Sequence[Line],
    reasons: Collection[Reason],
    config: Config,
) -> tuple[Difference, ...] | None:
    """Wrong topology first, and then impedances by how far they are off. None if it is too early to say.

    `found` runs away from the source, and has the junctions of the clusters that are `whole`.
    """
    if Code.TOO_FEW_SAMPLES in (codes := {reason.code for reason in reasons}):
        return None
    recorded, names = (
        records.lines(whole),
        [*config.bus_names, *(bus.name for bus in records.circuit.buses[records.meters :])],
    )
    doubtful = {bus for line in lines if codes and line.is_doubtful for bus in (line.from_bus, line.to_bus)}
    outward = {pair: pair for pair in recorded} | {(min(ends), max(ends)): ends for ends in found}
    listed = []
    for pair, ends in sorted(outward.items()):
        record, own = recorded.get(pair), found.get(ends)
        if kind := _kind(record, ends, own, config.records.least_difference):
            confirmed = codes <= _LOCAL_DOUBTS and (
                pair[1] >= records.meters or doubtful.isdisjoint(names[bus] for bus in ends)
            )
            confirmed = confirmed and not (kind == "line_not_in_service" and _may_be_faint(pair, recorded))
            if record and own and kind != "phases_differ":
                ends, record, measured = _narrowed(ends, record, own.impedance, config.records.tolerance)
                own = own._replace(impedance=measured)
            listed.append(_difference(kind, ends, names, record, own, confirmed))
    return tuple(sorted(listed, key=lambda own: (own.kind == "impedance_differs", -(own.off_by or 0))))


def doubts_of_the_file(listed: Collection[Difference] | None, config: Config) -> Iterator[Note]:
    if listed and len(listed) > max(len(config.buses) / 2, 3):
        message = (
            "Most lines differ from the records. Check that those are of this feeder, that they number "
            "the buses alike, and their base voltage."
        )
        yield Note(code="records_mismatched", subject="records.file", message=message)


def _kind(record: Recorded | None, ends: Pair, found: Found | None, least: float) -> DifferenceKind | None:
    if not (record and record.in_service):
        return "line_missing" if found else None
    if not found:
        return "line_not_in_service"
    if record.section and record.section.element.phases != found.phases:
        return "phases_differ"
    measured = found.impedance
    if found.kind == "regulator":
        least = max(least, _BY_TAPS)
    error = record.ohms[ends[1]] - measured.ohms
    is_clear = abs(error.real) > _SIGMAS * measured.r_sigma or abs(error.imag) > _SIGMAS * measured.x_sigma
    return "impedance_differs" if is_clear and abs(error) > least * abs(measured.ohms) else None


def _may_be_faint(pair: Pair, recorded: Mapping[Pair, Recorded]) -> bool:
    """A side of the triangle that stands for an unmetered junction can be too weak for the data to show."""
    near, far = ({bus for other in recorded if end in other for bus in other} - set(pair) for end in pair)
    return recorded[pair].is_equivalent and bool(near & far)


def _narrowed(
    ends: Pair, record: Recorded, measured: Impedance, tolerance: float
) -> tuple[Pair, Recorded, Impedance]:
    """To the transformer in a section, if the cables beside it are too short to be at fault."""
    section = record.section.starting_at(ends[0]) if record.section and record.section.is_a_row else None
    if not (section and (member := section.main_member) and isinstance(member.element, Transformer)):
        return ends, record, measured
    ohms = member.element.ohms + member.slope * (measured.ohms - section.element.ohms)
    sigma = abs(member.slope) * np.array([measured.r_sigma, measured.x_sigma])
    r_sigma, x_sigma = np.hypot(sigma, section.doubt_of_share(member, measured.ohms, tolerance)).tolist()
    own = Impedance(r_ohm=ohms.real, x_ohm=ohms.imag, r_sigma=r_sigma, x_sigma=x_sigma)
    return (member.element.ends[0], member.element.ends[1]), Recorded.of(Section.of(member.element)), own


def _difference(
    kind: DifferenceKind,
    ends: Pair,
    names: Sequence[str],
    record: Recorded | None,
    found: Found | None,
    confirmed: bool,
) -> Difference:
    measured = found.impedance if found else None
    off_by, pair, ohms = (
        None,
        (names[ends[0]], names[ends[1]]),
        as_on_record(record.ohms[ends[1]] if record else 0j),
    )
    if not measured:
        what = "is in service on record, but the data show no such line"
    elif not record:
        what = f"is missing from the records. The data give {ohms_text(measured.ohms)}"
    elif not record.in_service:
        what = f"is out of service on record, but the data show it closed, with {ohms_text(measured.ohms)}"
    elif found and record.section and kind == "phases_differ":
        on_record, phases = record.section.element.phases, found.phases
        what = f"is on phase{'s' * (len(on_record) > 1)} {on_record} on record, but the data show {phases}"
    else:
        off_by = abs(ohms / measured.ohms - 1)
        what = (
            f"has {ohms_text(ohms)} on record, but the data give {ohms_text(measured.ohms)}: "
            f"the record is off by {100 * off_by:.3g} %"
        )
    through = ", through buses without a PMU," if record and record.is_equivalent else ""
    noun = record.section.element.kind.capitalize() if record and record.section and not through else "Line"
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
