"""A status without a daemon: from its stored state, or from estimates."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from streamid.circuit.circuit import Pair
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.estimate import Estimate, Impedance
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.records import Tolerance
from streamid.estimation.propose.recorded import placed
from streamid.estimation.report.differences import Comparison, Place, wrong_file_notes
from streamid.outputs.page.status import Status
from streamid.records.loading import with_records
from streamid.storage.directory import StateDirectory
from streamid.storage.history import LineHistory
from streamid.storage.past import read_past

log = logging.getLogger(__name__)


def stored_status(config: Config) -> Status:
    past = read_past(path := StateDirectory(config).file, config)
    if past.estimate is None:
        log.warning("%s: no estimate has been stored yet", path)
    return Status(config, past.estimate, past.events, past.history.points)


def status_of(estimates: Sequence[Estimate], config: Config) -> Status:
    """The latest is shown, and all give the lines' history."""
    ordered, history = sorted(estimates, key=lambda own: own.window.end), LineHistory(len(estimates))
    for estimate in ordered:
        history.add(estimate)
    events = {event.id: event for estimate in ordered for event in estimate.events}
    return Status(config, ordered[-1], tuple(events.values()), history.points)


def with_differences(status: Status, path: Path | None) -> Status:
    """From this file of records; or from the configured one, if the estimate was made without."""
    estimate = status.estimate
    if estimate is None or not (path or (status.config.records.file and estimate.differences is None)):
        return status
    if estimate.meters:
        if path:
            raise InputError(
                f"{path}: with few meters the records are part of the fit, so give the recordings"
            )
        return status
    config = with_records(status.config.among(estimate.buses), path)
    # With laterals, the records are held against it phase by phase.
    by_phase = {(own.from_bus, own.to_bus): own for own in estimate.elements if estimate.has_laterals}
    assert config.records.baseline
    one_level = not any(element.changes_level for element in estimate.elements)
    records = placed(
        config.records.baseline,
        config.bus_names,
        3 if by_phase else 1,
        one_level=one_level,
        laterals=bool(by_phase),
    )
    recorded, places = records.lines(), dict[Pair, Place]()
    for line in estimate.lines:
        a, b = map(estimate.buses.index, ends := (line.from_bus, line.to_bus))
        ohms = Impedance(r_ohm=line.r_ohm, x_ohm=line.x_ohm, r_sigma=line.r_sigma, x_sigma=line.x_sigma)
        pair, own = (min(a, b), max(a, b)), by_phase.get(ends) or by_phase.get(ends[::-1])
        place = Place((a, b), recorded.get(pair), ohms)
        places[pair] = place._replace(kind=own.kind, phases=own.phases) if own else place
    names = [*config.bus_names, *(bus.name for bus in records.circuit.buses[records.meters :])]
    every = ({pair: Place(pair, record) for pair, record in recorded.items()} | places).values()
    is_early = any(reason.code == Code.TOO_FEW_SAMPLES for reason in estimate.reasons)
    comparison = Comparison(names, recorded, config, Tolerance.of(config).length)
    listed = None if is_early else comparison.listed(every, estimate.lines, estimate.reasons)
    notes = tuple(dict.fromkeys([*estimate.notes, *wrong_file_notes(listed, config)]))
    return dataclasses.replace(
        status,
        estimate=replace(estimate, differences=listed, notes=notes),
        config=replace(status.config, records=config.records),
    )
