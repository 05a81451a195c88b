"""Collects the lines' lengths, and the conductors that the records know."""

from contextlib import suppress

from streamid.circuit.conductors import Conductor, Span
from streamid.records.opendss.devices import Snapshot
from streamid.records.opendss.elements import series_ohms
from streamid.records.opendss.snapshot import METRES
from streamid.records.opendss.transformers import NoLawError


def spans_and_conductors(solved: Snapshot) -> tuple[dict[str, Span], tuple[Conductor, ...]]:
    """Return each line's span by its name, and the library: the line codes, and the geometries in use."""
    codes, spans = {code.name: code for code in solved.line_codes}, dict[str, Span]()
    for line in (device for device in solved.devices if device.kind == "line"):
        (length,), properties = line.numbers("length"), line.properties
        if properties["switch"] == "Yes" or length <= 0:
            continue
        name = (properties["linecode"] or properties["geometry"]).lower()
        unit_m = METRES.get(properties["units"]) or (codes[name].unit_m if name in codes else None)
        with suppress(NoLawError):
            conductor = Conductor(name, series_ohms(line)[1] / length, unit_m, line.numbers("normamps")[0])
            spans[line.name] = Span(length, conductor)
    in_use = {span.conductor.name: span.conductor for span in spans.values() if span.conductor.name}
    return spans, tuple((in_use | codes).values())
