"""Where the utility's model is wrong: its lines against those of a fit to the data alone."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from streamid.config.baseline import Recorded, seen_from
from streamid.config.schema import Config
from streamid.errors import line_name
from streamid.estimate import Difference, DifferenceKind, Impedance, Line, Note, Ohms, Reason
from streamid.estimation.priors.facts import ohms_text

_SIGMAS = 4
"""Of R or of X. A right record is then listed about once in 10,000 times."""
_LOCAL_DOUBTS = {"topology_uncertain", "impedance_undetermined"}
_Ends = tuple[int, int]


def differences(
    found: Mapping[_Ends, Impedance], lines: Sequence[Line], reasons: Collection[Reason], config: Config
) -> tuple[Difference, ...] | None:
    """Wrong topology first, and then impedances by how far they are off. None if nothing is compared."""
    baseline, codes, names = config.records.baseline, {reason.code for reason in reasons}, config.bus_names
    if baseline is None or "too_few_samples" in codes:
        return None
    recorded = seen_from(baseline, names)
    doubtful = {bus for line in lines if line.is_doubtful for bus in (line.from_bus, line.to_bus)}
    outward = {(line.from_bus, line.to_bus) for line in lines}
    listed = []
    for ends in sorted(found.keys() | recorded.keys()):
        record, measured, (a, b) = recorded.get(ends), found.get(ends), (names[bus] for bus in ends)
        if kind := _kind(record, measured, config.records.least_difference):
            pair = (b, a) if (b, a) in outward else (a, b)
            confirmed = codes <= _LOCAL_DOUBTS and doubtful.isdisjoint(pair)
            confirmed = confirmed and not (kind == "line_not_in_service" and _may_be_faint(ends, recorded))
            listed.append(_difference(kind, pair, record, measured, confirmed))
    return tuple(sorted(listed, key=lambda own: (own.kind == "impedance_differs", -(own.off_by or 0))))


def doubts_of_the_file(listed: Collection[Difference] | None, config: Config) -> Iterator[Note]:
    if listed and len(listed) > max(len(config.buses) / 2, 3):
        message = (
            "Most lines differ from the records. Check that those are of this feeder, that they number "
            "the buses alike, and their base voltage."
        )
        yield Note(code="records_mismatched", subject="records.file", message=message)


def _kind(record: Recorded | None, measured: Impedance | None, least: float) -> DifferenceKind | None:
    if not (record and record.in_service):
        return "line_missing" if measured else None
    if not measured:
        return "line_not_in_service"
    error = record.ohms - measured.ohms
    is_clear = abs(error.real) > _SIGMAS * measured.r_sigma or abs(error.imag) > _SIGMAS * measured.x_sigma
    return "impedance_differs" if is_clear and abs(error) > least * abs(measured.ohms) else None


def _may_be_faint(ends: _Ends, recorded: Mapping[_Ends, Recorded]) -> bool:
    """A side of the triangle that stands for an unmetered junction can be too weak for the data to show."""
    near, far = ({bus for pair in recorded if end in pair for bus in pair} - set(ends) for end in ends)
    return recorded[ends].is_equivalent and bool(near & far)


def _difference(
    kind: DifferenceKind,
    pair: tuple[str, str],
    record: Recorded | None,
    measured: Impedance | None,
    confirmed: bool,
) -> Difference:
    off_by = None
    if not measured:
        what = "is in service on record, but the data show no such line"
    elif not record:
        what = f"is missing from the records. The data give {ohms_text(measured.ohms)}"
    elif not record.in_service:
        what = f"is out of service on record, but the data show it closed, with {ohms_text(measured.ohms)}"
    else:
        off_by = abs(record.ohms / measured.ohms - 1)
        what = (
            f"has {ohms_text(record.ohms)} on record, but the data give {ohms_text(measured.ohms)}: "
            f"the record is off by {100 * off_by:.3g} %"
        )
    through = ", through buses without a PMU," if record and record.is_equivalent else ""
    return Difference(
        kind=kind,
        from_bus=pair[0],
        to_bus=pair[1],
        confirmed=confirmed,
        recorded=Ohms(r_ohm=record.ohms.real, x_ohm=record.ohms.imag) if record else None,
        measured=measured,
        off_by=off_by,
        message=f"Line {line_name(pair)}{through} {what}.",
    )
